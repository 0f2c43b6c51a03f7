"""The ways to hold a Lasso's working set: by its columns, or by its Gram matrix when the samples are many."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ...operators.implicit import random_signs
from ..span import RANK_CUTOFF, Span, extend_gram, first_copies, probes
from .designs import Design, Measures
from .frame import LEAST_PIVOT, Frame
from .penalty import Penalty
from .restricted import RestrictedLasso

# An entry of a Gram matrix is right to this share of the product of its two norms.
GRAM_ROUNDING = 2e-15
# The Gram matrix of all features stands in for a scan while its rounding is below this share of the tolerance...
GRAM_SHARE = 0.05
# ...and leaves this many digits in the objective.
GRAM_ERROR = 1e-9


def _distinct(prints: np.ndarray, penalty: Penalty, features: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the positions to keep: the features in use, and the first of those that can stand in for each other."""
    if not penalty.ignores_copies:
        return np.arange(len(features))
    prints = prints * penalty.inverse_weights[features, None]
    is_kept = (coefficients[features] != 0) | (penalty.weights[features] == 0)
    is_kept[first_copies(prints if penalty.positive else np.abs(prints))] = True
    return np.flatnonzero(is_kept)


class Columns:
    """The features as they are, with u a vector of samples."""

    frame: Frame

    def __init__(self, design: Design, penalty: Penalty) -> None:
        self._design, self._penalty, self._target = design, penalty, design.target()
        self._probes = probes(design.shape[0])
        self.features = np.empty(0, np.int64)
        self._prints, self._room = np.empty((0, 2)), np.empty((0, design.shape[0]))
        self.dual: np.ndarray | None = None

    def renew(self, kept: np.ndarray, new: np.ndarray, coefficients: np.ndarray) -> None:
        """Keep the members at these positions and add the `new` features. `coefficients` has an entry per feature."""
        design, earlier = self._design, self.frame if len(kept) else None
        added = design.columns(new) if len(new) else self.frame.rows[:0]
        features, prints = np.append(self.features[kept], new), np.vstack([self._prints[kept], added @ self._probes])
        distinct = _distinct(prints, self._penalty, features, coefficients)
        kept, fresh = kept[distinct[distinct < len(kept)]], distinct[distinct >= len(kept)] - len(kept)
        if len(fresh) < len(new):
            added = added[fresh]
        self.features, self._prints = features[distinct], prints[distinct]
        if sp.issparse(added):
            squares = (added * added).sum(axis=1)
            squares = np.maximum(squares - design.total_weight * design.means[new[fresh]] ** 2, RANK_CUTOFF * squares)
            rows = added
            if earlier is not None:
                rows = sp.vstack([earlier.rows[kept] if len(kept) < earlier.count else earlier.rows, added], "csr")
        else:
            squares, rows = np.einsum("ij,ij->i", added, added), self._stacked(kept, added)
        norms = np.append([] if earlier is None else earlier.norms[kept], np.sqrt(squares))
        centre = design.centre() if sp.issparse(rows) else None
        self.frame = Frame(rows, norms, design.rounding(self.features, norms), self._target, centre)
        if earlier is not None:
            self.frame.inherit(earlier, kept)

    def _stacked(self, kept: np.ndarray, added: np.ndarray) -> np.ndarray:
        """Return the kept rows and then the added ones. There is room to grow, so that most rounds move no row."""
        count, old = len(kept) + len(added), self._room
        if not len(kept):
            self._room = added
            return added
        if count > len(old):
            self._room = np.empty((count + count // 4, old.shape[1]))
            old.take(kept, axis=0, out=self._room[: len(kept)], mode="clip")
        elif kept[-1] >= len(kept):
            old[: len(kept)] = old[kept]
        self._room[len(kept) : count] = added
        return self._room[:count]

    def measure(self, answer: RestrictedLasso, tol: float) -> Measures:
        dual = self.dual = answer.dual
        sums = float(dual @ dual), float(self._target @ dual)
        return Measures(self._design.correlate(dual), answer.fit.residual_squared, *sums)


class Everything(Columns):
    """All the features of an operator, whose columns are never formed: the plain matrix-free solve."""

    def __init__(self, design: Design, penalty: Penalty) -> None:
        super().__init__(design, penalty)
        self.features = np.arange(design.shape[1])
        operator, centre, backend = design.transposed(), design.centre(), design.backend
        signs = backend.to_host(random_signs(backend, design.shape[0])).astype(np.float64)
        if centre is not None:
            signs -= np.outer(signs @ centre, centre)
        squares = backend.to_host(sum(operator.times(backend.asarray(probe)) ** 2 for probe in signs)) / len(signs)
        # Few probes can miss one column's norm badly, so none is taken to be far below the mean.
        norms = np.sqrt(np.maximum(squares, 1e-2 * squares.mean()))
        self.frame = Frame(operator, norms, design.rounding(self.features, np.sqrt(squares)), self._target, centre)

    def renew(self, kept: np.ndarray, new: np.ndarray, coefficients: np.ndarray) -> None:
        """Nothing can join, and nothing is gained by leaving."""


class Gram:
    """The features in a basis of their span, with one more direction for the part of y outside it.

    That part is found from the current residual, not from y, so each round corrects the rounding of the last.
    """

    frame: Frame

    def __init__(self, design: Design, penalty: Penalty) -> None:
        self._design, self._penalty = design, penalty
        self.features = np.empty(0, np.int64)
        self._gram = np.empty((0, 0))
        self.dual: np.ndarray | None = None

    def renew(self, kept: np.ndarray, new: np.ndarray, coefficients: np.ndarray) -> None:
        design, features = self._design, np.append(self.features[kept], new)
        products = design.gram(features, len(kept), coefficients[features])
        gram = extend_gram(self._gram[np.ix_(kept, kept)], products[:-1, :-1])
        norms = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        units = np.where(norms > 0, norms, 1.0)
        distinct = _distinct(gram @ (probes(len(gram)) / units[:, None]), self._penalty, features, coefficients)
        self.features, self._gram = features[distinct], gram[np.ix_(distinct, distinct)]
        self._units, self._start = units[distinct], coefficients[self.features]
        self._span = Span(self._gram / np.outer(self._units, self._units))
        self._inside = self._span.locate(products[-1, distinct] / self._units)
        outside_squared = products[-1, -1] - self._inside @ self._inside
        self._outside = math.sqrt(outside_squared) if outside_squared > RANK_CUTOFF * products[-1, -1] else 0.0

        coordinates = self._span.coordinates() * self._units[:, None]
        target = np.append(self._start @ coordinates + self._inside, self._outside)
        rows, norms = np.column_stack((coordinates, np.zeros(len(coordinates)))), norms[distinct]
        self.frame = Frame(rows, norms, design.rounding(self.features, norms), target)
        self.frame.gram, self.frame.known = self._gram, len(rows)
        self.is_well_conditioned = self._span.rank == np.count_nonzero(norms) and self._span.least_pivot > LEAST_PIVOT
        self.dual = None  # the basis has changed
        self.is_whole = len(features) == design.shape[1]
        if self.is_whole:
            # Every column's product with the members and the residual, and the residual's with itself.
            order = np.append(np.argsort(features), len(features))
            self._whole = extend_gram(gram, products[-1:])[np.ix_(order, np.append(distinct, len(features)))]
            self._sizes = np.append(design.uncentred(self.features, norms), math.sqrt(products[-1, -1]))

    def measure(self, answer: RestrictedLasso, tol: float) -> Measures:
        # The last direction is (y − X·start − the residual's part inside the span)/outside.
        dual = self.dual = answer.dual
        share = dual[-1] / self._outside if self._outside else 0.0
        mix = np.append(self._span.combination(dual[:-1] - share * self._inside) / self._units, share)
        measures = self._measure_without_scan(answer, mix, min(GRAM_SHARE * tol, GRAM_ERROR))
        return measures or self._design.measure(self.features, answer.fit.coefficients, self._start, mix)

    def _measure_without_scan(self, answer: RestrictedLasso, mix: np.ndarray, allowed: float) -> Measures | None:
        """With all features at hand, X'u and the sums follow from the Gram matrix, unless they cancel too far."""
        if not self.is_whole or len(self._penalty.unpenalised):
            return None
        objective, places = answer.objective, np.append(self.features, -1)
        change = np.append(self._start - answer.fit.coefficients, 1.0)
        products = self._whole @ mix
        residual_squared, squared = change @ (self._whole @ change)[places], mix @ products[places]
        alignment = products[-1] + self._start @ products[self.features]
        if not min(residual_squared, squared, alignment) > 0:
            return None
        # The sizes of the terms that make up the residual and u.
        of_residual, of_dual = np.abs(change) @ self._sizes, np.abs(mix) @ self._sizes
        steepest = (objective.penalty.norms(self._sizes[:-1]) * objective.penalty.inverse_weights).max()
        shares = of_residual**2 / residual_squared + of_dual**2 / squared + of_dual * steepest / objective.alpha
        error = GRAM_ROUNDING * shares
        if not error < allowed:
            return None
        return Measures(products[:-1], float(residual_squared), squared, alignment * (1 - error))
