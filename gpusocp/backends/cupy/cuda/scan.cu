// The sums of a scan, which is one pass over a model's data: squared distances to a point, or products with a vector.
// scan.py launches these kernels.
//
// Memory. The data is a matrix X of `n_lines` contiguous lines, which may be its rows or its columns. Each has `length`
// entries, and entry j of line i is at i * pitch + j. X starts at `data`, and `entry_type` is the number of its type.
// All arithmetic is in float64. Each entry x is paired with one entry v of `vector` in the term
//
//     f(x, v) = (x - v)^2 if `is_distance`, and otherwise x * v.
//
// Threads. `lanes` is a power of two, and a thread block is viewed as a matrix of threads with `lanes` columns, so that
// each of its rows reads adjacent entries. `partials` and `tickets` are scratch for sums over several thread blocks,
// each of which takes one piece (common.cuh).
#include "common.cuh"

typedef unsigned char Byte;

// The types of entry, in the order of KERNEL_DTYPES in lines.py.
enum EntryType { FLOAT64, FLOAT32, INT16, UINT16, INT8, UINT8 };

// The terms that one thread adds: f(X at offset + k * stride, vector[k]) for k = first, first + step, ... below `end`.
struct Terms {
    Index offset;
    Index stride;
    const double* vector;
    Index first;
    Index step;
    Index end;
    bool is_distance;

    DEVICE double f(double x, Index k) const { return is_distance ? (x - vector[k]) * (x - vector[k]) : x * vector[k]; }
};

// Returns the sum of the `terms`, in order, for data X of type Entry.
// A thread loads AHEAD entries before it uses any. With one narrow load in flight in each thread, the scan would be
// bound by the memory's latency, and take as long for bytes as for doubles.
template <class Entry, int AHEAD>
DEVICE double typed_sum(const Byte* data, const Terms& terms) {
    const Entry* X = reinterpret_cast<const Entry*>(data) + terms.offset;
    double total = 0.0;
    Index k = terms.first;
    for (; k + (AHEAD - 1) * terms.step < terms.end; k += AHEAD * terms.step) {
        Entry entries[AHEAD];
#pragma unroll
        for (int i = 0; i < AHEAD; ++i) entries[i] = X[(k + i * terms.step) * terms.stride];
#pragma unroll
        for (int i = 0; i < AHEAD; ++i) total += terms.f(entries[i], k + i * terms.step);
    }
    for (; k < terms.end; k += terms.step) total += terms.f(X[k * terms.stride], k);
    return total;
}

// Returns the sum of the `terms`. All threads take the same branch, and each has 8 bytes of X in flight.
DEVICE double thread_sum(const Byte* data, Index entry_type, const Terms& terms) {
    switch (entry_type) {
        case FLOAT64: return typed_sum<double, 1>(data, terms);
        case FLOAT32: return typed_sum<float, 2>(data, terms);
        case INT16: return typed_sum<short, 4>(data, terms);
        case UINT16: return typed_sum<unsigned short, 4>(data, terms);
        case INT8: return typed_sum<signed char, 8>(data, terms);
        default: return typed_sum<Byte, 8>(data, terms);
    }
}

// Writes out[i] = the sum over j of f(X[i, j], vector[j]). A row of lanes <= WARP threads takes each line i.
// Grid: any, since it strides over the lines.
KERNEL scan_short_lines(const Byte* __restrict__ data, Index entry_type, Index n_lines, Index length, Index pitch,
                        const double* __restrict__ vector, bool is_distance, double* __restrict__ out, Index lanes) {
    const int n_thread_rows = BLOCK / lanes;
    const int thread_row = threadIdx.x / lanes;
    const int lane = threadIdx.x % lanes;
    // Threads beyond the last line stay in the loop, because every lane of a warp must take part in `lane_sum`.
    for (Index first = (Index)blockIdx.x * n_thread_rows; first < n_lines; first += (Index)gridDim.x * n_thread_rows) {
        const Index line = first + thread_row;
        double total = 0.0;
        const Terms terms = {line * pitch, 1, vector, lane, lanes, length, is_distance};
        if (line < n_lines) total = thread_sum(data, entry_type, terms);
        total = lane_sum(total, lanes);
        if (line < n_lines && lane == 0) out[line] = total;
    }
}

// Writes the same sums as `scan_short_lines`.
// Grid: `n_pieces` thread blocks for each line, so that a few long lines still fill the device.
LARGE_KERNEL scan_long_lines(const Byte* __restrict__ data, Index entry_type, Index length, Index pitch,
                             const double* __restrict__ vector, bool is_distance, double* __restrict__ out,
                             Index n_pieces, double* partials, unsigned* tickets) {
    const Index line = blockIdx.x / n_pieces;
    const Index piece = blockIdx.x % n_pieces;
    const Terms terms = {line * pitch, 1, vector, piece * BLOCK + threadIdx.x, n_pieces * BLOCK, length, is_distance};
    double sums[1] = {thread_sum(data, entry_type, terms)};
    if (grid_sum(sums, piece, n_pieces, partials + line * n_pieces, tickets + line)) out[line] = sums[0];
}

// Writes out[j] = the sum over the lines i of f(X[i, j], vector[i]), for each j < length.
// Grid: `n_pieces` thread blocks for each group of `lanes` adjacent j. Their rows of threads take the lines in turn.
KERNEL scan_across_lines(const Byte* __restrict__ data, Index entry_type, Index n_lines, Index length, Index pitch,
                         const double* __restrict__ vector, bool is_distance, double* __restrict__ out, Index lanes,
                         Index n_pieces, double* partials, unsigned* tickets) {
    const Index n_groups = gridDim.x / n_pieces;
    const Index group = blockIdx.x % n_groups;
    const Index piece = blockIdx.x / n_groups;
    const Index j = group * lanes + threadIdx.x % lanes;
    const Index n_thread_rows = BLOCK / lanes;
    const Index first_line = piece * n_thread_rows + threadIdx.x / lanes;
    const Terms terms = {j, pitch, vector, first_line, n_pieces * n_thread_rows, n_lines, is_distance};
    double total = j < length ? thread_sum(data, entry_type, terms) : 0.0;
    if (grid_column_sum(total, lanes, piece, n_pieces, partials + group * n_pieces * lanes, tickets + group))
        if (j < length) out[j] = total;
}
