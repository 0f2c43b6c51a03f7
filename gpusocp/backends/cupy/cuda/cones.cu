// The projection onto a product of cones, products with its Jacobian, and sums over the tails of the cones.
// cones.py launches these kernels.
//
// Memory. A vector has n_rows entries: `n_linear` linear ones (`n_free` free, then the nonnegative), and then the
// second-order cones. Cone k has the entries from starts[k] up to starts[k + 1]; the first is its head and the others
// its tail. A cone block is one linear entry or one cone, so cone k is block n_linear + k of n_blocks. A matrix M in
// spectral form (spectral.cuh) is five arrays: tail_vector has shape (n_rows,), and eig_mid, eig_plus, eig_minus and
// inverse_tail_norm have shape (n_blocks,). On a linear entry M is the number eig_mid.
//
// Threads. Unless a kernel says otherwise, the first `n_tiles` thread blocks each take a row of `tiles` (tiles.cuh),
// and the others TILE linear entries each. A long cone, of more than TILE entries, is cut into pieces of one tile each.
// `partials` and `tickets` are scratch for the sums over those pieces (common.cuh).
#include "projection.cuh"
#include "spectral.cuh"
#include "tiles.cuh"

// Sums u[i] * v[i] over the tail of the long cone of which `tile` is a piece.
// Returns true in the one thread, among all the pieces, whose `dot` is the total.
DEVICE bool long_tail_dot(double& dot, const Tile& tile, const Index* starts, const double* u, const double* v,
                          double* partials, unsigned* tickets) {
    const Index head = starts[tile.first_segment];
    double sums[1] = {};
    for_each_slot(tile.size(), [&](int slot) {
        if (tile.begin + slot != head) sums[0] += u[tile.begin + slot] * v[tile.begin + slot];
    });
    const bool holds_total = piece_sum(sums, tile, partials, tickets);
    dot = sums[0];
    return holds_total;
}

// Writes the inner product of the tails of u and v on each long cone to long_dots[index of the cone's first piece].
// It runs before `cone_project` and `cone_apply`, in which a piece could not wait for the sums of the other pieces.
// `skip_unless` is null or has shape (n_blocks,), and a cone where it is 0 is neither read nor written.
// Grid: one thread block for each piece, since the pieces are the first tiles.
KERNEL long_cone_dots(const Index* tiles, const Index* starts, Index n_linear, const double* u, const double* v,
                      const double* skip_unless, double* long_dots, double* partials, unsigned* tickets) {
    const Tile tile = load_tile(tiles, blockIdx.x);
    if (skip_unless && skip_unless[n_linear + tile.first_segment] == 0.0) return;
    double dot;
    if (long_tail_dot(dot, tile, starts, u, v, partials, tickets)) long_dots[tile.first_piece] = dot;
}

// Writes the projection of w to `out`, and `scale` times a generalised Jacobian V at w to the last four arrays, which
// are all null if V is not wanted. The tail_vector of V is w itself. `long_dots` is from `long_cone_dots` on (w, w).
//
// V is 1 on a free entry and on a positive nonnegative one, and 0 on the other linear entries. On a cone with
// r = |tail|, (eig_mid, eig_plus, eig_minus) is (1, 1, 1) if head > r, (0, 0, 0) if head <= -r, and otherwise
// ((1 + head / r) / 2, 1, 0). This is Proposition 2.3 of Liang, Sun and Toh.
KERNEL cone_project(const Index* tiles, const Index* starts, Index n_tiles, Index n_linear, Index n_free,
                    const double* __restrict__ w, double* __restrict__ out, const double* long_dots, double scale,
                    double* eig_mid, double* eig_plus, double* eig_minus, double* inverse_tail_norm) {
    __shared__ SharedTile staged;
    if (blockIdx.x >= n_tiles) {
        for_each_linear(n_tiles, n_linear, [&](Index i) {
            const double value = w[i];
            out[i] = i < n_free ? value : positive_part(value);
            if (eig_mid) eig_mid[i] = i < n_free || value > 0.0 ? scale : 0.0;
        });
        return;
    }
    const Tile tile = load_tile(tiles, blockIdx.x);
    const auto write_jacobian = [&](Index cone, const Projection& projection) {
        if (!eig_mid) return;
        eig_mid[n_linear + cone] = scale * projection.tail_factor;
        eig_plus[n_linear + cone] = projection.tail_factor > 0.0 ? scale : 0.0;
        eig_minus[n_linear + cone] = projection.is_inside ? scale : 0.0;
        inverse_tail_norm[n_linear + cone] = projection.inverse_tail_norm;
    };

    // A piece of a long cone already knows the norm of the tail.
    if (tile.n_pieces) {
        const Index head = starts[tile.first_segment];
        const Projection projection = project_cone(w[head], long_dots[tile.first_piece]);
        for_each_slot(tile.size(), [&](int slot) {
            const Index i = tile.begin + slot;
            out[i] = i == head ? projection.head : projection.tail_factor * w[i];
        });
        if (tile.begin == head && threadIdx.x == 0) write_jacobian(tile.first_segment, projection);
        return;
    }

    // Whole cones are projected in place in shared memory, so that both the loads and the stores are coalesced.
    for_each_slot(tile.size(), [&](int slot) { staged[slot] = w[tile.begin + slot]; });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        const double head = staged[begin];
        const double tail_norm2 = team.sum(begin + 1, end, [&](int slot) { return staged[slot] * staged[slot]; });
        const Projection projection = project_cone(head, tail_norm2);
        for (int slot = begin + 1 + team.lane(); slot < end; slot += team.width) staged[slot] *= projection.tail_factor;
        if (team.lane() == 0) {
            staged[begin] = projection.head;
            write_jacobian(cone, projection);
        }
    });
    __syncthreads();
    for_each_slot(tile.size(), [&](int slot) { out[tile.begin + slot] = staged[slot]; });
}

