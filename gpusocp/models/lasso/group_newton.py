"""Newton systems of a large group Lasso, where the active features can far outnumber the samples.

An active group is stiff along one direction, that of its coefficients, and soft across it. So the stiff directions,
one for each group, are factored, and CG needs only a few steps for the rest.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ...backends import Solve, Spectral
from ...linsys import Meter
from .newton import GramSolver
from .program import DualProgram

# Up to this many active features, or operations to form the matrix, factoring it is as quick.
FACTORED_FEATURES, FACTORED_FLOPS = 600, 2e8
# A solve gains this factor. If that takes more than this many steps, the rest of the systems are factored.
REDUCTION, MOST_STEPS = 0.05, 40


class GroupSolver(GramSolver):
    """For dense features on the host, in groups, without a ridge or positivity."""

    def __init__(self, program: DualProgram, meter: Meter) -> None:
        super().__init__(program, meter)
        self._iterates = True
        self._active, self._soft_rows = np.empty(0, np.int64), np.empty((0, 0), np.float32)

    @cached_property
    def _single_rows(self) -> np.ndarray:
        rows = self._program.frame.rows
        return np.divide(rows, self._program.units[:, None], out=np.empty(rows.shape, np.float32), casting="same_kind")

    def _stiff_rows(self, jacobian: Spectral, weights: np.ndarray) -> np.ndarray:
        """Return R, such that R'R is what the matrix has beyond the bulk of each group."""
        program, (axes, bulk, on_axis) = self._program, self._program.group_terms(jacobian)
        entries = np.sqrt(weights) * program.is_alone
        entries[program.tail_features] = np.sqrt(np.maximum(on_axis - bulk, 0.0)) * axes
        entries[program.tail_features] /= program.units[program.tail_features]
        features = np.flatnonzero(entries)
        groups, rows = np.unique(program.groups[features], return_inverse=True)
        return sp.csr_array((entries[features], (rows, features)), (len(groups), len(entries))) @ program.frame.rows

    def _factor(self, jacobian: Spectral, epsilon: float) -> Solve:
        program, frame = self._program, self._program.frame
        weights = program.A.weights(self.matrices.cones, jacobian)[0]
        active = np.flatnonzero(weights * ~program.is_alone)
        is_small = len(active) <= FACTORED_FEATURES or len(active) * frame.samples**2 <= FACTORED_FLOPS
        if self._is_interior or is_small or not self._iterates:
            return super()._factor(jacobian, epsilon)
        if not np.array_equal(active, self._active):
            # Single precision halves the cost of a product, and a Newton direction needs only two digits.
            self._active, self._soft_rows = active, self._single_rows[active]
        soft, stiff = self._soft_rows, self._stiff_rows(jacobian, weights)
        softness = weights[active] * program.units[active] ** 2
        diagonal, along, axis = self._sample_terms(jacobian, epsilon)
        typical = diagonal + softness.sum() / frame.samples
        capacitance = stiff @ stiff.T + typical * np.eye(len(stiff))
        inner, softness = self.backend.cholesky(capacitance), softness.astype(np.float32)

        def product(x: np.ndarray) -> np.ndarray:
            self.meter.krylov_steps += 1
            image = (softness * (soft @ x.astype(np.float32))) @ soft
            return diagonal * x + (stiff @ x) @ stiff + along * (axis @ x) * axis + image

        def precondition(x: np.ndarray) -> np.ndarray:
            return x - inner(stiff @ x) @ stiff

        matrix, inverse = (LinearOperator((frame.samples,) * 2, f, dtype=np.float64) for f in (product, precondition))

        def solve(rhs: np.ndarray) -> np.ndarray:
            size = np.linalg.norm(rhs) or 1.0
            step, failed = cg(matrix, rhs / size, rtol=REDUCTION, maxiter=MOST_STEPS, M=inverse)
            self._iterates = not failed
            return size * step

        self._is_stable = True
        return solve
