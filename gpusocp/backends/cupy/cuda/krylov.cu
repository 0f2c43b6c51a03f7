// The vector updates of CG, PSQMR and BiCGSTAB for K x = rhs, where K = M + diag(shift), with the preconditioner
// D = diag(inverse_diagonal). krylov.py launches these kernels, and backends/numpy/krylov.py is their reference.
//
// Before each step the caller writes M * direction to Ap. The step is then two launches: one measures inner products
// and computes the step's scalars, and one updates the vectors. The usual third launch, for the next direction, is
// saved by expanding the inner products of the new residual into sums that the first launch can take. The update
// computes them again from the vectors, so the rounding of the expansion never accumulates.
//
// Memory. Every vector has `size` entries. The scalars stay on the device in `state`, so that a step needs no wait for
// the host. Once state[ENDED] is set, steps change nothing, and the host need not look after each one.
//
// Threads. Every kernel strides over the entries, on any grid, and ends with a `grid_sum` (common.cuh). Only the thread
// that receives its totals writes `state`, and by then all the others have read it.
#include "common.cuh"

// The entries of `state`. The host reads the first three. Here r is the vector `residual`.
enum {
    ENDED,           // 1 after convergence or a breakdown, and otherwise 0
    STEPS,           // the number of steps that took effect
    NORM,            // the norm of the residual of `solution`
    TOLERANCE,       // the iteration ends when NORM is at most this
    RHO,             // r'D r, or in BiCGSTAB rhs'r
    RESIDUAL_NORM2,  // r'r, which BiCGSTAB reads only in its first step and does not update
    ALPHA,           // the step length
    BETA,            // the weight of the old direction in the new one
    OMEGA,           // the length of BiCGSTAB's second half step
    TAU2,            // PSQMR: tau^2, the squared norm of the quasi-residual
    THETA2,          // PSQMR: theta^2 = r'r / (the previous tau^2)
    WEIGHT,          // PSQMR: 1 / (1 + theta^2)
    CARRY,           // PSQMR: WEIGHT * (the previous theta^2), the weight of the old update in the new one
    STATE_USED
};
static_assert(STATE_USED <= KRYLOV_SCALARS, "the host allocates the state");

// Stores the residual's norm, given its square, and ends the iteration if it is within the tolerance or is NaN.
DEVICE void record_norm(double* state, double norm2) {
    state[NORM] = sqrt(norm2);
    state[ENDED] = !(state[NORM] > state[TOLERANCE]);
}

// Returns whether a step length is 0 or not finite, and if so ends the iteration.
DEVICE bool breaks_down(double* state, double step_length) {
    const bool is_broken = !isfinite(step_length) || step_length == 0.0;
    if (is_broken) state[ENDED] = 1.0;
    return is_broken;
}

// Every kernel takes the same parameters. PSQMR and BiCGSTAB each say what they keep in `work1` and `work2`.
#define KRYLOV_PARAMETERS                                                                             \
    Index size, const double *__restrict__ rhs, const double *__restrict__ shift,                     \
        const double *__restrict__ inverse_diagonal, double *__restrict__ solution,                   \
        double *__restrict__ direction, double *__restrict__ Ap, double *__restrict__ residual,       \
        double *__restrict__ work1, double *__restrict__ work2, double *state, double *partials, unsigned *ticket

