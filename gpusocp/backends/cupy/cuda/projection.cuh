// The projection onto one second-order cone, from its head and the norm of its tail.
#include "common.cuh"

struct Projection {
    double head, factor;  // the new head, and the factor on the tail
    double inverse_tail_norm;
    bool inside;
};

DEVICE Projection project_cone(double head, double tail_squares) {
    const double norm = sqrt(tail_squares), inverse_tail_norm = norm > 0.0 ? 1.0 / norm : 0.0;
    if (head > norm) return {head, 1.0, inverse_tail_norm, true};
    const double half_sum = 0.5 * positive_part(head + norm);
    return {half_sum, half_sum * inverse_tail_norm, inverse_tail_norm, false};
}
