"""`gradients`: the gradient of a linear function of the solution with respect to the problem's data.

At a solution of  min ½x'Px + q'x  subject to  Ax + s = b,  with s in the cones and the multiplier y, the optimality
conditions are linearised. A has the shape (m, n). The linearised system is symmetric, so one solve gives the whole
gradient of dx'x + dy'y. Let (u, v) be the first-order change of (x, y) when q changes by −dx and b by dy. Then

    ∇q = −u,   ∇b = v,   ∇A = y·∇q' − ∇b·x',   ∇P = (x·∇q' + ∇q·x')/2.

A `StandardProblem`,  min ½x'Hx + c'x  subject to  Ax = b,  with x in the cones, is handled as the algorithm's saddle
problem, in which x and y are exchanged, q is −b, and b is c.

The derivative exists unless a constraint is at a kink, that is on the verge of being active, or the linearised system
is singular. A nonsingular one is called regular. `factored` and `matrix_free` solve it, after the same presolve and
scaling as in `solve`. The `np.*` calls dispatch to CuPy for its arrays, as `gpusocp.backends.aliases` explains.

An `OriginalProblem` is the caller's problem as an unscaled saddle problem. Its `with_vectors` returns that problem with
b = 0 on the dropped bounds, and with the rotated cones that the caller wrote as plain ones turned into rotated ones.
A `PresolvePipeline` scales it, and maps points and changes of (q, b) to the scaled problem and back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..algorithm.linearised import LinearisedKKT
from ..algorithm.saddle import Point
from ..backends import (
    Array,
    Backend,
    HostArray,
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

# The settings of `solve` that mean something for a gradient.
GRADIENT_SETTINGS = ("tol", "backend", "linear_solver", "time_limit")
_NOT_CONVERGED_ADVICE = " The matrix-free solve did not converge, so they may be far off; try linear_solver='direct'."
# A result belongs to another problem if its residuals, recomputed on this one, are this many times what it states.
MAX_RESIDUAL_RATIO = 100.0
# Recomputed residuals up to this size may be rounding, and are always accepted.
ROUNDING_RESIDUAL = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class Gradients(Summary):
    """The gradient of dx'x + dy'y with respect to each part of a problem's data, as `gradients` returns it.

    Attributes
    ----------
    q, b : array
        The gradients in the two vectors. For a `StandardProblem`, `q` is also called `c`.
    A, P : array, scipy.sparse.csr_array or None
        The gradients in the two matrices: dense for a dense matrix, a CSR array on the stored entries of a sparse one,
        and None for an operator or a missing P. `P` is symmetric. For a `StandardProblem` it is also called `H`.
    differentiable : bool
        False if the solution has no derivative here. The values are then least-squares ones.
    message : str
        The same in words, with the reason.
    krylov_steps : int
        The matrix-free steps taken, each one product with A and one with A'.
    seconds : float
        The time taken.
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


def differentiability_message(n_kinks: int, is_regular: bool) -> str:
    """Return the message for a solution with this many constraints at a kink, and a regular or singular system."""
    reasons = []
    if n_kinks:
        reasons.append(f"{n_kinks} of its constraints are on the verge of being active")
    if not is_regular:
        reasons.append("x or y is not unique, or too ill-conditioned to tell")
    if not reasons:
        return "The solution is differentiable."
    return f"The solution is not differentiable, so these are least-squares values: {', and '.join(reasons)}."


