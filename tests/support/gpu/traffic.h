// Counts global memory traffic as the distinct 32-byte sectors that each block reads, and those that it writes.
// The compiler's thread instrumentation calls the hooks below at every load and store; its address instrumentation
// would leave out a store that follows a load of the same place.
#ifdef COUNT_TRAFFIC

#define UNCOUNTED __attribute__((no_sanitize("thread")))

namespace traffic {

constexpr uint64_t SECTOR = 32, SLOTS = 1 << 20;
struct Slot { uint64_t key, block; };
static Slot seen[SLOTS];  // an open-addressed set, emptied by moving on to the next block
static uint64_t block = 1, bytes, ranges[128];
static int range_count;

UNCOUNTED static void touch(uint64_t address, bool store) {
    for (int i = 0; i < range_count; ++i) {
        const uint64_t begin = ranges[2 * i], end = ranges[2 * i + 1];
        if (address < begin || address >= end) continue;
        // Sectors are measured from the start of the array, which a device aligns.
        const uint64_t key = 2 * (begin + (address - begin) / SECTOR * SECTOR) + store;
        uint64_t slot = key * 0x9e3779b97f4a7c15u >> 44;
        while (seen[slot].block == block && seen[slot].key != key) slot = (slot + 1) % SLOTS;
        if (seen[slot].block != block) bytes += SECTOR;
        seen[slot].key = key, seen[slot].block = block;
        return;
    }
}

static void end_block() { ++block; }

}  // namespace traffic

extern "C" {
UNCOUNTED void watch_arrays(const uint64_t* ranges, int count) {
    for (int i = 0; i < 2 * count; ++i) traffic::ranges[i] = ranges[i];
    traffic::range_count = count, traffic::bytes = 0;
}
uint64_t bytes_moved() { return traffic::bytes; }

#define HOOKS(size)                                                                    \
    UNCOUNTED void __tsan_read##size(void* at) { traffic::touch((uint64_t)at, false); } \
    UNCOUNTED void __tsan_write##size(void* at) { traffic::touch((uint64_t)at, true); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)
// Kernels copy whole structures only among their own variables.
UNCOUNTED void __tsan_read_range(void*, long) {}
UNCOUNTED void __tsan_write_range(void*, long) {}
UNCOUNTED void __tsan_init() {}
}

#else

namespace traffic {
static void end_block() {}
}

#endif
