// Inner products, cone products, matrix products and LU factorisations for a batch of many small problems of one shape.
// batch.py launches these kernels.
//
// Memory. The problems lie along the last axis of C-ordered arrays: a vector has shape (n_rows, n_problems), so that
// adjacent threads, on adjacent problems, read adjacent entries. Only the matrices that are factored come one problem
// after another. A vector's first `n_linear` rows are linear entries. Second-order cone k has the rows from starts[k]
// up to starts[k + 1]; the first is its head and the others its tail. A cone block is one linear entry or one cone, so
// cone k is block n_linear + k of n_blocks.
//
// Threads. Kernels that take sums use `BatchSum`, and the factorisation and its solve use `MatrixTeam`.
#include "spectral.cuh"

// One thread's part in n_items * n_problems sums. An item is whatever has one sum in each problem, such as a cone.
// The thread block is a matrix of threads with `lanes` columns, a power of two. Each column takes one sum, the next
// column that of the next problem, and the rows of threads take its terms in turn.
// Grid: at least n_items * n_problems / lanes thread blocks.
struct BatchSum {
    Index item;
    Index problem;
    int thread_row;
    int n_thread_rows;
    bool has_sum;  // false in the columns beyond the last sum, whose threads must still reach the barriers
    int lanes;

    DEVICE BatchSum(Index n_items, Index n_problems, int lanes) : lanes(lanes) {
        const Index sum_index = (Index)blockIdx.x * lanes + threadIdx.x % lanes;
        item = sum_index / n_problems;
        problem = sum_index % n_problems;
        has_sum = item < n_items;
        thread_row = threadIdx.x / lanes;
        n_thread_rows = BLOCK / lanes;
    }

    // True in the one thread of each sum to which `sum` and `dot` return the total.
    DEVICE bool holds_total() const { return has_sum && thread_row == 0; }

    // Sums term(i) for i in [begin, end). All threads of the block must call it.
    template <class Term>
    DEVICE double sum(Index begin, Index end, Term term) const {
        double total = 0.0;
        for (Index i = begin + thread_row; has_sum && i < end; i += n_thread_rows) total += term(i);
        return n_thread_rows > 1 ? column_sum(total, lanes) : total;
    }

    // Sums u[i, problem] * v[i, problem] for i in [begin, end).
    DEVICE double dot(Index begin, Index end, Index n_problems, const double* u, const double* v) const {
        return sum(begin, end, [&](Index i) { return u[i * n_problems + problem] * v[i * n_problems + problem]; });
    }
};

// Writes each problem's inner product u'v to `out`, of shape (n_problems,). There is one item.
KERNEL batch_dots(double* out, Index n_rows, Index n_problems, Index lanes, const double* u, const double* v) {
    const BatchSum own(1, n_problems, lanes);
    const double total = own.dot(0, n_rows, n_problems, u, v);
    if (own.holds_total()) out[own.problem] = total;
}

// Writes out[i, p] = the sum over k < 4 of weights[k, p] * vector_k[i, p]. `weights` has shape (4, n_problems).
// Any vector but the first may be null, and is then left out.
// Grid: any, since it strides over the entries of `out`.
KERNEL batch_linear_combination(const double* weights, Index n_rows, Index n_problems, const double* vector0,
                                const double* vector1, const double* vector2, const double* vector3, double* out) {
    FOR_EACH_ENTRY(i, n_rows * n_problems) {
        const double* own_weights = weights + i % n_problems;
        double total = own_weights[0] * vector0[i];
        if (vector1) total += own_weights[n_problems] * vector1[i];
        if (vector2) total += own_weights[2 * n_problems] * vector2[i];
        if (vector3) total += own_weights[3 * n_problems] * vector3[i];
        out[i] = total;
    }
}