// Writes out = M (v - subtrahend), where a null `subtrahend` is 0. It must be null if there is a long cone.
// `long_dots` is from `long_cone_dots` on (tail_vector, v).
// With `skip_zeros`, M counts as 0 on a cone whose eig_mid is 0, and a tile of only such cones is not read.
KERNEL cone_apply(const Index* tiles, const Index* starts, Index n_tiles, Index n_linear, const double* eig_mid,
                  const double* eig_plus, const double* eig_minus, const double* __restrict__ tail_vector,
                  const double* inverse_tail_norm, const double* __restrict__ v, double* __restrict__ out,
                  const double* long_dots, bool skip_zeros, const double* __restrict__ subtrahend) {
    __shared__ SharedTile staged;
    __shared__ SharedTile staged_tail_vector;
    if (blockIdx.x >= n_tiles) {
        for_each_linear(n_tiles, n_linear, [&](Index i) {
            out[i] = eig_mid[i] * (subtrahend ? v[i] - subtrahend[i] : v[i]);
        });
        return;
    }
    const Tile tile = load_tile(tiles, blockIdx.x);
    if (skip_zeros) {
        bool is_active = false;
        for_each_slot(tile.n_segments, [&](int k) { is_active |= eig_mid[n_linear + tile.first_segment + k] != 0.0; });
        if (!__syncthreads_or(is_active)) {
            for_each_slot(tile.size(), [&](int slot) { out[tile.begin + slot] = 0.0; });
            return;
        }
    }
    const auto product_on = [&](Index block, double head, double tail_dot) {
        return spectral_product(eig_mid[block], eig_plus[block], eig_minus[block], inverse_tail_norm[block], head,
                                tail_dot);
    };

    // A piece of a long cone already knows the inner product of the tails.
    if (tile.n_pieces) {
        const Index head = starts[tile.first_segment];
        const SpectralProduct product = product_on(n_linear + tile.first_segment, v[head], long_dots[tile.first_piece]);
        for_each_slot(tile.size(), [&](int slot) {
            const Index i = tile.begin + slot;
            out[i] = i == head ? product.head : product.v_factor * v[i] + product.tail_vector_factor * tail_vector[i];
        });
        return;
    }

    // Whole cones are multiplied in place in shared memory.
    for_each_slot(tile.size(), [&](int slot) {
        staged[slot] = subtrahend ? v[tile.begin + slot] - subtrahend[tile.begin + slot] : v[tile.begin + slot];
        staged_tail_vector[slot] = tail_vector[tile.begin + slot];
    });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        if (skip_zeros && eig_mid[n_linear + cone] == 0.0) {
            for (int slot = begin + team.lane(); slot < end; slot += team.width) staged[slot] = 0.0;
            return;
        }
        const double head = staged[begin];
        const double dot = team.sum(begin + 1, end, [&](int slot) { return staged[slot] * staged_tail_vector[slot]; });
        const SpectralProduct product = product_on(n_linear + cone, head, dot);
        for (int slot = begin + 1 + team.lane(); slot < end; slot += team.width)
            staged[slot] = product.v_factor * staged[slot] + product.tail_vector_factor * staged_tail_vector[slot];
        if (team.lane() == 0) staged[begin] = product.head;
    });
    __syncthreads();
    for_each_slot(tile.size(), [&](int slot) { out[tile.begin + slot] = staged[slot]; });
}

