"""The best point so far, of one problem or of each in a batch, and when it is good enough to stop at."""

from __future__ import annotations

from dataclasses import dataclass

from ..backends import Backend
from ..backends.numbers import Numbers, choose, choose_parts, for_any, negation
from ..result import Residuals
from .saddle import Point
from .termination import Verdict

# Once a point is optimal, this many iterations may fail to halve the stricter error before that is given up.
POLISH_PATIENCE = 3
# A starting point that is optimal may miss the stricter error by this factor: it may be an answer that gave up on it.
START_SLACK = 100.0


@dataclass
class Best:
    verdict: Verdict
    idle: Numbers = 0  # iterations since an optimal point last halved its error

    def offer(self, backend: Backend, new: Verdict) -> Numbers:
        """Take an iteration, and return whether it is the best."""
        old, wins = self.verdict, new.beats(self.verdict)
        is_halved = new.optimal & (new.error < 0.5 * old.error)
        self.idle = choose(old.optimal & negation(is_halved), self.idle + 1, 0)
        self.verdict = _either(backend, wins, new, old)
        return wins

    def needs_no_step(self, tol: float) -> Numbers:
        return self.verdict.optimal & (self.verdict.error < START_SLACK * tol)

    def is_final(self, tol: float) -> Numbers:
        return (self.verdict.optimal & (self.verdict.error < tol)) | (self.idle >= POLISH_PATIENCE)


def _either(backend: Backend, condition: Numbers, first: Verdict, second: Verdict) -> Verdict:
    if not for_any(negation(condition)):
        return first
    if not for_any(condition):
        return second
    figures = ("objective", "optimal", "error", "overall_error")
    return first._replace(
        point=Point(*choose_parts(backend, condition, first.point, second.point)),
        residuals=Residuals(
            *(choose(condition, *pair) for pair in zip(first.residuals, second.residuals, strict=True))
        ),
        **{name: choose(condition, getattr(first, name), getattr(second, name)) for name in figures},
    )
