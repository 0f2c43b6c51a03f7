// The Jordan algebra of an interior step. A team finishes one cone in a few passes, of which only the first leaves
// the cache. Each thread reads back only entries that it wrote itself, so the passes need no barrier.
#include "spectral.cuh"
#include "tiles.cuh"

// Where the pieces of long cones meet. `totals` has a row for each sum that a cone takes, and a column for each piece.
struct Meeting {
    Index pieces;
    bool is_last;
    double *totals, *partials;
    unsigned* tickets;
};
#define MEETING_PARAMETERS Index pieces, bool is_last, double *totals, double *partials, unsigned *tickets
#define MEETING Meeting{pieces, is_last, totals, partials, tickets}

// The team of one piece of a long cone. Blocks cannot wait for each other, so a sum returns what the last launch found,
// and is taken anew for the next. Each launch thus puts right the sums that rest only on right ones.
struct Piece {
    static constexpr int width = BLOCK;
    const Tile& tile;
    const Meeting& meeting;
    Index row;

    DEVICE int lane() const { return threadIdx.x; }

    DEVICE double sum(double value) {
        double values[1] = {value}, *total = meeting.totals + row + tile.first_piece;
        const double known = *total;
        if (!meeting.is_last && piece_sum(values, tile, meeting.partials + row, meeting.tickets + row))
            *total = values[0];
        row += meeting.pieces;
        return known;
    }
};

// A team's part of a cone: its tail from `first` to `end`.
struct Part {
    Index block, head, first, end;

    DEVICE bool writes_head(int lane) const { return lane == 0 && first == head + 1; }
};

#define FOR_TAIL(i) for (Index i = part.first + team.lane(); i < part.end; i += team.width)

// Calls on_linear(entry), and on_cone(team, part).
template <class Linear, class Cone>
DEVICE void for_each_block(const Index* tiles, const Index* starts, Index tile_count, Index linear,
                           const Meeting& meeting, Linear on_linear, Cone on_cone) {
    if (blockIdx.x >= tile_count) return for_each_linear(tile_count, linear, on_linear);
    const Tile tile = load_tile(tiles, blockIdx.x);
    if (tile.pieces) {
        const Index head = starts[tile.first];
        on_cone(Piece{tile, meeting, 0}, Part{linear + tile.first, head, tile.begin + (tile.begin == head), tile.end});
        return;
    }
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        on_cone(team, Part{linear + cone, tile.begin + begin, tile.begin + begin + 1, tile.begin + end});
    });
}

DEVICE double reciprocal(double norm) { return norm > 0.0 ? 1.0 / norm : 0.0; }

LARGE_KERNEL interior_scaling(const Index* tiles, const Index* starts, Index tile_count, Index linear,
                              Index free_entries, double* eig_mid, double* eig_plus, double* eig_minus, double* tail_vector,
                              double* inverse_tail_norm, double* point, double* point_norms, const double* __restrict__ s,
                              const double* __restrict__ y, MEETING_PARAMETERS) {
    const auto on_linear = [&](Index i) {
        const double scale = i < free_entries ? 0.0 : sqrt(s[i] / y[i]);
        eig_mid[i] = eig_plus[i] = eig_minus[i] = scale;
        tail_vector[i] = inverse_tail_norm[i] = point_norms[i] = 0.0;
        point[i] = scale * y[i];
    };
    for_each_block(tiles, starts, tile_count, linear, MEETING, on_linear, [&](auto team, const Part& part) {
        const Index block = part.block, head = part.head;
        double ss = 0.0, yy = 0.0, sy = 0.0, aa = 0.0, ay = 0.0, pp = 0.0;
        FOR_TAIL(i) ss += s[i] * s[i], yy += y[i] * y[i], sy += s[i] * y[i];
        const double s_norm = sqrt(team.sum(ss)), y_norm = sqrt(team.sum(yy));
        const double s_size = sqrt((s[head] + s_norm) * (s[head] - s_norm)), s_scale = 1.0 / s_size;
        const double y_scale = 1.0 / sqrt((y[head] + y_norm) * (y[head] - y_norm));
        const double cosine = (s[head] * y[head] + team.sum(sy)) * s_scale * y_scale;
        FOR_TAIL(i) {
            const double entry = tail_vector[i] = y[i] * y_scale - s[i] * s_scale;
            aa += entry * entry, ay += entry * y[i];
        }
        const double norm = sqrt(team.sum(aa)), lean = norm / sqrt(2.0 + 2.0 * cosine);
        const double stretch = lean + sqrt(1.0 + lean * lean), scale = sqrt(s_size * y_scale);
        const double high = scale / stretch, low = scale * stretch, inverse = reciprocal(norm);
        const Image image = spectral_image(scale, high, low, inverse, y[head], team.sum(ay));
        FOR_TAIL(i) {
            const double entry = point[i] = image.on_v * y[i] + image.on_axis * tail_vector[i];
            pp += entry * entry;
        }
        pp = team.sum(pp);
        if (part.writes_head(team.lane())) {
            eig_mid[block] = scale, eig_plus[block] = high, eig_minus[block] = low, inverse_tail_norm[block] = inverse;
            tail_vector[head] = 0.0, point[head] = image.head, point_norms[block] = sqrt(pp);
        }
    });
}

