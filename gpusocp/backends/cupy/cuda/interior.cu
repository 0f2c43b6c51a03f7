// The Jordan algebra of an interior step: the Nesterov-Todd scaling, the scaled step with its largest length, and the
// centring correction. interior.py launches these kernels, and backends/numpy/interior.py is their reference.
//
// Notation. On a second-order cone x = (x0, x1) has the head x0, the tail x1 and the eigenvalues x0 +- |x1|, and
// det(x) = x0^2 - |x1|^2. The Jordan product is u o v = (u'v, u0 * v1 + v0 * u1), and its identity is e = (1, 0). On a
// nonnegative entry it is the ordinary product. The scaling of s and y is the matrix W with W y = inv(W) s = lambda.
// Free entries have no barrier, so every result is 0 on them.
//
// Memory. A vector has n_rows entries: `n_linear` linear ones (`n_free` free, then the nonnegative), and then the
// cones. Cone k has the entries from starts[k] up to starts[k + 1]. A cone block is one linear entry or one cone, so
// cone k is block n_linear + k of n_blocks. Every kernel takes the scaling as seven arrays:
//
//     eig_mid, eig_plus, eig_minus, inverse_tail_norm   (n_blocks,)   W in spectral form (spectral.cuh)
//     tail_vector                                       (n_rows,)
//     point                                             (n_rows,)     lambda
//     point_norms                                       (n_blocks,)   the norm of the tail of lambda
//
// Threads. The first `n_tiles` thread blocks each take a row of `tiles` (tiles.cuh), and the others TILE linear entries
// each. A team of threads makes a few passes over one cone in global memory, and all but the first hit the cache. A
// thread reads back only entries that it wrote itself, so the passes need no barrier.
//
// Long cones. A cone of more than TILE entries is cut into pieces, one for each thread block, and blocks cannot wait
// for each other's sums. So the kernel is first launched several times on the pieces alone. In each launch a sum
// returns the total that the previous launch stored, and stores a new one. After the first launch the sums that depend
// on no other sum are right, after the second also those that depend only on these, and so on. No chain of dependent
// sums here is longer than three. The final launch, on all tiles, reads the right totals and overwrites every output.
#include "spectral.cuh"
#include "tiles.cuh"

// The totals that the pieces of long cones pass from one launch to the next, and the scratch for computing them.
// Each array has a row for each sum that the kernel takes over a cone, and `n_pieces` columns. A cone's totals are in
// the column of its first piece.
struct LongConeSums {
    Index n_pieces;  // of all long cones together
    bool is_final_launch;
    double* totals;
    double* partials;
    unsigned* tickets;
};
#define LONG_CONE_PARAMETERS Index n_pieces, bool is_final_launch, double *totals, double *partials, unsigned *tickets
#define LONG_CONE_SUMS LongConeSums{n_pieces, is_final_launch, totals, partials, tickets}

// The whole thread block as the team of one piece of a long cone. It is used like a `Team` of tiles.cuh.
struct PieceTeam {
    static constexpr int width = BLOCK;
    const Tile& tile;
    const LongConeSums& sums;
    Index row_offset;  // where the row of the next sum begins in the arrays of `sums`

    DEVICE int lane() const { return threadIdx.x; }

    // Returns this sum as the previous launch found it, and stores the sum of `value` over the cone for the next.
    // Sums are told apart by the order of the calls, which must therefore be the same in every launch.
    DEVICE double sum(double value) {
        double values[1] = {value};
        double* total = sums.totals + row_offset + tile.first_piece;
        const double previous_total = *total;
        if (!sums.is_final_launch && piece_sum(values, tile, sums.partials + row_offset, sums.tickets + row_offset))
            *total = values[0];
        row_offset += sums.n_pieces;
        return previous_total;
    }
};

// What one team takes of a cone: its whole tail, or the entries of the tail that lie in one piece.
struct ConePart {
    Index block;  // the cone block
    Index head;   // the entry of the cone's head
    Index tail_begin;
    Index tail_end;

    // True in just one thread for each cone, which writes the head and the results that have one value per block.
    DEVICE bool writes_head(int lane) const { return lane == 0 && tail_begin == head + 1; }
};

// Loops over this thread's entries of the tail. It needs `part` and `team` in scope.
#define FOR_TAIL(i) for (Index i = part.tail_begin + team.lane(); i < part.tail_end; i += team.width)

