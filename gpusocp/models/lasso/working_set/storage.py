"""The ways to hold a Lasso's working set: by its columns, or by its Gram matrix when the samples are many.

A holding's `features` and `coefficients` are beside the design's long vectors, and all else is on its own back end.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ....backends import Array, Backend, compressed
from ....backends.dense import submatrix
from ....linsys.span import RANK_CUTOFF, SpanBasis, extended_gram, grow_buffer, squared_row_norms
from ....operators.implicit import random_signs
from ...ranking import fingerprint_probes, first_occurrence_mask
from ..design.base import Design, ScanProducts
from ..penalty import Penalty
from ..subproblem.best_iterate import BestPrimalDual
from .restricted_design import MIN_RELATIVE_PIVOT, RestrictedDesign

# An entry of a Gram matrix is right to this share of the product of its two norms.
GRAM_ROUNDING = 2e-15
# The Gram matrix of all features stands in for a scan while its rounding is below this share of the tolerance...
GRAM_SHARE = 0.05
# ...and leaves this many digits in the objective.
GRAM_ERROR = 1e-9


class FeatureStorage:
    restricted_design: RestrictedDesign  # once `update_features` has been called

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        self._design, self._penalty, self.backend = design, penalty, backend
        self.features = design.vector_backend.xp.empty(0, np.int64)
        self.u: Array = None  # the last round's, while the frame's basis stays the same

    def update_features(self, kept: Array, new: Array, coefficients: Array) -> None:
        """Keep the members at these positions and add the `new` features. `coefficients` has an entry per feature."""

    def scan_products(self, best_pair: BestPrimalDual, tol: float) -> ScanProducts:
        """Measure an answer against all the features."""
        dual = self.u = best_pair.u
        sums = self.backend.dots((dual, dual), (self.restricted_design.y, dual))
        return ScanProducts(self._design.scan_Xtu(dual), best_pair.primal.residual_norm2, *sums)

    def _distinct(self, fingerprints: Array, features: Array, coefficients: Array) -> Array:
        """Return the positions to keep: the features in use, and the first of any that can replace each other."""
        penalty, here = self._penalty, self.backend.asarray
        if not penalty.can_drop_duplicates:
            return self.backend.xp.arange(len(features))
        weights = here(penalty.weights[features])
        fingerprints = fingerprints / np.where(weights > 0, weights, np.inf)[:, None]
        is_first = first_occurrence_mask(fingerprints if penalty.positive else np.abs(fingerprints))
        return np.flatnonzero(is_first | (here(coefficients[features]) != 0) | (weights == 0))

    def _framed(self, rows: Any, norms: Array, target: Array, centre: Array = None) -> RestrictedDesign:
        return RestrictedDesign(
            self.backend, rows, norms, self._design.product_rounding(self.features, norms), target, centre
        )


class ColumnStorage(FeatureStorage):
    """The features as they are, with u a vector of samples."""

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        super().__init__(design, penalty, backend)
        xp, samples = backend.xp, design.shape[0]
        self._target, self._probes = backend.asarray(design.target()), fingerprint_probes(xp, samples)
        self._fingerprints, self._buffer = xp.empty((0, 2)), xp.empty((0, samples))

    def update_features(self, kept: Array, new: Array, coefficients: Array) -> None:
        design, earlier = self._design, self.restricted_design if len(kept) else None
        features, kept = np.concatenate((self.features[kept], new)), self.backend.asarray(kept)
        if design.is_sparse:  # gathering them all again costs no more than joining two matrices
            rows = compressed.csr_to_backend(design.columns(features), self.backend)
            fingerprints = rows @ self._probes
        else:
            rows = self.backend.asarray(design.columns(new)) if len(new) else self._buffer[:0]
            fingerprints = np.concatenate((self._fingerprints[kept], rows @ self._probes))
        distinct = self._distinct(fingerprints, features, coefficients)
        if len(distinct) < len(features):
            old, is_old = len(kept), distinct < len(kept)
            features, fingerprints, kept = (
                features[design.vector_backend.asarray(distinct)],
                fingerprints[distinct],
                kept[distinct[is_old]],
            )
            rows = compressed.take_rows(rows, distinct) if design.is_sparse else rows[distinct[~is_old] - old]
        self.features, self._fingerprints = features, fingerprints
        self.restricted_design = self._sparse_frame(rows) if design.is_sparse else self._dense_frame(kept, rows)
        if earlier is not None:
            self.restricted_design.reuse_from(earlier, kept)

    def _sparse_frame(self, rows: Any) -> RestrictedDesign:
        design, squares = self._design, compressed.squared_row_norms(rows)
        centred = squares - self.backend.asarray(design.mean_parts(self.features)) ** 2
        centre = self.backend.asarray(design.intercept_direction()) if design.centred else None
        return self._framed(rows, np.sqrt(np.maximum(centred, RANK_CUTOFF * squares)), self._target, centre)

    def _dense_frame(self, kept: Array, added: Array) -> RestrictedDesign:
        count, norms = len(kept) + len(added), np.sqrt(squared_row_norms(added))
        if not len(kept):
            self._buffer = added
            return self._framed(added, norms, self._target)
        if len(kept) < self.restricted_design.n_features:
            self._buffer[: len(kept)] = self._buffer[kept]
        self._buffer = grow_buffer(self._buffer, len(kept), count)
        self._buffer[len(kept) : count] = added
        return self._framed(
            self._buffer[:count], np.concatenate((self.restricted_design.norms[kept], norms)), self._target
        )


class OperatorStorage(FeatureStorage):
    """All the features of an operator, whose columns are never formed. Nothing joins or leaves."""

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        super().__init__(design, penalty, design.vector_backend)
        self.features, operator = design.vector_backend.xp.arange(design.shape[1]), design.transposed_operator()
        signs = random_signs(self.backend, design.shape[0]).astype(np.float64)
        centre = design.intercept_direction() if design.centred else None
        if centre is not None:
            signs -= np.outer(signs @ centre, centre)
        squares: Array = sum(operator.times(probe) ** 2 for probe in signs) / len(signs)
        self.restricted_design = self._framed(operator, np.sqrt(squares), design.target(), centre)
        # Few probes can miss one column's norm badly, so none is taken to be far below the mean.
        self.restricted_design.norms = np.sqrt(np.maximum(squares, 1e-2 * squares.mean()))


class GramStorage(FeatureStorage):
    """The features in a basis of their span, with one more direction for the part of y outside it.

    That part is found from the current residual, not from y, so each round corrects the rounding of the last.
    """

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        super().__init__(design, penalty, backend)
        self._gram, self.has_all_features, self.is_well_conditioned = backend.xp.empty((0, 0)), False, True

    def update_features(self, kept: Array, new: Array, coefficients: Array) -> None:
        design, xp, here = self._design, self.backend.xp, self.backend.asarray
        features, kept = np.concatenate((self.features[kept], new)), here(kept)
        products, of_residual, squared = design.gram(features, len(kept), coefficients[features])
        count, of_residual = len(features), here(of_residual)
        gram = extended_gram(submatrix(self._gram, kept, kept), len(kept), here(products))[:count, :count]
        norms = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        units = np.where(norms > 0, norms, 1.0)
        distinct = self._distinct(gram @ (fingerprint_probes(xp, count) / units[:, None]), features, coefficients)
        self.features, self._gram = (
            features[design.vector_backend.asarray(distinct)],
            submatrix(gram, distinct, distinct),
        )
        self._units, self._start = units[distinct], here(coefficients[self.features])
        self._span = span = SpanBasis.of_gram(self._gram / np.outer(self._units, self._units))
        self._inside = span.coordinates_from_products(of_residual[distinct] / self._units)
        outside_squared = squared - float(self._inside @ self._inside)
        self._outside = math.sqrt(outside_squared) if outside_squared > RANK_CUTOFF * squared else 0.0

        rows, target = xp.zeros((len(distinct), span.rank + 1)), xp.full(span.rank + 1, self._outside)
        rows[:, :-1] = span.coordinates() * self._units[:, None]
        target[:-1] = self._start @ rows[:, :-1] + self._inside
        self.restricted_design, self.u = self._framed(rows, norms[distinct], target), None
        self.restricted_design.gram, self.restricted_design.n_gram_features = self._gram, len(rows)
        self.is_well_conditioned = (
            span.rank == int(np.count_nonzero(norms[distinct])) and span.min_pivot > MIN_RELATIVE_PIVOT
        )
        self.has_all_features = count == design.shape[1]
        if self.has_all_features:
            # Every column's product with the members and the residual, and the residual's with itself.
            order, self._whole = here(np.argsort(features)), xp.empty((count + 1, len(distinct) + 1))
            self._whole[:-1, :-1], self._whole[:-1, -1] = submatrix(gram, order, distinct), of_residual[order]
            self._whole[-1] = self._with_last(of_residual[distinct], squared)
            self._places = self._with_last(here(self.features), count)
            self._sizes = self._with_last(
                design.uncentred_norms(self.features, self.restricted_design.norms), math.sqrt(squared)
            )

    def _with_last(self, vector: Array, last: float) -> Array:
        return np.concatenate((vector, self.backend.xp.full(1, last)))

    def scan_products(self, best_pair: BestPrimalDual, tol: float) -> ScanProducts:
        # The last direction is (y − X·start − the residual's part inside the span)/outside.
        dual = self.u = best_pair.u
        share = float(dual[-1]) / self._outside if self._outside else 0.0
        mix = self._with_last(self._span.combination_weights(dual[:-1] - share * self._inside) / self._units, share)
        measures = self._measure_without_scan(best_pair, mix, min(GRAM_SHARE * tol, GRAM_ERROR))
        weights = map(self._design.vector_backend.asarray, (best_pair.primal.coefficients, self._start, mix))
        return measures or self._design.scan_from_gram(self.features, *weights)

    def _measure_without_scan(self, best_pair: BestPrimalDual, mix: Array, allowed: float) -> ScanProducts | None:
        """With all features at hand, X'u and the sums follow from the Gram matrix, unless they cancel too far."""
        if not self.has_all_features or len(self._penalty.unpenalised):
            return None
        (alpha, _, penalty), change = (
            best_pair.objective,
            self._with_last(self._start - best_pair.primal.coefficients, 1.0),
        )
        products = self._whole @ mix
        of_members = products[self._places]
        # The last two are the sizes of the terms that make up the residual and u.
        residual_norm2, squared, y_dot_u, of_residual, of_dual = self.backend.dots(
            (change, (self._whole @ change)[self._places]),
            (mix, of_members),
            (self._with_last(self._start, 1.0), of_members),
            (np.abs(change), self._sizes),
            (np.abs(mix), self._sizes),
        )
        if not min(residual_norm2, squared, y_dot_u) > 0:
            return None
        steepest = float(penalty.divide_by_weights(penalty.group_norms(self._sizes[:-1])).max())
        shares = of_residual * of_residual / residual_norm2 + of_dual * (of_dual / squared + steepest / alpha)
        error = GRAM_ROUNDING * shares
        if not error < allowed:
            return None
        return ScanProducts(
            self._design.vector_backend.asarray(products[:-1]), residual_norm2, squared, y_dot_u * (1 - error)
        )
