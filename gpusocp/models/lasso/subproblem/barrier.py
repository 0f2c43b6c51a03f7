"""A barrier method for a Lasso on a working set, for groups whose columns are in unequal units.

A group's cone can be rescaled only as a whole, so the conic solver has to work with its columns as they are, and it
stalls if their norms are far apart. Newton's method on a barrier function does not depend on those units. The module
`solve` also turns to it after any round that fell short of its accuracy.

X (n, k) and y (n,) are those of the set. With the coefficients w and the residual r as the variables z = (w, r), and
the datafit written as a·‖r‖ + ½·c·‖r‖², a Lasso is

    minimise α·Σ_g v_g·‖w_g‖ + ½·ridge·‖w‖² + a·‖r‖ + ½·c·‖r‖²    subject to Xw + r = y, and perhaps w ≥ 0,

where v_g is the penalty weight of the group g. The multiplier of the equations is the dual point u. `smoothing`
replaces this objective by a smooth f_μ, with logarithmic barriers of weight μ, and solves its Newton equations.

The method follows the central path, which is the minimiser z(μ), as μ falls. The path's tangent predicts the next
minimiser, and its end at μ = 0 gives the solution and tells which coefficients are 0. Points go to a `BestPrimalDual`,
which keeps the best, and `is_accurate` once their duality gap is small enough. Nothing else decides on success.

That `best_pair` also holds the problem: its `objective` is (α, datafit, penalty), and its `restricted_design` has X and
y. There `norms` are the ‖Xⱼ‖, `product_rounding` is the rounding error in each Xⱼ'u for ‖u‖ = 1, and `matvec` and
`rmatvec` multiply by X and X'. The penalty has the v_g as `weights`, and each feature's group in `labels`, which is
None if each feature is a group. `broadcast_to_features` gives each feature the value of its group.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math

import numpy as np

from ....algorithm.subproblem import UNIT_ROUNDOFF
from ....backends import Array
from ....backends.dense import pivoted_qr
from ....linsys import SolveStats
from ....linsys.span import RANK_CUTOFF, squared_row_norms
from ..datafits import EXACT_FIT
from ..working_set.gram_solvers import MAX_QR_ENTRIES
from .best_iterate import BestPrimalDual
from .smoothing import BarrierNewtonSystem, BarrierStep, SumOfNorms

# The conic solver needs ever more steps once a column is shorter than its group's mean by more than this factor.
UNEQUAL_NORMS = 100.0
# One QR factorisation may take this many operations. A solve takes some dozens of them.
STEP_FLOPS = 1e11
# μ falls by this factor at a time...
MU_FACTOR = 0.1
# ...until it is this fraction of the objective, and lost in its rounding.
MIN_RELATIVE_MU = 1e-16
# A point is near enough to the path once Newton's decrement is below this. A full step is then safe.
CENTRED_DECREMENT = 0.5
# Only rounding keeps Newton's method from the path for this many steps.
CENTRING_STEPS = 50
# The line search shortens a step by this factor.
BACKTRACKING = 0.7
# No step goes further than this fraction of the way to a bound.
TO_BOUNDARY = 0.99
# The end of the tangent is far more accurate than z(μ), so it is tried once z(μ) is within this factor of the accuracy.
EARLY_TRY_FACTOR = 1e2
# Along the tangent to μ = 0, a coefficient of the support keeps its size, any other loses all of it, and one at a tie
# loses half. So one that keeps less than this fraction is taken to be 0.
KEPT_FRACTION = 0.75
# As in the Levenberg-Marquardt method, a column gets the curvature of this fraction of its norm, so that rounding
# cannot drive dependent columns apart.
DAMPING = 1e-13
# Unpenalised columns have no other curvature, and need more.
UNPENALISED_DAMPING = 1e-7
# The barrier keeps a nonnegative feature's part of the fit from growing far beyond this multiple of ‖y‖.
POSITIVE_SIZE = 100.0
# An error in Xw + r = y within this many roundings of its summands is not corrected, since r may be smaller still.
RESIDUAL_ROUNDINGS = 10.0


def can_use_barrier(best_pair: BestPrimalDual) -> bool:
    """Whether the working set's columns are stored (`is_explicit`), and few enough for dense QR factors."""
    design = best_pair.restricted_design
    # A Newton step factors a matrix with `rank` columns and up to 2·(k + n) rows, at 2·rank² operations for each row.
    rank = min(design.n_features + 1, design.n_samples)
    flops = 4.0 * (design.n_features + design.n_samples) * rank**2
    return design.is_explicit and design.n_features * design.n_samples <= MAX_QR_ENTRIES and flops <= STEP_FLOPS


