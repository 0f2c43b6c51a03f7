// What the kernels that formulas.py writes have in common.
#include "common.cuh"

// Each pass has partial sums and a ticket of its own, since a block may start one before another has ended the last.
DEVICE void write_totals(double (&sums)[SUMS_PER_PASS], int pass, unsigned maxima, double* totals, double* partials,
                         unsigned* tickets) {
    partials += (Index)pass * SUMS_PER_PASS * gridDim.x;
    if (grid_sum(sums, blockIdx.x, gridDim.x, partials, tickets + pass, maxima))
        for (int k = 0; k < SUMS_PER_PASS; ++k) totals[pass * SUMS_PER_PASS + k] = sums[k];
}
