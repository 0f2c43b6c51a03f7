"""One round on a Lasso's working set: the exact finish from the last answer, and where that is not enough the core.

The barrier method goes before the core if a group's columns are in unequal units, or if the last round fell short.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...algorithm.saddle import Point
from ...algorithm.working_set import CoreTask
from ...backends import Array
from ...linsys import Meter, NewtonSolver
from ...linsys.choice import AdaptiveSolver
from ...settings import Settings
from .answer import Answer
from .barrier import can_use_barrier, has_unequal_groups, solve_by_barrier
from .finish import can_finish, finish, finish_with_care
from .newton import LassoSolver
from .program import DualProgram

# With u and the multipliers both of size 1, larger first penalties cost more Newton steps than they save.
START_PENALTY = 1.0
# The gap is looked at after nearly every outer iteration: early rounds need little, and the finish may end any.
FIRST_TOLERANCE, TIGHTENING = 1e-2, 0.2
# Where there is no exact finish, the core's residuals must come within this factor of the tolerance.
SHARPNESS = 10.0
# The finish is tried once the core leaves the support as it was. Up to this support it costs far less than the scan
# that it may save, so it is always tried, and taken to its end.
SMALL_SUPPORT = 100


class Start(NamedTuple):
    """Where the last round ended."""

    coefficients: Array
    dual: Array  # or None
    fell_short: bool  # whether the core failed to reach that round's accuracy


class Round:
    """Improves an `Answer`."""

    def __init__(self, answer: Answer, start: Start, meter: Meter, settings: Settings) -> None:
        self._answer, self._start, self._meter, self._settings = answer, start, meter, settings
        self._is_used, self._steps = start.coefficients != 0, meter.newton_steps  # at the last point

    def _try_pair(self, coefficients: Array, dual: Array, is_settled: bool) -> None:
        answer, frame = self._answer, self._answer.frame
        residual, used = frame.target - frame.fitted(coefficients), int(np.count_nonzero(coefficients))
        answer.try_coefficients(coefficients, residual)
        slopes = frame.slopes(residual)
        if is_settled and used and can_finish(answer):
            is_rough = answer.accuracy > self._settings.tol and used > SMALL_SUPPORT
            finish(answer, self._meter, coefficients, residual, slopes, dual, is_rough)
        if not answer.is_accurate:
            unit = float(np.linalg.norm(residual)) or 1.0 if answer.objective.square_root else 1.0
            answer.try_dual(residual / unit, slopes / unit)
            if dual is not None:
                answer.try_dual(dual, frame.slopes(dual))

    def try_start(self) -> None:
        """An earlier answer, or the last of a path, often has nearly the right support already."""
        self._try_pair(self._start.coefficients, self._start.dual, is_settled=True)
        if self._start.fell_short and not self._answer.is_accurate and can_finish(self._answer):
            finish_with_care(self._answer, self._meter, self._start.dual)

    def prepare(self) -> CoreTask | None:
        """Return what is left for the core, if anything."""
        answer, start = self._answer, self._start
        self.try_start()
        needs_barrier = start.fell_short or has_unequal_groups(answer)
        if needs_barrier and not answer.is_accurate and can_use_barrier(answer):
            solve_by_barrier(answer, self._meter)
        if answer.is_accurate:
            return None
        program = DualProgram(answer)
        # The last dual point is nearer the new one than its feasible multiple is, and keeps the support active.
        point = program.point(
            answer.fit.coefficients, answer.residual, answer.dual if start.dual is None else start.dual
        )
        self._is_used, self._steps = answer.fit.coefficients != 0, self._meter.newton_steps

        def offer(point: Point, reached: float) -> bool:
            return self._offer(*program.read(point), reached)

        return CoreTask(
            program.saddle, point, START_PENALTY, offer, self._newton_solver(program), FIRST_TOLERANCE, TIGHTENING
        )

    def _newton_solver(self, program: DualProgram) -> NewtonSolver | None:
        choice = self._settings.linear_solver
        if choice not in ("auto", "direct"):
            return None
        solver = LassoSolver(program, self._meter, may_iterate=choice == "auto")
        if choice == "direct":
            if math.isinf(solver.step_seconds()):
                raise MemoryError("linear_solver='direct' needs more memory than there is; use 'auto' or 'cg'")
            return solver
        # Sparse features are cheap to multiply by, and a ridge keeps the systems well conditioned, so CG may win there.
        is_factored = program.frame.is_dense and not program.penalty.ridge and solver.step_seconds() < math.inf
        return solver if is_factored else AdaptiveSolver(solver)

    def _offer(self, coefficients: Array, dual: Array, reached: float) -> bool:
        answer, tol, earlier, self._is_used = self._answer, self._settings.tol, self._is_used, coefficients != 0
        has_moved = self._meter.newton_steps > self._steps  # or else the finish has seen this point
        is_settled = has_moved and bool(
            np.count_nonzero(coefficients) <= SMALL_SUPPORT or (earlier == self._is_used).all()
        )
        self._try_pair(coefficients, dual, is_settled)
        if not is_settled and answer.gap < tol and can_finish(answer):
            self._try_pair(coefficients, dual, True)
        # The objective is flat at its minimum. So without the finish, a last answer needs more than a small gap.
        return answer.is_accurate and (answer.gap >= tol or can_finish(answer) or reached <= SHARPNESS * tol)
