"""How hard each subproblem is solved, which depends on what a Newton step costs.

A factored step costs the same however accurate it is, so a few subproblems are solved well. An iterated one pays for
every digit, so many are solved roughly. Its figures are fitted to the products on a range of models.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..linsys import NewtonSolver


class Pace(NamedTuple):
    inner_share: float  # a subproblem is solved once its gradient is this multiple of the outer residual
    loose_penalty: float  # above which that multiple grows with √σ
    floor_share: float  # no gradient need be below this share of the residual that would pass the judge
    forcing: float  # the share of the gradient that a linear solve may leave
    proximal: float  # ρ times σ. It gives each subproblem one minimiser
    patience: int  # outer iterations without halving the error that count as a stall
    rough_ray: float  # a step is sharpened into a ray once its defect is below this share of its progress
    ray_steps: int  # the Newton and Krylov steps that this may always take


FACTORED = Pace(
    inner_share=0.1,
    loose_penalty=math.inf,
    floor_share=0.03,
    forcing=1e-3,
    proximal=1e-4,
    patience=30,
    rough_ray=0.01,
    ray_steps=20,
)
ITERATED = Pace(
    inner_share=3.0,
    loose_penalty=10.0,
    floor_share=0.3,
    forcing=0.15,
    proximal=0.03,
    patience=100,
    rough_ray=1.0,
    ray_steps=1000,
)


def pace_of(linear: NewtonSolver) -> Pace:
    return FACTORED if linear.is_direct else ITERATED
