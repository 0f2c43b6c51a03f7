"""The problems that are stepped together: as they were stated, and scaled for iteration."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algorithm.saddle import Point, SaddleProblem
from ..algorithm.termination.check import EquilibrationScales, TerminationChecker
from ..backends import Array, select_backend
from ..backends.batch import batch_backend
from ..backends.batch_scalars import any_problem
from ..cones import Cones, layout_of
from ..cones.rotation import Rotation
from ..presolve.detect_rsoc import detect_rsoc
from ..presolve.original import large_bound_mask
from ..presolve.scaling.cones import is_badly_scaled, log_scale_from_data
from ..presolve.scaling.ruiz import RuizScaling
from ..settings import Settings
from .algebra import MatrixStack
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


class BatchPlan(NamedTuple):
    """Where a batch runs, and how many of its problems at once: 0 if they are left to `solve`."""

    kernels: Any
    width: int
    note: str


def plan_batch(data: BatchData, settings: Settings) -> BatchPlan:
    (rows, columns), cones = data.shape, data.cones
    order, curved = columns + cones.zero, len(layout_of(cones).sizes)
    flops = rows * columns * (columns + curved) + order**3
    backend, note = select_backend(settings.backend, data.count * rows * columns, data.on_device, data.count * flops)
    is_factored = settings.method == "auto" and settings.linear_solver in ("auto", "direct") and data.is_explicit
    if not (is_factored and data.count >= LEAST_WIDTH and min(data.shape) and flops + ROW_FLOPS * rows <= MAX_FLOPS):
        return BatchPlan(backend, 0, note)
    doubles = VECTORS * (rows + columns) + MATRIX_COPIES * (rows * columns + order**2) + rows * curved
    room = min(DEVICE_BYTES, 0.5 * backend.free_bytes()) if backend.on_device else HOST_BYTES
    return BatchPlan(batch_backend(backend), max(LEAST_WIDTH, int(room / (8 * doubles))), note)


def select_problems(value: Any, kept: np.ndarray, device_kept: Array) -> Any:
    """Keep some problems in every vector, number and stack, within tuples and data classes too."""
    if isinstance(value, MatrixStack):
        return value.select(device_kept)
    if isinstance(value, np.ndarray):
        return value.take(kept, axis=-1)
    if isinstance(value, type(device_kept)):
        return value.take(device_kept, axis=-1)
    if isinstance(value, tuple):
        return type(value)(*(select_problems(part, kept, device_kept) for part in value))
    if hasattr(value, "__dataclass_fields__"):
        names = value.__dataclass_fields__
        return replace(value, **{name: select_problems(getattr(value, name), kept, device_kept) for name in names})
    return value


@dataclass(frozen=True)
class Chunk:
    """Every vector has a column for each problem.

    A row that constrains nothing, or only far beyond all other data, is open. It stays in place, since it may be needed
    in another problem, but is iterated on as 0 ≤ 1.
    """

    indices: np.ndarray  # of the problems in the batch
    detected_rsoc: Rotation  # takes the caller's y and s to those of `restored`, and back
    rsoc_form: SaddleProblem  # unscaled, with its rotated cones as such and with 0 for each open bound
    problem: SaddleProblem
    point_scales: Point  # what a scaled point is multiplied by, which is 0 on open rows
    scales: EquilibrationScales
    is_dropped: Array
    dropped_rhs: Array  # what was taken out of b

    @cached_property
    def checker(self) -> TerminationChecker:
        dropped_rows = self.problem.backend.xp.nonzero(self.is_dropped) if self.is_dropped.any() else None
        return TerminationChecker(self.rsoc_form, False, dropped_rows, self.scales)

    def postsolve_point(self, point: Point) -> Point:
        """Return a point of `problem` as one of `restored`."""
        x, y, s = point.apply_rotation(self.rsoc_form.rotation)
        return self._sheared(
            Point(x * self.point_scales.x, y * self.point_scales.y, s * self.point_scales.s), self.scales.log_scale
        )

    def _sheared(self, point: Point, log_scale: Array) -> Point:
        sheared = self.rsoc_form.automorphism.apply_shear
        return Point(point.x, sheared(point.y, log_scale, transposed=True), sheared(point.s, -log_scale))

    def presolve_point(self, point: Point) -> Point:
        xp, point = self.problem.backend.xp, self._sheared(point, -self.scales.log_scale)
        scaled = Point(
            *(v / xp.where(scale > 0, scale, math.inf) for v, scale in zip(point, self.point_scales, strict=True))
        )
        x, y, s = scaled.apply_rotation(self.rsoc_form.rotation)
        return Point(x, y, xp.where(self.point_scales.s > 0, s, self.problem.b))


def _dropped_row_masks(xp: Any, cones: Cones, A: Array, b: Array, may_relax: Any) -> tuple[Array, Array]:
    """Mark the open rows, and the bounds among them."""
    free = slice(cones.zero, cones.zero + cones.free)
    nonneg = slice(free.stop, free.stop + cones.nonneg)
    is_dropped = xp.isinf(b)
    is_dropped[free] = True
    if (b[nonneg] > 0).any():
        is_dropped |= may_relax & large_bound_mask(xp, xp.where(is_dropped, 0.0, b), abs(A).sum(axis=1), nonneg)
    is_bound = is_dropped.copy()
    is_bound[free] = False
    return is_dropped, is_bound


def load_chunk(data: BatchData, indices: np.ndarray, kernels: Any, slacks: Any = None) -> Chunk:
    """Put these problems on the back end. Given `slacks`, far bounds that are reached stay."""
    xp, count, layout = kernels.xp, len(indices), data.cones
    cones = replace(layout_of(layout), free=layout.zero, nonneg=layout.free + layout.nonneg).kernels_on(kernels)
    q, A, b = data.q.columns(indices, kernels), data.A.stack(indices, kernels), data.b.columns(indices, kernels)
    is_dropped, is_bound = _dropped_row_masks(xp, layout, A, b, True if slacks is None else slacks > 0.5 * b)
    b, dropped_rhs = xp.where(is_bound, 0.0, b), xp.where(is_bound, b, 0.0)
    P = None if data.P is None else data.P.stack(indices, kernels)
    P = None if P is None else 0.5 * (P + P.transpose(1, 0, 2).copy())
    detected_rsoc = detect_rsoc(MatrixStack(kernels, A, count), cones, len(layout.soc))
    A, b, rotation = detected_rsoc(A), detected_rsoc(b), Rotation.from_declared(layout, cones) + detected_rsoc
    restored = SaddleProblem(q, MatrixStack(kernels, A, count), b, cones, _stack(kernels, P, count), rotation=rotation)

    is_kept = ~is_dropped[:, :1] if (is_dropped == is_dropped[:, :1]).all() else ~is_dropped
    log_scale, factors = log_scale_from_data(restored), 1.0
    if is_balanced := any_problem(is_badly_scaled(restored, log_scale)):
        factors = xp.exp(restored.automorphism.log_row_scaling(log_scale))
    weights = factors * is_kept
    A = A * weights[:, None] if is_balanced or is_dropped.any() else A
    if is_balanced:
        A, b = restored.automorphism.apply_shear(A, log_scale[:, None]), restored.automorphism.apply_shear(b, log_scale)
    A = rotation(A)
    scaling = RuizScaling(
        SaddleProblem(q, MatrixStack(kernels, A, count), rotation(weights * b), cones, restored.P), is_balanced
    )
    problem = replace(scaling.data, b=scaling.data.b + is_dropped / math.sqrt(cones.size))
    problem.A.matvec_counter = restored.A.matvec_counter
    (x, y, s), objective = scaling.point_scales, scaling.objective_scale
    point_scales = Point(x, y * weights, s * is_kept / factors)
    scales = EquilibrationScales(s[cones.heads], kernels.asarray(objective) / x, objective, log_scale)
    return Chunk(indices, detected_rsoc, restored, problem, point_scales, scales, is_dropped, dropped_rhs)


def _stack(kernels: Any, matrices: Array | None, count: int) -> MatrixStack | None:
    return None if matrices is None else MatrixStack(kernels, matrices, count)
