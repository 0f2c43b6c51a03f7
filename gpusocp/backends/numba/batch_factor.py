"""Numba kernels that form, factor and solve the linear systems of a batch of small problems, for `NumbaBatch.factor`.

Each problem has a dense A of shape (size, n), a symmetric P of shape (n, n), a shift, and a weight matrix V. E is the
first `free` rows of A, which are equations, G is the other rows, and V_E and V_G are their parts of V. The system is

    [ P + shift·I + G'V_G·G     E'    ]
    [           E            −V_E⁻¹   ],      of order n + free.

E is not multiplied out as G is, because its huge weights would swamp all other entries. Each matrix is formed and
factored while it is in cache.

The rows of A up to n_linear = starts[0] are linear, and second-order cone c has the rows starts[c] ≤ i < starts[c + 1].
A *block* is one linear row or one cone. V is a block-diagonal `SpectralMatrix`. On a linear row it is `eig_mid`. On a
cone it has the eigenvalues `eig_plus` and `eig_minus` along (1, ±t/‖t‖), and `eig_mid` on the rest, where t is the
cone's part of `tail_vector` without its first entry, and `inverse_tail_norm` is 1/‖t‖.

The problems lie along the last axis of A, P, V's fields and all vectors. For A and P that axis has length 1 if all
problems share one matrix. The factors have the problems along their first axis. A kernel with the arguments `first` and
`last` works on the problems first ≤ k < last. `index` makes an index unsigned, which lets loops vectorise.

Three loops work on the entries start ≤ i < end of vectors. `scale_range(start, end, a, x, out)` writes a·x to `out`,
`add_range` with the same arguments adds it, and `dot_range(start, end, u, v)` returns u'v.
"""

from __future__ import annotations

import math

import numpy as np

from ..aliases import HostArray
from ..spectral import SpectralMatrix
from .one_cone import spectral_factors
from .threads import inline_kernel, kernel
from .vectors import add_range, dot_range, index, scale_range


@inline_kernel
def _load_matrix(stack: HostArray, k: int, out: HostArray, accumulate: bool) -> None:
    """Copy problem k's matrix stack[:, :, k], or the one that all share, to `out`. With `accumulate` it is added."""
    problem = index(min(k, stack.shape[2] - 1))
    for i in range(index(stack.shape[0])):
        for j in range(index(stack.shape[1])):
            out[i, j] = (out[i, j] if accumulate else 0.0) + stack[i, j, problem]


@kernel
def _sqrt_weighted_rows(
    k: int, free: int, starts: HostArray, V: SpectralMatrix, A: HostArray, rows: HostArray, diagonal: HostArray
) -> int:
    """Write the rows of V_G^½·G for problem k, whose matrix is A of shape (size, n), to `rows`. Return their number.

    A linear row with a single nonzero, a bound on one variable, affects only the diagonal of G'V_G·G. It is left out of
    `rows`, and its term is added to `diagonal`, of shape (n,). `rows` has the shape of A, and is filled from the top.
    """
    n_linear = starts[0]
    n = A.shape[1]
    written = 0
    for i in range(free, n_linear):
        # These sums have no branch, so that they vectorise. With one nonzero, the second is its column.
        nnz = column = 0
        for j in range(index(n)):
            nnz += A[i, j] != 0.0
            column += (A[i, j] != 0.0) * np.int64(j)
        if nnz == 1:
            diagonal[column] += V.eig_mid[i, k] * A[i, column] ** 2
        else:
            scale_range(0, n, math.sqrt(V.eig_mid[i, k]), A[i], rows[written])
            written += 1
    for cone in range(len(starts) - 1):
        block = n_linear + cone
        start = starts[cone]
        end = starts[cone + 1]
        sqrt_mid = math.sqrt(V.eig_mid[block, k])
        sqrt_plus = math.sqrt(V.eig_plus[block, k])
        sqrt_minus = math.sqrt(V.eig_minus[block, k])
        inverse_tail_norm = V.inverse_tail_norm[block, k]
        # For the cone's part (a₀, aₜ) of a column of A, `spectral_factors` maps a₀ and t'aₜ to the h and c with
        # V^½·a = (h, sqrt_mid·aₜ + c·t). For each column, `coefficients` holds first t'aₜ and then c.
        coefficients = np.zeros(n)
        for i in range(start + 1, end):
            add_range(0, n, V.tail_vector[i, k], A[i], coefficients)
        for j in range(index(n)):
            rows[written, j], coefficients[j] = spectral_factors(
                A[start, j], coefficients[j], sqrt_mid, sqrt_plus, sqrt_minus, inverse_tail_norm
            )
        for i in range(start + 1, end):
            scale_range(0, n, sqrt_mid, A[i], rows[written + i - start])
            add_range(0, n, V.tail_vector[i, k], coefficients, rows[written + i - start])
        written += end - start
    return written


