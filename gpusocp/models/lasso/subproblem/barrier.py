"""A barrier method for a Lasso on a working set, for groups whose columns are in unequal units.

A group's cone can be rescaled only as a whole, so the conic solver has to work with its columns as they are, and it
stalls if their norms are far apart. Newton's method on a barrier function does not depend on those units.

With v = (w, r), every Lasso is a sum of norms and squares of v subject to Xw + r = y (see `smoothing`). The method
follows the minimiser v(μ) of the smoothed problem as μ falls. The tangent of that path predicts the next minimiser,
and its end at μ = 0 gives the answer and tells which coefficients are 0. Answers are judged by their duality gap alone.
"""

from __future__ import annotations

import math

import numpy as np

from ....algorithm.subproblem import UNIT_ROUNDOFF
from ....backends import Array
from ....backends.dense import pivoted_qr
from ....linsys import SolveStats
from ....linsys.span import RANK_CUTOFF, squared_row_norms
from ..working_set.restricted_design import MAX_QR_ENTRIES
from .best_iterate import BestPrimalDual
from .polish import EXACT_FIT
from .smoothing import BarrierNewtonSystem, BarrierStep, SumOfNorms

# The conic solver needs ever more steps once a column is shorter than its group's mean by more than this factor.
UNEQUAL_NORMS = 100.0
# One QR factorisation may take this many operations. A solve takes some dozens of them.
STEP_FLOPS = 1e11
# μ falls by this factor at a time, until it is lost in the rounding of the objective.
MU_FACTOR = 0.1
LEAST_MU = 1e-16
# A point is near enough to the path once Newton's decrement is below this. A full step is then safe.
CENTRED = 0.5
# Only rounding keeps Newton's method from the path for this many steps.
CENTRING_STEPS = 50
# The line search shortens a step by this factor, and no step goes further than this share of the way to a bound.
BACKTRACKING = 0.7
TO_BOUNDARY = 0.99
# The end of the tangent is far more accurate than v(μ), so it is tried once v(μ) is within this factor of the accuracy.
EARLY_TRY = 1e2
# Along the tangent to μ = 0, a coefficient in use keeps its size, an idle one loses all of it, and one at a tie half.
KEPT_SHARE = 0.75
# As in the Levenberg-Marquardt method, a column gets the curvature of this share of its norm, so that rounding cannot
# drive dependent columns apart. Unpenalised columns have no other curvature, and need more.
DAMPING = 1e-13
UNPENALISED_DAMPING = 1e-7
# The barrier keeps a positive feature's part of the fit from growing far beyond this multiple of y.
POSITIVE_SIZE = 100.0
# An error in Xw + r = y within this many roundings of its terms is not corrected, since r may be smaller still.
DRIFT_ROUNDINGS = 10.0


def can_use_barrier(best_pair: BestPrimalDual) -> bool:
    """Whether the features are at hand, and few enough for dense QR factors."""
    restricted_design = best_pair.restricted_design
    rank = min(restricted_design.n_features + 1, restricted_design.n_samples)
    flops = 4.0 * (restricted_design.n_features + restricted_design.n_samples) * rank**2
    return (
        restricted_design.is_explicit
        and restricted_design.n_features * restricted_design.n_samples <= MAX_QR_ENTRIES
        and flops <= STEP_FLOPS
    )


def has_unequal_groups(best_pair: BestPrimalDual) -> bool:
    """Whether some column that is not 0 is far shorter than the mean of its group, which is penalised."""
    restricted_design = best_pair.restricted_design
    penalty = best_pair.objective.penalty
    if penalty.labels is None:
        return False
    squares = restricted_design.norms**2
    mean_squares = penalty.group_sums(squares) / penalty.group_sums(np.ones_like(squares))
    is_short = UNEQUAL_NORMS**2 * squares < penalty.broadcast_to_features(mean_squares * (penalty.weights > 0))
    return bool((is_short & (restricted_design.norms > restricted_design.product_rounding)).any())


def _basis(rows: Array, rounding: Array, target: Array) -> Array:
    """Return orthonormal columns that span the rows and y, without the directions that are only rounding.

    At an exact fit the loss no longer holds u near 0, and u would grow along such a direction.
    """
    factor, order = pivoted_qr(rows / rounding[:, None], RANK_CUTOFF)
    rank = int(np.count_nonzero(np.abs(factor.diagonal()) > 1.0))
    basis, upper = np.linalg.qr(np.concatenate((rows[order[:rank]], target[None])).T)
    has_outside = len(upper) > rank and abs(float(upper[rank, rank])) > EXACT_FIT * float(np.linalg.norm(target))
    return basis[:, : rank + has_outside]


