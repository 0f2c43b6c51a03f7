"""Sparse LDL' factorisations on the host: by MKL Pardiso if the `cpu` extra has installed it, and else by QDLDL.

They solve K·x = rhs for the bordered Newton matrix K of `SparseSolver`, which is (6.3) of Liang, Sun and Toh. K is
quasi-definite, so it can be factored in any order without pivoting. It is given by `pattern`, its upper triangle as a
CSR array, which is analysed once, and by `values`, the stored entries of that triangle, which change in each step.

Pardiso is supernodal: it runs at the speed of BLAS, but has a high overhead for each unknown. QDLDL works column by
column in scalar loops, and has almost none. `analyse` chooses between them and the arrowhead factorisation of `arrow`.
Times are predictions from the constants in `cost`, such as the seconds for one flop in BLAS or in scalar loops. A
`cost.FactorCost` is the entries of a factor and the seconds to compute it.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, Protocol

import numpy as np
import qdldl
import scipy.sparse as sp

from ..backends import HostArray
from . import cost
from .arrow import ArrowheadFactorisation
from .symbolic_fill import count_fill

# Below this order QDLDL is as fast as Pardiso, whatever the fill.
MIN_SUPERNODAL_ORDER = 500
# Pardiso's overhead for each unknown is that of about this many of QDLDL's flops, so thinner factors go to QDLDL.
MIN_SUPERNODAL_FLOPS = 700
# Building the assembly map and ordering the matrix cost about as much as this many products with it, with Pardiso.
PARDISO_ANALYSIS_PRODUCTS = 600
# The same without Pardiso, where `count_fill` has to order the matrix and count its fill.
COUNTING_ANALYSIS_PRODUCTS = 3000


class Factorisation(Protocol):
    """Factors any number of matrices that share one pattern.

    `size` has the entries of the factor and the predicted time to compute it, or is None if the analysis does not tell.
    """

    size: cost.FactorCost | None

    def factor(self, values: HostArray) -> None:
        """Factor the matrix with these stored entries, or raise `LinAlgError`."""

    def solve(self, rhs: HostArray) -> HostArray:
        """Return K⁻¹rhs for the matrix that was factored last."""


class Qdldl:
    """A `Factorisation` by QDLDL, which orders the matrix during its first `factor`."""

    def __init__(self, pattern: sp.csr_array, size: cost.FactorCost | None = None) -> None:
        """Convert the pattern to CSC, which QDLDL needs, and record where each value goes."""
        self.size = size
        # Converting the numbers 0, 1, 2, ... as values reveals the permutation from CSR order to CSC order.
        positions = np.arange(pattern.nnz, dtype=np.float64)
        self._matrix = sp.csr_matrix((positions, pattern.indices, pattern.indptr), shape=pattern.shape).tocsc()
        self._csc_order = self._matrix.data.astype(np.int64)
        self._solver: Any = None
        self._last_node = np.empty(0, np.int64)  # the node that is eliminated last, as an array of at most one index
        self._inverse_last_pivot = math.nan

    def factor(self, values: HostArray) -> None:
        """Factor the matrix, with the ordering of the first call. Raise `LinAlgError` at a zero pivot."""
        self._matrix.data = values[self._csc_order]
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
                # `factors()` returns L, the pivots and the permutation.
                self._last_node = self._solver.factors()[2][-1:]
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from None
        self._check_pivots()

    def _check_pivots(self) -> None:
        """Raise `LinAlgError`, and discard the solver, if the last factorisation met a zero pivot.

        At a zero pivot QDLDL's `update` stops silently, and leaves the rest of the old factor in place. Reading the
        pivots costs half a factorisation, so that is done only if the last pivot has not changed. The last pivot is
        found by one solve: its inverse is the diagonal entry of K⁻¹ at the node that is eliminated last. If that is
        not finite, the factor is useless too.
        """
        unit_vector = np.zeros(self._matrix.shape[0])
        unit_vector[self._last_node] = 1.0
        previous = self._inverse_last_pivot
        # `_last_node` has at most one index, so the sum only extracts that entry, and is 0 for a matrix of order 0.
        current = float(self._solver.solve(unit_vector)[self._last_node].sum())
        self._inverse_last_pivot = current
        # `previous` is NaN at first, which equals nothing. The first factorisation raises at a zero pivot by itself.
        may_have_stopped = current == previous
        # `factors()[1]` are the pivots. Without a solver, the next `factor` starts afresh.
        if not math.isfinite(current) or (may_have_stopped and not self._solver.factors()[1].all()):
            self._solver = None
            raise np.linalg.LinAlgError("the matrix has a zero pivot")

    def solve(self, rhs: HostArray) -> HostArray:
        return self._solver.solve(rhs)


class Pardiso:
    """A `Factorisation` by MKL Pardiso. Its attribute `flops` is the count for one `factor`, from the analysis."""

    _SYMMETRIC_INDEFINITE = -2
    # Indices into Pardiso's array `iparm`, counted from 0.
    _ORDERING = 1
    _PIVOT_PERTURBATION = 9
    _FACTOR_ENTRIES = 17
    _FACTOR_MEGAFLOPS = 18
    _PIVOTING = 20
    _OPTIONS = (
        (_ORDERING, 2),  # nested dissection
        # Perturb only pivots below 1e-30 of the norm, since the entries span many orders of magnitude by design.
        (_PIVOT_PERTURBATION, 30),
        (_PIVOTING, 0),  # 1×1 pivots
        # A negative value asks the analysis to report these two.
        (_FACTOR_ENTRIES, -1),
        (_FACTOR_MEGAFLOPS, -1),
    )

    def __init__(self, pattern: sp.csr_array) -> None:
        """Order the pattern, and read the size of its factor without computing it."""
        order = pattern.shape[0]
        message_level = 0
        self._solver = _pardiso_class()(self._SYMMETRIC_INDEFINITE, message_level)
        for option, value in self._OPTIONS:
            self._solver.set_iparm(option, value)
        self._solver.set_pattern(ia=pattern.indptr.astype(np.int64), ja=pattern.indices.astype(np.int64), n=order)
        self._solver.set_values(np.ones(pattern.nnz))  # placeholders, which `factor` replaces
        self._solver.analyze()
        entries = self._solver.get_iparm_value(self._FACTOR_ENTRIES)
        self.flops = 1e6 * self._solver.get_iparm_value(self._FACTOR_MEGAFLOPS)
        self.size: cost.FactorCost | None = cost.FactorCost(entries, factor_seconds(order, self.flops))

    def factor(self, values: HostArray) -> None:
        try:
            self._solver.refactor_values(values)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def solve(self, rhs: HostArray) -> HostArray:
        return self._solver.solve(rhs)


@cache
def _pardiso_class() -> Any:
    """Return Pardiso's compiled class, or None if it is not installed.

    The package's public wrapper is bypassed because only the class under it can analyse without factoring.
    """
    try:
        from pymklpardiso._mkl_pardiso import PardisoSolver
    except ImportError:
        return None
    return PardisoSolver


def _prefers_pardiso(order: int, flops: float) -> bool:
    """Return whether Pardiso is installed, and faster than QDLDL for a factor of this order and this many flops."""
    return order >= MIN_SUPERNODAL_ORDER and flops >= MIN_SUPERNODAL_FLOPS * order and _pardiso_class() is not None


def factor_seconds(order: int, flops: float) -> float:
    """Predict the time of one factorisation, by whichever library would be chosen."""
    if _prefers_pardiso(order, flops):
        return cost.BLAS_FLOP_SECONDS * flops + cost.SCALAR_FLOP_SECONDS * MIN_SUPERNODAL_FLOPS * order
    return cost.SCALAR_FLOP_SECONDS * flops


def analysis_seconds(entries: int) -> float:
    """Predict the time to build and order a matrix from data with this many stored entries."""
    products = COUNTING_ANALYSIS_PRODUCTS if _pardiso_class() is None else PARDISO_ANALYSIS_PRODUCTS
    return cost.ENTRY_SECONDS * entries * products


def analyse(pattern: sp.csr_array, estimated_flops: float, seconds_left: float = math.inf) -> Factorisation:
    """Choose and prepare a factorisation for quasi-definite matrices with this upper triangle.

    The whole diagonal must be stored. `estimated_flops` is a first estimate for one factorisation, which errs on the
    high side. The arrowhead factorisation is taken if it finds a dense block that BLAS handles faster, and it leaves
    the sparse rest to QDLDL. Otherwise it is Pardiso or QDLDL. QDLDL cannot predict its cost, so for a factor that may
    be expensive `count_fill` bounds it, and raises `OutOfTime` if that takes more than `seconds_left`.
    """
    order = pattern.shape[0]
    # The arrowhead form is [S, B; B', C], with a sparse S and a dense C, whose Schur complement is factored densely.
    arrowhead = ArrowheadFactorisation.find(pattern, Qdldl)
    if arrowhead is not None:
        return arrowhead
    if _prefers_pardiso(order, estimated_flops):
        pardiso = Pardiso(pattern)
        # Pardiso's own count may show that the factor is thin after all.
        return pardiso if _prefers_pardiso(order, pardiso.flops) else Qdldl(pattern, pardiso.size)
    if cost.SCALAR_FLOP_SECONDS * estimated_flops < analysis_seconds(pattern.nnz):
        # Factoring is cheaper than finding out more exactly what it costs.
        return Qdldl(pattern)
    entries, flops = count_fill(pattern, estimated_flops, seconds_left)
    # Both counts of the flops err on the high side, so the smaller is the better.
    return Qdldl(pattern, cost.FactorCost(entries, factor_seconds(order, min(flops, estimated_flops))))
