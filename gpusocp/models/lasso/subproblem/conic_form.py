"""The dual of a Lasso on a working set as a cone program, whose multipliers are the coefficients.

X (n, k) and y (n,) are those of the set, w (k,) are the coefficients, and a group g of features has the limit α·v_g,
where v_g is its penalty weight. The dual, in the point u (n,) and two optional auxiliary variables of shape (k,), is

    minimise    −y'u + ½‖u‖² + ½‖t‖²
    subject to  ‖z_g‖ ≤ α·v_g for each group,    where z = X'u + √ridge·t + m,    m ≥ 0.

The square-root Lasso has the constraint ‖u‖ ≤ 1, called the ball, in place of ½‖u‖². That gives the dual of the form
(6.14) in Liang, Sun and Toh. t exists only with a ridge. m exists only for groups under w ≥ 0, where it cancels the
negative part of z at no cost. Without groups the constraints are linear: ±zⱼ ≤ α·vⱼ, or only zⱼ ≤ α·vⱼ under w ≥ 0.
Where the limit is 0, a two-sided constraint or a cone becomes the equations zⱼ = 0. `constraints` lays out the rows.

The conic solver's form is: minimise ½x'Px + q'x subject to Ax + s = b, with the slack s in a cone. It gets the problem
scaled so that the columns, x and the multipliers are all of size about 1:

    x = (u/u_scale, t scaled, m scaled),    feature j's rows are divided by feature_scales[j]·u_scale,
    the objective is divided by ‖y‖·u_scale,    so feature j's multiplier is wⱼ·feature_scales[j]/‖y‖.

The rows of Ax are, in order: the equations zⱼ, the upper rows zⱼ, the lower rows −zⱼ (if `is_two_sided`), the nonneg
rows −m, a cone (0, z_g) for each group, and the ball (0, u). A cone's first row is its head, and the rest its tail. In
the `layout`, `row_of_feature` is each feature's row +zⱼ. `bounded_features` have upper rows, `grouped_features` lie in
cones, and `head_rows` has the head of each of the latter. The penalty's `labels` is None if there are no groups, and
its `broadcast_to_features` gives each feature the value of its group. The design's `norms` are the ‖Xⱼ‖.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math

import numpy as np

from ....algorithm.saddle import Point, SaddleProblem
from ....backends import Array
from ....operators.diagonal import DiagonalOperator
from .best_iterate import BestPrimalDual
from .constraints import ConstraintLayout, DualConstraints

# At a tiny α the best dual point so far can be nearly 0. So the scale of u is at least this fraction of the norm of the
# dual point that the residual gives.
MIN_U_SCALE_FRACTION = 1e-3
# Scaled limits this close to 0 leave no room between them, so the conic solver does better with an equation.
NEGLIGIBLE_LIMIT = 1e-13
# A limit is lowered to this multiple of the most that its ‖X_g'u‖ can be at the solution.
LIMIT_MARGIN = 4.0


class DualConicForm:
    """The scaled cone program, with the maps between its points and a Lasso's w and u.

    Attributes
    ----------
    restricted_design, datafit, penalty : the working set's X and y, the loss and the penalty.
    feature_scales : the divisor of each feature's column, of shape (k,). It is the same throughout a group's cone.
    curvature : the diagonal of P on t, and on u too if the dual has the term ½‖u‖².
    layout, A : which rows belong to which constraint, and the constraint matrix.
    saddle : the whole problem for the conic solver.
    """

    def __init__(self, best_pair: BestPrimalDual) -> None:
        """Build the program for the subproblem of `best_pair`, whose best points so far suggest the scales."""
        design = best_pair.restricted_design
        self.restricted_design = design
        self.datafit = best_pair.objective.datafit
        self.penalty = best_pair.objective.penalty

        self._y_norm = math.sqrt(design.y_norm2)
        # The scale of u is the norm of the best dual point so far, unless that is far below the norm of the dual point
        # r/ρ of the best residual r. ρ is 1 for the Lasso and ‖r‖ for the square-root Lasso. ‖y‖ stands in if r = 0.
        residual_norm = math.sqrt(best_pair.primal.residual_norm2) or self._y_norm
        least_u_scale = MIN_U_SCALE_FRACTION * self.datafit.dual_point_norm(residual_norm)
        self._u_scale = max(float(np.linalg.norm(best_pair.u)), least_u_scale)
        # A datafit whose residual is ρ·u acts like ½‖y − Xw‖² with the penalty, and so the ridge, multiplied by ρ.
        # t is scaled to match, by u_scale·√ρ, with the ρ of w = 0.
        rho = self.datafit.residual_scale(self._y_norm)
        self._scaled_ridge = self.penalty.ridge * rho
        self.curvature = rho * self._u_scale / self._y_norm

        self.feature_scales, limits = self._scales_and_limits(best_pair)
        # A limit that `has_limit` does not mark counts as 0. `has_dual_ball` is true for the square-root Lasso.
        self.layout = ConstraintLayout(
            design, self.penalty, has_limit=limits > NEGLIGIBLE_LIMIT, has_ball=self.datafit.has_dual_ball
        )
        self.A = DualConstraints(design, self.layout, self.feature_scales, self._auxiliary_coefficients())
        q, P = self._cost()
        self.saddle = SaddleProblem(q, self.A, self._right_hand_side(limits), self.layout.cones, P)

    def _scales_and_limits(self, best_pair: BestPrimalDual) -> tuple[Array, Array]:
        """Return each feature's scale d, and its group's scaled limit α·v_g/(d·u_scale).

        A cone can be scaled only as a whole, so d² is the mean of ‖Xⱼ‖² over the group, plus the scaled ridge.
        Both results have the shape (k,). A group of zero columns gets d = 1.
        """
        design = self.restricted_design
        penalty = self.penalty
        group_sizes = penalty.group_sums(design.xp.ones(design.n_features))
        group_scales = np.sqrt(penalty.group_sums(design.norms**2) / group_sizes + self._scaled_ridge)
        group_scales = np.where(group_scales > 0, group_scales, 1.0)
        limits = best_pair.objective.alpha * penalty.weights / group_scales
        if design.is_explicit:  # an operator's norms are only estimates
            # ‖X_g'u‖/d ≤ √size·‖u‖, so a limit far above that is never active, and would only spoil the scaling.
            # At the solution ‖u‖ is at most 1 for the square-root Lasso, and √(2·any objective value) for the Lasso.
            max_u_norm = self.datafit.max_dual_point_norm(best_pair.objective.primal_value(best_pair.primal))
            limits = np.minimum(limits, LIMIT_MARGIN * max_u_norm * np.sqrt(group_sizes))

        feature_scales = penalty.broadcast_to_features(group_scales)
        if penalty.labels is not None and len(penalty.unpenalised):
            # An unpenalised group has equations and no cone, so each of its features can have a scale of its own.
            # Its limit is 0 under any scale, so `limits` needs no matching change.
            own_scales = np.sqrt(design.norms**2 + self._scaled_ridge)
            is_unpenalised = penalty.broadcast_to_features(penalty.weights == 0)
            feature_scales = np.where(is_unpenalised & (own_scales > 0), own_scales, feature_scales)
        return feature_scales, penalty.broadcast_to_features(limits / self._u_scale)

    def _auxiliary_coefficients(self) -> list[Array]:
        """Return the coefficients, each of shape (k,), with which the scaled t and then m enter the scaled z."""
        coefficients = []
        if self.penalty.ridge:
            coefficients.append(math.sqrt(self._scaled_ridge) / self.feature_scales)
        if self.layout.has_nonneg_rows:
            # m has no cost, so it can be scaled like z itself, by feature_scales·u_scale, which leaves the factor 1.
            coefficients.append(self.restricted_design.xp.ones(self.restricted_design.n_features))
        return coefficients

    def _right_hand_side(self, limits: Array) -> Array:
        """Return b: each feature's scaled limit in its linear rows or its cone's head, and the ball's radius."""
        layout = self.layout
        b = self.restricted_design.xp.zeros(layout.cones.size)
        b[layout.upper_rows] = limits[layout.bounded_features]
        # A head is written once for each feature of its group, each time with the group's limit.
        b[layout.head_rows] = limits[layout.grouped_features]
        if layout.is_two_sided:
            b[layout.lower_rows] = b[layout.upper_rows]
        if layout.has_ball:
            b[layout.ball_head_row] = 1.0 / self._u_scale
        return b

    def _cost(self) -> tuple[Array, DiagonalOperator | None]:
        """Return q, which is −y/‖y‖ on u and 0 elsewhere, and the diagonal P, or None if the cost is linear."""
        design = self.restricted_design
        q, diagonal = design.xp.zeros((2, self.A.shape[1]))
        q[: design.n_samples] = design.y / -self._y_norm
        # The variables are in the order (u, t, m), so those with a quadratic cost are consecutive.
        first = 0 if self.datafit.has_dual_quadratic else design.n_samples
        end = design.n_samples + design.n_features if self.penalty.ridge else design.n_samples
        if first == end:
            return q, None
        diagonal[first:end] = self.curvature
        return q, DiagonalOperator(design.backend, diagonal)

    def _multipliers(self, scaled_w: Array, residual: Array) -> Array:
        """Return the multiplier of each row, given the scaled coefficients and their residual r = y − Xw.

        Linear rows get the positive and negative parts of wⱼ, a group's cone gets (‖w_g‖, w_g), the ball gets
        (‖r‖, r)/‖y‖, and the rows m ≥ 0 get w. These are the optimal multipliers if w is optimal.
        """
        layout = self.layout
        multipliers = self.restricted_design.xp.zeros(layout.cones.size)
        # The upper rows hold the signed wⱼ at first, so the lower rows must be read off before they are clipped.
        multipliers[layout.row_of_feature] = scaled_w
        if layout.is_two_sided:
            multipliers[layout.lower_rows] = np.maximum(-multipliers[layout.upper_rows], 0.0)
        multipliers[layout.upper_rows] = np.maximum(multipliers[layout.upper_rows], 0.0)
        if len(layout.grouped_features):
            group_norms = self.penalty.broadcast_to_features(self.penalty.group_norms(scaled_w))
            multipliers[layout.head_rows] = group_norms[layout.grouped_features]
        if layout.has_ball:
            multipliers[layout.ball_rows] = residual / self._y_norm
            multipliers[layout.ball_head_row] = np.linalg.norm(multipliers[layout.ball_rows])
        if layout.has_nonneg_rows:
            multipliers[layout.nonneg_rows] = np.maximum(scaled_w, 0.0)
        return multipliers

    def conic_point(self, coefficients: Array, residual: Array, u: Array) -> Point:
        """Return the conic solver's starting point (x, multipliers, slack) for w, its residual y − Xw, and u."""
        scaled_w = coefficients * self.feature_scales / self._y_norm
        scaled_u = u / self._u_scale
        variables = [scaled_u]
        if self.penalty.ridge:
            # This is t = −√ridge·w, which makes the Lagrangian stationary in t.
            # The first auxiliary coefficient is that of t, √(scaled ridge)/feature_scales.
            variables.append(-self.A.auxiliary_coefficients[0] * scaled_w / self.curvature)
        if self.layout.has_nonneg_rows:
            # m cancels the negative part of X'u.
            variables.append(np.maximum(-self.restricted_design.rmatvec(scaled_u) / self.feature_scales, 0.0))
        x = np.concatenate(variables)
        # This projects onto the multipliers' cone. That is also the slack's, except on equations, where it is free.
        slack = self.saddle.project(self.saddle.b - self.A.times(x))
        slack[: len(self.layout.equation_features)] = 0.0
        return Point(x, self._multipliers(scaled_w, residual), slack)

    def _active_rows(self, multipliers: Array, slack: Array) -> Array:
        """Return a mask of the active rows. It is meaningful in the linear rows and in the tails of the groups' cones.

        An interior point has no exact zeros, but on each constraint either the multiplier or the slack is small. So a
        constraint counts as active if its multiplier is the larger. For a group these are ‖w_g‖ and α·v_g − ‖z_g‖.
        """
        layout = self.layout
        is_active = multipliers > slack
        is_active[: len(layout.equation_features)] = True
        if len(layout.grouped_features):
            # The tail of a cone's slack is −z. Without m, the sign makes no difference to its norm.
            z = slack[layout.row_of_feature]
            if layout.has_nonneg_rows:
                # m costs nothing, so it may bring an inactive group to its cone's boundary. It is therefore left out.
                z = -z - slack[layout.nonneg_rows]
            # These are ‖z_g‖, or under w ≥ 0 the norms of the positive parts.
            dual_norms = self.penalty.broadcast_to_features(self.penalty.group_dual_norms(z))
            distances = slack[layout.head_rows] - dual_norms[layout.grouped_features]
            is_active[layout.row_of_feature[layout.grouped_features]] = multipliers[layout.head_rows] > distances
        return is_active

    def primal_and_dual(self, point: Point) -> tuple[Array, Array]:
        """Return w and u at a point of the conic solver. w is exactly 0 wherever its constraint is not active."""
        x, multipliers, slack = point
        layout = self.layout
        is_active = self._active_rows(multipliers, slack)
        # A feature's scaled coefficient is the multiplier of its row +zⱼ, minus that of its row −zⱼ if it has one.
        scaled_w = layout.per_feature(np.where(is_active, multipliers, 0.0), lower_sign=-1.0)
        if layout.has_nonneg_rows:
            # wⱼ is also the multiplier of mⱼ ≥ 0, so it is 0 unless that is active too.
            scaled_w = np.where(is_active[layout.nonneg_rows], np.maximum(scaled_w, 0.0), 0.0)
        coefficients = scaled_w * (self._y_norm / self.feature_scales)
        return coefficients, self._u_scale * x[: self.restricted_design.n_samples]
