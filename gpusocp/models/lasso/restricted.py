"""A Lasso on a working set, solved as its dual, whose multipliers are the coefficients.

Lasso: maximise y'u − ½‖u‖² subject to |Xⱼ'u| ≤ α. Square-root Lasso: maximise y'u subject to that and ‖u‖ ≤ 1.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...algorithm.saddle import Point, Saddle
from ...algorithm.working_set import Bounds, Restricted
from ...backends import Backend
from ...operators import SparseOperator, as_operator
from ..span import Span
from .operator import DualConstraints

# With u and the multipliers both of size 1, larger first penalties cost more Newton steps than they save.
START_PENALTY = 1.0
# The objective is flat at its minimum. Of two answers that it cannot tell apart, the later is the more accurate.
ROUNDING = 1e-14


class Loss(NamedTuple):
    alpha: float
    square_root: bool

    def objective(self, residual_squared: float, coefficients: np.ndarray) -> float:
        fit = math.sqrt(residual_squared) if self.square_root else 0.5 * residual_squared
        return float(fit + self.alpha * np.abs(coefficients).sum())

    def best_multiple(self, correlation: float, dual_squared: float, alignment: float) -> float:
        """Return the best feasible multiple of a dual point u, given max|X'u|, ‖u‖² and y'u."""
        if not (alignment > 0 and dual_squared > 0):
            return 0.0
        free = 1.0 / math.sqrt(dual_squared) if self.square_root else alignment / dual_squared
        return free if free * correlation <= self.alpha else self.alpha / correlation

    def lower_bound(self, correlation: float, dual_squared: float, alignment: float) -> float:
        multiple = self.best_multiple(correlation, dual_squared, alignment)
        return float(multiple * (alignment if self.square_root else alignment - 0.5 * multiple * dual_squared))


class Frame(NamedTuple):
    """The working set's features and y in some orthonormal basis: the samples, or one of their own span."""

    rows: Any  # one for each feature: dense, sparse or an `Operator`
    norms: np.ndarray
    target: np.ndarray
    needs_centring: bool = False


class RestrictedLasso(Restricted):
    """The best answer so far is in `coefficients`, with its `residual_squared`, and in `dual`."""

    def __init__(
        self, backend: Backend, loss: Loss, frame: Frame, coefficients: np.ndarray, dual: np.ndarray | None
    ) -> None:
        self._backend, self._loss, self._frame = backend, loss, frame
        count, samples = frame.rows.shape
        self._norms = norms = np.where(frame.norms > 0, frame.norms, 1.0)
        features = as_operator(backend, frame.rows)
        self._A = DualConstraints(features, backend.asarray(1.0 / norms), frame.needs_centring, loss.square_root)
        self._upper, self._lower = math.inf, -math.inf
        self._try_coefficients(0.0 * coefficients)
        self._try_dual(frame.target)
        # An earlier answer, or the last of a path, often has the right support already.
        self._try_pair(coefficients, dual)
        coefficients, residual = self.coefficients, self._residual

        # The multipliers are in units of ‖y‖, and u in units of the best dual point at hand.
        self._y_unit = float(np.linalg.norm(frame.target))
        self._u_unit = float(np.linalg.norm(self.dual)) or 1.0
        b = np.tile(loss.alpha / (norms * self._u_unit), 2)
        y = np.maximum(np.concatenate((coefficients * norms, -coefficients * norms)), 0.0) / self._y_unit
        P, sizes = None, []
        if loss.square_root:
            b = np.concatenate((b, [1.0 / self._u_unit], np.zeros(samples)))
            y = np.concatenate((y, np.append(math.sqrt(self.residual_squared), residual) / self._y_unit))
            sizes = [samples + 1]
        else:
            P = SparseOperator(backend, sp.eye_array(samples, format="csr") * (self._u_unit / self._y_unit))
        q, x = backend.asarray(frame.target / -self._y_unit), backend.asarray(self.dual / self._u_unit)
        self.saddle = Saddle(q, self._A, backend.asarray(b), backend.cones(0, 2 * count, np.array(sizes)), P)
        self.start = Point(x, backend.asarray(y), self.saddle.project(self.saddle.b - self._A.times(x)))
        self.sigma = START_PENALTY

    def _try_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        multipliers = np.zeros(self._A.shape[0])
        multipliers[: len(coefficients)] = coefficients * self._norms
        residual = self._frame.target - self._backend.to_host(
            self._A.transposed_times(self._backend.asarray(multipliers))
        )
        squared = float(residual @ residual)
        upper = self._loss.objective(squared, coefficients)
        if upper < self._upper * (1 + ROUNDING):
            self.coefficients, self._residual, self._upper = coefficients, residual, upper
            self.residual_squared = squared
        return residual

    def _try_dual(self, dual: np.ndarray) -> None:
        scaled = self._backend.to_host(self._A.times(self._backend.asarray(dual))[: len(self._norms)])
        measures = float(np.abs(scaled * self._norms).max()), float(dual @ dual), float(self._frame.target @ dual)
        lower = self._loss.lower_bound(*measures)
        if lower > self._lower:
            self.dual, self._lower = self._loss.best_multiple(*measures) * dual, lower

    def _try_pair(self, coefficients: np.ndarray, dual: np.ndarray | None) -> None:
        with np.errstate(all="ignore"):
            residual = self._try_coefficients(coefficients)
            self._try_dual(residual)
            if dual is not None:
                self._try_dual(dual)
            if isinstance(self._frame.rows, np.ndarray) and coefficients.any():
                self._finish(coefficients, residual, self.dual if dual is None else dual)

    def offer(self, point: Point) -> float:
        count = len(self._norms)
        x, y, s = map(self._backend.to_host, point)
        # An interior point has no exact zeros, but on each constraint either the multiplier or the slack is small.
        positive, negative = np.where(y > s, y, 0.0)[: 2 * count].reshape(2, count)
        self._try_pair((positive - negative) * (self._y_unit / self._norms), self._u_unit * x)
        return Bounds(self._upper, self._lower).gap

    def _finish(self, coefficients: np.ndarray, residual: np.ndarray, dual: np.ndarray) -> None:
        """Try the answer that is exact if the support and its signs are right: there Xⱼ'u = ±α, and y − Xw = ρu."""
        support = np.flatnonzero(coefficients)
        norms = self._norms[support]
        rows, bounds = (
            self._frame.rows[support] / norms[:, None],
            self._loss.alpha * np.sign(coefficients[support]) / norms,
        )
        if len(rows) > 2 * rows.shape[1]:
            return
        span = Span(rows @ rows.T)
        to_fit, to_shrink = span.solve(rows @ residual), span.solve(bounds)
        outside, inside = residual - to_fit @ rows, to_shrink @ rows
        rho = 1.0
        if self._loss.square_root:
            room = 1.0 - inside @ inside
            rho = math.sqrt(outside @ outside / room) if room > 0 else 0.0
        finished = coefficients.copy()
        finished[support] += (to_fit - rho * to_shrink) / norms
        self._try_coefficients(finished)
        # At an exact fit the residual says nothing of u, so the core's own u is moved onto the active constraints.
        for guess in (dual, inside + outside / rho) if rho else (dual,):
            self._try_dual(guess + span.solve(bounds - rows @ guess) @ rows)
