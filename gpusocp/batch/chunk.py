"""The problems that are stepped together: as they were stated, and scaled for iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algorithm.saddle import Point, Saddle
from ..algorithm.termination import Judge, Units
from ..backends import Array, select_backend
from ..backends.batch import for_batches
from ..backends.numbers import for_any
from ..cones import Cones, blocks_of
from ..cones.rotation import Rotation
from ..presolve.disguise import find_disguised
from ..presolve.lopsided import balance_of_data, is_lopsided
from ..presolve.scaling import Scaling
from ..presolve.statement import far_bounds
from ..settings import Settings
from .algebra import Stack
from .data import BatchData

# Above this many operations to factor, a problem's own arithmetic outweighs the interpreter, which is all that a batch
# saves, and `solve` can use its sparsity.
MAX_FLOPS = 2e7
# The vectors of a step cost as much as this many of those operations for each row.
ROW_FLOPS = 1e4
# An interior step holds about this many vectors, and three copies of each matrix.
VECTORS, MATRIX_COPIES = 60, 3
# A chunk is as wide as fits in these bytes: on a CPU the last level of cache, and on a GPU enough to keep it busy.
HOST_BYTES, DEVICE_BYTES = 2**25, 2**30
# A lone problem has nothing to share the cost of a step with.
LEAST_WIDTH = 2


class Plan(NamedTuple):
    """Where a batch runs, and how many of its problems at once: 0 if they are left to `solve`."""

    kernels: Any
    width: int
    note: str


def plan(data: BatchData, settings: Settings) -> Plan:
    (rows, columns), cones = data.shape, data.cones
    order, curved = columns + cones.zero, len(blocks_of(cones).sizes)
    flops = rows * columns * (columns + curved) + order**3
    backend, note = select_backend(settings.backend, data.count * rows * columns, data.on_device, data.count * flops)
    is_factored = settings.method == "auto" and settings.linear_solver in ("auto", "direct") and data.is_explicit
    if not (is_factored and data.count >= LEAST_WIDTH and min(data.shape) and flops + ROW_FLOPS * rows <= MAX_FLOPS):
        return Plan(backend, 0, note)
    doubles = VECTORS * (rows + columns) + MATRIX_COPIES * (rows * columns + order**2) + rows * curved
    room = min(DEVICE_BYTES, 0.5 * backend.free_bytes()) if backend.on_device else HOST_BYTES
    return Plan(for_batches(backend), max(LEAST_WIDTH, int(room / (8 * doubles))), note)


def select(value: Any, kept: np.ndarray, device_kept: Array) -> Any:
    """Keep some problems in every vector, number and stack, within tuples and data classes too."""
    if isinstance(value, Stack):
        return value.select(device_kept)
    if isinstance(value, np.ndarray):
        return value.take(kept, axis=-1)
    if isinstance(value, type(device_kept)):
        return value.take(device_kept, axis=-1)
    if isinstance(value, tuple):
        return type(value)(*(select(part, kept, device_kept) for part in value))
    if hasattr(value, "__dataclass_fields__"):
        names = value.__dataclass_fields__
        return replace(value, **{name: select(getattr(value, name), kept, device_kept) for name in names})
    return value


@dataclass(frozen=True)
class Chunk:
    """Every vector has a column for each problem.

    A row that constrains nothing, or only far beyond all other data, is open. It stays in place, since it may be needed
    in another problem, but is iterated on as 0 ≤ 1.
    """

    indices: np.ndarray  # of the problems in the batch
    disguise: Rotation  # takes the caller's y and s to those of `restored`, and back
    restored: Saddle  # unscaled, with its rotated cones as such and with 0 for each open bound
    problem: Saddle
    scales: Point  # what a scaled point is multiplied by, which is 0 on open rows
    units: Units
    is_open: Array
    open_bounds: Array  # what was taken out of b

    @cached_property
    def judge(self) -> Judge:
        open_rows = self.problem.backend.xp.nonzero(self.is_open) if self.is_open.any() else None
        return Judge(self.restored, False, open_rows, self.units)

    def lift(self, point: Point) -> Point:
        """Return a point of `problem` as one of `restored`."""
        x, y, s = point.rotated(self.restored.rotation)
        return self._sheared(Point(x * self.scales.x, y * self.scales.y, s * self.scales.s), self.units.balance)

    def _sheared(self, point: Point, balance: Array) -> Point:
        sheared = self.restored.halves.sheared
        return Point(point.x, sheared(point.y, balance, transposed=True), sheared(point.s, -balance))

    def lower(self, point: Point) -> Point:
        xp, point = self.problem.backend.xp, self._sheared(point, -self.units.balance)
        scaled = Point(*(v / xp.where(scale > 0, scale, math.inf) for v, scale in zip(point, self.scales, strict=True)))
        x, y, s = scaled.rotated(self.restored.rotation)
        return Point(x, y, xp.where(self.scales.s > 0, s, self.problem.b))


def _open_rows(xp: Any, cones: Cones, A: Array, b: Array, may_relax: Any) -> tuple[Array, Array]:
    """Mark the open rows, and the bounds among them."""
    free = slice(cones.zero, cones.zero + cones.free)
    nonneg = slice(free.stop, free.stop + cones.nonneg)
    is_open = xp.isinf(b)
    is_open[free] = True
    if (b[nonneg] > 0).any():
        is_open |= may_relax & far_bounds(xp, xp.where(is_open, 0.0, b), abs(A).sum(axis=1), nonneg)
    is_bound = is_open.copy()
    is_bound[free] = False
    return is_open, is_bound


def load(data: BatchData, indices: np.ndarray, kernels: Any, slacks: Any = None) -> Chunk:
    """Put these problems on the back end. Given `slacks`, far bounds that are reached stay."""
    xp, count, layout = kernels.xp, len(indices), data.cones
    cones = replace(blocks_of(layout), free=layout.zero, nonneg=layout.free + layout.nonneg).on(kernels)
    q, A, b = data.q.columns(indices, kernels), data.A.stack(indices, kernels), data.b.columns(indices, kernels)
    is_open, is_bound = _open_rows(xp, layout, A, b, True if slacks is None else slacks > 0.5 * b)
    b, open_bounds = xp.where(is_bound, 0.0, b), xp.where(is_bound, b, 0.0)
    P = None if data.P is None else data.P.stack(indices, kernels)
    P = None if P is None else 0.5 * (P + P.transpose(1, 0, 2).copy())
    disguise = find_disguised(Stack(kernels, A, count), cones, len(layout.soc))
    A, b, rotation = disguise(A), disguise(b), Rotation.of(layout, cones) + disguise
    restored = Saddle(q, Stack(kernels, A, count), b, cones, _stack(kernels, P, count), rotation=rotation)

    is_kept = ~is_open[:, :1] if (is_open == is_open[:, :1]).all() else ~is_open
    balance, factors = balance_of_data(restored), 1.0
    if is_balanced := for_any(is_lopsided(restored, balance)):
        factors = xp.exp(restored.halves.tilt(balance))
    weights = factors * is_kept
    A = A * weights[:, None] if is_balanced or is_open.any() else A
    if is_balanced:
        A, b = restored.halves.sheared(A, balance[:, None]), restored.halves.sheared(b, balance)
    A = rotation(A)
    scaling = Scaling(Saddle(q, Stack(kernels, A, count), rotation(weights * b), cones, restored.P), is_balanced)
    problem = replace(scaling.data, b=scaling.data.b + is_open / math.sqrt(cones.size))
    problem.A.tally = restored.A.tally
    (x, y, s), objective = scaling.units, scaling.objective_unit
    scales = Point(x, y * weights, s * is_kept / factors)
    units = Units(s[cones.heads], kernels.asarray(objective) / x, objective, balance)
    return Chunk(indices, disguise, restored, problem, scales, units, is_open, open_bounds)


def _stack(kernels: Any, matrices: Array | None, count: int) -> Stack | None:
    return None if matrices is None else Stack(kernels, matrices, count)
