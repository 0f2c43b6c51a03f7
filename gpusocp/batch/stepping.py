"""Solving a chunk: interior steps on all its problems at once, from which each leaves as soon as it is done or stalls.

Each problem is  min ½x'Px + q'x  subject to  Ax + s = b,  with s in the cones and the multiplier y. The problems that
are still running lie along the last axis of every array. A vector has the shape (size, n_running), on the back end. A
number or flag of each problem is a host array of shape (n_running,), and so is every mask here.

A `Chunk` holds the problems in two forms: `problem` is scaled and is iterated on, and `rsoc_form` is unscaled and is
what `chunk.checker`, the termination check, measures. `presolve_point` and `postsolve_point` map between them, and the
rotation `detected_rsoc` maps between `rsoc_form` and the caller's rows. The check returns a `TerminationInfo`. Its flag
`optimal` says that a point passes, and its `error` is a stricter measure that the solver tries to bring below `tol`.
An optimal point is better than one that is not. Two optimal points are ranked by `error`, and two others by the same
measure without the errors of single constraints. A `BestIterate` keeps each problem's best `info`.

The interior steps work on the homogeneous self-dual embedding, whose iterate (x, y, s, τ, κ) stands for the point
(x, y, s)/τ, and whose barrier parameter is μ. A κ far above τ suggests a ray, that is a certificate of infeasibility or
unboundedness. `where_vectors(backend, mask, a, b)` takes each problem's vectors from a where the mask holds, else b.

A problem that leaves is stored in the `ResultBuffer`. It gets a status only if it is certainly optimal or has
reached `max_iter`. `driver` gives the others to `solve`. A `Stop` records whether the time limit, the callback or
Ctrl-C has ended the whole batch. Its `is_due` says so, and its `check` then unwinds to the enclosing `catching` block.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..algorithm.certificates import CertificateSearch
from ..algorithm.embedding import EmbeddingIterate
from ..algorithm.interior import InteriorState, central_iterate
from ..algorithm.linearised import KKT_REGULARISATION, kkt_newton_step
from ..algorithm.log import IterationLog
from ..algorithm.saddle import Point
from ..algorithm.termination.best_iterate import BestIterate
from ..algorithm.termination.check import TerminationChecker
from ..algorithm.termination.measurements import TerminationInfo
from ..algorithm.termination.rounding import may_pass_by_rounding
from ..backends import Backend, HostArray
from ..backends.batch_scalars import scalar_max, where_vectors
from ..linsys import SolveStats
from ..presolve.offsets import OffsetCheck
from ..restarts.rescale import is_objective_unresolved
from ..result import Residuals, Status
from ..settings import Settings
from .algebra import BatchNewtonSolver
from .chunk import Chunk, select_problems
from .result import ResultBuffer, Step

Value = TypeVar("Value")

# Few problems need half as many interior steps. One that needs more is better off in `solve`, which has other means.
MAX_STEPS = 60
# A Newton step squares the error, so it is tried once the primal and dual residuals and the gap are within this factor
# of `tol`.
NEWTON_TOL_FACTOR = 30.0
# From the solution of a nearby problem, this many Newton steps find the active cones and converge, or it is too far.
WARM_NEWTON_STEPS = 5
# The least weight of the central point in a warm start. With less, the first steps would be lost to rounding.
MIN_CENTRE_WEIGHT = 1e-8


def _warm_iterate(chunk: Chunk, start: Point) -> EmbeddingIterate:
    """Return the first iterate of the homogeneous embedding for a warm start, which is a point of `rsoc_form`.

    A point on the boundary of the cones allows no interior step. So the scaled start is mixed with the central point of
    a cold start, as by Skajaa, Andersen and Ye (2013), but with a weight that follows its residual:

        (x, y, s) = (1 − w)·start + w·centre,   τ = 1,   κ = w·κ_centre,
        w = ‖(Px + q + A'y, Ax + s − b)‖ + |s'y| at the start, clipped to [MIN_CENTRE_WEIGHT, 1].
    """
    problem = chunk.problem
    backend = problem.backend
    x, y, s = chunk.presolve_point(start)
    centre = central_iterate(problem)
    dual_residual = problem.A.transposed_times(y) + problem.q
    primal_residual = problem.A.times(x) + s - problem.b
    if problem.P is not None:
        dual_residual += problem.P.times(x)
    dual_norm2, primal_norm2, gap = backend.dots(
        (dual_residual, dual_residual), (primal_residual, primal_residual), (s, y)
    )
    residual = np.sqrt(dual_norm2 + primal_norm2) + abs(gap)
    # Unlike a clip, this gives a NaN residual the weight 1.
    weight = np.where(residual < 1.0, np.maximum(residual, MIN_CENTRE_WEIGHT), 1.0)
    mixed = backend.linear_combinations(
        [(1.0 - weight, x), (weight, centre.x)],
        [(1.0 - weight, y), (weight, centre.y)],
        [(1.0 - weight, s), (weight, centre.s)],
    )
    # At w = 1 the centre is taken as it is, since a start that has overflowed would leave a NaN in the mix.
    x, y, s = where_vectors(backend, weight < 1.0, mixed, (centre.x, centre.y, centre.s))
    return EmbeddingIterate(x, y, s, centre.tau, weight * centre.kappa)


def _needs_confirmation(checker: TerminationChecker, info: TerminationInfo, tol: float) -> HostArray:
    """Return a mask of the problems that pass the termination check, but might be wrong in a way only `solve` can mend.

    The three ways are:

    - The summands of the residuals are so large that these may pass only by the luck of rounding.
    - The objective is small but not 0, and is not accurate relative to its size.
    - The variables have large offsets, beside which the relative tests could miss a real error (`is_suspect`), or whose
      rounding spoils the objective (`unresolved_objective`, the size of that error or 0).

    `solve` can rescale such a problem or move its origin. The objective of a batch has no constant term.
    """
    magnitudes = checker.summand_magnitudes(info.point)
    may_be_rounding = info.optimal & may_pass_by_rounding(info, checker, magnitudes, tol)
    # Unlike the other two tests, this one is already false where the point is not optimal.
    is_unresolved = is_objective_unresolved(checker, info, tol)
    offsets = OffsetCheck(checker, info, constant=0.0, tol=tol)
    may_be_offsets = info.optimal & (offsets.is_suspect() | (offsets.unresolved_objective() > 0))
    return may_be_rounding | is_unresolved | may_be_offsets


@dataclass
class _Running:
    """The problems that are still stepped: their data, the state of the interior phase, and their best points."""

    chunk: Chunk
    state: InteriorState
    best: BestIterate

    def __len__(self) -> int:
        return len(self.chunk.indices)


class ChunkSolver:
    """Solves one chunk, and stores each of its problems in the results."""

    def __init__(self, backend: Backend, results: ResultBuffer, settings: Settings, log: IterationLog) -> None:
        """`backend` is the back end for batches. The results and the log are those of the whole batch."""
        self._backend = backend
        self._results = results
        self._tol = settings.tol
        self._log = log
        self._stats = log.stats
        self._stop = log.stop
        # `run` sets these two.
        self._history: list[Step]
        self._running: _Running

    def run(self, chunk: Chunk, start: Point | None) -> None:
        """Step until every problem has left. After a stop or `MAX_STEPS`, the rest are stored with their best points.

        `start` is a warm start in the caller's rows. From one, Newton steps are tried before any interior step. A
        problem whose starting point is optimal, with an error not far above `tol`, leaves without a step.
        """
        self._history = self._results.open_history(chunk.indices)
        self._running = self._initial_state(chunk, start)
        del chunk  # so that its memory is freed as its problems leave
        with self._stop.catching():
            self._store_and_remove(is_done=self._running.best.is_optimal_start(self._tol))
            if start is not None and len(self._running):
                self._try_newton_from_start()
            for _ in range(MAX_STEPS):
                if not len(self._running):
                    break
                self._stop.check()
                self._interior_step()
        # `complete` repeats the call if Ctrl-C cuts it short.
        self._stop.complete(self._store_remaining)

    def _initial_state(self, chunk: Chunk, start: Point | None) -> _Running:
        """Return the state before the first step. The best point is the start, moved into the cones, or else 0.

        `start` is in the caller's rows, and its s may be None, for which `project_start` takes b − Ax. Without a start
        the steps begin at `central_iterate`, which has x = 0, τ = 1, and s = y on the central path.
        """
        if start is None:
            info = chunk.checker(chunk.rsoc_form.zero_point(), self._tol)
            iterate = central_iterate(chunk.problem)
        else:
            projected = chunk.checker.project_start(start.apply_rotation(chunk.detected_rsoc))
            info = chunk.checker(projected, self._tol)
            iterate = _warm_iterate(chunk, projected)
        return _Running(chunk, InteriorState(iterate), BestIterate(info))

    def _try_newton_from_start(self) -> None:
        """Take Newton steps from the warm start, which is still the best point, and remove the problems that finish."""
        running = self._running
        all_problems = np.ones(len(running), bool)
        point = running.chunk.presolve_point(running.best.info.point)
        is_stored = self._try_newton_steps(is_tried=all_problems, point=point, max_steps=WARM_NEWTON_STEPS)
        # Only those that the Newton steps have stored, or brought to `max_iter`, leave.
        self._store_and_remove(is_done=~all_problems, is_stored=is_stored)

    def _interior_step(self) -> None:
        """Take one interior step, try a Newton step where a solution is near, and remove the problems that are done.

        A problem is done if its best point is optimal, with an error that is below `tol` or has stopped halving
        (`should_stop`), or if its step was not sound, that is not finite or with τ or μ no longer positive. It also
        leaves if it has a ray, or has stalled, by making no progress for several steps.
        """
        running = self._running
        chunk = running.chunk
        state = running.state
        problem = chunk.problem
        # The Newton solver gets counters of its own, since `_check_and_record` counts the step.
        is_sound = state.step(problem, problem.cones.interior_kernels(), BatchNewtonSolver(problem, SolveStats()))
        point = state.point(self._backend)
        info = self._check_and_record(chunk, point, "interior", sigma=1.0 / state.mu)  # 1/μ is logged as the penalty
        # The point of a step that was not sound must not count as optimal, whatever its residuals.
        running.best.update(self._backend, info._replace(optimal=info.optimal & is_sound))
        is_done = running.best.should_stop(self._tol) | ~is_sound

        residuals = info.residuals
        is_near = scalar_max(residuals.primal, residuals.dual, residuals.gap) < NEWTON_TOL_FACTOR * self._tol
        is_stored = self._try_newton_steps(~is_done & is_near, point, max_steps=1)
        # A ray gives no status here. It must survive a rescaling and a test of feasibility, which `solve` makes.
        has_ray = self._find_rays(~is_done & ~is_stored & state.may_be_ray)
        has_stalled = ~state.record_progress(info.error)  # which returns whether another step is worth taking
        self._store_and_remove(is_done | has_ray | has_stalled, is_stored)

    def _find_rays(self, is_candidate: HostArray) -> HostArray:
        """Return a mask of the candidates whose iterate's y or x is a certificate of infeasibility or unboundedness.

        The search tests each ray on the scaled problem and again unscaled, and yields a mask for each kind of ray.
        """
        has_ray = np.zeros(len(is_candidate), bool)
        if not is_candidate.any():
            return has_ray
        chunk = self._running.chunk
        iterate = self._running.state.iterate
        # A ray needs no division by τ, since its length is arbitrary. `postsolve_point` is linear, so it maps rays too.
        search = CertificateSearch(chunk.problem, chunk.checker, chunk.postsolve_point)
        for _status, is_certified, _ray in search(iterate.x, iterate.y, is_candidate):
            has_ray |= is_certified
        return has_ray

    def _try_newton_steps(self, is_tried: HostArray, point: Point, max_steps: int) -> HostArray:
        """Take semismooth Newton steps on the optimality conditions, and return a mask of the problems that are stored.

        `is_tried` marks the problems to step, from the scaled `point`. One is stored as soon as it meets `tol`. The
        interior state and the best points are left as they are, so the others go on as if nothing had been tried.

        The interior phase closes the angle between y and s only as the square root of the gap. So it would need several
        more steps, the last of them at the edge of rounding.
        """
        # `chunk` and `point` shrink to the problems still tried, and `positions` has their places among the running.
        chunk = self._running.chunk
        positions = np.arange(len(is_tried))
        is_stored = np.zeros(len(is_tried), bool)
        for _ in range(max_steps):
            is_tried = is_tried & ~self._has_reached_max_iter(chunk)
            if not is_tried.any() or self._stop.is_due():
                break
            chunk = self._select(chunk, is_tried)
            point = self._select(point, is_tried)
            positions = self._select(positions, is_tried)
            point = kkt_newton_step(chunk.problem, BatchNewtonSolver(chunk.problem, SolveStats()), point)
            # The step is logged as one of the augmented Lagrangian, whose penalty is the inverse of its regularisation.
            info = self._check_and_record(chunk, point, "alm", sigma=np.full(len(positions), 1.0 / KKT_REGULARISATION))

            is_final = info.optimal & (info.error < self._tol)
            is_last_step = self._has_reached_max_iter(chunk) | self._stop.is_due()
            if is_last_step.any():
                # No step follows, so a point that falls short is still the result if it is the best so far.
                best = select_problems(self._running.best.info, positions, self._backend.asarray(positions))
                is_final |= is_last_step & info.is_better_than(best)
            is_stored[positions] = is_final
            if is_final.any():
                self._store(self._select(chunk, is_final), self._select(info, is_final))
            # From here on the mask, like `chunk`, covers only the problems that took this step.
            is_tried = ~is_final
        return is_stored

    def _check_and_record(self, chunk: Chunk, point: Point, phase: str, sigma: HostArray) -> TerminationInfo:
        """Run the termination check at a scaled point, and count and record the iteration. `sigma` is each penalty.

        The log and the callback get one entry, with the mean objective, the worst residuals and the least penalty.
        """
        info = chunk.checker(chunk.postsolve_point(point), self._tol)
        figures = np.array([info.objective, *info.residuals, sigma])
        self._history.append(Step(chunk.indices, phase, figures, self._stats.seconds))
        self._results.iterations[chunk.indices] += 1
        # This counter is for the whole batch, so a step on all problems of the chunk counts once.
        self._stats.newton_steps += 1
        mean_objective = float(figures[0].mean())
        worst_residuals = Residuals(*figures[1:-1].max(axis=1).tolist())
        self._log.record(phase, mean_objective, worst_residuals, float(sigma.min()))
        return info

    def _has_reached_max_iter(self, chunk: Chunk) -> HostArray:
        return np.asarray(self._stop.has_reached_max_iter(self._results.iterations[chunk.indices]))

    def _select(self, value: Value, mask: HostArray) -> Value:
        """Return `value`, an array or a structure of arrays, with only the marked problems."""
        if mask.all():
            return value
        positions = np.flatnonzero(mask)
        return select_problems(value, positions, self._backend.asarray(positions))

    def _store(self, chunk: Chunk, info: TerminationInfo) -> None:
        """Store the points of `info` as the results of all problems of `chunk`, with a status where that is certain.

        Presolve drops bounds that lie far beyond all other data, and `chunk.dropped_rhs` has their b, with 0 elsewhere.
        A point that violates one, or that needs confirmation, gets no status, and so its problem goes to `solve`.
        """
        results = self._results
        indices = chunk.indices
        # The rotation is its own inverse, so here it leads from `rsoc_form` back to the caller's rows.
        point = info.point.apply_rotation(chunk.detected_rsoc)
        needs_confirmation = _needs_confirmation(chunk.checker, info, self._tol)
        # The dropped bounds were checked with b = 0, so their true slack is larger by their b.
        s = point.s + chunk.dropped_rhs
        results.store_point(indices, point._replace(s=s))
        results.objective[indices] = info.objective
        results.residuals[indices] = np.array(info.residuals).T
        # The results count pairs of products, with A and with A'.
        results.products[indices] = (chunk.problem.A.matvec_counter.products + 1) // 2
        violates_bound = self._backend.to_host(((chunk.dropped_rhs > 0) & (s < 0)).any(axis=0))
        # These residuals were measured without the violated bound, so they must not make the point look good.
        results.residuals[indices[violates_bound]] = np.inf

        is_trusted = ~(needs_confirmation | violates_bound)
        is_optimal = is_trusted & info.optimal
        # `outcome` reports an interruption even for an optimal point.
        results.set_status(indices[is_optimal], self._stop.outcome(Status.optimal, is_optimal=True))
        is_at_limit = is_trusted & ~is_optimal & self._has_reached_max_iter(chunk)
        # If the whole batch has been stopped as well, that is the reason to report.
        limit_status = Status.iteration_limit if self._stop.status is None else self._stop.status
        results.set_status(indices[is_at_limit], limit_status)

    def _store_and_remove(self, is_done: HostArray, is_stored: HostArray | None = None) -> None:
        """Go on without the problems that are done, stored already, or at `max_iter`.

        `is_stored` marks those whose results are in the buffer already, and None stands for none. The others that leave
        are stored with their best points.
        """
        running = self._running
        if is_stored is None:
            is_stored = np.zeros(len(running), bool)
        is_leaving = is_done | is_stored | self._has_reached_max_iter(running.chunk)
        needs_storing = is_leaving & ~is_stored
        if needs_storing.any():
            self._store(self._select(running.chunk, needs_storing), self._select(running.best.info, needs_storing))
        self._running = self._select(running, ~is_leaving)

    def _store_remaining(self) -> None:
        """Store all problems that are still running, except any that got a status just before a stop."""
        is_stored = self._results.has_status(self._running.chunk.indices)
        self._store_and_remove(is_done=np.ones(len(self._running), bool), is_stored=is_stored)
