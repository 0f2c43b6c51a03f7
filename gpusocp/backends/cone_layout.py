"""The structure of a product of cones, which the reformulations and the kernels share."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class ConeLayout:
    """The cone that holds y: `free` unconstrained entries, `nonneg` nonnegative ones, then cones of each kind.

    A block is one linear entry or one cone, and its first entry is its head. All arrays are on the host.
    """

    free: int
    nonneg: int
    soc: np.ndarray  # the sizes of the second-order cones, which are the first of the cones
    exp: int = 0
    power: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the exponents
    is_dual: bool = False  # whether y is in the duals of the exponential and power cones, and s in those themselves

    @property
    def n_nonsymmetric(self) -> int:
        """The number of exponential and power cones, which have three entries each and come last."""
        return self.exp + len(self.power)

    @property
    def n_linear(self) -> int:
        return self.free + self.nonneg

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of each cone, of whatever kind."""
        return (
            np.concatenate((self.soc, np.full(self.n_nonsymmetric, 3)))
            if self.n_nonsymmetric
            else np.asarray(self.soc, np.int64)
        )

    @cached_property
    def starts(self) -> np.ndarray:
        """The head of each cone, with the end appended."""
        return np.concatenate(([0], np.cumsum(self.sizes))) + self.n_linear

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def n_blocks(self) -> int:
        return self.n_linear + len(self.sizes)

    @property
    def degree(self) -> int:
        """The parameter of the barrier: s'y is this times μ on the central path."""
        return self.n_blocks - self.free + 2 * self.n_nonsymmetric

    def heads(self) -> np.ndarray:
        """Return the first entry of each block."""
        return np.concatenate((np.arange(self.n_linear), self.starts[:-1]))

    def block_of_row(self) -> np.ndarray:
        """Return the block of each entry."""
        return np.concatenate(
            (np.arange(self.n_linear), np.repeat(np.arange(self.n_linear, self.n_blocks), self.sizes))
        )

    def select(self, is_kept: np.ndarray) -> ConeLayout:
        """Return the marked blocks alone."""
        free, nonneg, soc, exp, power = np.split(is_kept, np.cumsum([self.free, self.nonneg, len(self.soc), self.exp]))
        return ConeLayout(
            int(free.sum()), int(nonneg.sum()), self.soc[soc], int(exp.sum()), self.power[power], self.is_dual
        )

    def dual_layout(self, free: int) -> ConeLayout:
        """Return the cone that holds s, with `free` unconstrained entries in place of its zeros."""
        return replace(self, free=free, is_dual=not self.is_dual)

    def kernels_on(self, backend: Any) -> Any:
        """Return the kernels of a back end, or of its stand-in for batches."""
        if self.n_nonsymmetric:
            return backend.mixed_cones(self)
        return backend.cones(self.free, self.nonneg, self.sizes)