// Starts any of the three methods at solution = 0, with residual = rhs and direction = D rhs.
KERNEL krylov_start(KRYLOV_PARAMETERS, double tolerance) {
    enum { R_Z, R_R };
    double sums[2] = {};
    FOR_EACH_ENTRY(i, size) {
        const double r = rhs[i];
        const double z = inverse_diagonal[i] * r;
        solution[i] = 0.0;
        residual[i] = r;
        direction[i] = z;
        sums[R_Z] += r * z;
        sums[R_R] += r * r;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    state[THETA2] = 0.0;
    state[STEPS] = 0.0;
    state[TOLERANCE] = tolerance;
    state[RHO] = sums[R_Z];
    state[TAU2] = sums[R_R];
    state[RESIDUAL_NORM2] = sums[R_R];
    record_norm(state, sums[R_R]);
}

// The first launch of a step of CG or PSQMR. With p = direction, it completes q = K p in Ap, and stores
//
//     alpha = rho / p'q,    beta = (r - alpha q)'D (r - alpha q) / rho,    theta^2 = |r - alpha q|^2 / tau^2,
//
// with the two numerators expanded in powers of alpha, and also PSQMR's two weights.
KERNEL conjugate_measure(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    enum { P_Q, R_DQ, Q_DQ, R_Q, Q_Q };
    double sums[5] = {};
    FOR_EACH_ENTRY(i, size) {
        const double p = direction[i];
        const double q = Ap[i] + shift[i] * p;
        const double r = residual[i];
        const double Dq = inverse_diagonal[i] * q;
        Ap[i] = q;
        sums[P_Q] += p * q;
        sums[R_DQ] += r * Dq;
        sums[Q_DQ] += q * Dq;
        sums[R_Q] += r * q;
        sums[Q_Q] += q * q;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    const double alpha = state[RHO] / sums[P_Q];
    if (breaks_down(state, alpha)) return;
    state[STEPS] += 1.0;
    state[ALPHA] = alpha;
    state[BETA] = 1.0 + alpha * (alpha * sums[Q_DQ] - 2.0 * sums[R_DQ]) / state[RHO];
    const double new_norm2 = positive_part(state[RESIDUAL_NORM2] + alpha * (alpha * sums[Q_Q] - 2.0 * sums[R_Q]));
    const double theta2 = new_norm2 / state[TAU2];
    state[WEIGHT] = 1.0 / (1.0 + theta2);
    state[CARRY] = state[WEIGHT] * state[THETA2];
    state[THETA2] = theta2;
}

// The second launch of a step of CG: solution += alpha p, r -= alpha q, and then p = D r + beta p.
KERNEL cg_update(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    const double alpha = state[ALPHA];
    const double beta = state[BETA];
    enum { R_Z, R_R };
    double sums[2] = {};
    FOR_EACH_ENTRY(i, size) {
        const double p = direction[i];
        const double r = residual[i] - alpha * Ap[i];
        const double z = inverse_diagonal[i] * r;
        solution[i] += alpha * p;
        residual[i] = r;
        direction[i] = z + beta * p;
        sums[R_Z] += r * z;
        sums[R_R] += r * r;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    state[RHO] = sums[R_Z];
    state[RESIDUAL_NORM2] = sums[R_R];
    record_norm(state, sums[R_R]);
}

// The second launch of a step of PSQMR (Freund and Nachtigal, 1994). It advances r and p as CG does, but its solution
// and the residual of that solution, `smoothed`, are running averages of those of CG:
//
//     update = weight * alpha * p + carry * update,    solution += update,    smoothed += weight * (r - smoothed).
//
// `work1` holds update and `work2` holds smoothed. The first step takes them as 0 and rhs without reading them.
KERNEL qmr_update(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    const double alpha = state[ALPHA];
    const double beta = state[BETA];
    const double weight = state[WEIGHT];
    const double carry = state[CARRY];
    const bool is_first_step = state[STEPS] == 1.0;
    enum { R_Z, R_R, SMOOTHED_NORM2 };
    double sums[3] = {};
    FOR_EACH_ENTRY(i, size) {
        const double p = direction[i];
        const double old_r = residual[i];
        const double r = old_r - alpha * Ap[i];
        const double z = inverse_diagonal[i] * r;
        const double update = weight * alpha * p + (is_first_step ? 0.0 : carry * work1[i]);
        double smoothed = is_first_step ? old_r : work2[i];
        smoothed += weight * (r - smoothed);
        solution[i] += update;
        work1[i] = update;
        work2[i] = smoothed;
        residual[i] = r;
        direction[i] = z + beta * p;
        sums[R_Z] += r * z;
        sums[R_R] += r * r;
        sums[SMOOTHED_NORM2] += smoothed * smoothed;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    state[RHO] = sums[R_Z];
    state[RESIDUAL_NORM2] = sums[R_R];
    // This is tau^2 * theta^2 * weight, from the exact r'r.
    state[TAU2] = sums[R_R] / (1.0 + sums[R_R] / state[TAU2]);
    record_norm(state, sums[SMOOTHED_NORM2]);
}

// BiCGSTAB is preconditioned on the right, with rhs as its shadow residual. A step has two half steps, each with one
// product and two launches. `work1` holds the search direction p, and `work2` holds v = K D p. `direction` is D p in
// the first half step and D r in the second.

// Stores v = K D p and alpha = rho / rhs'v.
KERNEL bicgstab_first_measure(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    double rhs_dot_v[1] = {};
    FOR_EACH_ENTRY(i, size) {
        const double v = Ap[i] + shift[i] * direction[i];
        work2[i] = v;
        rhs_dot_v[0] += rhs[i] * v;
    }
    if (!grid_sum(rhs_dot_v, partials, ticket)) return;
    // `krylov_start` stored the rho of CG. That of BiCGSTAB starts as rhs'rhs.
    if (state[STEPS] == 0.0) state[RHO] = state[RESIDUAL_NORM2];
    state[ALPHA] = state[RHO] / rhs_dot_v[0];
    if (!breaks_down(state, state[ALPHA])) state[STEPS] += 1.0;
}

// Takes the first half step: solution += alpha D p, r -= alpha v, and then direction = D r.
KERNEL bicgstab_first_update(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    const double alpha = state[ALPHA];
    double norm2[1] = {};
    FOR_EACH_ENTRY(i, size) {
        const double r = residual[i] - alpha * work2[i];
        solution[i] += alpha * direction[i];
        residual[i] = r;
        direction[i] = inverse_diagonal[i] * r;
        norm2[0] += r * r;
    }
    if (grid_sum(norm2, partials, ticket)) record_norm(state, norm2[0]);
}

// Completes t = K D r in Ap, and stores omega = t'r / t't and beta = (rhs'(r - omega t) / rho) * (alpha / omega).
KERNEL bicgstab_second_measure(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    enum { T_R, T_T, SHADOW_R, SHADOW_T };
    double sums[4] = {};
    FOR_EACH_ENTRY(i, size) {
        const double t = Ap[i] + shift[i] * direction[i];
        const double r = residual[i];
        const double shadow = rhs[i];
        Ap[i] = t;
        sums[T_R] += t * r;
        sums[T_T] += t * t;
        sums[SHADOW_R] += shadow * r;
        sums[SHADOW_T] += shadow * t;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    const double omega = sums[T_R] / sums[T_T];
    if (breaks_down(state, omega)) return;
    state[OMEGA] = omega;
    state[BETA] = (sums[SHADOW_R] - omega * sums[SHADOW_T]) / state[RHO] * (state[ALPHA] / omega);
}

// Takes the second half step: solution += omega D r, r -= omega t, and then p = r + beta (p - omega v) and
// direction = D p. In the first step p is rhs, and `work1` is not read.
KERNEL bicgstab_second_update(KRYLOV_PARAMETERS) {
    if (state[ENDED] != 0.0) return;
    const double omega = state[OMEGA];
    const double beta = state[BETA];
    const bool is_first_step = state[STEPS] == 1.0;
    enum { SHADOW_R, R_R };
    double sums[2] = {};
    FOR_EACH_ENTRY(i, size) {
        const double r = residual[i] - omega * Ap[i];
        const double shadow = rhs[i];
        const double old_p = is_first_step ? shadow : work1[i];
        const double p = r + beta * (old_p - omega * work2[i]);
        solution[i] += omega * direction[i];
        residual[i] = r;
        work1[i] = p;
        direction[i] = inverse_diagonal[i] * p;
        sums[SHADOW_R] += shadow * r;
        sums[R_R] += r * r;
    }
    if (!grid_sum(sums, partials, ticket)) return;
    state[RHO] = sums[SHADOW_R];
    record_norm(state, sums[R_R]);
}
