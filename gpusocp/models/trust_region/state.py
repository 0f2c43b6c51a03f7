"""What the trust region's two searches share: the problem, the evaluation of a point, and the best point so far.

The problem is to minimise f(x) = ½x'Hx + g'x subject to ‖x‖ ≤ Δ, with a symmetric H (n, n) and the radius Δ. A feasible
x is a global minimiser exactly if there is a multiplier λ ≥ 0 with (H + λI)x + g = 0, λ(Δ − ‖x‖) = 0 and H + λI
positive semidefinite. `evaluate_candidate` measures the two equations. The last condition is left to the searches,
`KrylovSearch` and `MultiplierSearch`, which use it to bound a point's distance from the minimum.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...algorithm.log import IterationLog
from ...backends import Array
from ...linsys import SolveStats
from ...operators import ImplicitOperator, Operator
from ...result import Residuals
from ...settings import Settings

# A point this close to the boundary, relative to the radius, counts as lying on it.
BOUNDARY_TOL = 1e-7


class Candidate(NamedTuple):
    """A point of the ball with its measures of quality."""

    x: Array  # (n,)
    objective: float  # f(x)
    multiplier: float  # λ
    residuals: Residuals  # as `evaluate_candidate` defines them
    rounding: float = 0.0  # an estimate of the absolute rounding error in `objective`
    suboptimality: float = math.inf  # a bound on (f(x) − min f)/|min f|, or inf if there is none

    @property
    def error(self) -> float:
        """The number that must be below `tol` for the point to be optimal."""
        return max(self.suboptimality, *self.residuals)


class UnevaluatedCandidate(NamedTuple):
    """A point of the ball whose product with H has not been computed."""

    x: Array  # (n,)
    rounding: float  # an estimate of the absolute rounding error that f(x) will have


class CountingOperator(ImplicitOperator):
    """The operator `inner`, with the number of its products so far in `products`."""

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.backend, inner.shape, inner.entries)
        self.inner = inner
        self.products = 0

    def matvec(self, x: Array, out: Array) -> None:
        self.products += 1
        self.inner.matvec(x, out)


def evaluate_candidate(
    H: Operator, g: Array, radius: float, x: Array, Hx: Array, min_multiplier: float = 0.0
) -> Candidate:
    """Return x (n,) with its objective, multiplier and residuals, given `Hx` (n,). H supplies only the back end.

    On the boundary, λ = −x'(Hx + g)/‖x‖², which minimises ‖Hx + λx + g‖. Inside the ball λ = 0. In both cases it is
    raised to at least `min_multiplier`. The residuals are

        primal = max(‖x‖/Δ − 1, 0)                  dual = ‖Hx + λx + g‖ / (‖g‖ + ‖Hx‖)
        complementarity = max(1 − ‖x‖/Δ, 0)         gap = ½λ|Δ² − ‖x‖²| / |f(x)|

    where the last two are 0 if λ = 0, and a denominator of 0 is replaced by 1. The denominators have no "1 +", so that
    a nearly flat objective cannot pass just by being small. After an overflow, f(x) and all residuals are infinite.
    """
    backend = H.backend
    x_norm2, xHx, g_dot_x, Hx_norm2, g_norm2 = backend.dots((x, x), (x, Hx), (x, g), (Hx, Hx), (g, g))
    relative_norm = math.sqrt(x_norm2) / radius
    is_on_boundary = relative_norm > 1.0 - BOUNDARY_TOL
    least_squares_multiplier = -(xHx + g_dot_x) / x_norm2 if is_on_boundary else 0.0
    multiplier = max(least_squares_multiplier, min_multiplier)
    objective = 0.5 * xHx + g_dot_x

    residual = Hx + multiplier * x + g
    (residual_norm2,) = backend.dots((residual, residual))
    dual = math.sqrt(residual_norm2) / (math.sqrt(g_norm2) + math.sqrt(Hx_norm2) or 1.0)
    # The sum is infinite or NaN if either term is, so one test covers both.
    if not math.isfinite(dual + objective):
        infinite = Residuals(primal=math.inf, dual=math.inf, complementarity=math.inf, gap=math.inf)
        return Candidate(x, objective=math.inf, multiplier=0.0, residuals=infinite)

    primal = max(0.0, relative_norm - 1.0)
    complementarity = 0.0
    gap = 0.0
    if multiplier:
        complementarity = max(0.0, 1.0 - relative_norm)
        gap = 0.5 * multiplier * abs(radius * radius - x_norm2) / (abs(objective) or 1.0)
    return Candidate(x, objective, multiplier, Residuals(primal, dual, complementarity, gap))


class SearchState:
    """The problem, and what has been learnt about it so far.

    Attributes
    ----------
    H, g, g_norm, radius
        The problem, with ‖g‖. H counts its products, and `H.inner` is the operator as it was given.
    backend, settings, stats, log
        Where the vectors lie, the user's settings, the clock with the step counts, and the history of iterations.
        `log.stop` knows whether a limit or an interruption has stopped the solve.
    best
        The best point so far. It starts as x = 0, so its objective is never above 0.
    min_curvature
        The least Rayleigh quotient v'Hv/v'v seen so far, which is an upper bound on the least eigenvalue of H.
    fallback
        The Krylov search's point of least objective, or None. Evaluating it costs a product with H, so that is done
        only if the solve is stopped early.
    """

    def __init__(self, H: Operator, g: Array, radius: float, settings: Settings, stats: SolveStats) -> None:
        """Start at x = 0, with nothing known about the eigenvalues of H."""
        self.H = CountingOperator(H)
        self.g = g
        self.radius = radius
        self.settings = settings
        self.stats = stats
        self.backend = H.backend
        self.log = IterationLog(settings, stats)
        self.g_norm = self.norm(g)
        dual_residual = 1.0 if self.g_norm else 0.0  # that of `evaluate_candidate` at x = 0
        residuals = Residuals(primal=0.0, dual=dual_residual, complementarity=0.0, gap=0.0)
        # g is finite, so 0·g is a new vector of zeros on g's back end.
        self.best = Candidate(x=0.0 * g, objective=0.0, multiplier=0.0, residuals=residuals)
        self.min_curvature = math.inf
        self.fallback: UnevaluatedCandidate | None = None

    def norm(self, v: Array) -> float:
        return math.sqrt(self.backend.dots((v, v))[0])

    @property
    def is_solved(self) -> bool:
        return self.best.error < self.settings.tol

    def evaluate(self, point: UnevaluatedCandidate) -> tuple[Candidate, float]:
        """Return the point as a candidate that has no bound on its suboptimality yet, and ‖Hx + λx + g‖."""
        Hx = self.H.times(point.x)
        # H has an eigenvalue at or below `min_curvature`, so H + λI cannot be semidefinite for a smaller λ.
        min_multiplier = max(0.0, -self.min_curvature)
        candidate = evaluate_candidate(self.H, self.g, self.radius, point.x, Hx, min_multiplier)
        residual_norm = candidate.residuals.dual * (self.g_norm + self.norm(Hx))  # undoes that residual's denominator
        return candidate._replace(rounding=point.rounding), residual_norm

    def _rank(self, candidate: Candidate) -> tuple[int, float, float]:
        """Return the key by which candidates are compared, the least being the best.

        Those whose objective is proved to be within `tol` of the minimum come first, in order of their error. The
        others follow in order of the largest objective that they could have, given its rounding.
        """
        if candidate.suboptimality < self.settings.tol:
            return 0, candidate.error, candidate.error
        return 1, candidate.objective + candidate.rounding, candidate.error

    def update_best(self, candidate: Candidate) -> None:
        """Make this candidate the best one if it ranks before it, and its objective is not above 0."""
        if candidate.objective <= 0 and self._rank(candidate) < self._rank(self.best):
            self.best = candidate

    def record(self, phase: str, objective: float, residuals: Residuals) -> None:
        """Add an iteration to the history, and raise `Stopped` if the user's callback asks for that."""
        self.log.record(phase, objective, residuals, sigma=0.0)  # the searches have no penalty σ to report
        self.log.stop.raise_if_stopped()

    def check_limits(self) -> None:
        """Raise if the solve has been stopped, or has reached `max_iter` or `time_limit`."""
        self.log.stop.check(len(self.log.history))
