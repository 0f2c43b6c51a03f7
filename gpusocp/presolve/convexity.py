"""Refusing a quadratic term that is not convex, since a stationary point of it need not be optimal.

`Solver` and the batches call `check_convex` on the symmetric matrix M (P or H) of order n. It passes if its lowest
eigenvalue λ_min is nonnegative up to rounding. Where M can be factored, λ_min > −τ is tested exactly, by a Cholesky
factorisation of M + τI. A large sparse matrix or an operator gets Lanczos steps instead. Their Ritz values lie inside
the spectrum, so a refusal is always right, while slight negative curvature may be missed.
"""

from __future__ import annotations

import math
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh_tridiagonal, lapack

from ..backends import HostArray, get_backend, is_sparse, on_device, read_only
from ..backends.cupy import resident
from ..linsys.dense import add_to_diagonal
from ..linsys.lanczos import lanczos_recurrence, random_vector
from ..operators import CallerOperator, Operator, as_operator, as_stored
from ..validation import as_matrix, is_operator

# Data printed to six digits, as public collections are, can have eigenvalues this far below 0 relative to its norm.
PRINTING_ERROR = 1e-5
# A variable with small entries can hide real negative curvature behind a large norm, as in diag(1e8, −1). So in the
# unscaled matrix a negative eigenvalue counts as rounding only up to this absolute size...
LARGEST_ROUNDING = 1e-2
# ...or up to this fraction of the norm, which float64 sums can leave.
ARITHMETIC_ROUNDING = 1e-12
# Up to this order a sparse matrix is tested exactly, by a dense Cholesky factorisation.
MAX_DENSE_ORDER = 1000
# k Lanczos steps resolve the end of a spectrum to about 1/k² of its width.
LANCZOS_STEPS = 100


def _estimate_spectrum(operator: Operator) -> tuple[float, float]:
    """Return the lowest Ritz value and the largest in size, which estimate λ_min from above and ‖M‖₂ from below."""
    backend = operator.backend
    order = operator.shape[0]
    steps = lanczos_recurrence(backend, operator.times, random_vector(backend, order))
    # Each step is a Lanczos vector followed by its entries α and β of the tridiagonal matrix.
    # Rounding costs the vectors their orthogonality, so a small matrix gets twice as many steps as its order.
    coefficients = [step[1:] for step in islice(steps, min(LANCZOS_STEPS, 2 * order))]
    diagonal, off_diagonal = np.array(coefficients).T
    # The last β couples to a vector that was never used, so it lies outside the tridiagonal matrix.
    ritz_values = eigvalsh_tridiagonal(diagonal, off_diagonal[:-1])
    return float(ritz_values[0]), float(abs(ritz_values).max())


def _passes_lanczos_test(operator: Operator) -> bool:
    lowest, norm = _estimate_spectrum(operator)
    return lowest >= -PRINTING_ERROR * norm


def _has_cholesky(dense: HostArray, shift: float) -> bool:
    """Return whether M + shift·I is positive definite. `dense` holds M, and is overwritten."""
    dense[np.diag_indices_from(dense)] += shift
    _, info = lapack.dpotrf(dense, overwrite_a=True)
    return info == 0


def _lowest_2x2_eigenvalue(matrix: sp.csr_array) -> float:
    """Return the lowest eigenvalue of any principal submatrix of order 1 or 2, which Lanczos steps might miss.

    For [[a, c], [c, b]] it is (a + b)/2 − √(((a − b)/2)² + c²). By interlacing, the result is at least λ_min.
    """
    diagonal = matrix.diagonal()
    upper = sp.triu(matrix, 1, format="coo")
    a = diagonal[upper.row]
    b = diagonal[upper.col]
    eigenvalues = 0.5 * (a + b) - np.hypot(0.5 * (a - b), upper.data)
    return float(eigenvalues.min(initial=diagonal.min()))


def _passes_scaled(matrix: HostArray | sp.csr_array, scale: HostArray) -> bool:
    """Return whether SMS has no eigenvalue below −`PRINTING_ERROR` times its size, for S = diag(scale)."""
    if isinstance(matrix, np.ndarray):
        scaled = matrix * scale * scale[:, None]
        # The size is the Frobenius norm, but at most √n, which is that of the identity. Without the cap, the large
        # off-diagonal entries that make a matrix indefinite would also widen its allowance.
        size = min(float(np.linalg.norm(scaled)), math.sqrt(len(scaled)))
        return _has_cholesky(scaled, PRINTING_ERROR * size)
    scaled_sparse = sp.csr_array(sp.diags_array(scale) @ matrix @ sp.diags_array(scale))
    # A sparse matrix here is too large to factor. With a unit diagonal, its submatrices of order 2 have a size near 1.
    passes_2x2_test = _lowest_2x2_eigenvalue(scaled_sparse) >= -PRINTING_ERROR
    return passes_2x2_test and _passes_lanczos_test(as_operator(get_backend("numpy"), scaled_sparse))


