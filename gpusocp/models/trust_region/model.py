"""The trust-region subproblem: minimise ½x'Hx + g'x subject to ‖x‖ ≤ radius, for any symmetric H."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from numbers import Real
from typing import Any

import numpy as np

from ...backends import Backend, on_device, recover_from_full_device, select_backend, to_host, to_host_or_device
from ...backends.blas_threads import THREADED_FLOPS, blas_threads
from ...linsys import SolveStats
from ...operators import CallerOperator, DenseOperator, Operator, as_operator
from ...progress import with_progress_bar
from ...result import Status
from ...settings import make_settings
from ...sources.tiles import SMALLEST_NORM, check_magnitude
from ...validation import as_symmetric, as_vector, is_operator
from .factoring import FactorisationCost
from .krylov import KrylovSearch
from .multiplier import MultiplierSearch
from .result import TrustRegionResult
from .shifted import DenseShiftedSystem, OutOfSteps
from .state import SearchState

# A search costs about as much as this many pairs of products, which decides whether a GPU is worth starting.
TYPICAL_PAIRS = 100


def _operator(backend: Backend, H: Any, order: int) -> Operator:
    if backend.on_device and on_device(H) and getattr(H, "shape", None) == (order, order) and not hasattr(H, "nnz"):
        # A sound dense matrix stays on the device. Any other goes to the host, for the precise complaint.
        matrix = None if is_operator(H) else backend.asarray(H)
        if matrix is not None and matrix.dtype == np.float64 and bool((matrix - matrix.T == 0).all()):
            return DenseOperator(backend, matrix)
    checked = as_symmetric(H, "H", order)
    return CallerOperator(backend, checked, "H") if is_operator(checked) else as_operator(backend, checked)


def _as_radius(value: Any) -> float:
    radius = to_host(value)[()] if getattr(value, "shape", None) == () else value
    if not isinstance(radius, Real) or isinstance(radius, bool):
        raise TypeError(f"radius must be a number, not {value!r}")
    if not 0 < float(radius) < math.inf:
        raise ValueError(f"radius must be positive and finite, not {value!r}")
    if float(radius) < SMALLEST_NORM:
        raise ValueError("radius is so small that its square underflows; rescale the variables")
    return float(radius)


def _threads(H: Operator) -> AbstractContextManager[None]:
    """Threads left spinning by the products with a small matrix would halve the speed of its factorisation."""
    return blas_threads(0) if H.is_explicit and H.shape[0] ** 3 / 3 < THREADED_FLOPS else nullcontext()


def _search(state: SearchState) -> bool:
    """Try products, and then solves. Return whether it was rounding that ended the search."""
    stop = state.log.stop
    factoring = FactorisationCost(state)
    krylov = KrylovSearch(state, factoring)
    if state.settings.method == "alm" or not factoring.is_negligible:
        with stop.catching():
            krylov.run()
        if not state.is_solved:
            state.fallback = krylov.lowest_point()
        if stop.status is not None:
            state.update_best(krylov.best_in_space()[0])  # until now it existed only as coordinates in the Krylov space
        stop.raise_if_stopped()
        if state.is_solved:
            state.log.record("alm", state.best.objective, state.best.residuals, 0.0)
            return False
    guess = krylov.guess
    del krylov  # its basis can be far larger than H
    for system in factoring.shifted_systems():
        try:
            with blas_threads(len(state.g) ** 3 / 3 if isinstance(system, DenseShiftedSystem) else math.inf):
                return MultiplierSearch(state, system).run(guess)
        except OutOfSteps:
            guess = state.best.multiplier
    return False


def _reason(state: SearchState, is_rounded: bool) -> str:
    """Say which test a point fails, by how much, and what would help."""
    best, tol = state.best, state.settings.tol
    bound = (
        f"is within {best.suboptimality:.0e} of the minimum"
        if best.suboptimality < 1
        else "is not proved near the minimum"
    )
    figures = f"The dual residual is {best.residuals.dual:.1e} and the objective {bound}, against tol = {tol:g}."
    if is_rounded:
        return (
            f"float64 is the limit: the terms of Hx are so much larger than their sum that rounding remains. {figures} "
            "Rescale or centre the variables so that H is better conditioned, or use a smaller radius or a larger tol."
        )
    return f"Progress stopped. {figures} H is ill-conditioned: rescale the variables, or let it be factored."


@with_progress_bar
@recover_from_full_device()
def trust_region(H: Any, g: Any, radius: float = 1.0, **settings: Any) -> TrustRegionResult:
    """Return the global minimiser of ½x'Hx + g'x over ‖x‖ ≤ radius.

    Args:
        H: a symmetric matrix, dense or sparse, or a `LinearOperator`. It may be indefinite.
        g: a vector.
        radius: a positive number, or an array of no dimensions that holds one.
        **settings: see `Settings`. `tol` bounds the residuals, and the objective's error relative to the minimum.
            With `linear_solver="cg"`, H is never factored.

    Returns:
        A point of the ball whose objective is not above 0, whatever the status, and its multiplier.

    Raises:
        ValueError: if H is not symmetric, the shapes differ, an entry is not finite, the radius is not positive, or
            the square of g or of the radius underflows.
        TypeError: if an argument does not hold real numbers, or a setting is unknown.
    """
    options = make_settings(settings)
    stats = SolveStats(options.time_limit)
    radius, gradient, device_input = _as_radius(radius), as_vector(g, "g"), on_device(H) or on_device(g)
    if not len(gradient):
        raise ValueError("g must have at least one entry")
    check_magnitude("g", float(np.abs(gradient).max()))
    entries = len(gradient) if is_operator(H) else getattr(H, "nnz", len(gradient) ** 2)
    backend, note = select_backend(options.backend, entries, device_input, pairs=TYPICAL_PAIRS)
    state = SearchState(_operator(backend, H, len(gradient)), backend.asarray(gradient), radius, options, stats)
    stop = state.log.stop
    is_rounded = False
    # A point that overflows is measured as infinitely bad.
    with np.errstate(all="ignore"), _threads(state.H.inner):
        with stop.catching():
            is_rounded = _search(state)
        if stop.status is not None and state.fallback is not None:
            state.update_best(state.evaluate(state.fallback)[0])
    status = stop.outcome(Status.inaccurate, is_optimal=state.is_solved)
    reason = _reason(state, is_rounded) if status == Status.inaccurate else ""
    best = state.best
    return TrustRegionResult(
        status,
        to_host_or_device(best.x, device_input),
        best.objective,
        best.multiplier,
        hard_case=state.min_curvature < 0 and best.multiplier + state.min_curvature <= options.tol * best.multiplier,
        residuals=best.residuals,
        products=state.H.products,
        **state.log.finish_report(status, backend.name, note, reason),
    )