def _matrix_gradient(matrix: Any, lefts: list[Array], rights: list[Array], to_device: bool) -> Any:
    """Return lefts[0]·rights[0]' + lefts[1]·rights[1]' in the storage of `matrix`, one of the problem's own.

    For a dense matrix the result is dense, and lies on the device if `to_device`. For a sparse one it is a CSR array on
    the host, with the same nonzero pattern. For an operator or a missing matrix it is None.
    """
    if matrix is None or is_operator(matrix):
        return None
    # The entries of a sparse gradient are computed where the matrix lies.
    computes_on_device = on_device(matrix) if is_sparse(matrix) else to_device
    lefts = [to_host_or_device(vector, computes_on_device) for vector in lefts]
    rights = [to_host_or_device(vector, computes_on_device) for vector in rights]
    if not is_sparse(matrix):
        return np.column_stack(lefts) @ np.column_stack(rights).T

    backend = get_backend("cupy" if computes_on_device else "numpy")
    # `on_current_gpu` copies the matrix only if it lies on another GPU than the vectors.
    operator = as_stored(backend, resident.on_current_gpu(matrix) if computes_on_device else matrix)
    rows, columns, _ = operator.nonzeros()  # sorted by row
    values = lefts[0][rows] * rights[0][columns] + lefts[1][rows] * rights[1][columns]
    indptr = np.searchsorted(rows, backend.xp.arange(matrix.shape[0] + 1))
    # `columns` may be the problem's own index array, which the result must not share.
    return sp.csr_array((to_host(values), to_host(columns.copy()), to_host(indptr)), shape=matrix.shape)


def _read_settings(given: dict[str, Any], result: Result) -> Settings:
    """Return the settings for the linear solve, or raise `TypeError` for one that only `solve` has a use for."""
    settings = make_settings(given)
    unused = [name for name in given if name not in GRADIENT_SETTINGS]
    if unused:
        raise TypeError(f"gradients has no use for {unused[0]!r}; its settings are {', '.join(GRADIENT_SETTINGS)}")
    # The solver runs its interior-point phase only if it factors its Newton systems. So such an entry in the history
    # shows that it did, and what needed a factorisation there will here.
    if settings.linear_solver == "auto" and any(entry.phase == "interior" for entry in result.history):
        return replace(settings, linear_solver="direct")
    return settings


def _check_is_solution(
    original: OriginalProblem, point: Point, is_dropped: HostArray, stated_error: float, tol: float
) -> None:
    """Raise `ValueError` if the residuals of `point` on this problem are far above the `stated_error` of its result.

    `is_dropped` marks the rows that constrain nothing, which are not measured. `point` must be in the rows of
    `with_vectors`. The termination check requires a `tol`, but its four residuals do not depend on it.
    """
    problem = original.with_vectors(original.q, original.b, is_dropped)
    error = max(original.make_checker(problem, is_dropped)(point, tol).residuals)
    # Written with `not`, so that a NaN fails too.
    if not error <= max(MAX_RESIDUAL_RATIO * stated_error, ROUNDING_RESIDUAL):
        raise ValueError(f"result is not a solution of this problem: its residuals there reach {error:.1e}")


