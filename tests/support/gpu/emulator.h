// Runs CUDA kernels on the host. Each thread of a block is a fibre that runs until it must wait for others, so a
// missing barrier shows as a stale value. Blocks run one after another. Not modelled: weak memory order, and timing.
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

#include <type_traits>
#include <utility>

#include "fibre.h"

struct dim3 { unsigned x, y, z; };
static dim3 threadIdx, blockIdx, blockDim, gridDim;
constexpr int warpSize = 32;

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)
// One section holds shared memory, so that each block can find it poisoned. AddressSanitizer guards only plain statics.
#if defined(__ELF__) && !defined(__SANITIZE_ADDRESS__)
#define POISON_SHARED
#define __shared__ static __attribute__((section("shared_memory")))
extern "C" char __start_shared_memory[] __attribute__((visibility("hidden")));
extern "C" char __stop_shared_memory[] __attribute__((visibility("hidden")));
__shared__ __attribute__((used)) double section_is_never_empty;
#else
#define __shared__ static
#endif

#include "traffic.h"

namespace emulator {

constexpr int MAX_THREADS = 1024;
enum Order { FORWARD, BACKWARD, SHUFFLED };

struct Thread {
    Fibre fibre;
    dim3 index;
    int line, source;  // where it waits, and the lane whose value it wants
    unsigned mask, ballot;
    uint64_t offered, received;
};
struct Warp { unsigned ready, exchanging; };

static Thread threads[MAX_THREADS];
static Warp warps[MAX_THREADS / warpSize];
static Fibre scheduler;
static int current, at_barrier, barrier_line, votes, last_votes;
static void (*body)(void**);
static void** arguments;
static char error[200];
static uint64_t random_state;

static void yield() { switch_fibre(threads[current].fibre, scheduler); }

static void fail(const char* what, int line) {
    snprintf(error, sizeof error, "%s (line %d, block %u)", what, line, blockIdx.x);
}

static int barrier(int line, bool vote) {
    if (at_barrier++ && line != barrier_line) fail("divergent barrier: threads wait at different barriers", line);
    barrier_line = line;
    votes += vote;
    yield();
    return last_votes;
}

// The last lane of `mask` to arrive hands out everyone's result.
static Thread& exchange(int line, unsigned mask, uint64_t value, int source) {
    const int lane = current % warpSize;
    Thread &self = threads[current], *lanes = &self - lane;
    Warp& warp = warps[current / warpSize];
    if (!(mask >> lane & 1) || !(mask >> source & 1)) fail("a warp operation names a lane outside its mask", line);
    self.line = line, self.mask = mask, self.offered = value, self.source = source;
    warp.exchanging |= 1u << lane;
    if ((warp.exchanging & mask) == mask) {
        unsigned ballot = 0;
        for (unsigned rest = mask; rest; rest &= rest - 1) {
            Thread& other = lanes[__builtin_ctz(rest)];
            if (other.line != line || other.mask != mask) fail("divergent warp operation", line);
            other.received = lanes[other.source].offered;
            if (other.offered) ballot |= rest & -rest;
        }
        for (unsigned rest = mask; rest; rest &= rest - 1) lanes[__builtin_ctz(rest)].ballot = ballot;
        warp.exchanging &= ~mask;
        warp.ready |= mask;
    }
    yield();
    return self;
}

enum Shuffle { INDEXED, UP, DOWN, XOR };

template <class T>
static T shuffle(int line, Shuffle kind, unsigned mask, T value, int operand, int width = warpSize) {
    const int lane = current % warpSize, first = lane & -width;
    int source = kind == INDEXED ? first + (operand & (width - 1))
               : kind == XOR     ? lane ^ operand
                                 : lane + (kind == DOWN ? operand : -operand);
    if (source >= first + width || (kind == UP && source < first)) source = lane;
    uint64_t bits = 0;
    memcpy(&bits, &value, sizeof value);
    memcpy(&value, &exchange(line, mask, bits, source).received, sizeof value);
    return value;
}

static unsigned ballot(int line, unsigned mask = ~0u, bool vote = false) {
    return exchange(line, mask, vote, current % warpSize).ballot;
}

static void thread_main() {
    body(arguments);
    yield();
}

static uint64_t draw() {
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    return random_state >> 33;
}

// Visits 0 … count − 1 once each. A shuffled order steps by a prime above any count, from a random start.
struct Sequence {
    uint64_t count, start, step;
    Sequence(uint64_t n, int order)
        : count(n), start(order == FORWARD ? 0 : order == BACKWARD ? n - 1 : draw() % n),
          step(order == FORWARD ? 1 : order == BACKWARD ? n - 1 : 4294967291u % n) {}
    uint64_t operator[](uint64_t i) const { return (start + i * step) % count; }
};

static void run_warp(int index, int order) {
    Warp& warp = warps[index];
    while (warp.ready && !error[0]) {
        int lane = order == BACKWARD ? 31 - __builtin_clz(warp.ready) : __builtin_ctz(warp.ready);
        if (order == SHUFFLED)
            if (unsigned later = warp.ready & ~0u << draw() % warpSize) lane = __builtin_ctz(later);
        warp.ready &= ~(1u << lane);
        current = index * warpSize + lane;
        threadIdx = threads[current].index;
        switch_fibre(scheduler, threads[current].fibre);
    }
    if (warp.exchanging && !error[0])
        fail("divergent warp operation: a lane of the mask never arrives",
             threads[index * warpSize + __builtin_ctz(warp.exchanging)].line);
}

static void run_block(int size, int order) {
#ifdef POISON_SHARED
    memset(__start_shared_memory, 0xff, __stop_shared_memory - __start_shared_memory);
#endif
    for (int i = 0; i < size; ++i) start_fibre(threads[i].fibre, i, thread_main);
    const int count = (size + warpSize - 1) / warpSize;
    do {
        at_barrier = votes = 0;
        const Sequence sequence(count, order);
        for (int i = 0; i < count; ++i) {
            const int index = sequence[i], lanes = size - index * warpSize;
            warps[index] = {lanes >= warpSize ? ~0u : (1u << lanes) - 1, 0};
            run_warp(index, order);
        }
        last_votes = votes;
        if (at_barrier && at_barrier < size && !error[0])
            fail("divergent barrier: some threads return without reaching it", barrier_line);
    } while (at_barrier && !error[0]);
    traffic::end_block();
}

static dim3 unravel(uint64_t i, dim3 shape) {
    return {unsigned(i % shape.x), unsigned(i / shape.x % shape.y), unsigned(i / shape.x / shape.y)};
}

// `shape` is the grid, the block and the order. Returns an empty string, or what went wrong.
static const char* launch(void (*kernel)(void**), const unsigned* shape, void** values) {
    const dim3 block = {shape[3], shape[4], shape[5]};
    const int size = block.x * block.y * block.z, order = shape[6];
    if (memcmp(&block, &blockDim, sizeof block))
        for (int i = 0; i < size; ++i) threads[i].index = unravel(i, block);
    gridDim = {shape[0], shape[1], shape[2]}, blockDim = block;
    body = kernel, arguments = values, error[0] = 0, random_state = 1;
    const Sequence blocks(uint64_t(gridDim.x) * gridDim.y * gridDim.z, order);
    for (uint64_t i = 0; i < blocks.count && !error[0]; ++i) {
        blockIdx = unravel(blocks[i], gridDim);
        run_block(size, order);
    }
    return error;
}

// Every argument arrives in its own eight bytes.
template <class T>
static T unpack(void** slot) {
    T value;
    memcpy(&value, slot, sizeof value);
    return value;
}

template <class... T, size_t... I>
static void call(void (*kernel)(T...), void** values, std::index_sequence<I...>) {
    kernel(unpack<T>(values + I)...);
}

template <class... T>
static void call(void (*kernel)(T...), void** values) {
    call(kernel, values, std::index_sequence_for<T...>());
}

// Three characters: by value, pointer or const pointer; then NumPy's kind and size.
template <class T>
static void describe_parameter(char*& text) {
    using Target = std::remove_pointer_t<T>;
    using Value = std::remove_cv_t<Target>;
    static_assert(std::is_arithmetic_v<Value>, "kernel parameters are numbers or pointers to numbers");
    *text++ = !std::is_pointer_v<T> ? '=' : std::is_const_v<Target> ? '<' : '*';
    *text++ = std::is_same_v<Value, bool> ? 'b' : std::is_floating_point_v<Value> ? 'f'
            : std::is_signed_v<Value> ? 'i' : 'u';
    *text++ = '0' + sizeof(Value);
}

template <class... T>
static void describe(void (*)(T...), char* text) {
    (describe_parameter<T>(text), ...);
}

}  // namespace emulator

