// The final reduction of the kernels that formulas.py generates from Python formulas over vectors.
//
// Such a kernel is a grid-stride loop in which each thread accumulates its part of the formula's sums and maxima. These
// are then reduced over the grid in passes of SUMS_PER_PASS values, the most that `grid_sum` takes at once.
#include "common.cuh"

// Reduces one pass's `sums` over the grid, and writes them to row `pass` of `totals`, of shape (passes, SUMS_PER_PASS).
// Value k is a maximum if bit k of `maxima` is set, and otherwise a sum.
// Each pass has its own part of `partials`, of shape (passes, SUMS_PER_PASS, thread blocks), and its own ticket,
// because one thread block may begin a pass while another is still in the one before.
DEVICE void write_totals(double (&sums)[SUMS_PER_PASS], int pass, unsigned maxima, double* totals, double* partials,
                         unsigned* tickets) {
    partials += (Index)pass * SUMS_PER_PASS * gridDim.x;
    if (grid_sum(sums, blockIdx.x, gridDim.x, partials, tickets + pass, maxima))
        for (int k = 0; k < SUMS_PER_PASS; ++k) totals[pass * SUMS_PER_PASS + k] = sums[k];
}
