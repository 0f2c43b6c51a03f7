"""One round on a Lasso's working set: the exact finish from the last answer, and where that is not enough the core.

The barrier method goes before the core if a group's columns are in unequal units, or if the last round fell short.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....algorithm.saddle import Point
from ....algorithm.working_set import ConicSubproblem
from ....backends import Array
from ....linsys import NewtonSolver, SolveStats
from ....linsys.choice import AdaptiveSolver
from ....settings import Settings
from .barrier import can_use_barrier, has_unequal_groups, solve_by_barrier
from .best_iterate import BestPrimalDual
from .conic_form import DualConicForm
from .newton import LassoNewtonSolver
from .polish import can_polish, polish, polish_monotone

# With u and the multipliers both of size 1, larger first penalties cost more Newton steps than they save.
START_PENALTY = 1.0
# The gap is looked at after nearly every outer iteration: early rounds need little, and the finish may end any.
FIRST_TOLERANCE, TIGHTENING = 1e-2, 0.2
# Where there is no exact finish, the core's residuals must come within this factor of the tolerance.
SHARPNESS = 10.0
# The finish is tried once the core leaves the support as it was. Up to this support it costs far less than the scan
# that it may save, so it is always tried, and taken to its end.
SMALL_SUPPORT = 100


class SubproblemStart(NamedTuple):
    """Where the last round ended."""

    coefficients: Array
    u: Array  # or None
    missed_accuracy: bool  # whether the core failed to reach that round's accuracy


class LassoSubproblem:
    """Improves an `BestPrimalDual`."""

    def __init__(
        self, best_pair: BestPrimalDual, start: SubproblemStart, stats: SolveStats, settings: Settings
    ) -> None:
        self._best_pair, self._start, self._stats, self._settings = best_pair, start, stats, settings
        self._is_used, self._steps = start.coefficients != 0, stats.newton_steps  # at the last point

    def _try_pair(self, coefficients: Array, dual: Array, is_settled: bool) -> None:
        best_pair, restricted_design = self._best_pair, self._best_pair.restricted_design
        residual, used = (
            restricted_design.y - restricted_design.matvec(coefficients),
            int(np.count_nonzero(coefficients)),
        )
        best_pair.try_coefficients(coefficients, residual)
        Xtu = restricted_design.rmatvec(residual)
        if is_settled and used and can_polish(best_pair):
            is_rough = best_pair.accuracy > self._settings.tol and used > SMALL_SUPPORT
            polish(best_pair, self._stats, coefficients, residual, Xtu, dual, is_rough)
        if not best_pair.is_accurate:
            unit = float(np.linalg.norm(residual)) or 1.0 if best_pair.objective.square_root else 1.0
            best_pair.try_dual(residual / unit, Xtu / unit)
            if dual is not None:
                best_pair.try_dual(dual, restricted_design.rmatvec(dual))

    def try_start(self) -> None:
        """An earlier answer, or the last of a path, often has nearly the right support already."""
        self._try_pair(self._start.coefficients, self._start.u, is_settled=True)
        if self._start.missed_accuracy and not self._best_pair.is_accurate and can_polish(self._best_pair):
            polish_monotone(self._best_pair, self._stats, self._start.u)

    def conic_subproblem(self) -> ConicSubproblem | None:
        """Return what is left for the core, if anything."""
        best_pair, start = self._best_pair, self._start
        self.try_start()
        needs_barrier = start.missed_accuracy or has_unequal_groups(best_pair)
        if needs_barrier and not best_pair.is_accurate and can_use_barrier(best_pair):
            solve_by_barrier(best_pair, self._stats)
        if best_pair.is_accurate:
            return None
        conic_form = DualConicForm(best_pair)
        # The last dual point is nearer the new one than its feasible multiple is, and keeps the support active.
        point = conic_form.conic_point(
            best_pair.primal.coefficients, best_pair.residual, best_pair.u if start.u is None else start.u
        )
        self._is_used, self._steps = best_pair.primal.coefficients != 0, self._stats.newton_steps

        def offer(point: Point, reached: float) -> bool:
            return self._offer(*conic_form.primal_and_dual(point), reached)

        return ConicSubproblem(
            conic_form.saddle, point, START_PENALTY, offer, self._newton_solver(conic_form), FIRST_TOLERANCE, TIGHTENING
        )

    def _newton_solver(self, conic_form: DualConicForm) -> NewtonSolver | None:
        choice = self._settings.linear_solver
        if choice not in ("auto", "direct"):
            return None
        solver = LassoNewtonSolver(conic_form, self._stats, may_iterate=choice == "auto")
        if choice == "direct":
            if math.isinf(solver.step_seconds()):
                raise MemoryError("linear_solver='direct' needs more memory than there is; use 'auto' or 'cg'")
            return solver
        # Sparse features are cheap to multiply by, and a ridge keeps the systems well conditioned, so CG may win there.
        is_factored = (
            conic_form.restricted_design.is_dense and not conic_form.penalty.ridge and solver.step_seconds() < math.inf
        )
        return solver if is_factored else AdaptiveSolver(solver)

    def _offer(self, coefficients: Array, dual: Array, reached: float) -> bool:
        best_pair, tol, earlier, self._is_used = self._best_pair, self._settings.tol, self._is_used, coefficients != 0
        has_moved = self._stats.newton_steps > self._steps  # or else the finish has seen this point
        is_settled = has_moved and bool(
            np.count_nonzero(coefficients) <= SMALL_SUPPORT or (earlier == self._is_used).all()
        )
        self._try_pair(coefficients, dual, is_settled)
        if not is_settled and best_pair.gap < tol and can_polish(best_pair):
            self._try_pair(coefficients, dual, True)
        # The objective is flat at its minimum. So without the finish, a last answer needs more than a small gap.
        return best_pair.is_accurate and (best_pair.gap >= tol or can_polish(best_pair) or reached <= SHARPNESS * tol)
