"""Ruiz equilibration with one factor per cone, then b and q scaled to norm 1.

A batch is scaled by the same code. Its vectors have a column for each problem, and its numbers an entry for each.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...algorithm.saddle import Point, SaddleProblem
from ...backends import Array, Backend
from ...backends.batch_scalars import (
    BatchScalar,
    max_entry,
    nonzero_or,
    scalar_max,
    scalar_sqrt,
    scalar_where,
    to_backend_scalar,
)
from ...operators import StoredOperator
from .geometric import geometric_scaling

RUIZ_PASSES = 10
# Passes stop once every row and column is within this factor of 1: further ones would not change the conditioning.
BALANCED = 1.2
# Each pass over an operator costs products, and its norms are only estimates.
OPERATOR_PASSES = 3
# New vectors keep the old scaling, and with it the analysed Newton matrix, while their norms are within this factor.
MAX_DRIFT = 10.0


def _equilibrate(data: SaddleProblem, geometric: bool) -> tuple[Array, Array]:
    xp, explicit = data.backend.xp, data.matrices.is_explicit
    # A batch whose problems share their matrices has one column of factors for all.
    width = max(part.batch_shape for part in (data.A, data.P, data.H) if part is not None)
    rows, columns = xp.ones((len(data.b), *width)), xp.ones((len(data.q), *width))
    if geometric and explicit:
        logs, width = geometric_scaling(data), data.q.shape[1:]
        rows, columns = xp.exp(logs.blocks)[data.cones.block_of_row], xp.exp(logs.columns)
    for _ in range(RUIZ_PASSES if explicit else OPERATOR_PASSES):
        row_sizes, column_sizes = data.A.row_and_column_norms(rows, columns)
        if data.P is not None:
            column_sizes = xp.maximum(column_sizes, _relative(data.P.row_norms(columns, columns)))
        if data.H is not None:
            row_sizes = xp.maximum(row_sizes, _relative(data.H.row_norms(rows, rows)))
        sizes = xp.concatenate((data.cones.broadcast_block_max(row_sizes), column_sizes))
        sizes += sizes == 0
        if not len(sizes) or (is_balanced := (sizes.max(axis=0) < BALANCED) & (sizes.min(axis=0) > 1 / BALANCED)).all():
            break
        sizes = xp.where(is_balanced, 1.0, xp.sqrt(sizes)) if width else xp.sqrt(sizes)
        rows /= sizes[: len(rows)]
        columns /= sizes[len(rows) :]
    return rows, columns


def _relative(sizes: Array) -> Array:
    """The units of the objective are arbitrary, so only the spread of a quadratic's rows counts."""
    largest = sizes.max(axis=0) if len(sizes) else 0.0
    return sizes / (largest + (largest == 0))


def _norm(backend: Backend, v: Array) -> BatchScalar:
    """The squares are taken beside the largest entry, so that none overflows."""
    largest = max_entry(backend, abs(v))
    v = v / to_backend_scalar(backend, nonzero_or(largest, 1.0))
    return largest * scalar_sqrt(backend.dots((v, v))[0])


def _products(ops: Any, x: Array, y: Array, s: Array, x_units: Array, y_units: Array, s_units: Array) -> tuple:
    return x * x_units, y * y_units, s * s_units


class RuizScaling:
    """x = β·E·x̂, y = γ·D·ŷ and s = β·D⁻¹·ŝ, where D is `rows` and E is `columns`."""

    def __init__(self, data: SaddleProblem, geometric: bool = False) -> None:
        self._backend = data.backend
        self._apply(data, *_equilibrate(data, geometric))

    def normalise_rows(self, data: SaddleProblem) -> bool:
        """Give each cone's longest row the length 1, and return whether that changed anything.

        A row is penalised by the square of its length, so a long one, such as a budget, would set the pace of a
        matrix-free solve. An operator is scaled by lengths already. The old `self.data` is overwritten.
        """
        A = self.data.A
        if not isinstance(A, StoredOperator) or data.H is not None:
            return False
        lengths = self._backend.xp.sqrt(data.cones.broadcast_block_max(A.row_sums(squares=True)))
        self._apply(data, self.rows / (lengths + (lengths == 0)), self.columns, self.data)
        return True

    def _apply(self, data: SaddleProblem, rows: Array, columns: Array, spare: SaddleProblem | None = None) -> None:
        backend, self.rows, self.columns = self._backend, rows, columns
        self._norms = beta, gamma = self._norms_of(data.q, data.b)
        if data.P is not None:
            beta, gamma = _balance(beta, gamma, _mean(backend, data.P.row_norms(columns, columns)))
        if data.H is not None:
            gamma, beta = _balance(gamma, beta, _mean(backend, data.H.row_norms(rows, rows)))
        beta, gamma = nonzero_or(beta, 1.0), nonzero_or(gamma, 1.0)
        self.objective_scale = beta * gamma
        self._beta, self._gamma = beta, gamma = to_backend_scalar(backend, beta), to_backend_scalar(backend, gamma)
        P = data.P and data.P.scaled(beta / gamma * columns, columns, spare and spare.P)
        H = data.H and data.H.scaled(gamma / beta * rows, rows, spare and spare.H)
        q, b = self.presolve_vectors(data.q, data.b)
        self.data = replace(data, q=q, A=data.A.scaled(rows, columns, spare and spare.A), b=b, P=P, H=H)
        self.point_scales = Point(beta * columns, gamma * rows, beta / rows)

    def _norms_of(self, q: Array, b: Array) -> tuple[BatchScalar, BatchScalar]:
        return _norm(self._backend, self.rows * b), _norm(self._backend, self.columns * q)

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        return self.columns * q / self._gamma, self.rows * b / self._beta

    def can_reuse_for(self, q: Array, b: Array) -> bool:
        """Whether new vectors are close enough in size to those for which the scaling was made."""
        norms = zip(self._norms, self._norms_of(q, b), strict=True)
        return all(old / MAX_DRIFT <= new <= old * MAX_DRIFT for old, new in norms)

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        return Point(*self._backend.evaluate(_products, *point, *self.point_scales))

    def presolve_point(self, point: Point) -> Point:
        point_scales = self.point_scales
        return Point(point.x / point_scales.x, point.y / point_scales.y, point.s / point_scales.s)


def _mean(backend: Backend, v: Array) -> BatchScalar:
    return backend.to_host(v.sum(axis=0))[()] / max(len(v), 1)


def _balance(variable: BatchScalar, gradient: BatchScalar, curvature: BatchScalar) -> tuple[BatchScalar, BatchScalar]:
    """Return the sizes of a variable and of its gradient, given those of the linear data and the quadratic's rows."""
    variable = nonzero_or(
        nonzero_or(variable, scalar_where(curvature > 0, gradient, 0.0) / nonzero_or(curvature, 1.0)), 1.0
    )
    return variable, scalar_max(gradient, variable * curvature)
