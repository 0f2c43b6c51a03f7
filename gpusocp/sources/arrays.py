"""The source for data in this process: arrays in memory or on a device, memory maps, data frames and chunked files.

`open_source` makes an `ArraySource`, and a model then scans it, which means one pass over all the data. The matrix is
cut into row blocks and column blocks, and a tile is the part in one of each. This module chooses the shape of the
tiles, reads them, and decides where they are scanned. With a GPU back end, host data is handled in one of three ways:

- If it fits on the device, each tile is uploaded when it is first read, and stays there.
- If not, and the link to the device is faster than a scan on the host, the tiles are uploaded anew in every scan.
- Otherwise it is scanned on the host, and the result's message says so.

The source's `scanner` gives the scan kernels: `host(entries)` those for the CPU, and `device()` those for the GPU. They
read float64, float32, integers of 8 or 16 bits and booleans as they are. `scanned_dtype` leaves those types alone, and
gives for any other the float type to which it must be converted.
"""

from __future__ import annotations

import mmap
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import Array, Backend, HostArray, on_device, read_only, scan_backend, to_host_or_device
from ..backends.calls import add_note
from ..backends.lines import scanned_dtype
from ..backends.rates import FLOAT_BYTES
from ..backends.scan import ScanDispatcher
from ..backends.selection import DATA_ON_HOST_NOTE
from .tiles import RowBlock, TiledSource

# The entries of a tile that is only a view. It can be large, which spreads the interpreter's cost for each tile.
VIEW_ENTRIES = 1 << 24
# The entries of a tile that is read from a file or converted. It is smaller, because it takes memory.
COPY_ENTRIES = 1 << 20
# A tile has enough rows that its column sums are few beside its entries.
MIN_ROWS = 512
# If the matrix is stored by columns, a tile also has enough rows that each of its columns is a whole read from disk.
MIN_ROWS_BY_COLUMNS = 8192
# The data may take this fraction of the device's free memory. The model's working set needs the rest.
DEVICE_MEMORY_FRACTION = 0.6
# Each row block of data on a device costs several waits, so tiles there are as large as this, which an A100 reads in
# 7 ms, provided that the device has room for `DEVICE_TEMPORARIES` arrays of their size.
DEVICE_ENTRIES = 1 << 30
DEVICE_TEMPORARIES = 8
# While tiles are uploaded anew in every scan, the device holds one, the one before it, and as much in temporaries.
_STREAMED_TILES = 3


def is_mapped(array: Any) -> bool:
    """Return whether this is a NumPy array whose memory is a mapped file, or a view of such an array."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def uploaded_entry_bytes(matrix: Any) -> int:
    """Return the size of a matrix's entry on a device. A data frame has no single dtype, and is read as float64."""
    return scanned_dtype(np.float64 if hasattr(matrix, "iloc") else matrix.dtype).itemsize


