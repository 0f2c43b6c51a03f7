"""The gradients in q and b of a whole batch, from which those in A and P follow by outer products."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..algorithm.linearised import Linearised
from ..algorithm.saddle import Point
from ..backends import Array, on_device, place, read_only, recover_from_full_device
from ..backends.blas_threads import blas_threads
from ..backends.dense import namespace
from ..backends.numbers import Numbers
from ..batch import BatchResult
from ..batch.algebra import StackSolver
from ..batch.chunk import Chunk, load, plan
from ..batch.data import BatchData, runs
from ..linsys import Meter
from ..settings import make_settings
from .factored import solve_factored
from .reverse import SETTINGS, explain, gradients


class BatchGradients(NamedTuple):
    """A row for each problem."""

    q: Array
    b: Array
    doubts: dict[int, str]  # the message of each problem whose solution is not differentiable


def _of_chunk(chunk: Chunk, point: Point, dx: Array, dy: Array, tol: float) -> tuple[Array, Array, Linearised, Numbers]:
    """Return the gradients in q and b with a column for each problem, their system, and where that is regular."""
    kernels = chunk.problem.backend
    system = Linearised(chunk.problem, chunk.lower(point.rotated(chunk.disguise)))
    # Sizes are taken out, to keep the squares of a tiny or huge gradient in range.
    sizes = abs(kernels.xp.concatenate((dx, dy))).max(axis=0)
    sizes += sizes == 0
    db = chunk.restored.halves.sheared(chunk.disguise(dy / sizes), chunk.units.balance)
    db = chunk.restored.rotation(db * chunk.scales.y) / kernels.asarray(chunk.units.objective)
    rhs = system.right_hand_side(-dx / sizes / chunk.units.columns, db)
    unknown, is_regular = solve_factored(system, StackSolver(chunk.problem, Meter()), rhs, tol)
    u, v, _ = chunk.lift(system.change(unknown, db)).rotated(chunk.disguise)
    return -sizes * u, sizes * v, system, is_regular


@recover_from_full_device()
def batch_gradients(
    data: BatchData, results: BatchResult, dx: Array, dy: Array = None, **settings: Any
) -> BatchGradients:
    """Return the gradient of each dx'x + dy'y where dx lies, given the settings and the optimal results of a solve."""
    settings, xp = {name: value for name, value in settings.items() if name in SETTINGS}, namespace(dx)
    chosen, found = make_settings(settings), BatchGradients(xp.zeros(dx.shape), xp.zeros(results.y.shape), {})
    dx = read_only(dx)
    dy = xp.zeros(results.y.shape) if dy is None else read_only(dy)
    device = on_device(dx)
    kernels, width, _ = plan(data, chosen)
    # What needed the thorough scaling of `solve` needs that of `gradients` too.
    alone = results.solved_alone if width else np.arange(data.count)
    for index in alone.tolist():
        single = gradients(data.problem(index), results[index], dx[index], dy[index], **settings)
        found.q[index], found.b[index] = place(single.q, device), place(single.b, device)
        if not single.differentiable:
            found.doubts[index] = single.message
    errors = np.max(results.residuals, axis=0)
    with np.errstate(all="ignore"), blas_threads(0.0):
        for indices in runs(np.setdiff1d(np.arange(data.count), alone), width):
            x, y, s, *changes = (kernels.asarray(part[indices].T) for part in (results.x, results.y, results.s, dx, dy))
            chunk = load(data, indices, kernels, slacks=s)
            of_q, of_b, system, is_regular = _of_chunk(chunk, Point(x, y, s), changes[0], changes[1], chosen.tol)
            found.q[indices], found.b[indices] = place(of_q.T, device), place(of_b.T, device)
            kinks = system.kinks(errors[indices])
            for column in np.flatnonzero((kinks > 0) | ~is_regular):
                found.doubts[int(indices[column])] = explain(kinks[column], is_regular[column])
    return found
