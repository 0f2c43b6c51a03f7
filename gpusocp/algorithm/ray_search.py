"""Turning the steps of an augmented Lagrangian that diverges into a certificate.

Where there is no solution the steps tend to a ray, but they need a huge penalty to become an accurate one, and the
subproblems are then out of reach. A rough ray is instead sharpened by Newton's method on its own defect, which is a
subproblem without the costs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ..backends import Array
from ..linsys import NewtonSolver
from .certificates import LOOSE_TOLERANCE
from .monitor import Monitor
from .newton import newton_step
from .saddle import Saddle
from .subproblem import Subproblem

# A step is worth sharpening once its defect is below this share of its progress.
ROUGH = 1.0
# A ray that loses all but this share of its progress on the way was none.
COLLAPSE = 1e-2
# The first search may take this many products, and each later one as many as the whole solve before it.
LEAST_BUDGET = 1000
# Beside this penalty the quadratic costs are lost in rounding.
HUGE_PENALTY = 1e16
# ε is this multiple of the gradient over the size of x, which keeps the steps short while the defect is large.
DAMPING = 0.01
FORCING = 0.03


class RaySearch:
    """For a problem whose A, b and q have been scaled to a size near 1."""

    def __init__(self, problem: Saddle, linear: NewtonSolver, monitor: Monitor) -> None:
        self._problem, self._linear, self._monitor, self._meter = problem, linear, monitor, linear.meter
        self._first = self._rests_until = self._meter.products

    def follow(self, last: Subproblem, dx: Array, dy: Array) -> None:
        """Raise `Finished` if the step of the `last` subproblem is a certificate, or leads to one."""
        problem, origin = self._problem, self._problem.origin()
        dy = problem.project(dy)
        defects = [problem.project(problem.A.times(dx)), problem.A.transposed_times(dy)]
        x_slope, y_slope, *squares = problem.backend.dots((problem.q, dx), (problem.b, dy), *((v, v) for v in defects))
        is_x, is_y = (
            math.sqrt(square) < ROUGH * -slope for square, slope in zip(squares, (x_slope, y_slope), strict=True)
        )
        if not (is_x or is_y):
            return
        self._monitor.test_rays(dx, dy)
        if self._meter.products < self._rests_until:
            return
        began, z = self._meter.products, None if problem.H is None else origin.y
        if is_y:
            # The y of the point that is least infeasible has A'y = 0.
            search = Subproblem(replace(problem, q=origin.x), last.x, z, origin.y, HUGE_PENALTY, 0.0)
            self._sharpen(
                search, lambda: (problem.b, search.y, search.gradient_norm), -y_slope * HUGE_PENALTY / last.sigma
            )
        if is_x:
            # The nearest x with Px = 0 whose image lies in the cone.
            search = Subproblem(replace(problem, q=origin.x, b=origin.y), dx, z, origin.y, 1.0, 0.0)
            self._sharpen(search, lambda: (problem.q, search.x, search.gradient_norm + search.outer_residual), -x_slope)
        self._rests_until = 2 * self._meter.products - began

    def _sharpen(self, search: Subproblem, state: Callable[[], tuple[Array, Array, float]], expected: float) -> None:
        """`state` gives the cost, the ray and its defect. `expected` is the progress of the rough ray."""
        limit = self._meter.products + max(self._meter.products - self._first, LEAST_BUDGET)
        while self._meter.products < limit:
            cost, ray, defect = state()
            slope, square = self._problem.backend.dots((cost, ray), (search.x, search.x))
            if defect <= LOOSE_TOLERANCE * -slope:
                self._monitor.test_rays(search.x, search.y)
            size = -slope if ray is search.x else search.outer_residual**2 * search.sigma
            if not (size > COLLAPSE * expected and search.gradient_norm):
                return
            epsilon = DAMPING * search.gradient_norm / (1.0 + math.sqrt(square))
            if not newton_step(search, self._linear, epsilon, FORCING):
                return
