"""gpusocp as the solver of a cvxpylayers layer for PyTorch: `CvxpyLayer(..., solver=GPUSOCP())`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..batch import BatchResult
from ..batch.data import BatchData
from ..batch.driver import solve_checked
from ..derivative.batched import batch_gradients
from ..extras import needs_extra
from ..result import Status
from ..settings import make_settings
from .callback import RecordingCallback

with needs_extra("cvxpylayers"):
    from cvxpy.error import SolverError
    from cvxpylayers.interfaces.base import SolverInterface

    from .cvxpy import cones_of  # (its module registers the solver that `canon_solver` names)

__all__ = ["GPUSOCP"]

# Up to this many entries in all, a batch's matrices are made dense, which spares building each as a sparse one.
DENSE_ENTRIES = 1 << 24


class _Pattern(NamedTuple):
    """Where the values that cvxpylayers computes for each problem lie in a matrix."""

    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, reduced: Any) -> _Pattern:
        rows, starts, _ = reduced.problem_data_index or ((), (0,), None)
        return cls(np.asarray(rows, int), np.repeat(np.arange(len(starts) - 1), np.diff(starts)))

    def matrices(self, values: np.ndarray, shape: tuple[int, int]) -> Any:
        """Return one matrix if all the rows of `values` agree, and otherwise one for each."""
        if (values == values[0]).all():
            return sp.csr_array((values[0], self), shape)
        if len(values) * shape[0] * shape[1] > DENSE_ENTRIES:
            return [sp.csr_array((row, self), shape) for row in values]
        dense = np.zeros((len(values), *shape))
        dense[:, self.rows, self.columns] = values
        return dense


class _Solved(NamedTuple):
    data: BatchData
    results: BatchResult
    settings: dict[str, Any]
    constraints: _Pattern
    quadratic: _Pattern | None


def _on_host(tensor: Any) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _batch(P: Any, q: np.ndarray, A: np.ndarray, dims: Any) -> BatchData:
    """cvxpylayers gives the entries of [−A, b] column by column, and q with the objective's constant at its end."""
    (constraints, quadratic), order = dims.gpusocp_patterns, q.shape[1] - 1
    cones = cones_of(dims)
    split = np.searchsorted(constraints.columns, order)
    b = np.zeros((len(A), cones.size))
    b[:, constraints.rows[split:]] = A[:, split:]
    matrices = _Pattern(*(part[:split] for part in constraints)).matrices(-A[:, :split], (cones.size, order))
    if P is not None:
        P = quadratic.matrices(P, (order, order))
        P = [0.5 * (M + M.T) for M in P] if isinstance(P, list) else 0.5 * (P + (P.T if P.ndim == 2 else P.mT))
    return BatchData(q[:, :order], matrices, b, cones, P)


class GPUSOCP(SolverInterface):
    """Solves a layer's batch with `solve_batch`, and differentiates it as `gradients` does.

    Settings may be given here or as a call's `solver_args`, which win. A problem that is not solved raises CVXPY's
    `SolverError`. Where a solution has no derivative, the backward pass gives least-squares values.
    """

    canon_solver = "GPUSOCP"
    supports_quad_obj = True

    def __init__(self, **settings: Any) -> None:
        self._settings = make_settings(settings)

    def setup(self, ctx: Any) -> None:
        # One solver may serve several layers, and `dims` is all that tells it which one calls.
        ctx.cone_dims.gpusocp_patterns = _Pattern.of(ctx.reduced_A), _Pattern.of(ctx.reduced_P)

    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Any, Any, _Solved | None]:
        settings = vars(make_settings(solver_args, self._settings))
        data = _batch(None if P is None else _on_host(P), _on_host(q), _on_host(A), dims)
        callback = RecordingCallback(settings["callback"])
        results = solve_checked(data, **settings | {"callback": callback})
        if (results.status == Status.interrupted).any() and not callback.has_stopped:
            raise KeyboardInterrupt
        for index in np.flatnonzero(results.status != Status.optimal)[:1]:
            raise SolverError(f"problem {index} is not solved: it is {results.status[index]}. {results[index].message}")
        constraints, quadratic = dims.gpusocp_patterns
        solved = _Solved(data, results, settings, constraints, None if P is None else quadratic)
        return q.new_tensor(results.x), q.new_tensor(results.y), solved if needs_grad else None

    def derivative_torch_batch(self, dprimal: Any, ddual: Any, saved_state: _Solved) -> tuple[Any, Any, Any]:
        data, results, settings, constraints, quadratic = saved_state
        x, y, dx, dy = results.x, results.y, _on_host(dprimal), _on_host(ddual)
        # As elsewhere in PyTorch, a gradient that is not finite is passed on, for a loss scaler to notice.
        is_finite = np.isfinite(np.c_[dx, dy]).all(axis=1, keepdims=True)
        # Doubts go unreported: the variables that CVXPY adds are often not unique, which does no harm.
        of_q, of_b, _ = batch_gradients(data, results, *(np.where(is_finite, d, 0.0) for d in (dx, dy)), **settings)
        # With a 1 after x and a 0 after its gradient, b is one more column of −A.
        x, of_q = np.c_[x, np.ones(len(x))], np.c_[of_q, np.zeros(len(x))]
        rows, columns = constraints
        of_A, of_P = of_b[:, rows] * x[:, columns] - y[:, rows] * of_q[:, columns], None
        if quadratic is not None:
            rows, columns = quadratic
            of_P = 0.5 * (x[:, rows] * of_q[:, columns] + of_q[:, rows] * x[:, columns])
        dP, dq, dA = (
            None if part is None else dprimal.new_tensor(np.where(is_finite, part, np.nan))
            for part in (of_P, of_q, of_A)
        )
        return dP, dq, dA