class _SolutionDerivative:
    """The first-order response of a solution to changes of q and b, in the variables of the saddle problem."""

    def __init__(
        self, original: OriginalProblem, point: Point, error: float, settings: Settings, stats: SolveStats
    ) -> None:
        """Check that `point` solves the problem, presolve and scale both, and linearise the conditions there.

        `error` is the largest residual that the point's result states.
        """
        self._settings = settings
        self._stats = stats
        self._error = error
        # Presolve turns rotated cones that were written as plain ones back into rotated ones. This is that orthogonal
        # map of the rows, which is its own inverse.
        self._detected_rsoc = original.detected_rsoc
        rotated_point = point.apply_rotation(self._detected_rsoc)
        # These rows constrain nothing, as when b is infinite.
        is_dropped = original.dropped_row_mask(original.b, drop_large_bounds=False)
        _check_is_solution(original, rotated_point, is_dropped, error, settings.tol)

        # Bounds far beyond all other data would spoil the scaling, so they are dropped as in `solve`. But any that the
        # solution comes near must stay. `given_form.b` is the caller's b on the back end.
        is_droppable = original.dropped_row_mask(original.b, drop_large_bounds=True)
        # A bound is a linear row, which the rotation leaves alone, and a large one has b > 0. It is far from active if
        # more than half of b is slack.
        is_far_from_active = original.backend.to_host(point.s > 0.5 * original.given_form.b)
        is_dropped |= is_droppable & is_far_from_active
        problem = original.with_vectors(original.q, original.b, is_dropped)

        # Each rotated, exponential or power cone is scaled within itself, so that its two sign-constrained entries are
        # of like size at the solution. `log_scale` has the logarithm of each cone's factor. If some factor is large,
        # the rest needs the aggressive scaling, which starts from a least-squares fit to the logarithms of the data.
        log_scale = log_scale_at(problem, rotated_point)
        options = ScalingOptions(log_scale=log_scale, is_aggressive=is_badly_scaled(problem, log_scale))
        self._pipeline = PresolvePipeline(problem, is_dropped, settings, stats, options)
        self._system = LinearisedKKT(self._pipeline.problem, self._pipeline.presolve_point(rotated_point))

    def respond(self, dq: Array, db: Array) -> tuple[Point, int, bool]:
        """Return the change of (x, y, s) when q changes by dq, of shape (n,), and b by db, of shape (m,).

        Also return the number of constraints at a kink, and whether the linearised system is regular. The changes and
        the result are unscaled and in the caller's rows. A constraint counts as a kink if the solution's error could
        hide on which side of one it lies.
        """
        pipeline = self._pipeline
        system = self._system
        tol = self._settings.tol
        # The response is linear, so the changes can be normalised. That keeps the squares of tiny or huge ones in
        # range.
        size = max(max_entry(system.backend, abs(dq)), max_entry(system.backend, abs(db)))
        if size == 0:
            size = 1.0
        # The rotation acts on the rows, so it applies to db and not to dq.
        scaled_dq, scaled_db = pipeline.presolve_vectors(dq / size, self._detected_rsoc(db / size))
        # The system is symmetric in `unknown` = (change of x, t). The change of y is V^½·t, where V is the Jacobian of
        # the projection onto the cones at y − s, and `solution_change` recovers it and the change of s.
        rhs = system.right_hand_side(scaled_dq, scaled_db)
        # A singular system yields values that are not finite, which need no warning. `blas_threads` holds BLAS to one
        # thread unless its calls are large. Presolve has chosen the Newton solver, and so whether to factor.
        with np.errstate(all="ignore"), blas_threads(pipeline.problem.matrices.blas_flops):
            if pipeline.newton_solver.is_direct:
                unknown, is_regular = solve_factored(system, pipeline.newton_solver, rhs, tol)
            else:
                unknown, is_regular = solve_matrix_free(system, self._stats, rhs, tol)
        scaled_change = system.solution_change(unknown, scaled_db)
        x, y, s = pipeline.postsolve_point(scaled_change).apply_rotation(self._detected_rsoc)
        return Point(size * x, size * y, size * s), int(system.count_kinks(self._error)), bool(is_regular)


def _check_arguments(problem: object, result: object) -> None:
    """Raise unless these are a problem and an optimal result."""
    if not isinstance(problem, Problem | StandardProblem):
        raise TypeError(f"problem must be a Problem or a StandardProblem, not a {type(problem).__name__}")
    if not isinstance(result, Result):
        raise TypeError(f"result must be the Result of one solve, not a {type(result).__name__}")
    if result.status != Status.optimal:
        raise ValueError(f"only a solution has gradients, but the result's status is {result.status}")


def _read_solution(backend: Backend, result: Result, A_shape: tuple[int, int], cone_size: int) -> Point:
    """Return the result's x, y and s on the back end, after checking their sizes and values.

    `cone_size` is the length of s, which is m for a `Problem` and n for a `StandardProblem`.
    """
    m, n = A_shape
    x = checked_vector_on(backend, result.x, "result.x", n)
    y = checked_vector_on(backend, result.y, "result.y", m)
    s = checked_vector_on(backend, result.s, "result.s", cone_size, allow_infinite=True)
    # An infinite bound has an infinite slack. Its row is dropped, so any finite value will do.
    return Point(x, y, backend.xp.where(backend.xp.isinf(s), 0.0, s))


