"""Refusing a quadratic term that is not convex, since a stationary point of it need not be optimal."""

from __future__ import annotations

import math
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh_tridiagonal, lapack

from ..backends import get_backend, is_sparse, on_device, read_only
from ..backends.cupy import resident
from ..linsys.dense import add_to_diagonal
from ..linsys.lanczos import lanczos_recurrence, random_vector
from ..operators import CallerOperator, Operator, as_operator, as_stored
from ..validation import as_matrix, is_operator

# Data printed to six digits, as public collections are, can have eigenvalues this far below 0 relative to its norm.
PRINTING_ERROR = 1e-5
# A variable with small entries can hide real negative curvature behind a large norm, as in diag(1e8, −1). So there an
# eigenvalue counts as rounding only up to this size, or up to this share of the norm, which float64 sums can leave.
LARGEST_ROUNDING, ARITHMETIC_ROUNDING = 1e-2, 1e-12
# Up to this order a sparse matrix is tested exactly, by a dense Cholesky factorisation.
MAX_DENSE_ORDER = 1000
# k Lanczos steps resolve the end of a spectrum to about 1/k² of its width.
LANCZOS_STEPS = 100


def _spectrum_ends(operator: Operator) -> tuple[float, float]:
    """Estimate the lowest eigenvalue and the norm. Ritz values lie inside the spectrum, so a negative one is proof."""
    steps = lanczos_recurrence(operator.backend, operator.times, random_vector(operator.backend, operator.shape[0]))
    diagonal, couplings = np.array([step[1:] for step in islice(steps, min(LANCZOS_STEPS, 2 * operator.shape[0]))]).T
    values = eigvalsh_tridiagonal(diagonal, couplings[:-1])
    return float(values[0]), float(abs(values).max())


def _lanczos_is_convex(operator: Operator) -> bool:
    lowest, norm = _spectrum_ends(operator)
    return lowest >= -PRINTING_ERROR * norm


def _has_cholesky(dense: np.ndarray, shift: float) -> bool:
    dense[np.diag_indices_from(dense)] += shift
    return lapack.dpotrf(dense, overwrite_a=True)[1] == 0


def _matrix_is_convex(matrix: Any) -> bool:
    diagonal = matrix.diagonal()
    row_sums = np.asarray(abs(matrix) @ np.ones(len(diagonal)))
    if (2 * diagonal >= row_sums).all():
        return True
    backend, is_large = get_backend("numpy"), sp.issparse(matrix) and len(diagonal) > MAX_DENSE_ORDER
    if not is_large and sp.issparse(matrix):
        matrix = matrix.toarray()
    # First with a unit diagonal, which does not depend on the units of the variables.
    scale = 1.0 / np.sqrt(np.maximum(diagonal, PRINTING_ERROR**2 * row_sums.max()))
    if is_large:
        scaled = sp.csr_array(sp.diags_array(scale) @ matrix @ sp.diags_array(scale))
        if _least_minor(scaled) >= -PRINTING_ERROR and _lanczos_is_convex(as_operator(backend, scaled)):
            return True
    else:
        scaled = matrix * scale * scale[:, None]
        if _has_cholesky(scaled, PRINTING_ERROR * min(float(np.linalg.norm(scaled)), math.sqrt(len(scaled)))):
            return True
    # That magnifies the rounding in a variable with next to no curvature, so the matrix as it stands has a say too.
    lowest, norm = _spectrum_ends(as_operator(backend, matrix))
    allowed = min(PRINTING_ERROR * norm, max(LARGEST_ROUNDING, ARITHMETIC_ROUNDING * norm))
    if is_large:
        return min(lowest, _least_minor(matrix)) >= -allowed
    return _has_cholesky(np.array(matrix), allowed)


def _least_minor(matrix: sp.csr_array) -> float:
    """Return the lowest eigenvalue of any principal submatrix of order 1 or 2, which Lanczos steps might miss."""
    diagonal, upper = matrix.diagonal(), sp.triu(matrix, 1, format="coo")
    first, second = diagonal[upper.row], diagonal[upper.col]
    pairs = 0.5 * (first + second) - np.hypot(0.5 * (first - second), upper.data)
    return float(pairs.min(initial=diagonal.min()))


def _passes_on_device(matrix: Any) -> bool:
    """The first tests of `_matrix_is_convex`, which nearly every convex matrix passes, on the GPU where it lies."""
    backend = get_backend("cupy")
    xp, stored = backend.xp, as_stored(backend, resident.on_current_gpu(matrix))
    diagonal, row_sums = stored.diagonal(), stored.row_sums()
    if bool((2 * diagonal >= row_sums).all()):
        return True
    if bool(((diagonal <= 0) & (row_sums > 0)).any()):
        return False
    scale = 1.0 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
    scaled = stored.scaled(scale, scale)
    if is_sparse(matrix) and len(scale) > MAX_DENSE_ORDER:
        return float(stored.row_norms(scale, scale).max()) <= 1 + PRINTING_ERROR and _lanczos_is_convex(scaled)
    dense = scaled.dense()
    add_to_diagonal(dense, PRINTING_ERROR * math.sqrt(int(xp.count_nonzero(diagonal))))
    try:
        backend.cholesky(dense)
    except np.linalg.LinAlgError:
        return False
    return True


def check_convex(matrix: Any, name: str) -> None:
    """Raise `ValueError` if the matrix or operator has negative curvature beyond what rounding explains."""
    if matrix is None or not matrix.shape[0]:
        return
    if is_operator(matrix):
        is_convex = _lanczos_is_convex(CallerOperator(get_backend("numpy"), matrix, name))
    elif on_device(matrix):
        is_convex = _passes_on_device(matrix) or _matrix_is_convex(as_matrix(matrix, name))
    else:
        is_convex = _matrix_is_convex(read_only(matrix))
    if not is_convex:
        raise ValueError(
            f"the problem is not convex: {name} is not positive semidefinite. "
            "For an indefinite quadratic over a ball, use gpusocp.trust_region"
        )
