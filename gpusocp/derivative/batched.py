"""The gradients in q and b of a whole batch, from which those in A and P follow by outer products."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..algorithm.linearised import LinearisedKKT
from ..algorithm.saddle import Point
from ..backends import Array, on_device, read_only, recover_from_full_device, to_host_or_device
from ..backends.batch_scalars import BatchScalar
from ..backends.blas_threads import blas_threads
from ..backends.dense import array_namespace
from ..batch import BatchResult
from ..batch.algebra import BatchNewtonSolver
from ..batch.chunk import Chunk, load_chunk, plan_batch
from ..batch.data import BatchData, split_into_chunks
from ..linsys import SolveStats
from ..settings import make_settings
from .factored import solve_factored
from .reverse import GRADIENT_SETTINGS, differentiability_message, gradients


class BatchGradients(NamedTuple):
    """A row for each problem."""

    q: Array
    b: Array
    messages: dict[int, str]  # the message of each problem whose solution is not differentiable


def _of_chunk(
    chunk: Chunk, point: Point, dx: Array, dy: Array, tol: float
) -> tuple[Array, Array, LinearisedKKT, BatchScalar]:
    """Return the gradients in q and b with a column for each problem, their system, and where that is regular."""
    kernels = chunk.problem.backend
    system = LinearisedKKT(chunk.problem, chunk.presolve_point(point.apply_rotation(chunk.detected_rsoc)))
    # Sizes are taken out, to keep the squares of a tiny or huge gradient in range.
    sizes = abs(kernels.xp.concatenate((dx, dy))).max(axis=0)
    sizes += sizes == 0
    db = chunk.rsoc_form.automorphism.apply_shear(chunk.detected_rsoc(dy / sizes), chunk.scales.log_scale)
    db = chunk.rsoc_form.rotation(db * chunk.point_scales.y) / kernels.asarray(chunk.scales.objective)
    rhs = system.right_hand_side(-dx / sizes / chunk.scales.columns, db)
    unknown, is_regular = solve_factored(system, BatchNewtonSolver(chunk.problem, SolveStats()), rhs, tol)
    u, v, _ = chunk.postsolve_point(system.solution_change(unknown, db)).apply_rotation(chunk.detected_rsoc)
    return -sizes * u, sizes * v, system, is_regular


@recover_from_full_device()
def batch_gradients(
    data: BatchData, results: BatchResult, dx: Array, dy: Array = None, **settings: Any
) -> BatchGradients:
    """Return the gradient of each dx'x + dy'y where dx lies, given the settings and the optimal results of a solve."""
    settings, xp = {name: value for name, value in settings.items() if name in GRADIENT_SETTINGS}, array_namespace(dx)
    chosen, found = make_settings(settings), BatchGradients(xp.zeros(dx.shape), xp.zeros(results.y.shape), {})
    dx = read_only(dx)
    dy = xp.zeros(results.y.shape) if dy is None else read_only(dy)
    device = on_device(dx)
    kernels, width, _ = plan_batch(data, chosen)
    # What needed the thorough scaling of `solve` needs that of `gradients` too.
    alone = results.solved_alone if width else np.arange(data.count)
    for index in alone.tolist():
        single = gradients(data.problem(index), results[index], dx[index], dy[index], **settings)
        found.q[index], found.b[index] = to_host_or_device(single.q, device), to_host_or_device(single.b, device)
        if not single.differentiable:
            found.messages[index] = single.message
    errors = np.max(results.residuals, axis=0)
    with np.errstate(all="ignore"), blas_threads(0.0):
        for indices in split_into_chunks(np.setdiff1d(np.arange(data.count), alone), width):
            x, y, s, *changes = (kernels.asarray(part[indices].T) for part in (results.x, results.y, results.s, dx, dy))
            chunk = load_chunk(data, indices, kernels, slacks=s)
            of_q, of_b, system, is_regular = _of_chunk(chunk, Point(x, y, s), changes[0], changes[1], chosen.tol)
            found.q[indices], found.b[indices] = to_host_or_device(of_q.T, device), to_host_or_device(of_b.T, device)
            kinks = system.count_kinks(errors[indices])
            for column in np.flatnonzero((kinks > 0) | ~is_regular):
                found.messages[int(indices[column])] = differentiability_message(kinks[column], is_regular[column])
    return found
