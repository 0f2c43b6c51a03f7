// A CSR matrix A: its product with a vector, the norms of its rows, its scaling, and the selection of rows.
// sparse.py launches these kernels.
//
// Memory. Row i has the entries from starts[i] up to starts[i + 1] of `values` and of `columns`. Offsets are 64-bit,
// and column indices 32-bit.
//
// Threads. Every kernel has one thread block for each row of `tiles` (tiles.cuh), whose segments are the rows of A. So
// the work is balanced by entries, however the lengths of the rows vary. A row of more than TILE entries is cut into
// pieces, and `partials` and `tickets` are scratch for the sums over those (common.cuh).
#include "tiles.cuh"

// Sets out[slot] = value(row) for each slot of the tile, where `row` holds that entry. CSR stores no row for an entry,
// so the team of each row fills in its own slots. Afterwards a thread may read the slots that `for_each_slot` gives it.
template <class Value>
DEVICE void broadcast_to_entries(const Tile& tile, const Index* starts, SharedTile& out, Value value) {
    if (tile.n_pieces) {
        for_each_slot(tile.size(), [&](int slot) { out[slot] = value(tile.first_segment); });
        return;
    }
    for_each_segment(tile, starts, [&](auto team, Index row, int begin, int end) {
        const double row_value = value(row);
        for (int slot = begin + team.lane(); slot < end; slot += team.width) out[slot] = row_value;
    });
    __syncthreads();
}

// Writes out = A x. Two options save reads in the product A'VA of a Newton step, where V is 0 on many cones:
// - Unless `eig_mid` is null, a row with eig_mid[block_of_row[row]] = 0, on which V is 0, gives 0 and is not read.
// - With `skip_zeros`, a value that would multiply a zero of x is not read, although its column index is.
KERNEL csr_product(const Index* tiles, const Index* starts, const int* __restrict__ columns,
                   const double* __restrict__ values, const double* __restrict__ x, double* __restrict__ out,
                   const double* eig_mid, const Index* block_of_row, bool skip_zeros, double* partials,
                   unsigned* tickets) {
    __shared__ SharedTile terms;
    const Tile tile = load_tile(tiles, blockIdx.x);
    const auto is_active = [&](Index row) { return !eig_mid || eig_mid[block_of_row[row]] != 0.0; };
    const auto term = [&](int slot) {
        const double x_entry = x[columns[tile.begin + slot]];
        return skip_zeros && x_entry == 0.0 ? 0.0 : values[tile.begin + slot] * x_entry;
    };
    if (tile.n_pieces) {
        double sums[1] = {};
        if (is_active(tile.first_segment)) for_each_slot(tile.size(), [&](int slot) { sums[0] += term(slot); });
        if (piece_sum(sums, tile, partials, tickets)) out[tile.first_segment] = sums[0];
        return;
    }
    // `terms` first holds 1 in the active rows and 0 in the others. Each 1 is then replaced by the entry's term.
    if (eig_mid) broadcast_to_entries(tile, starts, terms, is_active);
    for_each_slot(tile.size(), [&](int slot) {
        if (!eig_mid || terms[slot] != 0.0) terms[slot] = term(slot);
    });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index row, int begin, int end) {
        const double total = team.sum(begin, end, [&](int slot) { return terms[slot]; });
        if (team.lane() == 0) out[row] = total;
    });
}

// With m[i, j] = |A[i, j]| * weights[j], writes out[i] = the sum over j of m[i, j], or of m[i, j]^2 with `squares`.
// With `largest` the maximum replaces the sum. Null `weights` are all 1, and then `columns` is not read.
KERNEL csr_row_norms(const Index* tiles, const Index* starts, const int* __restrict__ columns,
                     const double* __restrict__ values, const double* __restrict__ weights, bool squares, bool largest,
                     double* __restrict__ out, double* partials, unsigned* tickets) {
    __shared__ SharedTile terms;
    const Tile tile = load_tile(tiles, blockIdx.x);
    // One loop serves both kinds of tile: a piece goes on with `sums`, and whole rows with `terms`.
    double sums[1] = {};
    for_each_slot(tile.size(), [&](int slot) {
        const Index entry = tile.begin + slot;
        const double magnitude = fabs(values[entry]) * (weights ? weights[columns[entry]] : 1.0);
        const double term = squares ? magnitude * magnitude : magnitude;
        terms[slot] = term;
        sums[0] = sum_or_max(largest, 0, sums[0], term);
    });
    if (tile.n_pieces) {
        if (piece_sum(sums, tile, partials, tickets, largest)) out[tile.first_segment] = sums[0];
        return;
    }
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index row, int begin, int end) {
        const double total = team.sum(begin, end, [&](int slot) { return terms[slot]; }, largest);
        if (team.lane() == 0) out[row] = total;
    });
}

// Writes the values of diag(left) A diag(right) to `out`, in the order of `values`.
// The two factors are multiplied first, so that a matrix and its separately stored transpose get the same bits.
KERNEL csr_scaled(const Index* tiles, const Index* starts, const int* __restrict__ columns, const double* values,
                  const double* left, const double* right, double* out) {
    __shared__ SharedTile row_factors;
    const Tile tile = load_tile(tiles, blockIdx.x);
    broadcast_to_entries(tile, starts, row_factors, [&](Index row) { return left[row]; });
    for_each_slot(tile.size(), [&](int slot) {
        const Index entry = tile.begin + slot;
        out[entry] = values[entry] * (row_factors[slot] * right[columns[entry]]);
    });
}

// Fills `columns` and `values` of a new matrix, which `tiles` and `starts` describe, with rows of an old one.
// Row i of the new matrix is copied from the old entries that begin at old_starts[i].
KERNEL csr_gather(const Index* tiles, const Index* starts, const Index* old_starts, const int* __restrict__ old_columns,
                  const double* __restrict__ old_values, int* __restrict__ columns, double* __restrict__ values) {
    // Each entry's old offset less its new one. A double holds it exactly, since it is far below 2^53.
    __shared__ SharedTile shifts;
    const Tile tile = load_tile(tiles, blockIdx.x);
    broadcast_to_entries(tile, starts, shifts, [&](Index row) { return (double)(old_starts[row] - starts[row]); });
    for_each_slot(tile.size(), [&](int slot) {
        const Index entry = tile.begin + slot;
        const Index old_entry = entry + (Index)shifts[slot];
        columns[entry] = old_columns[old_entry];
        values[entry] = old_values[old_entry];
    });
}
