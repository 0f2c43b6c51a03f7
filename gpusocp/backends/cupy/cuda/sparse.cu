// The product with a CSR matrix, balanced by entries rather than by rows.
#include "tiles.cuh"

// With `bulk`, a row whose block `owner[row]` has bulk 0 gives 0 and is not read.
// With `skip_zeros`, a value that would multiply a zero of x is not read.
KERNEL csr_product(const Index* tiles, const Index* starts, const int* __restrict__ columns,
                   const double* __restrict__ values, const double* __restrict__ x, double* __restrict__ out,
                   const double* bulk, const Index* owner, bool skip_zeros, double* partials, unsigned* tickets) {
    __shared__ Staged terms;
    const Tile tile = load_tile(tiles, blockIdx.x);
    const auto is_wanted = [&](Index row) { return !bulk || bulk[owner[row]] != 0.0; };
    const auto term = [&](int slot) {
        const double factor = x[columns[tile.begin + slot]];
        return skip_zeros && factor == 0.0 ? 0.0 : values[tile.begin + slot] * factor;
    };
    if (tile.pieces) {
        double sums[1] = {};
        if (is_wanted(tile.first)) for_each_slot(tile.size(), [&](int i) { sums[0] += term(i); });
        if (piece_sum(sums, tile, partials, tickets)) out[tile.first] = sums[0];
        return;
    }
    if (bulk) {
        // An entry does not know its row, so each row marks its own.
        for_each_segment(tile, starts, [&](auto team, Index row, int begin, int end) {
            const double mark = is_wanted(row);
            for (int i = begin + team.lane(); i < end; i += team.width) terms[i] = mark;
        });
        __syncthreads();
    }
    for_each_slot(tile.size(), [&](int i) {
        if (!bulk || terms[i] != 0.0) terms[i] = term(i);
    });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index row, int begin, int end) {
        const double total = team.sum(begin, end, [&](int i) { return terms[i]; });
        if (team.lane() == 0) out[row] = total;
    });
}
