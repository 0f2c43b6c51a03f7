// The diagonal of A'VA for a sparse A, which preconditions the Krylov solves of a Newton step. sparse.py launches it.
//
// V is block diagonal and in spectral form (spectral.cuh). A cone block is one of the `n_linear` linear entries, or one
// second-order cone. For a column a of A, with a0 its entry in the row of a cone's head and a1 its part in the tail,
//
//     a'Va = the sum over the entries i of eig_mid[block of i] * a[i]^2
//          + the sum over the cones of ((eig_plus - eig_mid) * (a0 + t)^2 + (eig_minus - eig_mid) * (a0 - t)^2) / 2,
//
// where t = inverse_tail_norm * a1'tail_vector. The stored entries of one column in one cone are called a group. They
// are adjacent, because the row indices are sorted, and each group gives one term of the second sum.
//
// Memory. A is stored by columns: column j has the entries from starts[j] up to starts[j + 1] of `rows` and `values`.
// block_of_row[i] is the cone block of row i, and cone k, which is block n_linear + k, has its head at cone_starts[k].
//
// Threads. There is one thread block for each row of `tiles` (tiles.cuh), whose segments are the columns of A. A column
// of more than TILE entries is cut into pieces, and a group may then run through several of them.
#include "tiles.cuh"

// A group, or the part of one that lies in a piece. All fields are doubles, so that it fits in an array of doubles.
struct Group {
    double block;     // the cone block, or -1 for no group
    double head;      // a0, or 0 if the head is not among these entries
    double tail_dot;  // a1'tail_vector over these entries
};
constexpr int GROUP_NUMBERS = sizeof(Group) / sizeof(double);

// Merges a sequence of consecutive parts of groups. The first and the last group may continue outside the sequence, so
// they are kept as they are, and `sum` has the terms of those between. A single group is in `last`.
struct GroupMerger {
    Group first = {-1.0, 0.0, 0.0};
    Group last = {-1.0, 0.0, 0.0};
    double sum = 0.0;

    // Appends `next`, which may be no group. term(group) is the term of a complete group.
    template <class Term>
    DEVICE void add(const Group& next, Term term) {
        if (next.block == last.block) {
            last.head += next.head;
            last.tail_dot += next.tail_dot;
        } else if (next.block >= 0.0) {
            if (first.block < 0.0) first = last;
            else sum += term(last);
            last = next;
        }
    }
};
// A thread merges at least this many parts, so that a column of few pieces leaves little for the final, serial merge.
constexpr int MIN_PARTS_PER_THREAD = 16;

