"""The public function `trust_region`: minimise ½x'Hx + g'x subject to ‖x‖ ≤ radius, for any symmetric H (n, n).

This is (6.10) of Liang, Sun and Toh. A feasible x is a global minimiser exactly if there is a multiplier λ ≥ 0 with
(H + λI)x = −g, H + λI positive semidefinite, and λ = 0 unless ‖x‖ = radius. Two searches are tried in turn:

1. `KrylovSearch` solves the problem in the Krylov space of g, with products by H alone.
2. `MultiplierSearch` finds λ by solving systems with H + shift·I, by conjugate gradients or by factorisations.

Both give their points to a shared `SearchState`, which keeps the best. The problem is solved when that point's
residuals, and a bound on its objective's relative distance from the minimum (`suboptimality`), are below `tol`.

`state.log.stop` handles the limits, the callback and Ctrl-C. Any of them raises inside a search, and `stop.catching()`
ends its block there and records the reason in `stop.status`, which is None until then. `blas_threads(flops)` holds BLAS
to one thread unless calls of that many operations gain from more. Of the decorators, `with_progress_bar` serves the
setting `progress`, and `recover_from_full_device` handles a GPU that runs out of memory during the call.
"""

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
from ...settings import Settings, make_settings
from ...sources.tiles import SMALLEST_NORM, check_magnitude
from ...validation import as_symmetric, as_vector, is_operator
from .factoring import FactorisationCost
from .krylov import KrylovSearch
from .multiplier import MultiplierSearch
from .result import TrustRegionResult
from .shifted import DenseShiftedSystem, OutOfSteps
from .state import SearchState

# A search costs about as much as this many pairs of products with H, which decides whether a GPU is worth starting.
TYPICAL_PAIRS = 100


def _checked_operator(backend: Backend, H: Any, order: int) -> Operator:
    """Return the caller's H as an operator on `backend`. Raise unless it is symmetric and of shape (order, order).

    H is a dense matrix, a sparse one (which has `nnz`) or a `LinearOperator` (`is_operator`), on the host or a device.
    """
    is_dense = not (hasattr(H, "nnz") or is_operator(H))
    if backend.on_device and on_device(H) and is_dense and getattr(H, "shape", None) == (order, order):
        # A float64 matrix that is exactly symmetric and finite stays on the device: NaN and infinity fail this test.
        # Any other takes the general route through the host, which names the entry at fault.
        matrix = backend.asarray(H)
        if matrix.dtype == np.float64 and bool((matrix - matrix.T == 0).all()):
            return DenseOperator(backend, matrix)
    checked = as_symmetric(H, "H", order)  # a matrix that is symmetric only to rounding becomes (H + H')/2
    if is_operator(checked):
        return CallerOperator(backend, checked, "H")
    return as_operator(backend, checked)


def _checked_radius(value: Any) -> float:
    """Return the caller's radius, a number or an array of no dimensions, as a positive and finite float.

    A radius whose square underflows is refused. One whose square overflows is not: a minimiser inside the ball can
    still be found.
    """
    is_scalar_array = getattr(value, "shape", None) == ()
    radius = to_host(value)[()] if is_scalar_array else value
    if not isinstance(radius, Real) or isinstance(radius, bool):
        raise TypeError(f"radius must be a number, not {value!r}")
    if not 0 < float(radius) < math.inf:
        raise ValueError(f"radius must be positive and finite, not {value!r}")
    if float(radius) < SMALLEST_NORM:
        raise ValueError("radius is so small that its square underflows; rescale the variables")
    return float(radius)


def _initial_state(H: Any, g: Any, radius: Any, settings: Settings, device_input: bool) -> tuple[SearchState, str]:
    """Check the caller's data, and return the search's state on the chosen back end, and a remark on that choice.

    `device_input` says whether the caller has H or g on a GPU. The remark is for the result's message, and may be "".
    """
    stats = SolveStats(settings.time_limit)  # starts the clock, so the checks count against the limit
    radius = _checked_radius(radius)
    gradient = as_vector(g, "g")
    order = len(gradient)
    if not order:
        raise ValueError("g must have at least one entry")
    check_magnitude("g", float(np.abs(gradient).max()))  # raises if the squares would overflow or underflow
    # The cost of a product with an operator is unknown, so it counts as one pass over a vector.
    entries = order if is_operator(H) else getattr(H, "nnz", order**2)
    backend, note = select_backend(settings.backend, entries, device_input, pairs=TYPICAL_PAIRS)
    state = SearchState(_checked_operator(backend, H, order), backend.asarray(gradient), radius, settings, stats)
    return state, note


def _one_thread_if_small(H: Operator) -> AbstractContextManager[None]:
    """Return a context that keeps BLAS to one thread if H is a matrix whose factorisation is too small for threads.

    Threads left spinning by the products with such a matrix would halve the speed of that factorisation.
    """
    if H.is_explicit and H.shape[0] ** 3 / 3 < THREADED_FLOPS:  # `is_explicit` is false for a `LinearOperator`
        return blas_threads(0)
    return nullcontext()


def _run_krylov_search(state: SearchState, factorisation_cost: FactorisationCost) -> float:
    """Search the Krylov space of g, and return the estimate of λ from which a further search should start.

    `factorisation_cost` prices a search by factorisations in Lanczos steps, so that this one knows when to give up.
    If a time limit, an iteration limit or an interruption stops the search, its latest point is kept before the stop
    is raised again. The Krylov basis, which can be far larger than H, is freed on return.
    """
    stop = state.log.stop
    search = KrylovSearch(state, factorisation_cost)
    with stop.catching():
        search.run()
    if not state.is_solved:
        # This is the Krylov search's point of least objective. Evaluating it costs a product, so it is only stored
        # here, and `trust_region` evaluates it if this search or the next is stopped.
        state.fallback = search.lowest_point()
    if stop.status is not None:
        # Until now the latest point existed only as coordinates in the Krylov basis.
        candidate, _ = search.latest_candidate()
        state.update_best(candidate)
    stop.raise_if_stopped()
    return search.multiplier_estimate


