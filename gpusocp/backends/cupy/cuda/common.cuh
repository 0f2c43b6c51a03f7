// Sums over a warp, a thread block and a grid, taken in a fixed order so that every result repeats to the bit.
//
// Every kernel runs on a one-dimensional grid of thread blocks, each of BLOCK threads. A lane is a thread's position in
// its warp, or in another group of adjacent threads. launcher.py defines WARP, BLOCK, TILE and the other constants that
// Python and CUDA share, and puts them before each program.
//
// Where several thread blocks work on one sum, each one's part is called a piece. A block writes the sum of its piece
// to the scratch array `partials` and then increments a counter, the ticket. The block that finds itself last adds the
// partial sums, so no second launch is needed. A ticket is 0 before and after every launch.
//
// The sources are ASCII, so that no locale can affect their compilation. A' is the transpose of A, and |x| the absolute
// value or the Euclidean norm.

// Sizes and offsets are 64-bit, because an array may have more than 2^31 entries.
typedef long long Index;

#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK)
// For a kernel that needs many registers. Asking for only two blocks on a multiprocessor stops the compiler from
// spilling registers to fit a third.
#define LARGE_KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 2)
#define DEVICE __device__ __forceinline__
// A grid-stride loop: the threads of a grid of any size together visit each i in [0, size) once.
#define FOR_EACH_ENTRY(i, size) \
    for (Index i = (Index)blockIdx.x * BLOCK + threadIdx.x; i < (size); i += (Index)gridDim.x * BLOCK)

constexpr unsigned ALL_LANES = 0xffffffffu;
[[maybe_unused]] constexpr int WARPS = BLOCK / WARP;

// Returns max(value, 0). Unlike fmax it keeps a NaN, so that bad data shows in the result.
DEVICE double positive_part(double value) { return value < 0.0 ? 0.0 : value; }

// Returns max(a, b), or NaN if either is NaN.
DEVICE double max_keeping_nan(double a, double b) { return a > b || a != a ? a : b; }

// Combines two partial results for value k of a reduction: max(a, b) if bit k of `maxima` is set, and otherwise a + b.
// Every function with a `maxima` argument uses it so. Reductions start from 0, so a maximum is never below 0.
DEVICE double sum_or_max(unsigned maxima, int k, double a, double b) {
    return maxima >> k & 1 ? max_keeping_nan(a, b) : a + b;
}

// Returns, to each lane, the sum of `value` over its aligned group of `lanes` lanes, a power of two up to WARP.
// Every lane in `mask` must call it.
DEVICE double lane_sum(double value, int lanes, unsigned mask = ALL_LANES, unsigned maxima = 0) {
    for (int distance = lanes / 2; distance; distance /= 2)
        value = sum_or_max(maxima, 0, value, __shfl_xor_sync(mask, value, distance));
    return value;
}

// Replaces each of the N `values`, in every thread, by its sum over the thread block. All threads must call it.
// Warp k sums value k, so several values take no more shuffles than one.
template <int N>
DEVICE void block_sum(double (&values)[N], unsigned maxima = 0) {
    static_assert(N <= WARPS, "one warp sums each value");
    __shared__ double terms[N][BLOCK];
    __shared__ double totals[N];
    const int warp = threadIdx.x / WARP;
    const int lane = threadIdx.x % WARP;
    for (int k = 0; k < N; ++k) terms[k][threadIdx.x] = values[k];
    __syncthreads();
    if (warp < N) {
        double total = 0.0;
        for (int i = lane; i < BLOCK; i += WARP) total = sum_or_max(maxima, warp, total, terms[warp][i]);
        for (int distance = WARP / 2; distance; distance /= 2)
            total = sum_or_max(maxima, warp, total, __shfl_xor_sync(ALL_LANES, total, distance));
        if (lane == 0) totals[warp] = total;
    }
    __syncthreads();
    for (int k = 0; k < N; ++k) values[k] = totals[k];
}

// Returns true in all threads of the last of `pieces` thread blocks to call it with this ticket.
// The first fence publishes this block's writes before it takes the ticket, and the second lets the last block see
// those of the others. The last increment wraps the ticket back to 0, ready for the next launch.
DEVICE bool last_to_arrive(unsigned* ticket, Index pieces) {
    const unsigned last = pieces - 1;
    __threadfence();
    __syncthreads();
    const bool is_last = __syncthreads_or(threadIdx.x == 0 && atomicInc(ticket, last) == last);
    __threadfence();
    return is_last;
}

// Sums each of the N `values` over all threads of `pieces` thread blocks, of which this one is number `piece`.
// Returns true in the one thread whose `values` then hold the totals: thread 0 of the block that arrives last.
// `partials` has shape (N, pieces). It is volatile so that the last block does not read stale values from its cache.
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
                values[k] = sum_or_max(maxima, k, values[k], partials[k * pieces + i]);
        }
        block_sum(values, maxima);
    }
    return threadIdx.x == 0;
}

// The same sum over the whole grid, where each thread block is one piece.
template <int N>
DEVICE bool grid_sum(double (&values)[N], double* partials, unsigned* ticket) {
    return grid_sum(values, blockIdx.x, gridDim.x, partials, ticket);
}

// Views the thread block as a matrix of threads with `lanes` columns, a power of two up to BLOCK, and returns to each
// thread of the first row the sum of `value` down its column. All threads must call it.
DEVICE double column_sum(double value, int lanes) {
    __shared__ double terms[BLOCK];
    // Shuffles sum the rows that lie in one warp, and shared memory the rest.
    for (int distance = lanes; distance < WARP; distance *= 2) value += __shfl_xor_sync(ALL_LANES, value, distance);
    terms[threadIdx.x] = value;
    __syncthreads();
    const int stride = lanes < WARP ? WARP : lanes;
    if (threadIdx.x < lanes)
        for (int i = threadIdx.x + stride; i < BLOCK; i += stride) value += terms[i];
    __syncthreads();
    return value;
}

// Extends `column_sum` over `pieces` thread blocks, of which this one is number `piece`.
// Returns true in the first `lanes` threads of the block that arrives last, where `value` is then the column's total.
// `partials` has shape (pieces, lanes).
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