def _passes_unscaled(matrix: HostArray | sp.csr_array) -> bool:
    """Return whether λ_min of the matrix as it stands is within the rounding that the module's constants allow."""
    lowest, norm = _estimate_spectrum(as_operator(get_backend("numpy"), matrix))
    allowed = min(PRINTING_ERROR * norm, max(LARGEST_ROUNDING, ARITHMETIC_ROUNDING * norm))
    if isinstance(matrix, np.ndarray):
        return _has_cholesky(np.array(matrix), allowed)  # on a copy, since the test overwrites it
    # Both values are at least λ_min, so the lower is the better estimate.
    return min(lowest, _lowest_2x2_eigenvalue(matrix)) >= -allowed


def _passes_on_host(matrix: Any) -> bool:
    """Return whether a dense or sparse host matrix passes any of three tests, of which the cheapest comes first."""
    diagonal = matrix.diagonal()
    row_sums = np.asarray(abs(matrix) @ np.ones(len(diagonal)))
    # Diagonal dominance, Mᵢᵢ ≥ Σ |Mᵢⱼ| over j ≠ i, is enough by Gershgorin's theorem.
    if (2 * diagonal >= row_sums).all():
        return True
    if sp.issparse(matrix) and len(diagonal) <= MAX_DENSE_ORDER:
        matrix = matrix.toarray()
    # Scaled to a unit diagonal, the matrix does not depend on the units of the variables. But that magnifies the
    # rounding in a variable with almost no curvature, so the matrix may also pass as it stands.
    # The floor keeps the scale finite where a diagonal entry is 0 or negative. It is positive, since a zero
    # matrix has passed above.
    scale = 1.0 / np.sqrt(np.maximum(diagonal, PRINTING_ERROR**2 * row_sums.max()))
    return _passes_scaled(matrix, scale) or _passes_unscaled(matrix)


def _passes_on_device(matrix: Any) -> bool:
    """Return whether a matrix on a GPU is diagonally dominant, or is convex when scaled to a unit diagonal.

    Nearly every convex matrix passes one of these tests, and so is never downloaded. False leaves it to the host.
    """
    backend = get_backend("cupy")
    xp = backend.xp
    # `stored` is the matrix on the current GPU. Its `row_sums` are Σⱼ |Mᵢⱼ|, `scaled(l, r)` is diag(l)·M·diag(r), and
    # `row_norms(l, r)` are the largest entries in size of that product's rows.
    stored = as_stored(backend, resident.on_current_gpu(matrix))
    diagonal = stored.diagonal()
    row_sums = stored.row_sums()
    if bool((2 * diagonal >= row_sums).all()):
        return True
    # A nonzero row without a positive diagonal entry cannot be scaled.
    if bool(((diagonal <= 0) & (row_sums > 0)).any()):
        return False
    # Only zero rows get the 1. The host's floor is not needed, because a failure here is not final.
    scale = 1.0 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
    scaled = stored.scaled(scale, scale)
    if is_sparse(matrix) and len(scale) > MAX_DENSE_ORDER:
        # With a unit diagonal, the submatrices of order 2 are semidefinite if no entry exceeds 1 in size.
        largest_entry = float(stored.row_norms(scale, scale).max())
        return largest_entry <= 1 + PRINTING_ERROR and _passes_lanczos_test(scaled)
    dense = scaled.dense()
    # The square root is the Frobenius norm of the scaled diagonal. Zero rows aside, it is the √n of `_passes_scaled`.
    add_to_diagonal(dense, PRINTING_ERROR * math.sqrt(int(xp.count_nonzero(diagonal))))
    try:
        backend.cholesky(dense)
    except np.linalg.LinAlgError:
        return False
    return True


def check_convex(matrix: Any, name: str) -> None:
    """Raise `ValueError` if a symmetric matrix or operator has negative curvature beyond what rounding explains.

    `matrix` may be None, which passes. `name` is what the message calls it.
    """
    if matrix is None or not matrix.shape[0]:
        return
    if is_operator(matrix):
        # The steps run on the host even for an operator on a GPU, to which `CallerOperator` moves each vector.
        is_convex = _passes_lanczos_test(CallerOperator(get_backend("numpy"), matrix, name))
    elif on_device(matrix):
        # `as_matrix` downloads it.
        is_convex = _passes_on_device(matrix) or _passes_on_host(as_matrix(matrix, name))
    else:
        is_convex = _passes_on_host(read_only(matrix))  # a view that protects the caller's entries
    if not is_convex:
        raise ValueError(
            f"the problem is not convex: {name} is not positive semidefinite. "
            "For an indefinite quadratic over a ball, use gpusocp.trust_region"
        )
