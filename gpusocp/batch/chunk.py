"""A chunk: the problems of a batch that are stepped together, both unscaled and scaled for iteration.

Each problem is  min ½x'Px + q'x  subject to  Ax + s = b,  with s in the cones, the multiplier y, and A of shape (m, n).
The problems lie along the last axis of every array. A vector has the shape (size, n_problems). A matrix is a stack of
shape (rows, columns, n_problems), or (rows, columns, 1) if all problems share it. A number that belongs to each problem
is a host array of shape (n_problems,).

`load_chunk` does the part of the presolve of `solve` that keeps the shapes, for `stepping` and the batched gradients:

1. It drops the rows that constrain nothing, and the large bounds, which lie far beyond all other data. Another problem
   may need the same row, so a dropped row stays in place, and is iterated on as 0 ≤ 1/√m.
2. It detects rotated cones, 2uv ≥ ‖w‖², that were written as plain ones, and turns them into rotated ones.
3. It applies a cone automorphism to each rotated, exponential or power cone whose two sign-constrained entries u and v
   differ much in size. With t the cone's `log_scale`, that multiplies u by e⁻ᵗ and v by eᵗ. The third entry of a power
   or exponential cone gets a factor too, and that of an exponential cone also a shear, which adds 2t·u to it.
4. It rotates all rotated cones to plain ones, and applies Ruiz equilibration.

A `Rotation` is the orthogonal map (u, v) ↦ (u + v, u − v)/√2 on the rows of some cones, and is its own inverse. A
problem's `rotation` is that of all its rotated cones, and `apply_rotation` applies one to a point's y and s. Its
`automorphism` does step 3: `log_row_scaling(t)` gives the logarithms of the factors, and `apply_shear(v, t)` the shear.

The caller's `Cones` count the rows in this order: `zero` equalities, `free` rows, which constrain nothing, and `nonneg`
inequalities, here called bounds. The cones follow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from ..algorithm.saddle import Point, SaddleProblem
from ..algorithm.termination.check import TerminationChecker
from ..algorithm.termination.measurements import EquilibrationScales
from ..backends import Array, Backend, HostArray
from ..backends.batch_scalars import any_problem
from ..cones import Cones, layout_of
from ..cones.rotation import Rotation
from ..presolve.detect_rsoc import detect_rsoc
from ..presolve.original import large_bound_mask
from ..presolve.scaling.cones import is_badly_scaled, log_scale_from_data
from ..presolve.scaling.ruiz import RuizScaling
from .algebra import MatrixStack
from .data import BatchData


def select_problems(value: Any, problems: HostArray, backend_problems: Array) -> Any:
    """Return `value` with only these problems left in each array and stack, within named tuples and data classes too.

    `problems` are positions along the last axis, and `backend_problems` is their copy on the back end. Every array that
    is reached must have the problems along that axis. Every tuple must be a named one. Any other object is taken to
    be shared, and is returned as it is.
    """
    if isinstance(value, MatrixStack):
        return value.select(backend_problems)
    if isinstance(value, np.ndarray):
        return value.take(problems, axis=-1)
    if isinstance(value, type(backend_problems)):  # an array on the device
        return value.take(backend_problems, axis=-1)
    if isinstance(value, tuple):
        return type(value)(*(select_problems(field, problems, backend_problems) for field in value))
    if hasattr(value, "__dataclass_fields__"):
        fields = {
            name: select_problems(getattr(value, name), problems, backend_problems)
            for name in value.__dataclass_fields__
        }
        return replace(value, **fields)
    return value


@dataclass(frozen=True)
class Chunk:
    """The problems that are stepped together, and the maps between their two forms.

    Attributes
    ----------
    indices
        The indices of these problems in the batch, in increasing order.
    detected_rsoc
        The rotation of step 2, which takes the caller's y and s to those of `rsoc_form`, and back.
    rsoc_form
        The problems after steps 1 and 2: unscaled, with rotated cones as such, and with b = 0 on the dropped bounds.
    problem
        The problems after all four steps, on which the algorithm iterates.
    point_scales
        The factors on x, y and s that undo the diagonal scalings. Those on y and s are 0 on the dropped rows.
    scales
        What counts as 1 after equilibration in each constraint, each column and the objective, and the `log_scale`.
    is_dropped
        The mask of the dropped rows, of shape (m, n_problems).
    dropped_rhs
        The caller's b on the dropped bounds, and 0 elsewhere.
    """

    indices: HostArray
    detected_rsoc: Rotation
    rsoc_form: SaddleProblem
    problem: SaddleProblem
    point_scales: Point
    scales: EquilibrationScales
    is_dropped: Array
    dropped_rhs: Array

    @cached_property
    def checker(self) -> TerminationChecker:
        """The termination check, for points of `rsoc_form`."""
        dropped_rows = self.problem.backend.xp.nonzero(self.is_dropped) if self.is_dropped.any() else None
        # The caller's variable is x. In standard form it would be y, and the check would exchange primal and dual.
        return TerminationChecker(self.rsoc_form, is_standard_form=False, dropped_rows=dropped_rows, scales=self.scales)

    @property
    def _log_scale(self) -> Array:
        assert self.scales.log_scale is not None
        return self.scales.log_scale

    def _sheared(self, point: Point, log_scale: Array) -> Point:
        """Undo on s the shear T of this `log_scale`, and apply T' to y, which keeps s'y as it is."""
        apply_shear = self.rsoc_form.automorphism.apply_shear
        return Point(point.x, apply_shear(point.y, log_scale, transposed=True), apply_shear(point.s, -log_scale))

    def postsolve_point(self, point: Point) -> Point:
        """Map a point of `problem` to `rsoc_form`."""
        # The rotation is undone first, since the factors of step 3 differ between u and v. Ruiz's factor is the same
        # throughout a cone, so it can be applied together with them.
        x, y, s = point.apply_rotation(self.rsoc_form.rotation)
        scales = self.point_scales
        return self._sheared(Point(x * scales.x, y * scales.y, s * scales.s), self._log_scale)

    def presolve_point(self, point: Point) -> Point:
        """Map a point of `rsoc_form` to `problem`. A dropped row gets y = 0 and s = b, which solve it.

        This undoes the steps of `postsolve_point` in reverse order. The dropped rows are those whose scales are 0.
        """
        xp = self.problem.backend.xp
        scales = self.point_scales

        def divided(vector: Array, scale: Array) -> Array:
            return vector / xp.where(scale > 0, scale, math.inf)

        x, y, s = self._sheared(point, -self._log_scale)
        scaled = Point(divided(x, scales.x), divided(y, scales.y), divided(s, scales.s))
        x, y, s = scaled.apply_rotation(self.rsoc_form.rotation)
        return Point(x, y, xp.where(scales.s > 0, s, self.problem.b))

    def presolve_vectors(self, dq: Array, db: Array) -> tuple[Array, Array]:
        """Map changes of q and b from `rsoc_form` to `problem`. That of b becomes 0 on the dropped rows.

        The terms q'x and b'y must both be divided by the objective's scale. So q takes the factors of x, and b those of
        y, over that scale. For q this is the inverse of `scales.columns`. Like b itself, db is also sheared and
        rotated.
        """
        objective_scale = self.problem.backend.asarray(self.scales.objective)
        db = self.rsoc_form.automorphism.apply_shear(db, self._log_scale)
        db = self.rsoc_form.rotation(db * self.point_scales.y) / objective_scale
        return dq / self.scales.columns, db


def _dropped_row_masks(xp: ModuleType, cones: Cones, A: Array, b: Array, slacks: Array | None) -> tuple[Array, Array]:
    """Return the mask of the dropped rows, and that of the bounds among them, both of shape (m, n_problems).

    The dropped rows are the free ones, the bounds with b = inf, and the large bounds. `large_bound_mask` finds these:
    their b > 0, relative to the size of their row of the stack A, lies above a wide gap in the sorted data. Given the
    `slacks` of a solution, a large bound is dropped only if more than half of it is slack.
    """
    free = slice(cones.zero, cones.zero + cones.free)
    nonneg = slice(free.stop, free.stop + cones.nonneg)
    is_dropped = xp.isinf(b)
    is_dropped[free] = True
    # Only a bound with b > 0 can be large, so without one the pass over A is saved.
    if (b[nonneg] > 0).any():
        row_sizes = abs(A).sum(axis=1)
        is_large_bound = large_bound_mask(xp, xp.where(is_dropped, 0.0, b), row_sizes, nonneg)
        if slacks is not None:
            is_large_bound &= slacks > 0.5 * b
        is_dropped |= is_large_bound
    is_dropped_bound = is_dropped.copy()
    is_dropped_bound[free] = False
    return is_dropped, is_dropped_bound


def _symmetric_P(data: BatchData, indices: HostArray, backend: Backend) -> MatrixStack | None:
    """Return (P + P')/2 for these problems, since the caller's P need be symmetric only up to a tolerance."""
    if data.P is None:
        return None
    P = data.P.stack(indices, backend)
    return MatrixStack(backend, 0.5 * (P + P.transpose(1, 0, 2).copy()), len(indices))


def _scale(rsoc_form: SaddleProblem, is_dropped: Array) -> tuple[SaddleProblem, Point, EquilibrationScales]:
    """Apply steps 3 and 4, and empty the dropped rows. Return the `problem`, `point_scales` and `scales` of a chunk."""
    backend = rsoc_form.backend
    cones = rsoc_form.cones
    automorphism = rsoc_form.automorphism
    assert isinstance(rsoc_form.A, MatrixStack)
    A = rsoc_form.A.matrices
    b = rsoc_form.b
    n_problems = b.shape[1]

    # If all problems drop the same rows, the mask has one column, so that a shared A stays shared.
    is_same_for_all = (is_dropped == is_dropped[:, :1]).all()
    is_kept = ~is_dropped[:, :1] if is_same_for_all else ~is_dropped
    # Each cone's t is fitted to bring the data near 1. It is 0 throughout a problem that has no large factor e^|t|.
    log_scale = log_scale_from_data(rsoc_form)
    needs_automorphism = any_problem(is_badly_scaled(rsoc_form, log_scale))
    cone_factors = backend.xp.exp(automorphism.log_row_scaling(log_scale)) if needs_automorphism else 1.0
    row_factors = cone_factors * is_kept
    # Where all the factors are 1, a copy of A is saved.
    if needs_automorphism or is_dropped.any():
        A = A * row_factors[:, None]
    if needs_automorphism:
        # A is scaled and then sheared, and b the other way round. The two commute, since the shear adds a multiple of u
        # to the third entry, and in an exponential cone both have the factor e⁻ᵗ.
        A = automorphism.apply_shear(A, log_scale[:, None])
        b = automorphism.apply_shear(b, log_scale)
    A = rsoc_form.rotation(A)
    b = rsoc_form.rotation(row_factors * b)

    # An automorphism moves u and v far from the rest of their columns, which only geometric scaling makes up for.
    # That is a least-squares fit to the logarithms of the data, before Ruiz. `ruiz.data` is the scaled problem.
    unscaled = SaddleProblem(rsoc_form.q, MatrixStack(backend, A, n_problems), b, cones, rsoc_form.P)
    ruiz = RuizScaling(unscaled, geometric=needs_automorphism)
    # A dropped row now reads 0 ≤ 0, which has no interior. So it gets 1/√m, a typical entry of a b of norm 1. Ruiz
    # scales b to that norm, unless b is 0.
    problem = replace(ruiz.data, b=ruiz.data.b + is_dropped / math.sqrt(cones.size))
    problem.A.matvec_counter = rsoc_form.A.matvec_counter  # the result reports the products of both forms

    # Ruiz's factors lead back to `unscaled`. A row that was multiplied by f then has its y times f and its s over f.
    x_scale, y_scale, s_scale = ruiz.point_scales
    # For s the mask is kept out of the divisor, so that a dropped row gets 0 and not a division by 0.
    point_scales = Point(x_scale, y_scale * row_factors, s_scale * is_kept / cone_factors)
    # The rows of a cone share one scale, which is read at its head. A column's scale is that of its entry of q.
    # Unlike `point_scales`, `rows` leaves out `cone_factors`, which the termination check applies from `log_scale`.
    scales = EquilibrationScales(
        rows=s_scale[cones.heads],
        columns=backend.asarray(ruiz.objective_scale) / x_scale,
        objective=ruiz.objective_scale,
        log_scale=log_scale,
    )
    return problem, point_scales, scales


def load_chunk(data: BatchData, indices: HostArray, backend: Backend, slacks: Array | None = None) -> Chunk:
    """Copy the problems with these indices to a back end for batches, and presolve them as the module describes.

    `slacks`, of shape (m, n_problems), are those of known solutions. The gradients pass them, so that a bound which
    a solution comes near is kept: a large bound is then dropped only if more than half of it is slack.
    """
    xp = backend.xp
    n_problems = len(indices)
    declared = data.cones
    # In a `ConeLayout`, `free` counts the free multipliers, which belong to the equalities. The caller's free rows are
    # dropped, so they are iterated on as inequalities.
    layout = replace(layout_of(declared), free=declared.zero, nonneg=declared.free + declared.nonneg)
    cones = layout.kernels_on(backend)
    q = data.q.columns(indices, backend)
    A = data.A.stack(indices, backend)
    b = data.b.columns(indices, backend)

    is_dropped, is_dropped_bound = _dropped_row_masks(xp, declared, A, b, slacks)
    dropped_rhs = xp.where(is_dropped_bound, b, 0.0)
    # A dropped bound may be infinite, and would swamp ‖b‖. A free row's b is finite and stays, for its s = b − Ax.
    b = xp.where(is_dropped_bound, 0.0, b)
    P = _symmetric_P(data, indices, backend)

    # Only the cones that were declared as plain are searched. The result is the `Rotation` of those that are found.
    detected_rsoc = detect_rsoc(MatrixStack(backend, A, n_problems), cones, n_plain=len(declared.soc))
    A = detected_rsoc(A)
    b = detected_rsoc(b)
    all_rotated_cones = Rotation.from_declared(declared, cones) + detected_rsoc
    rsoc_form = SaddleProblem(q, MatrixStack(backend, A, n_problems), b, cones, P, rotation=all_rotated_cones)

    problem, point_scales, scales = _scale(rsoc_form, is_dropped)
    return Chunk(indices, detected_rsoc, rsoc_form, problem, point_scales, scales, is_dropped, dropped_rhs)
