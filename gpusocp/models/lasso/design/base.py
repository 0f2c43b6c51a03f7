"""The interface through which a Lasso reads its data, and the part of it that sparse matrices and operators share.

The caller gives a matrix X₀ of shape (n, p), a target y₀ of shape (n,), and sample weights s. The solver works with

    X = diag(√s)·(X₀ − 1·means'),    y = √s∘(y₀ − target_mean),

where the means are weighted by s, and are 0 without an intercept. That removes the weights and the intercept from the
problem. X is never formed, and X₀ never changed: each product applies the centring and weighting itself.

w (p,) are the coefficients and u (n,) is a dual point. A scan is one pass over all of X₀. The working set is the few
features that the solver holds at a time, by their columns of X, by those of X₀ for matrix-free steps, or by their Gram
matrix.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ....algorithm.subproblem import UNIT_ROUNDOFF
from ....backends import Array, Backend, on_device, to_host_or_device
from ....operators import Operator
from ....sources.opening import checked_vector_on
from ....sources.tiles import check_magnitude

# An inner product of n terms is right to within this many roundings, and √n more, of the product of its two norms.
PRODUCT_ROUNDINGS = 8


class ScanProducts(NamedTuple):
    """What a scan learns about coefficients w and a dual point u. It is all that their duality gap needs."""

    Xtu: Array  # X'u, on the design's `vector_backend`
    residual_norm2: float  # ‖y − Xw‖²
    u_norm2: float  # ‖u‖²
    y_dot_u: float  # y'u


class GramProducts(NamedTuple):
    """The inner products of the k columns X_S of a working set, and of a residual r."""

    new_rows: Array  # the last rows of X_S'X_S, which belong to the new features, of shape (n_new, k)
    Xtr: Array  # X_S'r, of shape (k,)
    residual_norm2: float  # ‖r‖²


class Design:
    """The centred and weighted X and y. Call `set_row_scales` and `first_scan` before anything else.

    Attributes
    ----------
    n_samples, n_features : n and p.
    call_backend : the back end chosen for the call, which the result names.
    vector_backend : the back end of all lists of features, of vectors over all features, and of `row_scales`. Columns
        and their Gram products are returned wherever the data lies, and the working set moves them to its own.
    centred : whether there is an intercept.
    device_input : whether the caller's X is on a GPU, so that the coefficients must be returned there.
    means, target_mean : the weighted means of the columns of X₀, of shape (p,), and of y₀.
    row_scales, total_weight : √s, or None without weights, and Σ sᵢ.
    scans : the number of scans so far.
    has_expensive_scans : whether a scan reads a file or a cluster, and so costs far more than a subproblem.
    is_sparse : whether `columns` returns a sparse matrix.
    dense_dtype : the dtype in which columns of X₀ are kept exactly and scanned, or None if it is not a dense matrix.
    """

    has_expensive_scans = False
    is_sparse = False
    dense_dtype: np.dtype | None = None

    def __init__(
        self, shape: tuple[int, int], call_backend: Backend, vector_backend: Backend, centred: bool, device_input: bool
    ) -> None:
        """Start without weights and with zero means, which `set_row_scales` and `first_scan` then fill in."""
        self.n_samples, self.n_features = shape
        self.call_backend = call_backend
        self.vector_backend = vector_backend
        self.centred = centred
        self.device_input = device_input
        self.means: Array = vector_backend.xp.zeros(self.n_features)
        self.target_mean = 0.0
        self.row_scales: Array | None = None
        self.total_weight = float(self.n_samples)
        self.scans = 0

    def set_row_scales(self, row_scales: Array | None) -> None:
        """Take √s, which must be on `vector_backend`, or None without weights."""
        if row_scales is not None:
            self.row_scales = row_scales
            self.total_weight = float(row_scales @ row_scales)

    def _times_row_scales(self, vector: Array) -> Array:
        return vector if self.row_scales is None else vector * self.row_scales

    def intercept_direction(self) -> Array:
        """Return √s/‖√s‖, the intercept's column at norm 1. Centred vectors are orthogonal to it."""
        return self._times_row_scales(self.vector_backend.xp.full(self.n_samples, self.total_weight**-0.5))

    def mean_components(self, features: Array) -> Array:
        """Return what centring subtracts from each of these columns, as a multiple of `intercept_direction`."""
        return math.sqrt(self.total_weight) * self.means[features]

    def uncentred_norms(self, features: Array, norms: Array) -> Array:
        """Return the norms of these columns before centring, given their `norms` after it, and on the same back end."""
        if not self.centred:
            return norms
        return np.hypot(norms, to_host_or_device(self.mean_components(features), on_device(norms)))

    def product_rounding(self, features: Array, norms: Array) -> Array:
        """Return the rounding error in each Xⱼ'u for ‖u‖ = 1. Scans multiply before centring, so the mean counts."""
        return (PRODUCT_ROUNDINGS + math.sqrt(self.n_samples)) * UNIT_ROUNDOFF * self.uncentred_norms(features, norms)

    # Reading the data.

    def first_scan(self) -> ScanProducts:
        """Check that the data are finite, find the means, and return the products for w = 0 and u = y."""
        raise NotImplementedError

    def target(self) -> Array:
        """Return y, centred and weighted."""
        raise NotImplementedError

    def columns(self, features: Array) -> Any:
        """Return these weighted columns as the rows of a matrix: CSR and not centred, or dense and centred.

        A dense design needs `features` in increasing order. The matrix shares no memory with X₀, because the working
        set overwrites its rows as features leave.
        """
        raise NotImplementedError

    def raw_columns(self, features: Array) -> Iterator[tuple[Array, Array]]:
        """Yield parts of the sorted `features`, each with its columns of a dense X₀ as the rows of a matrix."""
        raise NotImplementedError

    def scan_Xtu(self, u: Array) -> Array:
        """Scan for X'u = X₀'(√s∘u) − Σᵢ(√s∘u)ᵢ·means."""
        scaled_u = self._times_row_scales(self.vector_backend.asarray(u))
        products = self._raw_products(scaled_u)
        return products - scaled_u.sum() * self.means if self.centred else products

    def _raw_products(self, vector: Array) -> Array:
        """Return X₀'·vector, without centring or weights."""
        raise NotImplementedError

    def transposed_operator(self) -> Operator:
        """Return X', weighted but not centred, as an operator. It is needed only if `can_store_columns` is false."""
        raise NotImplementedError

    def gram(self, features: Array, n_known: int, coefficients: Array) -> GramProducts:
        """Return the products of the columns X_S of `features` and of r = y − X_S·coefficients.

        The caller has the Gram matrix of the first `n_known` features. It is needed only if `prefers_gram` is true.
        """
        raise NotImplementedError

    def scan_from_gram(self, features: Array, coefficients: Array, start: Array, combination: Array) -> ScanProducts:
        """Scan for the w that has `coefficients` on `features`, and for u = [X_S, r]·combination.

        X_S and r are those of the last call of `gram`, whose coefficients were `start`. r must be the same to the last
        bit as it was there, because near an exact fit its rounding error is not small beside it.
        """
        raise NotImplementedError

    # Costs, from which the working set chooses its size and its storage.

    def product_entries(self, n_columns: int) -> float:
        """Return how many numbers a product with this many columns reads."""
        return n_columns * self.n_samples

    def prefers_gram(self, n_columns: int) -> bool:
        """Whether this many features are better handled through their Gram matrix than through their columns."""
        return False

    def n_cheap_features(self, features: Array) -> int:
        """Return how many of these features, from the first on, cost little to store compared with a scan."""
        return len(features)

    def can_store_columns(self, n_columns: int) -> bool:
        """Whether this many columns can be stored. If not, the working set becomes all of `transposed_operator`."""
        return True


