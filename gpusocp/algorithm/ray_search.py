"""Turning the steps of an augmented Lagrangian that diverges into a certificate.

Where there is no solution the steps tend to a ray, but they need a huge penalty to become an accurate one, and the
subproblems are then out of reach. A rough ray is instead sharpened by Newton's method on its own defect, which is a
subproblem without the costs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..backends import Array
from ..linsys import NewtonSolver
from .certificates import LOOSE_CERTIFICATE_TOL
from .inexactness import inexactness_of
from .monitor import Monitor
from .newton import newton_direction
from .saddle import SaddleProblem
from .subproblem import AlmSubproblem

# Beside this penalty the quadratic costs are lost in rounding.
HUGE_PENALTY = 1e16
# ε is this multiple of the gradient over the size of x, which keeps the steps short while the defect is large.
DAMPING = 0.01
# The defect has to fall by many orders, so its linear systems are solved further than a subproblem's.
FORCING = 0.03


class RaySearch:
    """For a problem whose A, b and q have been scaled to a size near 1."""

    def __init__(self, problem: SaddleProblem, newton_solver: NewtonSolver, monitor: Monitor) -> None:
        self._problem, self._newton_solver, self._monitor, self._stats = (
            problem,
            newton_solver,
            monitor,
            newton_solver.stats,
        )
        self._first = self._rests_until = self._steps

    @property
    def _steps(self) -> int:
        return self._stats.newton_steps + self._stats.krylov_steps

    def try_step(self, last: AlmSubproblem, dx: Array, dy: Array) -> None:
        """Raise `RunFinished` if the step of the `last` subproblem is a certificate, or leads to one."""
        problem, rough, dy = (
            self._problem,
            inexactness_of(self._newton_solver).ray_defect_fraction,
            self._problem.project(dy),
        )
        defects = problem.project(problem.A.times(dx)), problem.A.transposed_times(dy)
        x_slope, y_slope, *squares = problem.backend.dots((problem.q, dx), (problem.b, dy), *((v, v) for v in defects))
        is_x, is_y = math.sqrt(squares[0]) < rough * -x_slope, math.sqrt(squares[1]) < rough * -y_slope
        if not (is_x or is_y):
            return
        self._monitor.check_certificates(dx, dy)
        if self._steps < self._rests_until:
            return
        began, origin = self._steps, problem.zero_point()
        z = None if problem.H is None else origin.y
        if is_y:
            # The y of the point that is least infeasible has A'y = 0, and b'y = −‖y‖²/σ.
            search = AlmSubproblem(replace(problem, q=origin.x), last.x, z, origin.y, HUGE_PENALTY, 0.0)
            for _ in self._newton_steps(search):
                self._test(search, search.gradient_norm, search.sigma * search.outer_residual**2)
        if is_x:
            # The nearest x with Px = 0 whose image lies in the cone.
            search = AlmSubproblem(replace(problem, q=origin.x, b=origin.y), dx, z, origin.y, 1.0, 0.0)
            for _ in self._newton_steps(search):
                progress = -problem.backend.dots((problem.q, search.x))[0]
                self._test(search, search.gradient_norm + search.outer_residual, progress)
        self._rests_until = 2 * self._steps - began

    def _newton_steps(self, search: AlmSubproblem) -> Iterator[None]:
        """Pause before each step. A search may take as many steps as the whole solve before it."""
        limit = self._steps + max(self._steps - self._first, inexactness_of(self._newton_solver).min_ray_steps)
        while True:
            yield
            size = 1.0 + math.sqrt(self._problem.backend.dots((search.x, search.x))[0])
            epsilon = DAMPING * search.gradient_norm / size
            if self._steps >= limit or not epsilon > 0:
                return
            if not search.line_search_step(newton_direction(search, self._newton_solver, epsilon, FORCING)):
                return

    def _test(self, search: AlmSubproblem, defect: float, progress: float) -> None:
        if defect <= LOOSE_CERTIFICATE_TOL * progress:
            self._monitor.check_certificates(search.x, search.y)
