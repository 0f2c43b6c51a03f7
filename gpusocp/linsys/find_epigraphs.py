"""Finding the epigraph and slack variables of a sparse problem, which `epigraph` eliminates from the Newton system.

The constraint matrix A has the shape (m, n). Its first `cones.n_linear` rows are linear, and the others belong to
cones. A block is one linear row or one cone, and a cone's first row is its head. A bound is a linear row with one
entry.

A variable t can be eliminated if P couples it to no other variable and, apart from bounds, it appears in one term. With
z a linear form in the other variables, a term is one of:

- Two linear rows z + a₁t and κz + a₂t, as in −t ≤ z ≤ t.
- One linear row z + a₁t, as in a hinge or a residual. This is the case κ = a₂ = 0.
- A second-order cone whose head is a₁t alone, as in ‖tail‖ ≤ t. Along the two eigenvectors of the cone's Jacobian it
  acts like the two rows z + a₁t and −z + a₁t, where z is the tail's component along the cone's axis. So κ = −1 and
  a₂ = a₁.

`cones.block_of_row` has the block of each row, and `cones.heads` the first row of each block. All arrays are on the
back end.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..backends import Array, ConeKernels
from ..operators import SparseOperator
from ..operators.implicit import random_numbers

# A variable that can be eliminated has at most two rows in its term, and two bounds.
MAX_COLUMN_ENTRIES = 4
# Rows that are multiples of each other to this relative accuracy count as such. The Newton direction is then no less
# accurate than CG leaves it anyway.
PARALLEL_TOL = 1e-10
# Elimination adds a pair of products to each Newton step, which it does not repay below this fraction of the variables.
MIN_ELIMINATED_FRACTION = 0.05


class Epigraphs(NamedTuple):
    """The variables to eliminate and their terms. Each array has an entry for each variable t.

    Attributes
    ----------
    variables
        The index of t among the columns of A.
    first_block, second_block
        The blocks of the constraints z + a₁t and κz + a₂t. They are the same for a single row and for a cone.
    a1, a2, kappa
        The numbers a₁, a₂ and κ.
    n_row_terms
        How many of the terms consist of linear rows. These come first, and the cones follow.
    """

    variables: Array
    first_block: Array
    second_block: Array
    a1: Array
    a2: Array
    kappa: Array
    n_row_terms: int


class _Candidates(NamedTuple):
    """Variables with one or two entries outside their bounds: a₁ in `row1`, and a₂ in `row2` ≥ `row1`.

    A variable with one entry has `row2` = `row1` and a₂ = 0.
    """

    variables: Array
    row1: Array
    row2: Array
    a1: Array
    a2: Array


def bound_row_mask(A: SparseOperator, cones: ConeKernels) -> Array:
    """Return a mask, of shape (m,), of the linear rows that have one entry."""
    return (A.row_nnz() == 1) & (A.backend.xp.arange(A.shape[0]) < cones.n_linear)


def _candidates_among(A: SparseOperator, columns: Array, is_bound: Array) -> _Candidates:
    """Return those of these columns that have one or two entries outside the rows marked by `is_bound`."""
    xp = A.backend.xp
    # The entries come sorted by their column's position in `columns`, and then by row.
    position, row, value = A.take_columns(columns).transposed().nonzeros()
    term_entries = xp.flatnonzero(~is_bound[row])
    starts = xp.searchsorted(position[term_entries], xp.arange(len(columns) + 1))
    counts = xp.diff(starts)
    chosen = xp.flatnonzero((counts == 1) | (counts == 2))
    # These index `row` and `value`. They are the same entry for a column that has only one.
    first = term_entries[starts[chosen]]
    last = term_entries[starts[chosen + 1] - 1]
    return _Candidates(
        variables=columns[chosen],
        row1=row[first].astype(np.int64),
        row2=row[last].astype(np.int64),
        a1=value[first],
        a2=(first != last) * value[last],
    )


def _fit_kappa(A: SparseOperator, candidates: _Candidates) -> tuple[Array, Array]:
    """Return κ for each candidate t, and whether its second row is κ times its first, once t is left out of both.

    Comparing the rows entry by entry would be slow, so they are compared by their products z₁ and z₂ with two random
    vectors, `probes`, of shape (2, n). κ is the least-squares fit of z₂ = κ·z₁. A candidate with one row gets κ = 0,
    and passes.
    """
    xp = A.backend.xp
    variables, row1, row2, a1, a2 = candidates
    probes = random_numbers(A.backend, A.shape[1], 2)
    A_probes = xp.stack([A.times(probe) for probe in probes])
    # These have the shape (2, n_candidates).
    z1 = A_probes[:, row1] - a1 * probes[:, variables]
    z2 = A_probes[:, row2] - a2 * probes[:, variables]
    # With one row, z₂ is made 0, which gives κ = 0 and passes the test as 0 ≤ 0. z₁ is 0 for a cone's head that holds
    # only t, hence the floor on the divisor.
    z2 *= row1 != row2
    kappa = (z1 * z2).sum(axis=0) / xp.maximum((z1 * z1).sum(axis=0), np.finfo(float).tiny)
    is_parallel = abs(z2 - kappa * z1).sum(axis=0) <= PARALLEL_TOL * abs(z2).sum(axis=0)
    return kappa, is_parallel


def _has_least_rank_in_both_rows(xp: ModuleType, ranks: Array, row1: Array, row2: Array) -> Array:
    """Return a mask of the terms that have the least rank among all terms in each of their two rows.

    The ranks are distinct integers ≥ 0, so no two marked terms share a row.
    """
    base = int(ranks.max()) + 1 if len(ranks) else 1
    # The keys row·base + rank sort by row and then by rank, so a row's first key holds its least rank.
    keys = xp.sort(xp.concatenate((row1 * base + ranks, row2 * base + ranks)))
    least_in_row1 = keys[xp.searchsorted(keys, row1 * base)] % base
    least_in_row2 = keys[xp.searchsorted(keys, row2 * base)] % base
    return (least_in_row1 == ranks) & (least_in_row2 == ranks)


def _row_terms(
    xp: ModuleType, candidates: _Candidates, is_parallel: Array, column_nnz: Array, cones: ConeKernels
) -> Array:
    """Return the indices of the candidates whose term is one linear row or two parallel ones, no two sharing a row.

    Of the candidates in a row, the one whose column of A has the fewest entries wins, being the likeliest to be the
    auxiliary variable. Ties go to the first. `is_parallel`, from `_fit_kappa`, has an entry for each candidate, and
    `column_nnz` one for each column of A.
    """
    variables, row1, row2, _, _ = candidates
    # As row1 ≤ row2, both rows are linear if the second is.
    eligible = xp.flatnonzero((row2 < cones.n_linear) & is_parallel)
    # This orders by the count of entries and then by position, which also makes the ranks distinct.
    ranks = column_nnz[variables[eligible]].astype(np.int64) * len(variables) + eligible
    return eligible[_has_least_rank_in_both_rows(xp, ranks, row1[eligible], row2[eligible])]


def _cone_terms(A: SparseOperator, candidates: _Candidates, blocks: Array, cones: ConeKernels) -> Array:
    """Return the indices of the candidates whose only row is the head of a second-order cone, and holds nothing else.

    `blocks` has the block of each candidate's first row.
    """
    row1 = candidates.row1
    # The second-order cones follow the linear rows, and come before the exponential and power cones. `layout.soc` has
    # the size of each.
    soc_end = cones.n_linear + len(cones.layout.soc)
    is_soc_head = (cones.heads[blocks] == row1) & (blocks >= cones.n_linear) & (blocks < soc_end)
    return A.backend.xp.flatnonzero(is_soc_head & (row1 == candidates.row2) & (A.row_nnz()[row1] == 1))


def find_epigraphs(A: SparseOperator, P: SparseOperator | None, cones: ConeKernels) -> Epigraphs | None:
    """Return variables that can be eliminated, no two of which share a row.

    Sharing no row keeps their block of the Newton matrix diagonal. Return None if there are too few to be worth it, or
    if no variable would be left.
    """
    xp = A.backend.xp
    n = A.shape[1]
    column_nnz = A.column_nnz()
    may_qualify = column_nnz <= MAX_COLUMN_ENTRIES
    if P is not None:
        # The variable's row of P may hold its diagonal entry, but nothing else.
        may_qualify &= P.row_nnz() == (P.diagonal() != 0)
    columns = xp.flatnonzero(may_qualify)
    # Even if all of these qualified they would be too few, so the search is saved.
    if len(columns) <= MIN_ELIMINATED_FRACTION * n:
        return None

    candidates = _candidates_among(A, columns, bound_row_mask(A, cones))
    kappa, is_parallel = _fit_kappa(A, candidates)
    in_rows = _row_terms(xp, candidates, is_parallel, column_nnz, cones)
    blocks = cones.block_of_row[candidates.row1]
    in_cones = _cone_terms(A, candidates, blocks, cones)
    if not MIN_ELIMINATED_FRACTION * n < len(in_rows) + len(in_cones) < n:
        return None

    cone_blocks = blocks[in_cones]
    head_entries = candidates.a1[in_cones]
    # The block of a linear row has the same index as the row.
    return Epigraphs(
        variables=xp.concatenate((candidates.variables[in_rows], candidates.variables[in_cones])),
        first_block=xp.concatenate((candidates.row1[in_rows], cone_blocks)),
        second_block=xp.concatenate((candidates.row2[in_rows], cone_blocks)),
        a1=xp.concatenate((candidates.a1[in_rows], head_entries)),
        a2=xp.concatenate((candidates.a2[in_rows], head_entries)),
        kappa=xp.concatenate((kappa[in_rows], -xp.ones(len(in_cones)))),
        n_row_terms=len(in_rows),
    )
