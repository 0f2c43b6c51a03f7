"""`gradients`: from a linear function of the solution back to the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..algorithm.linearised import LinearisedKKT
from ..algorithm.saddle import Point
from ..backends import (
    Array,
    get_backend,
    is_sparse,
    on_device,
    recover_from_full_device,
    select_backend,
    to_host,
    to_host_or_device,
)
from ..backends.batch_scalars import max_entry
from ..backends.blas_threads import blas_threads
from ..backends.cupy import resident
from ..linsys import OutOfTime, SolveStats
from ..operators import as_stored
from ..presolve import OriginalProblem, PresolvePipeline, ScalingOptions, log_scale_at
from ..presolve.scaling.cones import is_badly_scaled
from ..problem import Problem, StandardProblem, came_from_device, stored_matrix
from ..result import Result, Status, Summary
from ..settings import Settings, make_settings
from ..sources.opening import checked_vector_on
from ..validation import is_operator
from .factored import solve_factored
from .matrix_free import MAX_STEPS, solve_matrix_free

GRADIENT_SETTINGS = ("tol", "backend", "linear_solver", "time_limit")
_ADVICE = " The matrix-free solve did not converge, so they may be far off; try linear_solver='direct'."
# Residuals that are recomputed this much larger than the result states, and above rounding, are of another problem.
MISMATCH, LEAST_MISMATCH = 100.0, 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class Gradients(Summary):
    """The gradient of dx'x + dy'y in each part of a problem's data.

    Attributes:
        q, b: vectors. For a `StandardProblem`, `q` is also called `c`.
        A, P: dense for a dense matrix, a CSR array on the stored entries of a sparse one, and None for an operator or
            a missing P. `P` is symmetric. For a `StandardProblem` it is also called `H`.
        differentiable: False if the solution has no derivative here. The values are then least-squares ones.
        message: the same in words, with the reason.
        krylov_steps: the matrix-free steps taken, each one product with A and one with A'.
        seconds: the time taken.
    """

    q: Array
    A: Any
    b: Array
    P: Any
    differentiable: bool
    message: str
    krylov_steps: int
    seconds: float

    @property
    def c(self) -> Array:
        """`q`, as a `StandardProblem` calls it."""
        return self.q

    @property
    def H(self) -> Any:
        """`P`, as a `StandardProblem` calls it."""
        return self.P

    def _summary(self) -> dict[str, str]:
        return {
            "differentiable": str(self.differentiable),
            "time": f"{self.seconds:.3g} s, {self.krylov_steps} Krylov steps",
            "message": self.message,
        }


def differentiability_message(kinks: int, is_regular: bool) -> str:
    """Return the message for a solution with this many cones at a kink."""
    reasons = [f"{kinks} of its constraints are on the verge of being active"] if kinks else []
    if not is_regular:
        reasons.append("x or y is not unique, or too ill-conditioned to tell")
    if not reasons:
        return "The solution is differentiable."
    return f"The solution is not differentiable, so these are least-squares values: {', and '.join(reasons)}."


def _outer_sum(like: Any, first: tuple[Array, Array], second: tuple[Array, Array], device: bool) -> Any:
    """Return the sum of two outer products, on the stored entries of a matrix."""
    if like is None or is_operator(like):
        return None
    is_resident = on_device(like) if is_sparse(like) else device
    lefts, rights = (
        [to_host_or_device(vector, is_resident) for vector in pair] for pair in zip(first, second, strict=True)
    )
    if not is_sparse(like):
        return np.column_stack(lefts) @ np.column_stack(rights).T
    backend = get_backend("cupy" if is_resident else "numpy")
    stored = as_stored(backend, resident.on_current_gpu(like) if is_resident else like)
    rows, columns, _ = stored.nonzeros()
    values = lefts[0][rows] * rights[0][columns] + lefts[1][rows] * rights[1][columns]
    starts = np.searchsorted(rows, backend.xp.arange(like.shape[0] + 1))
    return sp.csr_array(tuple(map(to_host, (values, columns.copy(), starts))), shape=like.shape)


def _read_settings(given: dict[str, Any], result: Result) -> Settings:
    """Where the solve needed a factorisation, so will this."""
    settings = make_settings(given)
    if unused := [name for name in given if name not in GRADIENT_SETTINGS]:
        raise TypeError(f"gradients has no use for {unused[0]!r}; its settings are {', '.join(GRADIENT_SETTINGS)}")
    if settings.linear_solver == "auto" and any(entry.phase == "interior" for entry in result.history):
        return replace(settings, linear_solver="direct")
    return settings


class _SolutionDerivative:
    """How a solution responds to q and b, in the terms of the saddle problem."""

    def __init__(
        self, original: OriginalProblem, point: Point, error: float, settings: Settings, stats: SolveStats
    ) -> None:
        self._settings, self._stats, self._error = settings, stats, error
        backend, q, b = original.backend, original.q, original.b
        is_dropped = original.dropped_row_mask(b, drop_large_bounds=False)
        self._detected_rsoc, restored = original.detected_rsoc, point.apply_rotation(original.detected_rsoc)
        found = max(
            original.make_checker(original.with_vectors(q, b, is_dropped), is_dropped)(restored, settings.tol).residuals
        )
        if not found <= max(MISMATCH * error, LEAST_MISMATCH):
            raise ValueError(f"result is not a solution of this problem: its residuals there reach {found:.1e}")
        # Far bounds would spoil the scaling, as in the solve, but those that hold the solution back must stay.
        is_dropped |= original.dropped_row_mask(b, drop_large_bounds=True) & backend.to_host(
            point.s > 0.5 * original.given_form.b
        )
        source = original.with_vectors(q, b, is_dropped)
        log_scale = log_scale_at(source, restored)
        self._pipeline = PresolvePipeline(
            source, is_dropped, settings, stats, ScalingOptions(log_scale, is_badly_scaled(source, log_scale))
        )
        self._system = LinearisedKKT(self._pipeline.problem, self._pipeline.presolve_point(restored))

    def respond(self, dq: Array, db: Array) -> tuple[Point, int, bool]:
        """Return the change of the solution, the number of cones at a kink, and whether the system is regular."""
        pipeline, system, tol = self._pipeline, self._system, self._settings.tol
        # The stages are linear, and this keeps the squares of a tiny or huge change in range.
        size = max(max_entry(system.backend, abs(change)) for change in (dq, db)) or 1.0
        dq, db = pipeline.presolve_vectors(dq / size, self._detected_rsoc(db / size))
        rhs = system.right_hand_side(dq, db)
        with np.errstate(all="ignore"), blas_threads(pipeline.problem.matrices.blas_flops):
            if pipeline.newton_solver.is_direct:
                unknown, is_regular = solve_factored(system, pipeline.newton_solver, rhs, tol)
            else:
                unknown, is_regular = solve_matrix_free(system, self._stats, rhs, tol)
        lifted = pipeline.postsolve_point(system.solution_change(unknown, db)).apply_rotation(self._detected_rsoc)
        change = Point(*(size * part for part in lifted))
        return change, int(system.count_kinks(self._error)), bool(is_regular)


@recover_from_full_device()
def gradients(
    problem: Problem | StandardProblem, result: Result, dx: Any, dy: Any = None, **settings: Any
) -> Gradients:
    """Return the gradient of dx'x + dy'y in the problem's data, where x and y are its solution.

    With dx and dy the gradients of a loss in x and y, that is the gradient of the loss. It costs one linear solve.

    Args:
        problem: a `Problem` or a `StandardProblem`.
        result: its solution, with the status `optimal`.
        dx, dy: vectors of the sizes of `result.x` and `result.y`. None stands for zeros.
        **settings: `tol` (for the linear solve), `backend`, `linear_solver` and `time_limit`, as for `solve`.

    Returns:
        A `Gradients`. Where the solution has no derivative, its values are least-squares ones and it says so.

    Raises:
        ValueError: if the result is not optimal or not of this problem, or dx or dy has the wrong size or a NaN.
        TimeoutError: if a matrix-free solve passes `time_limit`.
    """
    if not isinstance(problem, Problem | StandardProblem):
        raise TypeError(f"problem must be a Problem or a StandardProblem, not a {type(problem).__name__}")
    if not isinstance(result, Result):
        raise TypeError(f"result must be the Result of one solve, not a {type(result).__name__}")
    if result.status != Status.optimal:
        raise ValueError(f"only a solution has gradients, but the result's status is {result.status}")
    A, quadratic = (stored_matrix(problem, name) for name in ("A", "P" if isinstance(problem, Problem) else "H"))
    chosen, (rows, columns), device = _read_settings(settings, result), A.shape, came_from_device(problem)
    stats, is_standard = SolveStats(chosen.time_limit), isinstance(problem, StandardProblem)
    backend, _ = select_backend(chosen.backend, 0, device or result.backend == "cupy")
    x, y = (
        checked_vector_on(backend, result.x, "result.x", columns),
        checked_vector_on(backend, result.y, "result.y", rows),
    )
    s = checked_vector_on(backend, result.s, "result.s", problem.cones.size, allow_infinite=True)
    s = backend.xp.where(backend.xp.isinf(s), 0.0, s)
    dx = backend.xp.zeros(columns) if dx is None else checked_vector_on(backend, dx, "dx", columns)
    dy = backend.xp.zeros(rows) if dy is None else checked_vector_on(backend, dy, "dy", rows)
    point = Point(y, x, s) if is_standard else Point(x, y, s)
    sensitivity = _SolutionDerivative(OriginalProblem(problem, backend), point, max(result.residuals), chosen, stats)
    try:
        (u, v, _), kinks, is_regular = sensitivity.respond(*((-dy, dx) if is_standard else (-dx, dy)))
    except OutOfTime:
        raise TimeoutError(f"the gradients took longer than time_limit={chosen.time_limit}") from None
    # A standard form is the saddle problem with x and y exchanged, −b for q, and c for b.
    of_q, of_b = (v, u) if is_standard else (-u, v)
    return Gradients(
        q=to_host_or_device(of_q, device),
        A=_outer_sum(A, (-y if is_standard else y, of_q), (-of_b, x), device),
        b=to_host_or_device(of_b, device),
        P=_outer_sum(quadratic, (0.5 * x, of_q), (of_q, 0.5 * x), device),
        differentiable=is_regular and not kinks,
        message=differentiability_message(kinks, is_regular)
        + (_ADVICE if not is_regular and stats.krylov_steps >= MAX_STEPS else ""),
        krylov_steps=stats.krylov_steps,
        seconds=stats.seconds,
    )
