// The diagonal of A'VA, from A stored by columns.
//
// Every entry a adds bulk*a*a. The adjacent entries of a column that lie in one second-order cone form a group, which
// adds a term for each of the cone's two eigenvectors.
#include "tiles.cuh"

// A group's entry in the head's row, and its inner product with the cone's axis. A `block` of -1 marks no group.
struct Group {
    double block, head, along;
};
constexpr int GROUP_NUMBERS = sizeof(Group) / sizeof(double);

// Joins adjacent parts of groups. The first and the last group may go on elsewhere, so only the others are summed.
struct Run {
    Group first = {-1.0, 0.0, 0.0}, last = {-1.0, 0.0, 0.0};
    double sum = 0.0;

    template <class Term>
    DEVICE void add(const Group& next, Term term) {
        if (next.block == last.block) {
            last.head += next.head, last.along += next.along;
        } else if (next.block >= 0.0) {
            if (first.block < 0.0) first = last;
            else sum += term(last);
            last = next;
        }
    }
};
// A thread joins at least this many parts, so that a column of few pieces leaves little for the last thread.
constexpr int SHORTEST_RUN = 16;

// A group may run through several pieces of a long column, so each piece leaves its first and last in `edges`, which
// has room for two groups a piece. The block that ends last joins them: each thread a run, and one thread the runs.
LARGE_KERNEL normal_diagonal(const Index* tiles, const Index* starts, const int* __restrict__ rows,
                             const double* __restrict__ values, const Index* __restrict__ block_of_row,
                             const Index* cone_starts, Index linear, const double* eig_mid, const double* eig_plus,
                             const double* eig_minus, const double* tail_vector, const double* inverse_tail_norm, double* out,
                             double* edges, double* partials, unsigned* tickets) {
    __shared__ Staged squares, alongs;
    __shared__ int blocks[TILE];
    const Tile tile = load_tile(tiles, blockIdx.x);
    const auto is_head = [&](int i) { return rows[tile.begin + i] == cone_starts[blocks[i] - linear]; };
    for_each_slot(tile.size(), [&](int i) {
        const Index row = rows[tile.begin + i], block = block_of_row[row];
        const double value = values[tile.begin + i];
        blocks[i] = block;
        squares[i] = eig_mid[block] * value * value;
        alongs[i] = block < linear || is_head(i) ? 0.0 : value * tail_vector[row];
    });
    __syncthreads();
    const auto opens_group = [&](int i, int begin) {
        return blocks[i] >= linear && (i == begin || blocks[i - 1] != blocks[i]);
    };
    // Leaves i at the end of the group.
    const auto gather = [&](int& i, int end) {
        const int block = blocks[i];
        Group group = {(double)block, is_head(i) ? values[tile.begin + i] : 0.0, 0.0};
        for (; i < end && blocks[i] == block; ++i) group.along += alongs[i];
        return group;
    };
    const auto term = [&](const Group& group) {
        const Index block = group.block;
        if (block < 0) return 0.0;
        const double along = group.along * inverse_tail_norm[block], sum = group.head + along, gap = group.head - along;
        return 0.5 * ((eig_plus[block] - eig_mid[block]) * sum * sum + (eig_minus[block] - eig_mid[block]) * gap * gap);
    };
    if (!tile.pieces) {
        for_each_segment(tile, starts, [&](auto team, Index column, int begin, int end) {
            const double total = team.sum(begin, end, [&](int i) {
                const double square = squares[i];
                return opens_group(i, begin) ? square + term(gather(i, end)) : square;
            });
            if (team.lane() == 0) out[column] = total;
        });
        return;
    }
    volatile double* const kept = edges;
    const auto keep = [&](int side, const Group& group) {
        const Index at = (2 * (Index)blockIdx.x + side) * GROUP_NUMBERS;
        kept[at] = group.block, kept[at + 1] = group.head, kept[at + 2] = group.along;
    };
    if (threadIdx.x < 2) keep(threadIdx.x, {-1.0, 0.0, 0.0});
    __syncthreads();
    double sums[1] = {};
    for_each_slot(tile.size(), [&](int i) {
        sums[0] += squares[i];
        if (!opens_group(i, 0)) return;
        int after = i;
        const Group group = gather(after, tile.size());
        if (i == 0 || after == tile.size()) keep(i > 0, group);
        else sums[0] += term(group);
    });
    if (!__syncthreads_or(piece_sum(sums, tile, partials, tickets))) return;
    const Index parts = 2 * tile.pieces, length = (parts + BLOCK - 1) / BLOCK + SHORTEST_RUN;
    Run run;
    for (Index k = threadIdx.x * length; k < parts && k < (threadIdx.x + 1) * length; ++k) {
        const Index at = (2 * tile.first_piece + k) * GROUP_NUMBERS;
        run.add({kept[at], kept[at + 1], kept[at + 2]}, term);
    }
    const auto share = [&](int i, const Group& group) {
        blocks[i] = group.block, squares[i] = group.head, alongs[i] = group.along;
    };
    share(2 * threadIdx.x, run.first), share(2 * threadIdx.x + 1, run.last);
    double inner[1] = {run.sum};
    block_sum(inner);
    if (threadIdx.x) return;
    Run all;
    for (int i = 0; i / 2 * length < parts; ++i) all.add({(double)blocks[i], squares[i], alongs[i]}, term);
    out[tile.first] = sums[0] + inner[0] + all.sum + term(all.first) + term(all.last);
}
