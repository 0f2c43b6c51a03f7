"""The sparse Newton matrix: a pattern fixed once, and a linear map from the numbers of V to its values.

Short rows and small cones are multiplied out into M = P + εI + A'VA. A long row, and the two eigenvectors of a large
cone, would make M dense, so each becomes one more column of the augmented matrix [M U; U' ∓I], as in the paper's
section 6.1. A column is scaled by the root of its weight, so a zero weight drops its term and nothing is inverted.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends import Array, ConeKernels, SpectralMatrix
from ..backends.numpy.matrices import NumpyMatrix
from ..operators.sparse import RefillableMatrix, entry_rows

# Multiplying out c entries makes c²/2 terms, against c and one more unknown for a column. Columns are left to the
# ordering, which can still eliminate them first, so they cost little; this bounds the map at 16 terms per entry.
MAX_PRODUCT_ENTRIES = 32
# Multiplying out a row of up to this many entries adds no more terms than its column would. If the longer rows are
# below this share of the unknowns, all stay columns: the ordering may do far better to eliminate the unknowns first.
HARMLESS_ENTRIES, FEW_ROWS_SHARE = 3, 0.5
# The map is built from this many entries at a time, so that its wide temporaries stay in cache.
BATCH_ENTRIES = 1 << 14


class _Contributions(NamedTuple):
    """Each adds value·coefficients[source] at (row, column) of the upper triangle."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    source: np.ndarray


