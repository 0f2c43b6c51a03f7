// Many small dense matrices: their products, and their LU factors.
#include "common.cuh"

// The problems lie along the last axis of every array, so neighbouring threads read neighbouring entries.
KERNEL batch_product(const double* stack, Index rows, Index columns, Index count, const bool* pattern, const double* v,
                     bool transposed, double* out) {
    FOR_EACH_ENTRY(place, (transposed ? columns : rows) * count) {
        const Index line = place / count, problem = place % count;
        double total = 0.0;
        for (Index i = 0; i < (transposed ? rows : columns); ++i) {
            const Index entry = transposed ? i * columns + line : line * columns + i;
            if (pattern[entry]) total += stack[entry * count + problem] * v[i * count + problem];
        }
        out[place] = total;
    }
}

// One block factors each matrix. It is stored by columns, which the threads read together.
KERNEL batch_lu(double* matrices, Index size, Index* pivots) {
    double* matrix = matrices + blockIdx.x * size * size;
    for (Index j = 0; j < size; ++j) {
        double* column = matrix + j * size;
        // Every thread finds the pivot itself: the column is short, and a reduction would need more barriers.
        Index pivot = j;
        for (Index i = j + 1; i < size; ++i)
            if (fabs(column[i]) > fabs(column[pivot])) pivot = i;
        const double value = column[pivot];
        __syncthreads();
        if (threadIdx.x == 0) pivots[blockIdx.x * size + j] = pivot;
        for (Index k = threadIdx.x; k < size; k += BLOCK) {
            const double old = matrix[k * size + j];
            matrix[k * size + j] = matrix[k * size + pivot];
            matrix[k * size + pivot] = old;
        }
        __syncthreads();
        // The column keeps its entries undivided, so that no thread has to wait for another to divide them.
        const Index rest = size - j - 1;
        for (Index entry = threadIdx.x; entry < rest * rest; entry += BLOCK) {
            const Index i = j + 1 + entry % rest, k = j + 1 + entry / rest;
            matrix[k * size + i] -= column[i] / value * matrix[k * size + j];
        }
        __syncthreads();
    }
}

// Overwrites `vectors`, which has a column for each problem.
KERNEL batch_lu_solve(const double* factors, Index size, const Index* pivots, double* vectors) {
    const double* matrix = factors + blockIdx.x * size * size;
    double* x = vectors + blockIdx.x;
    const Index stride = gridDim.x;
    if (threadIdx.x == 0)
        for (Index j = 0; j < size; ++j) {
            const Index pivot = pivots[blockIdx.x * size + j];
            const double old = x[j * stride];
            x[j * stride] = x[pivot * stride];
            x[pivot * stride] = old;
        }
    __syncthreads();
    for (Index j = 0; j < size - 1; ++j) {
        const double known = x[j * stride] / matrix[j * size + j];
        for (Index i = j + 1 + threadIdx.x; i < size; i += BLOCK) x[i * stride] -= matrix[j * size + i] * known;
        __syncthreads();
    }
    for (Index j = size - 1; j > 0; --j) {
        const double known = x[j * stride] / matrix[j * size + j];
        for (Index i = threadIdx.x; i < j; i += BLOCK) x[i * stride] -= matrix[j * size + i] * known;
        __syncthreads();
    }
    for (Index j = threadIdx.x; j < size; j += BLOCK) x[j * stride] /= matrix[j * size + j];
}
