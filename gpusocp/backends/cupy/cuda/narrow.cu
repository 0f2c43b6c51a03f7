// Products with some rows of an int16 matrix, in float32 arithmetic. narrow.py launches these kernels.
//
// Memory. `rows` is C-ordered, with `length` entries in a row. `selected` lists `count` of its rows, and c[j] stands for
// the row selected[j]. `vector` has `length` entries, and `weights` has `count`.
//
// Threads. A thread block takes WARPS rows at a time, one for each warp to take its inner product with `vector`. All
// threads then add those rows, which are in the cache by then, to the block's own row of `partials`. A second kernel adds
// up the rows of `partials`, so that no atomic operation is needed and the result repeats to the bit.
#include "common.cuh"

// Returns row'vector to each lane of the warp. All its lanes must call it.
DEVICE double warp_dot(const short* row, const float* vector, Index length) {
    float total = 0.0f;
    for (Index i = threadIdx.x % WARP; i < length; i += WARP) total += (float)row[i] * vector[i];
    return lane_sum(total, WARP);
}

// Writes out[j] = c[j]'vector. Grid: any, since its warps stride over the rows.
KERNEL narrow_dots(const short* __restrict__ rows, Index length, const Index* __restrict__ selected, Index count,
                   const float* __restrict__ vector, double* __restrict__ out) {
    for (Index j = (Index)blockIdx.x * WARPS + threadIdx.x / WARP; j < count; j += (Index)gridDim.x * WARPS) {
        const double dot = warp_dot(rows + selected[j] * length, vector, length);
        if (threadIdx.x % WARP == 0) out[j] = dot;
    }
}

// Writes, to its block's row of `partials`, the sum of weights[j] * (c[j]'vector) * c[j] over the block's rows j.
// If `vector` is null, the inner products are left out. `partials` has shape (gridDim.x, length).
// Grid: at most one thread block for each WARPS rows, so that every row of `partials` is written.
KERNEL narrow_partial_sums(const short* __restrict__ rows, Index length, const Index* __restrict__ selected,
                           Index count, const double* __restrict__ weights, const float* __restrict__ vector,
                           float* __restrict__ partials) {
    __shared__ float factors[WARPS];
    __shared__ Index offsets[WARPS];
    const int warp = threadIdx.x / WARP;
    const Index block_first = (Index)blockIdx.x * WARPS;
    float* sums = partials + blockIdx.x * length;
    for (Index first = block_first; first < count; first += (Index)gridDim.x * WARPS) {
        // A warp beyond the last row reads that row again, with the factor 0.
        const bool has_row = first + warp < count;
        const Index j = has_row ? first + warp : count - 1;
        const Index offset = selected[j] * length;
        const double dot = vector ? warp_dot(rows + offset, vector, length) : 1.0;
        if (threadIdx.x % WARP == 0) {
            factors[warp] = has_row ? (float)(weights[j] * dot) : 0.0f;
            offsets[warp] = offset;
        }
        __syncthreads();
        for (Index i = threadIdx.x; i < length; i += BLOCK) {
            float total = first == block_first ? 0.0f : sums[i];
            for (int k = 0; k < WARPS; ++k) total += factors[k] * (float)rows[offsets[k] + i];
            sums[i] = total;
        }
        __syncthreads();
    }
}

// Writes out[i] = the sum of partials[b, i] over the `n_partials` rows b. Grid: any, since it strides over i.
KERNEL narrow_total(const float* __restrict__ partials, Index n_partials, Index length, double* __restrict__ out) {
    FOR_EACH_ENTRY(i, length) {
        float total = 0.0f;
        for (Index b = 0; b < n_partials; ++b) total += partials[b * length + i];
        out[i] = total;
    }
}
