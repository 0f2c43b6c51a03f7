"""Stepping a chunk with the interior phase, and letting each problem go as soon as it is settled or stuck."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algorithm.best import Best
from ..algorithm.certificates import Certificate, CertificateSearch
from ..algorithm.embedding import Iterate
from ..algorithm.interior import Path, centre
from ..algorithm.linearised import WEIGHT, newton_step
from ..algorithm.log import Log
from ..algorithm.rounding import rests_on_rounding
from ..algorithm.saddle import Point
from ..algorithm.termination import Verdict
from ..attempts import is_faint
from ..backends.numbers import Numbers, choose_parts, larger, negation
from ..linsys import Meter
from ..result import Residuals, Status
from ..settings import Settings
from .algebra import StackSolver
from .chunk import Chunk, select
from .result import Ledger, Step

# Few problems need half as many steps. One that needs more is better off in `solve`, which has other means.
MAX_STEPS = 60
# A Newton step squares the error, so it is tried once the gap and the equations are within this factor of `tol`.
NEWTON_REACH = 30.0
# From the solution of a nearby problem, this many Newton steps find the active cones and converge, or it is too far.
WARM_NEWTON_STEPS = 5
# A warm start is moved towards the centre by its scaled residual, since a point on the boundary allows no step. Below
# this share the first steps would be lost to rounding.
LEAST_CENTRING = 1e-8


def _warm_iterate(chunk: Chunk, start: Point) -> Iterate:
    """Mix the start with the centre, as Skajaa, Andersen and Ye (2013) do, but in proportion to its residual."""
    problem, kernels, (x, y, s) = chunk.problem, chunk.problem.backend, chunk.lower(start)
    cold = centre(problem)
    stationarity, feasibility = problem.A.transposed_times(y) + problem.q, problem.A.times(x) + s - problem.b
    if problem.P is not None:
        stationarity += problem.P.times(x)
    *squares, gap = kernels.dots((stationarity, stationarity), (feasibility, feasibility), (s, y))
    residual = np.sqrt(sum(squares)) + abs(gap)
    share = np.where(residual < 1.0, np.maximum(residual, LEAST_CENTRING), 1.0)
    mixed = kernels.combine(*([(1.0 - share, old), (share, new)] for old, new in zip((x, y, s), cold, strict=False)))
    x, y, s = choose_parts(kernels, share < 1.0, mixed, cold[:3])
    return Iterate(x, y, s, cold.tau, share * cold.kappa)


@dataclass
class _Running:
    """All that is known of the problems that are still stepped."""

    chunk: Chunk
    path: Path
    best: Best

    def __len__(self) -> int:
        return len(self.chunk.indices)


class Stepper:
    """Enters each problem of a chunk in the ledger. One that `solve` should take over gets no status."""

    def __init__(self, kernels: Any, ledger: Ledger, settings: Settings, meter: Meter, log: Log) -> None:
        self._kernels, self._ledger, self._settings, self._meter, self._log = kernels, ledger, settings, meter, log

    def run(self, chunk: Chunk, start: Point | None) -> Status | None:
        """Return `time_limit` or `interrupted` if the whole batch should stop."""
        self._steps = self._ledger.open_history(chunk.indices)
        self._stop: Status | None = None
        self._now = self._begin(chunk, start)
        del chunk  # so that its memory goes as its problems do
        try:
            self._release(self._now.best.needs_no_step(self._settings.tol))
            if start is not None and len(self._now):
                everyone = np.ones(len(self._now), bool)
                point = self._now.chunk.lower(self._now.best.verdict.point)
                self._release(~everyone, self._finish(everyone, point, WARM_NEWTON_STEPS))
            for _ in range(MAX_STEPS):
                if self._meter.seconds_left < 0:
                    self._stop = Status.time_limit
                if self._stop or not len(self._now):
                    break
                self._step()
        except KeyboardInterrupt:
            self._stop = Status.interrupted
        self._release(np.ones(len(self._now), bool), self._ledger.is_settled(self._now.chunk.indices))
        return self._stop

    def _begin(self, chunk: Chunk, start: Point | None) -> _Running:
        start = start and chunk.judge.admissible(start.rotated(chunk.disguise))
        verdict = chunk.judge(start or chunk.restored.origin(), self._settings.tol)
        at = _warm_iterate(chunk, start) if start else centre(chunk.problem)
        return _Running(chunk, Path(at), Best(verdict))

    def _step(self) -> None:
        now, kernels, tol = self._now, self._kernels, self._settings.tol
        chunk, path, problem = now.chunk, now.path, now.chunk.problem
        is_sound = path.step(problem, problem.cones.interior(), StackSolver(problem, Meter()))
        point = path.point(kernels)
        verdict = self._observe(chunk, point, "interior", 1.0 / path.mu)
        now.best.offer(kernels, verdict._replace(optimal=verdict.optimal & is_sound))
        is_over = now.best.is_final(tol) | ~is_sound
        primal, dual, _, gap = verdict.residuals
        is_solved = self._finish(~is_over & (larger(primal, dual, gap) < NEWTON_REACH * tol), point, 1)
        rays: list[Certificate] = []
        if (may_be_ray := ~is_over & ~is_solved & path.may_be_ray).any():
            rays += CertificateSearch(problem, chunk.judge, chunk.lift)(path.at.x, path.at.y, may_be_ray)
        self._release(is_over | ~path.progresses(verdict.error), is_solved, rays)

    def _finish(self, marks: np.ndarray, point: Point, steps: int) -> np.ndarray:
        """Try Newton steps from `point` on the marked problems, and mark those that this solves.

        The interior phase closes the angle between y and s only as the root of the gap, so it would take several steps
        more, and the last of them at the edge of rounding.
        """
        chunk, places, is_solved = self._now.chunk, np.arange(len(marks)), np.zeros(len(marks), bool)
        for _ in range(steps):
            marks = marks & (self._ledger.iterations[chunk.indices] < self._settings.max_iter)
            if self._stop or not marks.any():
                break
            chunk, point, places = (self._select(value, marks) for value in (chunk, point, places))
            point = newton_step(chunk.problem, StackSolver(chunk.problem, Meter()), point)
            verdict = self._observe(chunk, point, "alm", np.full(len(places), 1.0 / WEIGHT))
            is_solved[places] = succeeds = verdict.optimal & (verdict.error < self._settings.tol)
            if succeeds.any():
                self._enter(chunk, verdict, succeeds)
            marks = ~succeeds
        return is_solved

    def _observe(self, chunk: Chunk, point: Point, phase: str, sigma: np.ndarray) -> Verdict:
        """Judge and count an iteration. The log and the callback get the mean objective and the worst residuals."""
        verdict = chunk.judge(chunk.lift(point), self._settings.tol)
        figures = np.array([verdict.objective, *verdict.residuals, sigma])
        self._steps.append(Step(chunk.indices, phase, figures, self._meter.seconds))
        self._ledger.iterations[chunk.indices] += 1
        self._meter.newton_steps += 1
        worst = Residuals(*figures[1:-1].max(axis=1).tolist())
        if self._log.record(phase, float(figures[0].mean()), worst, float(sigma.min())):
            self._stop = Status.interrupted
        return verdict

    def _select(self, value: Any, marks: np.ndarray) -> Any:
        if marks.all():
            return value
        kept = np.flatnonzero(marks)
        return select(value, kept, self._kernels.asarray(kept))

    def _enter(self, chunk: Chunk, verdict: Verdict, marks: np.ndarray) -> None:
        """Enter the marked problems with these points.

        One that breaks a far bound, is faint, or may pass only by the luck of rounding is left to `solve`.
        """
        chunk, verdict = self._select(chunk, marks), self._select(verdict, marks)
        ledger, indices, judge, tol = self._ledger, chunk.indices, chunk.judge, self._settings.tol
        point = verdict.point.rotated(chunk.disguise)
        is_lucky = verdict.optimal & rests_on_rounding(verdict, judge, judge.terms(point), tol)
        is_doubtful = is_faint(judge, verdict, tol) | is_lucky
        # The judge gave each open bound the slack that it would have at b = 0.
        bounds = chunk.open_bounds
        s = point.s + bounds
        ledger.enter_point(indices, point._replace(s=s))
        ledger.objective[indices], ledger.residuals[indices] = verdict.objective, np.array(verdict.residuals).T
        ledger.products[indices] = (chunk.problem.A.tally.products + 1) // 2
        is_doubtful |= self._kernels.to_host(((bounds > 0) & (s < 0)).any(axis=0))
        is_spent = ledger.iterations[indices] >= self._settings.max_iter
        ledger.mark(indices[~is_doubtful & is_spent], Status.iteration_limit)
        ledger.mark(indices[~is_doubtful & verdict.optimal], Status.optimal)

    def _release(self, is_over: np.ndarray, is_entered: Numbers = False, rays: Sequence[Certificate] = ()) -> None:
        """Go on without the problems that are over, entered already, out of iterations, or have a ray."""
        ledger, chunk = self._ledger, self._now.chunk
        leaves = is_over | is_entered | (ledger.iterations[chunk.indices] >= self._settings.max_iter)
        for _, has_ray, _ in rays:
            leaves |= has_ray
        if (marks := leaves & negation(is_entered)).any():
            self._enter(chunk, self._now.best.verdict, marks)
        for status, has_ray, ray in rays:
            if status == Status.dual_infeasible:  # a far bound may yet stop the descent
                is_far = (chunk.open_bounds > 0) & np.isfinite(chunk.open_bounds)
                has_ray = has_ray & ~self._kernels.to_host(is_far.any(axis=0))
            ledger.enter_ray(chunk.indices[has_ray], status, self._select(ray, has_ray).rotated(chunk.disguise))
        self._now = self._select(self._now, ~leaves)
