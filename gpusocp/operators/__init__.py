"""The problem's matrices as operators: the constraint matrix A, and the quadratic terms P (in x) and H (in y).

The algorithm and the linear solvers see a matrix only through `Operator`, in `base.py`. Its implementations are:

- `StoredOperator`, whose entries are in memory: `DenseOperator` and `SparseOperator`;
- `ImplicitOperator`, which is known only through its products, such as a caller's `LinearOperator`;
- structured matrices that are never built, in `stacked.py`, `diagonal.py` and `columns.py`.

A sparse matrix is *canonical* if its indices are sorted and none is repeated.
"""

from __future__ import annotations

import scipy.sparse as sp

from ..backends import Array, Backend, is_sparse, read_only
from ..backends.cupy import resident
from ..backends.placement import SparseArray
from .base import DiagonalPlusLowRank, MatvecCounter, NormalProduct, Operator
from .dense import DenseOperator
from .implicit import CallerOperator, ImplicitOperator, MappedOperator, ScaledOperator
from .sparse import SparseOperator
from .stacked import StackedIdentity
from .stored import StoredOperator

__all__ = [
    "CallerOperator",
    "DenseOperator",
    "DiagonalPlusLowRank",
    "ImplicitOperator",
    "MappedOperator",
    "MatvecCounter",
    "NormalProduct",
    "Operator",
    "ScaledOperator",
    "SparseOperator",
    "StackedIdentity",
    "StoredOperator",
    "as_operator",
    "as_sparse",
    "as_stored",
]


def as_operator(backend: Backend, matrix: Operator | Array | SparseArray) -> Operator:
    """Wrap a dense float64 matrix or a canonical CSR or CSC array. An `Operator` is returned as it is."""
    return matrix if isinstance(matrix, Operator) else as_stored(backend, matrix)


def as_stored(backend: Backend, matrix: Array | SparseArray) -> StoredOperator:
    """Wrap a dense float64 matrix or a canonical CSR or CSC array."""
    if is_sparse(matrix):
        return SparseOperator(backend, matrix)
    # A dense matrix may be the caller's own, so it is held read-only. A sparse one was copied when it was validated.
    return DenseOperator(backend, read_only(matrix))


def as_sparse(A: StoredOperator) -> SparseOperator:
    """Return A with sparse storage. On a GPU, a dense A is converted on the device."""
    if isinstance(A, SparseOperator):
        return A
    to_csr = resident.as_sparse if A.backend.on_device else sp.csr_array
    return SparseOperator(A.backend, to_csr(A.dense()))
