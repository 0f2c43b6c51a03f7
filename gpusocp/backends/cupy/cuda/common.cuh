// Deterministic sums across a block and across a grid. The launcher defines WARP, BLOCK and TILE.

typedef long long Index;
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK)
// Asking for only two blocks on a multiprocessor stops the compiler from spilling registers to fit a third.
#define LARGE_KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 2)
#define DEVICE __device__ __forceinline__
#define FOR_EACH_ENTRY(i, size) \
    for (Index i = (Index)blockIdx.x * BLOCK + threadIdx.x; i < (size); i += (Index)gridDim.x * BLOCK)

constexpr unsigned ALL_LANES = 0xffffffffu;
[[maybe_unused]] constexpr int WARPS = BLOCK / WARP;

// Unlike fmax, these keep a NaN.
DEVICE double positive_part(double value) { return value < 0.0 ? 0.0 : value; }
DEVICE double larger(double a, double b) { return a > b || a != a ? a : b; }

// Joins two parts of value k of a reduction: a sum, or where bit k of `maxima` is set, a maximum that is at least 0.
DEVICE double join(unsigned maxima, int k, double a, double b) { return maxima >> k & 1 ? larger(a, b) : a + b; }

// Sums over each aligned group of `lanes` lanes, a power of two. Every lane of `mask` must call.
DEVICE double lane_sum(double value, int lanes, unsigned mask = ALL_LANES, unsigned maxima = 0) {
    for (int distance = lanes / 2; distance; distance /= 2)
        value = join(maxima, 0, value, __shfl_xor_sync(mask, value, distance));
    return value;
}

// Gives every thread the block's sum of each value. Each warp takes one value, so more values cost no more shuffles.
template <int N>
DEVICE void block_sum(double (&values)[N], unsigned maxima = 0) {
    static_assert(N <= WARPS, "one warp sums each value");
    __shared__ double terms[N][BLOCK], totals[N];
    const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
    for (int k = 0; k < N; ++k) terms[k][threadIdx.x] = values[k];
    __syncthreads();
    if (warp < N) {
        double total = 0.0;
        for (int i = lane; i < BLOCK; i += WARP) total = join(maxima, warp, total, terms[warp][i]);
        for (int distance = WARP / 2; distance; distance /= 2)
            total = join(maxima, warp, total, __shfl_xor_sync(ALL_LANES, total, distance));
        if (lane == 0) totals[warp] = total;
    }
    __syncthreads();
    for (int k = 0; k < N; ++k) values[k] = totals[k];
}

// True in the last of `pieces` blocks to call, which then sees what the others wrote. The ticket wraps back to 0.
DEVICE bool last_to_arrive(unsigned* ticket, Index pieces) {
    const unsigned last = pieces - 1;
    __threadfence();
    __syncthreads();
    const bool is_last = __syncthreads_or(threadIdx.x == 0 && atomicInc(ticket, last) == last);
    __threadfence();
    return is_last;
}

// Sums each value over `pieces` blocks, and returns true in the one thread that holds the totals. Whichever block comes
// last adds the N*pieces partial sums in a fixed order, so the result is repeatable and needs no second launch.
template <int N>
DEVICE bool grid_sum(double (&values)[N], Index piece, Index pieces, volatile double* partials, unsigned* ticket,
                     unsigned maxima = 0) {
    block_sum(values, maxima);
    if (pieces > 1) {
        if (threadIdx.x == 0)
            for (int k = 0; k < N; ++k) partials[k * pieces + piece] = values[k];
        if (!last_to_arrive(ticket, pieces)) return false;
        for (int k = 0; k < N; ++k) {
            values[k] = 0.0;
            for (Index i = threadIdx.x; i < pieces; i += BLOCK)
                values[k] = join(maxima, k, values[k], partials[k * pieces + i]);
        }
        block_sum(values, maxima);
    }
    return threadIdx.x == 0;
}

template <int N>
DEVICE bool grid_sum(double (&values)[N], double* partials, unsigned* ticket) {
    return grid_sum(values, blockIdx.x, gridDim.x, partials, ticket);
}

// Views the block as rows of `lanes` threads, a power of two, and gives the first row the sum down each column.
DEVICE double column_sum(double value, int lanes) {
    __shared__ double terms[BLOCK];
    for (int distance = lanes; distance < WARP; distance *= 2) value += __shfl_xor_sync(ALL_LANES, value, distance);
    terms[threadIdx.x] = value;
    __syncthreads();
    const int stride = lanes < WARP ? WARP : lanes;
    if (threadIdx.x < lanes)
        for (int i = threadIdx.x + stride; i < BLOCK; i += stride) value += terms[i];
    __syncthreads();
    return value;
}

// As `grid_sum`, for the columns of `column_sum`, with lanes*pieces partial sums.
DEVICE bool grid_column_sum(double& value, int lanes, Index piece, Index pieces, volatile double* partials,
                            unsigned* ticket) {
    value = column_sum(value, lanes);
    if (pieces > 1) {
        if (threadIdx.x < lanes) partials[piece * lanes + threadIdx.x] = value;
        if (!last_to_arrive(ticket, pieces)) return false;
        value = 0.0;
        for (Index i = threadIdx.x; i < pieces * lanes; i += BLOCK) value += partials[i];
        value = column_sum(value, lanes);
    }
    return threadIdx.x < lanes;
}
