"""The trust region's cost model: when to stop iterating with products by H (n, n) and factor H + shift·I instead.

`KrylovSearch` works by Lanczos steps, each with one product by H. `MultiplierSearch` solves with H + shift·I for a few
shifts, by conjugate gradients or by factoring. The times here are estimates from the back end's `CostRates`. Its
`seconds(entries, flops, launches, waits)` adds up the costs of entries read from memory, floating-point operations,
kernel launches, and waits for a device. No clock is read, so the choices are the same on every run. A time is infinite
for a way that is not allowed, or would not fit in memory: the host's (`cost.fits_in_memory`) or the back end's.

H is a `DenseOperator`, a `SparseOperator`, or, unless it `is_explicit`, known only by its products. `H.entries` is the
count of numbers that one product reads. The settings `linear_solver="cg"` and `"qmr"` forbid factoring.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...backends import get_backend
from ...linsys import cost
from ...linsys.fill import estimate_fill
from ...linsys.sparse_base import FACTOR_PASSES
from ...operators import DenseOperator, SparseOperator
from .curvature import STEPS_PER_DIMENSION
from .shifted import DenseShiftedSystem, IterativeShiftedSystem, ShiftedSystem, SparseShiftedSystem
from .state import SearchState

# A search for the multiplier takes about this many factorisations.
FACTORISATIONS_PER_SEARCH = 4
# Such a search holds about this many times the entries of one factor: H, the factor, and the factor before it.
FACTOR_COPIES = 3
# A dense product reads its entries this many times faster than a sparse one, for which the rates are given.
DENSE_SPEEDUP = 4
# Beside its product, a Lanczos step makes this many launches, waits, and passes over its basis.
LANCZOS_STEP_LAUNCHES = 15
LANCZOS_STEP_WAITS = 3
LANCZOS_BASIS_PASSES = 2
# The smallest Krylov search, with its call of the conic solver, makes about this many launches.
MIN_KRYLOV_LAUNCHES = 500
# Estimating the size of a sparse factor costs about as much as this many Lanczos steps.
FILL_ESTIMATE_STEPS = 100
# Where a Krylov search has failed, a search by conjugate gradients takes at least about this many steps.
MIN_ITERATIVE_STEPS = 5000


class FactorisationCost:
    """The cost of factoring for one problem.

    An H that is known only by its products can be factored too, after one product for each column.
    """

    def __init__(self, state: SearchState) -> None:
        self._state = state
        self._H = state.H.inner  # as it was given, whereas `state.H` counts its products
        self._order = len(state.g)
        self._rates = state.backend.rates
        self._may_factor = state.settings.linear_solver not in ("cg", "qmr")

    @cached_property
    def _dense_seconds(self) -> float:
        """The time of one dense Cholesky factorisation on the back end: n² entries, n³/3 operations and n pivots."""
        order = self._order
        rates = self._rates
        entries_held = FACTOR_COPIES * order**2
        # The host's budget caps the size on every back end, and the back end must also have that much memory free now.
        if not (self._may_factor and cost.fits_in_memory(entries_held)):
            return math.inf
        if 8 * entries_held > self._H.backend.free_bytes():
            return math.inf
        # A matrix that is not dense already may have to be sent to the device, at 8 bytes for each entry.
        transfer_seconds = 0.0 if isinstance(self._H, DenseOperator) else 8 * rates.byte_seconds * order**2
        # Pivots follow one another however little work each holds, so on a GPU each has a latency of its own.
        return rates.seconds(entries=order**2, flops=order**3 / 3) + rates.pivot_seconds * order + transfer_seconds

    @cached_property
    def _sparse_seconds(self) -> float:
        """The time of one sparse LDL' factorisation on the host with its solves, from an estimate of the fill."""
        if not (self._may_factor and isinstance(self._H, SparseOperator)):
            return math.inf
        if self.is_negligible and not self._H.backend.on_device:
            # The host's dense factor is so cheap that the estimate would cost more than it could save. A device's has
            # its latencies and the transfer of H, so it is still compared with the sparse one.
            return math.inf
        # `estimate_fill` is written for the conic solver's matrix P + A'VA. Here P = H, and A has no rows.
        no_rows = sp.csr_array((0, self._order))
        no_cones = get_backend("numpy").cones(free=0, nonneg=0, sizes=np.empty(0))
        factor_entries, flops = estimate_fill(no_rows, sp.csr_array(self._H.host), no_cones)
        if not cost.fits_in_memory(FACTOR_COPIES * factor_entries):
            return math.inf
        # The factorisation runs in scalar loops, and it and its solves pass over the factor FACTOR_PASSES times.
        return cost.SCALAR_FLOP_SECONDS * flops + cost.ENTRY_SECONDS * FACTOR_PASSES * factor_entries

    @property
    def is_negligible(self) -> bool:
        """Whether H is a matrix so small that a search by dense factors costs less than a Krylov search's overhead."""
        if not self._H.is_explicit:
            return False
        return FACTORISATIONS_PER_SEARCH * self._dense_seconds < MIN_KRYLOV_LAUNCHES * self._rates.launch_seconds

    def equivalent_lanczos_steps(self, basis_size: int) -> float:
        """Return the number of Lanczos steps that cost as much as a whole search by the cheaper kind of factorisation.

        Each step orthogonalises against `basis_size` vectors. The result is infinite if H cannot be factored.
        """
        H = self._H
        # Entries are counted as dense ones here, and divided by the speed-up for the rates.
        product_entries = DENSE_SPEEDUP * H.entries if isinstance(H, SparseOperator) else H.entries
        step_entries = LANCZOS_BASIS_PASSES * basis_size * self._order + product_entries
        step_seconds = self._rates.seconds(
            entries=step_entries / DENSE_SPEEDUP, launches=LANCZOS_STEP_LAUNCHES, waits=LANCZOS_STEP_WAITS
        )
        search_seconds = FACTORISATIONS_PER_SEARCH * min(self._dense_seconds, self._sparse_seconds)
        products_to_form_matrix = 0 if H.is_explicit else self._order
        return search_seconds / step_seconds + products_to_form_matrix

    def is_worth_estimating(self, steps_taken: int) -> bool:
        """Whether to ask for `equivalent_lanczos_steps` yet. For a sparse H that is expensive itself, so it waits."""
        return steps_taken >= FILL_ESTIMATE_STEPS or not isinstance(self._H, SparseOperator)

    def lanczos_step_budget(self) -> Iterator[int]:
        """Yield 1, 2, … for the steps of a Lanczos run that keeps no basis, until it has cost as much as factoring.

        The cost of factoring is estimated only if the run lasts for FILL_ESTIMATE_STEPS steps.
        """
        # These steps cost about as much as the estimate for a sparse H. They are granted to every H, however small.
        yield from range(1, FILL_ESTIMATE_STEPS)
        # The first limit is the most that Lanczos should ever need, and ends the run if H cannot be factored.
        max_steps = min(STEPS_PER_DIMENSION * self._order, self.equivalent_lanczos_steps(basis_size=0))
        yield from range(FILL_ESTIMATE_STEPS, int(max_steps))

    def shifted_systems(self) -> Iterator[ShiftedSystem]:
        """Yield the ways to solve with H + shift·I, in the order in which to try them.

        Conjugate gradients come first if factoring is expensive, and may spend as much as factoring would. Then comes
        the cheaper kind of factorisation, if there is any. The caller goes on to it only if CG runs out of steps.
        """
        H = self._H
        counted_H = self._state.H
        # A CG step costs about as much as a Lanczos step without a basis, since each is one product with H.
        max_steps = self.equivalent_lanczos_steps(basis_size=0)
        if max_steps > MIN_ITERATIVE_STEPS:
            # Without a diagonal, the system estimates its preconditioner from products.
            yield IterativeShiftedSystem(
                counted_H,
                diagonal=H.diagonal() if H.is_explicit else None,
                stats=self._state.stats,
                max_steps=max_steps,
            )
        if math.isinf(max_steps):
            return  # H cannot be factored
        if isinstance(H, SparseOperator) and self._sparse_seconds < self._dense_seconds:
            yield SparseShiftedSystem(H)
        elif H.is_explicit:
            yield DenseShiftedSystem(DenseOperator(H.backend, H.dense()))
        else:
            # The matrix is formed once, by n products, which unlike the copy above must be counted. Rounding in those
            # leaves it slightly unsymmetric.
            matrix = counted_H.dense()
            yield DenseShiftedSystem(DenseOperator(H.backend, 0.5 * (matrix + matrix.T)))
