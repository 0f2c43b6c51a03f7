"""Sending host arrays to the GPU. The other modules of this back end call `upload` and `as_device`.

A transfer reads from pinned (page-locked) host memory. `cupy.asarray` pins a buffer of the next power of two above the
whole array, and keeps it. Here a large array is instead sent in pieces through two small pinned buffers: while one is
being transferred, the host fills the other.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..aliases import Array, HostArray
from ..placement import on_device, to_device, to_host

# The entries of one pinned buffer: enough to hide the cost of starting a transfer, yet few beside the tiles in which a
# model's data is sent.
STAGING_ENTRIES = 1 << 18


def _piece_indices(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Yield indices that cut a C-ordered array of this shape into contiguous pieces of at most `STAGING_ENTRIES`.

    A piece is a range of rows, along the first axis. If even one row is too large, each row is cut in the same way.
    The array must not be empty.
    """
    row_entries = int(np.prod(shape[1:]))
    if row_entries > STAGING_ENTRIES:
        for row in range(shape[0]):
            for index_in_row in _piece_indices(shape[1:]):
                yield (row, *index_in_row)
    else:
        rows_per_piece = STAGING_ENTRIES // row_entries
        for first in range(0, shape[0], rows_per_piece):
            yield (slice(first, first + rows_per_piece),)


def upload(cupy: Any, array: HostArray, dtype: Any = None) -> Array:
    """Return a C-ordered device copy of a host array in any layout, converted to `dtype` if that is given.

    A large array is reordered and converted piece by piece, so the host never holds a second copy of it.
    """
    # This is imported late, as `cupy` is passed in, so that the module loads without CuPy.
    import cupyx

    if array.size <= STAGING_ENTRIES:
        # The array would be a single piece, so the buffer that CuPy pins for it is no larger than one of ours.
        return cupy.asarray(array, dtype=dtype, order="C")
    # The device needs the native byte order, which data from a file may not have.
    dtype = np.dtype(dtype or array.dtype).newbyteorder("=")
    stream = cupy.cuda.get_current_stream()
    device_copy = cupy.empty(array.shape, dtype)
    # These come from CuPy's pool of pinned memory, so only the first pair in a process is slow to make.
    buffers = [cupyx.empty_pinned(STAGING_ENTRIES, dtype) for _ in range(2)]
    # For each transfer that may still be running, oldest first, the event that marks its end.
    pending: list[Any] = []
    try:
        for number, index in enumerate(_piece_indices(array.shape)):
            piece = array[index]
            if number >= 2:
                # The piece that was last put in this buffer must have left it.
                pending.pop(0).synchronize()
            staged = buffers[number % 2][: piece.size].reshape(piece.shape)
            staged[...] = piece
            device_copy[index].set(staged, stream=stream)  # queues the transfer, and does not wait for it
            pending.append(stream.record())
    finally:
        # The buffers are freed on return, so no transfer may still be reading them.
        stream.synchronize()
    return device_copy


def as_device(cupy: Any, array: Array, dtype: Any = None) -> Array:
    """Return a host or device array as a C-ordered one on the current GPU, copying only if needed."""
    if on_device(array):
        return cupy.asarray(to_device(array), dtype=dtype, order="C")
    return upload(cupy, to_host(array), dtype)
