// Many small problems at once. They lie along the last axis, so neighbouring threads read neighbouring entries.
#include "common.cuh"

DEVICE double dot_rows(Index first, Index last, Index count, Index problem, const double* u, const double* v) {
    double total = 0.0;
    for (Index i = first * count + problem; i < last * count; i += count) total += u[i] * v[i];
    return total;
}

KERNEL batch_dots(double* out, Index rows, Index count, const double* u, const double* v) {
    FOR_EACH_ENTRY(problem, count) out[problem] = dot_rows(0, rows, count, problem, u, v);
}

// `weights` has a row for each vector. An absent vector is null.
KERNEL batch_sum(const double* weights, Index rows, Index count, const double* first, const double* second,
                 const double* third, const double* fourth, double* out) {
    FOR_EACH_ENTRY(i, rows * count) {
        const double* weight = weights + i % count;
        double total = weight[0] * first[i];
        if (second) total += weight[count] * second[i];
        if (third) total += weight[2 * count] * third[i];
        if (fourth) total += weight[3 * count] * fourth[i];
        out[i] = total;
    }
}

// In these two a thread takes one block of one problem. The block's rows are from bounds[block] to bounds[block + 1].
KERNEL batch_tail_dots(const Index* bounds, Index blocks, Index count, const double* u, const double* v, double* out) {
    FOR_EACH_ENTRY(k, blocks * count)
        out[k] = dot_rows(bounds[k / count] + 1, bounds[k / count + 1], count, k % count, u, v);
}

KERNEL batch_apply(const Index* bounds, Index blocks, Index count, Index linear, const double* bulk, const double* upper,
                   const double* lower, const double* axis, const double* inverse_norm, const double* v, double* out) {
    FOR_EACH_ENTRY(k, blocks * count) {
        const Index block = k / count, problem = k % count, head = bounds[block] * count + problem;
        if (block < linear) {
            out[k] = bulk[k] * v[k];
            continue;
        }
        const double along = dot_rows(bounds[block] + 1, bounds[block + 1], count, problem, axis, v) * inverse_norm[k];
        const double first = 0.5 * upper[k] * (v[head] + along), second = 0.5 * lower[k] * (v[head] - along);
        const double on_axis = (first - second - bulk[k] * along) * inverse_norm[k];
        out[head] = first + second;
        for (Index i = head + count; i < bounds[block + 1] * count; i += count)
            out[i] = bulk[k] * v[i] + on_axis * axis[i];
    }
}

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
LARGE_KERNEL batch_lu_solve(const double* factors, Index size, const Index* pivots, double* vectors) {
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
