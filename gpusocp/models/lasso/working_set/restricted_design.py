"""A Lasso's X and y restricted to the working set, with products and the inner products of its features.

Here X has the shape (n, k), for the k features of the set, and is stored as its transpose `Xt`. Its n rows are the
samples, or, if the set is stored by its Gram matrix, the far fewer coordinates in an orthonormal basis of the span of X
and y. The subproblem sees no difference. Coefficients w have the shape (k,), and a dual point u the shape (n,).

The set is stored by its columns, as the caller's whole operator, by its Gram matrix, or by compact columns for
matrix-free steps. `Xt` is an operator in the second form and the last. Each form makes a `RestrictedDesign` whenever
the set changes, and all of `subproblem/` works on it. That includes *polishing*, which solves the optimality conditions
on a guessed support.

A feature is named here by its position in the set. S is a subset of the features, such as the support of w, and X_S its
columns. Inner products are formed on demand, and kept in a `GramCache`, whose length is the number of features that it
has, and whose `missing` lists those that it lacks.

Where the back end's float64 is slow, the inner products of dense features are formed in float32, for columns
scaled to norm 1. `gram_solvers` factors them, and turns `precision` back to float64 if refining its solves fails.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from ....backends import Array, Backend, ConeKernels, compressed, is_sparse
from ....linsys.gram_factor import GramCholesky
from ....linsys.refinement import Precision
from ....linsys.span import row_blocks, row_inner_products
from ....operators import Operator, as_operator
from .gram_cache import GramCache

# Inner products are kept for up to this many features per sample. Beyond that, most would never be read again.
GRAM_FEATURES_PER_SAMPLE = 4
# If the whole Gram matrix takes no more operations than this, it is formed at once, which costs less than in parts.
WHOLE_GRAM_FLOPS = 2e7
# Gathering the known features to extend the Gram matrix takes about as long as the products of this many new ones.
FEATURES_PER_EXTENSION = 32
# A system on sparse features is factored while that takes no more operations than this for each stored entry...
FACTOR_FLOPS_PER_ENTRY = 500
# ...and always up to this order.
ALWAYS_FACTORED_ORDER = 400


class RestrictedDesign:
    """The working set's X and y, with everything on one back end.

    Attributes
    ----------
    backend, xp : that back end, and its NumPy or CuPy.
    Xt : X', of shape (n_features, n_samples): a dense array, a CSR matrix or an `Operator`.
    is_dense, is_sparse, is_explicit : whether `Xt` is the first of those, the second, or either.
    y : the target, of shape (n_samples,).
    intercept_direction : None, or, if `Xt` could not be stored centred, a unit vector e. X is then (I − ee')·Xt'.
        A dense `Xt` is stored centred and never has one, so its products skip this step.
    norms : ‖Xⱼ‖ for each feature, which for an operator is an estimate.
    product_rounding : the rounding error in each Xⱼ'u for ‖u‖ = 1.
    support_factor : a Cholesky factor for the support, which polishing updates from one use to the next.
    max_factor_order : the largest system that may be factored. The working set lowers it for memory, or to 0 for CG.
    precision : whether systems on these features are factored in float32.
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
        self.max_factor_order = math.inf
        # The products of sparse features are bound by memory, so float32 would gain little on them.
        self.precision = Precision(is_float32=self.is_dense and backend.rates.has_slow_float64)
        self._last_point: tuple[Array, Array, Array] | None = None  # w, r and X'r
        self._gram: GramCache | None = None
        # The extensions of `_gram` by fewer than `FEATURES_PER_EXTENSION` features, since it was last complete.
        self._n_small_extensions = 0

    def set_gram(self, gram: Array) -> None:
        """Take this float64 matrix as the Gram matrix of the first features. With it, float32 has little to save."""
        self.precision.is_float32 = False
        self._gram = GramCache(self.n_features, self.xp.arange(len(gram)), gram)

    def release_columns(self) -> None:
        """Let go of `Xt`, so that its memory can be freed. After this the design serves only for `reuse_from`."""
        self.Xt = None
        vars(self).pop("operator", None)

    def reuse_from(self, earlier: RestrictedDesign, kept: Array) -> None:
        """Take over the inner products of `earlier`, whose features at the increasing positions `kept` come first here.

        Its Cholesky factor names features by position, so that is taken over only if no feature has left. The precision
        is shared, so that float32 is not tried again once it has failed.
        """
        self.precision = earlier.precision
        # The count goes on across sets, since the cost of small extensions adds up along a path.
        self._n_small_extensions = earlier._n_small_extensions
        if earlier._gram is not None:
            self._gram = earlier._gram.renumbered(kept, self.n_features)
        if len(kept) == earlier.n_features:
            self.support_factor = earlier.support_factor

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

    @cached_property
    def column_scales(self) -> Array:
        """The norm of each column, or 1 if that is 0."""
        return np.where(self.norms > 0, self.norms, 1.0)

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

    def residual_and_products(self, coefficients: Array) -> tuple[Array, Array]:
        """Return r = y − Xw and X'r. Neither they nor `coefficients` may be changed in place afterwards.

        The last result is kept, because each α of a path starts at the w where polishing ended for the one before.
        """
        last = self._last_point
        # On a device, comparing would wait longer than the two products take.
        if last is None or self.backend.on_device or not (coefficients == last[0]).all():
            residual = self.residual(coefficients)
            last = (coefficients, residual, self.rmatvec(residual))
            self._last_point = last
        return last[1:]

    def stored_rows(self, features: Array) -> Any:
        """Return a copy of these rows of `Xt`, as they are stored: sparse if it is, and perhaps not centred."""
        if self.is_sparse:
            return compressed.take_rows(self.Xt, features)
        return (self.Xt if self.is_dense else self.Xt.dense())[features]

    def dense_rows(self, features: Array) -> Array:
        """Return X_S' for these features, as a new dense matrix."""
        rows = self.stored_rows(features)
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
        if order > self.max_factor_order:
            return False
        if not self.is_sparse:
            return self.is_explicit
        return order <= ALWAYS_FACTORED_ORDER or order**3 / 3 <= FACTOR_FLOPS_PER_ENTRY * self.Xt.nnz

    def float32_rows(self, features: Array, factors: Array) -> Array:
        """Return these rows of a dense `Xt` in float32, each times its entry of `factors`, which has the shape (k,)."""
        rows = self.xp.empty((len(features), self.n_samples), np.float32)
        for block in row_blocks(len(features)):
            np.multiply(self.Xt[features[block]], factors[features[block]][:, None], out=rows[block])
        return rows

    def _gram_rows(self, features: Array) -> Any:
        """Return the rows whose products `gram_block` gives: those stored, or in float32 those scaled to norm 1."""
        if self.precision.is_float32:
            return self.float32_rows(features, 1.0 / self.column_scales)
        return self.stored_rows(features)

    def _products_with_known(self, rows: Any, gram: GramCache) -> Array:
        """Return the products of `rows`, which come from `_gram_rows`, with the features that `gram` has."""
        n_known = len(gram)
        # The known features are scattered over `Xt`. Products with all of it spare gathering them, but some are wasted.
        n_wasted = rows.shape[0] * (self.n_features - n_known)
        # In float32 the rows must be gathered in any case, to be scaled and converted.
        if self.is_dense and not self.precision.is_float32 and n_wasted < FEATURES_PER_EXTENSION * n_known:
            return self._inner_products(self.Xt, rows)[gram.features].T
        products = self.xp.empty((rows.shape[0], n_known), gram.dtype)
        # Dense features are gathered a block at a time, to keep the copy small.
        for block in row_blocks(n_known) if self.is_dense else [slice(None)]:
            products[:, block] = self._inner_products(rows, self._gram_rows(gram.features[block]))
        return products

    def _extend_gram(self, gram: GramCache, new: Array) -> None:
        """Form the products of the features `new` with those that `gram` has and with each other, and add them."""
        rows = self._gram_rows(new)
        with_known = self._products_with_known(rows, gram)
        among_new = self._inner_products(rows, rows)
        del rows  # to make room for a larger buffer
        gram.extend(new, with_known, among_new)
        if len(gram) == self.n_features:
            self._n_small_extensions = 0
        elif len(new) < FEATURES_PER_EXTENSION:
            self._n_small_extensions += 1

    def gram_block(self, left: Array, right: Array) -> Array:
        """Return X[:, left]'X[:, right] as a new matrix. While `precision` is float32, it is for columns of norm 1.

        The products are kept for later calls, unless the features that have been asked for far outnumber the samples,
        or even a third of them would be too many to factor. A change of precision discards those that were kept.
        """
        dtype = np.float32 if self.precision.is_float32 else np.float64
        if self._gram is None or self._gram.dtype != dtype:
            self._gram = GramCache(self.n_features, self.xp.empty(0, np.int64), self.xp.empty((0, 0), dtype))
        gram = self._gram
        if len(gram) == self.n_features:
            return gram.block(left, right)
        new = gram.missing(left, right)
        if len(new) and self._should_complete(gram):
            new = gram.missing()
        if len(new) and not self._may_keep_gram(len(gram) + len(new)):
            rows = self._gram_rows(left)
            # This block is formed directly and not kept. Equal sets of features are gathered only once.
            return self._inner_products(rows, rows if right is left else self._gram_rows(right))
        if len(new):
            self._extend_gram(gram, new)
        return gram.block(left, right)

    def _should_complete(self, gram: GramCache) -> bool:
        """Whether to form the products of all the features that `gram` lacks, and not only of those that are wanted.

        Each extension has a cost of its own, which for sparse features is far above that of the products. Along a path
        the features join one by one, so the rest are formed once small extensions have cost as much as they would.
        """
        if not self._may_keep_gram(self.n_features):
            return False
        if self.is_sparse or self.n_features**2 * self.n_samples <= WHOLE_GRAM_FLOPS:
            return True
        return FEATURES_PER_EXTENSION * self._n_small_extensions >= self.n_features - len(gram)

    def _may_keep_gram(self, order: int) -> bool:
        """Whether to keep the products of this many features, of which a support may well be only a third."""
        max_order = min(GRAM_FEATURES_PER_SAMPLE * self.n_samples, self.max_factor_order)
        return order <= max_order and self.is_worth_factoring(order // 3)
