"""The kernels for a batch of many small problems of one shape, on a GPU.

The classes here replace the most frequent operations of `numpy/batch.py` by the kernels of cuda/batch.cu. They inherit
the rest, such as forming the Newton matrices, as array code that CuPy and cuBLAS run.

A vector has shape (n_rows, n_problems) in C order, with a column for each problem. Its first `n_linear` rows are linear
entries, and second-order cones of `sizes` follow. A cone's first row is its head and the others are its tail. A block
is one linear entry or one cone. A grid is a number of CUDA thread blocks, each of `BLOCK` threads.

`FULL_GRID` thread blocks fill the GPU, and a `WARP` is 32 threads. `lanes_for(n, limit)` is the smallest power of two
that is at least n, but at most `limit`. `launcher.launch(name, grid, *arguments)` queues a kernel, and passes None as a
null pointer.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..aliases import Array, HostArray, Solve, WeightedSum
from ..numpy.batch import BatchCones, NumpyBatch
from ..protocol import Backend
from ..spectral import SpectralMatrix
from .launcher import BLOCK, FULL_GRID, WARP, Launcher, ceil_div, lanes_for

# The kernel `batch_linear_combination` has parameters for this many vectors.
_TERMS_PER_SUM = 4
# At least this many adjacent threads take the sums of adjacent problems, so that they read a whole 32-byte sector.
MIN_LANES = 4
# In a factorisation, each thread has about this many entries of the matrix.
ENTRIES_PER_THREAD = 8


def plan_sums(n_sums: int, n_terms: int) -> tuple[int, int]:
    """Return (grid, lanes) for a kernel that takes `n_sums` sums of up to `n_terms` terms each.

    A thread block takes `lanes` sums, and splits each among BLOCK / lanes threads. A sum gets as many threads as it
    takes to fill the GPU, but no more than it has terms, rounded up to a power of two.
    """
    threads_to_fill_gpu = ceil_div(FULL_GRID * BLOCK, max(n_sums, 1))
    threads_per_sum = lanes_for(min(threads_to_fill_gpu, n_terms), limit=BLOCK // MIN_LANES)
    return ceil_div(n_sums * threads_per_sum, BLOCK), BLOCK // threads_per_sum


class CupyBatchCones(BatchCones):
    """The cones of a batch, with kernels for the two operations that sum over tails."""

    def __init__(self, backend: Any, launcher: Launcher, free: int, nonneg: int, sizes: HostArray) -> None:
        super().__init__(backend, int(free), int(nonneg), sizes)
        self._launcher = launcher
        self._device_starts = backend.asarray(self.starts)  # the head of each cone, and then n_rows

    def _launch(self, name: str, n_problems: int, *arguments: Any) -> None:
        """Launch a kernel that takes one sum for each cone and problem, and also strides over the linear entries.

        The sums are over the cones' tails, and `lanes` of them go to each thread block. The grid is large enough both
        for those and for a thread for each linear entry and problem.
        """
        n_cones = len(self.sizes)
        longest_tail = int(self.sizes.max(initial=1)) - 1
        cone_grid, lanes = plan_sums(n_cones * n_problems, longest_tail)
        grid = max(cone_grid, ceil_div(self.n_linear * n_problems, BLOCK))
        self._launcher.launch(name, grid, self._device_starts, n_cones, self.n_linear, n_problems, lanes, *arguments)

    def tail_dots(self, u: Array, v: Array) -> Array:
        """Return the inner products of the tails of u and v, of shape (n_blocks, n_problems), with 0 where linear."""
        n_problems = u.shape[1]
        dots = self.backend.xp.empty((self.n_blocks, n_problems))
        self._launch("batch_tail_dots", n_problems, u, v, dots)
        return dots

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        """Write each problem's block-diagonal `matrix` times its column of v to `out`."""
        self._launch("batch_apply", v.shape[1], *matrix.arrays, v, out)


