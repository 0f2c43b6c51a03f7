"""The structure of a product of cones: which entries of a vector belong to which cone.

Presolve changes layouts, and the cone kernels of every back end index by one. The cone described is the one that holds
the multiplier y, and the slack s lies in its dual. The entries come in this order: free, nonnegative, second-order
cones, exponential cones, power cones. The free and nonnegative entries are the linear ones, and the exponential and
power cones the nonsymmetric ones. A block is one linear entry or one cone, and its first entry is its head.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from .aliases import HostArray

Kernels = TypeVar("Kernels", covariant=True)


@dataclass(frozen=True, eq=False)
class ConeLayout:
    """The product of cones that holds y. All arrays are on the host.

    Attributes:
        free: the number of unconstrained entries, where s is 0.
        nonneg: the number of nonnegative entries.
        soc: the size of each second-order cone.
        exp: the number of exponential cones.
        power: the exponent α of each power cone.
        is_dual: whether y lies in the duals of the exponential and power cones and s in those cones themselves.
            Otherwise it is the other way round. The nonnegative and second-order cones are their own duals.
    """

    free: int
    nonneg: int
    soc: HostArray
    exp: int = 0
    power: HostArray = field(default_factory=lambda: np.zeros(0))
    is_dual: bool = False

    @property
    def n_nonsymmetric(self) -> int:
        """The number of exponential and power cones, which have three entries each and come last."""
        return self.exp + len(self.power)

    @property
    def n_linear(self) -> int:
        return self.free + self.nonneg

    @cached_property
    def sizes(self) -> HostArray:
        """The size of each cone, second-order or nonsymmetric, shape (n_cones,)."""
        if not self.n_nonsymmetric:
            return np.asarray(self.soc, np.int64)
        return np.concatenate((self.soc, np.full(self.n_nonsymmetric, 3)))

    @cached_property
    def starts(self) -> HostArray:
        """The index of each cone's head, followed by `size`, shape (n_cones + 1,)."""
        return np.concatenate(([0], np.cumsum(self.sizes))) + self.n_linear

    @property
    def size(self) -> int:
        """The number of entries of a vector."""
        return int(self.starts[-1])

    @property
    def n_blocks(self) -> int:
        return self.n_linear + len(self.sizes)

    @property
    def degree(self) -> int:
        """The barrier parameter ν, with s'y = ν·μ on the central path.

        A nonnegative entry or second-order cone counts 1, and a nonsymmetric cone 3.
        """
        return self.n_blocks - self.free + 2 * self.n_nonsymmetric

    def heads(self) -> HostArray:
        """Return the index of each block's first entry, shape (n_blocks,)."""
        return np.concatenate((np.arange(self.n_linear), self.starts[:-1]))

    def block_of_row(self) -> HostArray:
        """Return the index of each entry's block, shape (size,)."""
        cone_blocks = np.arange(self.n_linear, self.n_blocks)
        return np.concatenate((np.arange(self.n_linear), np.repeat(cone_blocks, self.sizes)))

    def select(self, is_kept: HostArray) -> ConeLayout:
        """Return the layout of the blocks that the mask `is_kept`, of shape (n_blocks,), marks."""
        ends_of_kinds = np.cumsum([self.free, self.nonneg, len(self.soc), self.exp])
        kept_free, kept_nonneg, kept_soc, kept_exp, kept_power = np.split(is_kept, ends_of_kinds)
        return ConeLayout(
            free=int(kept_free.sum()),
            nonneg=int(kept_nonneg.sum()),
            soc=self.soc[kept_soc],
            exp=int(kept_exp.sum()),
            power=self.power[kept_power],
            is_dual=self.is_dual,
        )

    def dual_layout(self, free: int) -> ConeLayout:
        """Return the cone that holds s, with `free` unconstrained entries in place of the entries where s is 0."""
        return replace(self, free=free, is_dual=not self.is_dual)

    def kernels_on(self, backend: ConeKernelFactory[Kernels]) -> Kernels:
        """Return a back end's `ConeKernels` for this layout: the projection, its Jacobian and the products with it."""
        if self.n_nonsymmetric:
            return backend.mixed_cones(self)
        return backend.cones(self.free, self.nonneg, self.sizes)


class ConeKernelFactory(Protocol[Kernels]):
    """A back end, or its counterpart for batches. `Kernels` stands for `ConeKernels`, whose module imports this one."""

    def cones(self, free: int, nonneg: int, sizes: HostArray) -> Kernels: ...

    def mixed_cones(self, layout: ConeLayout) -> Kernels: ...
