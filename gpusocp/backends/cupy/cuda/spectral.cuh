// The product of a `SpectralMatrix` (backends/spectral.py) with a vector, on one second-order cone.
//
// A cone's first entry is its head, and the others are its tail. On the cone, the matrix is
//
//     M = eig_mid * I + (eig_plus - eig_mid) * u_plus u_plus' + (eig_minus - eig_mid) * u_minus u_minus',
//     u_plus = (1, omega) / sqrt(2),   u_minus = (1, -omega) / sqrt(2),
//
// where omega = inverse_tail_norm * (the tail of tail_vector) is a unit vector, or 0 if that tail is 0. The Jacobian of
// the projection has this form, and so has each operator of an interior step.
#include "common.cuh"

// M v has this head, and the tail v_factor * v + tail_vector_factor * tail_vector.
struct SpectralProduct {
    double head;
    double v_factor;
    double tail_vector_factor;
};

// Returns M v, given the head of v and the inner product `tail_dot` of the tails of v and tail_vector.
// The caller takes that sum and forms the tail, each with as many threads as suit the cone's size.
DEVICE SpectralProduct spectral_product(double eig_mid, double eig_plus, double eig_minus, double inverse_tail_norm,
                                        double head, double tail_dot) {
    const double omega_dot_v = tail_dot * inverse_tail_norm;
    // Along u_plus and u_minus, M v has the components plus_part * (1, omega) and minus_part * (1, -omega).
    const double plus_part = 0.5 * eig_plus * (head + omega_dot_v);
    const double minus_part = 0.5 * eig_minus * (head - omega_dot_v);
    return {plus_part + minus_part, eig_mid, (plus_part - minus_part - eig_mid * omega_dot_v) * inverse_tail_norm};
}
