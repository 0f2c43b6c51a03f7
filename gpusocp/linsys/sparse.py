"""The sparse direct solver for the symmetric Newton system (P + εI + A'VA)·dx = r.

This is (6.2) of Liang, Sun and Toh with P added, for A of shape (m, n). V, the argument `jacobian`, has a block for
each linear row, which is the number `eig_mid`, and one for each cone, which is eig_mid·I plus two terms of rank one,
along the eigenvectors of `eig_plus` and `eig_minus`. The `n_linear` linear rows come first, so each has the same index
as its block. `spectral_times(cones, V, v)` is V·v.

Long rows, and the rank-one terms of large cones, would make the matrix dense. So V is split as V₀ − G·J·G', where G has
a column for each of them and J = diag(±1). Only V₀ is multiplied out, and the matrix that is factored is the bordered
one of the paper's (6.3):

    [P + εI + A'V₀A   A'G] [dx]   [r]
    [     G'A          J ] [ t] = [0].

`assembly` finds its pattern on the host, once, and computes its values on the back end in each step. `factorisation`
factors it on a CPU and `device_factor` on a GPU, without pivoting, so the base class `DirectSolver` refines the
solutions. `choice` creates the solver, and reads its predictions of time. The functions that take `ops` are formulas
for `Backend.evaluate`, which runs each as one entrywise kernel.

From the base class come `_host_A` and `_host_cones`, copies on the host, and `_fill`, the cached `_estimate_fill()`.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Operations, Solve, SpectralMatrix
from ..cones.jacobian import spectral_times
from . import factorisation
from .assembly import NewtonMatrixPattern, NewtonMatrixValues
from .base import AugmentedSolve, ProblemMatrices, SolveStats
from .device_factor import DeviceFactorisation, device_factor_seconds
from .fill import estimate_fill
from .sparse_base import FACTOR_PASSES, SparseSolverBase, host_csr, host_step_seconds

# Up to this many variables even a full factor is cheap, so its cost is predicted without any ordering.
SMALL_ORDER = 500
# With the factor on the host and the rest on a device, a step transfers about this many vectors of length n.
SOLVE_TRANSFERS = 8


class _BorderMasks(NamedTuple):
    """Which parts of V are in the border, on the back end.

    Attributes
    ----------
    is_large_cone, is_long_linear_row
        Masks of the blocks of V.
    short_row_indicator
        1.0 on the short rows and 0.0 on the long ones, of shape (m,). It removes the long rows that lie in cones, which
        no eigenvalue of a block can single out. It is None if there are no such rows.
    """

    is_large_cone: Array
    is_long_linear_row: Array
    short_row_indicator: Array | None


def _eigenvalues_without_border(
    ops: Operations, eig_mid: Array, eig_plus: Array, eig_minus: Array, is_large_cone: Array, is_long_linear_row: Array
) -> tuple[Array, Array, Array]:
    """Return the eigenvalues of V with 0 on the long linear rows, and with eig_mid·I on the large cones.

    That is V₀, except on the long rows within cones.
    """
    return (
        ops.where(is_long_linear_row, 0.0, eig_mid),
        ops.where(is_large_cone, eig_mid, eig_plus),
        ops.where(is_large_cone, eig_mid, eig_minus),
    )


def _masked_sum(ops: Operations, u: Array, v: Array, mask: Array | None) -> tuple[Array]:
    """Return u + mask·v, entry by entry. None stands for a mask of ones."""
    return (u + (v if mask is None else mask * v),)


class SparseSolver(SparseSolverBase):
    """Factors the bordered matrix by sparse LDL'. Nothing is built before the first call of `analyse`."""

    def __init__(self, matrices: ProblemMatrices, stats: SolveStats) -> None:
        super().__init__(matrices, stats)
        # `analyse` sets these three.
        self._factorisation: factorisation.Factorisation | None = None
        self._structure: NewtonMatrixPattern
        self._assembler: NewtonMatrixValues

    @cached_property
    def _host_P(self) -> sp.csr_array | None:
        return None if self.matrices.P is None else host_csr(self.matrices.P)

    def _estimate_fill(self) -> tuple[float, float]:
        """Return high estimates of the factor's entries and flops. A small problem is priced as a full factor."""
        A = self.matrices.A
        n = A.shape[1]
        # A full factor of order n has n²/2 entries and takes n³/3 flops. All of A's entries are added as room for the
        # border, so the shortcut is taken only if they are few too.
        if n <= SMALL_ORDER and A.entries <= SMALL_ORDER**2 / 2:
            return n**2 / 2 + A.entries, n**3 / 3
        return estimate_fill(self._host_A, self._host_P, self._host_cones)

    @property
    def estimated_flops(self) -> float:
        """The flops of one factorisation, as estimated before any ordering."""
        _, flops = self._fill
        return flops

    def _factor_cost(self, on_device: bool) -> tuple[float, float]:
        """Return the factor's entries and the time to compute it: from the analysis if it tells, or else estimated.

        `on_device` says whether the factorisation would run on the GPU or on the host.
        """
        # `size` is the pair (entries, seconds), or None if the factorisation does not report it.
        if self._factorisation is not None and self._factorisation.size is not None:
            return self._factorisation.size
        entries, flops = self._fill
        if on_device:
            return entries, device_factor_seconds(self.backend.rates, flops)
        return entries, factorisation.factor_seconds(self.matrices.A.shape[1], flops)

    def step_seconds(self) -> float:
        """Predict the time of one factorisation and its solves, or return inf if the factor would not fit.

        Beside the arithmetic, a step reads the factor `FACTOR_PASSES` times, which `host_step_seconds` adds too. The
        factor is on the GPU if the back end `has_sparse_factorisation`, which is NVIDIA's cuDSS.
        """
        rates = self.backend.rates
        if isinstance(self._factorisation, DeviceFactorisation):
            on_device = self._factorisation.on_device  # which turns False if cuDSS fails
        else:
            on_device = self.backend.has_sparse_factorisation
        entries, factor_seconds = self._factor_cost(on_device)
        if not on_device:
            # A GPU must send the values and vectors to the host, at 8 bytes each. For a CPU `byte_seconds` is 0.
            transfer_seconds = 8 * rates.byte_seconds * (entries + SOLVE_TRANSFERS * self.matrices.A.shape[1])
            # `host_step_seconds` is inf if the factor would not fit in host memory.
            return host_step_seconds(entries, factor_seconds + transfer_seconds)
        # Each entry takes a value and an index. A factorisation that cuDSS has accepted is taken to fit.
        if self._factorisation is None and not self._fits_on_backend(2 * entries):
            return math.inf
        return factor_seconds + rates.entry_seconds * FACTOR_PASSES * entries

    def analysis_seconds(self) -> float:
        """Predict the time of `analyse`. It is inf for a small problem, whose prediction needs no sharpening."""
        if self.matrices.A.shape[1] <= SMALL_ORDER:
            return math.inf
        return factorisation.analysis_seconds(self._data_entries)

    def analyse(self) -> None:
        """Build the pattern of the bordered matrix, and choose and prepare its factorisation, unless that is done.

        Ordering the matrix may be slow, so it is told the time that is left, and raises `OutOfTime` if that runs out.
        """
        if self._factorisation is not None:
            return
        self._structure = NewtonMatrixPattern(self._host_A, self._host_P, self._host_cones)
        self._assembler = NewtonMatrixValues(self._structure, self.matrices.cones)
        pattern = self._structure.pattern
        if self.backend.on_device:
            self._factorisation = DeviceFactorisation(self.backend, pattern, self.estimated_flops, self.stats)
        else:
            self._factorisation = factorisation.analyse(pattern, self.estimated_flops, self.stats.seconds_left)

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        """Factor the bordered matrix, and return r ↦ dx, which pads r with zeros and drops t from the solution."""
        self.analyse()
        factors = self._factorisation
        assert factors is not None
        factors.factor(self._assembler.values(jacobian, epsilon))
        if not self._assembler.has_border:
            return factors.solve
        n = self.matrices.A.shape[1]

        def solve(rhs: Array) -> Array:
            return factors.solve(self.backend.xp.concatenate((rhs, self._border_zeros)))[:n]

        return solve

    @cached_property
    def _border_zeros(self) -> Array:
        return self.backend.xp.zeros(self._structure.size - self.matrices.A.shape[1])

    @cached_property
    def _border_masks(self) -> _BorderMasks:
        """The structure's long rows and large cones, as masks on the back end.

        `is_long` is a mask of the m rows, and `large_cones` has indices of blocks.
        """
        is_long = self._structure.is_long
        n_linear = self._host_cones.n_linear
        is_large_cone, is_long_linear_row = np.zeros((2, self._host_cones.n_blocks), bool)
        is_large_cone[self._structure.large_cones] = True
        is_long_linear_row[:n_linear] = is_long[:n_linear]
        asarray = self.backend.asarray
        short_row_indicator = asarray(1.0 - is_long) if is_long[n_linear:].any() else None
        return _BorderMasks(asarray(is_large_cone), asarray(is_long_linear_row), short_row_indicator)

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        """Factor, and return (rx, ry) ↦ (dx, dy, A·dx) for (P + εI)·dx + A'dy = rx, A·dx − V⁻¹dy = ry.

        Without a border, `_eliminating` solves the Newton system for rx + A'V·ry, and sets dy = V(A·dx − ry). With one,
        the bordered system is solved for the right-hand side (rx + A'V₀·ry, G'ry), and dy = V₀(A·dx − ry) + G·t. So the
        border's part of dy is read from t, and is not computed by multiplying the small difference A·dx − ry by the
        large entries of V.
        """
        solve_newton = self._factor(jacobian, epsilon)
        assembler = self._assembler
        if not assembler.has_border:
            return self._eliminating(jacobian, solve_newton)
        assembler.fill_border()  # gives G and G' their values for this V
        # The assembler's border has a row for each unknown of t, so it is G', and its transpose is G.
        Gt = assembler.border
        G = assembler.border_transposed
        backend = self.backend
        A = self.matrices.A
        cones = self.matrices.cones
        n = A.shape[1]
        factors = self._factorisation
        assert factors is not None
        is_large_cone, is_long_linear_row, short_row_indicator = self._border_masks
        V0 = jacobian.with_eigenvalues(
            backend.evaluate(_eigenvalues_without_border, *jacobian.eigenvalues, is_large_cone, is_long_linear_row)
        )

        def solve(rx: Array, ry: Array) -> tuple[Array, Array, Array]:
            """Return (dx, dy, A·dx) as above. `V0` lacks only the zeros that `short_row_indicator` puts in."""
            rhs = backend.xp.empty(self._structure.size)
            V0_ry = spectral_times(cones, V0, ry)
            if short_row_indicator is not None:
                V0_ry = short_row_indicator * V0_ry
            A.rmatvec(V0_ry, rhs[:n])
            backend.axpy(1.0, rx, rhs[:n])
            Gt.matvec(ry, rhs[n:])

            solution = factors.solve(rhs)
            dx = solution[:n]
            t = solution[n:]
            A_dx = A.times(dx)
            V0_difference = cones.apply_to_difference(V0, A_dx, ry)  # V0·(A·dx − ry)
            (dy,) = backend.evaluate(_masked_sum, G.times(t), V0_difference, short_row_indicator)
            return dx, dy, A_dx

        return solve