class _Path:
    """The point v = (w, r) and the multiplier u as μ falls. w is sorted by group, and r and u are in a `_basis`."""

    def __init__(self, best_pair: BestPrimalDual, stats: SolveStats, features: Array, rows: Array) -> None:
        restricted_design = best_pair.restricted_design
        xp = restricted_design.xp
        self._best_pair = best_pair
        self._stats = stats
        self._features = features
        self._basis = _basis(rows, restricted_design.product_rounding[features], restricted_design.y)
        self._target = restricted_design.y @ self._basis
        self._columns = np.concatenate((rows @ self._basis, xp.eye(len(self._target))))
        self._norms = np.sqrt(squared_row_norms(self._columns))
        self._is_coefficient = xp.arange(len(self._norms)) < len(features)
        self._function = function = self._sum_of_norms()
        limits = function.limits[function.labels]
        # On the path, the duality gap is at most μ times this.
        self.degree = 2 * len(function.limits) + int(np.count_nonzero(function.is_positive))

        y_norm = math.sqrt(restricted_design.y_norm2)
        power = 1 if best_pair.objective.square_root else 2
        self.mu = y_norm**power / self.degree
        self._least_value = (UNIT_ROUNDOFF * y_norm) ** power
        is_unpenalised = (limits == 0) & (function.curvatures == 0)
        self._least_damping = is_unpenalised * (UNPENALISED_DAMPING * self._norms) ** 2 * y_norm ** (power - 2)
        start = np.minimum(self.mu / limits, y_norm / (len(features) * self._norms))
        self.v = np.where(function.is_positive, start, 0.0)
        self.v[len(features) :] = self._target - self.v @ self._columns
        self.u = function.gradient(self.v, self.mu)[len(features) :]

    def _sum_of_norms(self) -> SumOfNorms:
        """Return the objective as a function of v. The residual is its last group."""
        xp = self._best_pair.restricted_design.xp
        alpha, square_root, penalty = self._best_pair.objective
        groups = penalty.broadcast_to_features(xp.arange(len(penalty.weights)))[self._features]
        present = np.unique(groups)
        return SumOfNorms(
            labels=np.concatenate((np.searchsorted(present, groups), xp.full(len(self._target), len(present)))),
            limits=np.concatenate((alpha * penalty.weights[present], xp.full(1, float(square_root)))),
            curvatures=np.where(self._is_coefficient, penalty.ridge, float(not square_root)),
            is_positive=self._is_coefficient & penalty.positive,
            sizes=POSITIVE_SIZE * math.sqrt(self._best_pair.restricted_design.y_norm2) / self._norms,
        )

    @property
    def value(self) -> float:
        """The objective at v without smoothing, or the rounding in the loss if that is more."""
        function = self._function
        squares = self.v * self.v
        value = float(function.limits @ np.sqrt(function.sums(squares)) + 0.5 * function.curvatures @ squares)
        return max(value, self._least_value)

    def _factor(self, v: Array, is_fixed: Array = None) -> BarrierNewtonSystem:
        """Return Newton's equations at v. The variables that `is_fixed` marks must be 0, and stay so."""
        self._stats.newton_steps += 1
        # ‖u‖²/objective turns a squared change of the fit into a change of the objective.
        damping = self._least_damping + (DAMPING * self._norms) ** 2 * (float(self.u @ self.u) / self.value)
        if is_fixed is not None:
            damping = np.where(is_fixed, math.inf, damping)
        return BarrierNewtonSystem(self._function, self._columns, v, self.mu, damping)

    def _drift(self) -> Array:
        """Return y − Xw − r, or 0 if that is only the rounding in computing it."""
        error = self._target - self.v @ self._columns
        rounding = DRIFT_ROUNDINGS * UNIT_ROUNDOFF * (np.abs(self.v) @ self._norms)
        return error * (np.linalg.norm(error) > rounding)

    def _longest_step(self, direction: Array) -> float:
        """Return the step length, at most 1, that keeps the positive variables clear of 0."""
        fastest = float(np.where(self._function.is_positive, -direction / self.v, 0.0).max())
        return TO_BOUNDARY / max(fastest, TO_BOUNDARY)

    def _step_length(self, step: BarrierStep, decrement: float) -> float:
        """Backtrack until f_μ still falls at the step's end. Its slope shows that long after its values cannot."""
        length = self._longest_step(step.primal)
        safe_length = 1.0 / (1.0 + decrement)  # as for any self-concordant function
        Xtu = self._columns @ step.dual
        while length > safe_length and decrement > CENTRED:
            gradient = self._function.gradient(self.v + length * step.primal, self.mu)
            if float((gradient - Xtu) @ step.primal) <= 0:
                break
            length *= BACKTRACKING
        return length

    def centre(self) -> BarrierStep | None:
        """Move to the path. Return its tangent, as the change in v and u from here to μ = 0, or None on failure."""
        for _ in range(CENTRING_STEPS):
            if self._stats.seconds_left < 0:
                return None
            system = self._factor(self.v)
            step = system.solve(self._function.gradient(self.v, self.mu), self._drift(), self.u)
            decrement = math.sqrt(step.squared_norm / self.mu)
            if not math.isfinite(decrement):
                return None
            change = -self.mu * self._function.gradient_by_mu(self.v, self.mu)
            self.v = self.v + self._step_length(step, decrement) * step.primal
            self.u = step.dual
            if decrement < CENTRED:
                return system.solve(change, np.zeros_like(self.u), np.zeros_like(self.u))
        return None

    def advance(self, tangent: BarrierStep) -> None:
        """Lower μ, and move along the tangent."""
        direction = (1.0 - MU_FACTOR) * tangent.primal
        self.v = self.v + self._longest_step(direction) * direction
        self.mu *= MU_FACTOR

    def _coefficients(self, v: Array) -> Array:
        """Return w in the order of the working set."""
        restricted_design = self._best_pair.restricted_design
        coefficients = restricted_design.xp.zeros(restricted_design.n_features)
        coefficients[self._features] = v[: len(self._features)]
        return coefficients

    def offer(self, v: Array, u: Array) -> None:
        """Give the answer the coefficients in v and the dual point u."""
        restricted_design = self._best_pair.restricted_design
        coefficients = self._coefficients(v)
        if self._best_pair.objective.penalty.positive:
            coefficients = np.maximum(coefficients, 0.0)
        self._best_pair.try_coefficients(coefficients, restricted_design.y - restricted_design.matvec(coefficients))
        dual = self._basis @ u
        self._best_pair.try_dual(dual, restricted_design.rmatvec(dual))

    def offer_limit(self, tangent: BarrierStep) -> None:
        """Offer the end of the tangent, with exact zeros for the coefficients that vanish along it."""
        restricted_design = self._best_pair.restricted_design
        function = self._function
        end = self.v + tangent.primal
        is_idle = function.sums(end * self.v) < KEPT_SHARE * function.sums(self.v * self.v)
        is_zero = (is_idle & (function.limits > 0))[function.labels] & self._is_coefficient
        is_zero |= function.is_positive & (end < KEPT_SHARE * self.v)
        end = np.where(is_zero, 0.0, end)
        # A long column's small coefficient can be a large part of the fit, which the other variables must take over.
        system = self._factor(np.where(is_zero, 0.0, self.v), is_zero)
        # The error is taken from the data and not from the basis, whose rounding would show at an exact fit.
        error = (restricted_design.y - restricted_design.matvec(self._coefficients(end))) @ self._basis - end[
            len(self._features) :
        ]
        end += system.solve(np.zeros_like(end), error, np.zeros_like(self.u)).primal
        self.offer(end, self.u + tangent.dual)


def solve_by_barrier(best_pair: BestPrimalDual, stats: SolveStats) -> None:
    """Improve the answer until it is accurate, or until rounding or the time limit ends the path."""
    restricted_design = best_pair.restricted_design
    labels = best_pair.objective.penalty.labels
    features = restricted_design.xp.arange(restricted_design.n_features) if labels is None else np.argsort(labels)
    rows = restricted_design.dense_rows(features)
    usable = np.flatnonzero(np.sqrt(squared_row_norms(rows)) > restricted_design.product_rounding[features])
    if not len(usable):
        return
    path = _Path(best_pair, stats, features[usable], rows[usable])
    while (tangent := path.centre()) is not None:
        if path.degree * path.mu < EARLY_TRY * best_pair.accuracy * path.value:
            path.offer_limit(tangent)
        if best_pair.is_accurate or path.mu < LEAST_MU * path.value:
            break
        path.advance(tangent)
    if not best_pair.is_accurate:
        path.offer(path.v, path.u)
