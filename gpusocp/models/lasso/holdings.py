"""The ways to hold a Lasso's working set: by its columns, or by its Gram matrix when the samples are many.

A holding's `features` and `coefficients` are beside the design's long vectors, and all else is on its own back end.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...backends import Array, Backend, compressed
from ...backends.dense import submatrix
from ...linsys.span import RANK_CUTOFF, Span, extended_gram, row_squares, with_room
from ...operators.implicit import random_signs
from ..ranking import first_copies, probes
from .answer import Answer
from .designs import Design, Measures
from .frame import LEAST_PIVOT, Frame
from .penalty import Penalty

# An entry of a Gram matrix is right to this share of the product of its two norms.
GRAM_ROUNDING = 2e-15
# The Gram matrix of all features stands in for a scan while its rounding is below this share of the tolerance...
GRAM_SHARE = 0.05
# ...and leaves this many digits in the objective.
GRAM_ERROR = 1e-9


class Holding:
    frame: Frame  # once `renew` has been called

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        self._design, self._penalty, self.backend = design, penalty, backend
        self.features = design.side.xp.empty(0, np.int64)
        self.dual: Array = None  # the last round's, while the frame's basis stays the same

    def renew(self, kept: Array, new: Array, coefficients: Array) -> None:
        """Keep the members at these positions and add the `new` features. `coefficients` has an entry per feature."""

    def measure(self, answer: Answer, tol: float) -> Measures:
        """Measure an answer against all the features."""
        dual = self.dual = answer.dual
        sums = self.backend.dots((dual, dual), (self.frame.target, dual))
        return Measures(self._design.correlate(dual), answer.fit.residual_squared, *sums)

    def _distinct(self, prints: Array, features: Array, coefficients: Array) -> Array:
        """Return the positions to keep: the features in use, and the first of any that can replace each other."""
        penalty, here = self._penalty, self.backend.asarray
        if not penalty.ignores_copies:
            return self.backend.xp.arange(len(features))
        weights = here(penalty.weights[features])
        prints = prints / np.where(weights > 0, weights, np.inf)[:, None]
        is_first = first_copies(prints if penalty.positive else np.abs(prints))
        return np.flatnonzero(is_first | (here(coefficients[features]) != 0) | (weights == 0))

    def _framed(self, rows: Any, norms: Array, target: Array, centre: Array = None) -> Frame:
        return Frame(self.backend, rows, norms, self._design.rounding(self.features, norms), target, centre)


class Columns(Holding):
    """The features as they are, with u a vector of samples."""

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        super().__init__(design, penalty, backend)
        xp, samples = backend.xp, design.shape[0]
        self._target, self._probes = backend.asarray(design.target()), probes(xp, samples)
        self._prints, self._buffer = xp.empty((0, 2)), xp.empty((0, samples))

    def renew(self, kept: Array, new: Array, coefficients: Array) -> None:
        design, earlier = self._design, self.frame if len(kept) else None
        features, kept = np.concatenate((self.features[kept], new)), self.backend.asarray(kept)
        if design.is_sparse:  # gathering them all again costs no more than joining two matrices
            rows = compressed.moved(design.columns(features), self.backend)
            prints = rows @ self._probes
        else:
            rows = self.backend.asarray(design.columns(new)) if len(new) else self._buffer[:0]
            prints = np.concatenate((self._prints[kept], rows @ self._probes))
        distinct = self._distinct(prints, features, coefficients)
        if len(distinct) < len(features):
            old, is_old = len(kept), distinct < len(kept)
            features, prints, kept = features[design.side.asarray(distinct)], prints[distinct], kept[distinct[is_old]]
            rows = compressed.take_rows(rows, distinct) if design.is_sparse else rows[distinct[~is_old] - old]
        self.features, self._prints = features, prints
        self.frame = self._sparse_frame(rows) if design.is_sparse else self._dense_frame(kept, rows)
        if earlier is not None:
            self.frame.inherit(earlier, kept)

    def _sparse_frame(self, rows: Any) -> Frame:
        design, squares = self._design, compressed.row_squares(rows)
        centred = squares - self.backend.asarray(design.mean_parts(self.features)) ** 2
        centre = self.backend.asarray(design.centre()) if design.centred else None
        return self._framed(rows, np.sqrt(np.maximum(centred, RANK_CUTOFF * squares)), self._target, centre)

    def _dense_frame(self, kept: Array, added: Array) -> Frame:
        count, norms = len(kept) + len(added), np.sqrt(row_squares(added))
        if not len(kept):
            self._buffer = added
            return self._framed(added, norms, self._target)
        if len(kept) < self.frame.count:
            self._buffer[: len(kept)] = self._buffer[kept]
        self._buffer = with_room(self._buffer, len(kept), count)
        self._buffer[len(kept) : count] = added
        return self._framed(self._buffer[:count], np.concatenate((self.frame.norms[kept], norms)), self._target)


class Everything(Holding):
    """All the features of an operator, whose columns are never formed. Nothing joins or leaves."""

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        super().__init__(design, penalty, design.side)
        self.features, operator = design.side.xp.arange(design.shape[1]), design.transposed()
        signs = random_signs(self.backend, design.shape[0]).astype(np.float64)
        centre = design.centre() if design.centred else None
        if centre is not None:
            signs -= np.outer(signs @ centre, centre)
        squares: Array = sum(operator.times(probe) ** 2 for probe in signs) / len(signs)
        self.frame = self._framed(operator, np.sqrt(squares), design.target(), centre)
        # Few probes can miss one column's norm badly, so none is taken to be far below the mean.
        self.frame.norms = np.sqrt(np.maximum(squares, 1e-2 * squares.mean()))


class Gram(Holding):
    """The features in a basis of their span, with one more direction for the part of y outside it.

    That part is found from the current residual, not from y, so each round corrects the rounding of the last.
    """

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        super().__init__(design, penalty, backend)
        self._gram, self.is_whole, self.is_well_conditioned = backend.xp.empty((0, 0)), False, True

    def renew(self, kept: Array, new: Array, coefficients: Array) -> None:
        design, xp, here = self._design, self.backend.xp, self.backend.asarray
        features, kept = np.concatenate((self.features[kept], new)), here(kept)
        products, of_residual, squared = design.gram(features, len(kept), coefficients[features])
        count, of_residual = len(features), here(of_residual)
        gram = extended_gram(submatrix(self._gram, kept, kept), len(kept), here(products))[:count, :count]
        norms = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        units = np.where(norms > 0, norms, 1.0)
        distinct = self._distinct(gram @ (probes(xp, count) / units[:, None]), features, coefficients)
        self.features, self._gram = features[design.side.asarray(distinct)], submatrix(gram, distinct, distinct)
        self._units, self._start = units[distinct], here(coefficients[self.features])
        self._span = span = Span.of_gram(self._gram / np.outer(self._units, self._units))
        self._inside = span.locate(of_residual[distinct] / self._units)
        outside_squared = squared - float(self._inside @ self._inside)
        self._outside = math.sqrt(outside_squared) if outside_squared > RANK_CUTOFF * squared else 0.0

        rows, target = xp.zeros((len(distinct), span.rank + 1)), xp.full(span.rank + 1, self._outside)
        rows[:, :-1] = span.coordinates() * self._units[:, None]
        target[:-1] = self._start @ rows[:, :-1] + self._inside
        self.frame, self.dual = self._framed(rows, norms[distinct], target), None
        self.frame.gram, self.frame.known = self._gram, len(rows)
        self.is_well_conditioned = (
            span.rank == int(np.count_nonzero(norms[distinct])) and span.least_pivot > LEAST_PIVOT
        )
        self.is_whole = count == design.shape[1]
        if self.is_whole:
            # Every column's product with the members and the residual, and the residual's with itself.
            order, self._whole = here(np.argsort(features)), xp.empty((count + 1, len(distinct) + 1))
            self._whole[:-1, :-1], self._whole[:-1, -1] = submatrix(gram, order, distinct), of_residual[order]
            self._whole[-1] = self._with_last(of_residual[distinct], squared)
            self._places = self._with_last(here(self.features), count)
            self._sizes = self._with_last(design.uncentred(self.features, self.frame.norms), math.sqrt(squared))

    def _with_last(self, vector: Array, last: float) -> Array:
        return np.concatenate((vector, self.backend.xp.full(1, last)))

    def measure(self, answer: Answer, tol: float) -> Measures:
        # The last direction is (y − X·start − the residual's part inside the span)/outside.
        dual = self.dual = answer.dual
        share = float(dual[-1]) / self._outside if self._outside else 0.0
        mix = self._with_last(self._span.combination(dual[:-1] - share * self._inside) / self._units, share)
        measures = self._measure_without_scan(answer, mix, min(GRAM_SHARE * tol, GRAM_ERROR))
        weights = map(self._design.side.asarray, (answer.fit.coefficients, self._start, mix))
        return measures or self._design.measure(self.features, *weights)

    def _measure_without_scan(self, answer: Answer, mix: Array, allowed: float) -> Measures | None:
        """With all features at hand, X'u and the sums follow from the Gram matrix, unless they cancel too far."""
        if not self.is_whole or len(self._penalty.unpenalised):
            return None
        (alpha, _, penalty), change = answer.objective, self._with_last(self._start - answer.fit.coefficients, 1.0)
        products = self._whole @ mix
        of_members = products[self._places]
        # The last two are the sizes of the terms that make up the residual and u.
        residual_squared, squared, alignment, of_residual, of_dual = self.backend.dots(
            (change, (self._whole @ change)[self._places]),
            (mix, of_members),
            (self._with_last(self._start, 1.0), of_members),
            (np.abs(change), self._sizes),
            (np.abs(mix), self._sizes),
        )
        if not min(residual_squared, squared, alignment) > 0:
            return None
        steepest = float(penalty.per_weight(penalty.norms(self._sizes[:-1])).max())
        shares = of_residual * of_residual / residual_squared + of_dual * (of_dual / squared + steepest / alpha)
        error = GRAM_ROUNDING * shares
        if not error < allowed:
            return None
        return Measures(self._design.side.asarray(products[:-1]), residual_squared, squared, alignment * (1 - error))
