// Many small problems at once. They lie along the last axis, so neighbouring threads read neighbouring entries.
#include "spectral.cuh"

// A block takes `lanes` sums, with the next problem's in the next lane, and shares each among its rows of threads.
struct Share {
    Index item, problem;  // which sum this thread works on
    int row, rows;        // it takes the terms row, row + rows and so on
    bool is_real;         // the last block may have lanes to spare, which must still meet the barriers
    int lanes;

    DEVICE Share(Index items, Index count, int lanes) : lanes(lanes) {
        const Index place = (Index)blockIdx.x * lanes + threadIdx.x % lanes;
        item = place / count, problem = place % count, is_real = item < items;
        row = threadIdx.x / lanes, rows = BLOCK / lanes;
    }

    DEVICE bool leads() const { return is_real && row == 0; }

    // Gives the leading thread the sum of term(i) for i from `first` to `last`.
    template <class Term>
    DEVICE double sum(Index first, Index last, Term term) const {
        double total = 0.0;
        for (Index i = first + row; is_real && i < last; i += rows) total += term(i);
        return rows > 1 ? column_sum(total, lanes) : total;
    }

    DEVICE double dot(Index first, Index last, Index count, const double* u, const double* v) const {
        return sum(first, last, [&](Index i) { return u[i * count + problem] * v[i * count + problem]; });
    }
};

KERNEL batch_dots(double* out, Index rows, Index count, Index lanes, const double* u, const double* v) {
    const Share share(1, count, lanes);
    const double total = share.dot(0, rows, count, u, v);
    if (share.leads()) out[share.problem] = total;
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

// In these two a sum is over the tail of one cone, whose rows are from starts[cone] to starts[cone + 1].
KERNEL batch_tail_dots(const Index* starts, Index cones, Index linear, Index count, Index lanes, const double* u,
                       const double* v, double* out) {
    FOR_EACH_ENTRY(k, linear * count) out[k] = 0.0;
    const Share share(cones, count, lanes);
    const Index head = share.is_real ? starts[share.item] : 0, end = share.is_real ? starts[share.item + 1] : 0;
    const double total = share.dot(head + 1, end, count, u, v);
    if (share.leads()) out[(linear + share.item) * count + share.problem] = total;
}

KERNEL batch_apply(const Index* starts, Index cones, Index linear, Index count, Index lanes, const double* eig_mid,
                   const double* eig_plus, const double* eig_minus, const double* tail_vector, const double* inverse_tail_norm,
                   const double* v, double* out) {
    __shared__ double on_axis[BLOCK];
    FOR_EACH_ENTRY(k, linear * count) out[k] = eig_mid[k] * v[k];
    const Share share(cones, count, lanes);
    const Index head = share.is_real ? starts[share.item] : 0, end = share.is_real ? starts[share.item + 1] : 0;
    const Index k = (linear + share.item) * count + share.problem, top = head * count + share.problem;
    const double dot = share.dot(head + 1, end, count, tail_vector, v);
    if (share.leads()) {
        const Image image = spectral_image(eig_mid[k], eig_plus[k], eig_minus[k], inverse_tail_norm[k], v[top], dot);
        out[top] = image.head, on_axis[threadIdx.x] = image.on_axis;
    }
    if (share.rows > 1) __syncthreads();
    for (Index i = top + (1 + share.row) * count; i < end * count; i += share.rows * count)
        out[i] = eig_mid[k] * v[i] + on_axis[threadIdx.x % lanes] * tail_vector[i];
}

KERNEL batch_product(const double* stack, Index rows, Index columns, Index count, Index lanes, const bool* pattern,
                     const double* v, bool transposed, double* out) {
    const Share share(transposed ? columns : rows, count, lanes);
    const double total = share.sum(0, transposed ? rows : columns, [&](Index i) {
        const Index entry = transposed ? i * columns + share.item : share.item * columns + i;
        return pattern[entry] ? stack[entry * count + share.problem] * v[i * count + share.problem] : 0.0;
    });
    if (share.leads()) out[share.item * count + share.problem] = total;
}

// In the factorisation and its solve `width` threads, a multiple of a warp, take each matrix.
struct Crew {
    Index problem;
    int member, size;  // a crew beyond the last problem has a matrix of size 0, and only meets the barriers

    DEVICE Crew(Index count, Index order, int width) {
        problem = (Index)blockIdx.x * (BLOCK / width) + threadIdx.x / width;
        member = threadIdx.x % width, size = problem < count ? order : 0;
    }
};

// Returns the place of the largest magnitude from `first` on, in every lane of the warp.
DEVICE int largest_place(const double* column, int first, int size) {
    double largest = -1.0;
    int place = first;
    for (int i = first + threadIdx.x % WARP; i < size; i += WARP)
        if (fabs(column[i]) > largest) largest = fabs(column[i]), place = i;
    for (int distance = WARP / 2; distance; distance /= 2) {
        const double other = __shfl_xor_sync(ALL_LANES, largest, distance);
        const int other_place = __shfl_xor_sync(ALL_LANES, place, distance);
        if (other > largest || (other == largest && other_place < place)) largest = other, place = other_place;
    }
    return place;
}

// A matrix is stored by columns, which the lanes of a warp read together.
KERNEL batch_lu(double* matrices, Index count, Index order, Index width, Index* pivots) {
    const Crew crew(count, order, width);
    double* matrix = matrices + crew.problem * order * order;
    for (int j = 0; j < order; ++j) {
        double* column = matrix + j * order;
        const int pivot = largest_place(column, j, crew.size);  // each warp finds it, which saves a barrier
        __syncthreads();
        if (crew.member == 0 && crew.size) pivots[crew.problem * order + j] = pivot;
        for (int k = crew.member; k < crew.size; k += width) {
            const double old = matrix[k * order + j];
            matrix[k * order + j] = matrix[k * order + pivot];
            matrix[k * order + pivot] = old;
        }
        __syncthreads();
        // The column keeps its entries undivided, so that no thread has to wait for another to divide them.
        for (int i = j + 1 + crew.member % WARP; i < crew.size; i += WARP) {
            const double factor = column[i] / column[j];
            for (int k = j + 1 + crew.member / WARP; k < crew.size; k += width / WARP)
                matrix[k * order + i] -= factor * matrix[k * order + j];
        }
        __syncthreads();
    }
}

// Overwrites `vectors`, which has a column for each problem.
LARGE_KERNEL batch_lu_solve(const double* factors, Index count, Index order, Index width, const Index* pivots,
                            double* vectors) {
    const Crew crew(count, order, width);
    const double* matrix = factors + crew.problem * order * order;
    double* x = vectors + crew.problem;
    const auto eliminate = [&](int j, int first, int last) {
        for (int i = first + crew.member; crew.size && i < last; i += width)
            x[i * count] -= matrix[j * order + i] * (x[j * count] / matrix[j * order + j]);
        __syncthreads();
    };
    for (int j = 0; crew.member == 0 && j < crew.size; ++j) {
        const Index pivot = pivots[crew.problem * order + j];
        const double old = x[j * count];
        x[j * count] = x[pivot * count];
        x[pivot * count] = old;
    }
    __syncthreads();
    for (int j = 0; j < order - 1; ++j) eliminate(j, j + 1, order);
    for (int j = order - 1; j > 0; --j) eliminate(j, 0, j);
    for (int j = crew.member; j < crew.size; j += width) x[j * count] /= matrix[j * order + j];
}
