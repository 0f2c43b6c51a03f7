"""The block matrices on cones, stored by their eigenvalues: the Jacobian V, and the interior phase's scaling W."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from .aliases import Array


class SpectralMatrix(NamedTuple):
    """A block-diagonal symmetric matrix, such as the Jacobian V, stored by its eigenvalues.

    On a second-order cone it is bulk·I + (upper − bulk)u₁u₁' + (lower − bulk)u₂u₂' with u = (1, ±ω)/√2, where ω is the
    cone's tail of `tail_vector` times `inverse_tail_norm`. On a linear entry it is `eig_mid`, and the other
    fields are not read.
    `tail_vector` has one value per entry, and the others one per block. A zero tail has `inverse_tail_norm` 0.
    On the exponential and power cones u₁ and u₂ are stored, as the two rows of `nonsymmetric_eigenvectors`.
    """

    eig_mid: Array
    eig_plus: Array
    eig_minus: Array
    tail_vector: Array
    inverse_tail_norm: Array
    nonsymmetric_eigenvectors: Array = None

    @property
    def eigenvalues(self) -> tuple[Array, Array, Array]:
        return self.eig_mid, self.eig_plus, self.eig_minus

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """The fields in the order that the kernels of linear entries and second-order cones take them."""
        return self.eig_mid, self.eig_plus, self.eig_minus, self.tail_vector, self.inverse_tail_norm

    def with_eigenvalues(self, eigenvalues: Iterable[Array]) -> SpectralMatrix:
        eig_mid, eig_plus, eig_minus = eigenvalues
        return self._replace(eig_mid=eig_mid, eig_plus=eig_plus, eig_minus=eig_minus)

    def map(self, function: Callable[[Array], Array]) -> SpectralMatrix:
        """Return function(matrix), which has the same eigenvectors."""
        return self.with_eigenvalues(function(values) for values in self.eigenvalues)


class NesterovToddScaling(NamedTuple):
    """The Nesterov-Todd scaling of s and y inside the cones: the W with Wy = W⁻¹s = λ. Both are 0 on free entries."""

    W: SpectralMatrix
    point: Array  # λ
    point_norms: Array  # of each block's tail

    @property
    def arrays(self) -> tuple[Array, ...]:
        return *self.W.arrays, self.point, self.point_norms


class InteriorKernels(Protocol):
    """The Jordan algebra of an interior step. Free entries have no barrier, so every result is 0 on them."""

    def nesterov_todd(self, s: Array, y: Array) -> NesterovToddScaling: ...

    def scale_step(self, scaling: NesterovToddScaling, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        """Return W⁻¹ds, W·dy, and each block's 1/α for the longest step α from λ along either that stays in its cone.

        That is at most 0 where no step leaves the cone.
        """

    def centring_correction(
        self, scaling: NesterovToddScaling, u: Array, v: Array, goal: Array | float, spread: float = 1.0
    ) -> Array:
        """Return Wz, where λ∘z is the change that moves each eigenvalue of u∘v to within a factor `spread` of `goal`.

        `goal` is one number, or one for each block. With a `spread` above 1, none is lowered by more than spread·goal.
        """
