// The product of one cone's part of a vector with a matrix that is stored by its eigenvalues.
#include "common.cuh"

// The product has this head, and the tail on_v*v + on_axis*axis.
struct Image {
    double head, on_v, on_axis;
};

// `dot` is the inner product of the tails of v and the axis.
DEVICE Image spectral_image(double bulk, double upper, double lower, double inverse_norm, double head, double dot) {
    const double along = dot * inverse_norm;
    const double first = 0.5 * upper * (head + along), second = 0.5 * lower * (head - along);
    return {first + second, bulk, (first - second - bulk * along) * inverse_norm};
}
