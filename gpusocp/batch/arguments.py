"""One argument of a batch, such as q or A, in any of the three forms in which the caller may give it.

It is one value that all problems share, or an array with the problems along its first axis, or a list with a value for
each problem. `BatchArgument` checks it and leaves it where it lies, on the host or the device. For a chunk, the
problems that are stepped together, it makes a dense copy with the problems along the last axis. `data` reads the
problems through it, and `driver` the warm starts. The `np.*` calls dispatch to CuPy for its arrays, as
`gpusocp.backends.aliases` explains.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, HostArray, is_sparse, on_device, read_only, to_host_or_device
from ..backends.dense import array_namespace
from ..validation import checked_host_array

# An array is screened in slices of about this many entries, on the host and on a GPU, which bounds the memory.
HOST_ENTRIES = 2**18
DEVICE_ENTRIES = 2**24

# Takes one problem's value, and returns it in its checked form, or raises `TypeError` or `ValueError`.
Check = Callable[[Any], Any]
# Takes the values of several problems, along the first axis, and returns a mask of those that might fail the check.
Screen = Callable[[Array], Array]


def count_axes(value: Any) -> int:
    """Return the number of axes of an array, an operator or a nested list, going by the list's first item."""
    if not isinstance(value, list | tuple):
        return len(getattr(value, "shape", ()))
    if not value:
        return 1
    return 1 + count_axes(value[0])


def has_nonfinite_entry(values: Array) -> Array:
    """Return a mask of the problems, along the first axis, that have a NaN or an infinite entry."""
    return np.logical_not(np.isfinite(values).reshape(len(values), -1).all(axis=1))


def _as_real_array(value: Any, name: str) -> Array:
    """Return an array of real numbers: on the device if it lies there, and else as a read-only host array."""
    if on_device(value):
        array = to_host_or_device(value, device=True)
        if array.dtype.kind in "biuf":  # booleans, integers and floats
            return array
    # Any other type on the device comes here too, so that the host's check rejects it, with `name` in its message.
    return read_only(checked_host_array(value, name))


class BatchArgument:
    """One vector or matrix for each problem. `argument[i]` is that of problem i.

    Attributes
    ----------
    name
        The argument's name, for messages.
    is_shared
        Whether all problems have the same value.
    on_device
        Whether any value lies on a GPU.
    values
        An array with the problems along its first axis, or a list of values, which has one item if `is_shared`.
    """

    def __init__(self, name: str, value: Any, n_axes: int) -> None:
        """Tell the form of `value` from its axes. One problem's value has `n_axes`: 1 for a vector, 2 for a matrix."""
        given_axes = count_axes(value)
        if given_axes == n_axes + 1 and sp.issparse(value):
            raise TypeError(f"{name} must be dense or a list to hold a batch, not a sparse array of rank {given_axes}")
        if given_axes not in (n_axes, n_axes + 1):
            kind = "vector" if n_axes == 1 else "matrix"
            raise ValueError(f"{name} must be a {kind}, or one for each problem, but has {given_axes} axes")
        self.name = name
        self.is_shared = given_axes == n_axes
        self.values: list[Any] | Array
        if self.is_shared:
            self.on_device = on_device(value)
            self.values = [value]
        elif isinstance(value, list | tuple):
            self.on_device = any(on_device(item) for item in value)
            self.values = list(value)
        else:
            self.on_device = on_device(value)
            self.values = _as_real_array(value, name)

    def check(self, check: Check, screen: Screen = has_nonfinite_entry) -> None:
        """Validate every problem's value with `check`, which raises for a bad one.

        The items of a list are replaced by their checked forms, read-only since they may be the caller's own. For an
        array, calling `check` on each problem would be slow, so `screen` looks at many at once, and only those that it
        marks are checked.
        """
        if isinstance(self.values, list):
            self.values = [read_only(self._checked(check, index)) for index in range(len(self.values))]
            return
        if len(self.values) == 0:
            return
        # The screen does not test the shape, but all problems have that of the first.
        self._checked(check, 0)
        xp = array_namespace(self.values)
        slice_entries = DEVICE_ENTRIES if self.on_device else HOST_ENTRIES
        problem_entries = max(1, int(np.prod(self.values.shape[1:])))
        slice_length = max(1, slice_entries // problem_entries)
        for start in range(0, len(self.values), slice_length):
            # Bad values may overflow or give NaN in the screen. `check` reports them, so a warning would add nothing.
            with np.errstate(all="ignore"):
                is_suspect = screen(xp.asarray(self.values[start : start + slice_length], dtype=np.float64))
            for index in (start + xp.flatnonzero(is_suspect)).tolist():
                self._checked(check, index)

    def _checked(self, check: Check, index: int) -> Any:
        """Return `check` of one problem's value. An error names the problem, unless the value is shared."""
        try:
            return check(self.values[index])
        except (TypeError, ValueError) as error:
            message = str(error) if self.is_shared else f"problem {index}: {error}"
            raise type(error)(message) from None

    def __getitem__(self, index: int) -> Any:
        return self.values[0 if self.is_shared else index]

    def _gather(self, indices: HostArray) -> Array:
        """Return these problems' values as one dense array, along its first axis. A shared value appears once."""
        if not isinstance(self.values, list):
            return self.values[indices]
        items = self.values if self.is_shared else [self.values[index] for index in indices]
        dense_items = [item.toarray() if is_sparse(item) else item for item in items]
        # A list may mix host and device values, which must be brought together first. If these items are all on the
        # host, they are stacked there, whatever the rest of the list holds.
        to_device = self.on_device and any(on_device(item) for item in dense_items)
        return np.stack([to_host_or_device(item, to_device) for item in dense_items])

    def stack(self, indices: HostArray, backend: Backend) -> Array:
        """Return these problems' values on a back end, as a C-ordered float64 array with the problems on its last axis.

        That axis has the length 1 if the value is shared.
        """
        values = backend.asarray(self._gather(indices))
        problems_last = values.transpose(*range(1, values.ndim), 0)
        return backend.xp.ascontiguousarray(problems_last, dtype=np.float64)

    def columns(self, indices: HostArray, backend: Backend) -> Array:
        """Return these problems' vectors as a new array of shape (size, len(indices)), repeating a shared one."""
        # Adding zeros broadcasts a shared column, and makes a copy that the caller may write to.
        return self.stack(indices, backend) + backend.xp.zeros(len(indices))
