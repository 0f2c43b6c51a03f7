// CG, PSQMR and BiCGSTAB, with their scalars in `state` on the device.
//
// A step is two launches: one measures, one updates. The usual third, for the next direction, is saved by expanding the
// new residual's inner products in terms that the first launch can sum. The update then recomputes them from the
// vectors, so the expansion's rounding never accumulates.
//
// Only the last block of a launch writes `state`, and by then all the others have read it.
#include "common.cuh"

// The host reads the first three. SQUARES is of the plain residual; TAU, THETA, WEIGHT and CARRY belong to PSQMR, which
// keeps the first two squared.
enum { ENDED, STEPS, NORM, TOLERANCE, RHO, SQUARES, ALPHA, BETA, OMEGA, TAU, THETA, WEIGHT, CARRY, STATE_USED };
static_assert(STATE_USED <= KRYLOV_SCALARS, "the host allocates the state");

DEVICE void record_norm(double* state, double squares) {
    state[NORM] = sqrt(squares);
    state[ENDED] = !(state[NORM] > state[TOLERANCE]);
}

DEVICE bool breaks_down(double* state, double quotient) {
    const bool broken = !isfinite(quotient) || quotient == 0.0;
    if (broken) state[ENDED] = 1.0;
    return broken;
}

// Every kernel takes the same vectors. `search` and `companion` are PSQMR's update and smoothed residual, or BiCGSTAB's
// unpreconditioned direction and its image.
#define KRYLOV_PARAMETERS                                                                                        \
    Index size, const double *__restrict__ rhs, const double *__restrict__ shift,                                \
        const double *__restrict__ inverse_diagonal, double *__restrict__ solution, double *__restrict__ direction, \
        double *__restrict__ image, double *__restrict__ residual, double *__restrict__ search,                  \
        double *__restrict__ companion, double *state, double *partials, unsigned *ticket

KERNEL krylov_start(KRYLOV_PARAMETERS, double tolerance) {
    double sums[2] = {};
    FOR_EACH_ENTRY(i, size) {
        const double r = rhs[i], z = inverse_diagonal[i] * r;
        solution[i] = 0.0;
        residual[i] = r;
        direction[i] = z;
        sums[0] += r * z;
        sums[1] += r * r;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    state[STEPS] = state[THETA] = 0.0;
    state[TOLERANCE] = tolerance;
    state[RHO] = sums[0];
    state[SQUARES] = state[TAU] = sums[1];
    record_norm(state, sums[1]);
}

// The first launch of both CG and PSQMR.
KERNEL conjugate_measure(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    double sums[5] = {};
    FOR_EACH_ENTRY(i, size) {
        const double p = direction[i], q = image[i] + shift[i] * p, r = residual[i], scaled = inverse_diagonal[i] * q;
        image[i] = q;
        sums[0] += p * q;
        sums[1] += r * scaled;
        sums[2] += q * scaled;
        sums[3] += r * q;
        sums[4] += q * q;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    const double alpha = state[RHO] / sums[0];
    if (breaks_down(state, alpha)) return;
    state[STEPS] += 1.0;
    state[ALPHA] = alpha;
    state[BETA] = 1.0 + alpha * (alpha * sums[2] - 2.0 * sums[1]) / state[RHO];
    const double theta = positive_part(state[SQUARES] + alpha * (alpha * sums[4] - 2.0 * sums[3])) / state[TAU];
    state[WEIGHT] = 1.0 / (1.0 + theta);
    state[CARRY] = state[WEIGHT] * state[THETA];
    state[THETA] = theta;
}

KERNEL cg_update(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    const double alpha = state[ALPHA], beta = state[BETA];
    double sums[2] = {};
    FOR_EACH_ENTRY(i, size) {
        const double p = direction[i], r = residual[i] - alpha * image[i], z = inverse_diagonal[i] * r;
        solution[i] += alpha * p;
        residual[i] = r;
        direction[i] = z + beta * p;
        sums[0] += r * z;
        sums[1] += r * r;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    state[RHO] = sums[0];
    state[SQUARES] = sums[1];
    record_norm(state, sums[1]);
}

// PSQMR (Freund and Nachtigal, 1994). Its iterate and residual are running averages of those of CG.
KERNEL qmr_update(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    const double alpha = state[ALPHA], beta = state[BETA], weight = state[WEIGHT], carry = state[CARRY];
    const bool is_first = state[STEPS] == 1.0;
    double sums[3] = {};
    FOR_EACH_ENTRY(i, size) {
        const double p = direction[i], old = residual[i], r = old - alpha * image[i], z = inverse_diagonal[i] * r;
        const double update = weight * alpha * p + (is_first ? 0.0 : carry * search[i]);
        double smoothed = is_first ? old : companion[i];
        smoothed += weight * (r - smoothed);
        solution[i] += update;
        search[i] = update;
        companion[i] = smoothed;
        residual[i] = r;
        direction[i] = z + beta * p;
        sums[0] += r * z;
        sums[1] += r * r;
        sums[2] += smoothed * smoothed;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    state[RHO] = sums[0];
    state[SQUARES] = sums[1];
    state[TAU] = sums[1] / (1.0 + sums[1] / state[TAU]);
    record_norm(state, sums[2]);
}

// BiCGSTAB is right-preconditioned, with the right-hand side as the shadow residual.
KERNEL bicgstab_first_measure(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    double sums[1] = {};
    FOR_EACH_ENTRY(i, size) {
        const double v = image[i] + shift[i] * direction[i];
        companion[i] = v;
        sums[0] += rhs[i] * v;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    if (state[STEPS] == 0.0) state[RHO] = state[SQUARES];
    state[ALPHA] = state[RHO] / sums[0];
    if (!breaks_down(state, state[ALPHA])) state[STEPS] += 1.0;
}

KERNEL bicgstab_first_update(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    const double alpha = state[ALPHA];
    double sums[1] = {};
    FOR_EACH_ENTRY(i, size) {
        const double r = residual[i] - alpha * companion[i];
        solution[i] += alpha * direction[i];
        residual[i] = r;
        direction[i] = inverse_diagonal[i] * r;
        sums[0] += r * r;
    }
    if (grid_sum(sums, partials, ticket)) record_norm(state, sums[0]);
}

KERNEL bicgstab_second_measure(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    double sums[4] = {};
    FOR_EACH_ENTRY(i, size) {
        const double t = image[i] + shift[i] * direction[i], r = residual[i], shadow = rhs[i];
        image[i] = t;
        sums[0] += t * r;
        sums[1] += t * t;
        sums[2] += shadow * r;
        sums[3] += shadow * t;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    const double omega = sums[0] / sums[1];
    if (breaks_down(state, omega)) return;
    state[OMEGA] = omega;
    state[BETA] = (sums[2] - omega * sums[3]) / state[RHO] * (state[ALPHA] / omega);
}

KERNEL bicgstab_second_update(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    const double omega = state[OMEGA], beta = state[BETA];
    const bool is_first = state[STEPS] == 1.0;
    double sums[2] = {};
    FOR_EACH_ENTRY(i, size) {
        const double r = residual[i] - omega * image[i], shadow = rhs[i];
        const double next = r + beta * ((is_first ? shadow : search[i]) - omega * companion[i]);
        solution[i] += omega * direction[i];
        residual[i] = r;
        search[i] = next;
        direction[i] = inverse_diagonal[i] * next;
        sums[0] += shadow * r;
        sums[1] += r * r;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    state[RHO] = sums[0];
    record_norm(state, sums[1]);
}
