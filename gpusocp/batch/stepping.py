"""Stepping a chunk with the interior phase, and letting each problem go as soon as it is settled or stuck."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algorithm.best import Best
from ..algorithm.certificates import CertificateSearch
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

    def __init__(self, kernels: Any, ledger: Ledger, settings: Settings, log: Log) -> None:
        self._kernels, self._ledger, self._settings, self._log = kernels, ledger, settings, log
        self._meter = log.meter
        self._stop = log.stop

    def run(self, chunk: Chunk, start: Point | None) -> None:
        """Step until every problem has left. After a stop, those that remain are entered with their best points."""
        self._steps = self._ledger.open_history(chunk.indices)
        self._now = self._begin(chunk, start)
        del chunk  # so that its memory goes as its problems do
        with self._stop.catching():
            self._release(self._now.best.needs_no_step(self._settings.tol))
            if start is not None and len(self._now):
                everyone = np.ones(len(self._now), bool)
                point = self._now.chunk.lower(self._now.best.verdict.point)
                self._release(~everyone, self._finish(everyone, point, WARM_NEWTON_STEPS))
            for _ in range(MAX_STEPS):
                if not len(self._now):
                    break
                self._stop.check()
                self._step()
        self._stop.complete(self._release_all)

    def _release_all(self) -> None:
        self._release(np.ones(len(self._now), bool), self._ledger.is_settled(self._now.chunk.indices))

    def _is_spent(self, chunk: Chunk) -> np.ndarray:
        """Mark the problems that have reached `max_iter`."""
        return np.asarray(self._stop.is_spent(self._ledger.iterations[chunk.indices]))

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
        is_entered = self._finish(~is_over & (larger(primal, dual, gap) < NEWTON_REACH * tol), point, 1)
        has_ray = np.zeros(len(now), bool)
        if (may_be_ray := ~is_over & ~is_entered & path.may_be_ray).any():
            for _, marks, _ in CertificateSearch(problem, chunk.judge, chunk.lift)(path.at.x, path.at.y, may_be_ray):
                has_ray |= marks
        # A ray is no verdict until it has survived a rescaling and a test of feasibility, which `solve` makes.
        self._release(is_over | has_ray | ~path.progresses(verdict.error), is_entered)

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
            point = newton_step(chunk.problem, StackSolver(chunk.problem, Meter()), point)
            verdict = self._observe(chunk, point, "alm", np.full(len(places), 1.0 / WEIGHT))
            leaves = verdict.optimal & (verdict.error < self._settings.tol)
            is_last = self._is_spent(chunk) | self._stop.is_due()
            if is_last.any():
                # No step follows, so a point that falls short is still the answer if it is the best.
                best = select(self._now.best.verdict, places, self._kernels.asarray(places))
                leaves |= is_last & verdict.beats(best)
            is_entered[places] = leaves
            if leaves.any():
                self._enter(chunk, verdict, leaves)
            marks = ~leaves
        return is_entered

    def _observe(self, chunk: Chunk, point: Point, phase: str, sigma: np.ndarray) -> Verdict:
        """Judge and count an iteration. The log and the callback get the mean objective and the worst residuals."""
        verdict = chunk.judge(chunk.lift(point), self._settings.tol)
        figures = np.array([verdict.objective, *verdict.residuals, sigma])
        self._steps.append(Step(chunk.indices, phase, figures, self._meter.seconds))
        self._ledger.iterations[chunk.indices] += 1
        self._meter.newton_steps += 1
        worst = Residuals(*figures[1:-1].max(axis=1).tolist())
        self._log.record(phase, float(figures[0].mean()), worst, float(sigma.min()))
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
        breaks_bound = self._kernels.to_host(((bounds > 0) & (s < 0)).any(axis=0))
        ledger.residuals[indices[breaks_bound]] = np.inf  # they were measured without that bound
        is_trusted = ~(is_doubtful | breaks_bound)
        is_optimal = is_trusted & verdict.optimal
        ledger.mark(indices[is_optimal], self._stop.outcome(Status.optimal, is_optimal=True))
        ledger.mark(
            indices[is_trusted & ~is_optimal & self._is_spent(chunk)], self._stop.status or Status.iteration_limit
        )

    def _release(self, is_over: np.ndarray, is_entered: Numbers = False) -> None:
        """Go on without the problems that are over, entered already, or out of iterations."""
        chunk = self._now.chunk
        leaves = is_over | is_entered | self._is_spent(chunk)
        if (marks := leaves & negation(is_entered)).any():
            self._enter(chunk, self._now.best.verdict, marks)
        self._now = self._select(self._now, ~leaves)