class CupyBatch(NumpyBatch):
    """Takes the place of the CuPy back end in a batch, where every vector has a column for each problem."""

    def __init__(self, backend: Backend, launcher: Launcher) -> None:
        super().__init__(backend)
        self._launcher = launcher

    def cones(self, free: int, nonneg: int, sizes: HostArray) -> BatchCones:
        return CupyBatchCones(self, self._launcher, free, nonneg, sizes)

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        """Return Σ weight·vector for each sum, as a new array. A sum is one to four terms (weight, vector).

        A weight is a number, or a host array of shape (n_problems,). Each sum is one launch, and the weights of all
        the sums go to the device in one transfer.
        """
        # All vectors have a column for each problem, but only those of one sum need have the same number of rows.
        _, first_vector = sums[0][0]
        weights = np.zeros((len(sums), _TERMS_PER_SUM, first_vector.shape[1]))
        for sum_index, terms in enumerate(sums):
            for term_index, (weight, _) in enumerate(terms):
                weights[sum_index, term_index] = weight
        results = [self.xp.empty(terms[0][1].shape) for terms in sums]
        for device_weights, terms, out in zip(self.asarray(weights), sums, results, strict=True):
            vectors = [vector for _, vector in terms]
            absent = [None] * (_TERMS_PER_SUM - len(terms))  # the kernel skips a null vector
            grid = ceil_div(out.size, BLOCK)
            self._launcher.launch("batch_linear_combination", grid, device_weights, *out.shape, *vectors, *absent, out)
        return results

    def dots(self, *pairs: tuple[Array, Array]) -> list[HostArray]:
        """Return each problem's u'v for each pair (u, v), as host arrays of shape (n_problems,), with one wait."""
        n_problems = pairs[0][0].shape[1]
        results = self.xp.empty((len(pairs), n_problems))
        for (u, v), out in zip(pairs, results, strict=True):
            grid, lanes = plan_sums(n_problems, len(u))
            self._launcher.launch("batch_dots", grid, out, *u.shape, lanes, u, v)
        return list(results.get())

    def product(self, stack: Array, pattern: Array, v: Array, transposed: bool) -> Array:
        """Return each problem's matrix, or its transpose, times its column of v.

        `stack` has shape (n_rows, n_columns, n_problems), or a last axis of 1 if all problems share one matrix.
        `pattern`, of shape (n_rows, n_columns), is False where every matrix is 0, and those entries are not read.
        """
        n_rows, n_columns, n_matrices = stack.shape
        if n_matrices == 1:
            # This is one matrix product, which the base class leaves to cuBLAS.
            return super().product(stack, pattern, v, transposed)
        out = self.xp.empty((n_columns if transposed else n_rows, n_matrices))
        grid, lanes = plan_sums(out.size, len(v))
        self._launcher.launch("batch_product", grid, stack, *stack.shape, lanes, pattern, v, transposed, out)
        return out

    def _lu(self, matrices: Array) -> Solve:
        """Overwrite symmetric matrices, of shape (n_problems, order, order), with LU factors by partial pivoting.

        Return the function that maps right-hand sides, of shape (order, n_problems), to new solutions. The kernels
        read each matrix by columns, which makes no difference to a symmetric one.

        A singular matrix raises nothing. Its problem gets a solution that is not finite, and disturbs no other.
        """
        n_problems, order = matrices.shape[:2]
        pivots = self.xp.empty((n_problems, order), np.int64)
        # A matrix gets from one warp to a whole thread block. Both kernels work in place, the second on x.
        threads_per_matrix = max(lanes_for(order * order // ENTRIES_PER_THREAD, limit=BLOCK), WARP)
        grid = ceil_div(n_problems * threads_per_matrix, BLOCK)
        arguments = (matrices, n_problems, order, threads_per_matrix, pivots)
        self._launcher.launch("batch_lu", grid, *arguments)

        def solve(rhs: Array) -> Array:
            x = rhs.copy()
            self._launcher.launch("batch_lu_solve", grid, *arguments, x)
            return x

        return solve
