"""The storage of a Lasso's working set by its Gram matrix, for data with far more samples than the set has features.

X_S, of shape (n, k), is the set's part of the centred and weighted design matrix X, of shape (n, p), and y is the
target. The Lasso on X_S depends only on the inner products of its columns and y, so they can be written in any
orthonormal basis of their span. With the coefficients w₀ at which the basis is made, and r₀ = y − X_S·w₀, that basis is

    Q, which spans X_S and comes from a pivoted Cholesky factor of X_S'X_S, and
    q = (r₀ − Q·inside)/outside,    where inside = Q'r₀ and outside = ‖r₀ − Q·inside‖.

The subproblem then has rank + 1 samples in place of n, and neither Q nor q is ever formed. Using r₀ and not y avoids
cancellation in `outside`, and lets each round correct the rounding of the last.

Afterwards the subproblem's coefficients w and dual point u are evaluated on all the data, which is a scan. For that, u
is written as [X_S, r₀]·combination. If the set has all p features, the Gram matrix can replace the scan.

The subproblem reads its X and y from `restricted_design`, and leaves its best points in a `best_pair`: w as
`primal.coefficients`, and `u`, in the basis. Its `residual_multiple` is t if u = t·(y − Xw) there, and otherwise None.
A duplicate is a column that equals an earlier one, up to sign and penalty weight, and whose coefficient is 0.

Lists of features, and vectors over all p features, are on `design.vector_backend`. All else is on the storage's own
`backend`, which may be another. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....backends import Array, Backend
from ....backends.dense import array_namespace, submatrix
from ....linsys.span import RANK_CUTOFF, SpanBasis
from ...ranking import fingerprint_probes
from ..design.base import Design, ScanProducts
from ..penalty import Penalty
from ..subproblem.best_iterate import BestPrimalDual
from .gram_solvers import MIN_RELATIVE_PIVOT
from .storage import FeatureStorage

# An entry of a Gram matrix is right to this fraction of the product of its two norms.
GRAM_ROUNDING = 2e-15
# The Gram matrix of all features replaces a scan while the relative error that it causes is below this fraction of the
# tolerance...
GRAM_TOL_FRACTION = 0.05
# ...and below this, so that the objective has nine digits however loose the tolerance is.
MAX_GRAM_ERROR = 1e-9


def _append(vector: Array, last: float) -> Array:
    longer = array_namespace(vector).empty(len(vector) + 1, vector.dtype)
    longer[:-1] = vector
    longer[-1] = last
    return longer


class _Basis(NamedTuple):
    """The orthonormal basis [Q, q], in the notation of the module."""

    span: SpanBasis  # Q, as a basis for the columns of X_S divided by `column_scales`
    column_scales: Array  # the norm of each column, or 1 if that is 0
    inside: Array  # of shape (rank,)
    outside: float  # 0 if r₀ is in the span of X_S to within rounding

    def combination(self, u: Array) -> Array:
        """Return c, of shape (k + 1,), such that [X_S, r₀]·c = [Q, q]·u, for u of shape (rank + 1,)."""
        # By the definition of q, [Q, q]·u = Q·(u[:-1] − on_residual·inside) + on_residual·r₀.
        on_residual = float(u[-1]) / self.outside if self.outside else 0.0
        on_columns = self.span.combination_weights(u[:-1] - on_residual * self.inside) / self.column_scales
        return _append(on_columns, on_residual)


class _AllProducts(NamedTuple):
    """What replaces a scan once the set has had all p features. k is less than p if duplicates were dropped."""

    matrix: Array  # [X, r₀]'[X_S, r₀], of shape (p + 1, k + 1)
    set_rows: Array  # the k + 1 rows of `matrix` that belong to [X_S, r₀]
    norms: Array  # of the columns of [X_S, r₀], those of X_S before centring, since rounding goes by that


class GramStorage(FeatureStorage):
    """The working set in an orthonormal basis of the span of its columns and y.

    Attributes
    ----------
    is_well_conditioned : whether the nonzero columns are independent, and far enough from dependent for Cholesky.
        If not, the working set gives this form up sooner when its rounds stall.
    """

    _basis: _Basis  # these two exist once `update_features` has been called
    _start: Array  # w₀, of shape (k,)

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        super().__init__(design, penalty, backend)
        self.is_well_conditioned = True
        self._gram = backend.xp.empty((0, 0))  # X_S'X_S
        self._all_products: _AllProducts | None = None

    @property
    def has_all_features(self) -> bool:
        """Whether the last `update_features` had all p features, before it dropped duplicates."""
        return self._all_products is not None

    def update_features(self, kept: Array, new: Array, coefficients: Array) -> None:
        """Keep the features at the positions `kept`, add the features `new`, drop duplicates, and make a new basis.

        `kept` must ascend. `coefficients` has an entry for each of the p features, and becomes w₀. This takes one pass
        over the set's columns, for the new rows of the Gram matrix and for X_S'r₀.
        """
        design = self._design
        backend = self.backend
        features = np.concatenate((self.features[kept], new))
        count = len(features)
        kept = backend.asarray(kept)
        new_rows, Xtr, residual_norm2 = design.gram(features, len(kept), coefficients[features])
        Xtr = backend.asarray(Xtr)
        gram = self._joined_gram(kept, backend.asarray(new_rows))
        # Sparse columns are centred by a subtraction from their products, which can leave a diagonal entry below 0.
        norms = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        column_scales = np.where(norms > 0, norms, 1.0)

        # Equal columns have equal rows in the Gram matrix, and so the same products with two pseudo-random vectors.
        # Dividing those by the norms keeps a long column from drowning the others.
        fingerprints = gram @ (fingerprint_probes(backend.xp, count) / column_scales[:, None])
        distinct = self._distinct_positions(fingerprints, features, coefficients)
        self.features = features[design.vector_backend.asarray(distinct)]
        self._gram = gram if len(distinct) == count else submatrix(gram, distinct, distinct)
        self._start = backend.asarray(coefficients[self.features])

        self._basis = self._make_basis(column_scales[distinct], Xtr[distinct], residual_norm2)
        self._set_restricted_design(norms[distinct])
        self._all_products = None
        if count == design.n_features:
            self._all_products = self._collect_all_products(features, distinct, gram, Xtr, residual_norm2)

    def _joined_gram(self, kept: Array, new_rows: Array) -> Array:
        """Return the Gram matrix of the features at the positions `kept` and the new ones, given the latter's rows.

        `new_rows` has the shape (n_new, n_kept + n_new), with the kept features' columns first. `kept` must ascend, so
        that one of full length is the identity, and the old matrix can be copied as it is.
        """
        n_kept = len(kept)
        if not n_kept:
            return new_rows
        count = new_rows.shape[1]
        gram = self.backend.xp.empty((count, count))
        gram[:n_kept, :n_kept] = self._gram if n_kept == len(self._gram) else submatrix(self._gram, kept, kept)
        gram[n_kept:] = new_rows
        gram[:n_kept, n_kept:] = new_rows[:, :n_kept].T
        return gram

    def _make_basis(self, column_scales: Array, Xtr: Array, residual_norm2: float) -> _Basis:
        """Return the basis for the stored Gram matrix, given the norms of its columns, X_S'r₀ and ‖r₀‖²."""
        # With columns of norm 1, the numerical rank does not depend on their units.
        span = SpanBasis.of_gram(self._gram / np.outer(column_scales, column_scales))
        inside = span.coordinates_from_products(Xtr / column_scales)  # Q'r₀
        outside2 = residual_norm2 - float(inside @ inside)
        # `outside2` is a difference of squares, so below this fraction of them it is rounding, and may be negative.
        outside = math.sqrt(outside2) if outside2 > RANK_CUTOFF * residual_norm2 else 0.0
        return _Basis(span, column_scales, inside, outside)

    def _set_restricted_design(self, norms: Array) -> None:
        """Write the set's columns, which have these `norms`, and y = X_S·w₀ + r₀ in the basis [Q, q]."""
        xp = self.backend.xp
        span, column_scales, inside, outside = self._basis
        Xt = xp.zeros((len(norms), span.rank + 1))  # no column has a part along q
        Xt[:, :-1] = span.coordinates() * column_scales[:, None]
        y = xp.full(span.rank + 1, outside)
        y[:-1] = self._start @ Xt[:, :-1] + inside
        self.restricted_design = self._make_restricted_design(Xt, norms, y)
        self.restricted_design.set_gram(self._gram)  # which saves it forming the inner products again
        self.u = None  # the last dual point was in another basis
        # `min_pivot` is the least distance of a column, at norm 1, from the span of those before it.
        self.is_well_conditioned = span.rank == int(np.count_nonzero(norms)) and span.min_pivot > MIN_RELATIVE_PIVOT

    def _collect_all_products(
        self, features: Array, distinct: Array, gram: Array, Xtr: Array, residual_norm2: float
    ) -> _AllProducts:
        """Return [X, r₀]'[X_S, r₀] and what goes with it, given ‖r₀‖².

        `features` are all p features, in the order that `gram` = X'X and `Xtr` = X'r₀ have. The set has those at the
        positions `distinct`. The rows of the result are sorted by feature, as the X'u of a scan is.
        """
        backend = self.backend
        order = backend.asarray(np.argsort(features))
        matrix = backend.xp.empty((len(features) + 1, len(distinct) + 1))
        matrix[:-1, :-1] = submatrix(gram, order, distinct)
        matrix[:-1, -1] = Xtr[order]
        matrix[-1] = _append(Xtr[distinct], residual_norm2)
        set_rows = _append(backend.asarray(self.features), len(features))
        column_norms = self._design.uncentred_norms(self.features, self.restricted_design.norms)
        return _AllProducts(matrix, set_rows, _append(column_norms, math.sqrt(residual_norm2)))

    def _residual_combination(self, best_pair: BestPrimalDual) -> Array:
        """Return (w₀ − w, 1), which [X_S, r₀] maps to the residual y − Xw of the best w."""
        return _append(self._start - best_pair.primal.coefficients, 1.0)

    def _residual_multiple(self, best_pair: BestPrimalDual) -> float | None:
        """Return t if u = t·(y − Xw) holds on the samples too, as it does where the basis has dropped no direction."""
        return best_pair.residual_multiple if self.is_well_conditioned and self._basis.outside else None

    def scan_products(self, best_pair: BestPrimalDual, tol: float) -> ScanProducts:
        """Return X'u for all features, ‖y − Xw‖², ‖u‖² and y'u, for the subproblem's best w and u.

        They come from the Gram matrix if that is accurate enough for the solve's tolerance `tol`, or else from a scan.
        """
        self.u = best_pair.u  # for the next subproblem to start from
        multiple = self._residual_multiple(best_pair)
        if multiple is None:
            combination = self._basis.combination(best_pair.u)
        else:
            # This needs no triangular solve, and so has none of its rounding.
            combination = multiple * self._residual_combination(best_pair)
        products = self._products_without_scan(best_pair, combination, min(GRAM_TOL_FRACTION * tol, MAX_GRAM_ERROR))
        if products is not None:
            return products
        # The scan forms u on the n samples from `combination`, and needs w₀ for the r₀ in it.
        move = self._design.vector_backend.asarray
        return self._design.scan_from_gram(
            self.features, move(best_pair.primal.coefficients), move(self._start), move(combination)
        )

    def _products_without_scan(
        self, best_pair: BestPrimalDual, combination: Array, max_error: float
    ) -> ScanProducts | None:
        """Return what a scan would give, from the products of all features, or None if that cannot be trusted.

        With M = [X_S, r₀], we have u = M·combination, y = M·(w₀, 1) and y − Xw = M·(w₀ − w, 1), so M'M gives all their
        inner products. But the sums may cancel. The relative error that this causes in the bounds must be below
        `max_error`, and y'u is lowered by it. Unpenalised features need X'u = 0, where no relative error is small.
        """
        if self._all_products is None or len(self._penalty.unpenalised):
            return None
        matrix, set_rows, norms = self._all_products
        residual_combination = self._residual_combination(best_pair)
        products = matrix @ combination  # X'u, and then r₀'u
        Mtu = products[set_rows]
        multiple = self._residual_multiple(best_pair)
        # If u = t·(y − Xw), then M'(y − Xw) follows from M'u without another product, unless t is 0.
        Mtr = Mtu / multiple if multiple else (matrix @ residual_combination)[set_rows]
        # The magnitude of a vector M·c is Σ |cⱼ|·‖Mⱼ‖, the norm that it would have if nothing cancelled.
        residual_norm2, u_norm2, y_dot_u, residual_magnitude, u_magnitude = self.backend.dots(
            (residual_combination, Mtr),
            (combination, Mtu),
            (_append(self._start, 1.0), Mtu),
            (np.abs(residual_combination), norms),
            (np.abs(combination), norms),
        )
        # Cancellation may have left these at or below 0, where they have no relative accuracy.
        if not min(residual_norm2, u_norm2, y_dot_u) > 0:
            return None

        # The three terms are the relative errors in ‖y − Xw‖², in ‖u‖², and in a group's ‖X_g'u‖ beside its limit
        # α·v_g, where v_g is its penalty weight.
        alpha, _, penalty = best_pair.objective
        largest_norm_per_weight = float(penalty.divide_by_weights(penalty.group_norms(norms[:-1])).max())
        residual_amplification = residual_magnitude * residual_magnitude / residual_norm2
        dual_amplification = u_magnitude * (u_magnitude / u_norm2 + largest_norm_per_weight / alpha)
        error = GRAM_ROUNDING * (residual_amplification + dual_amplification)
        # Written with `not`, so that a NaN is refused too.
        if not error < max_error:
            return None
        Xtu = self._design.vector_backend.asarray(products[:-1])
        return ScanProducts(Xtu, residual_norm2, u_norm2, y_dot_u * (1 - error))
