// Products with a CSR matrix, and its measuring and scaling, balanced by entries rather than by rows.
#include "tiles.cuh"

// An entry does not know its row, so each row marks its own with value(row).
template <class Value>
DEVICE void mark_entries(const Tile& tile, const Index* starts, Staged& marks, Value value) {
    if (tile.pieces) {
        for_each_slot(tile.size(), [&](int i) { marks[i] = value(tile.first); });
        return;
    }
    for_each_segment(tile, starts, [&](auto team, Index row, int begin, int end) {
        const double mark = value(row);
        for (int i = begin + team.lane(); i < end; i += team.width) marks[i] = mark;
    });
    __syncthreads();
}

// With `eig_mid`, a row whose block `owner[row]` has bulk 0 gives 0 and is not read.
// With `skip_zeros`, a value that would multiply a zero of x is not read.
KERNEL csr_product(const Index* tiles, const Index* starts, const int* __restrict__ columns,
                   const double* __restrict__ values, const double* __restrict__ x, double* __restrict__ out,
                   const double* eig_mid, const Index* block_of_row, bool skip_zeros, double* partials, unsigned* tickets) {
    __shared__ Staged terms;
    const Tile tile = load_tile(tiles, blockIdx.x);
    const auto is_wanted = [&](Index row) { return !eig_mid || eig_mid[block_of_row[row]] != 0.0; };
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
    if (eig_mid) mark_entries(tile, starts, terms, is_wanted);
    for_each_slot(tile.size(), [&](int i) {
        if (!eig_mid || terms[i] != 0.0) terms[i] = term(i);
    });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index row, int begin, int end) {
        const double total = team.sum(begin, end, [&](int i) { return terms[i]; });
        if (team.lane() == 0) out[row] = total;
    });
}

// Each row's sum of magnitudes, or of their squares, or its largest. With `weights`, each is times that of its column.
KERNEL csr_sizes(const Index* tiles, const Index* starts, const int* __restrict__ columns,
                 const double* __restrict__ values, const double* __restrict__ weights, bool squares, bool largest,
                 double* __restrict__ out, double* partials, unsigned* tickets) {
    __shared__ Staged terms;
    const Tile tile = load_tile(tiles, blockIdx.x);
    double sums[1] = {};
    for_each_slot(tile.size(), [&](int i) {
        const double size = fabs(values[tile.begin + i]) * (weights ? weights[columns[tile.begin + i]] : 1.0);
        sums[0] = join(largest, 0, sums[0], terms[i] = squares ? size * size : size);
    });
    if (tile.pieces) {
        if (piece_sum(sums, tile, partials, tickets, largest)) out[tile.first] = sums[0];
        return;
    }
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index row, int begin, int end) {
        const double total = team.sum(begin, end, [&](int i) { return terms[i]; }, largest);
        if (team.lane() == 0) out[row] = total;
    });
}

// The factors are multiplied first, so that a matrix and its transpose get the same bits.
KERNEL csr_scaled(const Index* tiles, const Index* starts, const int* __restrict__ columns, const double* values,
                  const double* left, const double* right, double* out) {
    __shared__ Staged factors;
    const Tile tile = load_tile(tiles, blockIdx.x);
    mark_entries(tile, starts, factors, [&](Index row) { return left[row]; });
    for_each_slot(tile.size(), [&](int i) {
        out[tile.begin + i] = values[tile.begin + i] * (factors[i] * right[columns[tile.begin + i]]);
    });
}

// Fills each row of a new matrix with the entries of an old one, which begin at sources[row].
KERNEL csr_gather(const Index* tiles, const Index* starts, const Index* sources, const int* __restrict__ old_columns,
                  const double* __restrict__ old_values, int* __restrict__ columns, double* __restrict__ values) {
    __shared__ Staged shifts;
    const Tile tile = load_tile(tiles, blockIdx.x);
    mark_entries(tile, starts, shifts, [&](Index row) { return (double)(sources[row] - starts[row]); });
    for_each_slot(tile.size(), [&](int i) {
        const Index place = tile.begin + i, source = place + (Index)shifts[i];
        columns[place] = old_columns[source];
        values[place] = old_values[source];
    });
}
