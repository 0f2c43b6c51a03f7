"""Block-diagonal matrices on cones, stored by their eigenvalues, and the protocol of the interior phase's kernels.

Two matrices have this form: the generalised Jacobian V of the projection onto the cones (Proposition 2.3 of Liang, Sun
and Toh), and the Nesterov-Todd scaling W of the interior phase. The kernels of each back end fill and apply them.

A block is one linear (free or nonnegative) entry or one cone. On a second-order cone v = (v₀, vₜ) has the head v₀ and
the tail vₜ, its eigenvalues are v₀ ± ‖vₜ‖, and the Jordan product is u∘v = (u'v, u₀vₜ + v₀uₜ). A nonnegative entry is
a cone without a tail. A vector has the shape (size,), and a value for each block the shape (n_blocks,). In a batch of
problems both have a last axis more, with a column for each problem.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

from .aliases import Array


class SpectralMatrix(NamedTuple):
    """A symmetric block-diagonal matrix, stored by its eigenvalues.

    On a linear entry it is the number `eig_mid`, and the other fields are not read. On a cone it is

        eig_mid·I + (eig_plus − eig_mid)·u₊u₊' + (eig_minus − eig_mid)·u₋u₋'.

    On a second-order cone u± = (1, ±ω)/√2, where the unit vector ω is the cone's tail of `tail_vector` times
    `inverse_tail_norm`. On a nonsymmetric (exponential or power) cone u₊ and u₋ are stored.

    Attributes:
        eig_mid: the eigenvalue of all directions orthogonal to u₊ and u₋, shape (n_blocks,).
        eig_plus: the eigenvalue of u₊, shape (n_blocks,).
        eig_minus: the eigenvalue of u₋, shape (n_blocks,).
        tail_vector: a vector whose tails point along ω, shape (size,). Its heads are ignored.
        inverse_tail_norm: 1/‖tail‖ for each block of `tail_vector`, or 0 for a zero tail, shape (n_blocks,).
        nonsymmetric_eigenvectors: u₊ and u₋ of the nonsymmetric cones, shape (2, 3·n_nonsymmetric), or None if there
            are no such cones.
    """

    eig_mid: Array
    eig_plus: Array
    eig_minus: Array
    tail_vector: Array
    inverse_tail_norm: Array
    nonsymmetric_eigenvectors: Any = None

    @property
    def eigenvalues(self) -> tuple[Array, Array, Array]:
        return self.eig_mid, self.eig_plus, self.eig_minus

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """The fields in the order in which the compiled kernels of linear entries and second-order cones take them."""
        return self.eig_mid, self.eig_plus, self.eig_minus, self.tail_vector, self.inverse_tail_norm

    def with_eigenvalues(self, eigenvalues: Iterable[Array]) -> SpectralMatrix:
        """Return the matrix with the same eigenvectors and a new (eig_mid, eig_plus, eig_minus)."""
        eig_mid, eig_plus, eig_minus = eigenvalues
        return self._replace(eig_mid=eig_mid, eig_plus=eig_plus, eig_minus=eig_minus)

    def map(self, function: Callable[[Array], Array]) -> SpectralMatrix:
        """Return the matrix function f(M), such as M^½, by applying f to each array of eigenvalues."""
        return self.with_eigenvalues(function(values) for values in self.eigenvalues)


class NesterovToddScaling(NamedTuple):
    """The Nesterov-Todd scaling of a slack s and a multiplier y in the interior of the cones.

    Attributes:
        W: the symmetric automorphism of the cones with Wy = W⁻¹s. It is 0 on free entries.
        point: the scaled point λ = Wy, shape (size,). It is 0 on free entries too.
        point_norms: ‖λₜ‖ for each block, shape (n_blocks,).
    """

    W: SpectralMatrix
    point: Array
    point_norms: Array

    @property
    def arrays(self) -> tuple[Array, ...]:
        """The fields in the order in which the compiled kernels take them."""
        return *self.W.arrays, self.point, self.point_norms


class InteriorKernels(Protocol):
    """The cone algebra of an interior-point step. `numpy/interior.py` is the reference, and has the formulas.

    Free entries have no barrier, so every result is 0 on them.
    """

    def nesterov_todd(self, s: Array, y: Array) -> NesterovToddScaling:
        """Return the scaling W and the point λ = Wy = W⁻¹s, for s and y in the interior of the cones."""

    def scale_step(self, scaling: NesterovToddScaling, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        """Return the scaled directions W⁻¹ds and W·dy, and 1/α for each block.

        α is the longest step for which both λ + α·W⁻¹ds and λ + α·W·dy stay in the block's cone. Where no step leaves
        the cone, the value returned for 1/α is at most 0.
        """

    def centring_correction(
        self, scaling: NesterovToddScaling, u: Array, v: Array, goal: Array | float, spread: float = 1.0
    ) -> Array:
        """Return Wz, where λ∘z is the change that moves each eigenvalue of u∘v into [goal/spread, goal·spread].

        u and v are scaled vectors, such as those of `scale_step`. With `spread` = 1 the change is goal·e − u∘v for the
        identity e, which gives Mehrotra's corrector. A larger `spread` gives Gondzio's centrality corrector, in which
        no eigenvalue is lowered by more than goal·spread, so that a very large one stays above the interval.

        `goal` is the target for the mean complementarity μ: one number, or in a batch one for each problem. If all
        cones are symmetric it may also have one for each block, which only the kernels' self-check uses.

        The result is Wz and not z because it enters the step's equation as ds + W²·dy = Wz − s, which is
        λ∘(W⁻¹ds + W·dy) = λ∘z − λ∘λ divided by λ and multiplied by W.
        """
