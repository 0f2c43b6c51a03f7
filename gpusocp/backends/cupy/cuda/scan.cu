// One pass over a model's data: `count` contiguous lines of `length` entries, which start `pitch` apart.
//
// Each entry meets one entry of `vector`, in their squared difference if `distance` and otherwise in their product.
// The data is in `doubles` or in `floats`, and the other is null. `lanes` is always a power of two.
#include "common.cuh"

DEVICE double term(const double* doubles, const float* floats, Index at, double value, bool distance) {
    const double entry = doubles ? doubles[at] : floats[at];
    return distance ? (entry - value) * (entry - value) : entry * value;
}

// Sums along each line. `lanes` adjacent threads of a warp share one.
KERNEL scan_short_lines(const double* __restrict__ doubles, const float* __restrict__ floats, Index count, Index length,
                        Index pitch, const double* __restrict__ vector, bool distance, double* __restrict__ out,
                        Index lanes) {
    const int depth = BLOCK / lanes, level = threadIdx.x / lanes, lane = threadIdx.x % lanes;
    for (Index first = (Index)blockIdx.x * depth; first < count; first += (Index)gridDim.x * depth) {
        const Index line = first + level;
        double total = 0.0;
        if (line < count)
            for (Index j = lane; j < length; j += lanes)
                total += term(doubles, floats, line * pitch + j, vector[j], distance);
        total = lane_sum(total, lanes);
        if (line < count && lane == 0) out[line] = total;
    }
}

// Sums along each line. `pieces` blocks share one, so that a few long lines still fill the device.
KERNEL scan_long_lines(const double* __restrict__ doubles, const float* __restrict__ floats, Index length, Index pitch,
                       const double* __restrict__ vector, bool distance, double* __restrict__ out, Index pieces,
                       double* partials, unsigned* tickets) {
    const Index line = blockIdx.x / pieces, piece = blockIdx.x % pieces;
    double sums[1] = {};
    for (Index j = piece * BLOCK + threadIdx.x; j < length; j += pieces * BLOCK)
        sums[0] += term(doubles, floats, line * pitch + j, vector[j], distance);
    if (grid_sum(sums, piece, pieces, partials + line * pieces, tickets + line)) out[line] = sums[0];
}

// Sums across the lines. `pieces` blocks share each group of `lanes` adjacent places.
KERNEL scan_across_lines(const double* __restrict__ doubles, const float* __restrict__ floats, Index count,
                         Index length, Index pitch, const double* __restrict__ vector, bool distance,
                         double* __restrict__ out, Index lanes, Index pieces, double* partials, unsigned* tickets) {
    const Index groups = gridDim.x / pieces, group = blockIdx.x % groups, piece = blockIdx.x / groups;
    const Index place = group * lanes + threadIdx.x % lanes, depth = BLOCK / lanes;
    double total = 0.0;
    if (place < length)
        for (Index line = piece * depth + threadIdx.x / lanes; line < count; line += pieces * depth)
            total += term(doubles, floats, line * pitch + place, vector[line], distance);
    if (grid_column_sum(total, lanes, piece, pieces, partials + group * pieces * lanes, tickets + group))
        if (place < length) out[place] = total;
}
