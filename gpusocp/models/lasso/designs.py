"""A regression's X and y as the Lasso sees them, and the two kinds that are never tiled: sparse and implicit."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...backends import Backend, get_backend, on_device, scan_backend, to_host
from ...backends.blas_threads import blas_threads
from ...backends.cupy import resident
from ...operators import CallerOperator, Operator, ScaledOperator
from ...sources.arrays import DEVICE_SHARE
from ...sources.tiles import check_magnitude, not_finite, too_large
from ...validation import as_vector
from ..span import sparse_products

# A sparse solve passes over each vector of samples about this often for each pass over the columns.
VECTOR_PASSES = 4
# Sparse columns are cheap to hold while they have this share of all the entries, or this many.
CHEAP_SHARE, CHEAP_ENTRIES = 0.05, 50_000
# An operator's columns are computed and kept while they have no more entries than this.
OPERATOR_ENTRIES = 1 << 24
# A product of n terms is right to within this many roundings, and √n more, of the product of its two norms.
PRODUCT_ROUNDINGS = 8


class Measures(NamedTuple):
    """What a scan learns about coefficients w and a dual point u."""

    correlations: np.ndarray  # X'u
    residual_squared: float  # ‖y − Xw‖²
    dual_squared: float  # ‖u‖²
    alignment: float  # y'u


class Design:
    """X and y stand everywhere for their centred and weighted forms, though X is never changed or copied.

    With an intercept the weighted means are taken off, and then each row is multiplied by its entry of `scales`, which
    is √sample_weight. All arguments and results are on the host.
    """

    expensive = False

    def __init__(self, shape: tuple[int, int], backend: Backend, centred: bool, device_input: bool) -> None:
        self.shape, self.backend, self.centred, self.device_input = shape, backend, centred, device_input
        self.means = np.zeros(shape[1])
        self.target_mean = 0.0
        self.scans = 0
        self.scales: np.ndarray | None = None
        self.total_weight = float(shape[0])

    def weigh(self, scales: np.ndarray | None) -> None:
        """Set the factor on each row, before the first scan."""
        if scales is not None:
            self.scales, self.total_weight = scales, float(scales @ scales)

    def centre(self) -> np.ndarray | None:
        """Return the intercept's column at norm 1, to which centred vectors are orthogonal."""
        return self._scaled(np.ones(self.shape[0])) / math.sqrt(self.total_weight) if self.centred else None

    def _scaled(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.scales is None else vector * self.scales

    def uncentred(self, features: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Return the norms that these columns have with their means, which is what rounding goes by."""
        return np.hypot(norms, math.sqrt(self.total_weight) * self.means[features]) if self.centred else norms

    def rounding(self, features: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Return the error in these columns' products with a vector of norm 1."""
        return (PRODUCT_ROUNDINGS + math.sqrt(self.shape[0])) * UNIT_ROUNDOFF * self.uncentred(features, norms)

    def first_scan(self) -> Measures:
        """Check the data, find the means, and measure w = 0 with u = y."""
        raise NotImplementedError

    def target(self) -> np.ndarray:
        raise NotImplementedError

    def columns(self, features: np.ndarray) -> Any:
        """Return a row for each of these increasing features: dense and centred, or a CSR array and not centred."""
        raise NotImplementedError

    def correlate(self, dual: np.ndarray) -> np.ndarray:
        """Scan for X'u."""
        raise NotImplementedError

    def prefers_span(self, count: int) -> bool:
        """Whether this many features are better handled through their Gram matrix than through their columns."""
        return False

    def cheap_count(self, features: np.ndarray) -> int:
        """Return how many of these features, from the first on, cost little to hold beside a scan."""
        return len(features)

    def can_gather(self, count: int) -> bool:
        """Whether this many columns can be held. If not, the working set becomes the whole `transposed` operator."""
        return True

    def transposed(self) -> Operator:
        raise NotImplementedError

    def gram(self, features: np.ndarray, known: int, coefficients: np.ndarray) -> np.ndarray:
        """Return M[:, known:]'M, where M is the columns of `features` and then the residual of `coefficients`."""
        raise NotImplementedError

    def measure(self, features: np.ndarray, coefficients: np.ndarray, start: np.ndarray, mix: np.ndarray) -> Measures:
        """Scan with u = M·mix, for the M of `gram` at the coefficients `start`.

        That residual must be computed exactly as it was there: near an exact fit its rounding is not small beside it.
        """
        raise NotImplementedError


class _WholeDesign(Design):
    """A design whose products are taken in one piece, with y in memory."""

    def __init__(self, X: Any, y: Any, backend: Backend, centred: bool) -> None:
        super().__init__(X.shape, backend, centred, on_device(X))
        self._target = as_vector(y, "y", X.shape[0])
        check_magnitude("y", float(np.abs(self._target).max()))

    def _products(self, vector: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _bad_entry(self) -> ValueError:
        raise NotImplementedError

    def first_scan(self) -> Measures:
        with np.errstate(all="ignore"):
            if self.centred:
                shares = self._scaled(np.ones(self.shape[0])) ** 2 / self.total_weight
                self.target_mean = float(shares @ self._target if np.ptp(self._target) else self._target[0])
                self.means = self._products(shares)
            self._target = self._scaled(self._target - self.target_mean)
            squared = float(self._target @ self._target)
            correlations = self.correlate(self._target)
        if not np.isfinite(correlations).all():
            raise self._bad_entry()
        return Measures(correlations, squared, squared, squared)

    def target(self) -> np.ndarray:
        return self._target

    def correlate(self, dual: np.ndarray) -> np.ndarray:
        self.scans += 1
        dual = self._scaled(dual)
        products = self._products(dual)
        return products - dual.sum() * self.means if self.centred else products


def _compressed(X: Any) -> Any:
    """Return X as a float64 CSR or CSC array, on the caller's own index and value arrays where they will do."""
    X = to_host(X) if on_device(X) else X
    if X.format not in ("csr", "csc"):
        return sp.csc_array(X.astype(np.float64))
    kind = sp.csr_array if X.format == "csr" else sp.csc_array
    try:
        matrix = kind((X.data.astype(np.float64, copy=False), X.indices, X.indptr), shape=X.shape)
        matrix.check_format()
    except ValueError as error:
        raise ValueError(f"X is not a valid sparse matrix: {error}") from None
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


class SparseDesign(_WholeDesign):
    def __init__(self, X: Any, y: Any, backend: Backend, centred: bool) -> None:
        super().__init__(X, y, backend, centred)
        # A sound matrix on a device stays there. Any other goes to the host, for the precise complaint.
        held = resident.checked(X) if backend.on_device and on_device(X) else None
        self._on_device = None if held is None else resident.Columns(held)
        self._matrix = _compressed(X) if self._on_device is None else self._on_device.stored
        # A host matrix that is too large for the device is scanned where it lies.
        stays = (
            held is None
            and self._matrix.data.nbytes + self._matrix.indices.nbytes > DEVICE_SHARE * backend.free_bytes()
        )
        self._scanning = scan_backend("auto", self._matrix.nnz, device_input=False)[0] if stays else backend
        self._kernels = self._scanning.matrix(self._matrix)
        self._gathered: tuple[np.ndarray, Any] = np.empty(0), None

    def _products(self, vector: np.ndarray) -> np.ndarray:
        out = self._scanning.xp.empty(self.shape[1])
        self._kernels.rmatvec(self._scanning.asarray(vector), out)
        return to_host(out)

    def _bad_entry(self) -> ValueError:
        matrix = _compressed(self._matrix)
        entry = int(np.isfinite(matrix.data).argmin())
        if np.isfinite(matrix.data[entry]):
            return too_large("X")
        position = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, int(matrix.indices[entry])
        return not_finite("X", matrix.data[entry], position if matrix.format == "csr" else position[::-1])

    def columns(self, features: np.ndarray) -> Any:
        if not np.array_equal(features, self._gathered[0]):
            rows = self._on_device.as_rows(features) if self._on_device else self._matrix[:, features].T.tocsr()
            if self.scales is not None:
                rows.data *= self.scales[rows.indices]
            self._gathered = features, rows
        return self._gathered[1]

    def prefers_span(self, count: int) -> bool:
        return count**2 < count * self._matrix.nnz / self.shape[1] + VECTOR_PASSES * self.shape[0]

    @cached_property
    def _lengths(self) -> np.ndarray:
        matrix = self._matrix
        return (
            np.diff(to_host(matrix.indptr))
            if matrix.format == "csc"
            else np.bincount(matrix.indices, None, self.shape[1])
        )

    def cheap_count(self, features: np.ndarray) -> int:
        most = max(CHEAP_SHARE * self._matrix.nnz, CHEAP_ENTRIES)
        return int(np.searchsorted(np.cumsum(self._lengths[features]), most))

    def _combine(self, features: np.ndarray, weights: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(weights)
        mean = weights[used] @ self.means[features[used]]
        return weights @ self.columns(features) - (mean if self.scales is None else mean * self.scales)

    def gram(self, features: np.ndarray, known: int, coefficients: np.ndarray) -> np.ndarray:
        rows, means = self.columns(features), self.means[features]
        residual = self._target - self._combine(features, coefficients)
        products = sparse_products(rows[known:] if known else rows, rows) - self.total_weight * np.outer(
            means[known:], means
        )
        last = np.append(rows @ residual - self._scaled(residual).sum() * means, residual @ residual)
        return np.block([[products, last[known:-1, None]], [last]])

    def measure(self, features: np.ndarray, coefficients: np.ndarray, start: np.ndarray, mix: np.ndarray) -> Measures:
        residual = self._target - self._combine(features, coefficients)
        dual = mix[-1] * (self._target - self._combine(features, start)) + self._combine(features, mix[:-1])
        return Measures(self.correlate(dual), residual @ residual, dual @ dual, self._target @ dual)


class OperatorDesign(_WholeDesign):
    def __init__(self, X: Any, y: Any, backend: Backend, centred: bool) -> None:
        super().__init__(X, y, backend, centred)
        self._operator, self._on_host = X, CallerOperator(get_backend("numpy"), X, "X")

    def _apply(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        with blas_threads(math.inf):  # the caller's code runs as the caller set it up
            return self._on_host.image(vector.copy(), transposed).astype(np.float64)

    def _products(self, vector: np.ndarray) -> np.ndarray:
        return self._apply(vector, transposed=True)

    def _bad_entry(self) -> ValueError:
        return ValueError("X must be finite, but its product with y is not")

    def columns(self, features: np.ndarray) -> Any:
        rows, unit = np.empty((len(features), self.shape[0])), np.zeros(self.shape[1])
        for row, feature in zip(rows, features, strict=True):
            unit[feature] = 1.0
            row[:] = self._scaled(self._apply(unit) - self.means[feature])
            unit[feature] = 0.0
        return rows

    def can_gather(self, count: int) -> bool:
        return count * self.shape[0] <= OPERATOR_ENTRIES

    def transposed(self) -> Operator:
        backend, operator = self.backend, CallerOperator(self.backend, self._operator, "X", transposed=True)
        if self.scales is None:
            return operator
        return ScaledOperator(backend.xp.ones(self.shape[1]), operator, backend.asarray(self.scales))
