"""The kernels for a batch on the GPU: array code, and cuda/batch.cu for the matrices."""

from __future__ import annotations

import numpy as np

from ..numpy.batch import NumpyBatch
from ..protocol import Array, Backend, Solve
from .launcher import BLOCK, Launcher, ceil_div


class CupyBatch(NumpyBatch):
    def __init__(self, backend: Backend, launcher: Launcher) -> None:
        super().__init__(backend)
        self._launcher = launcher

    def dots(self, *pairs: tuple[Array, Array]) -> list[np.ndarray]:
        return list(self.xp.stack([(u * v).sum(axis=0) for u, v in pairs]).get())

    def product(self, stack: Array, pattern: Array, v: Array, transposed: bool) -> Array:
        rows, columns, own = stack.shape
        if own == 1:
            return super().product(stack, pattern, v, transposed)
        out = self.xp.empty((columns if transposed else rows, own))
        blocks = ceil_div(out.size, BLOCK)
        self._launcher.launch("batch_product", blocks, stack, rows, columns, own, pattern, v, transposed, out)
        return out

    def _lu(self, matrices: Array) -> Solve:
        count, size = matrices.shape[:2]
        pivots = self.xp.empty((count, size), np.int64)
        self._launcher.launch("batch_lu", count, matrices, size, pivots)

        def solve(rhs: Array) -> Array:
            x = rhs.copy()
            self._launcher.launch("batch_lu_solve", count, matrices, size, pivots, x)
            return x

        return solve
