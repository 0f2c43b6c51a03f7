// Work on segments of any mix of sizes, such as cones or sparse rows, in one launch.
//
// A block takes a tile: whole segments with at most TILE entries in all, or one piece of a longer segment. It copies
// the tile to shared memory with coalesced loads, and there a thread, a quarter warp or a warp takes each segment.
#include "common.cuh"

// One row of the table that tiles.py builds.
struct Tile {
    Index begin, end;           // entries
    Index first, count;         // segments
    Index teams;                // the bitwise or of the team widths that its segments need
    Index first_piece, pieces;  // the tiles that share its long segment; `pieces` is 0 if its segments are whole

    DEVICE int size() const { return end - begin; }
};

DEVICE Tile load_tile(const Index* tiles, Index index) {
    const Index* row = tiles + index * (sizeof(Tile) / sizeof(Index));
    return {row[0], row[1], row[2], row[3], row[4], row[5], row[6]};
}

// The fixed trip count lets a thread have all its loads in flight at once.
template <class Body>
DEVICE void for_each_slot(int size, Body body) {
#pragma unroll
    for (int k = 0; k < TILE / BLOCK; ++k) {
        const int i = k * BLOCK + threadIdx.x;
        if (i < size) body(i);
    }
}

// In a launch over cones, the blocks after the tiles take TILE linear entries each.
template <class Body>
DEVICE void for_each_linear(Index tile_count, Index linear, Body body) {
    const Index begin = (blockIdx.x - tile_count) * TILE;
    for_each_slot(linear - begin < TILE ? linear - begin : TILE, [&](int i) { body(begin + i); });
}

// A tile in shared memory. A gap after each row of banks keeps threads with equal segments off the same bank.
struct Staged {
    static constexpr int BANK_ROW = 16;
    double slots[TILE + TILE / BANK_ROW];

    DEVICE double& operator[](int i) { return slots[i + (unsigned)i / BANK_ROW]; }
};

template <int WIDTH>
struct Team {
    static constexpr int width = WIDTH;

    DEVICE int lane() const { return threadIdx.x % WIDTH; }

    // Also orders shared memory: what any member read before may be overwritten after.
    DEVICE double sum(double value, unsigned maxima = 0) const {
        if (WIDTH == 1) return value;
        const unsigned mask = ALL_LANES >> (WARP - WIDTH) << (threadIdx.x % WARP - lane());
        __syncwarp(mask);
        return lane_sum(value, WIDTH, mask, maxima);
    }

    template <class Term>
    DEVICE double sum(int begin, int end, Term term, unsigned maxima = 0) const {
        double total = 0.0;
        for (int i = begin + lane(); i < end; i += WIDTH) total = join(maxima, 0, total, term(i));
        return sum(total, maxima);
    }
};

template <int WIDTH, class Body>
DEVICE void visit_segments(const Tile& tile, const Index* starts, int fewest, int most, Body body) {
    if (!(tile.teams & WIDTH)) return;
    for (int k = threadIdx.x / WIDTH; k < tile.count; k += BLOCK / WIDTH) {
        const Index segment = tile.first + k;
        const int begin = starts[segment] - tile.begin, end = starts[segment + 1] - tile.begin;
        if (fewest <= end - begin && end - begin <= most) body(Team<WIDTH>(), segment, begin, end);
    }
}

// Calls body(team, segment, begin, end) in every member of each segment's team, with slots of the tile as the bounds.
template <class Body>
DEVICE void for_each_segment(const Tile& tile, const Index* starts, Body body) {
    visit_segments<1>(tile, starts, 0, THREAD_ENTRIES, body);
    visit_segments<WARP / 4>(tile, starts, THREAD_ENTRIES + 1, QUARTER_WARP_ENTRIES, body);
    visit_segments<WARP>(tile, starts, QUARTER_WARP_ENTRIES + 1, TILE, body);
}

// Sums over the pieces of a long segment, for a launch in which block i takes tile i.
template <int N>
DEVICE bool piece_sum(double (&values)[N], const Tile& tile, double* partials, unsigned* tickets, unsigned maxima = 0) {
    const Index first = tile.first_piece;
    return grid_sum(values, blockIdx.x - first, tile.pieces, partials + N * first, tickets + first, maxima);
}
