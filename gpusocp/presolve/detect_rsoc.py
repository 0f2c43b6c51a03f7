"""Finding rotated cones that are written as plain ones, for `OriginalProblem` and for batches.

CVXPY writes u·v ≥ ‖w‖², and so every square, root, power and reciprocal, as the plain cone (u + v, u − v, 2w). Where u
is far larger than v, the first two entries agree in their leading digits, and v is lost to any measure of the cone as
a whole. Such a cone is recognised by A, of shape (m, n): its rows for u + v and u − v have the same coefficients up to
sign. A false match does no harm, since every second-order cone can be written as a rotated one.

A cone's first row is its *head*, and the others are its *tail*. Rows are compared through a *signature*: one number for
each row, computed with generic weights, which is equal for two rows that agree up to signs.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..backends import Array, ConeKernels
from ..cones.rotation import Rotation
from ..operators import Operator
from ..operators.magnitudes import distinct_weights

# Signatures within this relative distance are equal, since two rows' products may be summed in different orders.
SIGNATURE_TOL = 1e-12


def _signatures(A: Operator, is_head: Array, is_tail: Array) -> Iterator[Array]:
    """Yield signatures of shape (m, ...). The rows u + v and u − v should agree in at least one of them.

    The masks, of shape (m,), mark the rows of the candidate cones. With distinct weights w between ½ and 1½, a matrix
    with known entries needs only the signature maxⱼ |Aᵢⱼ|·wⱼ.

    An operator shows only sums |Σⱼ Aᵢⱼ·wⱼ|, which agree once the variables of either u or v have the weight 0. So the
    variables that occur in both heads and tails are numbered, and are split in two by each binary digit of their
    numbers. Where u or v has at most one variable, one of those splits sets it apart.
    """
    xp = A.backend.xp
    n_rows, n_columns = A.shape
    weights = distinct_weights(xp, n_columns)
    if A.is_explicit:
        # `row_norms(left, right)` is the ∞-norm of each row of diag(left)·A·diag(right). In a batch A has one more
        # axis.
        batch_axes = [1] * len(A.batch_shape)
        yield A.row_norms(xp.ones((n_rows, *batch_axes)), weights.reshape(n_columns, *batch_axes))
        return
    # Distinct weights on the rows keep the entries of a column from cancelling.
    occurs_in_head = A.transposed_times(is_head * distinct_weights(xp, n_rows)) != 0
    occurs_in_tail = A.transposed_times(is_tail * distinct_weights(xp, n_rows)) != 0
    # A variable that is not shared repeats the number before it. If it is in no head, it gets the weight 0 below, and
    # if there is no shared variable at all, nothing is yielded.
    numbers = xp.cumsum(occurs_in_head & occurs_in_tail)
    for position in range(int(numbers[-1]).bit_length()):
        digits = numbers // 2**position % 2
        for digit in (0, 1):
            yield abs(A.times(weights * occurs_in_head * (digits == digit)))


def detect_rsoc(A: Operator, cones: ConeKernels, n_plain: int) -> Rotation:
    """Return the map (u + v, u − v) ↦ √2·(u, v) for each cone in which a row of the tail matches the head.

    Only the first `n_plain` second-order cones are searched, since the caller declared the rest as rotated, and only
    those of three or more entries. In a batch, a match in any problem counts for all.
    """
    backend = A.backend
    xp = backend.xp
    sizes = cones.sizes[:n_plain]
    # Without columns all rows are empty, so none could match.
    if not (A.shape[1] and (sizes > 2).any()):
        return Rotation(cones)  # the identity

    # The blocks are the `n_linear` linear rows, one each, and then the cones. `heads` has the first row of each.
    is_candidate_block = np.zeros(cones.n_blocks, bool)
    is_candidate_block[cones.n_linear : cones.n_linear + n_plain] = sizes > 2
    is_candidate_row = backend.asarray(is_candidate_block)[cones.block_of_row]
    head_of_row = cones.heads[cones.block_of_row]
    is_tail = is_candidate_row & (head_of_row != xp.arange(cones.size))

    matches_head = xp.zeros_like(is_tail)
    for signature in _signatures(A, is_candidate_row & ~is_tail, is_tail):
        # The inequality is strict, so that two empty rows do not match.
        agrees = abs(signature - signature[head_of_row]) < SIGNATURE_TOL * signature
        matches_head |= agrees.any(axis=1) if A.batch_shape else agrees

    # The first match in each cone is its row u − v, by which `Rotation` knows the cone. `starts` has the cones' first
    # rows.
    matching_rows = backend.to_host(xp.flatnonzero(matches_head & is_tail))
    cone_of_match = np.searchsorted(cones.starts, matching_rows, side="right")
    _, first_in_each_cone = np.unique(cone_of_match, return_index=True)
    return Rotation(cones, matching_rows[first_in_each_cone])
