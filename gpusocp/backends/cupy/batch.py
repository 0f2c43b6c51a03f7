"""The kernels for a batch on the GPU: cuda/batch.cu, with array code and cuBLAS to form the Newton matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..aliases import Array, Solve, WeightedSum
from ..numpy.batch import BatchCones, NumpyBatch
from ..protocol import Backend
from ..spectral import SpectralMatrix
from .launcher import BLOCK, FULL_GRID, WARP, Launcher, ceil_div, lanes_for

_TERMS = 4  # of batch_sum
# The sums of this many neighbouring problems stay in neighbouring threads, which then read a whole sector of memory.
LEAST_LANES = 4
# In a factorisation a thread has about this many entries of the matrix.
ENTRIES_PER_THREAD = 8


def share_sums(sums: int, terms: int) -> tuple[int, int]:
    """Return the blocks, and the sums in each. A sum gets the threads that fill the GPU, but at most one per term."""
    threads = lanes_for(min(ceil_div(FULL_GRID * BLOCK, max(sums, 1)), terms), BLOCK // LEAST_LANES)
    return ceil_div(sums * threads, BLOCK), BLOCK // threads


class CupyBatchCones(BatchCones):
    def __init__(self, backend: Any, launcher: Launcher, free: int, nonneg: int, sizes: np.ndarray) -> None:
        super().__init__(backend, int(free), int(nonneg), sizes)
        self._launcher, self._starts = launcher, backend.asarray(self.starts)

    def _launch(self, name: str, count: int, *arguments: Any) -> None:
        blocks, lanes = share_sums(len(self.sizes) * count, int(self.sizes.max(initial=1)) - 1)
        blocks = max(blocks, ceil_div(self.n_linear * count, BLOCK))
        self._launcher.launch(name, blocks, self._starts, len(self.sizes), self.n_linear, count, lanes, *arguments)

    def tail_dots(self, u: Array, v: Array) -> Array:
        dots = self.backend.xp.empty((self.n_blocks, u.shape[1]))
        self._launch("batch_tail_dots", u.shape[1], u, v, dots)
        return dots

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        self._launch("batch_apply", v.shape[1], *matrix.arrays, v, out)


class CupyBatch(NumpyBatch):
    def __init__(self, backend: Backend, launcher: Launcher) -> None:
        super().__init__(backend)
        self._launcher = launcher

    def cones(self, free: int, nonneg: int, sizes: np.ndarray) -> BatchCones:
        return CupyBatchCones(self, self._launcher, free, nonneg, sizes)

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        """The weights of all the sums go to the device together."""
        weights = np.zeros((len(sums), _TERMS, sums[0][0][1].shape[1]))
        for table, terms in zip(weights, sums, strict=True):
            for row, (weight, _) in zip(table, terms, strict=False):
                row[:] = weight
        totals = [self.xp.empty(terms[0][1].shape) for terms in sums]
        for table, terms, out in zip(self.asarray(weights), sums, totals, strict=True):
            vectors = [vector for _, vector in terms] + [None] * (_TERMS - len(terms))
            self._launcher.launch("batch_sum", ceil_div(out.size, BLOCK), table, *out.shape, *vectors, out)
        return totals

    def dots(self, *pairs: tuple[Array, Array]) -> list[np.ndarray]:
        totals = self.xp.empty((len(pairs), pairs[0][0].shape[1]))
        for (u, v), out in zip(pairs, totals, strict=True):
            blocks, lanes = share_sums(out.size, len(u))
            self._launcher.launch("batch_dots", blocks, out, *u.shape, lanes, u, v)
        return list(totals.get())

    def product(self, stack: Array, pattern: Array, v: Array, transposed: bool) -> Array:
        rows, columns, own = stack.shape
        if own == 1:
            return super().product(stack, pattern, v, transposed)
        out = self.xp.empty((columns if transposed else rows, own))
        blocks, lanes = share_sums(out.size, len(v))
        self._launcher.launch("batch_product", blocks, stack, rows, columns, own, lanes, pattern, v, transposed, out)
        return out

    def _lu(self, matrices: Array) -> Solve:
        count, size = matrices.shape[:2]
        pivots = self.xp.empty((count, size), np.int64)
        width = max(lanes_for(size * size // ENTRIES_PER_THREAD, BLOCK), WARP)
        arguments = ceil_div(count * width, BLOCK), matrices, count, size, width, pivots
        self._launcher.launch("batch_lu", *arguments)

        def solve(rhs: Array) -> Array:
            x = rhs.copy()
            self._launcher.launch("batch_lu_solve", *arguments, x)
            return x

        return solve
