"""The kernels for a batch in Numba. Those on vectors run along the problems; each matrix is finished while in cache."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..aliases import Array, Solve, WeightedSum
from ..numpy.batch import BatchCones, NumpyBatch
from ..spectral import SpectralMatrix
from .cones import spectral_factors
from .threads import even_ranges, inline_kernel, kernel, run_ranges
from .vectors import add_range, dot_range, index, scale_range

# A chunk lies in cache, so a product streams it this much faster than those for which the threads were tuned.
CACHED_SPEED = 4


@inline_kernel
def _add_products(first: int, last: int, u: Array, v: Array, out: Array) -> None:
    for i in range(index(first), index(last)):
        for k in range(index(len(out))):
            out[k] += u[i, k] * v[i, k]


@kernel
def _tail_dots(starts: Array, u: Array, v: Array, out: Array) -> None:
    for cone in range(len(starts) - 1):
        _add_products(starts[cone] + 1, starts[cone + 1], u, v, out[starts[0] + cone])


@kernel
def _apply(
    starts: Array,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    tail_vector: Array,
    inverse_tail_norm: Array,
    v: Array,
    out: Array,
) -> None:
    linear, count = starts[0], index(v.shape[1])
    for i in range(index(linear)):
        for k in range(count):
            out[i, k] = eig_mid[i, k] * v[i, k]
    for cone in range(len(starts) - 1):
        block, head, on_axis = index(linear + cone), index(starts[cone]), np.zeros(v.shape[1])
        _add_products(starts[cone] + 1, starts[cone + 1], tail_vector, v, on_axis)
        for k in range(count):
            out[head, k], on_axis[k] = spectral_factors(
                v[head, k],
                on_axis[k],
                eig_mid[block, k],
                eig_plus[block, k],
                eig_minus[block, k],
                inverse_tail_norm[block, k],
            )
        for i in range(index(starts[cone] + 1), index(starts[cone + 1])):
            for k in range(count):
                out[i, k] = eig_mid[block, k] * v[i, k] + on_axis[k] * tail_vector[i, k]


@kernel
def _product(first: int, last: int, stack: Array, pattern: Array, v: Array, transposed: bool, out: Array) -> None:
    for i in range(index(stack.shape[0])):
        for j in range(index(stack.shape[1])):
            if pattern[i, j]:
                source, target = (i, j) if transposed else (j, i)
                for k in range(index(first), index(last)):
                    out[target, k] += stack[i, j, k] * v[source, k]


@kernel
def _dots(u: Array, v: Array) -> Array:
    totals = np.zeros(u.shape[1])
    _add_products(0, len(u), u, v, totals)
    return totals


@kernel
def _add_terms(a: Array, u: Array, b: Array, v: Array, out: Array, keep: bool) -> None:
    for i in range(index(len(out))):
        for k in range(index(len(a))):
            out[i, k] = (out[i, k] if keep else 0.0) + a[k] * u[i, k] + b[k] * v[i, k]


@inline_kernel
def _gather(stack: Array, k: int, out: Array, keep: bool) -> None:
    problem = index(min(k, stack.shape[2] - 1))
    for i in range(index(stack.shape[0])):
        for j in range(index(stack.shape[1])):
            out[i, j] = (out[i, j] if keep else 0.0) + stack[i, j, problem]


@kernel
def _root_rows(
    k: int, free: int, starts: Array, jacobian: SpectralMatrix, A: Array, rows: Array, diagonal: Array
) -> int:
    """Write the rows of V^½·A, and return their number. A bound on one variable goes to `diagonal` instead."""
    linear, order, count = starts[0], A.shape[1], 0
    for i in range(free, linear):
        entries = place = 0
        for j in range(index(order)):
            entries += A[i, j] != 0.0
            place += (A[i, j] != 0.0) * np.int64(j)
        if entries == 1:
            diagonal[place] += jacobian.eig_mid[i, k] * A[i, place] ** 2
        else:
            scale_range(0, order, math.sqrt(jacobian.eig_mid[i, k]), A[i], rows[count])
            count += 1
    for cone in range(len(starts) - 1):
        block, head, on_axis = linear + cone, starts[cone], np.zeros(order)
        eig_mid, inverse_tail_norm = math.sqrt(jacobian.eig_mid[block, k]), jacobian.inverse_tail_norm[block, k]
        eig_plus, eig_minus = math.sqrt(jacobian.eig_plus[block, k]), math.sqrt(jacobian.eig_minus[block, k])
        for i in range(head + 1, starts[cone + 1]):
            add_range(0, order, jacobian.tail_vector[i, k], A[i], on_axis)
        for j in range(index(order)):
            rows[count, j], on_axis[j] = spectral_factors(
                A[head, j], on_axis[j], eig_mid, eig_plus, eig_minus, inverse_tail_norm
            )
        for i in range(head + 1, starts[cone + 1]):
            scale_range(0, order, eig_mid, A[i], rows[count + i - head])
            add_range(0, order, jacobian.tail_vector[i, k], on_axis, rows[count + i - head])
        count += starts[cone + 1] - head
    return count


@kernel
def _lu(matrix: Array, pivots: Array) -> None:
    size = index(len(matrix))
    for j in range(size):
        pivot, after = j, j + index(1)
        for i in range(after, size):
            if abs(matrix[i, j]) > abs(matrix[pivot, j]):
                pivot = i
        pivots[j] = pivot
        if pivot != j:
            for column in range(size):
                matrix[j, column], matrix[pivot, column] = matrix[pivot, column], matrix[j, column]
        inverse = 1.0 / matrix[j, j]
        for i in range(after, size):
            matrix[i, j] = factor = matrix[i, j] * inverse
            for column in range(after, size):
                matrix[i, column] -= factor * matrix[j, column]


@kernel
def _factor(
    first: int,
    last: int,
    free: int,
    starts: Array,
    jacobian: SpectralMatrix,
    A: Array,
    P: Array,
    shifts: Array,
    matrices: Array,
    pivots: Array,
) -> None:
    """A missing P has no rows."""
    order = A.shape[1]
    own, rows, gram, diagonal = np.empty(A.shape[:2]), np.empty(A.shape[:2]), np.empty((order, order)), np.empty(order)
    for k in range(first, last):
        matrix = matrices[k]
        _gather(A, k, own, False)
        diagonal[:] = shifts[k]
        count = _root_rows(k, free, starts, jacobian, own, rows, diagonal)
        if count:
            np.dot(rows[:count].T, rows[:count], gram)
        else:
            gram[:] = 0.0
        _gather(P, k, gram, True)
        for i in range(order):
            scale_range(0, order, 1.0, gram[i], matrix[i])
            matrix[i, i] += diagonal[i]
        for i in range(free):
            for j in range(order):
                matrix[order + i, j] = matrix[j, order + i] = own[i, j]
            matrix[order + i, order:] = 0.0
            matrix[order + i, order + i] = -1.0 / jacobian.eig_mid[i, k]
        _lu(matrix, pivots[k])


@kernel
def _solve(first: int, last: int, factors: Array, pivots: Array, rhs: Array, out: Array) -> None:
    size = len(rhs)
    x = np.empty(size)
    for k in range(index(first), index(last)):
        for i in range(index(size)):
            x[i] = rhs[i, k]
        for i in range(index(size)):
            x[i], x[pivots[k, i]] = x[pivots[k, i]], x[i]
        for i in range(index(size)):
            x[i] -= dot_range(0, i, factors[k, i], x)
        for row in range(size - 1, -1, -1):
            j = index(row)
            out[j, k] = x[j] = (x[j] - dot_range(row + 1, size, factors[k, j], x)) / factors[k, j, j]


class NumbaBatchCones(BatchCones):
    def tail_dots(self, u: Array, v: Array) -> Array:
        dots = np.zeros((self.n_blocks, u.shape[1]))
        _tail_dots(self.starts, u, v, dots)
        return dots

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        _apply(self.starts, *matrix.arrays, v, out)


class NumbaBatch(NumpyBatch):
    def cones(self, free: int, nonneg: int, sizes: np.ndarray) -> BatchCones:
        return NumbaBatchCones(self._backend, free, nonneg, sizes)

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        return [self._sum(terms) for terms in sums]

    def _sum(self, terms: WeightedSum) -> Array:
        """Terms are added two at a time, with a weight of 0 to make up the last pair."""
        out = np.empty(terms[0][1].shape)
        weights = np.zeros((len(terms) + 1, out.shape[1]))
        for row, (weight, _) in enumerate(terms):
            weights[row] = weight
        for row in range(0, len(terms), 2):
            u, v = terms[row][1], terms[min(row + 1, len(terms) - 1)][1]
            _add_terms(weights[row], u, weights[row + 1], v, out, row > 0)
        return out

    def dots(self, *pairs: tuple[Array, Array]) -> list[np.ndarray]:
        return [_dots(u, v) for u, v in pairs]

    def product(self, stack: Array, pattern: Array, v: Array, transposed: bool) -> Array:
        if stack.shape[2] == 1:
            return super().product(stack, pattern, v, transposed)
        out = np.zeros((stack.shape[1 if transposed else 0], v.shape[1]))
        run_ranges(_product, even_ranges(v.shape[1], stack.size // CACHED_SPEED), stack, pattern, v, transposed, out)
        return out

    def factor(self, A: Array, P: Array | None, cones: Any, jacobian: SpectralMatrix, shift: Any) -> Solve:
        if jacobian.nonsymmetric_eigenvectors is not None:
            # The kernel knows only symmetric cones, so the rows of the exponential and power cones join P.
            end = cones.symmetric.size
            rows = cones.apply_stacked(jacobian.map(np.sqrt), A.transpose(2, 0, 1))[:, end:]
            P = np.ascontiguousarray((rows.transpose(0, 2, 1) @ rows).T) + (0.0 if P is None else P)
            A, cones, jacobian = A[:end], cones.symmetric, cones.symmetric_part(jacobian)
        count, size = jacobian.eig_mid.shape[1], A.shape[1] + cones.free
        factors, pivots = np.empty((count, size, size)), np.empty((count, size), np.uint64)
        data = jacobian, A, A[:0] if P is None else P, shift + np.zeros(count)
        run_ranges(_factor, even_ranges(count, size * factors.size), cones.free, cones.starts, *data, factors, pivots)

        def solve(rhs: Array) -> Array:
            out = np.empty(rhs.shape)
            run_ranges(_solve, even_ranges(count, factors.size), factors, pivots, rhs, out)
            return out

        return solve
