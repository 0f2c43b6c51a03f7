// The projection onto one second-order cone {(head, tail) : |tail| <= head}, computed by one thread from two numbers.
#include "common.cuh"

// The projection of w is (head, tail_factor * the tail of w).
struct Projection {
    double head;
    double tail_factor;
    double inverse_tail_norm;  // 1 / |tail of w|, or 0 if that tail is 0
    bool is_inside;            // whether w is in the interior of the cone
};

// Projects w, given its head and r^2, where r = |tail| (Lemma 2.2 of Liang, Sun and Toh).
// The result is w if head > r, and otherwise max(head + r, 0) / 2 * (1, tail / r).
DEVICE Projection project_cone(double head, double tail_norm2) {
    const double tail_norm = sqrt(tail_norm2);
    const double inverse_tail_norm = tail_norm > 0.0 ? 1.0 / tail_norm : 0.0;
    if (head > tail_norm) return {head, 1.0, inverse_tail_norm, true};
    const double new_head = 0.5 * positive_part(head + tail_norm);
    return {new_head, new_head * inverse_tail_norm, inverse_tail_norm, false};
}