def _search(state: SearchState) -> bool:
    """Run the two searches until one solves the problem. Return whether only rounding keeps `state.best` from `tol`.

    The returned value only chooses the message of the status `inaccurate`, so it has no meaning if the problem is
    solved. A limit or an interruption raises.
    """
    factorisation_cost = FactorisationCost(state)
    multiplier_estimate = 0.0
    # A tiny matrix is factored at once, unless the caller asks for the augmented Lagrangian method of the paper.
    if state.settings.method == "alm" or not factorisation_cost.is_negligible:
        multiplier_estimate = _run_krylov_search(state, factorisation_cost)
        if state.is_solved:
            # The history ends with the answer, under the name of the conic solver's method. It has no penalty σ.
            state.log.record("alm", state.best.objective, state.best.residuals, sigma=0.0)
            return False
    # The ways to solve with H + shift·I are conjugate gradients, a factorisation, or the first and then the second.
    for system in factorisation_cost.shifted_systems():
        # BLAS gets threads if a dense factorisation is large enough for them, and always for the other kinds of solve.
        flops = len(state.g) ** 3 / 3 if isinstance(system, DenseShiftedSystem) else math.inf
        try:
            with blas_threads(flops):
                return MultiplierSearch(state, system).run(multiplier_estimate)
        except OutOfSteps:
            # Conjugate gradients have given up. The next system, if there is one, is factored.
            multiplier_estimate = state.best.multiplier
    return False


def _inaccurate_message(state: SearchState, is_rounding_limited: bool) -> str:
    """Return the message of the status `inaccurate`: how far the best point is from `tol`, and what would help."""
    best = state.best
    if best.suboptimality < 1:
        bound = f"is within {best.suboptimality:.0e} of the minimum"
    else:
        bound = "is not proved near the minimum"
    tol = state.settings.tol
    figures = f"The dual residual is {best.residuals.dual:.1e} and the objective {bound}, against tol = {tol:g}."
    if is_rounding_limited:
        return (
            f"float64 is the limit: the terms of Hx are so much larger than their sum that rounding remains. {figures} "
            "Rescale or centre the variables so that H is better conditioned, or use a smaller radius or a larger tol."
        )
    return f"Progress stopped. {figures} H is ill-conditioned: rescale the variables, or let it be factored."


@with_progress_bar
@recover_from_full_device()
def trust_region(H: Any, g: Any, radius: float = 1.0, **settings: Any) -> TrustRegionResult:
    """Return the global minimiser of ½x'Hx + g'x over ‖x‖ ≤ radius.

    Parameters
    ----------
    H : dense or sparse matrix, or LinearOperator, of shape (n, n)
        It must be symmetric, and may be indefinite.
    g : array of shape (n,)
        The linear term.
    radius : float
        A positive number, or an array of no dimensions that holds one.
    **settings
        See `Settings`. `tol` bounds the residuals, and the objective's error relative to the minimum. With
        `linear_solver="cg"`, H is never factored.

    Returns
    -------
    TrustRegionResult
        A point of the ball whose objective is not above 0, whatever the status, and its multiplier. The point is on a
        GPU if H or g is.

    Raises
    ------
    ValueError
        If H is not symmetric, the shapes do not match, an entry is not finite, the radius is not positive, or the
        square of g or of the radius underflows.
    TypeError
        If an argument does not hold real numbers, or a setting is unknown.

    Examples
    --------
    >>> import gpusocp
    >>> step = gpusocp.trust_region([[-2.0, 0.0], [0.0, 2.0]], [0.0, 4.0], radius=2.0)
    >>> print(step.status, round(step.objective, 6), round(step.multiplier, 6), step.hard_case)
    optimal -6.0 2.0 True
    """
    options = make_settings(settings)
    device_input = on_device(H) or on_device(g)
    state, note = _initial_state(H, g, radius, options, device_input)
    stop = state.log.stop
    is_rounding_limited = False
    # Overflow needs no warning, because a point that overflows is evaluated as infinitely bad.
    # `state.H` is a wrapper that counts products, and `inner` is the operator within it.
    with np.errstate(all="ignore"), _one_thread_if_small(state.H.inner):
        # A limit or an interruption leaves this block and sets `stop.status`.
        with stop.catching():
            is_rounding_limited = _search(state)
        if stop.status is not None and state.fallback is not None:
            # The Krylov search saved its lowest point for this case, and it may be better than the latest.
            candidate, _ = state.evaluate(state.fallback)
            state.update_best(candidate)

    # An interruption comes first, then `optimal`, then a limit that was reached, and otherwise it is `inaccurate`.
    status = stop.outcome(Status.inaccurate, is_optimal=state.is_solved)
    reason = _inaccurate_message(state, is_rounding_limited) if status == Status.inaccurate else ""
    best = state.best
    # `min_curvature` estimates the least eigenvalue of H. In the hard case λ cancels it, so that H + λI is singular.
    hard_case = state.min_curvature < 0 and best.multiplier + state.min_curvature <= options.tol * best.multiplier
    return TrustRegionResult(
        status=status,
        x=to_host_or_device(best.x, device_input),
        objective=best.objective,
        multiplier=best.multiplier,
        hard_case=hard_case,
        residuals=best.residuals,
        products=state.H.products,
        **state.log.finish_report(status, state.backend.name, note, reason),
    )
