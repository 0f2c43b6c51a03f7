"""Writing the two-sided constraints of an LP or a QP as a `Problem`, for the readers of MPS and MATLAB files."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.aliases import HostArray
from ..cones import Cones
from ..problem import Problem


def ranged_problem(q: HostArray, A: sp.csr_array, lower: HostArray, upper: HostArray, P: Any = None) -> Problem:
    """Return "minimise ½x'Px + q'x subject to lower ≤ Ax ≤ upper" as a `Problem`, whose form is Ax + s = b, s ∈ K.

    A has shape (m, n), and the bounds have shape (m,) and may be infinite. With aᵢ' as row i of A, the problem's rows
    are first the equalities (lowerᵢ = upperᵢ), then aᵢ'x + s = upperᵢ for the other finite upper bounds, and then
    −aᵢ'x + s = −lowerᵢ for the other finite lower bounds. The equalities have s = 0, and the last two kinds s ≥ 0. P is
    a matrix of shape (n, n), or None for a linear objective.
    """
    is_equality = lower == upper
    has_upper = np.isfinite(upper) & ~is_equality
    has_lower = np.isfinite(lower) & ~is_equality
    rows = sp.vstack([A[is_equality], A[has_upper], -A[has_lower]], format="csr")
    b = np.r_[upper[is_equality], upper[has_upper], -lower[has_lower]]
    cones = Cones(zero=int(is_equality.sum()), nonneg=int(has_upper.sum() + has_lower.sum()))
    return Problem(q, rows, b, cones, P)
