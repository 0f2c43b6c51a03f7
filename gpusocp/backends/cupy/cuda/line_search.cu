// The line search along w + t*d. One pass reduces each cone to five numbers, and a trial reads only those.
#include "projection.cuh"
#include "tiles.cuh"

// The rows of the summary, which has a column per cone: the two heads, and the three inner products of tails.
enum { W_HEAD, D_HEAD, WW, WD, DD };

KERNEL line_search_summarise(const Index* tiles, const Index* starts, Index cones, const double* __restrict__ w,
                     const double* __restrict__ d, double* __restrict__ summary, double* partials, unsigned* tickets) {
    __shared__ Staged staged_w, staged_d;
    const Tile tile = load_tile(tiles, blockIdx.x);
    const auto accumulate = [](double (&sums)[3], double w_entry, double d_entry) {
        sums[0] += w_entry * w_entry;
        sums[1] += w_entry * d_entry;
        sums[2] += d_entry * d_entry;
    };
    const auto write = [&](Index cone, double w_head, double d_head, const double (&sums)[3]) {
        summary[W_HEAD * cones + cone] = w_head;
        summary[D_HEAD * cones + cone] = d_head;
        for (int k = 0; k < 3; ++k) summary[(WW + k) * cones + cone] = sums[k];
    };
    if (tile.pieces) {
        const Index head = starts[tile.first];
        double sums[3] = {};
        for_each_slot(tile.size(), [&](int i) {
            if (tile.begin + i != head) accumulate(sums, w[tile.begin + i], d[tile.begin + i]);
        });
        if (piece_sum(sums, tile, partials, tickets)) write(tile.first, w[head], d[head], sums);
        return;
    }
    for_each_slot(tile.size(), [&](int i) {
        staged_w[i] = w[tile.begin + i];
        staged_d[i] = d[tile.begin + i];
    });
    __syncthreads();
    for_each_segment(tile, starts, [&](auto team, Index cone, int begin, int end) {
        double sums[3] = {};
        for (int i = begin + 1 + team.lane(); i < end; i += team.width) accumulate(sums, staged_w[i], staged_d[i]);
        for (int k = 0; k < 3; ++k) sums[k] = team.sum(sums[k]);
        if (team.lane() == 0) write(cone, staged_w[begin], staged_d[begin], sums);
    });
}

// Writes <proj(w + t*d) - proj(w), d>. Each block's difference is taken before the sum, which would swamp it.
KERNEL line_search_slope(Index free_entries, Index linear, Index cones, const double* w, const double* d,
                 const double* summary, double t, double* slope, double* partials, unsigned* ticket) {
    double sums[1] = {};
    FOR_EACH_ENTRY(i, linear) {
        const double step = d[i];
        sums[0] += step * (i < free_entries ? t * step : positive_part(w[i] + t * step) - positive_part(w[i]));
    }
    FOR_EACH_ENTRY(cone, cones) {
        const double w_head = summary[W_HEAD * cones + cone], d_head = summary[D_HEAD * cones + cone];
        const double ww = summary[WW * cones + cone], wd = summary[WD * cones + cone];
        const double growth = t * summary[DD * cones + cone];
        const Projection from = project_cone(w_head, ww);
        const Projection to = project_cone(w_head + t * d_head, positive_part(ww + t * (2.0 * wd + growth)));
        sums[0] += (to.head - from.head) * d_head + (to.factor - from.factor) * wd + to.factor * growth;
    }
    if (grid_sum(sums, partials, ticket)) *slope = sums[0];
}
