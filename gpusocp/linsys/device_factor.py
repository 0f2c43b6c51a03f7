"""A sparse factorisation for a back end on a GPU: by cuDSS while that proves sound, and otherwise on the host."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend
from ..backends.calls import add_note
from ..backends.rates import CostRates
from ..operators.sparse import RefillableMatrix
from . import cost, factorisation
from .base import SolveStats

# A solve is unsound if its residual exceeds this share of the right-hand side, which refinement could not mend...
USELESS_RESIDUAL = 1e-3
# ...plus this share of the largest terms, which is thousands of times their rounding.
TERMS_SHARE = 1e-12
# A sparse factorisation reaches about this share of a GPU's dense rate. An estimate.
DEVICE_EFFICIENCY = 0.1
# Its levels follow one another, each a launch or two, in the factorisation and in each solve.
DEVICE_LAUNCHES = 200


def device_factor_seconds(rates: CostRates, flops: float) -> float:
    return rates.seconds(flops=flops / DEVICE_EFFICIENCY, launches=DEVICE_LAUNCHES)


def _errors(ops: Any, image: Array, rhs: Array, solution: Array, values: Array) -> tuple:
    return tuple(ops.largest(ops.abs(v)) for v in (image - rhs, rhs, solution, values))


class _Checked:
    """cuDSS reports few of its failures, so each solution is multiplied back by our own kernel."""

    def __init__(self, backend: Backend, pattern: sp.csr_array) -> None:
        self._backend, self.inner = backend, backend.sparse_factorisation(pattern)
        places = sp.csr_array((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), shape=pattern.shape)
        both = sp.csr_array(places + sp.triu(places, 1).T)
        self._matrix = RefillableMatrix(backend, both, both.data - 1)

    def factor(self, values: Array) -> None:
        self._values = values
        self._matrix.fill(values)
        self.inner.factor(values)

    def solve(self, rhs: Array) -> Array:
        solution = self.inner.solve(rhs)
        error, given, size, entry = self._backend.evaluate(
            _errors, self._matrix.times(solution), rhs, solution, self._values
        )
        if not np.isfinite(given + entry):
            return solution  # the iterate has overflowed, which is for the caller to find
        if not (np.isfinite(size) and error <= USELESS_RESIDUAL * given + TERMS_SHARE * entry * size):
            raise RuntimeError(f"a solve left a residual of {error:.1e} from {given:.1e}")
        return solution


class DeviceFactorisation:
    """A `Factorisation` whose arguments and results are on the device."""

    def __init__(self, backend: Backend, pattern: sp.csr_array, estimated_flops: float, stats: SolveStats) -> None:
        self._backend, self._pattern, self._flops, self._stats = backend, pattern, estimated_flops, stats
        self._device: _Checked | None = None
        self._values: Array = None
        if not backend.has_sparse_factorisation:
            self._move_to_host()
            return
        try:
            self._device = _Checked(backend, pattern)
        except Exception as error:  # the library and its loader have exceptions of their own
            self._move_to_host(error)
            return
        entries = self._device.inner.entries
        # No factor of this size takes more operations than a dense one.
        seconds = device_factor_seconds(backend.rates, min(estimated_flops, entries**1.5))
        self.size: cost.FactorCost | None = cost.FactorCost(entries, seconds)

    @property
    def on_device(self) -> bool:
        return self._device is not None

    def _move_to_host(self, error: Exception | None = None) -> None:
        if error is not None:
            add_note(f"Factored on the CPU because cuDSS failed ({type(error).__name__}: {error}).")
        # In the middle of a solve there is no way back, so only the first analysis may run out of time.
        seconds_left = self._stats.seconds_left if self._values is None else np.inf
        self._device = None
        self._host = factorisation.analyse(self._pattern, self._flops, seconds_left)
        self.size = self._host.size
        if self._values is not None:
            self._host.factor(self._backend.to_host(self._values))

    def factor(self, values: Array) -> None:
        if self._device is None:
            self._host.factor(self._backend.to_host(values))
            return
        self._values = values
        try:
            self._device.factor(values)
        except Exception as error:
            self._move_to_host(error)

    def solve(self, rhs: Array) -> Array:
        if self._device is not None:
            try:
                return self._device.solve(rhs)
            except Exception as error:
                self._move_to_host(error)
        return self._backend.asarray(self._host.solve(self._backend.to_host(rhs)))
