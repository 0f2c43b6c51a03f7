"""What both searches share: the problem, how a point is measured, and the best point so far."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...algorithm.log import IterationLog
from ...backends import Array
from ...linsys import SolveStats
from ...operators import ImplicitOperator, Operator
from ...result import Residuals
from ...settings import Settings

# A point this close to the boundary, relative to the radius, is on it.
BOUNDARY = 1e-7


class Candidate(NamedTuple):
    x: Array
    objective: float
    multiplier: float
    residuals: Residuals
    rounding: float = 0.0  # how much of the objective may be rounding
    suboptimality: float = math.inf  # a bound on its distance from the minimum, relative to the minimum

    @property
    def error(self) -> float:
        return max(self.suboptimality, *self.residuals)


class UnevaluatedCandidate(NamedTuple):
    """A point of the ball whose product with H has not been taken."""

    x: Array
    rounding: float  # as for an `Candidate`


class CountingOperator(ImplicitOperator):
    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.backend, inner.shape, inner.entries)
        self.inner, self.products = inner, 0

    def matvec(self, x: Array, out: Array) -> None:
        self.products += 1
        self.inner.matvec(x, out)


def evaluate_candidate(
    H: Operator, g: Array, radius: float, x: Array, image: Array, least_multiplier: float = 0.0
) -> Candidate:
    """`image` is Hx. The residuals have no "1 +" below the line, so that a nearly flat model cannot pass by default."""
    backend = H.backend
    square, curvature, slope, image_square, g_square = backend.dots((x, x), (x, image), (x, g), (image, image), (g, g))
    share = math.sqrt(square) / radius
    fitted = -(curvature + slope) / square if share > 1.0 - BOUNDARY else 0.0
    multiplier, objective = max(fitted, least_multiplier), 0.5 * curvature + slope
    error = image + multiplier * x + g
    dual = math.sqrt(backend.dots((error, error))[0]) / (math.sqrt(g_square) + math.sqrt(image_square) or 1.0)
    if not math.isfinite(dual + objective):
        return Candidate(x, math.inf, 0.0, Residuals(*[math.inf] * 4))
    gap = 0.5 * multiplier * abs(radius * radius - square) / (abs(objective) or 1.0) if multiplier else 0.0
    slack = max(0.0, 1.0 - share) if multiplier else 0.0
    return Candidate(x, objective, multiplier, Residuals(max(0.0, share - 1.0), dual, slack, gap))


class SearchState:
    """The origin is the first best point, so no answer is ever uphill."""

    def __init__(self, H: Operator, g: Array, radius: float, settings: Settings, stats: SolveStats) -> None:
        self.H, self.g, self.radius, self.settings, self.stats = CountingOperator(H), g, radius, settings, stats
        self.backend, self.log = H.backend, IterationLog(settings, stats)
        self.g_norm = self.norm(g)
        self.best = Candidate(0.0 * g, 0.0, 0.0, Residuals(0.0, 1.0 if self.g_norm else 0.0, 0.0, 0.0))
        self.min_curvature = math.inf  # the least curvature of H that has been seen
        self.fallback: UnevaluatedCandidate | None = (
            None  # a point that is worth a product only if the search is stopped
        )

    def norm(self, v: Array) -> float:
        return math.sqrt(self.backend.dots((v, v))[0])

    @property
    def is_solved(self) -> bool:
        return self.best.error < self.settings.tol

    def evaluate(self, point: UnevaluatedCandidate) -> tuple[Candidate, float]:
        """Return the point as an answer with no bound on its excess, and the norm of its residual."""
        image = self.H.times(point.x)
        answer = evaluate_candidate(self.H, self.g, self.radius, point.x, image, max(0.0, -self.min_curvature))
        return answer._replace(rounding=point.rounding), answer.residuals.dual * (self.g_norm + self.norm(image))

    def update_best(self, answer: Candidate) -> None:
        """Among points whose value is proved the most accurate wins, and among the others the surely lowest."""

        def rank(point: Candidate) -> tuple[bool, float, float]:
            is_proved = point.suboptimality < self.settings.tol
            return not is_proved, point.error if is_proved else point.objective + point.rounding, point.error

        if answer.objective <= 0 and rank(answer) < rank(self.best):
            self.best = answer

    def record(self, phase: str, objective: float, residuals: Residuals) -> None:
        """Count an iteration, and raise `Stopped` if the callback asks for that."""
        self.log.record(phase, objective, residuals, 0.0)
        self.log.stop.raise_if_stopped()

    def check_limits(self) -> None:
        self.log.stop.check(len(self.log.history))
