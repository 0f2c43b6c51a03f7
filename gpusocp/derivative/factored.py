"""Solving the linearised optimality conditions with one factorisation of a Newton matrix.

The system K·unknown = rhs is a `LinearisedKKT`. With V the Jacobian of the projection onto the cone at the solution,
and R = V^½, it is symmetric, indefinite and possibly singular:

    K = [ P          A'R      ]   A has the shape (m, n), and the unknown has the length n + m.
        [RA    −(I − V) − RHR ]

K̃ is K with weight·I added to its first diagonal block and weight·V subtracted from its second. Eliminating the second
block from K̃ leaves a Newton matrix, which `RegularisedKKTSolver` factors in order to apply K̃⁻¹. Refinement then removes
the effect of the weight. The system is called regular if K is nonsingular.

`reverse` and `batched` call `solve_factored`. For a batch, each vector has a last axis of problems, and each norm and
flag is a host array with an entry for each problem. `to_backend_scalar` makes such numbers fit to multiply a vector,
and `where_vectors(backend, mask, a, b)` takes each problem's vectors from a where the mask holds, and else from b.

`system.product(v)` is K·v. The optional P and H are the quadratic terms in x and in the multiplier.
"""

from __future__ import annotations

import numpy as np

from ..algorithm.linearised import KKT_REGULARISATION, KKTSolution, LinearisedKKT, RegularisedKKTSolver
from ..backends import Array
from ..backends.batch_scalars import BatchScalar, to_backend_scalar, where_vectors
from ..linsys import NewtonSolver

# A factorisation that fails is tried again with this many times the weight, until that reaches `MAX_WEIGHT`.
RETRY_FACTOR = 10.0
MAX_WEIGHT = 1e-2
# A refinement step mends one eigenvalue that is below the weight, or gains four digits on all the others.
MAX_REFINEMENTS = 25
# A direction d with ‖Kd‖ ≤ NULL_SPACE_TOL·‖d‖ counts as null, since no solution is accurate enough to say otherwise.
NULL_SPACE_TOL = 1e-11
# Passes of a filter that keeps the eigenvalues above the weight, and shrinks each one below it in proportion.
FILTER_PASSES = 3


def _refine(
    system: LinearisedKKT, inverse: RegularisedKKTSolver, rhs: Array, tolerance: float
) -> tuple[Array, BatchScalar]:
    """Solve K·unknown = rhs by generalised conjugate residuals, preconditioned by `inverse`, which applies K̃⁻¹.

    Each step takes the direction d = K̃⁻¹·residual, makes Kd orthogonal to that of all earlier steps, and moves along d
    as far as minimises the residual. A problem stops at a null direction, and then takes steps of 0 while the rest of
    its batch goes on. Return the solution, and whether ‖residual‖ ≤ tolerance·‖rhs‖.
    """
    backend = system.backend
    unknown = 0.0 * rhs
    residual = rhs
    (residual_norm2,) = backend.dots((rhs, rhs))
    target_norm2 = tolerance**2 * residual_norm2
    # Unlike `>` on two floats, this gives a flag with `any` and `all` for a single problem too.
    is_running = np.greater(residual_norm2, target_norm2)
    earlier: list[tuple[Array, Array]] = []  # the pairs (d, Kd), scaled to ‖Kd‖ = 1
    while is_running.any() and len(earlier) < MAX_REFINEMENTS:
        d = inverse(residual)
        Kd = system.product(d)
        for earlier_d, earlier_Kd in earlier:
            component = to_backend_scalar(backend, backend.dots((Kd, earlier_Kd))[0])
            d -= component * earlier_d
            Kd -= component * earlier_Kd
        Kd_norm2, d_norm2, Kd_dot_residual = backend.dots((Kd, Kd), (d, d), (Kd, residual))
        is_running &= Kd_norm2 > NULL_SPACE_TOL**2 * d_norm2
        # A stopped problem may divide by 0 here. Its result is discarded, and the callers silence the warning.
        inverse_norm = np.where(is_running, 1.0 / np.sqrt(Kd_norm2), 0.0)
        normaliser = to_backend_scalar(backend, inverse_norm)
        step = to_backend_scalar(backend, inverse_norm * inverse_norm * Kd_dot_residual)
        earlier.append((normaliser * d, normaliser * Kd))
        unknown = unknown + step * d
        residual = residual - step * Kd
        (residual_norm2,) = backend.dots((residual, residual))
        is_running &= residual_norm2 > target_norm2
    return unknown, np.less_equal(residual_norm2, target_norm2)


def _factor(system: LinearisedKKT, newton_solver: NewtonSolver) -> RegularisedKKTSolver:
    """Return K̃⁻¹ for the first weight at which the factorisation succeeds, from the small `KKT_REGULARISATION` up.

    The last attempt, at about `MAX_WEIGHT`, passes its `LinAlgError` on.
    """
    weight = KKT_REGULARISATION
    while weight < MAX_WEIGHT:
        try:
            return RegularisedKKTSolver(system, newton_solver, weight)
        except np.linalg.LinAlgError:
            weight = RETRY_FACTOR * weight
    return RegularisedKKTSolver(system, newton_solver, weight)


def _damped_least_squares(system: LinearisedKKT, inverse: RegularisedKKTSolver, rhs: Array) -> Array:
    """Return K̃⁻¹ times the part of `rhs` in the range of K, where `inverse` applies K̃⁻¹.

    K̃⁻¹K and KK̃⁻¹ are 0 on the null space of K, and nearly I where its eigenvalues are well above the weight. So a few
    passes of them filter out the part of `rhs` for which there is no solution.
    """
    # In the first pass K comes first, since K̃⁻¹ would magnify the part in the null space, and its rounding.
    in_range = inverse(system.product(rhs))
    for _ in range(FILTER_PASSES - 1):
        in_range = system.product(inverse(in_range))
    return inverse(in_range)


def solve_factored(system: LinearisedKKT, newton_solver: NewtonSolver, rhs: Array, tolerance: float) -> KKTSolution:
    """Solve K·unknown = rhs to this relative tolerance with a direct `newton_solver`, and say whether K is regular.

    Where there is no solution, a damped least-squares one is returned.
    """
    inverse = _factor(system, newton_solver)
    unknown, is_solved = _refine(system, inverse, rhs, tolerance)
    if not is_solved.all():
        least_squares = _damped_least_squares(system, inverse, rhs)
        (unknown,) = where_vectors(system.backend, is_solved, [unknown], [least_squares])
    if not is_solved.any():  # an unsolved system counts as singular, so the probe could add nothing
        return KKTSolution(unknown, is_regular=is_solved)
    # A singular K may happen to have `rhs` in its range, but hardly a random vector too. The probe is such a
    # vector, and its tolerance lies below the part of it that a null direction would leave unsolved.
    probe, probe_tolerance = system.regularity_probe()
    _, is_probe_solved = _refine(system, inverse, probe, probe_tolerance)
    return KKTSolution(unknown, is_regular=is_solved & is_probe_solved)
