"""Both Lassos for the working-set driver: which features to hold, and the best answer that has been proved."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...algorithm.working_set import Bounds
from ..ranking import TIE, shortlist, worth_holding
from .designs import Design, Measures
from .frames import Columns, Everything, Gram
from .restricted import Loss, RestrictedLasso

# A scan offers at least this many features, and this many for each one in use.
MIN_BATCH, BATCH_PER_SUPPORT = 200, 2.0
# Where scans are expensive, larger restricted solves buy fewer of them. Short columns allow more, up to these entries.
EXPENSIVE_BATCH, EXPENSIVE_ENTRIES, EXPENSIVE_GROWTH = 500, 1 << 21, 1.5
# A Gram matrix costs the square of its size for each sample. So beyond this many features, which cost about one scan,
# it takes only those whose correlation is at least this share of its limit.
SPAN_BATCH, SPAN_SHARE = 32, 0.5


class _Fit(NamedTuple):
    coefficients: np.ndarray
    residual_squared: float


class LassoModel:
    """Set `loss` before each solve. All that was learnt stays valid for another α, so a path repeats no scan."""

    def __init__(self, design: Design, loss: Loss, warm_start: np.ndarray | None) -> None:
        self.design, self.loss, self._warm_start = design, loss, warm_start
        self.expensive = design.expensive
        self._set: Columns | Gram | None = None
        self._last = design.first_scan()
        self._fits = [_Fit(np.zeros(design.shape[1]), self._last.residual_squared)]
        self._duals: list[tuple[float, float, float]] = []
        self._keep(self._fits[0].coefficients, self._last)
        self._first = self._duals[0]

    @property
    def alpha_max(self) -> float:
        """The least α at which all coefficients are 0."""
        correlation, squared, _ = self._first
        return correlation / squared**0.5 if self.loss.square_root and squared else correlation

    @property
    def best(self) -> _Fit:
        return min(self._fits, key=self._objective)

    def _objective(self, fit: _Fit) -> float:
        return self.loss.objective(fit.residual_squared, fit.coefficients)

    def _keep(self, coefficients: np.ndarray, measures: Measures) -> None:
        self._coefficients, self._last = coefficients, measures
        self._fits = [self._fits[0], self.best, _Fit(coefficients, measures.residual_squared)]
        self._duals.append((float(np.abs(measures.correlations).max()), measures.dual_squared, measures.alignment))
        self._update_bounds()

    def _update_bounds(self) -> None:
        self.bounds = Bounds(self._objective(self.best), max(self.loss.lower_bound(*dual) for dual in self._duals))

    def begin(self) -> None:
        self._is_new_alpha = True
        self._update_bounds()
        start, self._warm_start = self._warm_start, None
        if start is not None and start.any() and self.loss.alpha < self.alpha_max:
            self._coefficients = start
            self._hold(np.empty(0, np.int64), np.flatnonzero(start))
            self.restrict()
            self.scan()

    def _batch(self, growth: float) -> int:
        batch = max(MIN_BATCH, BATCH_PER_SUPPORT * np.count_nonzero(self._coefficients))
        if self.expensive:
            batch = max(EXPENSIVE_GROWTH * batch, EXPENSIVE_BATCH, EXPENSIVE_ENTRIES // self.design.shape[0])
        return min(int(growth * batch), self.design.shape[1])

    def _hold(self, kept: np.ndarray, new: np.ndarray) -> None:
        """Renew the working set, and change its form if its new size calls for that."""
        design, held, count = self.design, self._set, len(kept) + len(new)
        form = Gram if design.prefers_span(count) else Columns if design.can_gather(count) else Everything
        if held is None or type(held) not in (form, Everything):
            kept, new = kept[:0], new if held is None else np.union1d(held.features[kept], new)
            held = form(design)
        held.renew(kept, new, self._coefficients)
        self._set = held

    def renew(self, growth: float) -> int:
        scores = np.abs(self._last.correlations)
        members = np.empty(0, np.int64) if self._set is None else self._set.features
        # A feature violates only if it is worse than every member, so copies of members never do.
        floor = float(scores[members].max(initial=0.0)) * (1 + TIE)
        offered, offered_scores = shortlist(np, scores, self._batch(growth), floor)
        is_kept = np.ones(len(members), bool)
        if self._is_new_alpha:
            is_kept = (self._coefficients[members] != 0) | (scores[members] >= offered_scores.min())
        if self.design.prefers_span(len(offered)):
            limit = self.loss.alpha * (self._last.dual_squared**0.5 if self.loss.square_root else 1.0)
            offered = offered[worth_holding(offered_scores, SPAN_SHARE * limit, SPAN_BATCH)]
        new = np.setdiff1d(offered, members)
        # Renewing an unchanged set only refines it, which can wait until a solve on it has fallen short.
        if len(new) or not is_kept.all() or not self._is_new_alpha:
            self._hold(np.flatnonzero(is_kept), new)
        self._is_new_alpha = False
        assert self._set is not None
        return int((scores[self._set.features] > floor).sum())

    def restrict(self) -> RestrictedLasso:
        held = self._set
        assert held is not None
        start = self._coefficients[held.features]
        self._restricted = RestrictedLasso(self.design.backend, self.loss, held.frame(), start, held.dual)
        return self._restricted

    def scan(self) -> None:
        assert self._set is not None
        coefficients = np.zeros(self.design.shape[1])
        coefficients[self._set.features] = self._restricted.coefficients
        self._keep(coefficients, self._set.measure(self._restricted))
