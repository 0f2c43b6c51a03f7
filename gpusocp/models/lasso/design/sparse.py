"""A Lasso's data when the caller's matrix X₀, of shape (n, p), is sparse.

The solver sees X = diag(√s)·(X₀ − 1·means') and a target y that is centred and weighted in the same way, where s are
the sample weights (`row_scales` is √s) and the means are 0 without an intercept. Centring would fill the matrix in, so
columns are only weighted, and each product is corrected for the means afterwards.

X_S stands for the k columns of X in the working set, w for coefficients, and u (n,) for a dual point. A scan is a
product with all of X₀. Every array is on the design's `vector_backend`, which is where the matrix is held.

The base class `UntiledDesign` holds y as `_y`, and `centred` says whether there is an intercept. Its
`_times_row_scales` multiplies by √s, and its `scan_Xtu` gets X'u from `_raw_products`, which is X₀'·vector here.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ....backends import Array, Backend, compressed
from ....sources.sparse import bad_entry_error, open_sparse_transpose
from .base import GramProducts, ScanProducts, UntiledDesign

# A solve on sparse columns passes over a vector of samples about this often for each pass over the columns.
VECTOR_PASSES = 4
# Sparse columns are cheap to store while they have less than this fraction of all the entries...
CHEAP_FRACTION = 0.05
# ...or fewer entries than this.
CHEAP_ENTRIES = 50_000


class SparseDesign(UntiledDesign):
    """A SciPy or cupyx sparse matrix, held as its transpose so that each feature is a row."""

    is_sparse = True

    def __init__(self, X: Any, y: Any, backend: Backend, centred: bool) -> None:
        """Check X and place it on `backend`, or on the host if the device has no room for it.

        `_by_feature` is X₀' (p, n), in CSR or, on the host, perhaps CSC form. `_kernels` multiplies by it.
        """
        self._given = X  # kept to locate a bad entry for an error message
        self._by_feature, vector_backend = open_sparse_transpose(X, backend)
        super().__init__(X, y, backend, vector_backend, centred)
        self._kernels = vector_backend.matrix(self._by_feature)
        self._last_columns: tuple[Array, Any] | None = None  # some features and their `columns`
        self._gram_residual: Array | None = None  # the residual of the last call of `gram`

    def _raw_products(self, vector: Array) -> Array:
        out = self.vector_backend.xp.empty(self.n_features)
        self._kernels.matvec(vector, out)
        return out

    def _not_finite_error(self) -> ValueError:
        return bad_entry_error(self._given)

    def columns(self, features: Array) -> Any:
        """Return a new CSR matrix of shape (k, n) whose rows are these columns, weighted but not centred."""
        rows = compressed.take_rows(self._by_feature, features)
        if self.row_scales is not None:
            rows.data *= self.row_scales[rows.indices]
        return rows

    def _expected_nonzeros(self, n_columns: int) -> float:
        """Return the entries of this many average columns. The estimate only guides choices by cost, not the answer."""
        return n_columns * self._by_feature.nnz / self.n_features

    def product_entries(self, n_columns: int) -> float:
        return self._expected_nonzeros(n_columns) + self.n_samples

    def prefers_gram(self, n_columns: int) -> bool:
        """Whether a product with the Gram matrix reads fewer numbers than a step on the columns would."""
        return n_columns**2 < self._expected_nonzeros(n_columns) + VECTOR_PASSES * self.n_samples

    @cached_property
    def _nonzeros_per_feature(self) -> Array:
        """The number of stored entries in each column of X₀. In CSC form, `indices` holds each entry's feature."""
        matrix = self._by_feature
        if matrix.format == "csr":
            return np.diff(matrix.indptr)
        return np.bincount(matrix.indices, minlength=self.n_features)

    def n_cheap_features(self, features: Array) -> int:
        """Return how many of these features, from the first on, have few entries compared with the whole matrix."""
        most_entries = max(CHEAP_FRACTION * self._by_feature.nnz, CHEAP_ENTRIES)
        return int(np.count_nonzero(np.cumsum(self._nonzeros_per_feature[features]) < most_entries))

    def _cached_columns(self, features: Array) -> Any:
        """Return `columns(features)`, which is kept because a path makes many scans with the same working set."""
        if self._last_columns is not None:
            last_features = self._last_columns[0]
            if len(last_features) == len(features) and not (last_features != features).any():
                return self._last_columns[1]
        # `features` is not copied, so the caller must not change it in place, nor the matrix that is returned.
        self._last_columns = (features, self.columns(features))
        return self._last_columns[1]

    def _matvec(self, features: Array, coefficients: Array) -> Array:
        """Return X_S·coefficients, with the centring."""
        product = self._cached_columns(features).T @ coefficients
        if not self.centred:
            return product
        return product - self._times_row_scales(coefficients @ self.means[features])

    def gram(self, features: Array, n_known: int, coefficients: Array) -> GramProducts:
        """Return the rows of X_S'X_S from `n_known` on, X_S'r and ‖r‖², for r = y − X_S·coefficients.

        The caller has the Gram matrix of the first `n_known` of the k `features`, so the rows are (k − n_known, k).
        Centring takes mⱼ·√s/‖√s‖ from column j, where mⱼ = ‖√s‖·means[j] is its mean component. So it takes mᵢ·mⱼ
        from the product of columns i and j. r is stored for `scan_from_gram`.
        """
        rows = self._cached_columns(features)
        mean_components = self.mean_components(features)
        residual = self._y - self._matvec(features, coefficients)
        self._gram_residual = residual
        # If all rows are new they stay the same object, so that `row_inner_products` need make only one dense copy.
        new_rows = rows
        if n_known:
            new_rows = compressed.take_rows(rows, self.vector_backend.xp.arange(n_known, len(features)))
        products = compressed.row_inner_products(new_rows, rows) - np.outer(mean_components[n_known:], mean_components)
        # Without an intercept the means are 0, so this correction and the one above then vanish.
        Xtr = rows @ residual - self._times_row_scales(residual).sum() * self.means[features]
        return GramProducts(products, Xtr, float(residual @ residual))

    def scan_from_gram(self, features: Array, coefficients: Array, start: Array, combination: Array) -> ScanProducts:
        """Return X'u, ‖y − X_S·coefficients‖², ‖u‖² and y'u for u = [X_S, r]·combination.

        r is the residual that the last call of `gram` stored, so its coefficients `start` are not needed.
        `features` must be those of that call, and `combination` has k + 1 entries, of which the last is for r.
        """
        assert self._gram_residual is not None
        residual = self._y - self._matvec(features, coefficients)
        u = combination[-1] * self._gram_residual + self._matvec(features, combination[:-1])
        Xtu = self.scan_Xtu(u)
        residual_norm2, u_norm2, y_dot_u = self.vector_backend.dots((residual, residual), (u, u), (self._y, u))
        return ScanProducts(Xtu, residual_norm2, u_norm2, y_dot_u)
