"""What factoring H + shift·I would cost, in the steps of an iteration, and so when to do it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...backends import get_backend
from ...linsys import cost
from ...linsys.fill import estimate_fill
from ...linsys.sparse import FACTOR_PASSES
from ...operators import DenseOperator, SparseOperator
from .curvature import STEPS_PER_DIMENSION
from .shifted import DenseShiftedSystem, IterativeShiftedSystem, ShiftedSystem, SparseShiftedSystem
from .state import SearchState

# A search takes about this many factorisations.
FACTORISATIONS = 4
# A factored search holds about this many times the entries of its factor, with H and the factor before.
COPIES = 3
# Dense products stream their entries this many times faster than sparse ones.
DENSE_SPEED = 4
# What a Lanczos step asks for: launches, waits, and passes over its basis.
STEP_LAUNCHES, STEP_WAITS, BASIS_PASSES = 15, 3, 2
# The smallest Krylov search, with the core's solve, makes about this many launches.
LEAST_LAUNCHES = 500
# Estimating a sparse factor costs about this many Lanczos steps.
ESTIMATE_STEPS = 100
# A search by conjugate gradients takes at least about this many steps where a Krylov space has failed.
LEAST_ITERATIVE_STEPS = 5000


class FactorisationCost:
    """An operator can be factored too, after a product for each column, if `linear_solver` allows any factoring."""

    def __init__(self, state: SearchState) -> None:
        self._state, self._H, self._order = state, state.H.inner, len(state.g)
        self._rates = state.backend.rates
        self._is_allowed = state.settings.linear_solver not in ("cg", "qmr")

    @cached_property
    def _dense_seconds(self) -> float:
        doubles = COPIES * self._order**2
        if not (self._is_allowed and cost.fits_in_memory(doubles) and 8 * doubles <= self._H.backend.free_bytes()):
            return math.inf
        link = 0.0 if isinstance(self._H, DenseOperator) else 8 * self._rates.byte_seconds * self._order**2
        return self._rates.seconds(self._order**2, self._order**3 / 3) + self._rates.pivot_seconds * self._order + link

    @cached_property
    def _sparse_seconds(self) -> float:
        if not (self._is_allowed and isinstance(self._H, SparseOperator)):
            return math.inf
        if self.is_negligible and not self._H.backend.on_device:  # the estimate would cost more than it could save
            return math.inf
        no_cones = get_backend("numpy").cones(0, 0, np.empty(0))
        entries, flops = estimate_fill(sp.csr_array((0, self._order)), sp.csr_array(self._H.host), no_cones)
        seconds = cost.SCALAR_FLOP_SECONDS * flops + cost.ENTRY_SECONDS * FACTOR_PASSES * entries
        return seconds if cost.fits_in_memory(COPIES * entries) else math.inf

    @property
    def is_negligible(self) -> bool:
        """Whether a whole factored search costs less than the interpreter spends on any Krylov search."""
        return (
            self._H.is_explicit and FACTORISATIONS * self._dense_seconds < LEAST_LAUNCHES * self._rates.launch_seconds
        )

    def equivalent_lanczos_steps(self, basis: int) -> float:
        """Return the Lanczos steps, beside a basis of this size, that cost as much as a factored search."""
        H, order = self._H, self._order
        streamed = BASIS_PASSES * basis * order + (DENSE_SPEED if isinstance(H, SparseOperator) else 1) * H.entries
        step = self._rates.seconds(streamed / DENSE_SPEED, 0, STEP_LAUNCHES, STEP_WAITS)
        search = FACTORISATIONS * min(self._dense_seconds, self._sparse_seconds)
        return search / step + (0 if H.is_explicit else order)

    def is_worth_estimating(self, taken: int) -> bool:
        """Whether enough steps have been taken to think of factoring, which for a sparse H needs an estimate."""
        return taken >= ESTIMATE_STEPS or not isinstance(self._H, SparseOperator)

    def lanczos_step_budget(self) -> Iterator[int]:
        """Count the steps of a Lanczos run without a basis, until it has cost as much as factoring would."""
        yield from range(1, ESTIMATE_STEPS)
        yield from range(ESTIMATE_STEPS, int(min(STEPS_PER_DIMENSION * self._order, self.equivalent_lanczos_steps(0))))

    def shifted_systems(self) -> Iterator[ShiftedSystem]:
        """Yield the ways to solve, the next for when the last has cost as much as it."""
        H, counted, steps = self._H, self._state.H, self.equivalent_lanczos_steps(0)
        if steps > LEAST_ITERATIVE_STEPS:
            yield IterativeShiftedSystem(counted, H.diagonal() if H.is_explicit else None, self._state.stats, steps)
        if math.isinf(steps):
            return
        if isinstance(H, SparseOperator) and self._sparse_seconds < self._dense_seconds:
            yield SparseShiftedSystem(H)
        elif H.is_explicit:
            yield DenseShiftedSystem(DenseOperator(H.backend, H.dense()))
        else:
            yield DenseShiftedSystem(DenseOperator(H.backend, 0.5 * (counted.dense() + counted.dense().T)))
