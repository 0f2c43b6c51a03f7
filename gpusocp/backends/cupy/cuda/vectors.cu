// Plain vector operations.
#include "common.cuh"

KERNEL vector_axpy(Index size, double scale, const double* __restrict__ x, double* __restrict__ out) {
    FOR_EACH_ENTRY(i, size) out[i] += scale * x[i];
}

#define TERM(k) double weight##k, const double* vector##k
#define SUM(k) Index size##k, double* out##k, TERM(k##0), TERM(k##1), TERM(k##2), TERM(k##3)
#define ADD_TERM(k) if (vector##k) total += weight##k * vector##k[i]
#define WRITE_SUM(k)                                                    \
    if (i < size##k) {                                                  \
        double total = 0.0;                                             \
        ADD_TERM(k##0); ADD_TERM(k##1); ADD_TERM(k##2); ADD_TERM(k##3); \
        out##k[i] = total;                                              \
    }

// Three weighted sums of up to four vectors. Each sum has its own length, which may be 0; an absent vector is null.
KERNEL vector_combine(SUM(0), SUM(1), SUM(2)) {
    FOR_EACH_ENTRY(i, max(max(size0, size1), size2)) {
        WRITE_SUM(0) WRITE_SUM(1) WRITE_SUM(2)
    }
}

#define PAIR(k) Index size##k, const double* u##k, const double* v##k
#define ADD_PAIR(k) if (i < size##k) sums[k] += u##k[i] * v##k[i]

// Eight inner products, each of its own length, which may be 0.
KERNEL vector_dots(Index longest, PAIR(0), PAIR(1), PAIR(2), PAIR(3), PAIR(4), PAIR(5), PAIR(6), PAIR(7), double* out,
                   double* partials, unsigned* ticket) {
    double sums[8] = {};
    // One loop for all, so that a vector which is in several pairs is fetched once.
    FOR_EACH_ENTRY(i, longest) {
        ADD_PAIR(0); ADD_PAIR(1); ADD_PAIR(2); ADD_PAIR(3); ADD_PAIR(4); ADD_PAIR(5); ADD_PAIR(6); ADD_PAIR(7);
    }
    if (grid_sum(sums, partials, ticket))
        for (int k = 0; k < 8; ++k) out[k] = sums[k];
}
