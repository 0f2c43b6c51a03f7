// The products A x, A'y and A' diag(weights) A x with a dense matrix. matrices.py launches these kernels.
//
// Memory. A is `matrix`, of shape (n_rows, n_columns) in C order. x has an entry for each column, and y and `weights`
// have one for each row.
//
// Threads. `lanes` is a power of two, and a thread block is viewed as a matrix of threads with `lanes` columns, so that
// each of its rows reads adjacent entries. `partials` and `tickets` are scratch for sums over several thread blocks,
// each of which takes one piece (common.cuh).
#include "common.cuh"

// Writes out = diag(weights) A x, where null `weights` are all 1.
// Unless `eig_mid` is null, a row with eig_mid[block_of_row[row]] = 0 gives 0 and is not read. In the product A'VA of a
// Newton step, these are the rows of the cones on which V is 0.
// Grid: any, since it strides over the rows. A row of lanes <= WARP threads takes a row of A.
KERNEL dense_short_rows(const double* __restrict__ matrix, Index n_rows, Index n_columns, const double* __restrict__ x,
                        double* __restrict__ out, const double* weights, const double* eig_mid,
                        const Index* block_of_row, Index lanes) {
    const int n_thread_rows = BLOCK / lanes;
    const int thread_row = threadIdx.x / lanes;
    const int lane = threadIdx.x % lanes;
    // Threads beyond the last row stay in the loop, because every lane of a warp must take part in `lane_sum`.
    for (Index first = (Index)blockIdx.x * n_thread_rows; first < n_rows; first += (Index)gridDim.x * n_thread_rows) {
        const Index row = first + thread_row;
        double total = 0.0;
        if (row < n_rows && (!eig_mid || eig_mid[block_of_row[row]] != 0.0))
            for (Index j = lane; j < n_columns; j += lanes) total += matrix[row * n_columns + j] * x[j];
        total = lane_sum(total, lanes);
        if (row < n_rows && lane == 0) out[row] = weights ? weights[row] * total : total;
    }
}

// Writes the same product as `dense_short_rows`.
// Grid: `n_pieces` thread blocks for each row, so that a few long rows still fill the device.
KERNEL dense_long_rows(const double* __restrict__ matrix, Index n_columns, const double* __restrict__ x,
                       double* __restrict__ out, const double* weights, const double* eig_mid,
                       const Index* block_of_row, Index n_pieces, double* partials, unsigned* tickets) {
    const Index row = blockIdx.x / n_pieces;
    const Index piece = blockIdx.x % n_pieces;
    double sums[1] = {};
    if (!eig_mid || eig_mid[block_of_row[row]] != 0.0)
        for (Index j = piece * BLOCK + threadIdx.x; j < n_columns; j += n_pieces * BLOCK)
            sums[0] += matrix[row * n_columns + j] * x[j];
    if (grid_sum(sums, piece, n_pieces, partials + row * n_pieces, tickets + row))
        out[row] = weights ? weights[row] * sums[0] : sums[0];
}

// Writes out = A'y, where a null y is all ones. With `skip_zeros`, a row that would multiply a zero of y is not read.
// Grid: `n_pieces` thread blocks for each group of `lanes` adjacent columns. Their rows of threads take the rows of A
// in turn.
KERNEL dense_column_sums(const double* __restrict__ matrix, Index n_rows, Index n_columns, const double* __restrict__ y,
                         double* __restrict__ out, bool skip_zeros, Index lanes, Index n_pieces, double* partials,
                         unsigned* tickets) {
    const Index n_groups = gridDim.x / n_pieces;
    const Index group = blockIdx.x % n_groups;
    const Index piece = blockIdx.x / n_groups;
    const Index column = group * lanes + threadIdx.x % lanes;
    const Index n_thread_rows = BLOCK / lanes;
    double total = 0.0;
    if (column < n_columns)
        for (Index row = piece * n_thread_rows + threadIdx.x / lanes; row < n_rows; row += n_pieces * n_thread_rows) {
            const double y_entry = y ? y[row] : 1.0;
            if (!skip_zeros || y_entry != 0.0) total += y_entry * matrix[row * n_columns + column];
        }
    if (grid_column_sum(total, lanes, piece, n_pieces, partials + group * n_pieces * lanes, tickets + group))
        if (column < n_columns) out[column] = total;
}

// Writes to row b of `block_sums`, of shape (thread blocks, n_columns), the sum of weights[i] * (a'x) * a over the rows
// a = A[i] that thread block b takes. The rows of `block_sums` then add up to A' diag(weights) A x.
// A row of A stays in the registers of `lanes` threads between its two uses, so the matrix is read only once. That
// needs n_columns <= HELD_COLUMNS * lanes, and `lanes` may be as large as BLOCK.
// Grid: any, since it strides over the rows.
LARGE_KERNEL dense_gram_partials(const double* __restrict__ matrix, Index n_rows, Index n_columns,
                                 const double* weights, const double* __restrict__ x, double* __restrict__ block_sums,
                                 Index lanes) {
    __shared__ double warp_dots[WARPS];
    const int n_thread_rows = BLOCK / lanes;
    const int thread_row = threadIdx.x / lanes;
    const int lane = threadIdx.x % lanes;
    // 32-bit copies of `lanes` and `n_columns`, for the arithmetic within a row.
    const int width = lanes;
    const int row_length = n_columns;
    const int warps_per_row = width / WARP;
    // Entry k of `totals` and of `held` belongs to column lane + k * width.
    double totals[HELD_COLUMNS] = {};
    for (Index first = (Index)blockIdx.x * n_thread_rows; first < n_rows; first += (Index)gridDim.x * n_thread_rows) {
        const Index row = first + thread_row;
        double held[HELD_COLUMNS];
        double dot = 0.0;
#pragma unroll
        for (int k = 0; k < HELD_COLUMNS; ++k) {
            const int column = lane + k * width;
            const bool exists = row < n_rows && column < row_length;
            held[k] = exists ? matrix[row * n_columns + column] : 0.0;
            if (exists) dot += held[k] * x[column];
        }
        dot = lane_sum(dot, width < WARP ? width : WARP);
        // A row that spans several warps completes a'x through shared memory.
        if (warps_per_row > 1) {
            if (threadIdx.x % WARP == 0) warp_dots[threadIdx.x / WARP] = dot;
            __syncthreads();
            dot = 0.0;
            for (int k = 0; k < warps_per_row; ++k) dot += warp_dots[thread_row * warps_per_row + k];
            __syncthreads();
        }
        const double factor = row < n_rows ? weights[row] * dot : 0.0;
#pragma unroll
        for (int k = 0; k < HELD_COLUMNS; ++k) totals[k] += factor * held[k];
    }
#pragma unroll
    for (int k = 0; k < HELD_COLUMNS; ++k)
        if (k * width < row_length) {
            const double total = column_sum(totals[k], width);
            if (thread_row == 0 && lane + k * width < row_length)
                block_sums[blockIdx.x * n_columns + lane + k * width] = total;
        }
}
