"""Moving a solution by its own error, so that CVXPY can evaluate the user's atoms at it.

CVXPY computes `problem.value` from x. A solution satisfies Ax + s = b only to the tolerance, so an entry of b − Ax that
is 0 at the optimum may come out as −1e-13, where an entropy is −inf and a square root is NaN. The arguments of such
atoms are the sign-constrained entries of the cones. The data is CVXPY's, and so is on the host.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from ..cones import Cones

# An argument is kept above this fraction of its summands, so that it is positive in whatever order they are added.
MARGIN = 8 * np.finfo(float).eps
# A correction can push other arguments below 0, which the next round then includes.
MAX_ROUNDS = 6
# A correction is refused if it changes a constraint by more than this multiple of the largest shortfall that it mends.
MAX_AMPLIFICATION = 100.0
# The shortfalls can differ by many orders, and the smallest must be made up too.
LSQR_TOL = 1e-10


def _argument_selector(cones: Cones) -> sp.csr_array:
    """Return S such that S·s ≥ 0 for every s in the cones, with two rows for each cone that is not linear.

    CVXPY writes u·v ≥ ‖w‖² as the second-order cone (u + v, u − v, 2w), so there S takes s₀ + s₁ and s₀ − s₁. It takes
    the last two entries of an exponential cone, and the first two of a power cone. A second-order cone of size 1 or 2
    is linear, and gets no rows.

    The entries of s are in the order zero, nonnegative, second-order, exponential, power. `cones` must have no free
    entries and no rotated cones, and CVXPY's never do.
    """
    identity = sp.eye_array(cones.size, format="csr")
    sizes = np.asarray(cones.soc, dtype=np.int64)
    # These are the indices in s of each cone's first entry.
    heads = (cones.zero + cones.nonneg + np.cumsum(sizes) - sizes)[sizes > 2]
    exponential = cones.zero + cones.nonneg + sizes.sum() + 3 * np.arange(cones.exp)
    # The power cones come last, and are counted from the end. The order of the rows of S does not matter.
    power = cones.size - 3 * (1 + np.arange(len(cones.power)))
    entries = np.concatenate((exponential + 1, exponential + 2, power, power + 1))
    parts = (identity[heads] + identity[heads + 1], identity[heads] - identity[heads + 1], identity[entries])
    return sp.csr_array(sp.vstack(parts))


def move_into_domains(
    constraints: sp.csc_array, bounds: np.ndarray, cones: Cones, x: np.ndarray, s: np.ndarray
) -> np.ndarray:
    """Return x with a small change that makes the arguments of all atoms positive, or x itself if there is none.

    (x, s) solves constraints·x + s = bounds with s in `cones`, where `constraints` has shape (m, n). The arguments are
    b − Ax, with A = S·constraints and b = S·bounds for the S of `_argument_selector`. An argument is *short* if it is
    below its margin for rounding, or is 0 and depends on x. The change is weights∘z, for the z of least norm that gives

        (b − A(x + weights∘z))ᵢ = targetᵢ   for each short argument i,

    in the least-squares sense if these equations conflict.
    """
    # Linear cones have no such arguments.
    if cones.size == cones.zero + cones.nonneg:
        return x
    selector = _argument_selector(cones)
    A = sp.csr_array(selector @ constraints)
    b = selector @ bounds
    arguments = b - A @ x
    margins = MARGIN * (abs(b) + abs(A) @ abs(x))
    is_variable = abs(A).sum(axis=1) > 0
    is_short = (arguments < margins) | (is_variable & (arguments == 0))
    if not is_short.any():
        return x

    # The solver's own slack is in the cones, so it is the natural target. It may be exactly 0, where a ratio of two
    # arguments has no value, so a negative argument is at least reflected.
    floor = MARGIN**2 * abs(x).max()  # keeps the targets and the weights positive where x has zeros
    # A target is at least twice the margin, so that an inexact correction still clears the margin itself.
    targets = np.maximum(np.maximum(selector @ s, -arguments), 2 * margins + floor)
    # Each variable moves in proportion to its size, so that the units of the variables do not matter.
    weights = abs(x) + floor
    for _ in range(MAX_ROUNDS):
        rows = np.flatnonzero(is_short)
        weighted = A[rows] @ sp.diags_array(weights)
        # The equations are scaled to rows of unit norm, so that LSQR's tolerance treats them alike.
        norms = np.sqrt(weighted.power(2).sum(axis=1))
        # A row of zeros, such as a constant argument's, cannot be mended. It stays 0, and so does not affect z.
        norms[norms == 0] = 1.0
        shortfalls = targets[rows] - arguments[rows]
        normalised = sp.diags_array(1.0 / norms) @ weighted
        relative_change = lsqr(normalised, -shortfalls / norms, atol=LSQR_TOL, btol=LSQR_TOL)[0]
        change = weights * relative_change
        is_newly_short = ~is_short & (b - A @ (x + change) < margins)
        if not is_newly_short.any():
            break
        is_short |= is_newly_short

    # Nearly dependent equations can ask for a large change, which would spoil the other constraints.
    # If the rounds ran out, the last change is judged in the same way, though it leaves some argument short.
    allowed = MAX_AMPLIFICATION * (abs(shortfalls).max() + MARGIN * (abs(constraints) @ abs(x)))
    return x + change if (abs(constraints @ change) <= allowed).all() else x
