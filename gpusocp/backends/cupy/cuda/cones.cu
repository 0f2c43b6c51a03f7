// The projection, products with its Jacobian, and sums over tails.
//
// The first `tile_count` blocks take tiles of second-order cones, and the rest take TILE linear entries each.
#include "projection.cuh"
#include "spectral.cuh"
#include "tiles.cuh"

DEVICE bool long_tail_dot(double& dot, const Tile& tile, const Index* starts, const double* u, const double* v,
                          double* partials, unsigned* tickets) {
    const Index head = starts[tile.first];
    double sums[1] = {};
    for_each_slot(tile.size(), [&](int i) {
        if (tile.begin + i != head) sums[0] += u[tile.begin + i] * v[tile.begin + i];
    });
    const bool holds_total = piece_sum(sums, tile, partials, tickets);
    dot = sums[0];
    return holds_total;
}

// The first of two passes over cones longer than a tile, whose pieces are the first tiles. Each total is left at the
// index of its first piece. With `skip_unless`, which has one value per block, cones where that is 0 are not read.
KERNEL long_cone_dots(const Index* tiles, const Index* starts, Index linear, const double* u, const double* v,
                      const double* skip_unless, double* totals, double* partials, unsigned* tickets) {
    const Tile tile = load_tile(tiles, blockIdx.x);
    if (skip_unless && skip_unless[linear + tile.first] == 0.0) return;
    double dot;
    if (long_tail_dot(dot, tile, starts, u, v, partials, tickets)) totals[tile.first_piece] = dot;
}

// The four arrays of the Jacobian are all null if it is not wanted.
KERNEL cone_project(const Index* tiles, const Index* starts, Index tile_count, Index linear, Index free_entries,
                    const double* __restrict__ w, double* __restrict__ out, const double* totals, double scale,
                    double* eig_mid, double* eig_plus, double* eig_minus, double* inverse_tail_norm) {
    __shared__ Staged staged;
    if (blockIdx.x >= tile_count) {
        for_each_linear(tile_count, linear, [&](Index i) {
            const double value = w[i];
            out[i] = i < free_entries ? value : positive_part(value);
            if (eig_mid) eig_mid[i] = i < free_entries || value > 0.0 ? scale : 0.0;
        });
        return;
    }
    const Tile tile = load_tile(tiles, blockIdx.x);
    const auto write_jacobian = [&](Index cone, const Projection& projection) {
        if (!eig_mid) return;
        eig_mid[linear + cone] = scale * projection.factor;
        eig_plus[linear + cone] = projection.factor > 0.0 ? scale : 0.0;
        eig_minus[linear + cone] = projection.inside ? scale : 0.0;
        inverse_tail_norm[linear + cone] = projection.inverse_tail_norm;
    };
    if (tile.pieces) {
        const Index head = starts[tile.first];
        const Projection projection = project_cone(w[head], totals[tile.first_piece]);
        for_each_slot(tile.size(), [&](int slot) {
            const Index i = tile.begin + slot;
            out[i] = i == head ? projection.head : projection.factor * w[i];
        });
        if (tile.begin == head && threadIdx.x == 0) write_jacobian(tile.first, projection);
        return;
    }
    for_each_slot(tile.size(), [&](int i) { staged[i] = w[tile.begin + i]; });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        const double head = staged[begin];
        const double squares = team.sum(begin + 1, end, [&](int i) { return staged[i] * staged[i]; });
        const Projection projection = project_cone(head, squares);
        for (int i = begin + 1 + team.lane(); i < end; i += team.width) staged[i] *= projection.factor;
        if (team.lane() == 0) {
            staged[begin] = projection.head;
            write_jacobian(cone, projection);
        }
    });
    __syncthreads();
    for_each_slot(tile.size(), [&](int i) { out[tile.begin + i] = staged[i]; });
}

// With `skip_zeros`, a block whose bulk is 0 counts as 0, and a tile of such blocks is not read.
// `less`, which may be null, is subtracted from v first. It needs cones that are no longer than a tile.
KERNEL cone_apply(const Index* tiles, const Index* starts, Index tile_count, Index linear, const double* eig_mid,
                  const double* eig_plus, const double* eig_minus, const double* __restrict__ tail_vector,
                  const double* inverse_tail_norm, const double* __restrict__ v, double* __restrict__ out,
                  const double* totals, bool skip_zeros, const double* __restrict__ less) {
    __shared__ Staged staged, staged_axis;
    if (blockIdx.x >= tile_count) {
        for_each_linear(tile_count, linear, [&](Index i) { out[i] = eig_mid[i] * (less ? v[i] - less[i] : v[i]); });
        return;
    }
    const Tile tile = load_tile(tiles, blockIdx.x);
    if (skip_zeros) {
        bool active = false;
        for_each_slot(tile.count, [&](int k) { active |= eig_mid[linear + tile.first + k] != 0.0; });
        if (!__syncthreads_or(active)) {
            for_each_slot(tile.size(), [&](int i) { out[tile.begin + i] = 0.0; });
            return;
        }
    }
    const auto image_of = [&](Index block, double head, double dot) {
        return spectral_image(eig_mid[block], eig_plus[block], eig_minus[block], inverse_tail_norm[block], head, dot);
    };
    if (tile.pieces) {
        const Index head = starts[tile.first];
        const Image image = image_of(linear + tile.first, v[head], totals[tile.first_piece]);
        for_each_slot(tile.size(), [&](int slot) {
            const Index i = tile.begin + slot;
            out[i] = i == head ? image.head : image.on_v * v[i] + image.on_axis * tail_vector[i];
        });
        return;
    }
    for_each_slot(tile.size(), [&](int i) {
        staged[i] = less ? v[tile.begin + i] - less[tile.begin + i] : v[tile.begin + i];
        staged_axis[i] = tail_vector[tile.begin + i];
    });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        if (skip_zeros && eig_mid[linear + cone] == 0.0) {
            for (int i = begin + team.lane(); i < end; i += team.width) staged[i] = 0.0;
            return;
        }
        const double head = staged[begin];
        const double dot = team.sum(begin + 1, end, [&](int i) { return staged[i] * staged_axis[i]; });
        const Image image = image_of(linear + cone, head, dot);
        for (int i = begin + 1 + team.lane(); i < end; i += team.width)
            staged[i] = image.on_v * staged[i] + image.on_axis * staged_axis[i];
        if (team.lane() == 0) staged[begin] = image.head;
    });
    __syncthreads();
    for_each_slot(tile.size(), [&](int i) { out[tile.begin + i] = staged[i]; });
}

