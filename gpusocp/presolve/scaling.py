"""Ruiz equilibration with one factor per cone, then b and q scaled to norm 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import HostSaddle, Point
from ..backends import Array, Backend, on_device, place, to_host
from ..backends.cupy import resident
from ..operators import Operator, ScaledOperator
from ..operators.implicit import random_signs
from ..operators.sparse import entry_rows
from .geometric import geometric_factors

RUIZ_PASSES = 10
# Passes stop once every row and column is within this factor of 1: further ones would not change the conditioning.
BALANCED = 1.2
# Each pass over an operator costs products, and its norms are only estimates.
OPERATOR_PASSES = 3
# New vectors keep the old scaling, and with it the analysed Newton matrix, while their norms are within this factor.
MAX_DRIFT = 10.0


def _scaled(left: np.ndarray, matrix: Any, right: np.ndarray, spare: Any = None) -> Any:
    """`spare` is an earlier result that is no longer needed. On a GPU a dense one is overwritten."""
    if on_device(matrix):
        return resident.scaled(place(left, True), matrix, place(right, True), spare)
    if isinstance(matrix, Operator):
        return ScaledOperator(matrix.backend.asarray(left), matrix, matrix.backend.asarray(right))
    if sp.issparse(matrix):
        values = matrix.data * np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]
        return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
    scaled = np.multiply(matrix, right, order="C")
    scaled *= left[:, None]
    return scaled


class _Magnitudes:
    """The size of each row and column of diag(left)·matrix·diag(right): its largest entry, or an operator's norm."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix if isinstance(matrix, Operator) or on_device(matrix) else abs(matrix)
        if sp.issparse(matrix):
            self._rows = entry_rows(matrix)

    def __call__(self, left: Array, right: Array) -> list[Array]:
        """The results lie where the arguments do."""
        sizes = self._measure(*(place(v, on_device(self._matrix)) for v in (left, right)))
        return [place(v, on_device(left)) for v in sizes]

    def _measure(self, left: Array, right: Array) -> tuple[Array, Array]:
        matrix = self._matrix
        if on_device(matrix):
            return resident.largest_entries(left, matrix, right)
        if isinstance(matrix, Operator):
            return left * _probe(matrix, matrix.times, right), right * _probe(matrix, matrix.transposed_times, left)
        if not sp.issparse(matrix):
            scaled = _scaled(left, matrix, right)
            return scaled.max(axis=1, initial=0.0), scaled.max(axis=0, initial=0.0)
        values = matrix.data * left[self._rows] * right[matrix.indices]
        rows, columns = np.zeros(len(left)), np.zeros(len(right))
        np.maximum.at(rows, self._rows, values)
        np.maximum.at(columns, matrix.indices, values)
        return rows, columns


def _probe(operator: Operator, product: Any, weights: np.ndarray) -> np.ndarray:
    backend = operator.backend
    probes = random_signs(backend, len(weights)) * backend.asarray(weights)
    return backend.to_host(backend.xp.sqrt(sum(product(probe) ** 2 for probe in probes) / len(probes)))


def _cone_maxima(data: HostSaddle, backend: Backend) -> Callable[[Array], Array]:
    """Return what gives each row of a cone the largest of their sizes, which lie with A. It may overwrite them."""
    blocks = data.blocks
    linear, starts = blocks.linear, blocks.starts[:-1]

    def on_host(sizes: np.ndarray) -> np.ndarray:
        if len(starts):
            sizes[linear:] = np.repeat(np.maximum.reduceat(sizes, starts), blocks.sizes)
        return sizes

    if not (on_device(data.A) and len(starts)):
        return on_host
    owner = blocks.on(backend).owner

    def on_gpu(sizes: Array) -> Array:
        largest = backend.xp.zeros(blocks.count)
        backend.xp.maximum.at(largest, owner, sizes)
        return largest[owner]

    return on_gpu


def _equilibrate(data: HostSaddle, backend: Backend, geometric: bool) -> tuple[np.ndarray, np.ndarray]:
    implicit = any(isinstance(matrix, Operator) for matrix in (data.A, data.P, data.H))
    xp, largest_in_cone = backend.xp if on_device(data.A) else np, _cone_maxima(data, backend)
    rows, columns = xp.ones(len(data.b)), xp.ones(len(data.q))
    if geometric and not implicit:
        rows, columns = geometric_factors(data)
    of_A = _Magnitudes(data.A)
    of_P, of_H = (None if matrix is None else _Magnitudes(matrix) for matrix in (data.P, data.H))
    for _ in range(OPERATOR_PASSES if implicit else RUIZ_PASSES):
        row_sizes, column_sizes = of_A(rows, columns)
        if of_P is not None:
            column_sizes = xp.maximum(column_sizes, _relative(of_P(columns, columns)[0]))
        if of_H is not None:
            row_sizes = xp.maximum(row_sizes, _relative(of_H(rows, rows)[0]))
        sizes = xp.concatenate((largest_in_cone(row_sizes), column_sizes))
        sizes += sizes == 0
        if not len(sizes) or (sizes.max() < BALANCED and sizes.min() > 1 / BALANCED):
            break
        sizes = xp.sqrt(sizes)
        rows /= sizes[: len(rows)]
        columns /= sizes[len(rows) :]
    return to_host(rows), to_host(columns)


