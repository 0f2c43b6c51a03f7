"""The chain of reformulations from the stated problem to the one that is iterated on."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..algorithm.certificates import LOOSE_TOLERANCE, RayTest
from ..algorithm.saddle import Point, Saddle
from ..algorithm.termination import Units
from ..backends import Array
from ..linsys import AdaptiveSolver, Matrices, Meter, make_solver
from ..operators import DenseOperator, SparseOperator, as_sparse
from ..settings import Settings
from .lopsided import Balance, Rebalancing
from .scaling import Scaling
from .sides import QuadraticExchange, Substitution
from .statement import Statement
from .whitening import Whitening

# Dense storage pays once this share of the entries is nonzero, since BLAS is several times faster per entry. A dense
# block beside identities stays below it, and is better left to the sparse solver. It also pays...
DENSE_SHARE = 0.3
# ...whatever the share, while forming A'VA takes fewer operations than this, the fixed cost of the sparse set-up.
SMALL_DENSE_FLOPS = 2e6


class Stage(Protocol):
    """All of its vectors and matrices are on the back end."""

    data: Saddle

    def vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Take new vectors, and return those of `data`."""

    def lift(self, point: Point, ray: bool) -> Point:
        """Map a point, or a direction, of `data` back to the problem before."""

    def lower(self, point: Point) -> Point: ...


def _best_storage(matrix: Any, is_small: bool) -> Any:
    if isinstance(matrix, SparseOperator):
        is_dense = is_small or matrix.entries >= DENSE_SHARE * math.prod(matrix.shape)
        return DenseOperator(matrix.backend, matrix.dense()) if is_dense else matrix
    if not isinstance(matrix, DenseOperator) or is_small:
        return matrix
    return matrix if int(matrix.column_lengths().sum()) >= DENSE_SHARE * matrix.entries else as_sparse(matrix)


def _with_best_storage(data: Saddle) -> Saddle:
    rows, columns = data.A.shape
    order = columns if data.H is None else rows + columns
    is_small = (rows + columns) * order**2 <= SMALL_DENSE_FLOPS
    A, P, H = (_best_storage(matrix, is_small) for matrix in (data.A, data.P, data.H))
    return replace(data, A=A, P=P, H=H)


class Pipeline:
    """Holds all that can be reused while only q and b change.

    A `balance` comes from a run that failed. It evens out the lopsided cones, and brings the more thorough scaling.
    If that run came `near` the solution, its point sets the sizes of x and y.
    """

    def __init__(
        self,
        statement: Statement,
        q: np.ndarray,
        b: np.ndarray,
        is_open: np.ndarray,
        settings: Settings,
        meter: Meter,
        balance: Balance | None = None,
        near: Point | None = None,
    ) -> None:
        backend, thorough = statement.backend, balance is not None
        data = replace(statement.stated, q=backend.asarray(q), b=backend.asarray(b))
        self._statement, self._is_open, self.balance = statement, is_open, balance
        self._stages: list[Stage] = []
        self.is_rebalanced = balance is not None and len(balance.heads) > 0
        if balance is not None and self.is_rebalanced:
            data = self._add(Rebalancing(data, balance))
        first = len(self._stages)
        data = _with_best_storage(self._add(statement.reduction(data, is_open)))
        side: Stage | None = Substitution.find(data)
        if settings.method == "auto" and settings.linear_solver in ("auto", "direct"):
            side = side or QuadraticExchange.find(data)
        self.is_exchanged = side is not None
        if side is not None:
            data = _with_best_storage(self._add(side))
        scaling = Scaling(data, geometric=thorough)
        self.units = self._stated_units([*self._stages[first:], scaling], scaling)
        if whitening := Whitening.find(data, scaling, thorough):
            data = self._add(whitening)
            scaling = Scaling(data, geometric=True)
        if near is not None:
            scaling.fit_to(data, self.lower(near))
        self._add(scaling)
        if settings.linear_solver in ("cg", "qmr"):
            scaling.normalise_rows(data)
        linear = make_solver(self._take(scaling.data, meter), meter, settings.linear_solver)
        if isinstance(linear, AdaptiveSolver) and not linear.is_direct and scaling.normalise_rows(data):
            linear.rescale(self._take(scaling.data, meter))
        self.linear = linear

    def _add(self, stage: Stage) -> Saddle:
        self._stages.append(stage)
        return stage.data

    def _take(self, problem: Saddle, meter: Meter) -> Matrices:
        self.problem, problem.A.tally = problem, meter.tally
        return problem.matrices

    def _stated_units(self, stages: list[Stage], scaling: Scaling) -> Units:
        """A constraint's unit times its multiplier's unit is that of the objective."""
        xp, objective = self._statement.backend.xp, scaling.objective_unit
        rows = xp.ones(len(scaling.data.b))
        x, y, _ = _lift(stages, Point(xp.ones(len(scaling.data.q)), rows, rows), ray=True)
        y = xp.abs(y[self._statement.saddle.cones.heads])
        return Units(objective / xp.where(y > 0, y, objective), objective / xp.abs(x), objective)

    def adopt(self, q: np.ndarray, b: np.ndarray, is_open: np.ndarray) -> bool:
        """Take new vectors. If this returns False they need a new pipeline, and this one must not be used again."""
        if not np.array_equal(is_open, self._is_open):
            return False
        q, b = map(self.problem.backend.asarray, (q, b))
        for stage in self._stages:
            if isinstance(stage, Scaling) and not stage.suits(q, b):
                return False
            q, b = stage.vectors(q, b)
        self.problem = replace(self.problem, q=q, b=b)
        return True

    def lower_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Return any q and b, whatever their size, in the terms of `problem`. From now on `lift` is for them."""
        q, b = map(self.problem.backend.asarray, (q, b))
        for stage in self._stages:
            q, b = stage.vectors(q, b)
        return q, b

    def lift(self, point: Point, ray: bool = False) -> Point:
        return _lift(self._stages, point, ray)

    def lower(self, point: Point) -> Point:
        for stage in self._stages:
            point = stage.lower(point)
        return point

    def is_lopsided_at(self, point: Point, factor: float) -> bool:
        """Whether a point of the stated problem calls for a balance that is this factor away from the present one."""
        return self._statement.balance(point).differs_from(self.balance, factor)

    def would_change(self, balance: Balance) -> bool:
        """Whether a pipeline with this balance would be another than this one."""
        gains_scaling = self.balance is None and self.problem.matrices.explicit
        return gains_scaling or balance.differs_from(self.balance)

    def confirms(self, ray: Point) -> bool:
        """Whether a ray of the stated problem is one of this problem too."""
        x, y, _ = self.lower(ray)
        test = RayTest(self.problem, tolerance=LOOSE_TOLERANCE)
        return bool(test.blocks_x(self.problem.project(y)) or test.blocks_y(x))


def _lift(stages: list[Stage], point: Point, ray: bool) -> Point:
    for stage in reversed(stages):
        point = stage.lift(point, ray)
    return point
