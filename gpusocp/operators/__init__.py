"""A, P and H as operators: dense, sparse, stacked identities, or known only through products."""

from __future__ import annotations

from typing import Any

import scipy.sparse as sp

from ..backends import Backend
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
    """Wrap a dense float64 matrix or a canonical SciPy CSR or CSC array. An `Operator` is returned as it is."""
    if isinstance(matrix, Operator):
        return matrix
    return SparseOperator(backend, matrix) if sp.issparse(matrix) else DenseOperator(backend, matrix)
