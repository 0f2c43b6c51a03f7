"""The smallest ball around a large working set, by products with a float32 copy of its centres.

`BallModel` calls `solve_iteratively` where the dense matrices of `subproblem` would cost more. It is the augmented
Lagrangian method with semismooth Newton steps of Liang, Sun and Toh, on a quadratic program (QP).

There are k balls with centres cᵢ in n dimensions and radii rᵢ. Lengths are measured from the starting centre z₀ and in
units of L = max ‖cᵢ − z₀‖, so uᵢ = (cᵢ − z₀)/L, and the centre is z₀ + Lδ. The scaled radii are ρᵢ = (rᵢ − max r)/L,
and R is the enclosing radius on the same scale. Ball i is enclosed if ½‖δ − uᵢ‖² ≤ ½(R − ρᵢ)². For a given R, the
centre that violates these inequalities least solves

    minimise ½‖δ‖² + t  subject to  hᵢ − uᵢ'δ − t ≤ 0,   where hᵢ = ½‖uᵢ‖² − ½(R − ρᵢ)².

With equal radii, R changes only t. Otherwise R is estimated anew with each update of the multipliers y. Normalised to
sum to 1, these are the weights, which give a lower bound on the radius (`Balls.radius_lower_bound`).

The unknown is x = (δ, √n·t), and row i of A is (uᵢ, 1/√n), whose last entry is as large as a typical other one. With
P = diag(1, …, 1, 0) and q = (0, …, 0, 1/√n), the augmented Lagrangian for the penalty σ is

    φ(x) = ½x'Px + q'x + ‖max(v, 0)‖²/(2σ),   where v = y + σ(h − Ax).

Its gradient is Px + q − A'max(v, 0), and its generalised Hessian is P + σB'B, where B has the active rows of A: those
with vᵢ > 0. The next multipliers are max(v, 0).

Only A is float32. h and A'y₀, for the starting weights y₀, come from the float64 centres. So rounding is relative to
the changes δ and y − y₀, and starting again from the result refines it. The gap, which is (upper − lower)/upper for the
two bounds on the radius, is confirmed in float64.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...algorithm.working_set import ObjectiveBounds
from ...backends import Array, Backend
from ...backends.operations import Operations
from ...linsys import SolveStats
from ..ranking import median
from .newton_system import NewtonSystems
from .subproblem import Balls

# σ grows by this factor in each update. Near a sphere the QP is almost a linear program, and faster growth leaves fewer
# active rows than unknowns, which Newton's method regains only a few at a time.
PENALTY_GROWTH = 1.4
# The first σ is set by the spread of h, which counts as at least this fraction of the gap. On a sphere it is 0.
MIN_SPREAD_FRACTION = 0.05
# The multipliers are updated once the last Newton step's −∇φ'p is below this multiple of ‖next y − y‖²/σ.
UPDATE_THRESHOLD = 2.0
# They stay fixed once complementarity is below this fraction of the target gap, since only ∇φ is then too large.
COMPLEMENTARITY_FRACTION = 0.7
# B'B is damped by adding the diagonal of a number of average rows, as in the Levenberg-Marquardt method. That number
# starts at the first value, stays below the second, and changes by the third factor if a step is too long or too short.
START_DAMPING = 10.0
MAX_DAMPING = 20.0
DAMPING_FACTOR = 3.0
# A step length below this shows too little damping.
SHORT_STEP = 0.5
# The line search ends when the slope is within this fraction of the first, or after this many trials.
SLOPE_FRACTION = 0.1
MAX_TRIALS = 30
# The method has stalled if one start takes this many Newton steps, or if this many starts do not reach the target.
MAX_NEWTON_STEPS = 150
MAX_STARTS = 4
# One start aims at no less than this fraction of its first gap, since float32 cannot resolve much more.
MAX_REDUCTION = 1e-5
# The iteration aims at this fraction of the target gap, which leaves room for its own rounding.
TARGET_FRACTION = 0.95


class IterativeSolution(NamedTuple):
    """A centre and weights for the working set, and the gap between their bounds."""

    centre: Array  # (n,)
    weights: Array  # (k,), nonnegative and with sum 1
    gap: float


class _Estimates(NamedTuple):
    """Three estimates of the least R at one iterate, in decreasing order."""

    upper: float  # max ‖δ − uᵢ‖ + ρᵢ
    middle: float  # the lower bound as it would be if δ were the weighted mean of the uᵢ, as it is when ∇φ = 0
    lower: float  # the lower bound of the weights


def _line_sums(ops: Operations, v: Array, Ap: Array, scaled_length: float) -> tuple:
    """The formula for Σ(max(v, 0) − max(w, 0))·Ap, and for ΣAp² where w > 0, with w = v − `scaled_length`·Ap."""
    moved = v - scaled_length * Ap
    return ops.dot(ops.maximum(v, 0.0) - ops.maximum(moved, 0.0), Ap), ops.dot(ops.where(moved > 0.0, Ap, 0.0), Ap)


def _shifted_to_unit_sum(v: Array) -> Array:
    """Return v − τ with τ such that Σmax(v − τ, 0) = 1. Its positive part is the projection of v on the simplex."""
    # τ is the largest of (sum of the j largest entries − 1)/j. The cumulative sum of ones is j, on the device of v.
    partial_sums = np.cumsum(np.sort(v)[::-1])
    return v - ((partial_sums - 1.0) / np.cumsum(np.ones_like(v))).max()


class _AugmentedLagrangian:
    """The iteration from one starting centre z₀. Its attributes have the names that the module's docstring defines."""

    def __init__(
        self, backend: Backend, balls: Balls, centre: Array, weights: Array, stats: SolveStats, may_factor: bool
    ) -> None:
        """Build the QP about z₀ = `centre` (n,), and start from δ = 0 and y = `weights` (k,), which may all be 0."""
        xp = backend.xp
        n_balls, dimension = balls.centres.shape
        self._backend = backend
        self._stats = stats
        self._start = centre
        squared_distances = balls.kernels.squared_distances(balls.centres, centre)
        self._length_scale = math.sqrt(float(squared_distances.max())) or 1.0  # L, or 1 if every cᵢ is z₀
        self._squared_norms = squared_distances / self._length_scale**2  # ‖uᵢ‖²
        self._largest_radius = float(balls.radii.max()) / self._length_scale
        self._rho = (balls.radii - balls.radii.max()) / self._length_scale

        # Scaling comes before rounding, since the data may lie outside the range of float32.
        self._A = xp.empty((n_balls, dimension + 1), np.float32)
        np.multiply(balls.centres, 1.0 / self._length_scale, out=self._A[:, :-1])
        # Subtracting in float32 avoids a float64 copy. It loses little, since the centres lie around the origin.
        self._A[:, :-1] -= (centre / self._length_scale).astype(np.float32)
        # 1/√n is rounded to float32 first, so that q and A'y₀ use exactly the value that A holds.
        self._last_entry = float(np.float32(dimension**-0.5))
        self._A[:, -1] = self._last_entry
        self._mean_squares = np.square(self._A).mean(axis=0).astype(np.float64)  # the diagonal of A'A/k
        self._systems = NewtonSystems(backend, self._mean_squares, stats, may_factor)
        self._P = 1.0 - xp.eye(1, dimension + 1, dimension)[0]  # its diagonal
        self._q = self._last_entry * (1.0 - self._P)

        self._y0 = weights
        total = weights.sum()  # 1, or 0 if there are no weights yet
        weighted_u = (weights @ balls.centres - total * centre) / self._length_scale
        self._weighted_rows_at_y0 = np.concatenate((weighted_u, (total * self._last_entry).reshape(1)))  # A'y₀

        self._x = xp.zeros(dimension + 1)
        self._Ax = xp.zeros(n_balls)
        self._y = weights
        self._damping = START_DAMPING
        self._sigma: float
        self._v: Array
        # What `_set_v` derives from v.
        self._next_y: Array  # max(v, 0)
        self._active_rows = self._A[:0]  # B
        self._weighted_rows: Array  # A'max(v, 0)

    def _set_v(self, v: Array) -> None:
        """Store v (k,), gather the active rows, and compute A'max(v, 0) as A'y₀ + A'(max(v, 0) − y₀)."""
        active = np.flatnonzero(v > 0)
        self._v = v
        self._next_y = np.maximum(v, 0.0)
        self._active_rows = self._A[:0]  # frees the last copy before the next is made
        self._active_rows = self._A[active]
        # max(v, 0) − y₀ is nonzero only on the active rows and on those that have lost their starting weight.
        dropped = np.flatnonzero((v <= 0) & (self._y0 > 0))
        change = (self._next_y - self._y0).astype(np.float32)
        row_change = change[active] @ self._active_rows + change[dropped] @ self._A[dropped]
        self._weighted_rows = self._weighted_rows_at_y0 + row_change

    def _h(self, radius: float) -> Array:
        return 0.5 * (self._squared_norms - (radius - self._rho) ** 2)

    def _start_inner_problem(self, h: Array) -> None:
        """Set v for new y, σ or h. A constant is subtracted so that the next y sums to 1, which minimises φ over t."""
        self._set_v(_shifted_to_unit_sum(self._y + self._sigma * (h - self._Ax)))

    def _estimates(self) -> _Estimates:
        """Return the bounds on R from δ and the weights w = next y/Σ next y, without reading the centres.

        With ρ̄ = Σwᵢρᵢ and ū = Σwᵢuᵢ, the lower bound is ρ̄ + √(Σwᵢ(‖δ − uᵢ‖² − (ρᵢ − ρ̄)²) − ‖ū − δ‖²).
        """
        delta = self._P * self._x  # (δ, 0): a product with P clears the last entry, which belongs to t
        weights = self._next_y / self._next_y.sum()
        u_dot_delta = self._Ax - self._last_entry * self._x[-1]
        squared_distances = np.maximum(self._squared_norms - 2.0 * u_dot_delta + delta @ delta, 0.0)
        mean_error = self._P * self._weighted_rows / self._next_y.sum() - delta  # ū − δ
        mean_rho, mean_squared_rho, mean_squared_distance, squared_error = self._backend.dots(
            (weights, self._rho), (weights, self._rho**2), (weights, squared_distances), (mean_error, mean_error)
        )
        variance_difference = mean_squared_distance - (mean_squared_rho - mean_rho**2)
        return _Estimates(
            upper=float((np.sqrt(squared_distances) + self._rho).max()),
            middle=mean_rho + math.sqrt(max(variance_difference, 0.0)),
            lower=mean_rho + math.sqrt(max(variance_difference - squared_error, 0.0)),
        )

    def _line_search(self, Ap: Array, decrease: float, pPp: float) -> tuple[float, float]:
        """Return a length s ≤ 1 that nearly minimises φ(x + sp), and the slope there. The slope at 0 is −`decrease`.

        The slope is piecewise linear and increasing in s, so Newton's method seeks its root, within a bracket.
        """
        # `Ap` (k,) is A·p and `pPp` is p'Pp. A step s turns v into v − sσAp, which adds `growth` to the slope of the
        # penalty term. If the trials run out, the slope returned is that of the last length tried.
        low = 0.0
        high = length = 1.0
        for _ in range(MAX_TRIALS):
            growth, active_squares = self._backend.evaluate(_line_sums, self._v, Ap, length * self._sigma)
            slope = length * pPp + growth - decrease
            # A full step along which φ is still falling is accepted, since no longer one is allowed.
            if abs(slope) <= SLOPE_FRACTION * decrease or (slope < 0 and length == 1.0):
                break
            if slope < 0:
                low = length
            else:
                high = length
            curvature = pPp + self._sigma * active_squares
            length = length - slope / curvature if curvature > 0 else high
            if not low < length < high:
                length = 0.5 * (low + high)
        return length, slope

    def _newton_step(self) -> float:
        """Take a damped Newton step p on φ, and return −∇φ'p, which is about twice the decrease that was possible."""
        self._stats.newton_steps += 1
        descent = self._weighted_rows - self._P * self._x - self._q  # −∇φ
        # The system (P + σB'B)p = −∇φ is divided by σ, to the form (B'B + diag(shift))p = rhs. The damping also keeps
        # the shift positive for t, where P is 0.
        shift = self._P / self._sigma + self._damping * self._mean_squares
        p = self._systems.solve(self._active_rows, shift, descent / self._sigma)
        Ap = (self._A @ p.astype(np.float32)).astype(np.float64)
        decrease, pPp = self._backend.dots((descent, p), (p, self._P * p))
        length, slope = self._line_search(Ap, decrease, pPp)
        if length < SHORT_STEP:
            self._damping = min(DAMPING_FACTOR * self._damping, MAX_DAMPING)
        elif slope < -SLOPE_FRACTION * decrease:  # φ still falls steeply at the end, so the step was damped too much
            self._damping /= DAMPING_FACTOR
        self._backend.axpy(length, p, self._x)
        self._backend.axpy(length, Ap, self._Ax)
        v = self._v - (length * self._sigma) * Ap
        # Without an active row there would be no weights. Adding a constant to v, which amounts to lowering t, restores
        # some. x need not follow, since t enters ∇φ only through v and cancels from the estimates.
        self._set_v(v if v.max() > 0 else _shifted_to_unit_sum(v))
        return decrease

    def run(self, start_gap: float, target_gap: float) -> bool:
        """Bring the estimated gap from about `start_gap` to `target_gap`. Return False at a stall or the time limit."""
        distances = np.sqrt(self._squared_norms) + self._rho
        # The first R is the weighted mean of the farthest distances at δ = 0, or their maximum if there are no weights.
        h = self._h(float(self._y @ distances if self._y.any() else distances.max()))
        # The first σ gives the worst violator about the weight of a typical ball in a full support.
        spread = max(float(h.max()) - median(h), MIN_SPREAD_FRACTION * start_gap)
        # A full support has min(k, n + 1) balls, and a violation of `spread` adds σ·spread to a multiplier.
        self._sigma = 1.0 / (min(self._A.shape) * spread)
        self._start_inner_problem(h)

        for _ in range(MAX_NEWTON_STEPS):
            decrease = self._newton_step()
            upper, middle, lower = self._estimates()
            # The gap is relative to the true radius, so the largest radius, which ρ and R leave out, is added back.
            allowed_difference = target_gap * (upper + self._largest_radius)
            if upper - lower <= allowed_difference:
                return True
            if self._stats.seconds_left < 0 or not math.isfinite(decrease):
                return False
            change = self._next_y - self._y
            is_solved = decrease * self._sigma <= UPDATE_THRESHOLD * float(change @ change)  # φ is nearly minimal
            # upper − middle is the part of the gap due to complementarity, and middle − lower the part due to ∇φ ≠ 0.
            # `middle` is thus free of the inner problem's error in δ − Σwᵢuᵢ, and serves as the next R.
            if is_solved and upper - middle > COMPLEMENTARITY_FRACTION * allowed_difference:
                self._y = self._next_y / self._next_y.sum()
                self._sigma *= PENALTY_GROWTH
                self._start_inner_problem(self._h(middle))
        return False

    def centre_and_weights(self) -> tuple[Array, Array]:
        return self._start + self._length_scale * self._x[:-1], self._next_y / self._next_y.sum()