def _relative(sizes: Array) -> Array:
    """The units of the objective are arbitrary, so only the spread of a quadratic's rows counts."""
    return sizes / (float(sizes.max()) or 1.0) if len(sizes) else sizes


def _norm(v: np.ndarray) -> float:
    largest = float(np.abs(v).max(initial=0.0))
    return largest * float(np.linalg.norm(v / largest)) if largest else 0.0


def _products(ops: Any, x: Array, y: Array, s: Array, x_units: Array, y_units: Array, s_units: Array) -> tuple:
    return x * x_units, y * y_units, s * s_units


class Scaling:
    """x = β·E·x̂, y = γ·D·ŷ and s = β·D⁻¹·ŝ."""

    def __init__(self, data: HostSaddle, backend: Backend, geometric: bool = False) -> None:
        self._backend = backend
        self._apply(data, *_equilibrate(data, backend, geometric))

    def normalise_rows(self, data: HostSaddle) -> bool:
        """Give each cone's longest row the length 1, and return whether that changed anything.

        A row is penalised by the square of its length, so a long one, such as a budget, would set the pace of a
        matrix-free solve. An operator is scaled by lengths already.
        """
        A = self.data.A
        if isinstance(A, Operator) or data.H is not None:
            return False
        squares = resident.row_sums(A, squares=True) if on_device(A) else (A * A) @ np.ones(A.shape[1])
        lengths = np.sqrt(to_host(_cone_maxima(data, self._backend)(squares)))
        self._apply(data, self._rows / np.where(lengths > 0, lengths, 1.0), self.columns, A)
        return True

    def fit_to(self, data: HostSaddle, point: Point) -> None:
        """Give the norm 1 to the x and y of a point of `data` that is near the solution, rather than to b and q."""
        x, y = to_host(point.x) / self.columns, to_host(point.y) / self._rows
        self._apply(data, self._rows, self.columns, sizes=(_norm(x), _norm(y)))

    def _apply(
        self,
        data: HostSaddle,
        rows: np.ndarray,
        columns: np.ndarray,
        spare: Any = None,
        sizes: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self._rows, self.columns = rows, columns
        self._norms = beta, gamma = _norm(rows * data.b), _norm(columns * data.q)
        if data.P is not None:
            beta, gamma = _balance(beta, gamma, _Magnitudes(data.P)(columns, columns)[0])
        if data.H is not None:
            gamma, beta = _balance(gamma, beta, _Magnitudes(data.H)(rows, rows)[0])
        self._beta, self._gamma = beta, gamma = sizes[0] or beta or 1.0, sizes[1] or gamma or 1.0
        P = None if data.P is None else _scaled(beta / gamma * columns, data.P, columns)
        H = None if data.H is None else _scaled(gamma / beta * rows, data.H, rows)
        q, b = self.vectors(data.q, data.b)
        self.data = replace(data, q=q, A=_scaled(rows, data.A, columns, spare), b=b, P=P, H=H)
        self._units = Point(*map(self._backend.asarray, (beta * columns, gamma * rows, beta / rows)))
        self.objective_unit = beta * gamma

    def vectors(self, q: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.columns * q / self._gamma, self._rows * b / self._beta

    def suits(self, q: np.ndarray, b: np.ndarray) -> bool:
        """Whether new vectors are close enough in size to those for which the scaling was made."""
        norms = _norm(self._rows * b), _norm(self.columns * q)
        return all(old / MAX_DRIFT <= new <= old * MAX_DRIFT for old, new in zip(self._norms, norms, strict=True))

    def lift(self, point: Point, ray: bool) -> Point:
        return Point(*self._backend.evaluate(_products, *point, *self._units))

    def lower(self, point: Point) -> Point:
        units = self._units
        return Point(point.x / units.x, point.y / units.y, point.s / units.s)


def _balance(variable: float, gradient: float, curvatures: np.ndarray) -> tuple[float, float]:
    """Return the sizes of a variable and of its gradient, given those of the linear data and the quadratic's rows."""
    curvature = float(curvatures.mean()) if len(curvatures) else 0.0
    variable = variable or (gradient / curvature if curvature else 0.0) or 1.0
    return variable, max(gradient, variable * curvature) or 1.0
