"""The inexactness parameters of the augmented Lagrangian method: how accurately each subproblem is solved.

A factored Newton step costs the same however accurate it is, so a few subproblems are solved well. A matrix-free step
pays for every digit, so many are solved roughly. The matrix-free values were fitted to the counts of products on a
range of models. σ is the penalty, and the *outer residual* is the length of an outer step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..linsys import NewtonSolver


class Inexactness(NamedTuple):
    """The parameters for one kind of Newton solver.

    Attributes:
        inner_tol_factor: a subproblem is solved once its gradient is this multiple of the outer residual.
        loosening_penalty: the σ above which that multiple grows with √σ.
        min_tol_fraction: no gradient need be below this fraction of the one that should pass the termination check.
        forcing: the fraction of the gradient that a linear solve may leave as its residual.
        rho_times_sigma: σ times the weight ρ of the proximal term, which gives each subproblem one minimiser.
        stall_iterations: the number of outer iterations without halving the error that counts as a stall.
        ray_defect_fraction: an outer step is refined into a certificate of infeasibility once its defect, such as
            ‖A'y‖, is below this fraction of its progress, such as −b'y.
        min_ray_steps: the number of Newton and Krylov steps that such a refinement may always take.
    """

    inner_tol_factor: float
    loosening_penalty: float
    min_tol_fraction: float
    forcing: float
    rho_times_sigma: float
    stall_iterations: int
    ray_defect_fraction: float
    min_ray_steps: int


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
