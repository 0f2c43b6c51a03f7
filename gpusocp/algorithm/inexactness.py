"""How hard each subproblem is solved, which depends on what a Newton step costs.

A factored step costs the same however accurate it is, so a few subproblems are solved well. An iterated one pays for
every digit, so many are solved roughly. Its figures are fitted to the products on a range of models.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..linsys import NewtonSolver


class Inexactness(NamedTuple):
    inner_tol_factor: float  # a subproblem is solved once its gradient is this multiple of the outer residual
    loosening_penalty: float  # above which that multiple grows with √σ
    min_tol_fraction: float  # no gradient need be below this share of the residual that would pass the judge
    forcing: float  # the share of the gradient that a linear solve may leave
    rho_times_sigma: float  # ρ times σ. It gives each subproblem one minimiser
    stall_iterations: int  # outer iterations without halving the error that count as a stall
    ray_defect_fraction: float  # a step is sharpened into a ray once its defect is below this share of its progress
    min_ray_steps: int  # the Newton and Krylov steps that this may always take


FACTORED = Inexactness(
    inner_tol_factor=0.1,
    loosening_penalty=math.inf,
    min_tol_fraction=0.03,
    forcing=1e-3,
    rho_times_sigma=1e-4,
    stall_iterations=30,
    ray_defect_fraction=0.01,
    min_ray_steps=20,
)
MATRIX_FREE = Inexactness(
    inner_tol_factor=3.0,
    loosening_penalty=10.0,
    min_tol_fraction=0.3,
    forcing=0.15,
    rho_times_sigma=0.03,
    stall_iterations=100,
    ray_defect_fraction=1.0,
    min_ray_steps=1000,
)


def inexactness_of(newton_solver: NewtonSolver) -> Inexactness:
    return FACTORED if newton_solver.is_direct else MATRIX_FREE
