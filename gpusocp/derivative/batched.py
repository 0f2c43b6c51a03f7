"""The gradients in q and b of a whole batch, from which those in A and P follow by outer products."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..algorithm.linearised import Linearised
from ..algorithm.saddle import Point
from ..backends import explain_device_memory, to_host
from ..backends.blas_threads import blas_threads
from ..batch import BatchResult
from ..batch.algebra import StackSolver
from ..batch.chunk import load, plan
from ..batch.data import BatchData, runs
from ..linsys import Meter
from ..settings import make_settings
from .factored import solve_factored
from .reverse import SETTINGS, explain, gradients


class BatchGradients(NamedTuple):
    """A row for each problem."""

    q: np.ndarray
    b: np.ndarray
    doubts: dict[int, str]  # the message of each problem whose solution is not differentiable


@explain_device_memory()
def batch_gradients(
    data: BatchData, results: BatchResult, dx: np.ndarray, dy: np.ndarray | None = None, **settings: Any
) -> BatchGradients:
    """Return the gradient of each dx'x + dy'y, given the solve's settings. All is on the host, and is optimal."""
    settings = {name: value for name, value in settings.items() if name in SETTINGS}
    chosen, found = make_settings(settings), BatchGradients(np.zeros(dx.shape), np.zeros(results.y.shape), {})
    dy = np.zeros(results.y.shape) if dy is None else dy
    kernels, width, _ = plan(data, chosen)
    # What needed the thorough scaling of `solve` needs that of `gradients` too.
    alone = results.solved_alone if width else np.arange(data.count)
    for index in alone.tolist():
        single = gradients(data.problem(index), results[index], dx[index], dy[index], **settings)
        found.q[index], found.b[index] = to_host(single.q), to_host(single.b)
        if not single.differentiable:
            found.doubts[index] = single.message
    errors, sizes = np.max(results.residuals, axis=0), abs(np.c_[dx, dy]).max(axis=1, keepdims=True, initial=0.0)
    with np.errstate(all="ignore"), blas_threads(0.0):
        for indices in runs(np.setdiff1d(np.arange(data.count), alone), width):
            x, y, s = (part[indices].T for part in (results.x, results.y, results.s))
            chunk = load(data, indices, kernels, slacks=s)
            point = Point(*map(kernels.asarray, (x, y, s))).rotated(chunk.disguise)
            system = Linearised(chunk.problem, chunk.lower(point))
            # Sizes are taken out, to keep the squares of a tiny or huge gradient in range.
            dq, db = (kernels.asarray(np.nan_to_num(part[indices] / sizes[indices]).T) for part in (-dx, dy))
            db = chunk.restored.rotation(chunk.disguise(db) * chunk.scales.y) / kernels.asarray(chunk.units.objective)
            dq = dq / chunk.units.columns
            linear = StackSolver(chunk.problem, Meter())
            unknown, is_regular = solve_factored(system, linear, system.right_hand_side(dq, db), chosen.tol)
            u, v, _ = map(kernels.to_host, chunk.lift(system.change(unknown, db)).rotated(chunk.disguise))
            found.q[indices], found.b[indices] = -sizes[indices] * u.T, sizes[indices] * v.T
            kinks = system.kinks(errors[indices])
            for place in np.flatnonzero((kinks > 0) | ~is_regular):
                found.doubts[int(indices[place])] = explain(kinks[place], is_regular[place])
    return found