def has_unequal_groups(best_pair: BestPrimalDual) -> bool:
    """Whether some column of a penalised group is far shorter than the group's root mean square, and yet not 0."""
    design = best_pair.restricted_design
    penalty = best_pair.objective.penalty
    if penalty.labels is None:
        return False
    squares = design.norms**2
    mean_squares = penalty.group_sums(squares) / penalty.group_sums(np.ones_like(squares))
    penalised_mean_squares = mean_squares * (penalty.weights > 0)
    is_short = UNEQUAL_NORMS**2 * squares < penalty.broadcast_to_features(penalised_mean_squares)
    is_nonzero = design.norms > design.product_rounding
    return bool((is_short & is_nonzero).any())


def _span_basis(Xt: Array, rounding: Array, y: Array) -> Array:
    """Return an (n, m) matrix of orthonormal columns that span the rows of `Xt` and y, apart from rounding error.

    `Xt` is (k, n), and `rounding` (k,) has the size of the error in each row. At an exact fit the loss no longer holds
    u near 0, so u would grow along any direction that is only rounding.
    """
    # In units of its own rounding error, a row adds a true direction if its pivot is above 1. The diagonal of
    # `factor` has the pivots above RANK_CUTOFF times the largest, in falling size, and `order` the rows they belong to.
    factor, order = pivoted_qr(Xt / rounding[:, None], RANK_CUTOFF)
    rank = int(np.count_nonzero(np.abs(factor.diagonal()) > 1.0))
    Q, R = np.linalg.qr(np.concatenate((Xt[order[:rank]], y[None])).T)
    # R[rank, rank] is the distance of y from the span of those rows. Below EXACT_FIT·‖y‖ it is rounding.
    # R has no such row if the others already span all n dimensions.
    y_adds_direction = len(R) > rank and abs(float(R[rank, rank])) > EXACT_FIT * float(np.linalg.norm(y))
    return Q[:, : rank + 1] if y_adds_direction else Q[:, :rank]