// Writes u = ds/W and v = W*dy, and for each block how steeply the point leaves its cone along either.
LARGE_KERNEL interior_scale_step(const Index* tiles, const Index* starts, Index tile_count, Index linear, Index free_entries,
                            const double* eig_mid, const double* eig_plus, const double* eig_minus, const double* tail_vector,
                            const double* inverse_tail_norm, const double* point, const double* point_norms,
                            const double* ds, const double* dy, double* u, double* v, double* inverse_max_steps,
                            MEETING_PARAMETERS) {
    const auto on_linear = [&](Index i) {
        const bool is_free = i < free_entries;
        const double u_entry = u[i] = is_free ? 0.0 : ds[i] / eig_mid[i], v_entry = v[i] = dy[i] * eig_mid[i];
        inverse_max_steps[i] = is_free ? 0.0 : larger(-u_entry, -v_entry) / point[i];
    };
    for_each_block(tiles, starts, tile_count, linear, MEETING, on_linear, [&](auto team, const Part& part) {
        const Index block = part.block, head = part.head;
        // The automorphism of the cone that takes the point to the identity.
        const double norm = point_norms[block], high = 1.0 / (point[head] + norm), low = 1.0 / (point[head] - norm);
        const auto scale = [&](const double* d, double* out, double middle, double top, double bottom) {
            double on_axis = 0.0, on_point = 0.0, squares = 0.0;
            FOR_TAIL(i) on_axis += d[i] * tail_vector[i];
            const Image scaled = spectral_image(middle, top, bottom, inverse_tail_norm[block], d[head], team.sum(on_axis));
            FOR_TAIL(i) on_point += (out[i] = scaled.on_v * d[i] + scaled.on_axis * tail_vector[i]) * point[i];
            if (part.writes_head(team.lane())) out[head] = scaled.head;
            on_point = team.sum(on_point);
            const Image unit = spectral_image(sqrt(high * low), high, low, reciprocal(norm), scaled.head, on_point);
            FOR_TAIL(i) {
                const double entry = unit.on_v * out[i] + unit.on_axis * point[i];
                squares += entry * entry;
            }
            return sqrt(team.sum(squares)) - unit.head;
        };
        const double along_s = scale(ds, u, 1.0 / eig_mid[block], 1.0 / eig_plus[block], 1.0 / eig_minus[block]);
        const double along_y = scale(dy, v, eig_mid[block], eig_plus[block], eig_minus[block]);
        if (part.writes_head(team.lane())) inverse_max_steps[block] = larger(along_s, along_y);
    });
}

// `goals` has a value for each block, or is null and `goal` holds for all.
LARGE_KERNEL interior_centring_correction(const Index* tiles, const Index* starts, Index tile_count, Index linear,
                             Index free_entries, const double* eig_mid, const double* eig_plus, const double* eig_minus,
                             const double* tail_vector, const double* inverse_tail_norm, const double* point,
                             const double* point_norms, const double* u, const double* v, double goal,
                             const double* goals, double spread, double* out, MEETING_PARAMETERS) {
    const auto move = [&](Index block, double product) {
        const double own = goals ? goals[block] : goal, most = own * spread;
        const double change = fmin(fmax(product, own / spread), most) - product;
        return spread > 1.0 && change < -most ? -most : change;
    };
    const auto on_linear = [&](Index i) {
        out[i] = i < free_entries ? 0.0 : eig_mid[i] * move(i, u[i] * v[i]) / point[i];
    };
    for_each_block(tiles, starts, tile_count, linear, MEETING, on_linear, [&](auto team, const Part& part) {
        const Index block = part.block, head = part.head;
        const double u_head = u[head], v_head = v[head];
        double uv = 0.0, squares = 0.0, on_point = 0.0, on_axis = 0.0;
        FOR_TAIL(i) {
            const double entry = out[i] = u_head * v[i] + v_head * u[i];
            uv += u[i] * v[i], squares += entry * entry, on_point += entry * point[i];
        }
        const double product = u_head * v_head + team.sum(uv), norm = sqrt(team.sum(squares));
        const double high = move(block, product + norm), low = move(block, product - norm);
        const double factor = 0.5 * (high - low) * reciprocal(norm), middle = point[head], radius = point_norms[block];
        const Image quotient = spectral_image(1.0 / middle, 1.0 / (middle + radius), 1.0 / (middle - radius),
                                              reciprocal(radius), 0.5 * (high + low), factor * team.sum(on_point));
        FOR_TAIL(i) on_axis += (out[i] = quotient.on_v * factor * out[i] + quotient.on_axis * point[i]) * tail_vector[i];
        const Image image = spectral_image(eig_mid[block], eig_plus[block], eig_minus[block], inverse_tail_norm[block], quotient.head,
                                           team.sum(on_axis));
        FOR_TAIL(i) out[i] = image.on_v * out[i] + image.on_axis * tail_vector[i];
        if (part.writes_head(team.lane())) out[head] = image.head;
    });
}
