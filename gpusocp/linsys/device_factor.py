"""A sparse factorisation for a back end on a GPU: by cuDSS while its solutions are accurate, and else on the host.

It solves K·x = rhs for a symmetric quasi-definite K, the bordered Newton matrix of `SparseSolver`, which is (6.3) of
Liang, Sun and Toh. K is given by `pattern`, its upper triangle as a CSR array on the host, and `values`, the stored
entries of that triangle as a vector on the device. If cuDSS is missing or fails at any point, all further work is done
by `factorisation` on the host, and the vectors are transferred for each call.

cuDSS is NVIDIA's sparse direct solver, which the back end has if `has_sparse_factorisation`. A `Factorisation` analyses
the pattern once, and then offers `factor(values)` and `solve(rhs)`.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, Operations
from ..backends.calls import add_note
from ..backends.rates import CostRates
from ..operators.sparse import RefillableMatrix
from . import cost, factorisation
from .base import SolveStats

# A residual above this fraction of the right-hand side is more than refinement could mend.
USELESS_RESIDUAL = 1e-3
# A residual may also reach this fraction of the largest summands in K·x, which is thousands of times their rounding.
ROUNDING_ALLOWANCE = 1e-12
# A sparse factorisation reaches about this fraction of a GPU's dense flop rate. This is an estimate, not a measurement.
DEVICE_EFFICIENCY = 0.1
# The levels of the elimination tree run one after another, at a launch or two each, in the factorisation and each
# solve.
DEVICE_LAUNCHES = 200


def device_factor_seconds(rates: CostRates, flops: float) -> float:
    """Predict the time of a sparse factorisation of this many flops on the GPU."""
    return rates.seconds(flops=flops / DEVICE_EFFICIENCY, launches=DEVICE_LAUNCHES)


def _max_norms(ops: Operations, Kx: Array, rhs: Array, x: Array, values: Array) -> tuple[float, ...]:
    """Return the ∞-norms of K·x − rhs, rhs, x and the values of K. This is a formula for `Backend.evaluate`."""
    return tuple(ops.largest(ops.abs(vector)) for vector in (Kx - rhs, rhs, x, values))


class _CheckedCudss:
    """cuDSS, with each solution multiplied back by our own kernel, since cuDSS reports few of its failures.

    Its attribute `cudss` is the back end's factorisation.
    """

    def __init__(self, backend: Backend, pattern: sp.csr_array) -> None:
        """Analyse the pattern, and lay out both triangles of K for the products."""
        self._backend = backend
        self.cudss = backend.sparse_factorisation(pattern)
        # Each entry of K holds its index in `values`, plus 1 because the sparse sum would drop a 0.
        upper = sp.csr_array((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), shape=pattern.shape)
        symmetric = sp.csr_array(upper + sp.triu(upper, 1).T)
        # `fill(values)` then sets stored entry k of K to values[symmetric.data[k] − 1].
        self._K = RefillableMatrix(backend, symmetric, symmetric.data - 1)

    def factor(self, values: Array) -> None:
        self._values = values
        self._K.fill(values)
        self.cudss.factor(values)

    def solve(self, rhs: Array) -> Array:
        """Return x = K⁻¹rhs, or raise `RuntimeError` unless x is finite and its residual is small enough.

        The test is ‖K·x − rhs‖∞ ≤ USELESS_RESIDUAL·‖rhs‖∞ + ROUNDING_ALLOWANCE·max|Kᵢⱼ|·‖x‖∞.
        """
        x = self.cudss.solve(rhs)
        residual_norm, rhs_norm, x_norm, largest_entry = self._backend.evaluate(
            _max_norms, self._K.times(x), rhs, x, self._values
        )
        if not np.isfinite(rhs_norm + largest_entry):
            # The input has overflowed. That is no fault of cuDSS, and is for the caller to find.
            return x
        # An infinite x would make the allowance infinite too, so it is tested for separately.
        is_accurate = np.isfinite(x_norm) and (
            residual_norm <= USELESS_RESIDUAL * rhs_norm + ROUNDING_ALLOWANCE * largest_entry * x_norm
        )
        if not is_accurate:
            raise RuntimeError(f"a solve left a residual of {residual_norm:.1e} from {rhs_norm:.1e}")
        return x


class DeviceFactorisation:
    """A `Factorisation` whose arguments and results are on the device, wherever the work is done.

    cuDSS and its loader have exception classes of their own, so any exception from them moves the work to the host.

    Attributes
    ----------
    size
        The entries of the factor and the predicted time to compute it, or None if the analysis does not report them.
    """

    def __init__(self, backend: Backend, pattern: sp.csr_array, estimated_flops: float, stats: SolveStats) -> None:
        """Analyse the pattern by cuDSS, or failing that on the host.

        `estimated_flops` is a high estimate for one factorisation, and `stats` has the clock of the time limit.
        """
        self._backend = backend
        self._pattern = pattern
        self._estimated_flops = estimated_flops
        self._stats = stats
        self._device: _CheckedCudss | None = None
        self._values: Array | None = None  # the last that cuDSS was given, which the host needs in order to take over
        self.size: cost.FactorCost | None = None
        # A missing cuDSS is no failure, so unlike below no error is passed on for the message.
        if not backend.has_sparse_factorisation:
            self._move_to_host()
            return
        try:
            self._device = _CheckedCudss(backend, pattern)
        except Exception as error:
            self._move_to_host(error)
            return
        entries = self._device.cudss.entries  # of the factor, as the analysis has counted them
        # No factor with this many entries takes more flops than a dense one, which takes about entries^1.5.
        flops = min(estimated_flops, entries**1.5)
        self.size = cost.FactorCost(entries, device_factor_seconds(backend.rates, flops))

    @property
    def on_device(self) -> bool:
        """Whether cuDSS is still in use."""
        return self._device is not None

    def _move_to_host(self, error: Exception | None = None) -> None:
        """Give up cuDSS, analyse on the host, and factor the current matrix there if there is one.

        `error` is the failure of cuDSS, which the result's message will mention.
        """
        if error is not None:
            add_note(f"Factored on the CPU because cuDSS failed ({type(error).__name__}: {error}).")
        # A Newton step that is under way cannot be abandoned, so only the first analysis may run out of time.
        seconds_left = self._stats.seconds_left if self._values is None else np.inf
        self._device = None
        self._host = factorisation.analyse(self._pattern, self._estimated_flops, seconds_left)
        self.size = self._host.size
        if self._values is not None:
            self._host.factor(self._backend.to_host(self._values))

    def factor(self, values: Array) -> None:
        """Factor the matrix with these values, on the host if cuDSS has failed before or fails now."""
        if self._device is None:
            self._host.factor(self._backend.to_host(values))
            return
        self._values = values
        try:
            self._device.factor(values)
        except Exception as error:
            self._move_to_host(error)

    def solve(self, rhs: Array) -> Array:
        """Return K⁻¹rhs on the device. If cuDSS fails or is inaccurate, the host factors K again and solves."""
        if self._device is not None:
            try:
                return self._device.solve(rhs)
            except Exception as error:
                self._move_to_host(error)
        return self._backend.asarray(self._host.solve(self._backend.to_host(rhs)))
