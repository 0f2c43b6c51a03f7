"""What the two sparse direct solvers share: host copies of the matrices, and the estimate of a factor's size.

`SparseSolver` factors the symmetric Newton matrix P + εI + A'VA, and `SparseLuSolver` the nonsymmetric one of a problem
with H. Both analyse their patterns on the host, whatever the back end. The times here are predictions from the
constants in `cost`, by which `choice` decides between factoring and Krylov steps.
"""

from __future__ import annotations

import math
from functools import cached_property

import scipy.sparse as sp

from ..backends import ConeKernels, get_backend
from ..operators import Operator, SparseOperator
from . import cost
from .base import ProblemMatrices, SolveStats
from .device_factor import device_factor_seconds
from .direct import DirectSolver
from .fill import separator_width

# A Newton step passes over the factor about this often: once to compute it, and twice for each of its solves.
FACTOR_PASSES = 12
# Estimating the fill costs about as much as this many products on one core, wherever the matrix lies.
ESTIMATE_PRODUCTS = 300


def host_csr(operator: Operator) -> sp.csr_array:
    """Return the entries of an explicit operator, sparse or dense, as a CSR array on the host."""
    if isinstance(operator, SparseOperator):
        return operator.host.tocsr()
    return sp.csr_array(operator.backend.to_host(operator.dense()))


def host_step_seconds(entries: float, factor_seconds: float) -> float:
    """Predict the time of a Newton step with a host factor of this many entries, or return inf if it would not fit.

    `factor_seconds` is the time of the factorisation's arithmetic. Each entry takes a value and an index.
    """
    if not cost.fits_in_memory(2 * entries):
        return math.inf
    return factor_seconds + cost.ENTRY_SECONDS * FACTOR_PASSES * entries


class SparseSolverBase(DirectSolver):
    """A direct solver whose cost depends on the fill of its factor. A subclass implements `_estimate_fill`."""

    def __init__(self, matrices: ProblemMatrices, stats: SolveStats) -> None:
        super().__init__(matrices, stats)
        self._host_cones: ConeKernels = matrices.cones.layout.kernels_on(get_backend("numpy"))

    @cached_property
    def _host_A(self) -> sp.csr_array:
        return host_csr(self.matrices.A)

    @property
    def _data_entries(self) -> int:
        """The stored entries of A, P and H together."""
        matrices = self.matrices
        return sum(matrix.entries for matrix in (matrices.A, matrices.P, matrices.H) if matrix is not None)

    def _estimate_fill(self) -> tuple[float, float]:
        """Return the entries of the factor and the flops to compute it, both erring on the high side."""
        raise NotImplementedError

    @property
    def _fill(self) -> tuple[float, float]:
        """The result of `_estimate_fill`, kept in `stats` so that solvers for rescaled matrices can reuse it."""
        estimates = self.stats.fill_estimates
        shape = self.matrices.A.shape
        if shape not in estimates:
            estimates[shape] = self._estimate_fill()
        return estimates[shape]

    def estimate_seconds(self) -> float:
        """Predict the time that estimating the fill will take, which is 0 if it has been done."""
        if self.matrices.A.shape in self.stats.fill_estimates:
            return 0.0
        return ESTIMATE_PRODUCTS * cost.ENTRY_SECONDS * self._data_entries

    def least_step_seconds(self) -> float:
        """Return a rough lower bound on the time of a factored Newton step, without an expensive estimate of the fill.

        `separator_width` finds the order w of a dense block that the factor must hold, and that takes w³/3 flops, on
        the GPU if the back end can factor there. It needs a sparse A, and for any other the bound is 0. If the estimate
        of the fill is cheap, the full prediction is returned instead. `choice` uses the bound to rule factoring out
        before it pays for that estimate.
        """
        if self.estimate_seconds() <= cost.NEGLIGIBLE_SECONDS:
            return self.step_seconds()
        A = self.matrices.A
        flops = separator_width(A) ** 3 / 3 if isinstance(A, SparseOperator) else 0.0
        if self.backend.has_sparse_factorisation:
            return device_factor_seconds(self.backend.rates, flops)
        return cost.BLAS_FLOP_SECONDS * flops
