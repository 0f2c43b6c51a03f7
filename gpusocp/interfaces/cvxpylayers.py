"""gpusocp as the solver of a cvxpylayers layer for PyTorch: `CvxpyLayer(..., solver=GPUSOCP())`.

cvxpylayers reduces a CVXPY model to a batch of B problems in n variables with m constraints,

    minimise ½x'Px + q'x  subject to  Ax + s = b,  s in a cone.

They share one sparsity pattern, so it passes only the values, with a row for each problem:

- `P_values` (B, stored entries): the entries of P, or None if the objective is linear.
- `q_values` (B, n + 1): q, followed by the objective's constant.
- `Ab_values` (B, stored entries): the entries of the matrix [−A, b] (m, n + 1), column by column.

It wants the gradients back in the same form. Given the gradients dx and dy of the loss in x and in the multipliers y,
`batch_gradients` finds dq and db by one linear solve for each problem. The others follow from

    dA = y·dq' − db·x'   and   dP = ½(x·dq' + dq·x').

The tensors are converted to NumPy arrays on the host, and the results back to tensors.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..backends import HostArray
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

    # Importing this module also registers with CVXPY the solver that `canon_solver` names.
    from .cvxpy import cones_of

__all__ = ["GPUSOCP"]

# Up to this many entries in all, a batch's matrices are made dense, which is quicker than building many sparse ones.
DENSE_ENTRIES = 1 << 24

# One sparse matrix that all the problems share, a sparse one for each, or a dense array (B, rows, columns).
BatchMatrices: TypeAlias = sp.csr_array | list[sp.csr_array] | HostArray


class _SparsityPattern(NamedTuple):
    """The row and the column of each stored entry of a matrix, in the order of cvxpylayers' values."""

    rows: HostArray
    columns: HostArray

    @classmethod
    def of(cls, reduced_matrix: Any) -> _SparsityPattern:
        """Return the pattern of one of CVXPY's `ReducedMat` objects. An absent matrix gives an empty pattern.

        The object's `problem_data_index` holds the CSC form (rows, column starts, shape), or None for such a matrix.
        """
        if not reduced_matrix.problem_data_index:
            return cls(np.empty(0, int), np.empty(0, int))
        rows, column_starts, _ = reduced_matrix.problem_data_index
        columns = np.repeat(np.arange(len(column_starts) - 1), np.diff(column_starts))
        return cls(np.asarray(rows, int), columns)

    def matrices(self, values: HostArray, shape: tuple[int, int]) -> BatchMatrices:
        """Return the matrices of this shape that hold `values` (B, stored entries), or just one if all are equal."""
        positions = (self.rows, self.columns)
        if (values == values[0]).all():
            return sp.csr_array((values[0], positions), shape)
        if len(values) * shape[0] * shape[1] > DENSE_ENTRIES:
            return [sp.csr_array((problem_values, positions), shape) for problem_values in values]
        dense = np.zeros((len(values), *shape))
        dense[:, self.rows, self.columns] = values
        return dense


class _SavedSolve(NamedTuple):
    """What the forward pass hands to the backward pass."""

    data: BatchData
    results: BatchResult
    settings: dict[str, Any]
    Ab_pattern: _SparsityPattern
    P_pattern: _SparsityPattern | None  # None if the objective is linear


def _to_numpy(tensor: Any) -> HostArray:
    return tensor.detach().cpu().double().numpy()


def _symmetric_part(P: BatchMatrices) -> BatchMatrices:
    """Return ½(P + P') for each matrix."""
    if isinstance(P, list):
        return [0.5 * (matrix + matrix.T) for matrix in P]
    transposed = P.T if P.ndim == 2 else P.mT
    return 0.5 * (P + transposed)


def _batch_data(P_values: HostArray | None, q_values: HostArray, Ab_values: HostArray, dims: Any) -> BatchData:
    """Return the batch of problems that these values describe, as the module's docstring defines them.

    `dims` is CVXPY's description of the cones, to which `GPUSOCP.setup` has attached the sparsity patterns.
    """
    Ab_pattern, P_pattern = dims.gpusocp_patterns
    n_variables = q_values.shape[1] - 1
    cones = cones_of(dims)
    # The entries are sorted by column, so those of b, the last column, come after all those of −A.
    first_of_b = np.searchsorted(Ab_pattern.columns, n_variables)
    b = np.zeros((len(Ab_values), cones.size))
    b[:, Ab_pattern.rows[first_of_b:]] = Ab_values[:, first_of_b:]
    A_pattern = _SparsityPattern(Ab_pattern.rows[:first_of_b], Ab_pattern.columns[:first_of_b])
    A = A_pattern.matrices(-Ab_values[:, :first_of_b], (cones.size, n_variables))
    P = None
    if P_values is not None:
        # The solver needs a symmetric P, and x'Px depends only on the symmetric part.
        P = _symmetric_part(P_pattern.matrices(P_values, (n_variables, n_variables)))
    return BatchData(q_values[:, :n_variables], A, b, cones, P)


