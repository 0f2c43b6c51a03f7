"""A Lasso on a working set: the best answer so far, the core's problem, and the exact finish."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...algorithm.saddle import Point
from ...algorithm.working_set import Bounds, Restricted
from ...backends import Backend, backend_for
from ...linsys import Meter, NewtonSolver
from ...linsys.choice import AdaptiveSolver
from .factor import GramFactor
from .finish import can_finish, finish, finish_with_care
from .frame import Frame
from .group_newton import GroupSolver
from .newton import GramSolver
from .objective import Objective
from .program import DualProgram

# With u and the multipliers both of size 1, larger first penalties cost more Newton steps than they save.
START_PENALTY = 1.0
# The last round's penalty is carried over, up to this over the gap: Newton's method needs to start within about 1/σ.
PENALTY_PER_GAP = 0.5
# The objective is flat at its minimum. Of two answers that it cannot tell apart, the later is the more accurate.
ROUNDING = 1e-14
# Where there is no exact finish, the core's residuals must come within this factor of the tolerance.
SHARPNESS = 10.0
# Each pass takes u closer to being orthogonal to the unpenalised features.
PROJECTIONS = 5
# The finish is tried once no more than this share of the support has changed since the core's last answer.
SETTLED_SHARE = 0.03

# Up to this support it costs far less than the scan that it may save, so it is always tried, and taken to its end.
SMALL_SUPPORT = 100


class Start(NamedTuple):
    """Where the last round ended."""

    coefficients: np.ndarray
    dual: np.ndarray | None
    sigma: float
    fell_short: bool  # whether the core failed to reach that round's accuracy


class RestrictedLasso(Restricted):
    """The best answer so far is in `fit` and `dual`. `objective` is on the frame's features."""

    # The gap is looked at after nearly every outer iteration: early rounds need little, and the finish may end any.
    first_tolerance, tightening = 1e-2, 0.2

    def __init__(
        self, backend: Backend, meter: Meter, objective: Objective, frame: Frame, start: Start, tol: float
    ) -> None:
        self._backend, self.meter, self.objective, self.frame = backend, meter, objective, frame
        self._start, self.sigma = start, start.sigma
        self._upper, self._lower, self.accuracy = math.inf, -math.inf, 0.0
        self._projection, self._tol = GramFactor(), tol
        self.try_coefficients(np.zeros(frame.count), frame.target)
        self.dual = np.zeros(frame.samples)

    @property
    def gap(self) -> float:
        return Bounds(self._upper, self._lower).gap

    def try_coefficients(self, coefficients: np.ndarray, residual: np.ndarray) -> None:
        fit = self.objective.fit(coefficients, float(residual @ residual))
        upper = self.objective.value(fit)
        if upper < self._upper * (1 + ROUNDING):
            self.fit, self._residual, self._upper = fit, residual, upper

    def forgive(self, slopes: np.ndarray, dual_squared: float) -> tuple[np.ndarray, float]:
        return self.objective.forgive(slopes, math.sqrt(dual_squared) * self.frame.rounding, self.fit.coefficients)

    def try_dual(self, dual: np.ndarray, slopes: np.ndarray) -> None:
        """Try the best multiple of u, once it has been moved off the unpenalised features."""
        objective, frame, penalty = self.objective, self.frame, self.objective.penalty
        is_blocking = np.zeros(frame.count, bool)
        for _ in range(PROJECTIONS):
            squared = float(dual @ dual)
            forgiven, cost = self.forgive(slopes, squared)
            summary = objective.dual(forgiven, squared, frame.target @ dual - cost)
            if penalty.ridge or not summary.unpenalised_squared > 0:
                break
            is_blocking |= (not penalty.positive) | (slopes > 0) | (self.fit.coefficients > 0)
            is_blocking &= penalty.spread(penalty.weights == 0)
            dual = dual - frame.fitted(frame.solver(is_blocking, 0.0, frame.norms, self._projection)(slopes))
            slopes = frame.slopes(dual)
        lower, multiple = objective.bound(summary)
        if lower > max(self._lower, 0.0):
            self.dual, self._lower = multiple * dual, lower

    def _try_pair(self, coefficients: np.ndarray, dual: np.ndarray | None, is_settled: bool) -> None:
        frame = self.frame
        residual = frame.target - frame.fitted(coefficients)
        self.try_coefficients(coefficients, residual)
        slopes = frame.slopes(residual)
        if is_settled and coefficients.any() and can_finish(self.objective, frame):
            self.is_rough = self.accuracy > self._tol and int(np.count_nonzero(coefficients)) > SMALL_SUPPORT
            finish(self, coefficients, residual, slopes, dual)
        if self.gap > self.accuracy:
            unit = float(np.linalg.norm(residual)) or 1.0 if self.objective.square_root else 1.0
            self.try_dual(residual / unit, slopes / unit)
            if dual is not None:
                self.try_dual(dual, frame.slopes(dual))

    def try_start(self, accuracy: float) -> None:
        """An earlier answer, or the last of a path, often has nearly the right support already."""
        self.accuracy = accuracy
        with np.errstate(all="ignore"):
            self._try_pair(self._start.coefficients, self._start.dual, is_settled=True)
            if self._start.fell_short and self.gap > accuracy and can_finish(self.objective, self.frame):
                finish_with_care(self, self.fit.coefficients, self._start.dual)

    def needs_core(self, accuracy: float) -> bool:
        self.try_start(accuracy)
        if self.gap <= accuracy:
            return False
        if self.frame.is_explicit:
            entries, side = self.frame.rows.size, min(self.frame.rows.shape)
            self._backend = backend_for(self._backend, entries, side**3 / 3 * self.frame.is_worth_factoring(side))
        with np.errstate(all="ignore"):
            self._program = DualProgram(self._backend, self.objective, self.frame, self.fit, self.dual)
            self.saddle = self._program.saddle
            # The last dual point is nearer the new one than its feasible multiple is, and keeps the support active.
            dual = self.dual if self._start.dual is None else self._start.dual
            self.sigma = max(START_PENALTY, min(self.sigma, PENALTY_PER_GAP / self.gap))
            self.start = self._program.point(self.fit.coefficients, self._residual, dual)
        self._support, self._steps_before = self.fit.coefficients != 0, self.meter.newton_steps
        return True

    def is_sharp(self, reached: float) -> bool:
        """The objective is flat at its minimum. So without the finish, a last answer needs more than a small gap."""
        return self.gap >= self._tol or can_finish(self.objective, self.frame) or reached <= SHARPNESS * self._tol

    def newton_solver(self, meter: Meter, choice: str) -> NewtonSolver | None:
        if self._backend.on_device or not self.frame.is_explicit or len(self._program.floors):
            return None
        is_plain_dense = not (self.frame.is_sparse or self.objective.penalty.ridge)
        has_groups = choice == "auto" and is_plain_dense and len(self._program.tail_rows)
        solver = (GroupSolver if has_groups else GramSolver)(self._program, meter)
        if choice not in ("auto", "direct") or math.isinf(solver.step_seconds()):
            return None
        # Sparse features are cheap to multiply by, and a ridge keeps the systems well conditioned, so CG may win there.
        return solver if choice == "direct" or is_plain_dense else AdaptiveSolver(solver)

    def offer(self, point: Point) -> float:
        with np.errstate(all="ignore"):
            coefficients, dual = self._program.answer(point)
            earlier, self._support = self._support, coefficients != 0
            used, changes = int(np.count_nonzero(coefficients)), int(np.count_nonzero(earlier != self._support))
            has_moved = self.meter.newton_steps > self._steps_before  # or else the finish has seen this point
            is_settled = has_moved and (used <= SMALL_SUPPORT or changes <= SETTLED_SHARE * used)
            self._try_pair(coefficients, dual, is_settled)
            if not is_settled and self.gap < self._tol:
                self._try_pair(coefficients, dual, True)
        return self.gap
