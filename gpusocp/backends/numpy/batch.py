"""The kernels for a batch of small problems with the same cones, in array code: the reference for the other back ends.

The batch's interior phase runs the code of a single solve on these kernels. A vector has the shape (size, n_problems),
a value for each block (n_blocks, n_problems), and a number is a host array of shape (n_problems,). A stack of matrices
has the shape (rows, columns, n_problems), with a last axis of length 1 if all problems share one matrix. The Numba and
CuPy classes inherit from these, so the methods that they do not override also run on a GPU, through `backend.xp`.

A vector has `n_linear` linear entries, the first `free` of them unconstrained, and then second-order cones. A block is
one linear entry or one cone, and on a cone w = (w₀, wₜ) has the head w₀ and the tail wₜ. A `SpectralMatrix` M, such as
the Jacobian V of the projection Π, is `eig_mid` on a linear entry. On a cone it has the eigenvalues `eig_plus` and
`eig_minus` along (1, ±zₜ/‖zₜ‖)/√2, for z = `tail_vector`, and `eig_mid` on the rest. From v₀ and zₜ'vₜ,
`spectral_factors` returns the (p₀, c) for which Mv = (p₀, eig_mid·vₜ + c·zₜ).

The base class `ConeKernels` has the cones' `sizes`, and `starts`, whose entry k is the head of cone k. Indexing by its
`heads` takes each block's first entry from a vector, and indexing by `block_of_row` repeats each block's value for its
entries. `per_block_fields(M)` are M's three eigenvalues and its `inverse_tail_norm`, 1/‖zₜ‖.
"""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import lapack

from ..aliases import Array, HostArray, Solve, WeightedSum
from ..batch_scalars import BatchScalar, to_backend_scalar
from ..cone_layout import ConeLayout
from ..nonsymmetric.cones import MixedCones
from ..protocol import Backend, ConeKernels
from ..spectral import InteriorKernels, SpectralMatrix
from ..unfused import unfused_sum
from .cones import per_block_fields, spectral_factors
from .interior import NumpyInterior, inverse_norms