@recover_from_full_device()
def gradients(
    problem: Problem | StandardProblem, result: Result, dx: Any, dy: Any = None, **settings: Any
) -> Gradients:
    """Return the gradient of dx'x + dy'y with respect to the problem's data, where x and y are its solution.

    If dx and dy are the gradients of a loss in x and y, this is the gradient of the loss. It costs one linear solve.

    Parameters
    ----------
    problem : Problem or StandardProblem
        The problem that was solved.
    result : Result
        Its solution, with the status `optimal`.
    dx, dy : array_like or None
        Vectors of the sizes of `result.x` and `result.y`. None stands for zeros.
    **settings
        `tol` (for the linear solve), `backend`, `linear_solver` and `time_limit`, as for `solve`.

    Returns
    -------
    Gradients
        The gradients in q, A, b and P. Where the solution has no derivative, its values are least-squares ones, and its
        `differentiable` and `message` say so.

    Raises
    ------
    ValueError
        If the result is not optimal or not of this problem, or dx or dy has the wrong size or a NaN.
    TimeoutError
        If a matrix-free solve passes `time_limit`.

    Examples
    --------
    Minimise q'x over the unit disc. How does x₁ respond to q, and to the radius b₁?

    >>> import gpusocp
    >>> problem = gpusocp.Problem([-3, -4], [[0, 0], [-1, 0], [0, -1]], [1, 0, 0], gpusocp.Cones(soc=[3]))
    >>> grads = gpusocp.gradients(problem, gpusocp.solve(problem), dx=[1, 0])
    >>> grads.q.round(3).tolist()
    [-0.128, 0.096]
    >>> round(float(grads.b[0]), 3)
    0.6
    """
    _check_arguments(problem, result)
    is_standard_form = isinstance(problem, StandardProblem)
    A = stored_matrix(problem, "A")  # unlike `problem.A`, this does not download a matrix from a GPU
    quadratic = stored_matrix(problem, "H" if is_standard_form else "P")
    m, n = A.shape
    options = _read_settings(settings, result)
    to_device = came_from_device(problem)
    stats = SolveStats(options.time_limit)
    # With 0 entries `auto` stays on the CPU, unless the data or the solve was on the GPU.
    backend, _ = select_backend(options.backend, entries=0, device_input=to_device or result.backend == "cupy")
    x, y, s = _read_solution(backend, result, (m, n), problem.cones.size)
    dx = backend.xp.zeros(n) if dx is None else checked_vector_on(backend, dx, "dx", n)
    dy = backend.xp.zeros(m) if dy is None else checked_vector_on(backend, dy, "dy", m)

    # A standard form's x is the saddle problem's y, and the other way round.
    point = Point(y, x, s) if is_standard_form else Point(x, y, s)
    derivative = _SolutionDerivative(OriginalProblem(problem, backend), point, max(result.residuals), options, stats)
    try:
        if is_standard_form:
            # This is the module's rule for the saddle problem, with dx and dy exchanged as x and y are.
            change, n_kinks, is_regular = derivative.respond(dq=-dy, db=dx)
        else:
            change, n_kinks, is_regular = derivative.respond(dq=-dx, db=dy)
    except OutOfTime:
        raise TimeoutError(f"the gradients took longer than time_limit={options.time_limit}") from None
    if is_standard_form:
        # Its c is the saddle problem's b, and its b is −q. Its multiplier has the opposite sign in the Lagrangian.
        grad_q = change.y
        grad_b = change.x
        signed_y = -y
    else:
        grad_q = -change.x
        grad_b = change.y
        signed_y = y

    message = differentiability_message(n_kinks, is_regular)
    # MINRES stops after `MAX_STEPS`, so the system may only have seemed singular.
    if not is_regular and stats.krylov_steps >= MAX_STEPS:
        message += _NOT_CONVERGED_ADVICE
    return Gradients(
        q=to_host_or_device(grad_q, to_device),
        A=_matrix_gradient(A, lefts=[signed_y, -grad_b], rights=[grad_q, x], to_device=to_device),
        b=to_host_or_device(grad_b, to_device),
        P=_matrix_gradient(quadratic, lefts=[0.5 * x, grad_q], rights=[grad_q, 0.5 * x], to_device=to_device),
        differentiable=is_regular and not n_kinks,
        message=message,
        krylov_steps=stats.krylov_steps,
        seconds=stats.seconds,
    )
