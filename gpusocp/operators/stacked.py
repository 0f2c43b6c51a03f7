"""Stacked identities: the A of an enclosing ball, which is never built."""

from __future__ import annotations

from ..backends import Array, Backend, ConeKernels, SpectralMatrix
from .base import DiagonalPlusLowRank, NormalProduct, Operator
from .dense import low_rank_normal


class StackedIdentity(Operator):
    """A = −[I; …; I], with one identity of order `width` for each of `copies` second-order cones of that size."""

    def __init__(self, backend: Backend, copies: int, width: int) -> None:
        super().__init__(backend, (copies * width, width), copies * width)
        self._copies, self._width = copies, width
        self._minus_ones = backend.xp.full(copies, -1.0)

    def matvec(self, x: Array, out: Array) -> None:
        self.backend.xp.negative(x, out=out.reshape(self._copies, self._width))

    def rmatvec(self, y: Array, out: Array) -> None:
        self.backend.matrix(y.reshape(self._copies, self._width)).rmatvec(self._minus_ones, out)

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        return low_rank_normal(self.backend, self.normal_low_rank(cones, jacobian))

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        """Return ΣVᵢ with one row per active cone, and two more for all the coupling of heads to tails."""
        xp = self.backend.xp
        eig_mid, eig_plus, eig_minus, tail_vector, inverse_tail_norm = jacobian.arrays
        mean = 0.5 * (eig_plus + eig_minus)
        along = mean - eig_mid
        is_active = eig_mid > 0
        added, removed = xp.flatnonzero(is_active & (along >= 0)), xp.flatnonzero(is_active & (along < 0))
        # The first and last rows start as copies of any cone, so that one gather allocates them all.
        spare = xp.zeros(1, dtype=added.dtype)
        order = xp.concatenate((spare, added, removed, spare))
        rows = tail_vector.reshape(self._copies, self._width)[order]
        rows[:, 0] = 0.0
        active = order[1:-1]
        coupling = (0.5 * (eig_plus - eig_minus) * inverse_tail_norm)[active] @ rows[1:-1]
        rows *= (xp.sqrt(xp.abs(along)) * inverse_tail_norm)[order][:, None]
        diagonal = xp.empty(self._width)
        diagonal[...] = eig_mid.sum()
        diagonal[0] = mean.sum()
        # e₀g' + ge₀' is a difference of two squares; this balance keeps each no larger than the head's diagonal.
        balance = xp.sqrt(xp.where(diagonal[0] > 0, 0.5 * diagonal[0], 1.0))
        xp.negative(xp.multiply(coupling, 0.5 / balance, out=rows[0]), out=rows[-1])
        rows[:: len(rows) - 1, 0] = balance
        return DiagonalPlusLowRank(diagonal, rows, len(added) + 1)

    def max_normal_rank(self, cones: ConeKernels) -> int:
        return self._copies + 2