// Writes to `out`, of shape (n_blocks,), the inner product of the tails of u and v on each cone, and 0 for each linear
// entry.
KERNEL cone_tail_dots(const Index* tiles, const Index* starts, Index n_tiles, Index n_linear, const double* u,
                      const double* v, double* out, double* partials, unsigned* tickets) {
    __shared__ SharedTile products;
    if (blockIdx.x >= n_tiles) {
        for_each_linear(n_tiles, n_linear, [&](Index i) { out[i] = 0.0; });
        return;
    }
    const Tile tile = load_tile(tiles, blockIdx.x);
    if (tile.n_pieces) {
        double dot;
        if (long_tail_dot(dot, tile, starts, u, v, partials, tickets)) out[n_linear + tile.first_segment] = dot;
        return;
    }
    for_each_slot(tile.size(), [&](int slot) { products[slot] = u[tile.begin + slot] * v[tile.begin + slot]; });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        const double dot = team.sum(begin + 1, end, [&](int slot) { return products[slot]; });
        if (team.lane() == 0) out[n_linear + cone] = dot;
    });
}

// Writes out[k, j] = the sum of weights[i] * rows[i, j] over the entries i in the tail of cone k.
// `rows` has shape (n_rows, n_columns) and `out` (n_cones, n_columns), both in C order.
// Grid: one thread block for each tile and each group of `lanes` adjacent columns, a power of two. The block is a
// matrix of threads with `lanes` columns, so that each of its rows reads adjacent entries.
KERNEL cone_weighted_tail_sums(const Index* tiles, const Index* starts, const double* __restrict__ weights,
                               const double* __restrict__ rows, Index n_columns, Index lanes, double* __restrict__ out,
                               double* partials, unsigned* tickets) {
    const Index n_groups = (n_columns + lanes - 1) / lanes;
    const Index group = blockIdx.x % n_groups;
    const Index tile_index = blockIdx.x / n_groups;
    const Index column = group * lanes + threadIdx.x % lanes;
    const int n_thread_rows = BLOCK / lanes;
    const int thread_row = threadIdx.x / lanes;
    const Tile tile = load_tile(tiles, tile_index);
    const auto sum_rows = [&](Index begin, Index end, int step) {
        double total = 0.0;
        if (column < n_columns)
            for (Index i = begin; i < end; i += step) total += weights[i] * rows[i * n_columns + column];
        return total;
    };
    if (tile.n_pieces) {
        // The first piece begins with the head, which is not in the sum.
        const Index tail_begin = tile.begin + (tile_index == tile.first_piece);
        double total = sum_rows(tail_begin + thread_row, tile.end, n_thread_rows);
        const Index piece = tile_index - tile.first_piece;
        // Each long cone and group of columns has its own part of the scratch arrays.
        const Index offset = tile.first_piece * n_groups + group * tile.n_pieces;
        if (grid_column_sum(total, lanes, piece, tile.n_pieces, partials + offset * lanes, tickets + offset))
            if (column < n_columns) out[tile.first_segment * n_columns + column] = total;
    } else if (tile.n_segments * tile.n_segments * n_thread_rows < tile.size()) {
        // The cones are so few and so long that it is worth the barriers to split each among all rows of threads.
        for (Index cone = tile.first_segment; cone < tile.first_segment + tile.n_segments; ++cone) {
            const double own_sum = sum_rows(starts[cone] + 1 + thread_row, starts[cone + 1], n_thread_rows);
            const double total = column_sum(own_sum, lanes);
            if (thread_row == 0 && column < n_columns) out[cone * n_columns + column] = total;
        }
    } else if (column < n_columns) {
        // Each row of threads takes whole cones.
        for (Index cone = tile.first_segment + thread_row; cone < tile.first_segment + tile.n_segments;
             cone += n_thread_rows)
            out[cone * n_columns + column] = sum_rows(starts[cone] + 1, starts[cone + 1], 1);
    }
}

// Writes out = M rows, where both have shape (n_rows, n_columns) and C order. block_of_row[i] is the cone block of row
// i. `tail_dots`, of shape (n_cones, n_columns), is from `cone_weighted_tail_sums` with tail_vector as the weights.
// Grid: any, since it strides over the entries of `out`.
KERNEL cone_apply_rows(const Index* block_of_row, const Index* starts, Index n_linear, const double* eig_mid,
                       const double* eig_plus, const double* eig_minus, const double* tail_vector,
                       const double* inverse_tail_norm, const double* __restrict__ rows, Index n_rows, Index n_columns,
                       const double* __restrict__ tail_dots, double* __restrict__ out) {
    FOR_EACH_ENTRY(i, n_rows * n_columns) {
        const Index row = i / n_columns;
        const Index column = i - row * n_columns;
        const Index block = block_of_row[row];
        if (row < n_linear) {
            out[i] = eig_mid[block] * rows[i];
            continue;
        }
        const Index cone = block - n_linear;
        const Index head = starts[cone];
        const SpectralProduct product =
            spectral_product(eig_mid[block], eig_plus[block], eig_minus[block], inverse_tail_norm[block],
                             rows[head * n_columns + column], tail_dots[cone * n_columns + column]);
        out[i] = row == head ? product.head
                             : product.v_factor * rows[i] + product.tail_vector_factor * tail_vector[row];
    }
}
