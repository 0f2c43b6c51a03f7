"""Turning the steps of a diverging augmented Lagrangian method into a ray: a certificate of infeasibility.

With the projection Π onto the cone K* of y, a ray is one of

    y in K* with the *defect* A'y = 0 and the *progress* −b'y > 0, which shows that no x is feasible;
    x with the defect Π(Ax) = 0, Px = 0 and the progress −q'x > 0, which shows that no y is feasible.

Where there is no solution, the outer steps (dx, dy) tend to a ray. But they need a huge penalty σ to become an accurate
one, and the subproblems are then too hard. So a rough ray is instead refined by Newton's method on its own defect. That
is an `AlmSubproblem`, min ½x'Px + q'x + ‖Π(y + σ(Ax − b))‖²/2σ, with y = 0 and with q, or both q and b, set to 0.
Its `outer_residual` is then ‖Π(σ(Ax − b))‖/σ. With a term −½y'Hy there is a further unknown z, which starts at 0.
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
# The Newton matrix gets εI, with ε = DAMPING·‖gradient‖/(1 + ‖x‖), to keep the steps short while the defect is large.
DAMPING = 0.01
# The defect has to fall by many orders, so its linear systems are solved further than a subproblem's.
FORCING = 0.03


class RaySearch:
    """Looks for a ray during one run, on a problem whose A, b and q are scaled to a size near 1.

    The monitor tests each candidate, and ends the run by raising `RunFinished` if it is a certificate. Work is counted
    in steps, Newton and Krylov together.
    """

    def __init__(self, problem: SaddleProblem, newton_solver: NewtonSolver, monitor: Monitor) -> None:
        self._problem = problem
        self._newton_solver = newton_solver
        self._monitor = monitor
        self._steps_at_start = self._steps
        self._earliest_next_search = self._steps

    @property
    def _steps(self) -> int:
        stats = self._newton_solver.stats
        return stats.newton_steps + stats.krylov_steps

    def try_step(self, last: AlmSubproblem, dx: Array, dy: Array) -> None:
        """Test the outer step (dx, dy) that the `last` subproblem gave, and refine it if it is roughly a ray."""
        problem = self._problem
        dy = problem.project(dy)  # a ray y must lie in K*, which a difference of two multipliers need not
        # Px is left out of this defect. It only selects candidates, and the monitor applies the full test.
        x_defect = problem.project(problem.A.times(dx))
        y_defect = problem.A.transposed_times(dy)
        q_dx, b_dy, x_defect_squared, y_defect_squared = problem.backend.dots(
            (problem.q, dx), (problem.b, dy), (x_defect, x_defect), (y_defect, y_defect)
        )
        # A step is roughly a ray if its defect is below this fraction of its progress. `inexactness_of` has one set of
        # such parameters for Newton solvers that factor, and one for those that iterate.
        rough_tolerance = inexactness_of(self._newton_solver).ray_defect_fraction
        dx_is_rough_ray = math.sqrt(x_defect_squared) < rough_tolerance * -q_dx
        dy_is_rough_ray = math.sqrt(y_defect_squared) < rough_tolerance * -b_dy
        if not (dx_is_rough_ray or dy_is_rough_ray):
            return
        self._monitor.check_certificates(dx, dy)

        if self._steps < self._earliest_next_search:
            return
        steps_before = self._steps
        if dy_is_rough_ray:
            # The y ray is derived from the least infeasible x, so its search starts at the iterate and not at dy.
            self._refine_y_ray(last.x)
        if dx_is_rough_ray:
            self._refine_x_ray(dx)
        # After a search that failed, the method itself gets as many steps as the search took.
        self._earliest_next_search = 2 * self._steps - steps_before

    def _refine_y_ray(self, start: Array) -> None:
        """Minimise the infeasibility ‖Π(Ax − b)‖², from x = `start`.

        There y = σΠ(Ax − b) is a ray: the gradient A'y is 0, and −b'y = ‖y‖²/σ. The outer residual is ‖y‖/σ.
        """
        zero = self._problem.zero_point()
        z = None if self._problem.H is None else zero.y
        # The huge σ makes the quadratic costs negligible, so only infeasibility counts. ρ = 0 drops the proximal term.
        search = AlmSubproblem(replace(self._problem, q=zero.x), start, z, zero.y, sigma=HUGE_PENALTY, rho=0.0)
        for _ in self._newton_iterates(search):
            self._test(search, defect=search.gradient_norm, progress=search.sigma * search.outer_residual**2)

    def _refine_x_ray(self, rough_ray: Array) -> None:
        """Minimise ½x'Px + ½‖Π(Ax)‖² from `rough_ray`, which leads to a nearby x with Px = 0 and no defect.

        The outer residual of this subproblem is ‖Π(Ax)‖.
        """
        problem = self._problem
        zero = problem.zero_point()
        z = None if problem.H is None else zero.y
        # Here Px = 0 is part of the goal, so σ = 1 gives P the same weight as the constraints.
        search = AlmSubproblem(replace(problem, q=zero.x, b=zero.y), rough_ray, z, zero.y, sigma=1.0, rho=0.0)
        for _ in self._newton_iterates(search):
            (q_x,) = problem.backend.dots((problem.q, search.x))
            # The gradient is Px + A'Π(Ax), so the sum is small only if both Px and Π(Ax) are.
            self._test(search, defect=search.gradient_norm + search.outer_residual, progress=-q_x)

    def _newton_iterates(self, search: AlmSubproblem) -> Iterator[None]:
        """Take Newton steps on `search`, and yield before each one so that the caller can test the iterate.

        A search may take as many steps as the whole run before it, so that it at most doubles the work, and
        always `min_ray_steps`. It also ends at a gradient of 0 or NaN, or when the line search cannot move.
        """
        allowance = max(self._steps - self._steps_at_start, inexactness_of(self._newton_solver).min_ray_steps)
        step_limit = self._steps + allowance
        while True:
            yield
            (x_squared,) = self._problem.backend.dots((search.x, search.x))
            epsilon = DAMPING * search.gradient_norm / (1.0 + math.sqrt(x_squared))
            if self._steps >= step_limit or not epsilon > 0:
                return
            direction = newton_direction(search, self._newton_solver, epsilon, FORCING)
            if not search.line_search_step(direction):
                return

    def _test(self, search: AlmSubproblem, defect: float, progress: float) -> None:
        """Pass the iterate to the monitor's full test once it has a chance there."""
        if defect <= LOOSE_CERTIFICATE_TOL * progress:
            self._monitor.check_certificates(search.x, search.y)