// Writes to `out`, of shape (n_blocks, n_problems), the inner product of the tails of u and v on each cone, and 0 for
// each linear entry. The items are the cones.
KERNEL batch_tail_dots(const Index* starts, Index n_cones, Index n_linear, Index n_problems, Index lanes,
                       const double* u, const double* v, double* out) {
    FOR_EACH_ENTRY(i, n_linear * n_problems) out[i] = 0.0;
    const BatchSum own(n_cones, n_problems, lanes);
    const Index head = own.has_sum ? starts[own.item] : 0;
    const Index end = own.has_sum ? starts[own.item + 1] : 0;
    const double total = own.dot(head + 1, end, n_problems, u, v);
    if (own.holds_total()) out[(n_linear + own.item) * n_problems + own.problem] = total;
}

// Writes out = M v for each problem's matrix M in spectral form (spectral.cuh), which is eig_mid on a linear entry.
// tail_vector has the shape of v, and the other four arrays of M have shape (n_blocks, n_problems).
// The items are the cones.
KERNEL batch_apply(const Index* starts, Index n_cones, Index n_linear, Index n_problems, Index lanes,
                   const double* eig_mid, const double* eig_plus, const double* eig_minus, const double* tail_vector,
                   const double* inverse_tail_norm, const double* v, double* out) {
    // The thread that holds a cone's sum passes this factor to the others in its column.
    __shared__ double tail_vector_factors[BLOCK];
    FOR_EACH_ENTRY(i, n_linear * n_problems) out[i] = eig_mid[i] * v[i];
    const BatchSum own(n_cones, n_problems, lanes);
    const Index head = own.has_sum ? starts[own.item] : 0;
    const Index end = own.has_sum ? starts[own.item + 1] : 0;
    const Index block_offset = (n_linear + own.item) * n_problems + own.problem;
    const Index head_offset = head * n_problems + own.problem;
    const double tail_dot = own.dot(head + 1, end, n_problems, tail_vector, v);
    if (own.holds_total()) {
        const SpectralProduct product =
            spectral_product(eig_mid[block_offset], eig_plus[block_offset], eig_minus[block_offset],
                             inverse_tail_norm[block_offset], v[head_offset], tail_dot);
        out[head_offset] = product.head;
        tail_vector_factors[threadIdx.x] = product.tail_vector_factor;
    }
    if (own.n_thread_rows > 1) __syncthreads();
    for (Index i = head_offset + (1 + own.thread_row) * n_problems; i < end * n_problems;
         i += own.n_thread_rows * n_problems)
        out[i] = eig_mid[block_offset] * v[i] + tail_vector_factors[threadIdx.x % lanes] * tail_vector[i];
}

// Writes out = A v, or A'v if `transposed`, for each problem's matrix A in `stack`, of shape
// (n_rows, n_columns, n_problems). `pattern` has shape (n_rows, n_columns). Where it is false every problem's entry is
// 0, and is not read. The items are the rows of `out`.
KERNEL batch_product(const double* stack, Index n_rows, Index n_columns, Index n_problems, Index lanes,
                     const bool* pattern, const double* v, bool transposed, double* out) {
    const BatchSum own(transposed ? n_columns : n_rows, n_problems, lanes);
    const double total = own.sum(0, transposed ? n_rows : n_columns, [&](Index i) {
        const Index entry = transposed ? i * n_columns + own.item : own.item * n_columns + i;
        return pattern[entry] ? stack[entry * n_problems + own.problem] * v[i * n_problems + own.problem] : 0.0;
    });
    if (own.holds_total()) out[own.item * n_problems + own.problem] = total;
}

// The `width` adjacent threads that work on one problem's matrix. `width` is a power of two from WARP to BLOCK.
// Grid: at least n_problems * width / BLOCK thread blocks.
struct MatrixTeam {
    Index problem;
    int member;  // this thread's position in the team
    int size;    // the order of the matrix, or 0 in a team beyond the last problem, which only attends the barriers

    DEVICE MatrixTeam(Index n_problems, Index order, int width) {
        problem = (Index)blockIdx.x * (BLOCK / width) + threadIdx.x / width;
        member = threadIdx.x % width;
        size = problem < n_problems ? order : 0;
    }
};

