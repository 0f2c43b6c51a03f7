"""A diagonal matrix as an `Operator`. The ball and Lasso models use it as the quadratic term P of their subproblems."""

from __future__ import annotations

from ..backends import Array, Backend
from .base import Operator


class DiagonalOperator(Operator):
    """diag(entries), for a vector of the back end. Unlike a sparse matrix, it needs nothing to be built on the host."""

    def __init__(self, backend: Backend, entries: Array) -> None:
        super().__init__(backend, (len(entries), len(entries)), len(entries))
        self._diagonal = entries

    def matvec(self, x: Array, out: Array) -> None:
        self.backend.xp.multiply(self._diagonal, x, out=out)

    def diagonal(self) -> Array:
        return self._diagonal

    @property
    def is_diagonal(self) -> bool:
        return True
