"""Where a whole problem is solved: what its solve is likely to cost, told before any set-up."""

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

# Below this many entries, a factorisation that is worth a GPU's start would have to be nearly dense.
MIN_CUDSS_ENTRIES = 50_000


def _entries(matrix: Any) -> int:
    if is_operator(matrix):
        return sum(matrix.shape)
    return matrix.nnz if is_sparse(matrix) else matrix.size


def _sparse_factor(A: Any, P: Any, cones: Cones, stats: SolveStats) -> SparseSolver:
    """Return a solver that is only asked for its estimates."""
    host = get_backend("numpy")
    layout = layout_of(cones).kernels_on(host)
    return SparseSolver(
        ProblemMatrices(SparseOperator(host, A), layout, None if P is None else SparseOperator(host, P)), stats
    )


class BackendChoice:
    """`A` has a row for each entry of the cones, unless it is `is_standard_form`. `quadratic` is P, H or None.

    `linear_solver` is None where the caller has named a back end, so that nothing need be estimated. An estimate of
    the fill stays on `stats`, for the solve.
    """

    def __init__(
        self, A: Any, quadratic: Any, cones: Cones, is_standard_form: bool, linear_solver: str | None, stats: SolveStats
    ) -> None:
        matrices = [A] if quadratic is None else [A, quadratic]
        self._on_device = any(map(on_device, matrices))
        self._work = work = WorkEstimate(sum(map(_entries, matrices)))
        # Each product with an operator on the host would cross the link twice.
        self._stays = not self._on_device and any(map(is_operator, matrices))
        if self._on_device or self._stays or linear_solver not in ("auto", "direct"):
            return
        if not sp.issparse(A):
            side, length = sorted(A.shape)
            self._work = work._replace(flops=length * side**2 + side**3 / 3 + 1)
            return
        # The estimate of the fill takes time, so it is made only where it could change the choice.
        has_cudss = work.entries >= MIN_CUDSS_ENTRIES and cudss.is_installed()
        if not (device_may_win(work) or (has_cudss and device_may_win(work._replace(flops=min(A.shape) ** 3 / 3)))):
            return
        P = quadratic if sp.issparse(quadratic) and not is_standard_form else None
        factor = _sparse_factor(A.T if is_standard_form else A, P, cones, stats)
        to_beat = work.seconds(CPU_CORE) / TYPICAL_FACTORED_STEPS
        if linear_solver == "direct" or (factor.least_step_seconds() < to_beat and factor.step_seconds() < to_beat):
            self._stays = not has_cudss
            self._work = work._replace(flops=factor.estimated_flops)

    def choose(self, name: str) -> tuple[Backend, str]:
        """Return the back end for a value of the `backend` setting, and a note if `auto` had to pass over the GPU."""
        if name == "auto" and self._stays:
            return host_backend(self._work), ""
        return select_backend(name, self._work.entries, self._on_device, self._work.flops)
