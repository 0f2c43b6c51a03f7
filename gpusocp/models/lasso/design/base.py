"""A regression's X and y as the Lasso sees them, and the two kinds that are never tiled: sparse and implicit."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....algorithm.subproblem import UNIT_ROUNDOFF
from ....backends import Array, Backend, compressed, on_device, to_host_or_device
from ....backends.blas_threads import blas_threads
from ....operators import CallerOperator, Operator, ScaledOperator
from ....sources.opening import checked_vector_on
from ....sources.sparse import bad_entry_error, open_sparse_transpose
from ....sources.tiles import check_magnitude

# A sparse solve passes over each vector of samples about this often for each pass over the columns.
VECTOR_PASSES = 4
# Sparse columns are cheap to hold while they have this share of all the entries, or this many.
CHEAP_SHARE, CHEAP_ENTRIES = 0.05, 50_000
# An operator's columns are computed and kept while they have no more entries than this.
OPERATOR_ENTRIES = 1 << 24
# A product of n terms is right to within this many roundings, and √n more, of the product of its two norms.
PRODUCT_ROUNDINGS = 8


class ScanProducts(NamedTuple):
    """What a scan learns about coefficients w and a dual point u."""

    Xtu: Array  # X'u
    residual_norm2: float  # ‖y − Xw‖²
    u_norm2: float  # ‖u‖²
    y_dot_u: float  # y'u


class Design:
    """X and y stand everywhere for their centred and weighted forms, though X is never changed or copied.

    With an intercept the weighted means are taken off, and then each row is multiplied by its entry of `scales`, which
    is √sample_weight. `backend` is the call's. Lists of features and vectors over all of them are on
    `vector_backend`, while
    columns and their products come back wherever the data gave them.
    """

    has_expensive_scans = is_sparse = False

    def __init__(
        self, shape: tuple[int, int], backend: Backend, vector_backend: Backend, centred: bool, device_input: bool
    ) -> None:
        self.shape, self.backend, self.vector_backend, self.centred, self.device_input = (
            shape,
            backend,
            vector_backend,
            centred,
            device_input,
        )
        self.means = vector_backend.xp.zeros(shape[1])
        self.target_mean, self.total_weight, self.scans = 0.0, float(shape[0]), 0
        self.row_scales: Array = None

    def set_row_scales(self, scales: Array) -> None:
        """Set the factor on each row, before the first scan."""
        if scales is not None:
            self.row_scales, self.total_weight = scales, float(scales @ scales)

    def intercept_direction(self) -> Array:
        """Return the intercept's column at norm 1, to which centred vectors are orthogonal."""
        return self._scaled(self.vector_backend.xp.full(self.shape[0], self.total_weight**-0.5))

    def _scaled(self, vector: Array) -> Array:
        return vector if self.row_scales is None else vector * self.row_scales

    def mean_parts(self, features: Array) -> Array:
        """Return what centring takes from these columns, as a multiple of `intercept_direction`."""
        return math.sqrt(self.total_weight) * self.means[features]

    def uncentred_norms(self, features: Array, norms: Array) -> Array:
        """Return the norms that these columns have with their means, which is what rounding goes by."""
        return (
            np.hypot(norms, to_host_or_device(self.mean_parts(features), on_device(norms))) if self.centred else norms
        )

    def product_rounding(self, features: Array, norms: Array) -> Array:
        """Return the error in these columns' products with a vector of norm 1."""
        return (PRODUCT_ROUNDINGS + math.sqrt(self.shape[0])) * UNIT_ROUNDOFF * self.uncentred_norms(features, norms)

    def first_scan(self) -> ScanProducts:
        """Check the data, find the means, and measure w = 0 with u = y."""
        raise NotImplementedError

    def target(self) -> Array:
        raise NotImplementedError

    def columns(self, features: Array) -> Any:
        """Return a row for each feature: CSR and not centred, or dense and centred. Dense ones must be in order.

        The matrix shares no memory with X, because the working set overwrites its rows as features leave.
        """
        raise NotImplementedError

    def scan_Xtu(self, dual: Array) -> Array:
        """Scan for X'u."""
        dual = self._scaled(self.vector_backend.asarray(dual))
        products = self._products(dual)
        return products - dual.sum() * self.means if self.centred else products

    def _products(self, vector: Array) -> Array:
        """Return vector'·X, for X as it is stored."""
        raise NotImplementedError

    def product_entries(self, count: int) -> float:
        """Return how many numbers a product with this many columns reads."""
        return count * self.shape[0]

    def prefers_gram(self, count: int) -> bool:
        """Whether this many features are better handled through their Gram matrix than through their columns."""
        return False

    def n_cheap_features(self, features: Array) -> int:
        """Return how many of these features, from the first on, cost little to hold beside a scan."""
        return len(features)

    def can_store_columns(self, count: int) -> bool:
        """Whether this many columns can be held. If not, the working set becomes the whole `transposed` operator."""
        return True

    def transposed_operator(self) -> Operator:
        raise NotImplementedError

    def gram(self, features: Array, known: int, coefficients: Array) -> tuple[Array, Array, float]:
        """Return M[:, known:]'M, M'r and r'r, for the columns M of `features` and the residual r of `coefficients`."""
        raise NotImplementedError

    def scan_from_gram(self, features: Array, coefficients: Array, start: Array, mix: Array) -> ScanProducts:
        """Scan with u = [M, r]·mix, for the M and r of the last `gram`, whose coefficients were `start`.

        That residual must be exactly as it was there: near an exact fit its rounding is not small beside it.
        """
        raise NotImplementedError


