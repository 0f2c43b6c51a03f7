"""The kernels for a batch of small problems in Numba. They override the array code of `numpy/batch.py`.

The problems lie along the last axis of every array. So a vector has the shape (size, n_problems), and the innermost
loops run over the problems, where they vectorise. A *stack* of matrices has the shape (rows, columns, n_problems), or a
last axis of length 1 if all problems share one matrix. `index` makes an index unsigned, which vectorisation needs.

The first n_linear = starts[0] entries of a vector are linear, and second-order cone c has the entries
starts[c] ≤ i < starts[c + 1]. On it, v = (v₀, vₜ) has the head v₀ and the tail vₜ. A *block* is one linear entry or one
cone, so cone c is block n_linear + c.

A `SpectralMatrix` M is block diagonal. On a linear entry it is `eig_mid`. On a cone it has the eigenvalues `eig_plus`
and `eig_minus` along (1, ±t/‖t‖), and `eig_mid` on the rest, where t is the cone's tail of `tail_vector` and
`inverse_tail_norm` is 1/‖t‖. `tail_vector` has the shape of a vector, and the other four (n_blocks, n_problems).

`even_ranges(count, work)` splits `count` problems into a range for each thread that `work` memory reads justify, and
`run_ranges(kernel, ranges, *arguments)` calls kernel(first, last, *arguments) on all ranges in parallel.

`MixedCones` are kernels for a product that ends with exponential or power cones. Their `symmetric` are the kernels of
the blocks before those, and `symmetric_part(M)` is M on these blocks.
"""

from __future__ import annotations

import numpy as np

from ..aliases import HostArray, Solve, WeightedSum
from ..nonsymmetric.cones import MixedCones
from ..numpy.batch import BatchCones, NumpyBatch
from ..protocol import ConeKernels
from ..spectral import SpectralMatrix
from .batch_factor import factor_systems, solve_systems
from .one_cone import spectral_factors
from .threads import even_ranges, inline_kernel, kernel, run_ranges
from .vectors import index

# A batch is solved in chunks that fit in cache. So a product reads its entries this many times faster than from memory,
# for which `even_ranges` chooses the number of threads.
CACHE_SPEEDUP = 4


@inline_kernel
def _add_dots(first: int, last: int, u: HostArray, v: HostArray, out: HostArray) -> None:
    """Add Σ u[i, k]·v[i, k] over first ≤ i < last to out[k], for each problem k."""
    for i in range(index(first), index(last)):
        for k in range(index(len(out))):
            out[k] += u[i, k] * v[i, k]


@kernel
def _dots(u: HostArray, v: HostArray) -> HostArray:
    """Return u'v for each problem."""
    totals = np.zeros(u.shape[1])
    _add_dots(0, len(u), u, v, totals)
    return totals


@kernel
def _tail_dots(starts: HostArray, u: HostArray, v: HostArray, out: HostArray) -> None:
    """Add each cone's uₜ'vₜ to its block of `out`, which has the shape (n_blocks, n_problems)."""
    for cone in range(len(starts) - 1):
        _add_dots(starts[cone] + 1, starts[cone + 1], u, v, out[starts[0] + cone])


@kernel
def _apply(
    starts: HostArray,
    eig_mid: HostArray,
    eig_plus: HostArray,
    eig_minus: HostArray,
    tail_vector: HostArray,
    inverse_tail_norm: HostArray,
    v: HostArray,
    out: HostArray,
) -> None:
    """Write M·v to `out` for each problem, where M is the `SpectralMatrix` with these five fields.

    On a cone, `spectral_factors` maps v₀ and t'vₜ to the h and c with M·v = (h, eig_mid·vₜ + c·t).
    """
    n_linear = starts[0]
    n_problems = index(v.shape[1])
    for i in range(index(n_linear)):
        for k in range(n_problems):
            out[i, k] = eig_mid[i, k] * v[i, k]
    for cone in range(len(starts) - 1):
        block = index(n_linear + cone)
        head = index(starts[cone])
        coefficients = np.zeros(v.shape[1])  # holds first t'vₜ and then c, for each problem
        _add_dots(starts[cone] + 1, starts[cone + 1], tail_vector, v, coefficients)
        for k in range(n_problems):
            out[head, k], coefficients[k] = spectral_factors(
                v[head, k],
                coefficients[k],
                eig_mid[block, k],
                eig_plus[block, k],
                eig_minus[block, k],
                inverse_tail_norm[block, k],
            )
        for i in range(index(starts[cone] + 1), index(starts[cone + 1])):
            for k in range(n_problems):
                out[i, k] = eig_mid[block, k] * v[i, k] + coefficients[k] * tail_vector[i, k]


@kernel
def _product(
    first: int, last: int, stack: HostArray, pattern: HostArray, v: HostArray, transposed: bool, out: HostArray
) -> None:
    """Add stack[:, :, k], or its transpose, times v[:, k] to out[:, k], for the problems first ≤ k < last.

    `pattern`, of shape (rows, columns), is false where all problems have a 0. Those entries are skipped.
    """
    for i in range(index(stack.shape[0])):
        for j in range(index(stack.shape[1])):
            if pattern[i, j]:
                source = i if transposed else j
                target = j if transposed else i
                for k in range(index(first), index(last)):
                    out[target, k] += stack[i, j, k] * v[source, k]


@kernel
def _add_two_terms(a: HostArray, u: HostArray, b: HostArray, v: HostArray, out: HostArray, accumulate: bool) -> None:
    """Write a·u + b·v to `out`, or with `accumulate` add it. The weights a and b have the shape (n_problems,)."""
    for i in range(index(len(out))):
        for k in range(index(len(a))):
            out[i, k] = (out[i, k] if accumulate else 0.0) + a[k] * u[i, k] + b[k] * v[i, k]


