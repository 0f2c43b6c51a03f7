"""The block matrices on cones, stored by their eigenvalues: the Jacobian V, and the interior phase's scaling W."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from .aliases import Array


class Spectral(NamedTuple):
    """A block-diagonal symmetric matrix, such as the Jacobian V, stored by its eigenvalues.

    On a second-order cone it is bulk·I + (upper − bulk)u₁u₁' + (lower − bulk)u₂u₂' with u = (1, ±ω)/√2, where ω is the
    cone's tail of `axis` times `inverse_norm`. On a linear entry it is `bulk`, and the other fields are not read.
    `axis` has one value per entry, and the others one per block. A zero tail has `inverse_norm` 0.
    On the exponential and power cones u₁ and u₂ are stored, as the two rows of `frames`.
    """

    bulk: Array
    upper: Array
    lower: Array
    axis: Array
    inverse_norm: Array
    frames: Array = None

    @property
    def eigenvalues(self) -> tuple[Array, Array, Array]:
        return self.bulk, self.upper, self.lower

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """The fields in the order that the kernels of linear entries and second-order cones take them."""
        return self.bulk, self.upper, self.lower, self.axis, self.inverse_norm

    def with_eigenvalues(self, eigenvalues: Iterable[Array]) -> Spectral:
        bulk, upper, lower = eigenvalues
        return self._replace(bulk=bulk, upper=upper, lower=lower)

    def map(self, function: Callable[[Array], Array]) -> Spectral:
        """Return function(matrix), which has the same eigenvectors."""
        return self.with_eigenvalues(function(values) for values in self.eigenvalues)


class NesterovTodd(NamedTuple):
    """The Nesterov-Todd scaling of s and y inside the cones: the W with Wy = W⁻¹s = λ. Both are 0 on free entries."""

    W: Spectral
    point: Array  # λ
    point_norms: Array  # of each block's tail

    @property
    def arrays(self) -> tuple[Array, ...]:
        return *self.W.arrays, self.point, self.point_norms


class InteriorKernels(Protocol):
    """The Jordan algebra of an interior step. Free entries have no barrier, so every result is 0 on them."""

    def nesterov_todd(self, s: Array, y: Array) -> NesterovTodd: ...

    def scale(self, scaling: NesterovTodd, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        """Return W⁻¹ds, W·dy, and each block's 1/α for the longest step α from λ along either that stays in its cone.

        That is at most 0 where no step leaves the cone.
        """

    def centre(self, scaling: NesterovTodd, u: Array, v: Array, goal: Array | float, spread: float = 1.0) -> Array:
        """Return Wz, where λ∘z is the change that moves each eigenvalue of u∘v to within a factor `spread` of `goal`.

        `goal` is one number, or one for each block. With a `spread` above 1, none is lowered by more than spread·goal.
        """
