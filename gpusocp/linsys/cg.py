"""Preconditioned conjugate gradients for a symmetric system M·x = rhs, in plain array code.

Geometric scaling and the trust region use it. Newton systems use the fused kernels of `krylov` instead.

It solves one system with vectors of shape (n,), or a batch of systems with vectors of shape (n, n_problems). A
`BatchScalar` is a float or a bool for one system, and a host array with an entry for each system of a batch.
`any_problem`, `scalar_not` and `scalar_where` are any, not and where for both kinds, and `nonzero_or(a, d)` is a, or d
where a is 0. `backend.dots` returns inner products, and `linear_combinations` each Σ weight·vector as a new vector.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..backends import Array, Backend
from ..backends.batch_scalars import BatchScalar, any_problem, nonzero_or, scalar_not, scalar_where


class CgOutcome(NamedTuple):
    """The last iterate, whether it was seen to meet the tolerance, and whether every p'Mp on the way was positive."""

    solution: Array
    is_solved: BatchScalar
    is_definite: BatchScalar


def conjugate_gradients(
    backend: Backend,
    product: Callable[[Array], Array],
    rhs: Array,
    tolerance: float,
    steps: int,
    diagonal: Array | None = None,
) -> CgOutcome:
    """Solve M·x = rhs from x = 0, where `product` is p ↦ M·p and the preconditioner is diag(`diagonal`), or I.

    With the residual r and the preconditioned residual z, a step is ρ = r'z, p ← z + (ρ/ρ_old)·p, α = ρ/p'Mp,
    x ← x + αp and r ← r − αMp. It stops once ‖r‖ ≤ `tolerance`, or p'Mp ≤ 0, or after `steps` steps. In a batch, a
    system that has stopped takes α = 0 until all have. The residual is tested before each step, so `is_solved` misses a
    solution that only the last step reaches.
    """
    # These are zeros of the shape of `rhs`, on its back end. With p = 0 the first ρ_old has no effect.
    solution = 0.0 * rhs
    p = 0.0 * rhs
    residual = rhs
    previous_rho = 1.0
    is_definite = True
    is_solved = False
    for _ in range(steps):
        z = residual if diagonal is None else residual / diagonal
        residual_norm2, rho = backend.dots((residual, residual), (residual, z))
        is_solved = residual_norm2 <= tolerance**2
        is_running = is_definite & scalar_not(is_solved)
        if not any_problem(is_running):
            break
        # `nonzero_or` keeps a system that has stopped from dividing by 0.
        beta = rho / nonzero_or(previous_rho, 1.0)
        (p,) = backend.linear_combinations([(1.0, z), (beta, p)])
        Mp = product(p)
        (curvature,) = backend.dots((p, Mp))
        # A solved system of a batch may have p = 0, whose curvature of 0 says nothing about M.
        is_definite = is_definite & (is_solved | (curvature > 0))
        alpha = scalar_where(is_running & is_definite, rho / nonzero_or(curvature, 1.0), 0.0)
        solution, residual = backend.linear_combinations([(1.0, solution), (alpha, p)], [(1.0, residual), (-alpha, Mp)])
        previous_rho = rho
    return CgOutcome(solution, is_solved, is_definite)