class GPUSOCP(SolverInterface):
    """A solver for cvxpylayers, which solves a layer's batch as `solve_batch` does and differentiates it.

    A problem that is not solved raises CVXPY's `SolverError`. Where a solution has no derivative, the backward pass
    gives least-squares values, as `gradients` does.

    Parameters
    ----------
    **settings
        See `gpusocp.Settings`. The `solver_args` of a call of the layer override them.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import torch
    >>> from cvxpylayers.torch import CvxpyLayer
    >>> from gpusocp.interfaces.cvxpylayers import GPUSOCP
    >>> x = cp.Variable(2)
    >>> q = cp.Parameter(2)
    >>> layer = CvxpyLayer(cp.Problem(cp.Minimize(q @ x), [cp.norm(x) <= 1]), [q], [x], solver=GPUSOCP())
    >>> (solution,) = layer(torch.tensor([-3.0, -4.0]))
    >>> print(solution.numpy().round(3))
    [0.6 0.8]
    """

    canon_solver = "GPUSOCP"
    supports_quad_obj = True

    def __init__(self, **settings: Any) -> None:
        self._settings = make_settings(settings)

    def setup(self, ctx: Any) -> None:
        """Record the sparsity patterns of [−A, b] and P for a new layer, whose canonical form is `ctx`."""
        # One solver may serve several layers. Their cone dimensions are the only object of theirs that a solve
        # receives, so the patterns are stored there.
        ctx.cone_dims.gpusocp_patterns = (_SparsityPattern.of(ctx.reduced_A), _SparsityPattern.of(ctx.reduced_P))

    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Any, Any, _SavedSolve | None]:
        """The forward pass: return the tensors x (B, n) and y (B, m), and the state for any backward pass.

        The tensors `P`, `q` and `A` hold the `P_values`, `q_values` and `Ab_values` of the module's docstring. `dims`
        describes the cones and carries the patterns from `setup`. `solver_args` override the settings of this instance,
        and the state is None unless `needs_grad` is set.
        """
        settings = vars(make_settings(solver_args, self._settings))
        P_values = None if P is None else _to_numpy(P)
        data = _batch_data(P_values, _to_numpy(q), _to_numpy(A), dims)
        # This calls the user's callback, if any, and sets `has_stopped` once that has asked to stop.
        callback = RecordingCallback(settings["callback"])
        # This is `solve_batch` for a `BatchData`, which is built here so that the backward pass can use it again.
        results = solve_checked(data, **settings | {"callback": callback})
        # An interruption that the user's callback did not ask for came from Ctrl-C.
        # The batch turns Ctrl-C into a status, so it is raised again here, to stop the caller's loop too.
        if (results.status == Status.interrupted).any() and not callback.has_stopped:
            raise KeyboardInterrupt
        unsolved = np.flatnonzero(results.status != Status.optimal)
        if len(unsolved):
            index = unsolved[0]
            raise SolverError(f"problem {index} is not solved: it is {results.status[index]}. {results[index].message}")
        saved = None
        if needs_grad:
            Ab_pattern, P_pattern = dims.gpusocp_patterns
            saved = _SavedSolve(data, results, settings, Ab_pattern, None if P is None else P_pattern)
        # `new_tensor` restores the caller's dtype and device.
        return q.new_tensor(results.x), q.new_tensor(results.y), saved

    def derivative_torch_batch(self, dprimal: Any, ddual: Any, saved_state: _SavedSolve) -> tuple[Any, Any, Any]:
        """The backward pass: return the gradients in `P_values`, `q_values` and `Ab_values`, in the same shapes.

        `dprimal` (B, n) and `ddual` (B, m) are dx and dy. The first result is None if the objective is linear.
        """
        data, results, settings, Ab_pattern, P_pattern = saved_state
        dx = _to_numpy(dprimal)
        dy = _to_numpy(ddual)
        # As elsewhere in PyTorch, a gradient that is not finite is passed on, for a loss scaler to notice. Such a
        # problem gets dx = dy = 0 for the linear solve, and NaN afterwards.
        is_finite = np.isfinite(np.c_[dx, dy]).all(axis=1, keepdims=True)
        finite_dx = np.where(is_finite, dx, 0.0)
        finite_dy = np.where(is_finite, dy, 0.0)
        # The messages about solutions without a derivative are ignored. The variables that CVXPY adds are often not
        # unique, which does no harm.
        # dq (B, n) and db (B, m) are the gradients of the loss in q and b.
        dq, db, _ = batch_gradients(data, results, finite_dx, finite_dy, **settings)

        def to_tensor(gradient: HostArray) -> Any:
            return dprimal.new_tensor(np.where(is_finite, gradient, np.nan))

        # With a 1 appended to x and a 0 to dq, the gradient in [−A, b] is db·x' − y·dq'. That 0 is also the gradient in
        # the objective's constant.
        n_problems = len(results.x)
        x = np.c_[results.x, np.ones(n_problems)]
        dq = np.c_[dq, np.zeros(n_problems)]
        rows, columns = Ab_pattern
        dAb = db[:, rows] * x[:, columns] - results.y[:, rows] * dq[:, columns]
        if P_pattern is None:
            return None, to_tensor(dq), to_tensor(dAb)
        rows, columns = P_pattern
        dP = 0.5 * (x[:, rows] * dq[:, columns] + dq[:, rows] * x[:, columns])
        return to_tensor(dP), to_tensor(dq), to_tensor(dAb)