// Returns, to every lane of the warp, the first row in [first, size) at which |column[row]| is largest.
DEVICE int pivot_row(const double* column, int first, int size) {
    double largest = -1.0;
    int row = first;
    for (int i = first + threadIdx.x % WARP; i < size; i += WARP)
        if (fabs(column[i]) > largest) {
            largest = fabs(column[i]);
            row = i;
        }
    for (int distance = WARP / 2; distance; distance /= 2) {
        const double other = __shfl_xor_sync(ALL_LANES, largest, distance);
        const int other_row = __shfl_xor_sync(ALL_LANES, row, distance);
        if (other > largest || (other == largest && other_row < row)) {
            largest = other;
            row = other_row;
        }
    }
    return row;
}

// Overwrites each problem's matrix K with its factors P K = L U, by Gaussian elimination with partial pivoting.
//
// `matrices` holds n_problems matrices of shape (order, order), each by columns, which the lanes of a warp read
// together. Step j exchanges row j with row pivots[problem, j]. The upper triangle receives U, and entry (i, j) below
// it receives L[i, j] * U[j, j]: it stays undivided so that no thread has to wait for another to divide it.
KERNEL batch_lu(double* matrices, Index n_problems, Index order, Index width, Index* pivots) {
    const MatrixTeam team(n_problems, order, width);
    double* matrix = matrices + team.problem * order * order;
    for (int j = 0; j < order; ++j) {
        double* column = matrix + j * order;
        // Every warp of the team finds the pivot for itself, which saves a barrier.
        const int pivot = pivot_row(column, j, team.size);
        __syncthreads();
        if (team.member == 0 && team.size) pivots[team.problem * order + j] = pivot;
        for (int k = team.member; k < team.size; k += width) {
            const double old = matrix[k * order + j];
            matrix[k * order + j] = matrix[k * order + pivot];
            matrix[k * order + pivot] = old;
        }
        __syncthreads();
        // In the update of the remaining rows i and columns k, lanes take the rows and warps take the columns.
        for (int i = j + 1 + team.member % WARP; i < team.size; i += WARP) {
            const double multiplier = column[i] / column[j];
            for (int k = j + 1 + team.member / WARP; k < team.size; k += width / WARP)
                matrix[k * order + i] -= multiplier * matrix[k * order + j];
        }
        __syncthreads();
    }
}

// Solves K x = b for each problem, given the `factors` and `pivots` of `batch_lu`.
// `vectors`, of shape (order, n_problems), holds b and receives x.
LARGE_KERNEL batch_lu_solve(const double* factors, Index n_problems, Index order, Index width, const Index* pivots,
                            double* vectors) {
    const MatrixTeam team(n_problems, order, width);
    const double* matrix = factors + team.problem * order * order;
    double* x = vectors + team.problem;
    // Subtracts column j of the factors, times x[j] / U[j, j], from the rows [begin, end) of x. This serves both
    // triangles, because L is stored undivided and x is divided by the diagonal of U only at the end.
    const auto eliminate = [&](int j, int begin, int end) {
        for (int i = begin + team.member; team.size && i < end; i += width)
            x[i * n_problems] -= matrix[j * order + i] * (x[j * n_problems] / matrix[j * order + j]);
        __syncthreads();
    };
    // The row exchanges depend on each other, so one thread applies them.
    for (int j = 0; team.member == 0 && j < team.size; ++j) {
        const Index pivot = pivots[team.problem * order + j];
        const double old = x[j * n_problems];
        x[j * n_problems] = x[pivot * n_problems];
        x[pivot * n_problems] = old;
    }
    __syncthreads();
    for (int j = 0; j < order - 1; ++j) eliminate(j, j + 1, order);
    for (int j = order - 1; j > 0; --j) eliminate(j, 0, j);
    for (int j = team.member; j < team.size; j += width) x[j * n_problems] /= matrix[j * order + j];
}