class _CentralPath:
    """A point that follows the central path as μ falls.

    Vectors of samples are written in an orthonormal basis of the span of X and y, so that they have m ≤ k + 1 entries.

    Attributes
    ----------
    z, u, mu : the variables (w, r), with w sorted by group, the multiplier (m,) and the barrier's weight.
    degree : the barrier's parameter. On the path, the duality gap is at most μ times this.
    """

    def __init__(self, best_pair: BestPrimalDual, stats: SolveStats, features: Array, Xt: Array) -> None:
        """Set up the problem on these `features` of the working set, sorted by group, whose columns are the rows of Xt.

        The first μ makes the gap on the path about as large as the objective at w = 0.
        """
        design = best_pair.restricted_design
        xp = design.xp
        self._best_pair = best_pair
        self._design = design
        self._stats = stats
        self._features = features
        self._basis = _span_basis(Xt, design.product_rounding[features], design.y)
        # The equations Xw + r = y are C·z = `_y`, where C = [X, I] in the basis.
        self._y = design.y @ self._basis
        self._Ct = np.concatenate((Xt @ self._basis, xp.eye(len(self._y))))
        self._column_norms = np.sqrt(squared_row_norms(self._Ct))
        self._is_coefficient = xp.arange(len(self._column_norms)) < len(features)
        function = self._sum_of_norms()
        self._function = function
        # The barrier of each group's cone has the parameter 2, and that of each sign constraint 1.
        self.degree = 2 * len(function.norm_weights) + int(np.count_nonzero(function.is_positive))

        # The objective has the units of ‖y‖ to this power: 2 for the Lasso, and 1 for the square-root Lasso.
        power = best_pair.objective.datafit.homogeneity
        y_norm = math.sqrt(design.y_norm2)
        self.mu = y_norm**power / self.degree
        # This is the loss of a residual that is only rounding. It keeps `value`, which is a divisor, above 0.
        self._least_value = (UNIT_ROUNDOFF * y_norm) ** power
        norm_weights = function.norm_weights[function.labels]  # for each variable
        is_unpenalised = (norm_weights == 0) & (function.curvatures == 0)
        # The last factor turns a squared change of the fit into the units of the objective.
        self._least_damping = is_unpenalised * (UNPENALISED_DAMPING * self._column_norms) ** 2 * y_norm ** (power - 2)

        # w starts at 0, unless it must be positive. Then no coefficient costs more than μ, and ‖Xw‖ is at most ‖y‖.
        # A weight of 0 makes the first bound inf, so that the second applies. The working-set loop silences the
        # warning.
        positive_start = np.minimum(self.mu / norm_weights, y_norm / (len(features) * self._column_norms))
        self.z = np.where(function.is_positive, positive_start, 0.0)
        self.z[len(features) :] = self._y - self.z @ self._Ct
        self.u = function.gradient(self.z, self.mu)[len(features) :]  # the rows of r in C'u = ∇f_μ(z)

    def _sum_of_norms(self) -> SumOfNorms:
        """Return the objective as a function of z = (w, r). The groups of w come first, and r is one more group.

        `SumOfNorms` is Σ_g norm_weights[g]·‖z_g‖ + ½·Σⱼ curvatures[j]·zⱼ², where `labels` numbers the groups from 0.
        The datafit's a and c are its `norm_weight` and `square_weight`. A positive zⱼ is kept from growing far beyond
        sizes[j] by its barrier.
        """
        xp = self._design.xp
        alpha, datafit, penalty = self._best_pair.objective
        group_of_feature = penalty.broadcast_to_features(xp.arange(len(penalty.weights)))[self._features]
        groups = np.unique(group_of_feature)  # a group is missing if all of its columns are 0
        return SumOfNorms(
            labels=np.concatenate((np.searchsorted(groups, group_of_feature), xp.full(len(self._y), len(groups)))),
            norm_weights=np.concatenate((alpha * penalty.weights[groups], xp.full(1, datafit.norm_weight))),
            curvatures=np.where(self._is_coefficient, penalty.ridge, datafit.square_weight),
            is_positive=self._is_coefficient & penalty.positive,
            sizes=POSITIVE_SIZE * math.sqrt(self._design.y_norm2) / self._column_norms,
        )

    @property
    def value(self) -> float:
        """The objective at z without smoothing, or the rounding error in the loss if that is more."""
        function = self._function
        squares = self.z * self.z
        norm_terms = function.norm_weights @ np.sqrt(function.group_sums(squares))
        return max(float(norm_terms + 0.5 * function.curvatures @ squares), self._least_value)

    def _factor(self, z: Array, is_fixed: Array | None = None) -> BarrierNewtonSystem:
        """Return the damped Newton equations at z, and count a step.

        `damping` is added to the Hessian's diagonal. It is infinite on the variables marked `is_fixed`, which must be
        0 in z, so that no step moves them.
        """
        self._stats.newton_steps += 1
        # ‖u‖²/objective turns a squared change of the fit into a change of the objective.
        damping = self._least_damping + (DAMPING * self._column_norms) ** 2 * (float(self.u @ self.u) / self.value)
        if is_fixed is not None:
            damping = np.where(is_fixed, math.inf, damping)
        return BarrierNewtonSystem(self._function, self._Ct, z, self.mu, damping)

    def _equation_error(self) -> Array:
        """Return y − Xw − r, or zeros if that is only the rounding in computing it."""
        error = self._y - self.z @ self._Ct
        rounding = RESIDUAL_ROUNDINGS * UNIT_ROUNDOFF * (np.abs(self.z) @ self._column_norms)
        return error * (np.linalg.norm(error) > rounding)  # a product, since an `if` would wait for a device

    def _longest_step(self, direction: Array) -> float:
        """Return the step length, at most 1, that keeps the positive variables clear of 0."""
        fastest_decrease = float(np.where(self._function.is_positive, -direction / self.z, 0.0).max())
        return TO_BOUNDARY / max(fastest_decrease, TO_BOUNDARY)

    def _step_length(self, step: BarrierStep, decrement: float) -> float:
        """Return the length of a Newton step, by backtracking until the Lagrangian still falls at the step's end.

        The test is on the derivative (∇f_μ − C'u)'Δz, which shows a decrease long after rounding hides it in f_μ.
        `step.primal` is Δz, `step.dual` is the new u, and `decrement` is Newton's, √(Δz'·∇²f_μ·Δz/μ).
        """
        length = self._longest_step(step.primal)
        safe_length = 1.0 / (1.0 + decrement)  # as for any self-concordant function
        Ctu = self._Ct @ step.dual
        # Near the path, or once the step is as short as the safe one, theory promises a decrease without a test.
        while length > safe_length and decrement > CENTRED_DECREMENT:
            gradient = self._function.gradient(self.z + length * step.primal, self.mu)
            if float((gradient - Ctu) @ step.primal) <= 0:
                break
            length *= BACKTRACKING
        return length

    def centre(self) -> BarrierStep | None:
        """Take Newton steps to the path at the present μ. Return its tangent, or None on failure or at the time limit.

        The tangent is −μ·d(z, u)/dμ, the predicted change from here to μ = 0. It solves Newton's equations with
        −μ·∂∇f_μ/∂μ in place of the gradient, so it reuses the factors of the last step.

        `system.solve(g, e, u)` solves H·Δz − C'u = −g and C·Δz = e for the damped Hessian H, from a guess at u. It
        returns Δz as `primal`, u itself as `dual`, and Δz'HΔz. In the tangent's equations that unknown is Δu.
        """
        for _ in range(CENTRING_STEPS):
            if self._stats.seconds_left < 0:
                return None
            system = self._factor(self.z)
            step = system.solve(self._function.gradient(self.z, self.mu), self._equation_error(), self.u)
            decrement = math.sqrt(step.squared_norm / self.mu)
            if not math.isfinite(decrement):
                return None
            gradient_change = -self.mu * self._function.gradient_by_mu(self.z, self.mu)  # at the z of the factors
            self.z = self.z + self._step_length(step, decrement) * step.primal
            self.u = step.dual
            if decrement < CENTRED_DECREMENT:
                return system.solve(gradient_change, error=np.zeros_like(self.u), u=np.zeros_like(self.u))
        return None

    def advance(self, tangent: BarrierStep) -> None:
        """Lower μ, and move z along the tangent by as much.

        u is left as it is, since the next Newton step solves for it anew.
        """
        direction = (1.0 - MU_FACTOR) * tangent.primal
        self.z = self.z + self._longest_step(direction) * direction
        self.mu *= MU_FACTOR

    def _coefficients(self, z: Array) -> Array:
        """Return the w in z, in the order of the working set."""
        coefficients = self._design.xp.zeros(self._design.n_features)
        coefficients[self._features] = z[: len(self._features)]
        return coefficients

    def try_point(self, z: Array, u: Array) -> None:
        """Hand the coefficients in z, and the dual point that has the coordinates u, to the best pair."""
        coefficients = self._coefficients(z)
        if self._best_pair.objective.penalty.positive:
            coefficients = np.maximum(coefficients, 0.0)
        self._best_pair.try_coefficients(coefficients, self._design.residual(coefficients))
        dual_point = self._basis @ u
        self._best_pair.try_dual(dual_point, self._design.rmatvec(dual_point))

    def try_end_of_tangent(self, tangent: BarrierStep) -> None:
        """Try the point that the tangent predicts for μ = 0, with exact zeros for the coefficients that vanish on it.

        Setting those to 0 breaks Xw + r = y, so one more Newton solve, in which they are fixed, restores it.
        """
        function = self._function
        end = self.z + tangent.primal
        # A group vanishes if the end keeps too little of it along z_g. Only penalised coefficients are then set to 0.
        is_vanishing_group = function.group_sums(end * self.z) < KEPT_FRACTION * function.group_sums(self.z * self.z)
        is_zero = (is_vanishing_group & (function.norm_weights > 0))[function.labels] & self._is_coefficient
        # A sign constraint can hold a single coefficient at 0, even in a group that stays or is not penalised.
        is_zero |= function.is_positive & (end < KEPT_FRACTION * self.z)
        end = np.where(is_zero, 0.0, end)
        # A long column's small coefficient can be a large part of the fit, which the other variables must take over.
        system = self._factor(np.where(is_zero, 0.0, self.z), is_fixed=is_zero)
        # The residual is taken from the data and not from C, whose rounding would show at an exact fit.
        residual = self._design.residual(self._coefficients(end)) @ self._basis
        error = residual - end[len(self._features) :]
        end += system.solve(gradient=np.zeros_like(end), error=error, u=np.zeros_like(self.u)).primal
        self.try_point(end, self.u + tangent.dual)


