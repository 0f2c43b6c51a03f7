// Work on segments of any mix of sizes in one launch, with about the same load on every thread block.
//
// A segment is a range of consecutive entries, such as a cone or a row of a CSR matrix: segment k has the entries from
// starts[k] up to starts[k + 1]. tiles.py cuts the segments into tiles, and a thread block takes one tile, which is
//
// - either whole segments, with at most TILE entries in all,
// - or one piece of a long segment, which has more than TILE entries. Pieces come first in the table of tiles.
//
// A block copies a tile of whole segments to shared memory with coalesced loads. There each segment is taken by a team:
// one thread, a quarter of a warp or a warp, by the segment's size. A slot is an entry's position within its tile.
#include "common.cuh"

// One row of the table that tiles.py builds.
struct Tile {
    Index begin;          // the first entry
    Index end;            // one past the last entry
    Index first_segment;  // for a piece, the segment that it belongs to
    Index n_segments;
    Index team_widths;  // the bitwise or of the widths of the teams that its segments need
    Index first_piece;  // for a piece, the index of its segment's first tile
    Index n_pieces;     // for a piece, the number of tiles in its segment; 0 for a tile of whole segments

    DEVICE int size() const { return end - begin; }
};

// Returns row `index` of the table `tiles`, which has shape (n_tiles, 7).
DEVICE Tile load_tile(const Index* tiles, Index index) {
    const Index* row = tiles + index * (sizeof(Tile) / sizeof(Index));
    return {row[0], row[1], row[2], row[3], row[4], row[5], row[6]};
}

// Calls body(slot) for each slot in [0, size), where size <= TILE, with adjacent slots in adjacent threads.
// The fixed number of iterations lets a thread have all its loads in flight at once.
template <class Body>
DEVICE void for_each_slot(int size, Body body) {
#pragma unroll
    for (int k = 0; k < TILE / BLOCK; ++k) {
        const int slot = k * BLOCK + threadIdx.x;
        if (slot < size) body(slot);
    }
}

// Calls body(entry) for this thread block's part of the `n_linear` free and nonnegative entries that precede the cones.
// In a launch over cones, the blocks after the first `n_tiles` take TILE such entries each.
template <class Body>
DEVICE void for_each_linear(Index n_tiles, Index n_linear, Body body) {
    const Index begin = (blockIdx.x - n_tiles) * TILE;
    for_each_slot(n_linear - begin < TILE ? n_linear - begin : TILE, [&](int slot) { body(begin + slot); });
}

// One number for each slot of a tile, in shared memory. One row of the memory's banks holds BANK_ROW doubles. A gap
// after each row keeps threads that step through segments of equal size from all using the same bank.
struct SharedTile {
    static constexpr int BANK_ROW = 16;
    double slots[TILE + TILE / BANK_ROW];

    DEVICE double& operator[](int slot) { return slots[slot + (unsigned)slot / BANK_ROW]; }
};

// WIDTH adjacent threads of one warp, which work on one segment together.
template <int WIDTH>
struct Team {
    static constexpr int width = WIDTH;

    DEVICE int lane() const { return threadIdx.x % WIDTH; }

    // Returns the sum of `value` over the team to every member, or with maxima = 1 the maximum.
    // It is also a barrier: shared memory that any member read before it may be overwritten after it.
    DEVICE double sum(double value, unsigned maxima = 0) const {
        if (WIDTH == 1) return value;
        // WIDTH bits, shifted to the team's position in its warp.
        const unsigned mask = ALL_LANES >> (WARP - WIDTH) << (threadIdx.x % WARP - lane());
        __syncwarp(mask);
        return lane_sum(value, WIDTH, mask, maxima);
    }

    // Returns the sum of term(i) for i in [begin, end) to every member. The members take the terms in turn.
    template <class Term>
    DEVICE double sum(int begin, int end, Term term, unsigned maxima = 0) const {
        double total = 0.0;
        for (int i = begin + lane(); i < end; i += WIDTH) total = sum_or_max(maxima, 0, total, term(i));
        return sum(total, maxima);
    }
};

// The part of `for_each_segment` for segments of `min_size` to `max_size` entries, which teams of WIDTH threads take.
template <int WIDTH, class Body>
DEVICE void visit_segments(const Tile& tile, const Index* starts, int min_size, int max_size, Body body) {
    if (!(tile.team_widths & WIDTH)) return;
    for (int k = threadIdx.x / WIDTH; k < tile.n_segments; k += BLOCK / WIDTH) {
        const Index segment = tile.first_segment + k;
        const int begin = starts[segment] - tile.begin;
        const int end = starts[segment + 1] - tile.begin;
        if (min_size <= end - begin && end - begin <= max_size) body(Team<WIDTH>(), segment, begin, end);
    }
}

// For each segment of a tile of whole segments, calls body(team, segment, begin, end) in every member of its team.
// The segment has the slots [begin, end).
template <class Body>
DEVICE void for_each_segment(const Tile& tile, const Index* starts, Body body) {
    visit_segments<1>(tile, starts, 0, THREAD_ENTRIES, body);
    visit_segments<WARP / 4>(tile, starts, THREAD_ENTRIES + 1, QUARTER_WARP_ENTRIES, body);
    visit_segments<WARP>(tile, starts, QUARTER_WARP_ENTRIES + 1, TILE, body);
}

// Sums each of the N `values` over all pieces of this tile's long segment, in a launch where block i takes tile i.
// Returns true in the one thread that then holds the totals. Each piece needs N `partials` and one ticket.
template <int N>
DEVICE bool piece_sum(double (&values)[N], const Tile& tile, double* partials, unsigned* tickets, unsigned maxima = 0) {
    const Index first = tile.first_piece;
    return grid_sum(values, blockIdx.x - first, tile.n_pieces, partials + N * first, tickets + first, maxima);
}
