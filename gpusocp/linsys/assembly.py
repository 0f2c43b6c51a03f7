"""The sparse Newton matrix: a pattern that is fixed once, and a linear map from the numbers in V to its values.

The Newton matrix is P + εI + A'VA, with A of shape (m, n). V has a block for each linear row, which is the number
`eig_mid`, and one for each cone, which is

    eig_mid·I + (eig_plus − eig_mid)·u₁u₁' + (eig_minus − eig_mid)·u₂u₂',   with eig_plus ≥ eig_mid ≥ eig_minus

and unit eigenvectors u₁ and u₂. Short rows and small cones are multiplied out into a sparse matrix M, with P + εI. A
long row, or an eigenvector of a large cone, would make M dense, so each becomes a column of the border U = A'G in

    [M    U]   which is (6.3) of Liang, Sun and Toh, and whose Schur complement M − U·J·U' is the Newton matrix.
    [U'   J]

    columns of G, in order       the column                     its entry in the diagonal matrix J
    one for each long row r      √eig_mid·eᵣ                    −1
    one for each large cone      √(eig_plus − eig_mid)·u₁       −1
    one for each large cone      √(eig_mid − eig_minus)·u₂      +1

Unlike the paper we put the square root of each weight into its column, so that a zero weight drops its term and nothing
is inverted. The part eig_mid·I of a large cone is treated row by row, like linear rows. `RowPartition` decides what is
long and large, with the masks `is_long`, `in_small_cone` and `in_large_cone` of the rows. Its `partner_end[r]` is the
row after r's small cone, or r + 1 if r is in none.

The `cones.n_linear` linear rows come first, among the `cones.size` = m rows and among the blocks. `cones.sizes` has the
size of each cone, and `cones.block_of_row` the block of each row. `entry_rows` gives the row of each stored entry.

Every entry of the bordered matrix is linear in one vector of coefficients, which has five segments:

    constants      1 and ε
    rows           for each row its eig_mid, or the square root of that if the row is long
    pairs          V[r, r'] for each pair r ≤ r' of rows in the same small cone
    plus, minus    the columns of G for u₁ and for u₂, on the rows of the large cones

`NewtonMatrixPattern` builds the sparse map from the coefficients to the values once, on the host. `NewtonMatrixValues`
computes the coefficients and applies the map in each Newton step, on the back end. `SparseSolver` uses both.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends import Array, ConeKernels, HostArray, Operations, SpectralMatrix
from ..backends.numpy.matrices import NumpyMatrix
from ..operators.sparse import RefillableMatrix, entry_rows
from .row_partition import RowPartition

# The map is built from this many entries at a time, so that its 64-bit temporaries stay in cache.
CHUNK_ENTRIES = 1 << 14


class _EntryTerms(NamedTuple):
    """Term k adds value[k]·coefficients[source[k]] to the entry (row[k], column[k]) of the upper triangle."""

    row: HostArray
    column: HostArray
    value: HostArray
    source: HostArray


class _Segments(NamedTuple):
    """Where each segment starts in the vector of coefficients, and the length of that vector."""

    constants: int
    rows: int
    pairs: int
    plus: int
    minus: int
    end: int


def _index_pairs(starts: HostArray, ends: HostArray) -> tuple[HostArray, HostArray]:
    """Return, as two arrays, the pairs (i, j) for each i = starts[k] and every j with i ≤ j < ends[k], in order."""
    counts = ends - starts
    first = np.repeat(starts, counts)
    # The pairs of starts[k] begin at the position cumsum(counts)[k] − counts[k], where j must equal starts[k].
    offsets = np.repeat(starts - np.cumsum(counts) + counts, counts)
    return first, np.arange(len(first)) + offsets


class NewtonMatrixPattern:
    """The structure of the bordered matrix, on the host.

    Attributes
    ----------
    size
        The order of the bordered matrix: n, plus one for each long row and two for each large cone.
    pattern
        Its upper triangle, as a boolean CSR array.
    map
        The sparse matrix that takes the coefficients to the stored values of `pattern`.
    border
        The pattern of G', of shape (size − n, m). Each value is the index of that entry's coefficient plus 1, so that
        no stored value is 0.
    is_long, large_cones
        The mask of the long rows, and the blocks that are large cones.
    """

    def __init__(self, A: sp.csr_array, P: sp.csr_array | None, cones: ConeKernels) -> None:
        """Partition the rows, lay out the coefficients and build the map. `cones` must be on the host."""
        m, n = A.shape
        partition = RowPartition(A, P, cones)
        self._cones = cones
        self.is_long = partition.is_long
        self.large_cones = partition.large_cones
        self._long_rows = np.flatnonzero(partition.is_long)
        self._large_cone_rows = np.flatnonzero(partition.in_large_cone)
        self._small_cone_rows = np.flatnonzero(partition.in_small_cone)
        # The rows r and r' of each coefficient in the segment `pairs`.
        self._pair_first, self._pair_second = _index_pairs(
            self._small_cone_rows, partition.partner_end[self._small_cone_rows]
        )
        self.size = n + len(self._long_rows) + 2 * len(self.large_cones)

        n_large_cone_rows = len(self._large_cone_rows)
        lengths = [2, m, len(self._pair_first), n_large_cone_rows, n_large_cone_rows]  # of the five segments
        self._segments = _Segments(*np.cumsum([0, *lengths]))
        self.border = self._border_pattern(m)

        row_of_entry = entry_rows(A)
        terms = chain(
            self._constant_terms(P, n),
            self._product_terms(A, row_of_entry, partition),
            self._border_terms(A, row_of_entry, partition),
        )
        self.pattern, self.map = self._build_map(terms)

    def _border_pattern(self, m: int) -> sp.csr_array:
        """Return the attribute `border`: a row with one entry for each long row, and two rows for each large cone."""
        segments = self._segments
        # `large_cones` counts blocks, and `sizes` has no entries for the linear ones.
        cone_sizes = self._cones.sizes[self.large_cones - self._cones.n_linear]
        indptr = np.cumsum(np.concatenate(([0], np.ones(len(self._long_rows), int), cone_sizes, cone_sizes)))
        indices = np.concatenate((self._long_rows, self._large_cone_rows, self._large_cone_rows))
        # The segments `plus` and `minus` are adjacent, and list their rows in the order of `indices`.
        sources = np.append(segments.rows + self._long_rows, np.arange(segments.plus, segments.end))
        return sp.csr_array((sources + 1, indices, indptr), shape=(len(indptr) - 1, m))

    def _constant_terms(self, P: sp.csr_array | None, n: int) -> list[_EntryTerms]:
        """Return the terms that do not depend on V: εI and P in M, and the diagonal J."""
        index = np.arange(self.size)
        is_variable = index < n
        is_minus_column = index >= self.size - len(self.large_cones)
        signs = np.where(is_variable | is_minus_column, 1.0, -1.0)
        # Coefficient 1 is ε, for the diagonal of M. Coefficient 0 is the number 1, for J and P.
        terms = [_EntryTerms(index, index, signs, source=is_variable.astype(np.int64))]
        if P is not None:
            rows = entry_rows(P)
            upper = np.flatnonzero(P.indices >= rows)
            terms.append(
                _EntryTerms(rows[upper], P.indices[upper], P.data[upper], source=np.zeros(len(upper), np.int64))
            )
        return terms

    def _product_terms(
        self, A: sp.csr_array, row_of_entry: HostArray, partition: RowPartition
    ) -> Iterator[_EntryTerms]:
        """Yield, in chunks, the terms A[r, i]·V[r, r']·A[r', j] of M, for all rows that are not long.

        Each stored entry (r, i) of A is paired with itself and with the later entries (r', j) of its row or its small
        cone. `row_of_entry` has the row of each stored entry.
        """
        # The index of the coefficient V[r, r], which is in the segment `pairs` for a row of a small cone, and else in
        # `rows`. That of V[r, r'] comes r' − r after it, at source_offset + r'.
        diagonal_source = self._segments.rows + np.arange(A.shape[0])
        diagonal_pairs = np.flatnonzero(self._pair_first == self._pair_second)
        diagonal_source[self._small_cone_rows] = self._segments.pairs + diagonal_pairs
        source_offset = diagonal_source[row_of_entry] - row_of_entry

        short_entries = np.flatnonzero(~partition.is_long[row_of_entry])
        for entries in np.array_split(short_entries, len(short_entries) // CHUNK_ENTRIES + 1):
            first, second = _index_pairs(entries, A.indptr[partition.partner_end[row_of_entry[entries]]])
            i = A.indices[first]
            j = A.indices[second]
            value = A.data[first] * A.data[second]
            # A pair of distinct entries stands for a term at (i, j) and its mirror image at (j, i). If i = j, both
            # fall on the same stored entry.
            value[(i == j) & (first != second)] *= 2.0
            yield _EntryTerms(np.minimum(i, j), np.maximum(i, j), value, source_offset[first] + row_of_entry[second])

    def _border_terms(self, A: sp.csr_array, row_of_entry: HostArray, partition: RowPartition) -> list[_EntryTerms]:
        """Return the terms A[r, i]·G[r, k] of U, which lie at (i, n + k) in the bordered matrix.

        `row_of_entry` has the row r of each stored entry of A.
        """
        n = A.shape[1]
        entries = np.flatnonzero(partition.is_long[row_of_entry])
        rows = row_of_entry[entries]
        index_among_long_rows = (np.cumsum(partition.is_long) - 1)[rows]
        terms = [
            _EntryTerms(A.indices[entries], n + index_among_long_rows, A.data[entries], self._segments.rows + rows)
        ]

        entries = np.flatnonzero(partition.in_large_cone[row_of_entry])
        rows = row_of_entry[entries]
        index_among_large_cones = np.searchsorted(self.large_cones, self._cones.block_of_row[rows])
        index_in_segment = (np.cumsum(partition.in_large_cone) - 1)[rows]
        first_column = n + len(self._long_rows)
        for segment in (self._segments.plus, self._segments.minus):
            columns = first_column + index_among_large_cones
            terms.append(_EntryTerms(A.indices[entries], columns, A.data[entries], segment + index_in_segment))
            first_column += len(self.large_cones)
        return terms

    def _build_map(self, chunks: Iterable[_EntryTerms]) -> tuple[sp.csr_array, sp.coo_array]:
        """Return the attributes `pattern` and `map`, from all terms. Terms at the same position add up."""
        n_coefficients = self._segments.end
        # Each chunk's indices are narrowed as it arrives, so that all terms are never held with 64-bit indices.
        dtype = sp.get_index_dtype(maxval=max(self.size, n_coefficients))
        narrowed = (
            _EntryTerms(terms.row.astype(dtype), terms.column.astype(dtype), terms.value, terms.source.astype(dtype))
            for terms in chunks
        )
        row, column, value, source = map(np.concatenate, zip(*narrowed, strict=True))
        # The conversion to CSR merges the terms of one position, and sorts each row.
        pattern = sp.csr_array((np.ones(len(row), bool), (row, column)), shape=(self.size, self.size))

        # In CSR order the keys row·size + column increase, so a binary search finds the stored entry of each term.
        # The keys reach size², so they rely on `entry_rows` returning 64-bit integers.
        keys = entry_rows(pattern) * self.size + pattern.indices
        stored_entry = np.empty(len(row), sp.get_index_dtype(maxval=len(keys)))
        for start in range(0, len(row), CHUNK_ENTRIES):
            chunk = slice(start, start + CHUNK_ENTRIES)
            stored_entry[chunk] = np.searchsorted(keys, row[chunk].astype(np.int64) * self.size + column[chunk])
        return pattern, sp.coo_array((value, (stored_entry, source)), shape=(len(keys), n_coefficients))

    def cone_indices(self) -> tuple[HostArray, ...]:
        """Return the last six arguments of `_cone_coefficients`, which are the same for every V."""
        block_of_row = self._cones.block_of_row
        return (
            self._pair_first,
            self._pair_second,
            block_of_row[self._pair_first],
            self._pair_first == self._pair_second,
            self._large_cone_rows,
            block_of_row[self._large_cone_rows],
        )


def _row_coefficients(
    ops: Operations, eig_mid: Array, block_of_row: Array, is_long: Array, zero_one: Array, epsilon: float
) -> tuple[Array, Array]:
    """Return the segments `constants` and `rows` of the coefficients. This is a formula for `Backend.evaluate`.

    A formula can only return vectors that it computes entry by entry, so (1, ε) is made from `zero_one` = (0, 1).
    """
    constants = (1.0 - zero_one) + epsilon * zero_one
    weights = eig_mid[block_of_row]
    return constants, ops.where(is_long, ops.sqrt(weights), weights)


def _cone_coefficients(
    ops: Operations,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    v_plus: Array,
    v_minus: Array,
    pair_first: Array,
    pair_second: Array,
    pair_block: Array,
    pair_is_diagonal: Array,
    large_cone_rows: Array,
    large_cone_block: Array,
) -> tuple[Array, Array, Array]:
    """Return the segments `pairs`, `plus` and `minus` of the coefficients. This is a formula for `Backend.evaluate`.

    The eigenvalues have an entry for each block. `v_plus` = √2·u₁ and `v_minus` = √2·u₂ hold the eigenvectors of all
    cones, with an entry for each row, and the factors 0.5 below make up for the √2. The `pair_` arrays give the two
    rows of each pair, its block, and whether the rows are the same. The last two give each row of a large cone, and its
    block.
    """
    mid = eig_mid[pair_block]
    plus_term = (eig_plus[pair_block] - mid) * v_plus[pair_first] * v_plus[pair_second]
    minus_term = (eig_minus[pair_block] - mid) * v_minus[pair_first] * v_minus[pair_second]
    pairs = 0.5 * (plus_term + minus_term) + mid * pair_is_diagonal

    mid = eig_mid[large_cone_block]
    # `abs` gives eig_mid − eig_minus for u₂. For u₁ it only guards against a difference that rounds below 0.
    plus = ops.sqrt(0.5 * ops.abs(eig_plus[large_cone_block] - mid)) * v_plus[large_cone_rows]
    minus = ops.sqrt(0.5 * ops.abs(eig_minus[large_cone_block] - mid)) * v_minus[large_cone_rows]
    return pairs, plus, minus


class NewtonMatrixValues:
    """Computes the values of a `NewtonMatrixPattern` on the back end of `cones`.

    Attributes
    ----------
    has_border
        Whether there is any long row or large cone.
    border, border_transposed
        G' and G, as sparse matrices whose values `fill_border` renews. They exist only if `has_border`.
    """

    def __init__(self, structure: NewtonMatrixPattern, cones: ConeKernels) -> None:
        """Move the map and the index arrays to the back end."""
        backend = cones.backend
        self._cones = cones
        self._backend = backend
        # On the host SciPy multiplies by the map in COO form, which saves converting it.
        self._map = backend.matrix(structure.map.tocsr()) if backend.on_device else NumpyMatrix(structure.map)
        self._is_long = backend.asarray(structure.is_long)
        self._zero_one = backend.asarray(np.arange(2.0))
        self._cone_indices = [backend.asarray(indices) for indices in structure.cone_indices()]
        self.has_border = bool(structure.border.nnz)
        if self.has_border:
            transposed = structure.border.T.tocsr()
            # The last argument has the index of the coefficient that `fill` copies to each stored entry.
            self.border = RefillableMatrix(backend, structure.border, structure.border.data - 1)
            self.border_transposed = RefillableMatrix(backend, transposed, transposed.data - 1)

    def values(self, jacobian: SpectralMatrix, epsilon: float) -> Array:
        """Return the stored values of the upper triangle for V = `jacobian`, in the order of the pattern.

        The coefficients are kept for `fill_border`.
        """
        backend = self._backend
        cones = self._cones
        segments = backend.evaluate(
            _row_coefficients, jacobian.eig_mid, cones.block_of_row, self._is_long, self._zero_one, epsilon
        )
        if cones.n_linear < cones.size:  # without cones the other three segments are empty
            cone_segments = backend.evaluate(
                _cone_coefficients, *jacobian.eigenvalues, *cones.eigenvectors(jacobian), *self._cone_indices
            )
            segments = (*segments, *cone_segments)
        self._coefficients = backend.xp.concatenate(segments)
        values = backend.xp.empty(self._map.shape[0])
        self._map.matvec(self._coefficients, values)
        return values

    def fill_border(self) -> None:
        """Give `border` and `border_transposed` their values for the V of the last call of `values`."""
        self.border.fill(self._coefficients)
        self.border_transposed.fill(self._coefficients)
