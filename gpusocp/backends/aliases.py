"""The array types of the whole package, and which `np.*` calls work on a GPU's arrays.

`Array` is an array of the back end in use: a `numpy.ndarray` on the NumPy and Numba back ends, and a `cupy.ndarray` on
the CuPy one. Code that takes an `Array` must work with both. `HostArray` is a `numpy.ndarray` whatever the back end.
`backend.asarray` and `backend.to_host` convert between the two, and `backend.xp` is the module, `numpy` or `cupy`.

Calls that dispatch to CuPy
---------------------------
NumPy hands these to CuPy if an argument is a CuPy array. They then run on the device and return a CuPy array.

- Ufuncs, through `__array_ufunc__`: `np.sqrt`, `np.abs`, `np.maximum`, `np.isfinite`, `np.multiply(..., out=)`, ...
- Functions of existing arrays, through `__array_function__`, if CuPy has one of the same name: `np.where`,
  `np.concatenate`, `np.flatnonzero`, `np.cumsum`, `np.linalg.norm`, `np.zeros_like`, ...

Calls that do not
-----------------
- Creation functions (`np.zeros`, `np.ones`, `np.empty`, `np.full`, `np.arange`, `np.eye`) have no array to dispatch on,
  so they return a host array. Use `xp.zeros`, `np.zeros_like(array)` or `np.zeros(shape, like=array)`.
- Conversions (`np.asarray`, `np.array`, `np.ascontiguousarray`, `np.r_`) raise `TypeError` on a CuPy array, which is
  never copied to the host implicitly. So does a reduction of a list of CuPy arrays, such as `np.sum([a, b])`. Use
  `xp.asarray` to stay on the device, or `to_host` to leave it.
- What CuPy lacks raises `TypeError`: `np.insert`, `np.block`, `where=` on a ufunc, and `initial=` on `sum` or `max`.
- Of the ufunc methods, CuPy has `reduce` and `accumulate` only for `add` and `multiply`, and `reduceat` only for `add`.
  The others raise `NotImplementedError`.

Other differences on a GPU
--------------------------
- Host and device arrays do not mix. Arithmetic between them, and `host[device_indices]`, raise `TypeError`. Python and
  NumPy scalars work with both, and `device[host_indices]` uploads the indices silently.
- A reduction returns a 0-d device array. `float(...)`, `int(...)` or a truth test of it waits for the device, as do
  `nonzero` and indexing by a boolean mask.
- An index array that is out of range wraps around in place of raising `IndexError`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# An array of the back end: NumPy on a CPU, CuPy on a GPU. CuPy mirrors the interface of NumPy, so the type checker
# treats both as NumPy arrays.
Array = np.ndarray
HostArray = np.ndarray  # a NumPy array, whatever the back end

# A linear map: product(x, out) overwrites `out` with its value at x, and allocates nothing on a device.
Product = Callable[[Array, Array], None]
# A factored matrix: solve(rhs) returns the solution as a new array.
Solve = Callable[[Array], Array]
# A function formula(ops, *arguments) that works entry by entry. `Backend.evaluate` gives the rules.
Formula = Callable[..., Sequence[Any]]
# The sum Σ weight·vector, given as one to four pairs (weight, vector).
WeightedSum = Sequence[tuple[Any, Array]]
