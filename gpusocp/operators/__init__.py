"""A, P and H as operators: dense, sparse, stacked identities, or known only through products."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from ..backends import Backend, is_sparse, read_only
from ..backends.cupy import resident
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


def as_operator(backend: Backend, matrix: Any) -> Operator:
    """Wrap a dense float64 matrix or a canonical CSR or CSC array. An `Operator` is returned as it is."""
    return matrix if isinstance(matrix, Operator) else as_stored(backend, matrix)


def as_stored(backend: Backend, matrix: Any) -> StoredOperator:
    """A dense matrix may be the caller's own, so it is held read-only. A sparse one was copied when it was checked."""
    return SparseOperator(backend, matrix) if is_sparse(matrix) else DenseOperator(backend, read_only(matrix))


def as_sparse(A: StoredOperator) -> SparseOperator:
    if isinstance(A, SparseOperator):
        return A
    return SparseOperator(A.backend, (resident.as_sparse if A.backend.on_device else sp.csr_array)(A.dense()))
