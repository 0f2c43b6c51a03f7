"""Products with a dense or sparse matrix, by NumPy and SciPy."""

from __future__ import annotations

from typing import Any

from ..protocol import Array


class NumpyMatrix:
    def __init__(self, matrix: Any) -> None:
        self.data = matrix
        self.shape = matrix.shape
        self._transposed = matrix.T

    def matvec(self, x: Array, out: Array) -> None:
        out[:] = self.data @ x

    def rmatvec(self, y: Array, out: Array) -> None:
        out[:] = self._transposed @ y