def solve_by_barrier(best_pair: BestPrimalDual, stats: SolveStats) -> None:
    """Improve `best_pair` along the central path, until it is accurate or rounding or the time limit ends the path.

    `can_use_barrier` must hold. `stats` has the clock and counts the steps. `best_pair.accuracy` is the relative gap
    to reach.
    """
    design = best_pair.restricted_design
    labels = best_pair.objective.penalty.labels
    features = design.xp.arange(design.n_features) if labels is None else np.argsort(labels)
    Xt = design.dense_rows(features)  # the columns of X as rows, sorted by group
    # A column that is 0 to within rounding keeps the coefficient 0.
    nonzero = np.flatnonzero(np.sqrt(squared_row_norms(Xt)) > design.product_rounding[features])
    if not len(nonzero):
        return
    path = _CentralPath(best_pair, stats, features[nonzero], Xt[nonzero])
    # The path's own point has no exact zeros, so it is tried only after the loop, if no end of a tangent sufficed.
    while (tangent := path.centre()) is not None:
        gap_bound = path.degree * path.mu
        if gap_bound < EARLY_TRY_FACTOR * best_pair.accuracy * path.value:
            path.try_end_of_tangent(tangent)
        if best_pair.is_accurate or path.mu < MIN_RELATIVE_MU * path.value:
            break
        path.advance(tangent)
    if not best_pair.is_accurate:
        path.try_point(path.z, path.u)