class _WholeDesign(Design):
    """A design whose products are taken in one piece, with y in memory."""

    def __init__(self, X: Any, y: Any, backend: Backend, vector_backend: Backend, centred: bool) -> None:
        super().__init__(X.shape, backend, vector_backend, centred, on_device(X))
        self._target = checked_vector_on(vector_backend, y, "y", X.shape[0])
        check_magnitude("y", float(np.abs(self._target).max()))

    def _bad_entry(self) -> ValueError:
        raise NotImplementedError

    def first_scan(self) -> ScanProducts:
        with np.errstate(all="ignore"):
            if self.centred:
                shares, y = self.intercept_direction() ** 2, self._target
                self.target_mean = float(shares @ y if y.min() < y.max() else y[0])
                self.means = self._products(shares)
            self._target = self._scaled(self._target - self.target_mean)
            squared = float(self._target @ self._target)
            correlations = self.scan_Xtu(self._target)
        if not np.isfinite(correlations).all():
            raise self._bad_entry()
        return ScanProducts(correlations, squared, squared, squared)

    def scan_Xtu(self, dual: Array) -> Array:
        self.scans += 1
        return super().scan_Xtu(dual)

    def target(self) -> Array:
        return self._target


class SparseDesign(_WholeDesign):
    is_sparse = True

    def __init__(self, X: Any, y: Any, backend: Backend, centred: bool) -> None:
        self._given, (self._by_feature, vector_backend) = X, open_sparse_transpose(X, backend)
        super().__init__(X, y, backend, vector_backend, centred)
        self._kernels = vector_backend.matrix(self._by_feature)
        self._gathered: tuple[Array, Any] = None, None
        self._start_residual: Array = None

    def _products(self, vector: Array) -> Array:
        out = self.vector_backend.xp.empty(self.shape[1])
        self._kernels.matvec(vector, out)
        return out

    def _bad_entry(self) -> ValueError:
        return bad_entry_error(self._given)

    def columns(self, features: Array) -> Any:
        rows = compressed.take_rows(self._by_feature, features)
        if self.row_scales is not None:
            rows.data *= self.row_scales[rows.indices]
        return rows

    def product_entries(self, count: int) -> float:
        return count * self._by_feature.nnz / self.shape[1] + self.shape[0]

    def prefers_gram(self, count: int) -> bool:
        return count**2 < count * self._by_feature.nnz / self.shape[1] + VECTOR_PASSES * self.shape[0]

    @cached_property
    def _lengths(self) -> Array:
        matrix = self._by_feature
        return np.diff(matrix.indptr) if matrix.format == "csr" else np.bincount(matrix.indices, None, self.shape[1])

    def n_cheap_features(self, features: Array) -> int:
        most = max(CHEAP_SHARE * self._by_feature.nnz, CHEAP_ENTRIES)
        return int(np.count_nonzero(np.cumsum(self._lengths[features]) < most))

    def _rows(self, features: Array) -> Any:
        """A path measures many answers on the same features."""
        known = self._gathered[0]
        if known is None or len(known) != len(features) or (known != features).any():
            self._gathered = features, self.columns(features)
        return self._gathered[1]

    def _combine(self, features: Array, weights: Array) -> Array:
        fitted = self._rows(features).T @ weights
        return fitted - self._scaled(weights @ self.means[features]) if self.centred else fitted

    def gram(self, features: Array, known: int, coefficients: Array) -> tuple[Array, Array, float]:
        rows, parts = self._rows(features), self.mean_parts(features)
        residual = self._start_residual = self._target - self._combine(features, coefficients)
        new = compressed.take_rows(rows, self.vector_backend.xp.arange(known, len(features))) if known else rows
        products = compressed.row_inner_products(new, rows) - np.outer(parts[known:], parts)
        of_residual = rows @ residual - self._scaled(residual).sum() * self.means[features]
        return products, of_residual, float(residual @ residual)

    def scan_from_gram(self, features: Array, coefficients: Array, start: Array, mix: Array) -> ScanProducts:
        residual = self._target - self._combine(features, coefficients)
        dual = mix[-1] * self._start_residual + self._combine(features, mix[:-1])
        return ScanProducts(
            self.scan_Xtu(dual), *self.vector_backend.dots((residual, residual), (dual, dual), (self._target, dual))
        )


class OperatorDesign(_WholeDesign):
    def __init__(self, X: Any, y: Any, backend: Backend, centred: bool) -> None:
        super().__init__(X, y, backend, backend, centred)
        self._operator = CallerOperator(backend, X, "X", transposed=True)

    def _apply(self, vector: Array, transposed: bool) -> Array:
        with blas_threads(math.inf):  # the caller's code runs as the caller set it up
            return self._operator.product(vector.copy(), not transposed).astype(np.float64)

    def _products(self, vector: Array) -> Array:
        return self._apply(vector, transposed=True)

    def _bad_entry(self) -> ValueError:
        return ValueError("X must be finite, but its product with y is not")

    def columns(self, features: Array) -> Any:
        xp = self.vector_backend.xp
        rows, unit = xp.empty((len(features), self.shape[0])), xp.zeros(self.shape[1])
        for row, feature in zip(rows, features.tolist(), strict=True):
            unit[feature] = 1.0
            row[:] = self._scaled(self._apply(unit, transposed=False) - self.means[feature])
            unit[feature] = 0.0
        return rows

    def can_store_columns(self, count: int) -> bool:
        return count * self.shape[0] <= OPERATOR_ENTRIES

    def transposed_operator(self) -> Operator:
        if self.row_scales is None:
            return self._operator
        return ScaledOperator(self.vector_backend.xp.ones(self.shape[1]), self._operator, self.row_scales)