@kernel
def _lu(matrix: HostArray, pivots: HostArray) -> None:
    """Overwrite a square matrix with its LU factors, by Gaussian elimination with partial pivoting.

    As in LAPACK, L has a unit diagonal that is not stored, and step j exchanges the rows j and pivots[j]. A singular
    matrix gives factors or solutions that are not finite, and no error, so that it does not disturb the other problems.
    """
    order = index(len(matrix))
    for j in range(order):
        next_j = j + index(1)
        pivot = j
        for i in range(next_j, order):
            if abs(matrix[i, j]) > abs(matrix[pivot, j]):
                pivot = i
        pivots[j] = pivot
        if pivot != j:
            for column in range(order):
                matrix[j, column], matrix[pivot, column] = matrix[pivot, column], matrix[j, column]
        inverse_pivot = 1.0 / matrix[j, j]
        for i in range(next_j, order):
            multiplier = matrix[i, j] * inverse_pivot
            matrix[i, j] = multiplier
            for column in range(next_j, order):
                matrix[i, column] -= multiplier * matrix[j, column]


@kernel
def factor_systems(
    first: int,
    last: int,
    free: int,
    starts: HostArray,
    V: SpectralMatrix,
    A: HostArray,
    P: HostArray,
    shifts: HostArray,
    factors: HostArray,
    pivots: HostArray,
) -> None:
    """Form the module's matrix for each problem k, and write its LU factors to factors[k] and pivots[k].

    A P without rows stands for 0. `shifts` has the shape (n_problems,). With order = n + free, `factors` has the shape
    (n_problems, order, order), and `pivots` (n_problems, order).
    """
    n = A.shape[1]
    A_k = np.empty(A.shape[:2])
    rows = np.empty(A.shape[:2])
    gram = np.empty((n, n))
    diagonal = np.empty(n)
    for k in range(first, last):
        # The leading block, P + shift·I + G'V_G·G, is gram + diag(diagonal).
        _load_matrix(A, k, A_k, accumulate=False)
        diagonal[:] = shifts[k]
        n_rows = _sqrt_weighted_rows(k, free, starts, V, A_k, rows, diagonal)
        # There are no rows if G is empty or has only bounds.
        if n_rows:
            np.dot(rows[:n_rows].T, rows[:n_rows], gram)
        else:
            gram[:] = 0.0
        _load_matrix(P, k, gram, accumulate=True)

        matrix = factors[k]
        for i in range(n):
            scale_range(0, n, 1.0, gram[i], matrix[i])  # copies the row
            matrix[i, i] += diagonal[i]
        for i in range(free):
            for j in range(n):
                matrix[n + i, j] = matrix[j, n + i] = A_k[i, j]
            matrix[n + i, n:] = 0.0
            # An equation's multiplier is free, so its weight is positive and can be inverted.
            matrix[n + i, n + i] = -1.0 / V.eig_mid[i, k]
        _lu(matrix, pivots[k])


@kernel
def solve_systems(first: int, last: int, factors: HostArray, pivots: HostArray, rhs: HostArray, out: HostArray) -> None:
    """Solve each problem k's system for rhs[:, k] by the results of `factor_systems`, and write out[:, k].

    `rhs` and `out` have the shape (order, n_problems). factors[k] holds U from its diagonal on, and below it L, whose
    unit diagonal is not stored. Step i of the elimination exchanged the rows i and pivots[k, i].
    """
    order = len(rhs)
    x = np.empty(order)
    for k in range(index(first), index(last)):
        for i in range(index(order)):
            x[i] = rhs[i, k]
        for i in range(index(order)):
            # `_lu` exchanged whole rows, those of L included, so all exchanges come before the substitution.
            x[i], x[pivots[k, i]] = x[pivots[k, i]], x[i]
        # Forward substitution with L, and then back substitution with U.
        for i in range(index(order)):
            x[i] -= dot_range(0, i, factors[k, i], x)
        for row in range(order - 1, -1, -1):
            j = index(row)
            out[j, k] = x[j] = (x[j] - dot_range(row + 1, order, factors[k, j], x)) / factors[k, j, j]
