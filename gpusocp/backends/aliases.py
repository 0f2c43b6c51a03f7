"""Names for the kinds of values that kernels take and return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Array = Any  # an array of the back end: NumPy on a CPU, CuPy on a GPU
HostArray = np.ndarray  # a NumPy array, whatever the back end
Product = Callable[[Array, Array], None]  # product(x, out) overwrites out, and allocates nothing on a device
Solve = Callable[[Array], Array]
Formula = Callable[..., Sequence[Any]]
WeightedSum = Sequence[tuple[Any, Array]]  # of a weighted sum: one to four pairs of a weight and a vector
