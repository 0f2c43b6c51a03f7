"""Deciding which rows and cones of a sparse A are multiplied out in the Newton matrix P + εI + A'VA.

A has the shape (m, n). Its `cones.n_linear` linear rows come first, and begin with the `cones.free` equalities. The
rows of the cones follow, `cones.sizes` for each, and V has a diagonal block for each linear row and each cone.

To multiply out a row or cone is to add its part of A'VA to the sparse matrix entry by entry. That couples all its
variables, so a long row or a large cone would make the matrix dense. These become extra rows and columns of a bordered
matrix instead, as in (6.3) of Liang, Sun and Toh.

`assembly` builds that matrix from the partition, and `fill` estimates its factor. All arrays are on the host.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import ConeKernels, HostArray

# A row or cone with more entries than this goes to the border. Multiplying out c entries makes c²/2 terms, against c
# terms and one more unknown in the border. The ordering can still eliminate a border unknown first, so it costs little.
# The limit bounds the assembly at 16 terms for each entry of A.
MAX_PRODUCT_ENTRIES = 32
# Multiplying out a row of up to this many entries adds no more terms than a border column would.
HARMLESS_ENTRIES = 3
# If the rows longer than that number less than this fraction of the variables, they go to the border too, because the
# ordering may then do far better by eliminating the variables first.
FEW_ROWS_FRACTION = 0.5


def _has_equality_only_variable(A: sp.csr_array, P: sp.csr_array | None, n_equalities: int) -> HostArray:
    """Return a mask of the rows that contain a variable which appears only in equalities, and not in P.

    If all rows of such a variable went to the border, its diagonal entry would be just ε, which is a poor pivot. The
    equalities are the first `n_equalities` rows. P is semidefinite, so a variable is absent from it if its Pⱼⱼ is 0.
    """
    is_equality_only = np.ones(A.shape[1], bool) if P is None else P.diagonal() == 0
    is_equality_only[A.indices[A.indptr[n_equalities] :]] = False
    # The differences of a running count over the stored entries give the count in each row.
    running_count = np.append(0, np.cumsum(is_equality_only[A.indices]))
    return np.diff(running_count[A.indptr]) > 0


class RowPartition:
    """Which rows and cones are multiplied out, and which go to the border.

    A small cone is multiplied out as a whole. On a large cone V is a multiple of I plus two terms of rank one. Those
    two go to the border, and for the multiple of I its rows are treated one by one, like linear rows.

    Attributes
    ----------
    large_cones
        The blocks that are large cones. Blocks are numbered over the linear rows first, then the cones.
    in_small_cone, in_large_cone
        Masks of the rows, of shape (m,).
    is_long
        The mask of the rows that go to the border: linear rows and rows of large cones, never those of small cones.
    partner_end
        Of shape (m,). Row r is multiplied with the rows from r up to, but not including, `partner_end[r]`. That is the
        rest of its cone if that is small, and otherwise r alone.
    """

    def __init__(self, A: sp.csr_array, P: sp.csr_array | None, cones: ConeKernels) -> None:
        """Partition the rows of A by their numbers of entries. `cones` must have its arrays on the host."""
        m, n = A.shape
        # `cones.starts` has the first row of each cone, followed by m.
        cone_nnz = np.diff(A.indptr[cones.starts])
        # The size is limited too, since each pair of a small cone's rows has an entry of V, even if the rows are empty.
        is_small = (cone_nnz <= MAX_PRODUCT_ENTRIES) & (cones.sizes <= MAX_PRODUCT_ENTRIES)
        self.large_cones = cones.n_linear + np.flatnonzero(~is_small)
        no_linear_row = np.zeros(cones.n_linear, bool)
        self.in_small_cone = np.concatenate((no_linear_row, np.repeat(is_small, cones.sizes)))
        self.in_large_cone = np.concatenate((no_linear_row, np.repeat(~is_small, cones.sizes)))

        # The rows of a small cone are multiplied out with it, so they count as empty here.
        row_nnz = np.where(self.in_small_cone, 0, np.diff(A.indptr))
        self.is_long = row_nnz > MAX_PRODUCT_ENTRIES
        adds_terms = row_nnz > HARMLESS_ENTRIES
        if np.count_nonzero(adds_terms) < FEW_ROWS_FRACTION * n:
            # Only these optional rows are held back for the sake of a pivot. Those above `MAX_PRODUCT_ENTRIES` go
            # anyway.
            self.is_long |= adds_terms & ~_has_equality_only_variable(A, P, n_equalities=cones.free)

        self.partner_end = np.arange(1, m + 1)
        cone_ends = cones.starts[1:]
        self.partner_end[self.in_small_cone] = np.repeat(cone_ends[is_small], cones.sizes[is_small])