def solve_iteratively(
    backend: Backend, balls: Balls, start: IterativeSolution, target_gap: float, stats: SolveStats, may_factor: bool
) -> IterativeSolution:
    """Return a centre and weights for `balls` whose gap is at most `target_gap`, or else the best that were found.

    `start` has the last round's centre and weights, and an estimate of their gap. It is returned if nothing finite is
    found. `may_factor` allows a dense preconditioner, and `stats` counts the steps and keeps the time limit.
    """
    best = start
    # Each start builds the QP again about the best centre, which removes the float32 error of the one before.
    for start_number in range(MAX_STARTS):
        iteration = _AugmentedLagrangian(backend, balls, best.centre, best.weights, stats, may_factor)
        has_converged = iteration.run(best.gap, max(TARGET_FRACTION * target_gap, MAX_REDUCTION * best.gap))
        centre, weights = iteration.centre_and_weights()
        del iteration  # frees its matrices before the next start
        bounds = ObjectiveBounds(float(balls.farthest_distances(centre).max()), balls.radius_lower_bound(weights))
        # The first result always counts, since `start.gap` is only an estimate and cannot be compared with it.
        is_better = start_number == 0 or bounds.gap < best.gap
        # The bounds themselves are tested, since the gap is clipped to [0, 1] and would hide a NaN or an infinity.
        if not (is_better and math.isfinite(sum(bounds))):
            break
        best = IterativeSolution(centre, weights, bounds.gap)
        # A new start helps only if this one reached its own target. After a stall or the time limit, none is tried.
        if best.gap <= target_gap or not has_converged:
            break
    return best