def device_tile_entries(free_bytes: float) -> int:
    """Return the entries of a tile of data that stays on a device with this much free memory.

    `DEVICE_TEMPORARIES` float64 arrays of that size must fit. It is rounded down to a power of two, so that small
    changes in the free memory change neither the tiles nor, through the order of the sums, the rounding of the results.
    """
    max_entries = max(int(free_bytes) // (FLOAT_BYTES * DEVICE_TEMPORARIES), 1)
    return min(1 << (max_entries.bit_length() - 1), DEVICE_ENTRIES)


def _ranges(size: int, step: int) -> list[slice]:
    """Cut range(size) into slices of `step` indices, of which the last may be shorter."""
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


class ArraySource(TiledSource):
    """A matrix that can be read in slices, and optionally a vector with an entry for each of its rows.

    The matrix is a NumPy or CuPy array, a pandas data frame (known by its `iloc`), or an array in a file such as Zarr's
    or HDF5's, which is read in whole chunks. `name` is what error messages call it. `max_rows` is the model's limit on
    the rows of a tile. It does not apply to the large tiles of data on a device, and a tile is never lower than a
    chunk. `backend` is the one that was chosen for the scans.

    Attributes
    ----------
    row_blocks, column_blocks
        The ranges of rows, each with its number, and of columns. A column block is passed around as its index.
    device_input
        Whether the caller's matrix is on a GPU.
    has_expensive_scans
        Whether a scan reads a file, and so costs far more than solving a subproblem.
    reads_whole_tiles
        Whether taking a few entries from each tile costs as much as a scan, as it does in a chunked file.
    """

    def __init__(self, name: str, matrix: Any, vector: Any, backend: Backend, max_rows: int) -> None:
        """Decide where the data is scanned and how it is cut into tiles. Nothing is read yet."""
        super().__init__(name, matrix, ScanDispatcher(backend.name))
        self._matrix = matrix
        self._vector = vector
        self.device_input = on_device(matrix)
        self._is_array = self.device_input or isinstance(matrix, np.ndarray)
        self._is_data_frame = hasattr(matrix, "iloc")
        is_chunked_file = not self._is_array and not self._is_data_frame
        self.reads_whole_tiles = is_chunked_file
        self.has_expensive_scans = is_chunked_file or is_mapped(matrix)
        # Device data with a CPU back end is copied to the host tile by tile.
        self._downloads_tiles = self.device_input and not backend.on_device
        # The tiles that have been read, by (row block, column block): all if `_keeps_tiles`, and otherwise the last.
        self._cached_tiles: dict[tuple[int, int], Array] = {}
        self._keeps_tiles = False
        # Sends a tile to the device, if that is where host data is scanned.
        self._upload: Callable[[HostArray], Array] | None = None

        entries = VIEW_ENTRIES if self._is_read_in_place() else COPY_ENTRIES
        if backend.on_device and not self.device_input:
            # These are the three ways of the module's docstring.
            available_bytes = int(DEVICE_MEMORY_FRACTION * backend.free_bytes())
            size = self.shape[0] * self.shape[1]
            if uploaded_entry_bytes(matrix) * size <= available_bytes:
                self._keeps_tiles = True
                self._upload = self.scanner.device().upload
            elif self._host_outruns_link(size, backend):
                # This is the CPU back end that `auto` takes for so many entries.
                host_backend, _ = scan_backend("auto", size, device_input=False)
                self.scanner = ScanDispatcher(host_backend.name)
                add_note(DATA_ON_HOST_NOTE)
            else:
                self._upload = self.scanner.device().upload
                # The tiles are sized as float64, the widest type that they or their temporaries can have.
                entries = max(min(entries, available_bytes // (_STREAMED_TILES * FLOAT_BYTES)), 1)

        # Data that stays on the device gets large tiles, which save waits. A file or a data frame keeps its small tiles
        # even on the device, because each passes through host memory.
        is_uploaded_from_memory = self._keeps_tiles and self._is_array and not self.has_expensive_scans
        if backend.on_device and (self.device_input or is_uploaded_from_memory):
            entries = device_tile_entries(backend.free_bytes())
            max_rows = entries  # no tile has more rows than entries, so this lifts the model's limit
        height, width = self._tile_shape(entries, max_rows)
        self.row_blocks = [RowBlock(number, rows) for number, rows in enumerate(_ranges(self.shape[0], height))]
        self.column_blocks = _ranges(self.shape[1], width)

    def _is_read_in_place(self) -> bool:
        """Return whether the scan kernels can read a tile as a view of the matrix, without a copy.

        They need entries of a type that they read, contiguous rows or columns, and no negative stride.
        """
        if not self._is_array or self._downloads_tiles:
            return False
        matrix = self._matrix
        has_contiguous_axis = matrix.itemsize in matrix.strides
        return matrix.dtype == scanned_dtype(matrix.dtype) and has_contiguous_axis and min(matrix.strides) >= 0

    def _host_outruns_link(self, size: int, backend: Backend) -> bool:
        """Return whether the host scans a matrix of `size` entries at least as fast as it could send it to the GPU."""
        link_seconds_per_byte = backend.rates.byte_seconds
        return self.scanner.host(size).bytes_per_second * link_seconds_per_byte >= 1

    def _tile_shape(self, entries: int, max_rows: int) -> tuple[int, int]:
        """Return (height, width) for tiles of at most `entries` entries and `max_rows` rows.

        A tile spans all the columns if it can then still have the minimum number of rows. In a chunked file it is a
        whole number of chunks, so that no chunk is read twice, and at least one chunk even if that exceeds the limits.
        """
        n_rows, n_columns = self.shape
        chunk_shape = None
        if self.reads_whole_tiles:
            chunk_shape = getattr(self._matrix, "chunks", None)  # None also for an HDF5 array without chunks
            min_rows = 1  # the chunks set the least height
        elif self._is_data_frame or abs(self._matrix.strides[0]) < abs(self._matrix.strides[1]):
            min_rows = MIN_ROWS_BY_COLUMNS  # both are stored by columns
        else:
            min_rows = MIN_ROWS
        chunk_height, chunk_width = chunk_shape or (1, 1)
        # The limit `entries` on the height leaves room for one column. The matrix must not be empty.
        height = min(max(entries // n_columns, min_rows), n_rows, max_rows, entries)
        height = max(height // chunk_height, 1) * chunk_height
        # The width may exceed the matrix's, and `_ranges` then cuts it short.
        width = max(entries // (height * chunk_width), 1) * chunk_width
        return height, width

    def _read(self, rows: slice, columns: slice) -> Array:
        """Return matrix[rows, columns] as a NumPy array, or as a CuPy one if it is on the device and scanned there."""
        if self._is_data_frame:
            # A missing value becomes NaN, which the first scan then reports with its position.
            return self._matrix.iloc[rows, columns].to_numpy(np.float64, na_value=np.nan)
        tile = self._matrix[rows, columns]
        if self.device_input and not self._downloads_tiles:
            return tile
        return to_host_or_device(tile, device=False)

    def tile(self, row_block: RowBlock, column_block: int) -> Array:
        """Return the tile in this row block and column block, on the host or the device as it is to be scanned.

        It may be the caller's own memory, so on the host it is read-only. Before a tile is read, `scan_progress` is
        told the fraction of the tiles that precede it, and may raise to stop the scan.
        """
        key = (row_block.number, column_block)
        if key not in self._cached_tiles:
            tiles_before = row_block.number * len(self.column_blocks) + column_block
            self.scan_progress(tiles_before / (len(self.row_blocks) * len(self.column_blocks)))
            # The last tile is dropped before the next is read, so that its memory can be reused.
            if not self._keeps_tiles:
                self._cached_tiles.clear()
            tile = read_only(self._read(row_block.rows, self.column_blocks[column_block]))
            self._cached_tiles[key] = tile if self._upload is None else self._upload(tile)
        return self._cached_tiles[key]

    def vector(self, row_block: RowBlock) -> Array | None:
        """Return the vector's entries for these rows, where the vector lies, or None if there is no vector."""
        if self._vector is None:
            return None
        return read_only(self._vector[row_block.rows].reshape(-1))
