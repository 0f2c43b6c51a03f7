"""The constraint matrix of the minimum enclosing ball, A = −[I; …; I], which is never built.

It has an identity for each ball's second-order cone (Liang, Sun and Toh, (6.9), where A is transposed). So the matrix
of the Newton system is A'VA = Σ Vᵢ, where Vᵢ is cone i's block of V, the generalised Jacobian of the projection.

A cone's first entry is its head and the rest its tail. V is a `SpectralMatrix`: Vᵢ has the eigenvalues `eig_plus` and
`eig_minus` along (1, ±t/‖t‖), and `eig_mid` on the rest, where t is the cone's tail of `tail_vector` and
`inverse_tail_norm` is 1/‖t‖. Vᵢ is 0 exactly where `eig_mid` is, and the other cones are *active*.
"""

from __future__ import annotations

from ..backends import Array, Backend, ConeKernels, SpectralMatrix
from .base import DiagonalPlusLowRank, NormalProduct, Operator
from .dense import low_rank_normal


class StackedIdentity(Operator):
    """A = −[I; …; I], with one identity of order `width` for each of `copies` second-order cones of that size."""

    def __init__(self, backend: Backend, copies: int, width: int) -> None:
        super().__init__(backend, (copies * width, width), copies * width)
        self._copies = copies
        self._width = width
        self._minus_ones = backend.xp.full(copies, -1.0)

    def matvec(self, x: Array, out: Array) -> None:
        """Write −x to each cone's part of `out`."""
        self.backend.xp.negative(x, out=out.reshape(self._copies, self._width))

    def rmatvec(self, y: Array, out: Array) -> None:
        """Write minus the sum of the cones' parts of y to `out`, as a dense product with a vector of −1."""
        self.backend.matrix(y.reshape(self._copies, self._width)).rmatvec(self._minus_ones, out)

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        """Return the product with Σ Vᵢ and its diagonal, both from the form that `normal_low_rank` returns."""
        return low_rank_normal(self.backend, self.normal_low_rank(cones, jacobian))

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        """Return Σ Vᵢ as diag(d) + R'R − S'S, where R and S together have a row for each active cone and two more.

        With e = (1, 0), ωᵢ = (0, t/‖t‖) and the mean mᵢ = (eig_plus + eig_minus)/2 of cone i,

            Σ Vᵢ = diag(d) + Σ (mᵢ − eig_mid)·ωᵢωᵢ' + eg' + ge',   g = Σ (eig_plus − eig_minus)/2·ωᵢ,

        where d is Σ mᵢ at the head and Σ eig_mid elsewhere. A cone's row is √|mᵢ − eig_mid|·ωᵢ, which belongs to R or
        to S by the sign of that weight. The coupling eg' + ge' is r₊r₊' − r₋r₋' with r± = β·e ± g/(2β), for any β.
        Since ‖g‖ ≤ d[0], the choice β² = d[0]/2 keeps ‖r±‖² ≤ d[0], so that little cancels.

        The result has d as its `diagonal`. Its `rows`, of length `width`, are r₊, the cones of R, the cones of S, and
        r₋, and the first `n_added` of them make up R.
        """
        xp = self.backend.xp
        eig_mid, eig_plus, eig_minus, tail_vector, inverse_tail_norm = jacobian.arrays
        mean = 0.5 * (eig_plus + eig_minus)
        weights = mean - eig_mid
        is_active = eig_mid > 0
        added = xp.flatnonzero(is_active & (weights >= 0))
        subtracted = xp.flatnonzero(is_active & (weights < 0))

        # The rows for r₊ and r₋ start as copies of cone 0, so that one gather allocates all rows.
        placeholder = xp.zeros(1, dtype=added.dtype)
        cone_of_row = xp.concatenate((placeholder, added, subtracted, placeholder))
        rows = tail_vector.reshape(self._copies, self._width)[cone_of_row]
        rows[:, 0] = 0.0  # each row is now (0, t)
        active = cone_of_row[1:-1]
        # g needs the plain tails, so it is formed before the rows get their weights.
        g = (0.5 * (eig_plus - eig_minus) * inverse_tail_norm)[active] @ rows[1:-1]
        rows *= (xp.sqrt(xp.abs(weights)) * inverse_tail_norm)[cone_of_row][:, None]

        diagonal = xp.empty(self._width)
        diagonal[...] = eig_mid.sum()
        diagonal[0] = mean.sum()

        # Without an active cone d[0] and g are 0, and any β will do. `where` avoids waiting for a GPU.
        beta = xp.sqrt(xp.where(diagonal[0] > 0, 0.5 * diagonal[0], 1.0))
        # This overwrites the two placeholders. The head of g is 0, so the heads of r₊ and r₋ are just β.
        r_plus = xp.multiply(g, 0.5 / beta, out=rows[0])
        xp.negative(r_plus, out=rows[-1])
        rows[:: len(rows) - 1, 0] = beta  # the heads of the first and the last row
        return DiagonalPlusLowRank(diagonal, rows, n_added=len(added) + 1)

    def max_normal_rank(self, cones: ConeKernels) -> int:
        return self._copies + 2