class BatchCones(ConeKernels):
    """The cone kernels for vectors with a column for each problem."""

    @cached_property
    def _cone_of_row(self) -> Array:
        """The index of the cone of each entry after the linear ones, shape (size − n_linear,)."""
        return self.block_of_row[self.n_linear :] - self.n_linear

    @cached_property
    def _tail_mask(self) -> Array:
        """The 0/1 matrix of shape (n_cones, size − n_linear) whose row k marks the tail of cone k.

        The problems are small, so it is dense, and the sums over all tails of all problems are one matrix product.
        """
        mask = np.repeat(np.eye(len(self.sizes)), self.sizes, axis=1)
        mask[:, self.starts[:-1] - self.n_linear] = 0.0
        return self.backend.asarray(mask)

    def tail_dots(self, u: Array, v: Array) -> Array:
        """Return uₜ'vₜ for each block and problem, shape (n_blocks, n_problems). It is 0 on linear entries."""
        dots = self.backend.xp.zeros((self.n_blocks, u.shape[1]))
        if len(self.sizes):
            dots[self.n_linear :] = self._tail_mask @ (u[self.n_linear :] * v[self.n_linear :])
        return dots

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        """Write each problem's Mv to `out`: eig_mid·v everywhere, and then on each cone c·zₜ is added and p₀ set.

        `out` must not be v, which is still read after `out` has been written.
        """
        n_linear = self.n_linear
        heads = self.heads[n_linear:]
        self.backend.xp.multiply(matrix.eig_mid[self.block_of_row], v, out=out)
        if len(self.sizes):
            tail_dots = self._tail_mask @ (matrix.tail_vector[n_linear:] * v[n_linear:])
            fields = [field[n_linear:] for field in per_block_fields(matrix)]
            head, tail_factor = spectral_factors(fields, v[heads], tail_dots)
            out[n_linear:] += tail_factor[self._cone_of_row] * matrix.tail_vector[n_linear:]
            out[heads] = head

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        """Write Π(w) to `out`, and scale·V to `jacobian` if one is given. Its `tail_vector` must be `w`.

        With r = ‖wₜ‖, Π(w) = w if w₀ > r. Otherwise Π(w) = (p₀, c·wₜ) with p₀ = ½·max(w₀ + r, 0) and c = p₀/r. V has
        (eig_mid, eig_plus, eig_minus) = (1, 1, 1) in the first case, and else (c, 1, 0), or 0 where c = 0 (Lemma 2.2
        and Proposition 2.3 of Liang, Sun and Toh). A nonnegative entry is treated as a cone with r = 0, and a free
        entry as one that is always in the first case.
        """
        xp = self.backend.xp
        head = w[self.heads]
        tail_norm = xp.sqrt(self.tail_dots(w, w))
        is_inside = head > tail_norm
        is_inside[: self.free] = True
        half_sum = 0.5 * xp.maximum(head + tail_norm, 0.0)
        inverse_tail_norm = inverse_norms(xp, tail_norm)  # 1/r, or 0 where r = 0
        tail_factor = xp.where(is_inside, 1.0, half_sum * inverse_tail_norm)
        xp.multiply(tail_factor[self.block_of_row], w, out=out)
        out[self.heads] = xp.where(is_inside, head, half_sum)
        if jacobian is not None:
            jacobian.eig_mid[...] = scale * tail_factor
            jacobian.eig_plus[...] = scale * (tail_factor > 0)
            jacobian.eig_minus[...] = scale * is_inside
            jacobian.inverse_tail_norm[...] = inverse_tail_norm

    def broadcast_block_max(self, sizes: Array) -> Array:
        """Replace each entry of a nonnegative array, shape (size, n_problems), by the largest entry in its block."""
        block_maxima = sizes[self.heads]
        if len(self.sizes):
            # The mask puts 0 outside each tail, which is why the array must be nonnegative.
            tail_maxima = (self._tail_mask[:, :, None] * sizes[self.n_linear :]).max(axis=1)
            block_maxima[self.n_linear :] = self.backend.xp.maximum(block_maxima[self.n_linear :], tail_maxima)
        return block_maxima[self.block_of_row]

    def apply_stacked(self, matrix: SpectralMatrix, stack: Array) -> Array:
        """Return M·B for each problem's M and dense B, shape (n_problems, size, k).

        Unlike other arrays here, `stack` has the problems along its first axis, as `@` needs: its shape is
        (n_problems, size, k), or (1, size, k) for a shared B. The formula is that of `apply`, on each column of B.
        """
        n_linear = self.n_linear
        heads = self.heads[n_linear:]
        out = matrix.eig_mid[self.block_of_row].T[:, :, None] * stack
        if len(self.sizes):
            # Each cone's zₜ as a row that is 0 outside its tail, shape (n_problems, n_cones, size − n_linear).
            tails = self._tail_mask * matrix.tail_vector[n_linear:].T[:, None]
            fields = [field[n_linear:].T[:, :, None] for field in per_block_fields(matrix)]
            out[:, heads], tail_factor = spectral_factors(fields, stack[:, heads], tails @ stack[:, n_linear:])
            out[:, n_linear:] += tails.transpose(0, 2, 1) @ tail_factor
        return out