// Writes out[j] = a'Va for each column a of A.
// `boundary_groups` is scratch of shape (pieces, 2, GROUP_NUMBERS), for the groups at the two ends of each piece.
// `partials` and `tickets` are scratch for `piece_sum`.
LARGE_KERNEL normal_diagonal(const Index* tiles, const Index* starts, const int* __restrict__ rows,
                             const double* __restrict__ values, const Index* __restrict__ block_of_row,
                             const Index* cone_starts, Index n_linear, const double* eig_mid, const double* eig_plus,
                             const double* eig_minus, const double* tail_vector, const double* inverse_tail_norm,
                             double* out, double* boundary_groups, double* partials, unsigned* tickets) {
    // For each slot of the tile: its term of the first sum, its term of a1'tail_vector, and its cone block.
    __shared__ SharedTile squares;
    __shared__ SharedTile tail_products;
    __shared__ int blocks[TILE];
    const Tile tile = load_tile(tiles, blockIdx.x);
    const auto is_head = [&](int slot) { return rows[tile.begin + slot] == cone_starts[blocks[slot] - n_linear]; };
    for_each_slot(tile.size(), [&](int slot) {
        const Index row = rows[tile.begin + slot];
        const Index block = block_of_row[row];
        const double value = values[tile.begin + slot];
        blocks[slot] = block;
        squares[slot] = eig_mid[block] * value * value;
        tail_products[slot] = block < n_linear || is_head(slot) ? 0.0 : value * tail_vector[row];
    });
    __syncthreads();

    // Whether a group begins at `slot`, in a column or piece that begins at `begin`.
    const auto begins_group = [&](int slot, int begin) {
        return blocks[slot] >= n_linear && (slot == begin || blocks[slot - 1] != blocks[slot]);
    };
    // Returns the group that begins at `slot` and ends by `end`, and advances `slot` to just after it.
    const auto read_group = [&](int& slot, int end) {
        const int block = blocks[slot];
        Group group = {(double)block, is_head(slot) ? values[tile.begin + slot] : 0.0, 0.0};
        for (; slot < end && blocks[slot] == block; ++slot) group.tail_dot += tail_products[slot];
        return group;
    };
    // Returns a complete group's term of the second sum, or 0 for no group.
    const auto term = [&](const Group& group) {
        const Index block = group.block;
        if (block < 0) return 0.0;
        const double t = group.tail_dot * inverse_tail_norm[block];
        const double plus = group.head + t;
        const double minus = group.head - t;
        return 0.5 * ((eig_plus[block] - eig_mid[block]) * plus * plus +
                      (eig_minus[block] - eig_mid[block]) * minus * minus);
    };

    // In a tile of whole columns every group is complete. The thread that has its first slot adds its term.
    if (!tile.n_pieces) {
        for_each_segment(tile, starts, [&](auto team, Index column, int begin, int end) {
            const double total = team.sum(begin, end, [&](int slot) {
                const double square = squares[slot];
                return begins_group(slot, begin) ? square + term(read_group(slot, end)) : square;
            });
            if (team.lane() == 0) out[column] = total;
        });
        return;
    }

    // A piece sums its squares and its inner groups. A group that touches its start (side 0) or otherwise its end
    // (side 1) may be incomplete, so it is stored instead. The array is volatile because another block reads it.
    volatile double* const stored = boundary_groups;
    const auto store_boundary = [&](int side, const Group& group) {
        const Index offset = (2 * (Index)blockIdx.x + side) * GROUP_NUMBERS;
        stored[offset] = group.block;
        stored[offset + 1] = group.head;
        stored[offset + 2] = group.tail_dot;
    };
    if (threadIdx.x < 2) store_boundary(threadIdx.x, {-1.0, 0.0, 0.0});
    __syncthreads();
    double sums[1] = {};
    for_each_slot(tile.size(), [&](int slot) {
        sums[0] += squares[slot];
        if (!begins_group(slot, 0)) return;
        int after = slot;
        const Group group = read_group(after, tile.size());
        if (slot == 0 || after == tile.size()) store_boundary(slot > 0, group);
        else sums[0] += term(group);
    });
    // Only the column's last block to finish goes on, with all its threads. Its thread 0 holds the total so far.
    if (!__syncthreads_or(piece_sum(sums, tile, partials, tickets))) return;

    // Each thread merges a range of the column's stored parts.
    const Index n_parts = 2 * tile.n_pieces;
    const Index parts_per_thread = (n_parts + BLOCK - 1) / BLOCK + MIN_PARTS_PER_THREAD;
    GroupMerger own;
    for (Index k = threadIdx.x * parts_per_thread; k < n_parts && k < (threadIdx.x + 1) * parts_per_thread; ++k) {
        const Index offset = (2 * tile.first_piece + k) * GROUP_NUMBERS;
        own.add({stored[offset], stored[offset + 1], stored[offset + 2]}, term);
    }
    // The three shared arrays are free now, and carry the two ends of each range to thread 0.
    const auto publish = [&](int slot, const Group& group) {
        blocks[slot] = group.block;
        squares[slot] = group.head;
        tail_products[slot] = group.tail_dot;
    };
    publish(2 * threadIdx.x, own.first);
    publish(2 * threadIdx.x + 1, own.last);
    double range_sums[1] = {own.sum};
    block_sum(range_sums);
    if (threadIdx.x) return;

    // Thread 0 merges those ends. Nothing lies beyond the first and the last, so they are complete too.
    GroupMerger all;
    for (int slot = 0; slot / 2 * parts_per_thread < n_parts; ++slot)
        all.add({(double)blocks[slot], squares[slot], tail_products[slot]}, term);
    out[tile.first_segment] = sums[0] + range_sums[0] + all.sum + term(all.first) + term(all.last);
}
