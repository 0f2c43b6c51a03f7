"""Names for the kinds of values that kernels take and return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

Array = Any  # a NumPy or CuPy array
Product = Callable[[Array, Array], None]  # product(x, out) overwrites out, and allocates nothing on a device
Solve = Callable[[Array], Array]
Formula = Callable[..., Sequence[Any]]
WeightedSum = Sequence[tuple[Any, Array]]  # of a weighted sum: one to four pairs of a weight and a vector
