"""A, P and H as operators: dense, sparse, stacked identities, or known only through products."""

from __future__ import annotations

from typing import Any

from ..backends import Backend, is_sparse
from .base import LowRank, Normal, Operator, Tally
from .dense import DenseOperator
from .implicit import CallerOperator, ImplicitOperator, MappedOperator, ScaledOperator
from .sparse import SparseOperator
from .stacked import StackedIdentity

__all__ = [
    "CallerOperator",
    "DenseOperator",
    "ImplicitOperator",
    "LowRank",
    "MappedOperator",
    "Normal",
    "Operator",
    "ScaledOperator",
    "SparseOperator",
    "StackedIdentity",
    "Tally",
    "as_operator",
]


def as_operator(backend: Backend, matrix: Any) -> Operator:
    """Wrap a dense float64 matrix or a canonical CSR or CSC array. An `Operator` is returned as it is."""
    if isinstance(matrix, Operator):
        return matrix
    return SparseOperator(backend, matrix) if is_sparse(matrix) else DenseOperator(backend, matrix)
