// The sums of a scan, which is one pass over a model's data: squared distances to a point, or products with a vector.
// scan.py launches these kernels.
//
// Memory. The data is a matrix X of `n_lines` contiguous lines, which may be its rows or its columns. Each has `length`
// entries, and entry j of line i is at i * pitch + j. X is in `doubles` or in `floats`, and the other pointer is null.
// All arithmetic is in float64. Each entry x is paired with one entry v of `vector` in the term
//
//     f(x, v) = (x - v)^2 if `is_distance`, and otherwise x * v.
//
// Threads. `lanes` is a power of two, and a thread block is viewed as a matrix of threads with `lanes` columns, so that
// each of its rows reads adjacent entries. `partials` and `tickets` are scratch for sums over several thread blocks,
// each of which takes one piece (common.cuh).
#include "common.cuh"

// Returns f(x, value) for the entry x of the data at `offset`.
DEVICE double term(const double* doubles, const float* floats, Index offset, double value, bool is_distance) {
    const double entry = doubles ? doubles[offset] : floats[offset];
    return is_distance ? (entry - value) * (entry - value) : entry * value;
}

// Writes out[i] = the sum over j of f(X[i, j], vector[j]). A row of lanes <= WARP threads takes each line i.
// Grid: any, since it strides over the lines.
KERNEL scan_short_lines(const double* __restrict__ doubles, const float* __restrict__ floats, Index n_lines,
                        Index length, Index pitch, const double* __restrict__ vector, bool is_distance,
                        double* __restrict__ out, Index lanes) {
    const int n_thread_rows = BLOCK / lanes;
    const int thread_row = threadIdx.x / lanes;
    const int lane = threadIdx.x % lanes;
    // Threads beyond the last line stay in the loop, because every lane of a warp must take part in `lane_sum`.
    for (Index first = (Index)blockIdx.x * n_thread_rows; first < n_lines; first += (Index)gridDim.x * n_thread_rows) {
        const Index line = first + thread_row;
        double total = 0.0;
        if (line < n_lines)
            for (Index j = lane; j < length; j += lanes)
                total += term(doubles, floats, line * pitch + j, vector[j], is_distance);
        total = lane_sum(total, lanes);
        if (line < n_lines && lane == 0) out[line] = total;
    }
}

// Writes the same sums as `scan_short_lines`.
// Grid: `n_pieces` thread blocks for each line, so that a few long lines still fill the device.
KERNEL scan_long_lines(const double* __restrict__ doubles, const float* __restrict__ floats, Index length, Index pitch,
                       const double* __restrict__ vector, bool is_distance, double* __restrict__ out, Index n_pieces,
                       double* partials, unsigned* tickets) {
    const Index line = blockIdx.x / n_pieces;
    const Index piece = blockIdx.x % n_pieces;
    double sums[1] = {};
    for (Index j = piece * BLOCK + threadIdx.x; j < length; j += n_pieces * BLOCK)
        sums[0] += term(doubles, floats, line * pitch + j, vector[j], is_distance);
    if (grid_sum(sums, piece, n_pieces, partials + line * n_pieces, tickets + line)) out[line] = sums[0];
}

// Writes out[j] = the sum over the lines i of f(X[i, j], vector[i]), for each j < length.
// Grid: `n_pieces` thread blocks for each group of `lanes` adjacent j. Their rows of threads take the lines in turn.
KERNEL scan_across_lines(const double* __restrict__ doubles, const float* __restrict__ floats, Index n_lines,
                         Index length, Index pitch, const double* __restrict__ vector, bool is_distance,
                         double* __restrict__ out, Index lanes, Index n_pieces, double* partials, unsigned* tickets) {
    const Index n_groups = gridDim.x / n_pieces;
    const Index group = blockIdx.x % n_groups;
    const Index piece = blockIdx.x / n_groups;
    const Index j = group * lanes + threadIdx.x % lanes;
    const Index n_thread_rows = BLOCK / lanes;
    double total = 0.0;
    if (j < length)
        for (Index line = piece * n_thread_rows + threadIdx.x / lanes; line < n_lines; line += n_pieces * n_thread_rows)
            total += term(doubles, floats, line * pitch + j, vector[line], is_distance);
    if (grid_column_sum(total, lanes, piece, n_pieces, partials + group * n_pieces * lanes, tickets + group))
        if (j < length) out[j] = total;
}