def _pairs(ends: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair each member i with every j in [i, end)."""
    counts = ends - members
    first = np.repeat(members, counts)
    return first, np.arange(len(first)) + np.repeat(members - np.cumsum(counts) + counts, counts)


def _holds_loose_unknown(A: sp.csr_array, P: sp.csr_array | None, equalities: int) -> np.ndarray:
    """Mark the rows with an unknown that only equalities hold. Unless they are multiplied out, its pivot is just ε."""
    is_loose = np.ones(A.shape[1], bool) if P is None else P.diagonal() == 0
    is_loose[A.indices[A.indptr[equalities] :]] = False
    return np.diff(np.append(0, np.cumsum(is_loose[A.indices]))[A.indptr]) > 0


class RowPartition:
    """Which rows and cones are multiplied out, and which become columns."""

    def __init__(self, A: sp.csr_array, P: sp.csr_array | None, cones: ConeKernels) -> None:
        entries = np.diff(A.indptr[cones.starts])
        is_small = (entries <= MAX_PRODUCT_ENTRIES) & (cones.sizes <= MAX_PRODUCT_ENTRIES)
        self.large_cones = cones.n_linear + np.flatnonzero(~is_small)
        self.in_small_cone = np.concatenate((np.zeros(cones.n_linear, bool), np.repeat(is_small, cones.sizes)))
        self.in_large_cone = np.concatenate((np.zeros(cones.n_linear, bool), np.repeat(~is_small, cones.sizes)))
        lengths = np.where(self.in_small_cone, 0, np.diff(A.indptr))
        self.is_long = lengths > MAX_PRODUCT_ENTRIES
        if np.count_nonzero(lengths > HARMLESS_ENTRIES) < FEW_ROWS_SHARE * A.shape[1]:
            self.is_long |= (lengths > HARMLESS_ENTRIES) & ~_holds_loose_unknown(A, P, cones.free)
        # A row is multiplied with the rows from itself up to this one.
        self.partner_end = np.arange(1, A.shape[0] + 1)
        self.partner_end[self.in_small_cone] = np.repeat(cones.starts[1:][is_small], cones.sizes[is_small])


class NewtonMatrixPattern:
    def __init__(self, A: sp.csr_array, P: sp.csr_array | None, cones: ConeKernels) -> None:
        """`cones` must be on the host."""
        self._cones = cones
        partition = RowPartition(A, P, cones)
        self._long_rows = np.flatnonzero(partition.is_long)
        self._split_rows = np.flatnonzero(partition.in_large_cone)
        self._small_rows = np.flatnonzero(partition.in_small_cone)
        self._left, self._right = _pairs(partition.partner_end[self._small_rows], self._small_rows)
        self._on_diagonal = np.flatnonzero(self._left == self._right)

        rows, order = A.shape
        large = len(partition.large_cones)
        self.size = order + len(self._long_rows) + 2 * large
        self.is_long, self.large_cones = partition.is_long, partition.large_cones
        # The coefficients: 1 and ε, a weight per row, V on pairs of rows, and the two eigenvectors of large cones.
        self._offsets = np.cumsum([0, 2, rows, len(self._left), len(self._split_rows), len(self._split_rows)])
        self.border = self._border(rows)
        row = entry_rows(A)
        constant, columns = self._constant_terms(P, order, large), self._column_terms(A, row, partition)
        self._compile(chain(constant, self._product_terms(A, row, partition), columns))

    def _border(self, rows: int) -> sp.csr_array:
        """Return G', where the added columns are U = A'G. Each value is 1 more than the place of its coefficient."""
        sizes = self._cones.sizes[self.large_cones - self._cones.n_linear]
        lengths = np.concatenate(([0], np.ones(len(self._long_rows), int), sizes, sizes))
        sources = np.append(self._offsets[1] + self._long_rows, np.arange(self._offsets[3], self._offsets[5]))
        pattern = np.concatenate((self._long_rows, self._split_rows, self._split_rows)), np.cumsum(lengths)
        return sp.csr_array((sources + 1, *pattern), shape=(len(lengths) - 1, rows))

    def _constant_terms(self, P: sp.csr_array | None, order: int, large: int) -> list[_Contributions]:
        index = np.arange(self.size)
        # Only the term (lower − bulk)·u₂u₂' is subtracted from M; its columns come last.
        signs = np.where((index < order) | (index >= self.size - large), 1.0, -1.0)
        terms = [_Contributions(index, index, signs, (index < order).astype(np.int64))]
        if P is not None:
            row = entry_rows(P)
            upper = np.flatnonzero(P.indices >= row)
            terms.append(_Contributions(row[upper], P.indices[upper], P.data[upper], np.zeros(len(upper), np.int64)))
        return terms

    def _product_terms(self, A: sp.csr_array, row: np.ndarray, partition: RowPartition) -> Iterator[_Contributions]:
        # The coefficient of rows (r, r') lies r' − r after that of (r, r).
        own = self._offsets[1] + np.arange(A.shape[0])
        own[self._small_rows] = self._offsets[2] + self._on_diagonal
        base, short = own[row] - row, np.flatnonzero(~partition.is_long[row])
        for entries in np.array_split(short, len(short) // BATCH_ENTRIES + 1):
            first, second = _pairs(A.indptr[partition.partner_end[row[entries]]], entries)
            i, j = A.indices[first], A.indices[second]
            value = A.data[first] * A.data[second]
            value[(i == j) & (first != second)] *= 2.0
            yield _Contributions(np.minimum(i, j), np.maximum(i, j), value, base[first] + row[second])

    def _column_terms(self, A: sp.csr_array, row: np.ndarray, partition: RowPartition) -> list[_Contributions]:
        entries = np.flatnonzero(partition.is_long[row])
        column = A.shape[1] + (np.cumsum(partition.is_long) - 1)[row[entries]]
        terms = [_Contributions(A.indices[entries], column, A.data[entries], self._offsets[1] + row[entries])]
        entries = np.flatnonzero(partition.in_large_cone[row])
        cone = np.searchsorted(partition.large_cones, self._cones.block_of_row[row[entries]])
        place = (np.cumsum(partition.in_large_cone) - 1)[row[entries]]
        for vector in range(2):
            column = A.shape[1] + len(self._long_rows) + vector * len(partition.large_cones) + cone
            terms.append(_Contributions(A.indices[entries], column, A.data[entries], self._offsets[3 + vector] + place))
        return terms

    def _compile(self, batches: Iterable[_Contributions]) -> None:
        index = sp.get_index_dtype(maxval=max(self.size, self._offsets[-1]))
        narrow = (
            (row.astype(index), column.astype(index), value, at.astype(index)) for row, column, value, at in batches
        )
        row, column, value, source = map(np.concatenate, zip(*narrow, strict=True))
        self.pattern = sp.csr_array((np.ones(len(row), bool), (row, column)), shape=(self.size, self.size))
        keys = entry_rows(self.pattern) * self.size + self.pattern.indices
        slot = np.empty(len(row), sp.get_index_dtype(maxval=len(keys)))
        for start in range(0, len(row), BATCH_ENTRIES):
            batch = slice(start, start + BATCH_ENTRIES)
            slot[batch] = np.searchsorted(keys, row[batch].astype(np.int64) * self.size + column[batch])
        self.map = sp.coo_array((value, (slot, source)), shape=(len(keys), self._offsets[-1]))

    def places(self) -> tuple[np.ndarray, ...]:
        """Return the arguments of `_cone_coefficients` that do not change."""
        block_of_row, left, right, split = self._cones.block_of_row, self._left, self._right, self._split_rows
        return left, right, block_of_row[left], left == right, split, block_of_row[split]


def _row_coefficients(
    ops: Any, eig_mid: Array, block_of_row: Array, is_long: Array, pair: Array, epsilon: float
) -> tuple:
    """`pair` is (0, 1), which gives the constants 1 and ε a place among the vectors."""
    weights = eig_mid[block_of_row]
    return (1.0 - pair) + epsilon * pair, ops.where(is_long, ops.sqrt(weights), weights)


def _cone_coefficients(
    ops: Any, eig_mid: Array, eig_plus: Array, eig_minus: Array, first: Array, second: Array, *places: Array
) -> tuple:
    """Return V on pairs of rows of small cones, and the two weighted eigenvectors of large ones."""
    left, right, block, is_diagonal, split, large = places
    middle = eig_mid[block]
    pairs = (eig_plus[block] - middle) * first[left] * first[right] + (eig_minus[block] - middle) * second[
        left
    ] * second[right]
    ends = ((eig_plus, first), (eig_minus, second))
    columns = (ops.sqrt(0.5 * ops.abs(end[large] - eig_mid[large])) * vector[split] for end, vector in ends)
    return 0.5 * pairs + middle * is_diagonal, *columns


class NewtonMatrixValues:
    """Computes the values of an `NewtonMatrixPattern` on a back end, with G' as `border` and G as
    `border_transposed`."""

    def __init__(self, assembly: NewtonMatrixPattern, cones: ConeKernels) -> None:
        self._cones = cones
        self._backend = backend = cones.backend
        self._map = backend.matrix(assembly.map.tocsr()) if backend.on_device else NumpyMatrix(assembly.map)
        self._is_long, self._pair = map(backend.asarray, (assembly.is_long, np.arange(2.0)))
        self._places = tuple(map(backend.asarray, assembly.places()))
        self.has_border = bool(assembly.border.nnz)
        if self.has_border:
            sides = assembly.border, assembly.border.T.tocsr()
            self.border, self.border_transposed = (RefillableMatrix(backend, side, side.data - 1) for side in sides)

    def values(self, jacobian: SpectralMatrix, epsilon: float) -> Array:
        """Return the values of the upper triangle, in the order of the assembly's `pattern`."""
        backend, cones, (eig_mid, eig_plus, eig_minus) = self._backend, self._cones, jacobian.eigenvalues
        parts = backend.evaluate(_row_coefficients, eig_mid, cones.block_of_row, self._is_long, self._pair, epsilon)
        if cones.n_linear < cones.size:
            vectors = cones.eigenvectors(jacobian)
            parts = (
                *parts,
                *backend.evaluate(_cone_coefficients, eig_mid, eig_plus, eig_minus, *vectors, *self._places),
            )
        self._coefficients, values = backend.xp.concatenate(parts), backend.xp.empty(self._map.shape[0])
        self._map.matvec(self._coefficients, values)
        return values

    def fill_border(self) -> None:
        """Bring `border` and `border_transposed` up to the last `values`."""
        self.border.fill(self._coefficients)
        self.border_transposed.fill(self._coefficients)
