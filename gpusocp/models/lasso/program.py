"""A Lasso's dual as a cone program for the core. The multipliers of its constraints are the coefficients.

With z = X'u, a feature has the rows ±z ≤ α·v, or one of them if it is positive, or z = 0 if it is unpenalised. A group
has the cone ‖z‖ ≤ α·v, and the square root adds ‖u‖ ≤ 1. Two kinds of extra variable are added to z: √ridge·t, which
costs ½‖t‖², and for positive groups m ≥ 0, which cancels the negative part of z for free.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ...algorithm.saddle import Point, Saddle
from ...backends import Backend, Spectral
from ...operators import SparseOperator
from .frame import Frame
from .objective import Fit, Objective
from .operator import DualConstraints

# At a tiny α the best dual point so far can be nearly 0. The unit of u is at least this share of the residual's.
LEAST_DUAL_SHARE = 1e-3
# Limits this close to 0 leave no room between them, so the core does better with an equation.
NEGLIGIBLE_LIMIT = 1e-13


class DualProgram:
    """Features have norm 1, multipliers are in units of ‖y‖, and u is in units of the best dual point at hand."""

    def __init__(self, backend: Backend, objective: Objective, frame: Frame, fit: Fit, dual: np.ndarray) -> None:
        self.objective, self.frame, self._backend = objective, frame, backend
        penalty, root, samples = objective.penalty, objective.square_root, frame.samples
        self._y_unit = float(np.linalg.norm(frame.target))
        natural = 1.0 if root else math.sqrt(fit.residual_squared) or self._y_unit
        self._u_unit = max(float(np.linalg.norm(dual)), LEAST_DUAL_SHARE * natural)
        # The square-root Lasso is like a plain one whose penalty is multiplied by a residual's norm.
        loss_unit = self._y_unit if root else 1.0
        self.curvature = loss_unit * self._u_unit / self._y_unit  # of the cost of t, and without the root of u too
        sizes = penalty.norms(np.ones(frame.count)) ** 2 if penalty.labels is not None else 1.0
        units = np.sqrt(penalty.norms(frame.norms) ** 2 / sizes + penalty.ridge * loss_unit)
        units[units == 0] = 1.0
        self.units = penalty.spread(units)
        self.ridge_entries = math.sqrt(penalty.ridge * loss_unit) / self.units
        # No pressure at the solution can reach this, so a larger limit would only spoil the scaling.
        unreachable = 4.0 * np.sqrt(sizes) * (1.0 if root else math.sqrt(2 * objective.value(fit)))
        limits = objective.alpha * penalty.weights / units
        limits = (np.minimum(limits, unreachable) if frame.is_explicit else limits) / self._u_unit

        cones, b = self._lay_out(limits)
        features = frame.operator(backend)
        self.A = DualConstraints(features, self._wiring(len(b)), frame.centre, root)
        q, curvatures = np.zeros((2, self.A.shape[1]))
        q[:samples] = frame.target / -self._y_unit
        curvatures[samples if root else 0 : len(q) - len(self.floors)] = self.curvature
        P = SparseOperator(backend, sp.diags_array(curvatures, format="csr")) if curvatures.any() else None
        self.saddle = Saddle(backend.asarray(q), self.A, backend.asarray(b), backend.cones(*cones), P)

    def _lay_out(self, limits: np.ndarray) -> tuple[tuple[int, int, np.ndarray], np.ndarray]:
        """Give each feature its rows. Return the cones and b."""
        penalty, count = self.objective.penalty, self.frame.count
        self.groups = groups = penalty.spread(np.arange(len(limits)))
        is_penalised = limits[groups] > NEGLIGIBLE_LIMIT
        in_cone = is_penalised & (np.bincount(groups)[groups] > 1)
        self.is_alone = ~in_cone
        is_free = ~is_penalised & (not penalty.positive)
        free, upper, coned = (np.flatnonzero(mask) for mask in (is_free, ~is_free & ~in_cone, in_cone))
        lower, coned = upper[: 0 if penalty.positive else count], coned[np.argsort(groups[coned], kind="stable")]
        self.floors = coned[: count if penalty.positive else 0]  # the features that have an m
        self.cone_groups, tails = np.unique(groups[coned], return_counts=True)
        signed = len(free) + len(upper) + len(lower)
        self._signed, self.linear = signed, signed + len(self.floors)
        self.cone_of_tail = np.repeat(np.arange(len(tails)), tails)
        self.tail_features, self.tail_rows = coned, self.linear + np.arange(len(coned)) + self.cone_of_tail + 1
        self._heads = self.linear + np.cumsum(tails + 1) - tails - 1
        self._rows = np.append(np.arange(signed), self.tail_rows)
        self._features = np.concatenate((free, upper, lower, coned))
        self._signs = np.repeat([1.0, -1.0, 1.0], [signed - len(lower), len(lower), len(coned)])

        sizes = np.append(tails + 1, np.full(int(self.objective.square_root), self.frame.samples + 1))
        b = np.zeros(self.linear + sizes.sum())
        b[:signed], b[self._heads] = limits[groups[self._features[:signed]]], limits[self.cone_groups]
        if self.objective.square_root:
            b[-sizes[-1]] = 1.0 / self._u_unit
        return (len(free), self.linear - len(free), sizes), b

    def _wiring(self, height: int) -> sp.csr_array:
        """Return the matrix that makes the rows from (X'u, u, t, m)."""
        count, samples, rows, features = self.frame.count, self.frame.samples, self._rows, self._features
        parts, width = [(rows, features, self._signs / self.units[features])], count + samples
        if self.objective.penalty.ridge:
            parts.append((rows, width + features, self._signs * self.ridge_entries[features]))
            width += count
        floors = np.arange(len(self.floors))
        parts.append((self.tail_rows[floors], width + floors, np.ones(len(floors))))
        parts.append((self._signed + floors, width + floors, -np.ones(len(floors))))
        if self.objective.square_root:
            parts.append((np.arange(height - samples, height), count + np.arange(samples), np.ones(samples)))
        row, column, value = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((value, (row.astype(np.int32), column.astype(np.int32))), (height, width + len(floors)))

    def point(self, coefficients: np.ndarray, residual: np.ndarray, dual: np.ndarray) -> Point:
        """Return the core's point for an answer."""
        penalty, saddle, backend = self.objective.penalty, self.saddle, self._backend
        scaled, y = coefficients * self.units / self._y_unit, np.zeros(self.A.shape[0])
        y[self._rows] = self._signs * scaled[self._features]
        y[self._signed : self.linear] = scaled[self.floors]
        y[saddle.cones.free : self.linear] = np.maximum(y[saddle.cones.free : self.linear], 0.0)
        y[self._heads] = penalty.norms(scaled)[self.cone_groups]
        if self.objective.square_root:
            y[-len(residual) - 1 :] = np.append(np.linalg.norm(residual), residual) / self._y_unit
        parts = [dual / self._u_unit]
        if penalty.ridge:
            parts.append(-self.ridge_entries * scaled / self.curvature)
        if len(self.floors):
            parts.append(np.maximum(-self.frame.slopes(parts[0]) / self.units, 0.0)[self.floors])
        x = backend.asarray(np.concatenate(parts))
        slack = saddle.project(saddle.b - self.A.times(x))
        slack[: saddle.cones.free] = 0.0
        return Point(x, backend.asarray(y), slack)

    def answer(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients and u at a point of the core."""
        x, y, s = map(self._backend.to_host, point)
        # An interior point has no exact zeros, but on each constraint either the multiplier or the slack is small.
        is_active = y > s
        is_active[: self.saddle.cones.free] = True
        pushing = np.minimum(s[self.tail_rows], 0.0) if len(self.floors) else s[self.tail_rows]
        room = s[self._heads] - np.sqrt(np.bincount(self.cone_of_tail, pushing**2))
        is_active[self.tail_rows] = (y[self._heads] > room)[self.cone_of_tail]
        if len(self.floors):
            is_active[self.tail_rows] &= is_active[self._signed : self.linear] & (y[self.tail_rows] > 0)
        scaled = np.bincount(self._features, self._signs * np.where(is_active, y, 0.0)[self._rows], self.frame.count)
        return scaled * (self._y_unit / self.units), self._u_unit * x[: self.frame.samples]

    def group_terms(self, jacobian: Spectral) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of `tail_features`, return its entry of the group's axis, and V across and along that axis."""
        cones = self.linear + self.cone_of_tail
        on_axis = 0.5 * (jacobian.upper[cones] + jacobian.lower[cones])
        return jacobian.axis[self.tail_rows] * jacobian.inverse_norm[cones], jacobian.bulk[cones], on_axis

    def firmness(self, multipliers: np.ndarray) -> np.ndarray:
        """Return how far each feature is from becoming inactive, given the multipliers before their projection."""
        return np.bincount(self._features, np.maximum(multipliers[self._rows], 0.0), self.frame.count)
