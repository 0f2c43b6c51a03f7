// Linear combinations and inner products of contiguous vectors. backend.py launches these kernels.
//
// Each strides over the entries, so any grid will do. Several operations go into one launch, because on short vectors
// a launch costs more than the arithmetic. Their operands are separate parameters, which macros spell out, because a
// table of pointers would have to be sent to the device first.
#include "common.cuh"

// Adds scale * x to `out`. Both have `size` entries.
KERNEL vector_axpy(Index size, double scale, const double* __restrict__ x, double* __restrict__ out) {
    FOR_EACH_ENTRY(i, size) out[i] += scale * x[i];
}

// COMBINATION(2) declares size2, out2, weight20, vector20, ..., weight23, vector23.
#define TERM(k) double weight##k, const double* vector##k
#define COMBINATION(k) Index size##k, double* out##k, TERM(k##0), TERM(k##1), TERM(k##2), TERM(k##3)
#define ADD_TERM(k) if (vector##k) total += weight##k * vector##k[i]
#define WRITE_COMBINATION(k) \
    if (i < size##k) {       \
        double total = 0.0;  \
        ADD_TERM(k##0);      \
        ADD_TERM(k##1);      \
        ADD_TERM(k##2);      \
        ADD_TERM(k##3);      \
        out##k[i] = total;   \
    }

// Writes out_k = the sum over j < 4 of weight_kj * vector_kj, for k < 3.
// The vectors of combination k have size_k entries. An absent combination has size 0, and an absent vector is null.
KERNEL vector_linear_combinations(COMBINATION(0), COMBINATION(1), COMBINATION(2)) {
    FOR_EACH_ENTRY(i, max(max(size0, size1), size2)) {
        WRITE_COMBINATION(0)
        WRITE_COMBINATION(1)
        WRITE_COMBINATION(2)
    }
}

#define PAIR(k) Index size##k, const double* u##k, const double* v##k
#define ADD_PAIR(k) if (i < size##k) sums[k] += u##k[i] * v##k[i]

// Writes the inner product u_k'v_k to entry k of `out`, for k < 8.
// Pair k has size_k <= max_size entries, and an absent pair has size 0. `partials` and `ticket` serve `grid_sum`.
KERNEL vector_dots(Index max_size, PAIR(0), PAIR(1), PAIR(2), PAIR(3), PAIR(4), PAIR(5), PAIR(6), PAIR(7), double* out,
                   double* partials, unsigned* ticket) {
    double sums[8] = {};
    // All pairs are in one loop, so that a vector which is in several of them is fetched once.
    FOR_EACH_ENTRY(i, max_size) {
        ADD_PAIR(0);
        ADD_PAIR(1);
        ADD_PAIR(2);
        ADD_PAIR(3);
        ADD_PAIR(4);
        ADD_PAIR(5);
        ADD_PAIR(6);
        ADD_PAIR(7);
    }
    if (grid_sum(sums, partials, ticket))
        for (int k = 0; k < 8; ++k) out[k] = sums[k];
}