// Does this thread block's work: it calls on_linear(entry) for each of its linear entries, or on_cone(team, part) in
// every member of the team of each of its cones or of its piece.
template <class OnLinear, class OnCone>
DEVICE void for_each_cone_block(const Index* tiles, const Index* starts, Index n_tiles, Index n_linear,
                                const LongConeSums& sums, OnLinear on_linear, OnCone on_cone) {
    if (blockIdx.x >= n_tiles) return for_each_linear(n_tiles, n_linear, on_linear);
    const Tile tile = load_tile(tiles, blockIdx.x);
    if (tile.n_pieces) {
        const Index head = starts[tile.first_segment];
        // The first piece begins with the head, which is not in the tail.
        on_cone(PieceTeam{tile, sums, 0},
                ConePart{n_linear + tile.first_segment, head, tile.begin + (tile.begin == head), tile.end});
        return;
    }
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        on_cone(team, ConePart{n_linear + cone, tile.begin + begin, tile.begin + begin + 1, tile.begin + end});
    });
}

// Returns 1 / norm, or 0 for a tail that is 0.
DEVICE double reciprocal(double norm) { return norm > 0.0 ? 1.0 / norm : 0.0; }

// Writes the seven arrays of the scaling of s and y, which lie in the interior of the cones.
//
// On a nonnegative entry W = sqrt(s / y). On a cone, with sn = s / sqrt(det(s)) and yn = y / sqrt(det(y)),
//
//     tail_vector = yn1 - sn1,    a = |tail_vector| / sqrt(2 + 2 sn'yn),    stretch = a + sqrt(1 + a^2),
//     eig_mid = (det(s) / det(y))^(1/4),    eig_plus = eig_mid / stretch,    eig_minus = eig_mid * stretch.
//
// This sign of tail_vector gives inv(W)^2 the order eig_plus >= eig_mid >= eig_minus that the projection's Jacobian
// has, on which the assembly of the sparse Newton matrix relies.
LARGE_KERNEL interior_nesterov_todd(const Index* tiles, const Index* starts, Index n_tiles, Index n_linear,
                                    Index n_free, double* eig_mid, double* eig_plus, double* eig_minus,
                                    double* tail_vector, double* inverse_tail_norm, double* point, double* point_norms,
                                    const double* __restrict__ s, const double* __restrict__ y, LONG_CONE_PARAMETERS) {
    const auto on_linear = [&](Index i) {
        const double W = i < n_free ? 0.0 : sqrt(s[i] / y[i]);
        eig_minus[i] = W;
        eig_plus[i] = W;
        eig_mid[i] = W;
        point_norms[i] = 0.0;
        inverse_tail_norm[i] = 0.0;
        tail_vector[i] = 0.0;
        point[i] = W * y[i];
    };
    const auto on_cone = [&](auto team, const ConePart& part) {
        const Index block = part.block;
        const Index head = part.head;

        // The determinants, and sn'yn.
        double ss = 0.0;
        double yy = 0.0;
        double sy = 0.0;
        FOR_TAIL(i) {
            ss += s[i] * s[i];
            yy += y[i] * y[i];
            sy += s[i] * y[i];
        }
        const double s_tail_norm = sqrt(team.sum(ss));
        const double y_tail_norm = sqrt(team.sum(yy));
        const double sqrt_det_s = sqrt((s[head] + s_tail_norm) * (s[head] - s_tail_norm));
        const double s_scale = 1.0 / sqrt_det_s;
        const double y_scale = 1.0 / sqrt((y[head] + y_tail_norm) * (y[head] - y_tail_norm));
        const double sn_dot_yn = (s[head] * y[head] + team.sum(sy)) * s_scale * y_scale;

        // W.
        double tail_norm2 = 0.0;
        double tail_dot_y = 0.0;
        FOR_TAIL(i) {
            const double entry = y[i] * y_scale - s[i] * s_scale;
            tail_vector[i] = entry;
            tail_norm2 += entry * entry;
            tail_dot_y += entry * y[i];
        }
        const double tail_norm = sqrt(team.sum(tail_norm2));
        const double a = tail_norm / sqrt(2.0 + 2.0 * sn_dot_yn);
        const double stretch = a + sqrt(1.0 + a * a);
        const double mid = sqrt(sqrt_det_s * y_scale);
        const double plus = mid / stretch;
        const double minus = mid * stretch;
        const double inverse_norm = reciprocal(tail_norm);

        // lambda = W y.
        const SpectralProduct Wy = spectral_product(mid, plus, minus, inverse_norm, y[head], team.sum(tail_dot_y));
        double point_norm2 = 0.0;
        FOR_TAIL(i) {
            const double entry = Wy.v_factor * y[i] + Wy.tail_vector_factor * tail_vector[i];
            point[i] = entry;
            point_norm2 += entry * entry;
        }
        point_norm2 = team.sum(point_norm2);
        if (part.writes_head(team.lane())) {
            eig_mid[block] = mid;
            eig_plus[block] = plus;
            eig_minus[block] = minus;
            inverse_tail_norm[block] = inverse_norm;
            tail_vector[head] = 0.0;
            point[head] = Wy.head;
            point_norms[block] = sqrt(point_norm2);
        }
    };
    for_each_cone_block(tiles, starts, n_tiles, n_linear, LONG_CONE_SUMS, on_linear, on_cone);
}

