// Plain vector operations.
#include "common.cuh"

KERNEL vector_add(Index size, double scale, const double* __restrict__ x, double* __restrict__ out) {
    FOR_EACH_ENTRY(i, size) out[i] += scale * x[i];
}

// Four inner products, each of its own length, which may be 0.
KERNEL vector_dots(Index size0, const double* u0, const double* v0, Index size1, const double* u1, const double* v1,
                   Index size2, const double* u2, const double* v2, Index size3, const double* u3, const double* v3,
                   double* out, double* partials, unsigned* ticket) {
    double sums[4] = {};
    // One loop for all, so that a vector which is in several pairs is fetched once.
    FOR_EACH_ENTRY(i, max(max(size0, size1), max(size2, size3))) {
        if (i < size0) sums[0] += u0[i] * v0[i];
        if (i < size1) sums[1] += u1[i] * v1[i];
        if (i < size2) sums[2] += u2[i] * v2[i];
        if (i < size3) sums[3] += u3[i] * v3[i];
    }
    if (grid_sum(sums, partials, ticket))
        for (int k = 0; k < 4; ++k) out[k] = sums[k];
}