class UntiledDesign(Design):
    """A design whose products with X₀ are taken in one piece, and whose y is held on `vector_backend`."""

    def __init__(self, X: Any, y: Any, call_backend: Backend, vector_backend: Backend, centred: bool) -> None:
        super().__init__(X.shape, call_backend, vector_backend, centred=centred, device_input=on_device(X))
        self._y = checked_vector_on(vector_backend, y, "y", X.shape[0])  # y₀, until `first_scan` replaces it by y
        check_magnitude("y", float(np.abs(self._y).max()))

    def _not_finite_error(self) -> ValueError:
        """Return the error to raise if X'y is not finite."""
        raise NotImplementedError

    def first_scan(self) -> ScanProducts:
        """Find the means, centre and weight y, and return the products for w = 0 and u = y, whose sums are all ‖y‖².

        A NaN or an infinity in X₀ shows in X'y, so X₀ needs no pass of its own to be checked. That holds even where y
        is 0, since 0·∞ is NaN. This overwrites y₀, so it must be called only once.
        """
        with np.errstate(all="ignore"):
            if self.centred:
                normalised_weights = self.intercept_direction() ** 2  # s/Σ sᵢ
                # A constant y must become exactly 0, which subtracting a computed mean would not ensure.
                is_constant = self._y.min() == self._y.max()
                self.target_mean = float(self._y[0] if is_constant else normalised_weights @ self._y)
                self.means = self._raw_products(normalised_weights)
            self._y = self._times_row_scales(self._y - self.target_mean)
            y_norm2 = float(self._y @ self._y)
            Xty = self.scan_Xtu(self._y)
        if not np.isfinite(Xty).all():
            raise self._not_finite_error()
        return ScanProducts(Xty, residual_norm2=y_norm2, u_norm2=y_norm2, y_dot_u=y_norm2)

    def scan_Xtu(self, u: Array) -> Array:
        self.scans += 1
        return super().scan_Xtu(u)

    def target(self) -> Array:
        return self._y
