"""A Lasso's X and y restricted to the working set, with products, inner products and least squares on its features.

Here X has the shape (n, k), for the k features of the set, and is stored as its transpose `Xt`. Its n rows are the
samples, or, if the set is stored by its Gram matrix, the far fewer coordinates in an orthonormal basis of the span of X
and y. The subproblem sees no difference. Coefficients w have the shape (k,), and a dual point u the shape (n,).

`storage` and `gram_storage` make a `RestrictedDesign` whenever the set changes, and all of `subproblem/` works on it.
A feature is named here by its position in the set. S is a subset of the features, such as the support of w, and X_S
its columns. The solvers for X_S'X_S + ridge·I serve polishing, and the projection of u off unpenalised features.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ....backends import Array, Backend, ConeKernels, Solve, compressed, is_sparse
from ....backends.dense import submatrix
from ....linsys.gram_factor import GramCholesky
from ....linsys.span import RANK_CUTOFF, SpanBasis, extended_gram, row_inner_products
from ....operators import Operator, as_operator

# The Gram matrix is kept for up to this many features per sample. Beyond that, most of it would never be read.
GRAM_FEATURES_PER_SAMPLE = 4
# A system on sparse features is factored while that takes no more operations than this for each stored entry...
FACTOR_FLOPS_PER_ENTRY = 500
# ...and always up to this order.
ALWAYS_FACTORED_ORDER = 400
# A pivot below this fraction of its column's norm leaves too few digits for a factorisation without pivoting.
MIN_RELATIVE_PIVOT = 1e-5
# Such features are factored by QR, up to this many operations and this many entries.
MAX_QR_FLOPS = 2e9
MAX_QR_ENTRIES = 1 << 25
# This fraction of each column's norm, as a ridge, keeps dependent columns just within what QR resolves.
DAMPING = 2 * RANK_CUTOFF
# An iterative solve reduces the residual by this factor. That suffices, since each use corrects what the last one left.
CG_REDUCTION = 1e-2
# It stops after this many steps in any case.
CG_STEPS = 100


class RestrictedDesign:
    """The working set's X and y, with everything on one back end.

    Attributes
    ----------
    backend, xp : that back end, and its NumPy or CuPy.
    Xt : X', of shape (n_features, n_samples): a dense array, a CSR matrix or an `Operator`.
    is_dense, is_sparse, is_explicit : whether `Xt` is the first of those, the second, or either.
    y : the target, of shape (n_samples,).
    intercept_direction : None, or, if `Xt` could not be stored centred, a unit vector e. X is then (I − ee')·Xt'.
    norms : ‖Xⱼ‖ for each feature, which for an operator is an estimate.
    product_rounding : the rounding error in each Xⱼ'u for ‖u‖ = 1.
    support_factor : a Cholesky factor for the support, which polishing updates from one use to the next.
    """

    def __init__(
        self,
        backend: Backend,
        Xt: Any,
        norms: Array,
        product_rounding: Array,
        y: Array,
        intercept_direction: Array | None = None,
    ) -> None:
        """Keep the arguments, which the class describes, without copying them. No inner product is known yet."""
        self.backend = backend
        self.xp = backend.xp
        self.Xt = Xt
        self.n_features, self.n_samples = Xt.shape
        self.is_explicit = not isinstance(Xt, Operator)
        self.is_sparse = is_sparse(Xt)
        self.is_dense = self.is_explicit and not self.is_sparse
        self.y = y
        self.intercept_direction = intercept_direction
        self.norms = norms
        self.product_rounding = product_rounding
        self.support_factor = GramCholesky(backend)
        # The Gram matrix of the first `_n_gram_features` features is in the corner of `_gram`, which has room to grow.
        self._gram = self.xp.empty((0, 0))
        self._n_gram_features = 0

    def set_gram(self, gram: Array) -> None:
        """Take this square matrix as the Gram matrix of the first features."""
        self._gram = gram
        self._n_gram_features = len(gram)

    def reuse_from(self, earlier: RestrictedDesign, kept: Array) -> None:
        """Take over the inner products of `earlier`, whose features at the increasing positions `kept` come first here.

        Its Cholesky factor names features by position, so that is taken over only if no feature has left.
        """
        if len(kept) == earlier.n_features:
            self._gram = earlier._gram
            self._n_gram_features = earlier._n_gram_features
            self.support_factor = earlier.support_factor
        else:
            known = kept[kept < earlier._n_gram_features]
            self.set_gram(submatrix(earlier._gram, known, known))

    @cached_property
    def operator(self) -> Operator:
        """`Xt` as an operator, which does not apply `intercept_direction`."""
        return as_operator(self.backend, self.Xt)

    @cached_property
    def cones(self) -> ConeKernels:
        """A nonnegative orthant with an entry for each feature, which lets `operator` form X·diag(d)·X'."""
        return self.backend.cones(0, self.n_features, np.empty(0))

    @cached_property
    def y_norm2(self) -> float:
        return float(self.y @ self.y)

    # Products.

    def _centred(self, vectors: Array) -> Array:
        """Return a vector of samples, or each row of a matrix, without its part along `intercept_direction`."""
        if self.intercept_direction is None:
            return vectors
        return vectors - (vectors @ self.intercept_direction)[..., None] * self.intercept_direction

    def rmatvec(self, u: Array) -> Array:
        """Return X'u."""
        if self.is_dense:
            return self.Xt @ u
        return self.operator.times(self._centred(u))

    def matvec(self, coefficients: Array) -> Array:
        """Return Xw."""
        if self.is_dense:
            return coefficients @ self.Xt
        return self._centred(self.operator.transposed_times(coefficients))

    def residual(self, coefficients: Array) -> Array:
        """Return y − Xw."""
        return self.y - self.matvec(coefficients)

    def _stored_rows(self, features: Array) -> Any:
        """Return a copy of these rows of `Xt`, as they are stored: sparse if it is, and perhaps not centred."""
        if self.is_sparse:
            return compressed.take_rows(self.Xt, features)
        return (self.Xt if self.is_dense else self.Xt.dense())[features]

    def dense_rows(self, features: Array) -> Array:
        """Return X_S' for these features, as a new dense matrix."""
        rows = self._stored_rows(features)
        return self._centred(rows.toarray() if self.is_sparse else rows)

    def combine_rows(self, combinations: Any) -> Array:
        """Return combinations·X' as a dense matrix, for a CSR matrix with a column for each feature."""
        rows = combinations @ (self.Xt if self.is_explicit else self.Xt.dense())
        return self._centred(rows.toarray() if self.is_sparse else rows)

    # Inner products.

    def _inner_products(self, left: Any, right: Any) -> Array:
        """Return left·(I − ee')·right' for two sets of stored rows, where e is `intercept_direction` or 0."""
        products = compressed.row_inner_products(left, right) if self.is_sparse else row_inner_products(left, right)
        if self.intercept_direction is not None:
            products -= np.outer(left @ self.intercept_direction, right @ self.intercept_direction)
        return products

    def is_worth_factoring(self, order: int) -> bool:
        """Whether a system of this order on these features is better factored than iterated on."""
        if not self.is_sparse:
            return self.is_explicit
        return order <= ALWAYS_FACTORED_ORDER or order**3 / 3 <= FACTOR_FLOPS_PER_ENTRY * self.Xt.nnz

    def _complete_gram(self) -> None:
        """Extend the stored Gram matrix by the rows and columns of the features that it lacks."""
        n_known = self._n_gram_features
        if self.is_dense:
            old = self.Xt[:n_known]
            new = self.Xt[n_known:]
        else:
            old = self._stored_rows(self.xp.arange(n_known))
            new = self._stored_rows(self.xp.arange(n_known, self.n_features))
        products = np.concatenate((self._inner_products(new, old), self._inner_products(new, new)), axis=1)
        self._gram = extended_gram(self._gram, n_known, products)
        self._n_gram_features = self.n_features

    def gram_block(self, left: Array, right: Array) -> Array:
        """Return X[:, left]'X[:, right] as a new matrix, from the Gram matrix of all features if that is worth keeping.

        It is not if the features far outnumber the samples, or if even a third of them would be too many to factor.
        """
        if self._n_gram_features < self.n_features:
            is_too_wide = self.n_features > GRAM_FEATURES_PER_SAMPLE * self.n_samples
            if is_too_wide or not self.is_worth_factoring(self.n_features // 3):
                rows = self._stored_rows(left)
                return self._inner_products(rows, rows if right is left else self._stored_rows(right))
            self._complete_gram()
        return submatrix(self._gram, left, right)

    # Solvers for X_S'X_S + ridge·I. Those that are public take and return vectors of shape (k,), which are 0 outside S.

    def gram_solver(self, in_subset: Array, size: int, ridge: float, priority: Array, factor: GramCholesky) -> Solve:
        """Return a solver for X_S'X_S + ridge·I, which may be singular. The mask `in_subset` marks `size` features.

        The first choice is to update the Cholesky factor `factor` in place. It puts the features with a high `priority`
        first, since it stays valid up to the first that leaves S. If the columns are nearly dependent, pivoted QR is
        used, or pivoted Cholesky where that is too expensive. A system that is too large to factor gets CG.
        """
        is_factored = self.is_worth_factoring(size)
        if is_factored:
            with suppress(np.linalg.LinAlgError):
                factor.update(self.gram_block, in_subset, self.xp.full(self.n_features, ridge), priority)
                if (factor.pivots > MIN_RELATIVE_PIVOT * self.norms[factor.order]).all():
                    return factor.solve
        subset, scales = self._subset_and_scales(in_subset, ridge)
        if not is_factored:
            solve_scaled = self._iterative_solver(subset, scales, ridge)
        elif self._allows_qr(size):
            solve_scaled = self._qr(subset, scales, ridge).solve
        else:
            matrix = (self.gram_block(subset, subset) + ridge * self.xp.eye(size)) / np.outer(scales, scales)
            solve_scaled = SpanBasis.of_gram(matrix).solve
        return self._unscaled(solve_scaled, subset, scales)

    def damped_gram_solver(self, in_subset: Array, ridge: float) -> Solve:
        """Return a solver for X_S'X_S + ridge·I by QR, with a tiny ridge more, for the S that `in_subset` marks.

        So where the equations have no solution, the result goes far along a null direction of X_S.
        """
        subset, scales = self._subset_and_scales(in_subset, ridge)
        if not len(subset):
            return np.zeros_like
        return self._unscaled(self._qr(subset, scales, ridge, DAMPING).solve, subset, scales)

    def are_nearly_dependent(self, in_subset: Array) -> bool:
        """Whether the Gram matrix of these features has lost most of its digits. False if it is expensive to tell."""
        subset, scales = self._subset_and_scales(in_subset, ridge=0.0)
        if not (self.is_explicit and self._allows_qr(len(subset))):
            return False
        return self._qr(subset, scales, ridge=0.0).min_pivot < MIN_RELATIVE_PIVOT

    def _allows_qr(self, size: int) -> bool:
        return size**2 * self.n_samples <= MAX_QR_FLOPS and size * self.n_samples <= MAX_QR_ENTRIES

    def _subset_and_scales(self, in_subset: Array, ridge: float) -> tuple[Array, Array]:
        """Return the features of S, and the diagonal of the D that gives D⁻¹(X_S'X_S + ridge·I)D⁻¹ a unit diagonal."""
        subset = np.flatnonzero(in_subset)
        scales = np.sqrt(self.norms[subset] ** 2 + ridge)
        return subset, np.where(scales > 0, scales, 1.0)

    def _unscaled(self, solve_scaled: Solve, subset: Array, scales: Array) -> Solve:
        """Turn a solver for D⁻¹MD⁻¹ on `subset`, with D = diag(scales), into one for M on vectors over all features."""

        def solve(rhs: Array) -> Array:
            solution = self.xp.zeros(self.n_features)
            solution[subset] = solve_scaled(rhs[subset] / scales) / scales
            return solution

        return solve

    def _qr(self, subset: Array, scales: Array, ridge: float, damping: float = 0.0) -> SpanBasis:
        """Return pivoted QR factors of the rows of R = [D⁻¹X_S', √ridge·D⁻¹ + damping·I], with D = diag(scales).

        Their `solve` is for RR', which without damping is D⁻¹(X_S'X_S + ridge·I)D⁻¹. As RR' is not formed, they resolve
        twice the digits of a Cholesky factor.
        """
        rows = self.dense_rows(subset) / scales[:, None]
        if ridge or damping:
            rows = np.concatenate((rows, np.diag(ridge**0.5 / scales + damping)), axis=1)
        return SpanBasis.of_rows(rows)

    def _iterative_solver(self, subset: Array, scales: Array, ridge: float) -> Solve:
        """Return a rough solver by CG for D⁻¹(X_S'X_S + ridge·I)D⁻¹, with D = diag(scales), on vectors over S."""
        backend = self.backend
        # Products are taken with `design`, in which S has the `positions`. An operator's columns cannot be picked out.
        design = self
        positions: Array | slice = subset
        if self.is_explicit:
            # Only its products are used, so `scales` merely fills the places of its norms and rounding errors.
            rows = self._stored_rows(subset)
            design = RestrictedDesign(backend, rows, scales, scales, self.y, self.intercept_direction)
            positions = slice(None)
        coefficients = self.xp.zeros(design.n_features)
        krylov = backend.krylov(len(subset))

        def solve(rhs: Array) -> Array:
            """Run CG from 0. The kernels add the ridge's diagonal to the product that is written to `krylov.Ap`."""
            no_preconditioner = np.ones_like(scales)
            krylov.start(rhs, ridge / scales**2, no_preconditioner, CG_REDUCTION * float(np.linalg.norm(rhs)))
            for step in range(1, CG_STEPS + 1):
                coefficients[positions] = krylov.direction / scales
                np.divide(design.rmatvec(design.matvec(coefficients))[positions], scales, out=krylov.Ap)
                krylov.cg_step()
                # Asking whether CG has ended waits for a device, so it is done only now and then.
                if step % backend.poll_interval == 0 and krylov.poll()[0]:
                    break
            return krylov.solution

        return solve
