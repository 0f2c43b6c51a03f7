"""A Lasso's dual as a cone program for the core. The multipliers of its constraints are the coefficients.

With z = X'u, a feature has the rows ±z ≤ α·v, or one of them if it is positive, or z = 0 if it is unpenalised. A group
has the cone ‖z‖ ≤ α·v, and the square root adds ‖u‖ ≤ 1. Two kinds of extra variable are added to z: √ridge·t, which
costs ½‖t‖², and for positive groups m ≥ 0, which cancels the negative part of z for free.
"""

from __future__ import annotations

import math

import numpy as np

from ....algorithm.saddle import Point, SaddleProblem
from ....backends import Array
from ....operators.diagonal import DiagonalOperator
from .best_iterate import BestPrimalDual
from .constraints import ConstraintLayout, DualConstraints

# At a tiny α the best dual point so far can be nearly 0. The unit of u is at least this share of the residual's.
LEAST_DUAL_SHARE = 1e-3
# Limits this close to 0 leave no room between them, so the core does better with an equation.
NEGLIGIBLE_LIMIT = 1e-13


class DualConicForm:
    """Features have norm 1, multipliers are in units of ‖y‖, and u is in units of the best dual point at hand."""

    def __init__(self, best_pair: BestPrimalDual) -> None:
        restricted_design, (alpha, root, penalty) = best_pair.restricted_design, best_pair.objective
        xp, self.restricted_design, self.penalty = restricted_design.xp, restricted_design, penalty
        self._y_unit = math.sqrt(restricted_design.y_norm2)
        natural = 1.0 if root else math.sqrt(best_pair.primal.residual_norm2) or self._y_unit
        self._u_unit = max(float(np.linalg.norm(best_pair.u)), LEAST_DUAL_SHARE * natural)
        # The square-root Lasso is like a plain one whose penalty is multiplied by a residual's norm.
        loss_unit = self._y_unit if root else 1.0
        self.curvature = loss_unit * self._u_unit / self._y_unit  # of the cost of t, and without the root of u too
        sizes = penalty.group_sums(xp.ones(restricted_design.n_features))
        units = np.sqrt(penalty.group_sums(restricted_design.norms**2) / sizes + penalty.ridge * loss_unit)
        units = np.where(units > 0, units, 1.0)
        limits = alpha * penalty.weights / units
        if restricted_design.is_explicit:
            # No pressure at the solution can reach this, so a larger limit would only spoil the scaling.
            reach = 1.0 if root else math.sqrt(2 * best_pair.objective.primal_value(best_pair.primal))
            limits = np.minimum(limits, 4.0 * reach * np.sqrt(sizes))
        self.feature_scales, limits = (
            penalty.broadcast_to_features(units),
            penalty.broadcast_to_features(limits / self._u_unit),
        )
        if penalty.labels is not None and len(penalty.unpenalised):
            # An unpenalised group has no cone, so each of its features can have a unit of its own.
            own_units = np.sqrt(restricted_design.norms**2 + penalty.ridge * loss_unit)
            self.feature_scales = np.where(
                penalty.broadcast_to_features(penalty.weights == 0) & (own_units > 0), own_units, self.feature_scales
            )

        self.rows = rows = ConstraintLayout(restricted_design, penalty, limits > NEGLIGIBLE_LIMIT, root)
        extras = [math.sqrt(penalty.ridge * loss_unit) / self.feature_scales] if penalty.ridge else []
        self.A = DualConstraints(
            restricted_design,
            rows,
            self.feature_scales,
            extras + [xp.ones(restricted_design.n_features)] * rows.has_nonneg_rows,
        )
        b, (q, curvatures) = xp.zeros(rows.cones.size), xp.zeros((2, self.A.shape[1]))
        b[rows.upper_rows], b[rows.head_rows] = limits[rows.bounded_features], limits[rows.grouped_features]
        if rows.is_two_sided:
            b[rows.lower_rows] = b[rows.upper_rows]
        if root:
            b[rows.ball_rows.start - 1] = 1.0 / self._u_unit
        q[: restricted_design.n_samples] = restricted_design.y / -self._y_unit
        curvatures[
            restricted_design.n_samples * root : len(q) - restricted_design.n_features * rows.has_nonneg_rows
        ] = self.curvature
        P = DiagonalOperator(restricted_design.backend, curvatures) if penalty.ridge or not root else None
        self.saddle = SaddleProblem(q, self.A, b, rows.cones, P)

    def conic_point(self, coefficients: Array, residual: Array, dual: Array) -> Point:
        """Return the core's point for an answer."""
        penalty, rows, saddle = self.penalty, self.rows, self.saddle
        scaled, y, parts = (
            coefficients * self.feature_scales / self._y_unit,
            np.zeros_like(saddle.b),
            [dual / self._u_unit],
        )
        y[rows.row_of_feature] = scaled
        if rows.is_two_sided:
            y[rows.lower_rows] = np.maximum(-y[rows.upper_rows], 0.0)
        y[rows.upper_rows] = np.maximum(y[rows.upper_rows], 0.0)
        if len(rows.grouped_features):
            y[rows.head_rows] = penalty.broadcast_to_features(penalty.group_norms(scaled))[rows.grouped_features]
        if self.A.has_ball:
            y[rows.ball_rows] = residual / self._y_unit
            y[rows.ball_rows.start - 1] = np.linalg.norm(y[rows.ball_rows])
        if penalty.ridge:
            parts.append(-self.A.auxiliary_coefficients[0] * scaled / self.curvature)
        if rows.has_nonneg_rows:
            y[rows.nonneg_rows] = np.maximum(scaled, 0.0)
            parts.append(np.maximum(-self.restricted_design.rmatvec(parts[0]) / self.feature_scales, 0.0))
        x = np.concatenate(parts)
        slack = saddle.project(saddle.b - self.A.times(x))
        slack[: len(rows.free_features)] = 0.0
        return Point(x, y, slack)

    def primal_and_dual(self, point: Point) -> tuple[Array, Array]:
        """Return the coefficients and u at a point of the core."""
        (x, y, s), penalty, rows = point, self.penalty, self.rows
        # An interior point has no exact zeros, but on each constraint either the multiplier or the slack is small.
        is_active = y > s
        is_active[: len(rows.free_features)] = True
        if len(rows.grouped_features):
            Xtu = (
                -s[rows.row_of_feature] - s[rows.nonneg_rows] if rows.has_nonneg_rows else s[rows.row_of_feature]
            )  # an m can fill a cone idly
            dual_norms = penalty.broadcast_to_features(penalty.group_dual_norms(Xtu))[rows.grouped_features]
            is_active[rows.row_of_feature[rows.grouped_features]] = y[rows.head_rows] > s[rows.head_rows] - dual_norms
        scaled = rows.per_feature(np.where(is_active, y, 0.0), -1.0)
        if rows.has_nonneg_rows:
            scaled = np.where(is_active[rows.nonneg_rows], np.maximum(scaled, 0.0), 0.0)
        return scaled * (self._y_unit / self.feature_scales), self._u_unit * x[: self.restricted_design.n_samples]
