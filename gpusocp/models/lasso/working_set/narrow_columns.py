"""The columns of a Lasso's working set for matrix-free steps: exactly as the caller gave them, and rounded to int16.

The caller's k columns X₀, of n samples each, are kept in their own dtype, so int8 data stays int8. With the sample
weights s and the columns' means, the solver's matrix is X = diag(√s)·(X₀ − 1·means'). Exact products with X take
float64 sums over X₀. The *narrow copy* has Xⱼ ≈ stepⱼ·narrowⱼ, with integers of at most 32767. Its products are right
to about 1e-4 of the columns' norms, and read a quarter of the bytes of float64. Both matrices are stored with a row for
each column.

`narrow_storage` keeps one of these up to date, and `subproblem.matrix_free` uses it. `np.*` may get CuPy arrays here:
see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ....backends import Array, Backend
from ....backends.scan import ScanDispatcher
from ....linsys.span import squared_row_norms
from ....operators import Operator
from ....sources.tiles import SMALLEST_NORM

LARGEST_INTEGER = 32767
# Columns are widened to float64 a piece at a time. On the host a piece of this many entries stays in the cache.
HOST_PIECE_ENTRIES = 1 << 16
# On a device each piece costs several launches, so there a piece is as large as this part of the narrow copy.
DEVICE_PIECES = 32
# When the narrow copy must grow, it gets this multiple of the rows that it needs, so that it is not copied in every
# round.
BUFFER_GROWTH = 1.25


class ColumnSummaries(NamedTuple):
    """What is known of each of the k columns."""

    means: Array  # of X₀, or 0 without an intercept
    norms: Array  # ‖Xⱼ‖
    steps: Array  # the value of 1 in the narrow copy
    fingerprints: Array  # (k, 2): the products of Xⱼ with two fixed pseudo-random vectors, which reveal duplicates


class NarrowColumns(Operator):
    """The operator X', of shape (k, n), whose products are exact. k is 0 at first, and changes by `append` and `keep`.

    X₀' is held as the list of the blocks of rows that were appended, so that it is never copied as a whole.

    Attributes
    ----------
    summaries : the means, norms, steps and fingerprints of the columns.
    narrow_rows : the int16 copy in its first k rows. The other rows are spare.
    """

    is_explicit = False

    def __init__(self, backend: Backend, row_scales: Array | None, probes: Array) -> None:
        """`row_scales` is √s, or None without weights, and `probes`, of shape (n, 2), gives the fingerprints."""
        n_samples = len(probes)
        super().__init__(backend, (0, n_samples), entries=0)
        xp = backend.xp
        self._row_scales = row_scales
        self._probes = probes
        # `_scanner(M).column_products(M, v)` returns v'M in float64, for M of any dtype, without converting M.
        self._scanner = ScanDispatcher(backend.name)
        self._blocks: list[Array] = []
        self.narrow_rows = xp.empty((0, n_samples), np.int16)
        self.summaries = ColumnSummaries(xp.empty(0), xp.empty(0), xp.empty(0), xp.empty((0, 2)))

    def _pieces(self, first: int, last: int) -> list[slice]:
        """Cut a range of rows into pieces whose temporary copies are small beside the narrow copy."""
        if self.backend.on_device:
            height = len(self.narrow_rows) // DEVICE_PIECES
        else:
            height = HOST_PIECE_ENTRIES // self.shape[1]
        height = max(height, 1)
        return [slice(start, min(start + height, last)) for start in range(first, last, height)]

    def _block_ranges(self) -> list[slice]:
        """Return the positions of the columns in each block."""
        starts = accumulate((len(block) for block in self._blocks), initial=0)
        return [slice(first, last) for first, last in pairwise(starts)]

    def reserve(self, n_columns: int) -> None:
        """Make room in the narrow copy for this many columns in all."""
        n_used, n_samples = self.shape
        if n_columns > len(self.narrow_rows):
            larger = self.backend.xp.empty((int(BUFFER_GROWTH * n_columns), n_samples), np.int16)
            larger[:n_used] = self.narrow_rows[:n_used]
            self.narrow_rows = larger

    def append(self, block: Array, means: Array) -> None:
        """Add columns of X₀, for which `reserve` has made room. They are the rows of `block`, which is not copied.

        `means` has their means. Each column of X is rounded with a step of its own, max|Xⱼ|/32767. Its norm and its
        fingerprint are taken before the rounding.
        """
        xp = self.backend.xp
        first, n_samples = self.shape
        count = len(block)
        narrow_block = self.narrow_rows[first : first + count]
        new = ColumnSummaries(means, xp.empty(count), xp.empty(count), xp.empty((count, 2)))
        for piece in self._pieces(0, count):
            columns = block[piece] - means[piece, None]  # a new float64 matrix
            if self._row_scales is not None:
                columns *= self._row_scales
            new.fingerprints[piece] = columns @ self._probes
            # This is max|Xⱼ|, without the temporary that taking absolute values would need.
            largest = np.maximum(columns.max(axis=1), -columns.min(axis=1))
            # A column that is 0, or too small to be divided by, is 0 in the narrow copy.
            steps = np.where(largest > SMALLEST_NORM, largest, 1.0) / LARGEST_INTEGER
            columns *= (1.0 / steps)[:, None]
            new.steps[piece] = steps
            new.norms[piece] = steps * np.sqrt(squared_row_norms(columns))
            narrow_block[piece] = np.rint(columns, out=columns)
        self._blocks.append(block)
        self.summaries = ColumnSummaries(*(np.concatenate(pair) for pair in zip(self.summaries, new, strict=True)))
        self.shape = (first + count, n_samples)

    def keep(self, positions: Array) -> None:
        """Keep only the columns at these increasing positions, in the blocks, the narrow copy and the summaries."""
        for number, span in enumerate(self._block_ranges()):
            kept = positions[(positions >= span.start) & (positions < span.stop)]
            if len(kept) < span.stop - span.start:
                self._blocks[number] = self._blocks[number][kept - span.start]
        self._blocks = [block for block in self._blocks if len(block)]

        # No row moves to a later place, so a piece never overwrites a row that is still to be read.
        # As the positions increase, the rows that stay in place are the leading ones, so counting them is enough.
        n_in_place = int(np.count_nonzero(positions == self.backend.xp.arange(len(positions))))
        for piece in self._pieces(n_in_place, len(positions)):
            self.narrow_rows[piece] = self.narrow_rows[positions[piece]]
        self.summaries = ColumnSummaries(*(values[positions] for values in self.summaries))
        self.shape = (len(positions), self.shape[1])

    def matvec(self, u: Array, out: Array) -> None:
        """Write X'u = X₀'(√s∘u) − Σᵢ(√s∘u)ᵢ·means to `out`."""
        scaled_u = u if self._row_scales is None else u * self._row_scales
        for block, span in zip(self._blocks, self._block_ranges(), strict=True):
            out[span] = self._scanner(block).column_products(block.T, scaled_u)
        out -= scaled_u.sum() * self.summaries.means

    def rmatvec(self, coefficients: Array, out: Array) -> None:
        """Write Xw = √s∘(X₀w − means'w) to `out`."""
        out[...] = -(self.summaries.means @ coefficients)
        for block, span in zip(self._blocks, self._block_ranges(), strict=True):
            out += self._scanner(block).column_products(block, coefficients[span])
        if self._row_scales is not None:
            out *= self._row_scales
