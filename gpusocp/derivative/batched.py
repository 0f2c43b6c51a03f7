"""The gradients in q and b for a whole batch of solved problems. The PyTorch and cvxpylayers layers call this.

Each problem is  min ½x'Px + q'x  subject to  Ax + s = b,  with A of shape (m, n) and the multiplier y. Let (u, v) be
the first-order change of (x, y) when q changes by −dx and b by dy. The linearised optimality conditions are symmetric,
so the gradient of dx'x + dy'y is −u in q and v in b. The callers get those in A and P from these by outer products. The
derivative exists unless a constraint is at a kink, that is on the verge of being active, or the linearised system is
singular. A nonsingular one is called regular.

The caller's arrays have the problems along their first axis, as in (n_problems, n). Small problems are differentiated
in chunks, as they were solved, and within a `Chunk` the problems lie along the last axis, as in (n, chunk size).

`chunk.problem` is the scaled form of those problems. The chunk's `presolve_point` and `presolve_vectors` scale a point
and a change of (q, b), and `postsolve_point` unscales. `LinearisedKKT` is the linearised system at a scaled point, and
its `solution_change` turns the system's unknown into the change of (x, y, s).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..algorithm.linearised import LinearisedKKT
from ..algorithm.saddle import Point
from ..backends import Array, HostArray, on_device, read_only, recover_from_full_device, to_host_or_device
from ..backends.blas_threads import blas_threads
from ..backends.dense import array_namespace
from ..batch import BatchResult
from ..batch.algebra import BatchNewtonSolver
from ..batch.chunk import Chunk, load_chunk
from ..batch.data import BatchData
from ..batch.plan import plan_batch, split_into_chunks
from ..linsys import SolveStats
from ..settings import make_settings
from .factored import solve_factored
from .reverse import GRADIENT_SETTINGS, differentiability_message, gradients


class BatchGradients(NamedTuple):
    """The gradients in q and b, of shapes (n_problems, n) and (n_problems, m).

    `messages` gives the reason for each problem whose solution is not differentiable, by its index.
    """

    q: Array
    b: Array
    messages: dict[int, str]

    def store(self, indices: HostArray | int, grad_q: Array, grad_b: Array) -> None:
        """Write the rows of these problems, moving them to the host or the device as needed."""
        to_device = on_device(self.q)
        self.q[indices] = to_host_or_device(grad_q, to_device)
        self.b[indices] = to_host_or_device(grad_b, to_device)


class _ChunkGradients(NamedTuple):
    """The gradients, with a column for each problem, and on the host an entry for each problem in the other fields."""

    q: Array
    b: Array
    n_kinks: HostArray
    is_regular: HostArray


def _chunk_gradients(
    chunk: Chunk, point: Point, errors: HostArray, dx: Array, dy: Array, tol: float
) -> _ChunkGradients:
    """Differentiate the solutions `point` of a chunk, with one factorisation for each problem.

    `point`, dx and dy are in the caller's variables, with a column for each problem. `errors` has each solution's
    largest residual, which sets how near to a kink a constraint must be to count as one. `tol` is the relative
    tolerance of the linear solve.
    """
    backend = chunk.problem.backend
    # `detected_rsoc` turns rotated cones that were written as plain ones into rotated ones. It is its own inverse.
    system = LinearisedKKT(chunk.problem, chunk.presolve_point(point.apply_rotation(chunk.detected_rsoc)))
    # The response is linear, so each problem's dx and dy can be normalised. That keeps their squares in range.
    sizes = abs(backend.xp.concatenate((dx, dy))).max(axis=0)
    sizes += sizes == 0  # a problem whose dx and dy are 0 is divided by 1
    # The rotation mixes only the rows of a cone, so it applies to dy and not to dx.
    dq, db = chunk.presolve_vectors(-dx / sizes, chunk.detected_rsoc(dy / sizes))
    rhs = system.right_hand_side(dq, db)
    # A singular system without a solution gets a damped least-squares one.
    unknown, is_regular = solve_factored(system, BatchNewtonSolver(chunk.problem, SolveStats()), rhs, tol)
    u, v, _ = chunk.postsolve_point(system.solution_change(unknown, db)).apply_rotation(chunk.detected_rsoc)
    return _ChunkGradients(-sizes * u, sizes * v, system.count_kinks(errors), is_regular)


@recover_from_full_device()
def batch_gradients(
    data: BatchData, results: BatchResult, dx: Array, dy: Array | None = None, **settings: Any
) -> BatchGradients:
    """Return the gradient of each problem's dx'x + dy'y in its q and b, on the host or device where dx lies.

    `results` must all be optimal. `settings` are those with which they were solved, of which only `tol`, `backend`,
    `linear_solver` and `time_limit` bear on a linear solve. dx has the shape (n_problems, n), and dy the shape
    (n_problems, m), or is None for zeros.
    """
    settings = {name: value for name, value in settings.items() if name in GRADIENT_SETTINGS}
    options = make_settings(settings)
    xp = array_namespace(dx)
    out = BatchGradients(q=xp.zeros(dx.shape), b=xp.zeros(results.y.shape), messages={})
    dx = read_only(dx)  # a view, so that nothing below can change the caller's array
    dy = xp.zeros(results.y.shape) if dy is None else read_only(dy)
    plan = plan_batch(data, options)  # the back end, and the number of problems in a chunk
    all_problems = np.arange(data.count)

    # `solved_alone` lists the problems that needed the full presolve and scaling of `solve`, and so need those of
    # `gradients` too. A `chunk_size` of 0 says that the problems are too large or otherwise unfit for chunks.
    alone = results.solved_alone if plan.chunk_size else all_problems
    for index in alone.tolist():
        single = gradients(data.problem(index), results[index], dx[index], dy[index], **settings)
        out.store(index, single.q, single.b)
        if not single.differentiable:
            out.messages[index] = single.message

    def columns(array: Array, indices: HostArray) -> Array:
        return plan.backend.asarray(array[indices].T)

    errors = np.max(results.residuals, axis=0)  # the largest of each problem's four residuals
    # A singular problem yields values that are not finite, which need no warning. BLAS calls this small want one
    # thread, which stating their size as 0 flops ensures. With a `chunk_size` of 0 no problem is left for this loop.
    with np.errstate(all="ignore"), blas_threads(0.0):
        for indices in split_into_chunks(np.setdiff1d(all_problems, alone), plan.chunk_size):
            point = Point(columns(results.x, indices), columns(results.y, indices), columns(results.s, indices))
            # Presolve drops very large bounds, and the slacks tell it to keep any that the solution comes near.
            chunk = load_chunk(data, indices, plan.backend, slacks=point.s)
            grad_q, grad_b, n_kinks, is_regular = _chunk_gradients(
                chunk, point, errors[indices], columns(dx, indices), columns(dy, indices), options.tol
            )
            out.store(indices, grad_q.T, grad_b.T)
            for column in np.flatnonzero((n_kinks > 0) | ~is_regular):
                out.messages[int(indices[column])] = differentiability_message(n_kinks[column], is_regular[column])
    return out
