"""Finding rotated cones that are written as plain ones.

CVXPY writes u·v ≥ ‖w‖², and so every square, root, power and reciprocal, as the plain cone (u + v, u − v, 2w). Where u
is far larger than v, the first two entries agree in their leading digits, and v is lost to any measure of the cone as
a whole. The data shows the disguise: the two rows have the same coefficients up to sign. A cone that only looks so
loses nothing by being rotated.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..backends import Array, ConeKernels
from ..cones.rotation import Rotation
from ..operators import Operator
from ..operators.magnitudes import distinct_weights

# Two rows' products may be summed in different orders.
SAME_SHARE = 1e-12


def _signatures(A: Operator, is_head: Array, is_tail: Array) -> Iterator[Array]:
    """Yield vectors with a number for each row. Rows that agree up to signs have the same one in at least one."""
    xp, (rows, columns) = A.backend.xp, A.shape
    weights, width = distinct_weights(xp, columns), [1] * len(A.batch_shape)
    if A.is_explicit:
        yield A.row_norms(xp.ones((rows, *width)), weights.reshape(columns, *width))
        return
    # An operator shows only sums. These agree once the variables of one half are set to 0, and where that half has at
    # most one variable, some binary digit of the variables' numbers sets it apart.
    in_heads, in_tails = (A.transposed_times(marks * distinct_weights(xp, rows)) != 0 for marks in (is_head, is_tail))
    numbers = xp.cumsum(in_heads & in_tails)
    for digit in range(int(numbers[-1]).bit_length()):
        is_set = numbers // 2**digit % 2
        yield from (abs(A.times(weights * in_heads * (is_set == value))) for value in (0, 1))


def detect_rsoc(A: Operator, cones: ConeKernels, plain: int) -> Rotation:
    """Return the rotation that restores those of the first `plain` cones that are rotated ones, in any of a batch."""
    backend, sizes = A.backend, cones.sizes[:plain]
    if not (A.shape[1] and (sizes > 2).any()):
        return Rotation(cones)
    is_candidate = np.zeros(cones.n_blocks, bool)
    is_candidate[cones.n_linear : cones.n_linear + plain] = sizes > 2
    in_candidate, head = backend.asarray(is_candidate)[cones.block_of_row], cones.heads[cones.block_of_row]
    is_tail = in_candidate & (head != backend.xp.arange(cones.size))
    is_match = is_tail & False
    for signature in _signatures(A, in_candidate & ~is_tail, is_tail):
        agrees = abs(signature - signature[head]) < SAME_SHARE * signature
        is_match |= agrees.any(axis=1) if A.batch_shape else agrees
    matches = backend.to_host(backend.xp.flatnonzero(is_match & is_tail))
    _, firsts = np.unique(np.searchsorted(cones.starts, matches, side="right"), return_index=True)
    return Rotation(cones, matches[firsts])
