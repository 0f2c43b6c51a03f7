"""The trust-region subproblem: minimise ½x'Hx + g'x subject to ‖x‖ ≤ radius, for any symmetric H.

The minimiser is sought in the Krylov space of g, so that one set of products gives both the eigenvalue that makes the
problem convex and the space in which the core solves it. A second, shorter run from a random vector then looks for
negative curvature that g is blind to.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...algorithm.log import Log
from ...backends import Array, Backend, explain_device_memory, on_device, place, select_backend
from ...backends.blas_threads import blas_threads
from ...linsys import Meter, OutOfTime
from ...linsys.lanczos import EXHAUSTED, Subspace
from ...operators import CallerOperator, DenseOperator, ImplicitOperator, Operator, SparseOperator, as_operator
from ...result import Residuals, Status
from ...settings import Settings, make_settings
from ...validation import as_symmetric, as_vector, is_operator
from .curvature import Eigenpair, is_definite, lowest_eigenpair
from .relaxation import candidates
from .result import TrustRegionResult

# Beyond this many vectors, or this many numbers, a basis costs more than it saves, so the core takes the whole space.
MAX_BASIS, MAX_BASIS_ENTRIES = 500, 2**27
# A sparse product is so cheap that orthogonalising soon outweighs it, which limits the vectors for each entry of a row.
BASIS_PER_ROW_ENTRY = 50
# The space grows by this share between two tests, which bounds both their cost and the products wasted.
GROWTH = 1 / 32
# Each source of error, the space and the eigenvector, may use this share of the tolerance.
ERROR_SHARE = 0.5
# Curvature below this share of ‖H‖ cannot be told from rounding.
ROUNDING = 1e-14


class _Counted(ImplicitOperator):
    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.backend, inner.shape, inner.entries)
        self.inner, self.products = inner, 0

    def matvec(self, x: Array, out: Array) -> None:
        self.products += 1
        self.inner.matvec(x, out)


class _Answer(NamedTuple):
    x: Array
    objective: float
    multiplier: float
    residuals: Residuals


def _measure(H: Operator, g: Array, radius: float, least_multiplier: float, x: Array) -> _Answer:
    """The residuals have no "1 +" in their denominators, so that a nearly flat model cannot pass by default."""
    backend, image = H.backend, H.times(x)
    square, curvature, slope, image_square, g_square = backend.dots((x, x), (x, image), (x, g), (image, image), (g, g))
    slack = max(0.0, 1.0 - math.sqrt(square) / radius)
    fitted = -(curvature + slope) / square if slack < math.sqrt(ROUNDING) else 0.0
    multiplier, objective = max(fitted, least_multiplier), 0.5 * curvature + slope
    error = image + multiplier * x + g
    dual = math.sqrt(backend.dots((error, error))[0]) / (math.sqrt(g_square) + math.sqrt(image_square) or 1.0)
    gap = 0.5 * multiplier * abs(radius * radius - square) / (abs(objective) or 1.0) if multiplier else 0.0
    primal = max(0.0, math.sqrt(square) / radius - 1.0)
    return _Answer(x, objective, multiplier, Residuals(primal, dual, slack if multiplier else 0.0, gap))


class _Stopped(Exception):
    pass


class _Search:
    def __init__(self, H: Operator, g: Array, radius: float, settings: Settings, meter: Meter) -> None:
        self.H, self._g, self._radius, self._settings, self._meter = _Counted(H), g, radius, settings, meter
        self._g_norm = math.sqrt(H.backend.dots((g, g))[0])
        self._space = Subspace(self.H)
        self.log = Log(settings, meter)
        self.lowest = math.inf  # the least curvature seen
        self._estimate = np.zeros(0)  # the best coordinates so far, for a solve that is cut short

    def _record(self, phase: str, objective: float, residuals: Residuals) -> None:
        if self.log.record(phase, objective, residuals, 0.0):
            raise _Stopped(Status.interrupted)

    def _check_limits(self) -> None:
        if len(self.log.history) >= self._settings.max_iter:
            raise _Stopped(Status.iteration_limit)
        self._meter.check_time()

    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the Ritz values and vectors, and g in their terms."""
        with blas_threads(self._space.size**3):
            values, vectors = eigh(self._space.projection)
        self.lowest = min(self.lowest, float(values[0]))
        return values, vectors, self.H.backend.to_host(self._space.basis @ self._g) @ vectors

    def _space_suffices(self) -> bool:
        """The residual in a Krylov space falls as the multiplier grows, so a lower bound on that is enough."""
        space, radius = self._space, self._radius
        values, vectors, slopes = self._spectrum()
        multiplier = max(0.0, float((np.sqrt(np.cumsum(slopes**2)) / radius - values).max()))
        # The same bound on each coordinate keeps cancellation in the sum from dividing by 0.
        shifted = np.maximum(values + multiplier, np.abs(slopes) / radius)
        y = np.divide(-slopes, shifted, out=np.zeros_like(slopes), where=shifted > 0)
        missed = space.remainder_norm * abs(vectors[-1] @ y)
        y *= radius / max(float(np.linalg.norm(y)), radius)
        self._estimate = vectors @ y
        residual = missed / (self._g_norm + float(np.linalg.norm(values * y)))
        self._record("lanczos", float(y @ (0.5 * values * y + slopes)), Residuals(0.0, residual, 0.0, 0.0))
        return residual <= ERROR_SHARE * self._settings.tol

    def _grow(self) -> bool:
        """Build the Krylov space of g, and return whether it holds a stationary point."""
        space, limit = self._space, min(MAX_BASIS, MAX_BASIS_ENTRIES // len(self._g))
        if isinstance(self.H.inner, SparseOperator):
            limit = min(limit, BASIS_PER_ROW_ENTRY * (1 + self.H.entries // len(self._g)))
        following = self._g
        while self._g_norm:
            self._check_limits()
            for _ in range(1 + int(GROWTH * space.size)):
                space.append(following)
                following = space.remainder
                if not space.remainder_norm:
                    break
            if self._space_suffices():
                break
            if space.size >= limit:
                return False
        return True

    def _best(self, H: Operator, g: Array, lowest: Eigenpair) -> _Answer:
        points = candidates(H, g, self._radius, lowest, self._settings, self._meter)
        answers = (_measure(H, g, self._radius, max(0.0, -lowest.value), x) for x in points)
        return min(answers, key=lambda answer: max(answer.residuals))

    def _solve_in_space(self) -> _Answer:
        backend, radius = self.H.backend, self._radius
        if not self._space.size:
            return self.so_far()
        values, vectors, slopes = self._spectrum()
        values[np.abs(values) < ROUNDING * np.abs(values).max()] = 0.0
        self.lowest = float(values[0])
        if values[0] > 0 and np.linalg.norm(slopes / values) <= radius:
            y = -slopes / values  # the ball does not bind
        else:
            lowest = Eigenpair(self.lowest, backend.asarray(np.eye(1, len(values))[0]))
            y = backend.to_host(self._best(DenseOperator(backend, np.diag(values)), backend.asarray(slopes), lowest).x)
        self._estimate = vectors @ y
        return self.so_far()

    def so_far(self) -> _Answer:
        space, estimate = self._space, self._estimate
        x = space.combine(np.pad(estimate, (0, space.size - len(estimate)))) if len(estimate) else 0.0 * self._g
        return _measure(self.H, self._g, self._radius, max(0.0, -self.lowest), x)

    def run(self) -> tuple[_Answer, bool]:
        """Return the answer, and whether the curvature behind it is established."""
        space, tol, meter = self._space, ERROR_SHARE * self._settings.tol, self._meter
        floor = tol * self._g_norm / self._radius
        fits = self._grow()
        if fits and space.size:
            answer = self._solve_in_space()
            slack = tol * answer.multiplier + floor + ROUNDING * space.size * float(np.abs(space.projection).max())
            if is_definite(self.H, answer.multiplier + slack, space, meter):
                return answer, True
        self._check_limits()
        lowest, converged = lowest_eigenpair(self.H, ERROR_SHARE * tol, ERROR_SHARE * floor, meter)
        if not fits:
            self.lowest = lowest.value
            H = self.H.inner if isinstance(self.H.inner, SparseOperator) else self.H
            return self._best(H, self._g, lowest), converged
        new = space.outside(lowest.vector)
        if space.size < len(new) and self.H.backend.dots((new, new))[0] > EXHAUSTED**2:
            space.append(new)
        return self._solve_in_space(), converged


def _operator(backend: Backend, H: Any, order: int) -> Operator:
    if backend.on_device and on_device(H) and getattr(H, "shape", None) == (order, order) and not hasattr(H, "nnz"):
        # A sound dense matrix stays on the device. Any other goes to the host, for the precise complaint.
        matrix = None if is_operator(H) else backend.asarray(H)
        if matrix is not None and matrix.dtype == np.float64 and bool((matrix - matrix.T == 0).all()):
            return DenseOperator(backend, matrix)
    checked = as_symmetric(H, "H", order)
    return CallerOperator(backend, checked, "H") if is_operator(checked) else as_operator(backend, checked)


@explain_device_memory()
def trust_region(H: Any, g: Any, radius: float = 1.0, **settings: Any) -> TrustRegionResult:
    """Return the global minimiser of ½x'Hx + g'x over ‖x‖ ≤ radius. H is a symmetric matrix or operator."""
    options = make_settings(settings)
    meter = Meter(options.time_limit)
    if not isinstance(radius, Real) or isinstance(radius, bool):
        raise TypeError(f"radius must be a number, not {radius!r}")
    if not 0 < float(radius) < math.inf:
        raise ValueError(f"radius must be positive and finite, not {radius!r}")
    gradient, device_input = as_vector(g, "g"), on_device(H) or on_device(g)
    if not len(gradient):
        raise ValueError("g must have at least one entry")
    entries = len(gradient) if is_operator(H) else getattr(H, "nnz", len(gradient) ** 2)
    backend, note = select_backend(options.backend, entries, device_input)
    search = _Search(_operator(backend, H, len(gradient)), backend.asarray(gradient), float(radius), options, meter)
    try:
        answer, is_global = search.run()
        status = Status.optimal if is_global and max(answer.residuals) < options.tol else Status.inaccurate
        search.log.record("alm", answer.objective, answer.residuals, 0.0)
    except (_Stopped, OutOfTime, KeyboardInterrupt) as stop:
        answer = search.so_far()
        status = Status.time_limit if isinstance(stop, OutOfTime) else Status.interrupted
        status = stop.args[0] if isinstance(stop, _Stopped) else status
    return TrustRegionResult(
        status,
        place(answer.x, device_input),
        answer.objective,
        answer.multiplier,
        hard_case=search.lowest < 0 and answer.multiplier + search.lowest <= options.tol * answer.multiplier,
        residuals=answer.residuals,
        products=search.H.products,
        **search.log.report(status, backend.name, note),
    )