def _weighted_sum(terms: WeightedSum) -> HostArray:
    """Return Σ weight·vector over the pairs in `terms`. A weight is one number, or one for each problem.

    Terms are added two at a time. An odd last term is paired with its own vector and a weight of 0.
    """
    size, n_problems = terms[0][1].shape
    out = np.empty((size, n_problems))
    weights = np.zeros((len(terms) + 1, n_problems))
    for term, (weight, _) in enumerate(terms):
        weights[term] = weight
    for term in range(0, len(terms), 2):
        u = terms[term][1]
        v = terms[min(term + 1, len(terms) - 1)][1]
        accumulate = term > 0  # `out` starts uninitialised, so the first pair overwrites it
        _add_two_terms(weights[term], u, weights[term + 1], v, out, accumulate)
    return out


def _nonsymmetric_gram(A: HostArray, cones: MixedCones, V: SpectralMatrix) -> HostArray:
    """Return the stack of the terms of A'VA from the exponential and power cones, which have the last rows of A."""
    # `apply_stacked` returns V^½·A, with the problems along the first axis. The result is symmetric, so `.T` moves them
    # back to the last.
    rows = cones.apply_stacked(V.map(np.sqrt), A.transpose(2, 0, 1))[:, cones.symmetric.size :]
    return np.ascontiguousarray((rows.transpose(0, 2, 1) @ rows).T)


class NumbaBatchCones(BatchCones):
    """The `ConeKernels` of a batch, with the two operations that the interior phase uses most compiled."""

    def tail_dots(self, u: HostArray, v: HostArray) -> HostArray:
        """Return uₜ'vₜ for each block and problem, which is 0 on linear entries."""
        dots = np.zeros((self.n_blocks, u.shape[1]))
        _tail_dots(self.starts, u, v, dots)
        return dots

    def apply(self, matrix: SpectralMatrix, v: HostArray, out: HostArray) -> None:
        """Write matrix·v to `out`, for each problem."""
        _apply(self.starts, *matrix.arrays, v, out)


class NumbaBatch(NumpyBatch):
    """Takes the place of the Numba back end when each vector has a column for each problem."""

    def cones(self, free: int, nonneg: int, sizes: HostArray) -> BatchCones:
        return NumbaBatchCones(self._backend, free, nonneg, sizes)

    def linear_combinations(self, *sums: WeightedSum) -> list[HostArray]:
        """Return each Σ weight·vector as a new array."""
        return [_weighted_sum(terms) for terms in sums]

    def dots(self, *pairs: tuple[HostArray, HostArray]) -> list[HostArray]:
        """Return the inner products of each pair, with an entry for each problem."""
        return [_dots(u, v) for u, v in pairs]

    def product(self, stack: HostArray, pattern: HostArray, v: HostArray, transposed: bool) -> HostArray:
        """Return each problem's matrix, or its transpose, times its column of v.

        `pattern`, of shape (rows, columns), is false where all matrices of the stack are 0.
        """
        if stack.shape[2] == 1:  # a shared matrix needs only one BLAS product
            return super().product(stack, pattern, v, transposed)
        n_problems = v.shape[1]
        out = np.zeros((stack.shape[1 if transposed else 0], n_problems))
        run_ranges(_product, even_ranges(n_problems, stack.size // CACHE_SPEEDUP), stack, pattern, v, transposed, out)
        return out

    def factor(
        self, A: HostArray, P: HostArray | None, cones: ConeKernels, jacobian: SpectralMatrix, shift: HostArray | float
    ) -> Solve:
        """Factor [[P + shift·I + G'V_G·G, E'], [E, −V_E⁻¹]] for each problem, and return the function that solves them.

        A and P are stacks, and `shift` is one number or one for each problem. E is the first `cones.free` rows of A,
        which are equations, and G is the rest. V_E and V_G are their parts of V = `jacobian`. A right-hand side has the
        shape (A.shape[1] + cones.free, n_problems). P is None if it is 0.

        E is kept apart because its huge weights V_E would swamp all other entries. `factor_systems` forms each matrix
        and writes its LU `factors` and row exchanges (`pivots`), with which `solve_systems` substitutes.
        """
        if isinstance(cones, MixedCones):
            # The kernel knows only symmetric cones, so the terms of the others are added to P.
            P = _nonsymmetric_gram(A, cones, jacobian) + (0.0 if P is None else P)
            A = A[: cones.symmetric.size]
            jacobian = cones.symmetric_part(jacobian)
            cones = cones.symmetric
        if P is None:
            P = A[:0]  # a stack without rows stands for 0, and needs no second compilation
        n_problems = jacobian.eig_mid.shape[1]
        order = A.shape[1] + cones.free
        # Here the problems lie along the first axis, so that each one's matrix is contiguous while it is factored.
        factors = np.empty((n_problems, order, order))
        pivots = np.empty((n_problems, order), np.uint64)
        shifts = shift + np.zeros(n_problems)  # one for each problem
        # The work is about order³ for each problem here, and order² in a solve.
        ranges = even_ranges(n_problems, order * factors.size)
        run_ranges(factor_systems, ranges, cones.free, cones.starts, jacobian, A, P, shifts, factors, pivots)

        def solve(rhs: HostArray) -> HostArray:
            out = np.empty(rhs.shape)
            run_ranges(solve_systems, even_ranges(n_problems, factors.size), factors, pivots, rhs, out)
            return out

        return solve
