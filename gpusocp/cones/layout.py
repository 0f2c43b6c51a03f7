"""`Cones`, the caller's description of a product of cones, and its translation to the algorithm's `ConeLayout`."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import ConeLayout, HostArray, to_host

# `repr` shows a list of up to this many sizes in full, and of a longer one only the first few.
_MAX_FULL_LIST = 8
_SHOWN_OF_LONG_LIST = 3


def _count(value: Any, name: str) -> int:
    """Return the argument called `name` as a nonnegative int, or raise `TypeError` or `ValueError`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if count < 0:
        raise ValueError(f"{name} must not be negative, not {count}")
    return count


def _sizes(value: Any, name: str, smallest: int) -> HostArray:
    """Check the list of cone sizes called `name`, and return a read-only int64 copy. Whole floats are accepted."""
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


def _exponents(value: Any) -> HostArray:
    """Check that the power cones' exponents lie strictly between 0 and 1, and return a read-only float64 copy."""
    given = to_host(value)
    if given.ndim != 1 or given.dtype.kind not in "iuf":
        raise TypeError(f"power must be a list with an exponent for each cone, such as power=[0.3, 0.5], not {value!r}")
    exponents = given.astype(np.float64)
    is_valid = (exponents > 0) & (exponents < 1)
    wrong = exponents[~is_valid]
    if len(wrong):
        raise ValueError(f"each exponent in power must be above 0 and below 1, but one is {wrong[0]}")
    exponents.flags.writeable = False
    return exponents


@dataclass(frozen=True, eq=False, repr=False)
class Cones:
    """A product of cones, whose entries come in the order of the parameters.

    Below, v is the part of a vector that lies in one cone. A `Cones` cannot be changed, and compares by value.

    Parameters
    ----------
    zero : int, default 0
        The number of entries that equal 0.
    free : int, default 0
        The number of unconstrained entries.
    nonneg : int, default 0
        The number of nonnegative entries.
    soc : sequence of int, default ()
        The sizes of the second-order cones, v₀ ≥ ‖(v₁, v₂, ...)‖. Each is at least 1.
    rsoc : sequence of int, default ()
        The sizes of the rotated cones, 2v₀v₁ ≥ ‖(v₂, v₃, ...)‖² with v₀, v₁ ≥ 0. Each is at least 2.
    exp : int, default 0
        The number of exponential cones, v₁·exp(v₀/v₁) ≤ v₂ with v₁ ≥ 0. Each has three entries.
    power : sequence of float, default ()
        The exponents 0 < α < 1 of the power cones, v₀^α·v₁^(1−α) ≥ |v₂| with v₀, v₁ ≥ 0. Each has three entries.

    Raises
    ------
    TypeError
        If a count is not an integer, or `soc`, `rsoc` or `power` is not a flat list of suitable numbers.
    ValueError
        If a count is negative, a size is too small, or an exponent is out of range.

    Notes
    -----
    The attributes `soc`, `rsoc` and `power` are read-only NumPy arrays, whatever kind of sequence was given.

    Examples
    --------
    >>> from gpusocp import Cones
    >>> cones = Cones(zero=1, nonneg=2, soc=[3, 4], exp=1)
    >>> cones
    Cones(zero=1, nonneg=2, soc=[3, 4], exp=1)
    >>> cones.size
    13
    """

    zero: int = 0
    free: int = 0
    nonneg: int = 0
    soc: Any = ()
    rsoc: Any = ()
    exp: int = 0
    power: Any = ()

    def __post_init__(self) -> None:
        """Check and convert each field. The class is frozen, so they are set through `object`."""
        for name in ("zero", "free", "nonneg", "exp"):
            object.__setattr__(self, name, _count(getattr(self, name), name))
        object.__setattr__(self, "soc", _sizes(self.soc, "soc", smallest=1))
        object.__setattr__(self, "rsoc", _sizes(self.rsoc, "rsoc", smallest=2))
        object.__setattr__(self, "power", _exponents(self.power))

    @property
    def size(self) -> int:
        """The number of entries in all the cones."""
        linear = self.zero + self.free + self.nonneg
        second_order = int(self.soc.sum()) + int(self.rsoc.sum())
        return linear + second_order + 3 * (self.exp + len(self.power))

    def __repr__(self) -> str:
        """Show the fields that are not 0 or empty, with long lists shortened."""
        parts = []
        for name, value in vars(self).items():
            if np.size(value) > _MAX_FULL_LIST:
                first_few = ", ".join(map(str, value[:_SHOWN_OF_LONG_LIST]))
                parts.append(f"{name}=[{first_few}, ... {len(value)} in all]")
            # Sizes and exponents are positive, so this is false only for a count of 0 or an empty list.
            elif np.any(value):
                parts.append(f"{name}={np.asarray(value).tolist()}")
        return f"Cones({', '.join(parts)})"

    def _key(self) -> tuple[object, ...]:
        """Return the fields for `==` and `hash`, with each array as its bytes, since arrays are not hashable."""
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
    """Return the layout of the cone that holds the algorithm's y.

    For a `Problem`, K = `cones` holds the slack, and y is the multiplier, which lies in the dual of K. For a
    `StandardProblem` (`is_standard_form`), y is the variable, which lies in K. In either form, y is unconstrained on
    one of the ranges `zero` and `free`, and must be 0 on the other. The layout counts both as free, and presolve drops
    the second. The rotated cones become the last of the second-order ones, since presolve maps them to plain cones.
    The layout's `is_dual` says that y lies in the duals of the exponential and power cones, which are not self-dual.
    """
    soc = np.concatenate((cones.soc, cones.rsoc))
    return ConeLayout(cones.zero + cones.free, cones.nonneg, soc, cones.exp, cones.power, is_dual=not is_standard_form)
