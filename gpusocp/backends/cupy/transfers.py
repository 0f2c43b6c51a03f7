"""Sending host arrays to the GPU.

`cupy.asarray` pins a host buffer of the next power of two above the whole array, and keeps it. Here large arrays cross
in pieces instead: while one pinned buffer is on the link, the host fills the other.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..aliases import Array
from ..placement import on_device, to_device, to_host

# Entries of one pinned buffer: enough to hide the cost of starting a transfer, and few beside a tile.
STAGING_ENTRIES = 1 << 18


def _pieces(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Yield indices that cut a C-ordered array into contiguous pieces, each of which fits a buffer."""
    inner = int(np.prod(shape[1:]))
    if inner > STAGING_ENTRIES:
        yield from ((row, *rest) for row in range(shape[0]) for rest in _pieces(shape[1:]))
    else:
        step = STAGING_ENTRIES // inner
        yield from ((slice(first, first + step),) for first in range(0, shape[0], step))


def upload(cupy: Any, array: np.ndarray, dtype: Any = None) -> Array:
    """Return a C-ordered device copy of a host array in any layout."""
    import cupyx

    if array.size <= STAGING_ENTRIES:
        return cupy.asarray(array, dtype=dtype, order="C")
    dtype = np.dtype(dtype or array.dtype).newbyteorder("=")
    stream, copy = cupy.cuda.get_current_stream(), cupy.empty(array.shape, dtype)
    # They come from CuPy's pool of pinned memory, so only the first pair is slow to make.
    buffers = [cupyx.empty_pinned(STAGING_ENTRIES, dtype) for _ in range(2)]
    sent: list[Any] = []
    try:
        for number, index in enumerate(_pieces(array.shape)):
            piece = array[index]
            if number >= 2:
                sent.pop(0).synchronize()
            staged = buffers[number % 2][: piece.size].reshape(piece.shape)
            staged[...] = piece
            copy[index].set(staged, stream=stream)
            sent.append(stream.record())
    finally:
        stream.synchronize()  # the buffers are freed next
    return copy


def as_device(cupy: Any, array: Array, dtype: Any = None) -> Array:
    """Return a host or device array as a C-ordered one on the current GPU, copying only if needed."""
    if on_device(array):
        return cupy.asarray(to_device(array), dtype=dtype, order="C")
    return upload(cupy, to_host(array), dtype)
