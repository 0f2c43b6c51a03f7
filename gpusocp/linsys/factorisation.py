"""Sparse symmetric factorisations on the host: MKL Pardiso where the `cpu` extra brought it, else QDLDL."""

from __future__ import annotations

import math
from functools import cache
from typing import Any, Protocol

import numpy as np
import qdldl
import scipy.sparse as sp

from . import cost
from .arrow import ArrowheadFactorisation
from .symbolic_fill import count_fill

# Below this order QDLDL, which has almost no fixed cost, is as fast whatever the fill.
MIN_SUPERNODAL_ORDER = 500
# Pardiso's overhead for each unknown is that of about this many of QDLDL's operations, so thin factors go to QDLDL.
MIN_SUPERNODAL_FLOPS = 700
# Building the map and ordering the matrix cost about as much as this many products with it; more without Pardiso.
ANALYSIS_PRODUCTS, COUNTING_PRODUCTS = 600, 3000


class Factorisation(Protocol):
    size: cost.FactorCost | None  # where the analysis reports it

    def factor(self, values: np.ndarray) -> None: ...

    def solve(self, rhs: np.ndarray) -> np.ndarray: ...


class Qdldl:
    def __init__(self, pattern: sp.csr_array, size: cost.FactorCost | None = None) -> None:
        self.size = size
        positions = np.arange(pattern.nnz, dtype=np.float64)
        self._matrix = sp.csr_matrix((positions, pattern.indices, pattern.indptr), shape=pattern.shape).tocsc()
        self._order = self._matrix.data.astype(np.int64)
        self._solver: Any = None
        self._last_inverse = math.nan  # of the last pivot

    def factor(self, values: np.ndarray) -> None:
        self._matrix.data = values[self._order]
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
                self._last = self._solver.factors()[2][-1:]
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from None
        self._check_pivots()

    def _check_pivots(self) -> None:
        """At a zero pivot `update` stops without a word, and leaves the rest of the old factor in place.

        Reading the pivots costs half a factorisation, so it is done only if the last one has not changed.
        """
        unit = np.zeros(self._matrix.shape[0])
        unit[self._last] = 1.0
        previous, self._last_inverse = self._last_inverse, float(self._solver.solve(unit)[self._last].sum())
        if not math.isfinite(self._last_inverse) or (
            self._last_inverse == previous and not self._solver.factors()[1].all()
        ):
            self._solver = None
            raise np.linalg.LinAlgError("the matrix has a zero pivot")

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._solver.solve(rhs)


class Pardiso:
    """Uses the compiled class under the package's wrapper, which can analyse without factoring."""

    _SYMMETRIC_INDEFINITE = -2
    _FACTOR_ENTRIES, _FACTOR_MEGAFLOPS = 17, 18
    _OPTIONS = (
        (1, 2),  # nested dissection
        (9, 30),  # perturb only pivots below 1e-30 of the norm: entries here span many orders of magnitude by design
        (20, 0),  # 1×1 pivots
        (_FACTOR_ENTRIES, -1),
        (_FACTOR_MEGAFLOPS, -1),
    )

    def __init__(self, pattern: sp.csr_array) -> None:
        self._solver = _pardiso_class()(self._SYMMETRIC_INDEFINITE, 0)
        for option, value in self._OPTIONS:
            self._solver.set_iparm(option, value)
        self._solver.set_pattern(
            ia=pattern.indptr.astype(np.int64), ja=pattern.indices.astype(np.int64), n=pattern.shape[0]
        )
        self._solver.set_values(np.ones(pattern.nnz))
        self._solver.analyze()
        entries, megaflops = map(self._solver.get_iparm_value, (self._FACTOR_ENTRIES, self._FACTOR_MEGAFLOPS))
        self.flops = 1e6 * megaflops
        self.size: cost.FactorCost | None = cost.FactorCost(entries, factor_seconds(pattern.shape[0], self.flops))

    def factor(self, values: np.ndarray) -> None:
        try:
            self._solver.refactor_values(values)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._solver.solve(rhs)


@cache
def _pardiso_class() -> Any:
    try:
        from pymklpardiso._mkl_pardiso import PardisoSolver
    except ImportError:
        return None
    return PardisoSolver


def _is_supernodal(order: int, flops: float) -> bool:
    return order >= MIN_SUPERNODAL_ORDER and flops >= MIN_SUPERNODAL_FLOPS * order and _pardiso_class() is not None


def factor_seconds(order: int, flops: float) -> float:
    if _is_supernodal(order, flops):
        return cost.BLAS_FLOP_SECONDS * flops + cost.SCALAR_FLOP_SECONDS * MIN_SUPERNODAL_FLOPS * order
    return cost.SCALAR_FLOP_SECONDS * flops


def analysis_seconds(entries: int) -> float:
    return cost.ENTRY_SECONDS * entries * (COUNTING_PRODUCTS if _pardiso_class() is None else ANALYSIS_PRODUCTS)


def analyse(pattern: sp.csr_array, estimated_flops: float, seconds_left: float = math.inf) -> Factorisation:
    """Prepare to factor quasi-definite matrices with this upper triangle, whose diagonal must be stored."""
    order = pattern.shape[0]
    if arrow := ArrowheadFactorisation.find(pattern, Qdldl):
        return arrow
    if not _is_supernodal(order, estimated_flops):
        if cost.SCALAR_FLOP_SECONDS * estimated_flops < analysis_seconds(pattern.nnz):
            return Qdldl(pattern)
        entries, flops = count_fill(pattern, estimated_flops, seconds_left)
        return Qdldl(pattern, cost.FactorCost(entries, factor_seconds(order, min(flops, estimated_flops))))
    supernodal = Pardiso(pattern)
    return supernodal if _is_supernodal(order, supernodal.flops) else Qdldl(pattern, supernodal.size)
