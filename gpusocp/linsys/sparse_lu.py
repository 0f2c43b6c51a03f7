"""The sparse direct solver for the nonsymmetric Newton system of a problem with H, by SuperLU on the host.

With A of shape (m, n) and H of shape (m, m), the system is (6.6) of Liang, Sun and Toh:

    [εI + A'VA   −A'VH ] [dx]   [r₁]
    [  −VA       I + VH] [dz] = [r₂].

Adding A' times the second block row to the first removes A'VA. V, the argument `jacobian`, is block diagonal, but its
block on a cone is dense, so it is written as D + U·C·U'. D is diagonal, with each block's `eig_mid`. U has two columns
for each cone, √2 times the unit eigenvectors of `eig_plus` and `eig_minus`, and the diagonal matrix C has half the
differences of those eigenvalues from `eig_mid`. With the extra unknown t = U'(A·dx − H·dz) all blocks are sparse:

    [ εI       A'       0 ] [dx]   [r₁ + A'r₂]
    [−DA     I + DH   −UC ] [dz] = [    r₂   ]
    [−U'A     U'H       I ] [ t]   [    0    ].

The pattern changes with V, so each step builds and orders the matrix anew. `choice` creates the solver. From the base
class come `_host_A` and `_host_cones`, copies on the host, and `_fill`, the cached `_estimate_fill()`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..backends import Array, Backend, HostArray, Solve, SpectralMatrix
from . import cost
from .fill import estimate_fill
from .sparse_base import SparseSolverBase, host_csr, host_step_seconds


def _to_host(backend: Backend, jacobian: SpectralMatrix) -> SpectralMatrix:
    return SpectralMatrix._make(None if field is None else backend.to_host(field) for field in jacobian)


class SparseLuSolver(SparseSolverBase):
    """Factors the system with the unknowns (dx, dz, t) by sparse LU with pivoting."""

    @cached_property
    def _A_minus_H(self) -> sp.csr_array:
        """The matrix [A, −H] on the host, of shape (m, n + m), which maps (dx, dz) to A·dx − H·dz."""
        assert self.matrices.H is not None and self.matrices.P is None
        return sp.hstack([self._host_A, -host_csr(self.matrices.H)], format="csr")

    def _estimate_fill(self) -> tuple[float, float]:
        """Return the entries and flops of one triangular factor, estimated as for B'VB with B = [|A|, I + |H|].

        Row i of B has the unknowns that equation i of the second block row couples. `estimate_fill` prices the LDL'
        factor of such a matrix from the pattern of B alone. A stand-in will do, since the figures only predict time
        and memory, and SuperLU does its own ordering and allocation.
        """
        m, n = self._host_A.shape
        B = abs(self._A_minus_H) + sp.eye_array(m, n + m, k=n)
        return estimate_fill(B.tocsr(), P=None, cones=self._host_cones)

    def step_seconds(self) -> float:
        """Predict the time of a step, or return inf if it would not fit. LU costs twice what LDL' does."""
        entries, flops = self._fill
        return host_step_seconds(2 * entries, 2 * flops * cost.SCALAR_FLOP_SECONDS)

    def _low_rank_part(self, jacobian: SpectralMatrix) -> tuple[sp.csr_array, HostArray]:
        """Return U' and the diagonal of C for a V on the host, without the terms whose entry in C is 0."""
        cones = self._host_cones
        n_linear = cones.n_linear
        m = self._host_A.shape[0]
        # `eigenvectors` returns two vectors of length m, each of which holds one column of U for every cone. The rows
        # of the cones follow the `n_linear` linear rows, as their blocks do, and `starts` has the first row of each,
        # followed by m.
        indices = np.arange(n_linear, m)
        indptr = cones.starts - n_linear
        Ut_blocks = [
            sp.csr_array((vector[n_linear:], indices, indptr), shape=(len(cones.sizes), m))
            for vector in cones.eigenvectors(jacobian)
        ]
        C_plus = 0.5 * (jacobian.eig_plus - jacobian.eig_mid)[n_linear:]
        C_minus = 0.5 * (jacobian.eig_minus - jacobian.eig_mid)[n_linear:]
        C_diagonal = np.concatenate((C_plus, C_minus))
        nonzero = np.flatnonzero(C_diagonal)
        return sp.vstack(Ut_blocks, format="csr")[nonzero], C_diagonal[nonzero]

    def _assemble(self, jacobian: SpectralMatrix, epsilon: float) -> sp.csc_array:
        """Return the matrix for (dx, dz, t), given a V on the host. Its first two block columns are built as one."""
        m, n = self._host_A.shape
        Ut, C_diagonal = self._low_rank_part(jacobian)
        rank = len(C_diagonal)
        D = sp.diags_array(jacobian.eig_mid[self._host_cones.block_of_row])
        blocks = [
            [sp.hstack([epsilon * sp.eye_array(n), self._host_A.T]), sp.csr_array((n, rank))],
            [sp.eye_array(m, n + m, k=n) - D @ self._A_minus_H, -Ut.T @ sp.diags_array(C_diagonal)],
            [-Ut @ self._A_minus_H, sp.eye_array(rank)],
        ]
        return sp.block_array(blocks, format="csc")

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        """Factor on the host, and return (r₁, r₂) ↦ (dx, dz), both as one vector of length n + m on the back end.

        Raises `LinAlgError` if the matrix is singular.
        """
        backend = self.backend
        m, n = self._host_A.shape
        matrix = self._assemble(_to_host(backend, jacobian), epsilon)
        n_extra_unknowns = matrix.shape[0] - (n + m)
        try:
            factors = splu(matrix)
        except RuntimeError as error:  # SuperLU's way of reporting a pivot that is exactly 0
            raise np.linalg.LinAlgError(str(error)) from None

        def solve(rhs: Array) -> Array:
            extended_rhs = np.concatenate((backend.to_host(rhs), np.zeros(n_extra_unknowns)))
            # This is r₁ + A'r₂, from the addition of block rows that removed A'VA.
            extended_rhs[:n] += self._host_A.T @ extended_rhs[n : n + m]
            return backend.asarray(factors.solve(extended_rhs)[: n + m])

        return solve
