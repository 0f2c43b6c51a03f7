"""The chain of reformulations from the stated problem to the one that is iterated on."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..algorithm.certificates import LOOSE_TOLERANCE, RayTest
from ..algorithm.saddle import Point, Saddle
from ..algorithm.termination import Units
from ..backends import Array
from ..linsys import AdaptiveSolver, Matrices, Meter, make_solver
from ..operators import DenseOperator, SparseOperator, as_sparse
from ..settings import Settings
from .lopsided import LEAST_FACTOR, balance_at, balance_of_data, is_lopsided
from .reduction import Reduction
from .scaling import Scaling
from .sides import QuadraticExchange, Substitution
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


class Recipe(NamedTuple):
    """How to scale a problem. The first run of a solve has the defaults, and a later one what a failed run showed."""

    balance: Array | None = None  # of the cones that have halves. By default the data's
    is_thorough: bool = False  # whether to take the scaling that depends on no units, and to search all columns


class Pipeline:
    """Holds all that can be reused while only q and b change. `source` is a problem from `Statement.with_vectors`."""

    def __init__(self, source: Saddle, is_open: np.ndarray, settings: Settings, meter: Meter, recipe: Recipe) -> None:
        self._source, self._is_open, self.recipe = source, is_open, recipe
        self._balance = self._data_balance if recipe.balance is None else recipe.balance
        self._stages: list[Stage] = []
        data = _with_best_storage(self._add(Reduction(source, is_open, self._balance)))
        side: Stage | None = Substitution.find(data)
        if settings.method == "auto" and settings.linear_solver in ("auto", "direct"):
            side = side or QuadraticExchange.find(data)
        self.is_exchanged = side is not None
        if side is not None:
            data = _with_best_storage(self._add(side))
        # A balance moves one half of a cone far from the rest of its variable's column, where Ruiz would leave it.
        scaling = Scaling(data, geometric=recipe.is_thorough or is_lopsided(source, self._balance))
        self.units = self._source_units(scaling)
        if whitening := Whitening.find(data, scaling, recipe.is_thorough):
            data = self._add(whitening)
            scaling = Scaling(data, geometric=True)
        self._add(scaling)
        if settings.linear_solver in ("cg", "qmr"):
            scaling.normalise_rows(data)
        linear = make_solver(self._take(scaling.data, meter), meter, settings.linear_solver)
        if isinstance(linear, AdaptiveSolver) and not linear.is_direct and scaling.normalise_rows(data):
            linear.rescale(self._take(scaling.data, meter))
        self.linear = linear
        for stage in self._stages[:-1]:
            del stage.data  # each may hold a copy of the matrix

    @cached_property
    def _data_balance(self) -> Array:
        """That of the first source, since `adopt` asks for it before it takes another."""
        return balance_of_data(self._source)

    def _add(self, stage: Stage) -> Saddle:
        self._stages.append(stage)
        return stage.data

    def _take(self, problem: Saddle, meter: Meter) -> Matrices:
        self.problem, problem.A.tally = problem, meter.tally
        return problem.matrices

    def _source_units(self, scaling: Scaling) -> Units:
        """A constraint's unit times its multiplier's unit is that of the objective."""
        source, objective, xp = self._source, scaling.objective_unit, self._source.backend.xp
        rows = xp.ones(len(scaling.data.b))
        x, y, _ = _lift([*self._stages, scaling], Point(xp.ones(len(scaling.data.q)), rows, rows), ray=True)
        lifted, y = y, xp.abs(y[source.cones.heads])
        if source.halves.count:
            y[source.halves.blocks] = xp.abs(lifted[source.halves.first_of_y]) * xp.exp(self._balance)
        return Units(objective / xp.where(y > 0, y, objective), objective / xp.abs(x), objective, self._balance)

    def adopt(self, source: Saddle, is_open: np.ndarray) -> bool:
        """Take new vectors. If this returns False they need a new pipeline, and this one must not be used again."""
        if not (np.array_equal(is_open, self._is_open) and source.P is self._source.P and source.H is self._source.H):
            return False
        if source.halves.count and is_lopsided(source, balance_of_data(source) - self._data_balance):
            return False
        q, b = source.q, source.b
        for stage in self._stages:
            if isinstance(stage, Scaling) and not stage.suits(q, b):
                return False
            q, b = stage.vectors(q, b)
        self._source, self.problem = source, replace(self.problem, q=q, b=b)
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

    def balance_at(self, point: Point) -> Array:
        return balance_at(self._source, point, self._balance)

    def is_lopsided_at(self, point: Point, factor: float = LEAST_FACTOR) -> bool:
        """Whether a point of the source calls for a balance that is this factor away from the present one."""
        return is_lopsided(self._source, self.balance_at(point) - self._balance, factor)

    def confirms(self, ray: Point) -> bool:
        """Whether a ray of the source is one of this problem too."""
        x, y, _ = self.lower(ray)
        test = RayTest(self.problem, tolerance=LOOSE_TOLERANCE)
        return bool(test.blocks_x(self.problem.project(y)) or test.blocks_y(x))


def _lift(stages: list[Stage], point: Point, ray: bool) -> Point:
    for stage in reversed(stages):
        point = stage.lift(point, ray)
    return point
