// The product of one cone's part of a vector with a matrix that is stored by its eigenvalues.
#include "common.cuh"

// The product has this head, and the tail on_v*v + on_axis*axis.
struct Image {
    double head, on_v, on_axis;
};

// `dot` is the inner product of the tails of v and the axis.
DEVICE Image spectral_image(double eig_mid, double eig_plus, double eig_minus, double inverse_tail_norm, double head, double dot) {
    const double along = dot * inverse_tail_norm;
    const double first = 0.5 * eig_plus * (head + along), second = 0.5 * eig_minus * (head - along);
    return {first + second, eig_mid, (first - second - eig_mid * along) * inverse_tail_norm};
}