class NumpyBatch:
    """Takes the place of a `Backend` in a batch, where the algorithm needs only cones, sums and inner products.

    It adds `product` and `factor`, for the stacked matrices of the problems.
    """

    def __init__(self, backend: Backend) -> None:
        """Take over from `backend` whatever works unchanged on arrays with a column for each problem."""
        self.name = backend.name
        self.xp = backend.xp
        self.on_device = backend.on_device
        self.asarray = backend.asarray
        self.to_host = backend.to_host
        self.evaluate = backend.evaluate
        self.map_nonsymmetric = backend.map_nonsymmetric
        # This object as the `Backend` that its cones see. It implements the part of that protocol that they use.
        self._backend = cast(Backend, self)

    def cones(self, free: int, nonneg: int, sizes: HostArray) -> BatchCones:
        return BatchCones(self._backend, free, nonneg, sizes)

    def mixed_cones(self, layout: ConeLayout) -> ConeKernels:
        return MixedCones(self._backend, layout)

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels:
        return NumpyInterior(cones)

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        """Return each Σ weight·vector as a new array. A weight is one number, or a host array with one per problem."""
        totals = []
        for terms in sums:
            # An array of weights is moved to the back end, where it broadcasts along the problems' axis.
            backend_terms = [(to_backend_scalar(self._backend, weight), vector) for weight, vector in terms]
            totals.append(unfused_sum(backend_terms))
        return totals

    def dots(self, *pairs: tuple[Array, Array]) -> list[HostArray]:
        """Return, for each pair, every problem's inner product, shape (n_problems,)."""
        return [np.einsum("ij,ij->j", u, v) for u, v in pairs]

    def product(self, stack: Array, pattern: Array, v: Array, transposed: bool) -> Array:
        """Return each problem's matrix of the stack, or its transpose, times its column of v.

        `pattern`, of shape (rows, columns), is False where all the matrices are 0. Only the compiled kernels use it.
        """
        if stack.shape[2] == 1:
            shared = stack[:, :, 0]
            return (shared.T if transposed else shared) @ v
        return np.einsum("ijk,ik->jk" if transposed else "ijk,jk->ik", stack, v)

    def factor(
        self, A: Array, P: Array | None, cones: BatchCones, jacobian: SpectralMatrix, shift: BatchScalar
    ) -> Solve:
        """Factor each problem's Newton matrix, and return the solve for right-hand sides (n + free, n_problems).

        A is the stack of constraint matrices, shape (size, n, ·), and P that of the objectives' Hessians, (n, n, ·), or
        None if they are 0. `shift` is one number, or a host array with one for each problem.

        With E the rows of A for the free entries, which are equalities, and G the other rows, the matrix is

            [ P + shift·I + G'V_G·G    E'     ]
            [ E                        −V_E⁻¹ ]

        where V_E and V_G are the parts of V = `jacobian` on those rows. In the interior phase V is not the Jacobian of
        Π but (W² + δI)⁻¹, for the Nesterov-Todd scaling W and a small regularisation δ. As W is 0 on equalities, V_E is
        huge, and E'V_E·E would swamp all else, so E is kept apart. A singular problem gets a solution that is not
        finite, and disturbs no other.
        """
        xp = self.xp
        free = cones.free
        n = A.shape[1]
        n_problems = jacobian.eig_mid.shape[1]
        # From here on the problems lie along the first axis. Each P is symmetric, so `P.T` only moves them there.
        A = xp.ascontiguousarray(A.transpose(2, 0, 1))
        weighted_rows = cones.apply_stacked(jacobian.map(xp.sqrt), A)[:, free:]  # V_G^½·G
        matrices = xp.zeros((n_problems, n + free, n + free))
        gram = weighted_rows.transpose(0, 2, 1) @ weighted_rows
        matrices[:, :n, :n] = gram if P is None else gram + P.T
        matrices[:, n:, :n] = A[:, :free]
        matrices[:, :n, n:] = A[:, :free].transpose(0, 2, 1)
        # A view of the matrices' diagonals, shape (n + free, n_problems).
        diagonals = matrices.reshape(n_problems, -1)[:, :: n + free + 1].T
        diagonals[:n] += to_backend_scalar(self._backend, shift)
        diagonals[n:] = -1.0 / jacobian.eig_mid[:free]
        return self._lu(matrices)

    def _lu(self, matrices: Array) -> Solve:
        """Factor symmetric matrices, shape (n_problems, order, order), by LU with row exchanges, overwriting them.

        LAPACK factors one problem at a time. The solve that is returned takes right-hand sides of shape
        (order, n_problems), and substitutes in all the problems at once.
        """
        n_problems = len(matrices)
        problems = np.arange(n_problems)
        # `matrices` must be C-ordered. Then `matrix.T`, the same symmetric matrix, is in the Fortran order that LAPACK
        # overwrites in place. In problem k, it exchanged row i with row pivots[i, k].
        # A zero pivot is not reported. It makes the solution of that problem alone infinite or NaN.
        pivots = np.array([lapack.dgetrf(matrix.T, overwrite_a=True)[1] for matrix in matrices]).T
        # factors[:, :, k] holds problem k's L below the diagonal, with the unit diagonal implied, and U from it on.
        factors = np.ascontiguousarray(matrices.T)
        # Replaying the exchanges gives each problem's permutation, which applies them to a vector in one gather.
        permutation = np.repeat(np.arange(len(pivots))[:, None], n_problems, axis=1)
        for row, partners in enumerate(pivots):
            # `permutation[row]` is a view, which the first assignment would change, so it is copied.
            permutation[row], permutation[partners, problems] = permutation[partners, problems], permutation[row].copy()

        def solve(rhs: Array) -> Array:
            """Permute the rows, then substitute forwards with L and backwards with U."""
            x = rhs[permutation, problems]
            for row in range(1, len(x)):
                x[row] -= np.einsum("ij,ij->j", factors[row, :row], x[:row])
            for row in reversed(range(len(x))):
                x[row] -= np.einsum("ij,ij->j", factors[row, row + 1 :], x[row + 1 :])
                x[row] /= factors[row, row]
            return x

        return solve