// Writes u = inv(W) ds and v = W dy, and to `inverse_max_steps`, of shape (n_blocks,), each block's 1 / alpha for the
// largest alpha that keeps both lambda + alpha * u and lambda + alpha * v in its cone. It is at most 0 if all do.
//
// Let Q be the automorphism of the cone with Q lambda = e, and z = Q u. Then lambda + alpha * u is in the cone exactly
// if e + alpha * z is, which gives 1 / alpha = |z1| - z0. In spectral form Q has lambda as its tail_vector,
// eig_plus = 1 / (lambda0 + |lambda1|), eig_minus = 1 / (lambda0 - |lambda1|), and their geometric mean as eig_mid.
LARGE_KERNEL interior_scale_step(const Index* tiles, const Index* starts, Index n_tiles, Index n_linear, Index n_free,
                                 const double* eig_mid, const double* eig_plus, const double* eig_minus,
                                 const double* tail_vector, const double* inverse_tail_norm, const double* point,
                                 const double* point_norms, const double* ds, const double* dy, double* u, double* v,
                                 double* inverse_max_steps, LONG_CONE_PARAMETERS) {
    const auto on_linear = [&](Index i) {
        const bool is_free = i < n_free;
        const double u_entry = is_free ? 0.0 : ds[i] / eig_mid[i];
        u[i] = u_entry;
        const double v_entry = dy[i] * eig_mid[i];
        v[i] = v_entry;
        inverse_max_steps[i] = is_free ? 0.0 : max_keeping_nan(-u_entry, -v_entry) / point[i];
    };
    const auto on_cone = [&](auto team, const ConePart& part) {
        const Index block = part.block;
        const Index head = part.head;
        const double point_norm = point_norms[block];
        const double Q_plus = 1.0 / (point[head] + point_norm);
        const double Q_minus = 1.0 / (point[head] - point_norm);

        // Writes out = M d, where M has the eigenvectors of W and these eigenvalues, and returns 1 / alpha along it.
        const auto scale_direction = [&](const double* d, double* out, double mid, double plus, double minus) {
            double d_dot_tail_vector = 0.0;
            FOR_TAIL(i) d_dot_tail_vector += d[i] * tail_vector[i];
            const SpectralProduct Md =
                spectral_product(mid, plus, minus, inverse_tail_norm[block], d[head], team.sum(d_dot_tail_vector));
            double out_dot_point = 0.0;
            FOR_TAIL(i) {
                const double entry = Md.v_factor * d[i] + Md.tail_vector_factor * tail_vector[i];
                out[i] = entry;
                out_dot_point += entry * point[i];
            }
            if (part.writes_head(team.lane())) out[head] = Md.head;
            out_dot_point = team.sum(out_dot_point);
            const SpectralProduct z = spectral_product(sqrt(Q_plus * Q_minus), Q_plus, Q_minus, reciprocal(point_norm),
                                                       Md.head, out_dot_point);
            double z_tail_norm2 = 0.0;
            FOR_TAIL(i) {
                const double entry = z.v_factor * out[i] + z.tail_vector_factor * point[i];
                z_tail_norm2 += entry * entry;
            }
            return sqrt(team.sum(z_tail_norm2)) - z.head;
        };
        const double along_u =
            scale_direction(ds, u, 1.0 / eig_mid[block], 1.0 / eig_plus[block], 1.0 / eig_minus[block]);
        const double along_v = scale_direction(dy, v, eig_mid[block], eig_plus[block], eig_minus[block]);
        if (part.writes_head(team.lane())) inverse_max_steps[block] = max_keeping_nan(along_u, along_v);
    };
    for_each_cone_block(tiles, starts, n_tiles, n_linear, LONG_CONE_SUMS, on_linear, on_cone);
}

