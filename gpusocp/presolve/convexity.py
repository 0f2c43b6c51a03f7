"""Refusing a quadratic term that is not convex, since a stationary point of it need not be optimal."""

from __future__ import annotations

import math
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh_tridiagonal, lapack

from ..backends import get_backend
from ..linsys.lanczos import random_vector, recurrence
from ..operators import CallerOperator, Operator, as_operator
from ..validation import is_operator

# Data printed to six digits, as public collections are, can have eigenvalues this far below 0 relative to its norm.
ROUNDING = 1e-5
# Up to this order a sparse matrix is tested exactly, by a dense Cholesky factorisation.
MAX_DENSE_ORDER = 1000
# k Lanczos steps resolve the end of a spectrum to about 1/k² of its width.
LANCZOS_STEPS = 100


def _lanczos_is_convex(operator: Operator) -> bool:
    """Ritz values lie inside the spectrum, so a negative one is proof."""
    steps = recurrence(operator.backend, operator.times, random_vector(operator.backend, operator.shape[0]))
    diagonal, couplings = np.array([step[1:] for step in islice(steps, min(LANCZOS_STEPS, 2 * operator.shape[0]))]).T
    values = eigvalsh_tridiagonal(diagonal, couplings[:-1])
    return bool(values[0] >= -ROUNDING * abs(values).max())


def _matrix_is_convex(matrix: Any) -> bool:
    diagonal = matrix.diagonal()
    row_sums = np.asarray(abs(matrix) @ np.ones(len(diagonal)))
    if (2 * diagonal >= row_sums).all():
        return True
    # With a unit diagonal, a small variable's negative curvature cannot hide behind a large one's.
    scale = 1.0 / np.sqrt(np.maximum(diagonal, ROUNDING**2 * row_sums.max()))
    if sp.issparse(matrix) and len(diagonal) > MAX_DENSE_ORDER:
        scaled = sp.csr_array(sp.diags_array(scale) @ matrix @ sp.diags_array(scale))
        minors_pass = scaled.diagonal().min() >= -ROUNDING and abs(scaled).max() <= 1 + ROUNDING
        return minors_pass and _lanczos_is_convex(as_operator(get_backend("numpy"), scaled))
    scaled = (matrix.toarray() if sp.issparse(matrix) else matrix) * scale * scale[:, None]
    scaled[np.diag_indices_from(scaled)] += ROUNDING * min(float(np.linalg.norm(scaled)), math.sqrt(len(scaled)))
    return lapack.dpotrf(scaled, overwrite_a=True)[1] == 0


def check_convex(matrix: Any, name: str) -> None:
    if matrix is None or not matrix.shape[0]:
        return
    if is_operator(matrix):
        is_convex = _lanczos_is_convex(CallerOperator(get_backend("numpy"), matrix, name))
    else:
        is_convex = _matrix_is_convex(matrix)
    if not is_convex:
        raise ValueError(
            f"the problem is not convex: {name} is not positive semidefinite. "
            "For an indefinite quadratic over a ball, use gpusocp.trust_region"
        )
