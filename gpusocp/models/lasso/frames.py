"""The two ways to hold a Lasso's working set: by its columns, or by its Gram matrix when the samples are many."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ...operators import Operator
from ...operators.implicit import random_signs
from ..span import RANK_CUTOFF, Span, extend_gram, first_copies, probes
from .designs import Design, Measures
from .restricted import Frame, RestrictedLasso


def _distinct(prints: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the features to keep: those in use, and the first of each group that is the same up to sign."""
    is_kept = coefficients != 0
    is_kept[first_copies(np.abs(prints))] = True
    return np.flatnonzero(is_kept)


class Columns:
    """The features as they are, with u a vector of samples."""

    def __init__(self, design: Design) -> None:
        self._design, self._target = design, design.target()
        self._probes = probes(design.shape[0])
        self.features = np.empty(0, np.int64)
        self._rows = np.empty((0, design.shape[0]))
        self.dual: np.ndarray | None = None

    def renew(self, kept: np.ndarray, new: np.ndarray, coefficients: np.ndarray) -> None:
        """Keep the members at these positions and add the `new` features. `coefficients` has an entry per feature."""
        features, rows = np.append(self.features[kept], new), self._rows[kept]
        if len(new):
            added = self._design.columns(new)
            rows = (
                sp.vstack([sp.csr_array(rows), added], format="csr") if sp.issparse(added) else np.vstack([rows, added])
            )
        distinct = _distinct(rows @ self._probes, coefficients[features])
        self.features, self._rows = features[distinct], rows if len(distinct) == len(features) else rows[distinct]

    def frame(self) -> Frame:
        rows, design = self._rows, self._design
        if not sp.issparse(rows):
            return Frame(rows, np.sqrt(np.einsum("ij,ij->i", rows, rows)), self._target)
        squares = (rows * rows).sum(axis=1)
        centred = np.maximum(squares - design.shape[0] * design.means[self.features] ** 2, RANK_CUTOFF * squares)
        return Frame(rows, np.sqrt(centred), self._target, design.centred)

    def measure(self, answer: RestrictedLasso) -> Measures:
        dual = self.dual = answer.dual
        sums = float(dual @ dual), float(self._target @ dual)
        return Measures(self._design.correlate(dual), answer.residual_squared, *sums)


class Everything(Columns):
    """All the features of an operator, whose columns are never formed: the plain matrix-free solve."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.features = np.arange(design.shape[1])
        self._operator: Operator = design.transposed()
        signs = random_signs(design.backend, design.shape[0]).astype(np.float64)
        images = [self._operator.times(probe - probe.mean() if design.centred else probe) for probe in signs]
        # Few probes can miss one column's norm badly, so none is taken to be far below the mean.
        squares = design.backend.to_host(sum(image * image for image in images)) / len(images)
        self._norms = np.sqrt(np.maximum(squares, 1e-2 * squares.mean()))

    def renew(self, kept: np.ndarray, new: np.ndarray, coefficients: np.ndarray) -> None:
        """Nothing can join, and nothing is gained by leaving."""

    def frame(self) -> Frame:
        return Frame(self._operator, self._norms, self._target, self._design.centred)


class Gram:
    """The features in a basis of their span, with one more direction for the part of y outside it.

    That part is found from the current residual, not from y, so each round corrects the rounding of the last.
    """

    dual = None  # the basis changes from round to round

    def __init__(self, design: Design) -> None:
        self._design = design
        self.features = np.empty(0, np.int64)
        self._gram = np.empty((0, 0))

    def renew(self, kept: np.ndarray, new: np.ndarray, coefficients: np.ndarray) -> None:
        features = np.append(self.features[kept], new)
        products = self._design.gram(features, len(kept), coefficients[features])
        gram = extend_gram(self._gram[np.ix_(kept, kept)], products[:-1, :-1])
        norms = np.sqrt(np.maximum(gram.diagonal(), 0.0))
        units = np.where(norms > 0, norms, 1.0)
        distinct = _distinct(gram @ (probes(len(gram)) / units[:, None]), coefficients[features])
        self.features, self._gram = features[distinct], gram[np.ix_(distinct, distinct)]
        self._units, self._start = units[distinct], coefficients[self.features]
        self._span = Span(self._gram / np.outer(self._units, self._units))
        self._inside = self._span.locate(products[-1, distinct] / self._units)
        outside_squared = products[-1, -1] - self._inside @ self._inside
        self._outside = math.sqrt(outside_squared) if outside_squared > RANK_CUTOFF * products[-1, -1] else 0.0

    def frame(self) -> Frame:
        coordinates = self._span.coordinates() * self._units[:, None]
        target = np.append(self._start @ coordinates + self._inside, self._outside)
        return Frame(np.column_stack((coordinates, np.zeros(len(coordinates)))), self._units, target)

    def measure(self, answer: RestrictedLasso) -> Measures:
        # The last direction is (y − X·start − the residual's part inside the span)/outside.
        share = answer.dual[-1] / self._outside if self._outside else 0.0
        mix = self._span.combination(answer.dual[:-1] - share * self._inside) / self._units
        return self._design.measure(self.features, answer.coefficients, self._start, np.append(mix, share))