// Writes out = W z, where z solves lambda o z = c, and c is the change of u o v that moves each of its eigenvalues into
// [goal / spread, goal * spread] and keeps its eigenvectors. With spread = 1 that is c = goal * e - u o v. With a
// larger spread, no eigenvalue is lowered by more than goal * spread.
// `goals` has shape (n_blocks,), or is null if `common_goal` holds for every block.
LARGE_KERNEL interior_centring_correction(const Index* tiles, const Index* starts, Index n_tiles, Index n_linear,
                                          Index n_free, const double* eig_mid, const double* eig_plus,
                                          const double* eig_minus, const double* tail_vector,
                                          const double* inverse_tail_norm, const double* point,
                                          const double* point_norms, const double* u, const double* v,
                                          double common_goal, const double* goals, double spread, double* out,
                                          LONG_CONE_PARAMETERS) {
    const auto eigenvalue_change = [&](Index block, double eigenvalue) {
        const double goal = goals ? goals[block] : common_goal;
        const double upper_limit = goal * spread;
        const double change = fmin(fmax(eigenvalue, goal / spread), upper_limit) - eigenvalue;
        return spread > 1.0 && change < -upper_limit ? -upper_limit : change;
    };
    const auto on_linear = [&](Index i) {
        out[i] = i < n_free ? 0.0 : eig_mid[i] * eigenvalue_change(i, u[i] * v[i]) / point[i];
    };
    const auto on_cone = [&](auto team, const ConePart& part) {
        const Index block = part.block;
        const Index head = part.head;
        const double u_head = u[head];
        const double v_head = v[head];

        // p = u o v. Its tail is kept in `out`.
        double u_dot_v = 0.0;
        double p_tail_norm2 = 0.0;
        double p_dot_point = 0.0;
        FOR_TAIL(i) {
            const double entry = u_head * v[i] + v_head * u[i];
            out[i] = entry;
            u_dot_v += u[i] * v[i];
            p_tail_norm2 += entry * entry;
            p_dot_point += entry * point[i];
        }
        const double p_head = u_head * v_head + team.sum(u_dot_v);
        const double p_tail_norm = sqrt(team.sum(p_tail_norm2));

        // c = ((c_plus + c_minus) / 2, c_factor * p1) has the eigenvalues c_plus and c_minus.
        const double c_plus = eigenvalue_change(block, p_head + p_tail_norm);
        const double c_minus = eigenvalue_change(block, p_head - p_tail_norm);
        const double c_factor = 0.5 * (c_plus - c_minus) * reciprocal(p_tail_norm);

        // The map z -> lambda o z has the eigenvalues lambda0 and lambda0 +- |lambda1|, so its inverse gives z.
        // The tail of z replaces that of p in `out`.
        const double point_head = point[head];
        const double point_norm = point_norms[block];
        const SpectralProduct z =
            spectral_product(1.0 / point_head, 1.0 / (point_head + point_norm), 1.0 / (point_head - point_norm),
                             reciprocal(point_norm), 0.5 * (c_plus + c_minus), c_factor * team.sum(p_dot_point));
        double z_dot_tail_vector = 0.0;
        FOR_TAIL(i) {
            const double entry = z.v_factor * c_factor * out[i] + z.tail_vector_factor * point[i];
            out[i] = entry;
            z_dot_tail_vector += entry * tail_vector[i];
        }

        const SpectralProduct Wz = spectral_product(eig_mid[block], eig_plus[block], eig_minus[block],
                                                    inverse_tail_norm[block], z.head, team.sum(z_dot_tail_vector));
        FOR_TAIL(i) out[i] = Wz.v_factor * out[i] + Wz.tail_vector_factor * tail_vector[i];
        if (part.writes_head(team.lane())) out[head] = Wz.head;
    };
    for_each_cone_block(tiles, starts, n_tiles, n_linear, LONG_CONE_SUMS, on_linear, on_cone);
}
