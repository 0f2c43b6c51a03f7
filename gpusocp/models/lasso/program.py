"""A Lasso's dual as a cone program for the core. The multipliers of its constraints are the coefficients.

With z = X'u, a feature has the rows ±z ≤ α·v, or one of them if it is positive, or z = 0 if it is unpenalised. A group
has the cone ‖z‖ ≤ α·v, and the square root adds ‖u‖ ≤ 1. Two kinds of extra variable are added to z: √ridge·t, which
costs ½‖t‖², and for positive groups m ≥ 0, which cancels the negative part of z for free.
"""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.saddle import Point, Saddle
from ...backends import Array
from ...operators.diagonal import DiagonalOperator
from .answer import Answer
from .operator import DualConstraints, Rows

# At a tiny α the best dual point so far can be nearly 0. The unit of u is at least this share of the residual's.
LEAST_DUAL_SHARE = 1e-3
# Limits this close to 0 leave no room between them, so the core does better with an equation.
NEGLIGIBLE_LIMIT = 1e-13


class DualProgram:
    """Features have norm 1, multipliers are in units of ‖y‖, and u is in units of the best dual point at hand."""

    def __init__(self, answer: Answer) -> None:
        frame, (alpha, root, penalty) = answer.frame, answer.objective
        xp, self.frame, self.penalty = frame.xp, frame, penalty
        self._y_unit = math.sqrt(frame.target_squared)
        natural = 1.0 if root else math.sqrt(answer.fit.residual_squared) or self._y_unit
        self._u_unit = max(float(np.linalg.norm(answer.dual)), LEAST_DUAL_SHARE * natural)
        # The square-root Lasso is like a plain one whose penalty is multiplied by a residual's norm.
        loss_unit = self._y_unit if root else 1.0
        self.curvature = loss_unit * self._u_unit / self._y_unit  # of the cost of t, and without the root of u too
        sizes = penalty.sums(xp.ones(frame.count))
        units = np.sqrt(penalty.sums(frame.norms**2) / sizes + penalty.ridge * loss_unit)
        units = np.where(units > 0, units, 1.0)
        limits = alpha * penalty.weights / units
        if frame.is_explicit:
            # No pressure at the solution can reach this, so a larger limit would only spoil the scaling.
            reach = 1.0 if root else math.sqrt(2 * answer.objective.value(answer.fit))
            limits = np.minimum(limits, 4.0 * reach * np.sqrt(sizes))
        self.units, limits = penalty.spread(units), penalty.spread(limits / self._u_unit)
        if penalty.labels is not None and len(penalty.unpenalised):
            # An unpenalised group has no cone, so each of its features can have a unit of its own.
            own_units = np.sqrt(frame.norms**2 + penalty.ridge * loss_unit)
            self.units = np.where(penalty.spread(penalty.weights == 0) & (own_units > 0), own_units, self.units)

        self.rows = rows = Rows(frame, penalty, limits > NEGLIGIBLE_LIMIT, root)
        extras = [math.sqrt(penalty.ridge * loss_unit) / self.units] if penalty.ridge else []
        self.A = DualConstraints(frame, rows, self.units, extras + [xp.ones(frame.count)] * rows.has_floors)
        b, (q, curvatures) = xp.zeros(rows.cones.size), xp.zeros((2, self.A.shape[1]))
        b[rows.upper], b[rows.heads] = limits[rows.limited], limits[rows.coned]
        if rows.is_two_sided:
            b[rows.lower] = b[rows.upper]
        if root:
            b[rows.ball.start - 1] = 1.0 / self._u_unit
        q[: frame.samples] = frame.target / -self._y_unit
        curvatures[frame.samples * root : len(q) - frame.count * rows.has_floors] = self.curvature
        P = DiagonalOperator(frame.backend, curvatures) if penalty.ridge or not root else None
        self.saddle = Saddle(q, self.A, b, rows.cones, P)

    def point(self, coefficients: Array, residual: Array, dual: Array) -> Point:
        """Return the core's point for an answer."""
        penalty, rows, saddle = self.penalty, self.rows, self.saddle
        scaled, y, parts = coefficients * self.units / self._y_unit, np.zeros_like(saddle.b), [dual / self._u_unit]
        y[rows.first] = scaled
        if rows.is_two_sided:
            y[rows.lower] = np.maximum(-y[rows.upper], 0.0)
        y[rows.upper] = np.maximum(y[rows.upper], 0.0)
        if len(rows.coned):
            y[rows.heads] = penalty.spread(penalty.norms(scaled))[rows.coned]
        if self.A.has_ball:
            y[rows.ball] = residual / self._y_unit
            y[rows.ball.start - 1] = np.linalg.norm(y[rows.ball])
        if penalty.ridge:
            parts.append(-self.A.extras[0] * scaled / self.curvature)
        if rows.has_floors:
            y[rows.floors] = np.maximum(scaled, 0.0)
            parts.append(np.maximum(-self.frame.slopes(parts[0]) / self.units, 0.0))
        x = np.concatenate(parts)
        slack = saddle.project(saddle.b - self.A.times(x))
        slack[: len(rows.free)] = 0.0
        return Point(x, y, slack)

    def read(self, point: Point) -> tuple[Array, Array]:
        """Return the coefficients and u at a point of the core."""
        (x, y, s), penalty, rows = point, self.penalty, self.rows
        # An interior point has no exact zeros, but on each constraint either the multiplier or the slack is small.
        is_active = y > s
        is_active[: len(rows.free)] = True
        if len(rows.coned):
            slopes = -s[rows.first] - s[rows.floors] if rows.has_floors else s[rows.first]  # an m can fill a cone idly
            pressures = penalty.spread(penalty.pressures(slopes))[rows.coned]
            is_active[rows.first[rows.coned]] = y[rows.heads] > s[rows.heads] - pressures
        scaled = rows.per_feature(np.where(is_active, y, 0.0), -1.0)
        if rows.has_floors:
            scaled = np.where(is_active[rows.floors], np.maximum(scaled, 0.0), 0.0)
        return scaled * (self._y_unit / self.units), self._u_unit * x[: self.frame.samples]
