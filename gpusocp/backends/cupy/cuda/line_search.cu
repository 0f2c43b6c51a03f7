// The cones' part of the derivative in a line search along w + t * d, which is
//
//     <proj(w + t * d) - proj(w), d>,
//
// where proj is the projection onto the product of cones. cones.py launches these kernels.
//
// Memory. w and d have `n_linear` linear entries (`n_free` free, then the nonnegative), and then `n_cones` second-order
// cones. Cone k has the entries from starts[k] up to starts[k + 1]; the first is its head and the others its tail.
// A cone enters the derivative only through five numbers. The first kernel stores them in `summary`, of shape
// (5, n_cones), so that the trial of each t does not read the tails again.
// `partials` and `tickets` are scratch for sums over several thread blocks (common.cuh).
#include "projection.cuh"
#include "tiles.cuh"

// The rows of `summary`: the heads of w and d, and the inner products w'w, w'd and d'd over the tail.
enum { W_HEAD, D_HEAD, WW, WD, DD };

// Fills `summary` in one pass over w and d.
// Grid: one thread block for each row of `tiles` (tiles.cuh).
KERNEL line_search_summarise(const Index* tiles, const Index* starts, Index n_cones, const double* __restrict__ w,
                             const double* __restrict__ d, double* __restrict__ summary, double* partials,
                             unsigned* tickets) {
    __shared__ SharedTile staged_w;
    __shared__ SharedTile staged_d;
    const Tile tile = load_tile(tiles, blockIdx.x);
    const auto accumulate = [](double (&sums)[3], double w_entry, double d_entry) {
        sums[0] += w_entry * w_entry;
        sums[1] += w_entry * d_entry;
        sums[2] += d_entry * d_entry;
    };
    const auto write = [&](Index cone, double w_head, double d_head, const double (&sums)[3]) {
        summary[W_HEAD * n_cones + cone] = w_head;
        summary[D_HEAD * n_cones + cone] = d_head;
        for (int k = 0; k < 3; ++k) summary[(WW + k) * n_cones + cone] = sums[k];
    };

    // The tile is one piece of a long cone.
    if (tile.n_pieces) {
        const Index head = starts[tile.first_segment];
        double sums[3] = {};
        for_each_slot(tile.size(), [&](int slot) {
            if (tile.begin + slot != head) accumulate(sums, w[tile.begin + slot], d[tile.begin + slot]);
        });
        if (piece_sum(sums, tile, partials, tickets)) write(tile.first_segment, w[head], d[head], sums);
        return;
    }

    // The tile holds whole cones.
    for_each_slot(tile.size(), [&](int slot) {
        staged_w[slot] = w[tile.begin + slot];
        staged_d[slot] = d[tile.begin + slot];
    });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        double sums[3] = {};
        for (int slot = begin + 1 + team.lane(); slot < end; slot += team.width)
            accumulate(sums, staged_w[slot], staged_d[slot]);
        for (int k = 0; k < 3; ++k) sums[k] = team.sum(sums[k]);
        if (team.lane() == 0) write(cone, staged_w[begin], staged_d[begin], sums);
    });
}

// Writes the number <proj(w + t * d) - proj(w), d> to `derivative`. The difference is taken on each linear entry and
// each cone before summing, because the difference of two large sums would be lost in their rounding.
// Grid: any, since it strides over the linear entries and then over the cones.
KERNEL line_search_derivative(Index n_free, Index n_linear, Index n_cones, const double* w, const double* d,
                              const double* summary, double t, double* derivative, double* partials, unsigned* ticket) {
    double sums[1] = {};
    FOR_EACH_ENTRY(i, n_linear) {
        const double d_entry = d[i];
        const double change = i < n_free ? t * d_entry : positive_part(w[i] + t * d_entry) - positive_part(w[i]);
        sums[0] += d_entry * change;
    }
    FOR_EACH_ENTRY(cone, n_cones) {
        const double w_head = summary[W_HEAD * n_cones + cone];
        const double d_head = summary[D_HEAD * n_cones + cone];
        const double ww = summary[WW * n_cones + cone];
        const double wd = summary[WD * n_cones + cone];
        const double t_dd = t * summary[DD * n_cones + cone];
        const Projection at_0 = project_cone(w_head, ww);
        // The tail of w + t * d has the squared norm ww + 2 t wd + t^2 dd, which rounding could make negative.
        const Projection at_t = project_cone(w_head + t * d_head, positive_part(ww + t * (2.0 * wd + t_dd)));
        sums[0] += (at_t.head - at_0.head) * d_head + (at_t.tail_factor - at_0.tail_factor) * wd +
                   at_t.tail_factor * t_dd;
    }
    if (grid_sum(sums, partials, ticket)) *derivative = sums[0];
}
