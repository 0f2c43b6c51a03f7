"""Choosing the back end of a conic solve from an estimate of its work, before any set-up.

`Solver` builds a `BackendChoice` once and asks it before each solve. This module counts the work, as a `WorkEstimate`:
the stored entries of the matrices, and the operations to factor one Newton matrix, which are 0 for a matrix-free solve.
`backends.selection` turns that into seconds on a CPU and on a GPU. cuDSS is the optional library that factors sparse
matrices on a GPU. An *operator* is a caller's `LinearOperator`, whose entries are unknown.

The problem is min ½x'Px + q'x subject to Ax + s = b with s in the cones, or in the standard form min ½x'Hx + c'x
subject to Ax = b with x in them. `device_may_win(work)` says whether CuPy is installed and the best GPU would beat the
CPU.
"""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from ..backends import Backend, get_backend, is_sparse, on_device, select_backend
from ..backends.cupy import cudss
from ..backends.rates import CPU_CORE, TYPICAL_FACTORED_STEPS, WorkEstimate
from ..backends.selection import device_may_win, host_backend
from ..cones import Cones, layout_of
from ..linsys import ProblemMatrices, SolveStats
from ..linsys.sparse import SparseSolver
from ..operators import SparseOperator
from ..validation import is_operator

# Below this many entries, a factorisation would have to be nearly dense to repay the time that a GPU takes to start.
MIN_CUDSS_ENTRIES = 50_000


def _count_entries(matrix: Any) -> int:
    """Return the number of stored entries. An operator counts as its input and output vectors."""
    if is_operator(matrix):
        return sum(matrix.shape)
    return matrix.nnz if is_sparse(matrix) else matrix.size


def _solver_for_estimates(A: sp.sparray, P: sp.sparray | None, cones: Cones, stats: SolveStats) -> SparseSolver:
    """Return a sparse Newton solver on the host, which is only asked what a factorisation would cost."""
    host = get_backend("numpy")
    kernels = layout_of(cones).kernels_on(host)
    A_operator = SparseOperator(host, A)
    P_operator = None if P is None else SparseOperator(host, P)
    return SparseSolver(ProblemMatrices(A_operator, kernels, P_operator), stats)


class BackendChoice:
    """The estimated work of one problem, and the back end that follows from it."""

    def __init__(
        self, A: Any, quadratic: Any, cones: Cones, is_standard_form: bool, linear_solver: str | None, stats: SolveStats
    ) -> None:
        """Estimate the work for the caller's matrices, each of which is dense, sparse or an operator.

        `A` has a row for each entry of the cones, or a column if `is_standard_form`. `quadratic` is P, H or None.
        `linear_solver` is that setting, or None if the caller has named a back end, so that no factorisation need be
        estimated. An estimate of the fill is cached on `stats`, where the solve finds it again.
        """
        matrices = [A] if quadratic is None else [A, quadratic]
        self._data_is_on_device = any(map(on_device, matrices))
        self._work = WorkEstimate(sum(map(_count_entries, matrices)))
        # On a GPU, each product with a host operator would need a download and an upload.
        self._must_stay_on_host = not self._data_is_on_device and any(map(is_operator, matrices))

        may_factor = linear_solver in ("auto", "direct")
        # In the first two cases the place of the solve is settled, whatever a factorisation would cost.
        if self._data_is_on_device or self._must_stay_on_host or not may_factor:
            return
        if not sp.issparse(A):
            # Forming and factoring the smaller Gram matrix. The 1 keeps the count above 0, which means matrix-free.
            # A dense A is assumed to be factored, and `quadratic` counts only by its entries.
            order, length = sorted(A.shape)
            self._work = self._work._replace(flops=length * order**2 + order**3 / 3 + 1)
        elif is_standard_form:
            # The Newton matrix is built from the transpose. H is left out of the estimate.
            self._add_sparse_factorisation(A.T, P=None, cones=cones, must_factor=linear_solver == "direct", stats=stats)
        else:
            P = quadratic if sp.issparse(quadratic) else None  # only a sparse P enters the estimate of the fill
            self._add_sparse_factorisation(A, P, cones, must_factor=linear_solver == "direct", stats=stats)

    def _add_sparse_factorisation(
        self, A: sp.sparray, P: sp.sparray | None, cones: Cones, must_factor: bool, stats: SolveStats
    ) -> None:
        """Count a sparse factorisation into the work if the solve would use one. A has a row for each cone entry.

        It would if it `must_factor`, or if a typical number of factored steps beats a matrix-free solve on the CPU.
        Without cuDSS such a solve is kept on the host, where its factorisations would run in any case.
        """
        matrix_free = self._work
        can_use_cudss = matrix_free.entries >= MIN_CUDSS_ENTRIES and cudss.is_installed()
        # The estimate of the fill takes time, so it is made only if a GPU could win at no fill or at complete fill.
        # Complete fill is taken as a dense factor on the smaller side of A. Only cuDSS could move that work to a GPU.
        with_complete_fill = matrix_free._replace(flops=min(A.shape) ** 3 / 3)
        if not (device_may_win(matrix_free) or (can_use_cudss and device_may_win(with_complete_fill))):
            return
        solver = _solver_for_estimates(A, P, cones, stats)
        # The time of a whole matrix-free solve on one core, shared among the steps of a factored one.
        step_to_beat = matrix_free.seconds(CPU_CORE) / TYPICAL_FACTORED_STEPS
        # `least_step_seconds` is a cheap lower bound, which can save the estimate of the fill in `step_seconds`.
        if must_factor or (solver.least_step_seconds() < step_to_beat and solver.step_seconds() < step_to_beat):
            self._must_stay_on_host = not can_use_cudss
            self._work = matrix_free._replace(flops=solver.estimated_flops)

    def choose(self, name: str) -> tuple[Backend, str]:
        """Return the back end for a value of the `backend` setting, and a note if `auto` had to pass over the GPU."""
        if name == "auto" and self._must_stay_on_host:
            return host_backend(self._work), ""
        return select_backend(name, self._work.entries, self._data_is_on_device, self._work.flops)
