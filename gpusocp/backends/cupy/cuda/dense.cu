// Products with a C-ordered matrix. `lanes` is always a power of two.
//
// In the two kernels for matrix*x, `weights` scales the result, and with `eig_mid` a row whose block `owner[row]` has bulk
// 0 gives 0 and is not read. Each may be null.
#include "common.cuh"

// `lanes` adjacent threads of a warp share a row.
KERNEL dense_short_rows(const double* __restrict__ matrix, Index rows, Index columns, const double* __restrict__ x,
                        double* __restrict__ out, const double* weights, const double* eig_mid, const Index* block_of_row,
                        Index lanes) {
    const int depth = BLOCK / lanes, level = threadIdx.x / lanes, lane = threadIdx.x % lanes;
    for (Index first = (Index)blockIdx.x * depth; first < rows; first += (Index)gridDim.x * depth) {
        const Index row = first + level;
        double total = 0.0;
        if (row < rows && (!eig_mid || eig_mid[block_of_row[row]] != 0.0))
            for (Index j = lane; j < columns; j += lanes) total += matrix[row * columns + j] * x[j];
        total = lane_sum(total, lanes);
        if (row < rows && lane == 0) out[row] = weights ? weights[row] * total : total;
    }
}

// `pieces` blocks share a row, so that a few long rows still fill the device.
KERNEL dense_long_rows(const double* __restrict__ matrix, Index columns, const double* __restrict__ x,
                       double* __restrict__ out, const double* weights, const double* eig_mid, const Index* block_of_row,
                       Index pieces, double* partials, unsigned* tickets) {
    const Index row = blockIdx.x / pieces, piece = blockIdx.x % pieces;
    double sums[1] = {};
    if (!eig_mid || eig_mid[block_of_row[row]] != 0.0)
        for (Index j = piece * BLOCK + threadIdx.x; j < columns; j += pieces * BLOCK)
            sums[0] += matrix[row * columns + j] * x[j];
    if (grid_sum(sums, piece, pieces, partials + row * pieces, tickets + row))
        out[row] = weights ? weights[row] * sums[0] : sums[0];
}

// Writes matrix'*y, where a null y is all ones. `pieces` blocks share each group of `lanes` columns.
// With `skip_zeros`, a row that would multiply a zero of y is not read.
KERNEL dense_column_sums(const double* __restrict__ matrix, Index rows, Index columns, const double* __restrict__ y,
                         double* __restrict__ out, bool skip_zeros, Index lanes, Index pieces, double* partials,
                         unsigned* tickets) {
    const Index groups = gridDim.x / pieces, group = blockIdx.x % groups, piece = blockIdx.x / groups;
    const Index column = group * lanes + threadIdx.x % lanes, depth = BLOCK / lanes;
    double total = 0.0;
    if (column < columns)
        for (Index row = piece * depth + threadIdx.x / lanes; row < rows; row += pieces * depth) {
            const double factor = y ? y[row] : 1.0;
            if (!skip_zeros || factor != 0.0) total += factor * matrix[row * columns + column];
        }
    if (grid_column_sum(total, lanes, piece, pieces, partials + group * pieces * lanes, tickets + group))
        if (column < columns) out[column] = total;
}

// Writes each block's share of matrix'*diag(weights)*matrix*x to a row of `shares`. A row stays in the registers of
// `lanes` threads between its two uses, so the matrix is read once. It has at most HELD_COLUMNS*lanes columns.
LARGE_KERNEL dense_gram_shares(const double* __restrict__ matrix, Index rows, Index columns, const double* weights,
                               const double* __restrict__ x, double* __restrict__ shares, Index lanes) {
    __shared__ double warp_dots[WARPS];
    const int depth = BLOCK / lanes, level = threadIdx.x / lanes, lane = threadIdx.x % lanes;
    const int width = lanes, length = columns, warps_per_row = width / WARP;
    double totals[HELD_COLUMNS] = {};
    for (Index first = (Index)blockIdx.x * depth; first < rows; first += (Index)gridDim.x * depth) {
        const Index row = first + level;
        double held[HELD_COLUMNS], dot = 0.0;
#pragma unroll
        for (int k = 0; k < HELD_COLUMNS; ++k) {
            const int column = lane + k * width;
            const bool exists = row < rows && column < length;
            held[k] = exists ? matrix[row * columns + column] : 0.0;
            if (exists) dot += held[k] * x[column];
        }
        dot = lane_sum(dot, width < WARP ? width : WARP);
        if (warps_per_row > 1) {
            if (threadIdx.x % WARP == 0) warp_dots[threadIdx.x / WARP] = dot;
            __syncthreads();
            dot = 0.0;
            for (int k = 0; k < warps_per_row; ++k) dot += warp_dots[level * warps_per_row + k];
            __syncthreads();
        }
        const double factor = row < rows ? weights[row] * dot : 0.0;
#pragma unroll
        for (int k = 0; k < HELD_COLUMNS; ++k) totals[k] += factor * held[k];
    }
#pragma unroll
    for (int k = 0; k < HELD_COLUMNS; ++k)
        if (k * width < length) {
            const double total = column_sum(totals[k], width);
            if (level == 0 && lane + k * width < length) shares[blockIdx.x * columns + lane + k * width] = total;
        }
}
