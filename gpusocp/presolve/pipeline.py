"""The chain of reformulations from the stated problem to the one that is iterated on."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import HostSaddle, Point
from ..algorithm.termination import Units
from ..backends import Array, Backend
from ..linsys import Matrices, Meter, make_solver
from ..operators import Operator
from ..settings import Settings
from .scaling import Scaling
from .sides import QuadraticExchange, Substitution
from .statement import Statement

# Dense storage pays once this share of the entries is nonzero, since BLAS is several times faster per entry. A dense
# block beside identities stays below it, and is better left to the sparse solver. It also pays...
DENSE_SHARE = 0.3
# ...whatever the share, while forming A'VA takes fewer operations than this, the fixed cost of the sparse set-up.
SMALL_DENSE_FLOPS = 2e6


class Stage(Protocol):
    data: HostSaddle

    def vectors(self, q: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take new vectors, and return those of `data`."""

    def lift(self, point: Point, ray: bool) -> Point:
        """Map a point, or a direction, of `data` back to the problem before."""

    def lower(self, point: Point) -> Point: ...


def _best_storage(matrix: Any, is_small: bool) -> Any:
    if matrix is None or isinstance(matrix, Operator):
        return matrix
    is_sparse = sp.issparse(matrix)
    if is_small or (matrix.nnz if is_sparse else np.count_nonzero(matrix)) >= DENSE_SHARE * np.prod(matrix.shape):
        return matrix.toarray() if is_sparse else matrix
    return matrix if is_sparse else sp.csr_array(matrix)


def _with_best_storage(data: HostSaddle) -> HostSaddle:
    rows, columns = data.A.shape
    order = columns if data.H is None else rows + columns
    is_small = (rows + columns) * order**2 <= SMALL_DENSE_FLOPS
    A, P, H = (_best_storage(matrix, is_small) for matrix in (data.A, data.P, data.H))
    return replace(data, A=A, P=P, H=H)


class Pipeline:
    """Holds all that can be reused while only q and b change."""

    def __init__(
        self, statement: Statement, q: np.ndarray, b: np.ndarray, is_open: np.ndarray, settings: Settings, meter: Meter
    ) -> None:
        backend = statement.backend
        self._is_open = is_open
        self._stages: list[Stage] = [statement.reduction(q, b, is_open)]
        data = _with_best_storage(self._stages[0].data)
        side: Stage | None = Substitution.find(data, backend)
        if settings.method == "auto" and settings.linear_solver in ("auto", "direct"):
            side = side or QuadraticExchange.find(data, backend)
        if side is not None:
            self._stages.append(side)
            data = _with_best_storage(side.data)
        self._scaling = Scaling(data, backend)
        linear = make_solver(self._place(backend, meter), meter, settings.linear_solver)
        if not linear.is_direct and self._scaling.normalise_rows(data, backend):
            linear = linear.rescaled(self._place(backend, meter))
        self.linear = linear
        self.units = self._stated_units(statement)

    def _place(self, backend: Backend, meter: Meter) -> Matrices:
        self.problem = self._scaling.data.on(backend)
        self.problem.A.tally = meter.tally
        return self.problem.matrices

    def _stated_units(self, statement: Statement) -> Units:
        """A constraint's unit times its multiplier's unit is that of the objective."""
        xp, objective, (x, y, s) = statement.backend.xp, self._scaling.objective_unit, self._scaling.units
        x, y, _ = self.lift(Point(xp.ones(len(x)), xp.ones(len(y)), xp.ones(len(s))), ray=True)
        y = xp.abs(y[statement.saddle.cones.heads])
        return Units(objective / xp.where(y > 0, y, objective), objective / xp.abs(x), objective)

    def adopt(self, q: np.ndarray, b: np.ndarray, is_open: np.ndarray) -> bool:
        """Take new vectors. If this returns False they need a new pipeline, and this one must not be used again."""
        if not np.array_equal(is_open, self._is_open):
            return False
        for stage in self._stages:
            q, b = stage.vectors(q, b)
        if not self._scaling.suits(q, b):
            return False
        q, b = map(self.problem.backend.asarray, self._scaling.vectors(q, b))
        self.problem = replace(self.problem, q=q, b=b)
        return True

    def lower_vectors(self, q: np.ndarray, b: np.ndarray) -> tuple[Array, Array]:
        """Return any q and b, whatever their size, in the terms of `problem`. From now on `lift` is for them."""
        for stage in (*self._stages, self._scaling):
            q, b = stage.vectors(q, b)
        return self.problem.backend.asarray(q), self.problem.backend.asarray(b)

    def lift(self, point: Point, ray: bool = False) -> Point:
        for stage in (self._scaling, *reversed(self._stages)):
            point = stage.lift(point, ray)
        return point

    def lower(self, point: Point) -> Point:
        for stage in (*self._stages, self._scaling):
            point = stage.lower(point)
        return point
