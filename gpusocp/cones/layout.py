"""The caller's description of a product of cones."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import ConeLayout, to_host

_SIZES_SHOWN = 8


def _count(value: Any, name: str) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if count < 0:
        raise ValueError(f"{name} must not be negative, not {count}")
    return count


def _sizes(value: Any, name: str, smallest: int) -> np.ndarray:
    given = to_host(value)
    if given.ndim != 1:
        raise TypeError(f"{name} must be a list of cone sizes, such as {name}=[3, 3], not {value!r}")
    if given.dtype.kind not in "iuf" or not (np.isfinite(given) & (given == np.floor(given))).all():
        raise TypeError(f"{name} must hold whole numbers, not {value!r}")
    sizes = given.astype(np.int64)
    if (sizes < smallest).any():
        raise ValueError(f"each size in {name} must be at least {smallest}, but one is {sizes.min()}")
    sizes.flags.writeable = False
    return sizes


def _exponents(value: Any) -> np.ndarray:
    given = to_host(value)
    if given.ndim != 1 or given.dtype.kind not in "iuf":
        raise TypeError(f"power must be a list with an exponent for each cone, such as power=[0.3, 0.5], not {value!r}")
    exponents = given.astype(np.float64)
    if len(wrong := exponents[~((exponents > 0) & (exponents < 1))]):
        raise ValueError(f"each exponent in power must be above 0 and below 1, but one is {wrong[0]}")
    exponents.flags.writeable = False
    return exponents


@dataclass(frozen=True, eq=False, repr=False)
class Cones:
    """A product of cones, with the blocks in the order of the arguments.

    Attributes:
        zero: entries that equal 0.
        free: unconstrained entries.
        nonneg: nonnegative entries.
        soc: sizes of second-order cones, v₀ ≥ ‖v₁:‖.
        rsoc: sizes of rotated cones, 2v₀v₁ ≥ ‖v₂:‖² with v₀, v₁ ≥ 0.
        exp: the number of exponential cones, v₁·exp(v₀/v₁) ≤ v₂ with v₁ ≥ 0. Each has three entries.
        power: exponents α of power cones, v₀^α·v₁^(1−α) ≥ |v₂| with v₀, v₁ ≥ 0. Each has three entries.
    """

    zero: int = 0
    free: int = 0
    nonneg: int = 0
    soc: Any = ()
    rsoc: Any = ()
    exp: int = 0
    power: Any = ()

    def __post_init__(self) -> None:
        for name in ("zero", "free", "nonneg", "exp"):
            object.__setattr__(self, name, _count(getattr(self, name), name))
        object.__setattr__(self, "soc", _sizes(self.soc, "soc", 1))
        object.__setattr__(self, "rsoc", _sizes(self.rsoc, "rsoc", 2))
        object.__setattr__(self, "power", _exponents(self.power))

    @property
    def size(self) -> int:
        """The number of entries in all the cones."""
        curved = int(self.soc.sum()) + int(self.rsoc.sum()) + 3 * (self.exp + len(self.power))
        return self.zero + self.free + self.nonneg + curved

    def __repr__(self) -> str:
        parts = []
        for name, value in vars(self).items():
            if np.size(value) > _SIZES_SHOWN:
                parts.append(f"{name}=[{', '.join(map(str, value[:3]))}, ... {len(value)} in all]")
            elif np.any(value):
                parts.append(f"{name}={np.asarray(value).tolist()}")
        return f"Cones({', '.join(parts)})"

    def _key(self) -> tuple[object, ...]:
        return (
            self.zero,
            self.free,
            self.nonneg,
            self.soc.tobytes(),
            self.rsoc.tobytes(),
            self.exp,
            self.power.tobytes(),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cones) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def layout_of(cones: Cones, is_standard_form: bool = False) -> ConeLayout:
    """Return the cone of the algorithm's y, with rotated cones as the last of the second-order ones.

    That y is the multiplier of a `Problem`, and the variable of a `StandardProblem`, which is `is_standard_form`.
    """
    soc = np.concatenate((cones.soc, cones.rsoc))
    return ConeLayout(cones.zero + cones.free, cones.nonneg, soc, cones.exp, cones.power, is_dual=not is_standard_form)
