"""Stepping a chunk with the interior phase, and letting each problem go as soon as it is settled or stuck."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algorithm.certificates import CertificateSearch
from ..algorithm.embedding import EmbeddingIterate
from ..algorithm.interior import InteriorState, central_iterate
from ..algorithm.linearised import KKT_REGULARISATION, kkt_newton_step
from ..algorithm.log import IterationLog
from ..algorithm.saddle import Point
from ..algorithm.termination.best_iterate import BestIterate
from ..algorithm.termination.check import TerminationInfo
from ..algorithm.termination.rounding import may_pass_by_rounding
from ..backends.batch_scalars import BatchScalar, scalar_max, scalar_not, where_vectors
from ..linsys import SolveStats
from ..presolve.offsets import OffsetCheck
from ..restarts.rescale import is_objective_unresolved
from ..result import Residuals, Status
from ..settings import Settings
from .algebra import BatchNewtonSolver
from .chunk import Chunk, select_problems
from .result import ResultBuffer, Step

# Few problems need half as many steps. One that needs more is better off in `solve`, which has other means.
MAX_STEPS = 60
# A Newton step squares the error, so it is tried once the gap and the equations are within this factor of `tol`.
NEWTON_REACH = 30.0
# From the solution of a nearby problem, this many Newton steps find the active cones and converge, or it is too far.
WARM_NEWTON_STEPS = 5
# A warm start is moved towards the centre by its scaled residual, since a point on the boundary allows no step. Below
# this share the first steps would be lost to rounding.
LEAST_CENTRING = 1e-8


def _warm_iterate(chunk: Chunk, start: Point) -> EmbeddingIterate:
    """Mix the start with the centre, as Skajaa, Andersen and Ye (2013) do, but in proportion to its residual."""
    problem, kernels, (x, y, s) = chunk.problem, chunk.problem.backend, chunk.presolve_point(start)
    cold = central_iterate(problem)
    stationarity, feasibility = problem.A.transposed_times(y) + problem.q, problem.A.times(x) + s - problem.b
    if problem.P is not None:
        stationarity += problem.P.times(x)
    *squares, gap = kernels.dots((stationarity, stationarity), (feasibility, feasibility), (s, y))
    residual = np.sqrt(sum(squares)) + abs(gap)
    share = np.where(residual < 1.0, np.maximum(residual, LEAST_CENTRING), 1.0)
    mixed = kernels.linear_combinations(
        *([(1.0 - share, old), (share, new)] for old, new in zip((x, y, s), cold, strict=False))
    )
    x, y, s = where_vectors(kernels, share < 1.0, mixed, cold[:3])
    return EmbeddingIterate(x, y, s, cold.tau, share * cold.kappa)


@dataclass
class _Running:
    """All that is known of the problems that are still stepped."""

    chunk: Chunk
    state: InteriorState
    best: BestIterate

    def __len__(self) -> int:
        return len(self.chunk.indices)


class ChunkSolver:
    """Enters each problem of a chunk in the ledger. One that `solve` should take over gets no status."""

    def __init__(self, kernels: Any, result_buffer: ResultBuffer, settings: Settings, log: IterationLog) -> None:
        self._kernels, self._result_buffer, self._settings, self._log = kernels, result_buffer, settings, log
        self._stats = log.stats
        self._stop = log.stop

    def run(self, chunk: Chunk, start: Point | None) -> None:
        """Step until every problem has left. After a stop, those that remain are entered with their best points."""
        self._steps = self._result_buffer.open_history(chunk.indices)
        self._now = self._begin(chunk, start)
        del chunk  # so that its memory goes as its problems do
        with self._stop.catching():
            self._release(self._now.best.is_optimal_start(self._settings.tol))
            if start is not None and len(self._now):
                everyone = np.ones(len(self._now), bool)
                point = self._now.chunk.presolve_point(self._now.best.info.point)
                self._release(~everyone, self._finish(everyone, point, WARM_NEWTON_STEPS))
            for _ in range(MAX_STEPS):
                if not len(self._now):
                    break
                self._stop.check()
                self._step()
        self._stop.complete(self._release_all)

    def _release_all(self) -> None:
        self._release(np.ones(len(self._now), bool), self._result_buffer.has_status(self._now.chunk.indices))

    def _is_spent(self, chunk: Chunk) -> np.ndarray:
        """Mark the problems that have reached `max_iter`."""
        return np.asarray(self._stop.has_reached_max_iter(self._result_buffer.iterations[chunk.indices]))

    def _begin(self, chunk: Chunk, start: Point | None) -> _Running:
        start = start and chunk.checker.project_start(start.apply_rotation(chunk.detected_rsoc))
        info = chunk.checker(start or chunk.rsoc_form.zero_point(), self._settings.tol)
        iterate = _warm_iterate(chunk, start) if start else central_iterate(chunk.problem)
        return _Running(chunk, InteriorState(iterate), BestIterate(info))

    def _step(self) -> None:
        now, kernels, tol = self._now, self._kernels, self._settings.tol
        chunk, state, problem = now.chunk, now.state, now.chunk.problem
        is_sound = state.step(problem, problem.cones.interior_kernels(), BatchNewtonSolver(problem, SolveStats()))
        point = state.point(kernels)
        info = self._observe(chunk, point, "interior", 1.0 / state.mu)
        now.best.update(kernels, info._replace(optimal=info.optimal & is_sound))
        is_over = now.best.should_stop(tol) | ~is_sound
        primal, dual, _, gap = info.residuals
        is_entered = self._finish(~is_over & (scalar_max(primal, dual, gap) < NEWTON_REACH * tol), point, 1)
        has_ray = np.zeros(len(now), bool)
        if (may_be_ray := ~is_over & ~is_entered & state.may_be_ray).any():
            for _, marks, _ in CertificateSearch(problem, chunk.checker, chunk.postsolve_point)(
                state.iterate.x, state.iterate.y, may_be_ray
            ):
                has_ray |= marks
        # A ray is no verdict until it has survived a rescaling and a test of feasibility, which `solve` makes.
        self._release(is_over | has_ray | ~state.record_progress(info.error), is_entered)

    def _finish(self, marks: np.ndarray, point: Point, steps: int) -> np.ndarray:
        """Try Newton steps from `point` on the marked problems, and mark those that this enters in the ledger.

        The interior phase closes the angle between y and s only as the root of the gap, so it would take several steps
        more, and the last of them at the edge of rounding.
        """
        chunk, places, is_entered = self._now.chunk, np.arange(len(marks)), np.zeros(len(marks), bool)
        for _ in range(steps):
            marks = marks & ~self._is_spent(chunk)
            if not marks.any() or self._stop.is_due():
                break
            chunk, point, places = (self._select(value, marks) for value in (chunk, point, places))
            point = kkt_newton_step(chunk.problem, BatchNewtonSolver(chunk.problem, SolveStats()), point)
            info = self._observe(chunk, point, "alm", np.full(len(places), 1.0 / KKT_REGULARISATION))
            leaves = info.optimal & (info.error < self._settings.tol)
            is_last = self._is_spent(chunk) | self._stop.is_due()
            if is_last.any():
                # No step follows, so a point that falls short is still the answer if it is the best.
                best = select_problems(self._now.best.info, places, self._kernels.asarray(places))
                leaves |= is_last & info.is_better_than(best)
            is_entered[places] = leaves
            if leaves.any():
                self._enter(chunk, info, leaves)
            marks = ~leaves
        return is_entered

    def _observe(self, chunk: Chunk, point: Point, phase: str, sigma: np.ndarray) -> TerminationInfo:
        """Judge and count an iteration. The log and the callback get the mean objective and the worst residuals."""
        info = chunk.checker(chunk.postsolve_point(point), self._settings.tol)
        figures = np.array([info.objective, *info.residuals, sigma])
        self._steps.append(Step(chunk.indices, phase, figures, self._stats.seconds))
        self._result_buffer.iterations[chunk.indices] += 1
        self._stats.newton_steps += 1
        worst = Residuals(*figures[1:-1].max(axis=1).tolist())
        self._log.record(phase, float(figures[0].mean()), worst, float(sigma.min()))
        return info

    def _select(self, value: Any, marks: np.ndarray) -> Any:
        if marks.all():
            return value
        kept = np.flatnonzero(marks)
        return select_problems(value, kept, self._kernels.asarray(kept))

    def _enter(self, chunk: Chunk, info: TerminationInfo, marks: np.ndarray) -> None:
        """Enter the marked problems with these points.

        One that breaks a far bound, is faint, or may pass only by large offsets or the luck of rounding is left to
        `solve`.
        """
        chunk, info = self._select(chunk, marks), self._select(info, marks)
        result_buffer, indices, checker, tol = self._result_buffer, chunk.indices, chunk.checker, self._settings.tol
        point = info.point.apply_rotation(chunk.detected_rsoc)
        is_lucky = info.optimal & may_pass_by_rounding(info, checker, checker.summand_magnitudes(point), tol)
        is_doubtful = is_objective_unresolved(checker, info, tol) | is_lucky
        offsets = OffsetCheck(checker, info, 0.0, tol)
        is_doubtful |= info.optimal & (offsets.is_suspect() | (offsets.unresolved_objective() > 0))
        # The judge gave each open bound the slack that it would have at b = 0.
        bounds = chunk.dropped_rhs
        s = point.s + bounds
        result_buffer.store_point(indices, point._replace(s=s))
        result_buffer.objective[indices], result_buffer.residuals[indices] = info.objective, np.array(info.residuals).T
        result_buffer.products[indices] = (chunk.problem.A.matvec_counter.products + 1) // 2
        breaks_bound = self._kernels.to_host(((bounds > 0) & (s < 0)).any(axis=0))
        result_buffer.residuals[indices[breaks_bound]] = np.inf  # they were measured without that bound
        is_trusted = ~(is_doubtful | breaks_bound)
        is_optimal = is_trusted & info.optimal
        result_buffer.set_status(indices[is_optimal], self._stop.outcome(Status.optimal, is_optimal=True))
        result_buffer.set_status(
            indices[is_trusted & ~is_optimal & self._is_spent(chunk)], self._stop.status or Status.iteration_limit
        )

    def _release(self, is_over: np.ndarray, is_entered: BatchScalar = False) -> None:
        """Go on without the problems that are over, entered already, or out of iterations."""
        chunk = self._now.chunk
        leaves = is_over | is_entered | self._is_spent(chunk)
        if (marks := leaves & scalar_not(is_entered)).any():
            self._enter(chunk, self._now.best.info, marks)
        self._now = self._select(self._now, ~leaves)
