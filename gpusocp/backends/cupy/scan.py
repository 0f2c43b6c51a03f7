"""The kernels for a scan, which is one pass over a model's data, on a GPU. They are in cuda/scan.cu.

`ScanDispatcher` picks them for a tile that is on the device. A tile here is a rectangular part of the data matrix, in
any layout. The kernels read it once, as contiguous lines, which are its rows or its columns, and compute in float64.

A grid is a number of CUDA thread blocks, each of `BLOCK` threads, and `FULL_GRID` of them fill a device. `lanes`
adjacent threads read adjacent entries of a line, and `lanes_for(n)` is the least power of two that covers n entries,
up to a limit that is by default a warp. A task is the sum along one line, or those across the lines at `lanes`
adjacent positions. Where there are too few tasks to fill the device, each is cut into pieces for several thread blocks,
which combine their results through the scratch arrays of `Launcher.reduction`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..aliases import Array, HostArray
from ..lines import KERNEL_DTYPES, as_lines, scanned_dtype
from .launcher import BLOCK, FULL_GRID, TILE, Launcher, ceil_div, lanes_for
from .matrices import ROWS_PER_THREAD
from .transfers import as_device, upload

# Up to this length a line is summed by at most a warp. A longer one gets thread blocks, each with this many entries
# or more.
_SHORT_LINE_ENTRIES = TILE


def _count_pieces(n_tasks: int, entries_per_task: int, min_entries: int) -> int:
    """Return the thread blocks for each of `n_tasks`: enough to fill the device, if each still has `min_entries`."""
    return max(1, min(FULL_GRID // n_tasks, entries_per_task // min_entries))


class CupyScan:
    """The `ScanKernels` for tiles on the device. `xp` is the CuPy module."""

    def __init__(self, launcher: Launcher) -> None:
        self._launcher = launcher
        self.xp: Any = launcher.cupy

    def asarray(self, array: Array) -> Array:
        """Return a host or device array as a C-ordered float64 one on the device."""
        return as_device(self.xp, array, np.float64)

    def squared_distances(self, tile: Array, point: Array) -> Array:
        """Return Σⱼ (tile[i, j] − point[j])² for each row i."""
        return self._sums(tile, point, is_distance=True)

    def column_products(self, tile: Array, vector: Array) -> Array:
        """Return Σᵢ vector[i]·tile[i, j] for each column j."""
        return self._sums(tile, vector, is_distance=False)

    def _sums(self, tile: Array, vector: Array, is_distance: bool) -> Array:
        """Return `squared_distances` if `is_distance`, and otherwise `column_products`, in one launch.

        The first sums along the tile's rows and the second along its columns. Which kernel does that depends on
        whether those are the tile's lines, and on how long the lines are. `vector` must be a contiguous float64 device
        vector, since the kernels take only its address. The tile must not be empty.
        """
        launcher = self._launcher
        # Entry j of line i is flat[i * pitch + j].
        flat, n_lines, length, pitch, lines_are_rows = as_lines(self.xp, tile)
        # The kernels take the bytes of the data, and the number of its type.
        data = (flat.view(np.uint8), KERNEL_DTYPES.index(flat.dtype))
        # Distances sum along rows and products along columns, so this holds in two of the four cases.
        sums_along_lines = lines_are_rows == is_distance
        out = self.xp.empty(n_lines if sums_along_lines else length)
        common = (length, pitch, vector, is_distance, out)
        if not sums_along_lines:
            # A thread block takes one group of `lanes` adjacent positions, in its piece of the lines. They are cut only
            # if each thread still sums `ROWS_PER_THREAD`, so that partial sums are a small part of the memory traffic.
            lanes = lanes_for(length, limit=BLOCK)
            n_groups = ceil_div(length, lanes)
            n_pieces = _count_pieces(n_groups, n_lines * lanes, min_entries=ROWS_PER_THREAD * BLOCK)
            reduction = self._reduction(n_groups, n_pieces, sums_per_task=lanes)
            arguments = (*data, n_lines, *common, lanes, n_pieces, *reduction)
            launcher.launch("scan_across_lines", n_groups * n_pieces, *arguments)
        elif length > _SHORT_LINE_ENTRIES:
            n_pieces = _count_pieces(n_lines, length, min_entries=_SHORT_LINE_ENTRIES)
            reduction = self._reduction(n_lines, n_pieces, sums_per_task=1)
            launcher.launch("scan_long_lines", n_lines * n_pieces, *data, *common, n_pieces, *reduction)
        else:
            # `lanes` threads share each line, and the grid strides over the lines, so it need not cover them all.
            lanes = lanes_for(length)
            grid = min(ceil_div(n_lines * lanes, BLOCK), FULL_GRID)
            launcher.launch("scan_short_lines", grid, *data, n_lines, *common, lanes)
        return out

    def _reduction(self, n_tasks: int, n_pieces: int, sums_per_task: int) -> tuple[Array, Array]:
        """Return the scratch arrays for tasks of `n_pieces` thread blocks each. With one piece they are not used.

        One holds each thread block's partial sums, and the other counts the finished blocks of each task.
        """
        if n_pieces == 1:
            return self._launcher.reduction()
        return self._launcher.reduction(n_partials=n_tasks * n_pieces * sums_per_task, n_tickets=n_tasks)

    def upload(self, tile: HostArray) -> Array:
        """Return a device copy of a host tile, stored by rows or by columns as the tile is.

        Entries that the kernels can read, such as float32 or int8, keep their type, which saves transfer and memory.
        """
        dtype = scanned_dtype(tile.dtype)
        is_by_rows = abs(tile.strides[1]) <= abs(tile.strides[0])
        if is_by_rows:
            return upload(self.xp, tile, dtype)
        return upload(self.xp, tile.T, dtype).T
