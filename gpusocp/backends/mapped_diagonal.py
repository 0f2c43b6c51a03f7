"""The exact diagonal of A'VA for a sparse A, by products with sparse matrices that are built once.

The NumPy back end uses it for the diagonal preconditioner of the Newton systems. A has the shape (size, n), and V is
the Jacobian of the projection onto the cones, which changes at every step. V is block diagonal, where a block is one
linear entry or one second-order cone. It is `eig_mid` on a linear entry, and on a cone it is

    V = eig_mid·I + c₊·p₊p₊' + c₋·p₋p₋',   c± = ½(eig± − eig_mid),   p± = (1, ±ω) for a unit vector ω.

A group is the set of A's entries that share a column and a block. Entry j of the diagonal is then

    Σᵢ Aᵢⱼ²·Vᵢᵢ + Σ over the groups g of column j and both signs of c±·((Σ_g Aᵢⱼ·p±ᵢ)² − Σ_g Aᵢⱼ²·p±ᵢ²).

The second sum holds the cross terms, from V's entries off the diagonal. It is 0 for a group of one entry.

The first `cones.n_linear` blocks are the linear entries. V's eigenvalues `eig_mid`, `eig_plus` and `eig_minus` have the
shape (n_blocks,), and indexing one by `cones.block_of_row` repeats each block's value for its rows.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .aliases import Array, HostArray
from .protocol import Backend, ConeKernels
from .spectral import SpectralMatrix


def _linear_map(backend: Backend, matrix: sp.csr_array) -> Callable[[Array], Array]:
    """Return the map v ↦ matrix·v on the back end, which allocates its result."""
    kernels = backend.matrix(matrix)  # its `matvec(v, out)` writes matrix·v to `out`

    def times(v: Array) -> Array:
        out = backend.xp.empty(matrix.shape[0])
        kernels.matvec(v, out)
        return out

    return times


class _CrossTerms:
    """The second sum of the module's formula, over the groups that have two entries or more."""

    def __init__(
        self, backend: Backend, A: sp.csc_array, blocks: HostArray, columns: HostArray, joins_previous: HostArray
    ) -> None:
        """Build the maps that sum over each such group, and over the groups of each column.

        For stored entry k of A, `blocks[k]` and `columns[k]` are its block and column, and `joins_previous[k]` says
        whether it is in the group of entry k − 1. That array has one more entry at its end, which is False.
        """
        size, n = A.shape
        # An entry shares its group if it joins the one before it, or the one after joins it.
        entries = np.flatnonzero(joins_previous[:-1] | joins_previous[1:])  # those of A that are in such groups
        group_starts = np.flatnonzero(~joins_previous[entries])
        n_groups = len(group_starts)
        # These two matrices have a row for each group, with its Aᵢⱼ or its Aᵢⱼ² in column i.
        values = A.data[entries]
        pattern = (A.indices[entries], np.append(group_starts, len(entries)))
        self._group_sums = _linear_map(backend, sp.csr_array((values, *pattern), shape=(n_groups, size)))
        self._group_square_sums = _linear_map(backend, sp.csr_array((values**2, *pattern), shape=(n_groups, size)))
        first_entries = entries[group_starts]
        self._block_of_group = backend.asarray(blocks[first_entries])
        incidence = (np.ones(n_groups), (columns[first_entries], np.arange(n_groups)))
        self._sum_by_column = _linear_map(backend, sp.csr_array(incidence, shape=(n, n_groups)))

    def __call__(self, c_plus: Array, c_minus: Array, p_plus: Array, p_minus: Array, p_squared: Array) -> Array:
        """Return the cross terms, shape (n,), from c± of shape (n_blocks,), and p± and p₊² = p₋² of shape (size,)."""
        square_sums = self._group_square_sums(p_squared)
        by_group = c_plus[self._block_of_group] * (self._group_sums(p_plus) ** 2 - square_sums)
        by_group += c_minus[self._block_of_group] * (self._group_sums(p_minus) ** 2 - square_sums)
        return self._sum_by_column(by_group)


class MappedDiagonal:
    """The map V ↦ diag(A'VA) for one A, by the module's formula."""

    def __init__(self, matrix: sp.sparray, cones: ConeKernels) -> None:
        """Build the map v ↦ (Σᵢ Aᵢⱼ²·vᵢ)ⱼ for A = `matrix`, and those of the cross terms if there are any.

        A must have sorted indices and no duplicates. `cones` are the kernels of its rows' blocks, all symmetric.
        """
        backend = cones.backend
        self._cones = cones
        A = matrix.tocsc()
        # Read as CSR, the arrays of a CSC matrix are those of its transpose.
        self._squares_times = _linear_map(backend, sp.csr_array((A.data**2, A.indices, A.indptr), shape=A.shape[::-1]))
        # The entries are sorted by column and then by row, so those of one group are consecutive.
        columns = np.repeat(np.arange(A.shape[1]), np.diff(A.indptr))
        blocks = cones.layout.block_of_row()[A.indices]  # the block of each stored entry
        joins_previous = np.zeros(len(blocks) + 1, bool)
        joins_previous[1:-1] = (blocks[1:] == blocks[:-1]) & (columns[1:] == columns[:-1])
        self._cross_terms = _CrossTerms(backend, A, blocks, columns, joins_previous) if joins_previous.any() else None

    def __call__(self, jacobian: SpectralMatrix) -> Array:
        """Return diag(A'VA), shape (n,), for V = `jacobian`. V's own diagonal is Vᵢᵢ = eig_mid + (c₊ + c₋)·p₊ᵢ²."""
        cones = self._cones
        eig_mid = jacobian.eig_mid
        if cones.n_linear == cones.size:  # there is no cone, so V = diag(eig_mid)
            return self._squares_times(eig_mid)
        c_plus = 0.5 * (jacobian.eig_plus - eig_mid)
        c_minus = 0.5 * (jacobian.eig_minus - eig_mid)
        # On linear entries `eig_plus` and `eig_minus` have no meaning.
        c_plus[: cones.n_linear] = 0.0
        c_minus[: cones.n_linear] = 0.0
        p_plus, p_minus = cones.eigenvectors(jacobian)  # p± of all cones, each as one vector of shape (size,)
        p_squared = p_plus * p_plus
        diagonal = self._squares_times(eig_mid[cones.block_of_row] + (c_plus + c_minus)[cones.block_of_row] * p_squared)
        if self._cross_terms is not None:
            diagonal += self._cross_terms(c_plus, c_minus, p_plus, p_minus, p_squared)
        return diagonal