KERNEL cone_tail_dots(const Index* tiles, const Index* starts, Index tile_count, Index linear, const double* u,
                      const double* v, double* out, double* partials, unsigned* tickets) {
    __shared__ Staged products;
    if (blockIdx.x >= tile_count) {
        for_each_linear(tile_count, linear, [&](Index i) { out[i] = 0.0; });
        return;
    }
    const Tile tile = load_tile(tiles, blockIdx.x);
    if (tile.pieces) {
        double dot;
        if (long_tail_dot(dot, tile, starts, u, v, partials, tickets)) out[linear + tile.first] = dot;
        return;
    }
    for_each_slot(tile.size(), [&](int i) { products[i] = u[tile.begin + i] * v[tile.begin + i]; });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        const double dot = team.sum(begin + 1, end, [&](int i) { return products[i]; });
        if (team.lane() == 0) out[linear + cone] = dot;
    });
}

// A block takes one tile and `lanes` adjacent columns, so it has BLOCK / lanes rows of threads.
KERNEL cone_weighted_tail_sums(const Index* tiles, const Index* starts, const double* __restrict__ weights,
                      const double* __restrict__ rows, Index columns, Index lanes, double* __restrict__ out,
                      double* partials, unsigned* tickets) {
    const Index groups = (columns + lanes - 1) / lanes, group = blockIdx.x % groups, index = blockIdx.x / groups;
    const Index column = group * lanes + threadIdx.x % lanes;
    const int depth = BLOCK / lanes, level = threadIdx.x / lanes;
    const Tile tile = load_tile(tiles, index);
    const auto sum_rows = [&](Index begin, Index end, int step) {
        double total = 0.0;
        if (column < columns)
            for (Index i = begin; i < end; i += step) total += weights[i] * rows[i * columns + column];
        return total;
    };
    if (tile.pieces) {
        double total = sum_rows(tile.begin + (index == tile.first_piece) + level, tile.end, depth);
        const Index piece = index - tile.first_piece, slot = tile.first_piece * groups + group * tile.pieces;
        if (grid_column_sum(total, lanes, piece, tile.pieces, partials + slot * lanes, tickets + slot))
            if (column < columns) out[tile.first * columns + column] = total;
    } else if (tile.count * tile.count * depth < tile.size()) {
        // The cones are so few and so long that sharing each among all rows of threads repays the barriers.
        for (Index cone = tile.first; cone < tile.first + tile.count; ++cone) {
            const double total = column_sum(sum_rows(starts[cone] + 1 + level, starts[cone + 1], depth), lanes);
            if (level == 0 && column < columns) out[cone * columns + column] = total;
        }
    } else if (column < columns) {
        for (Index cone = tile.first + level; cone < tile.first + tile.count; cone += depth)
            out[cone * columns + column] = sum_rows(starts[cone] + 1, starts[cone + 1], 1);
    }
}

// Writes matrix*rows, given the sums of `cone_weighted_tail_sums` with the axis as weights.
KERNEL cone_apply_rows(const Index* block_of_row, const Index* starts, Index linear, const double* eig_mid, const double* eig_plus,
                       const double* eig_minus, const double* tail_vector, const double* inverse_tail_norm,
                       const double* __restrict__ rows, Index count, Index columns, const double* __restrict__ sums,
                       double* __restrict__ out) {
    FOR_EACH_ENTRY(at, count * columns) {
        const Index row = at / columns, column = at - row * columns, block = block_of_row[row];
        if (row < linear) {
            out[at] = eig_mid[block] * rows[at];
            continue;
        }
        const Index head = starts[block - linear];
        const Image image = spectral_image(eig_mid[block], eig_plus[block], eig_minus[block], inverse_tail_norm[block],
                                           rows[head * columns + column], sums[(block - linear) * columns + column]);
        out[at] = row == head ? image.head : image.on_v * rows[at] + image.on_axis * tail_vector[row];
    }
}