#define EXPORT_KERNEL(name)                                                                        \
    extern "C" const char* launch_##name(const unsigned* shape, void** values) {                   \
        return emulator::launch([](void** slots) { emulator::call(name, slots); }, shape, values); \
    }                                                                                              \
    extern "C" void describe_##name(char* text) { emulator::describe(name, text); }

#define __syncthreads() ((void)emulator::barrier(__LINE__, false))
#define __syncthreads_count(vote) emulator::barrier(__LINE__, vote)
#define __syncthreads_or(vote) (emulator::barrier(__LINE__, vote) != 0)
#define __syncwarp(...) ((void)emulator::ballot(__LINE__, ##__VA_ARGS__))
#define __ballot_sync(mask, vote) emulator::ballot(__LINE__, mask, vote)
#define __any_sync(mask, vote) (emulator::ballot(__LINE__, mask, vote) != 0)
#define __shfl_sync(...) emulator::shuffle(__LINE__, emulator::INDEXED, __VA_ARGS__)
#define __shfl_up_sync(...) emulator::shuffle(__LINE__, emulator::UP, __VA_ARGS__)
#define __shfl_down_sync(...) emulator::shuffle(__LINE__, emulator::DOWN, __VA_ARGS__)
#define __shfl_xor_sync(...) emulator::shuffle(__LINE__, emulator::XOR, __VA_ARGS__)

// Fibres are never interrupted and blocks never overlap, so plain updates are atomic and fences have nothing to do.
static inline void __threadfence() {}
template <class T> static T min(T a, T b) { return b < a ? b : a; }
template <class T> static T max(T a, T b) { return a < b ? b : a; }
template <class T> static T atomicExch(T* target, T value) { return std::exchange(*target, value); }
template <class T> static T atomicAdd(T* target, T value) { return atomicExch(target, T(*target + value)); }
template <class T> static T atomicMin(T* target, T value) { return atomicExch(target, min(*target, value)); }
template <class T> static T atomicMax(T* target, T value) { return atomicExch(target, max(*target, value)); }
template <class T> static T atomicCAS(T* target, T old, T value) {
    return atomicExch(target, *target == old ? value : *target);
}
static inline unsigned atomicInc(unsigned* target, unsigned last) {
    return atomicExch(target, *target >= last ? 0 : *target + 1);
}
static inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
static inline int __ffs(int bits) { return __builtin_ffs(bits); }
static inline double __longlong_as_double(long long bits) { return emulator::unpack<double>((void**)&bits); }
