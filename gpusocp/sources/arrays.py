"""Sources in this process: arrays in memory or on a device, memory maps, data frames and chunked files."""

from __future__ import annotations

import mmap
from typing import Any

import numpy as np

from ..backends import Array, Backend, on_device, read_only, scan_backend, to_host_or_device
from ..backends.scan import ScanDispatcher
from .tiles import RowBlock, TiledSource

# A tile that is only a view can be large, which spreads the interpreter's cost per tile...
VIEW_ENTRIES = 1 << 24
# ...but one that is read, converted or sent to a device is held in memory.
COPY_ENTRIES = 1 << 20
# Enough rows that a tile's column sums are few beside its entries, and in column order, enough for whole disk reads.
MIN_ROWS, MIN_ROWS_BY_COLUMNS = 512, 8192
# The data may take this share of the device's free memory. The working set needs the rest.
DEVICE_MEMORY_FRACTION = 0.6
# Each strip of data on a device costs several waits, so its tiles are as large as this: 7 ms of reading on an A100...
DEVICE_ENTRIES = 1 << 30
# ...if there is room for this many temporaries of their size.
DEVICE_TEMPORARIES = 8


def is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def device_tile_entries(free_bytes: float) -> int:
    """A power of two, so that small changes in the free memory do not change the rounding."""
    room = max(int(free_bytes) // (8 * DEVICE_TEMPORARIES), 1)
    return min(1 << room.bit_length() - 1, DEVICE_ENTRIES)


def _cuts(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


class ArraySource(TiledSource):
    def __init__(self, name: str, matrix: Any, vector: Any, backend: Backend, max_rows: int) -> None:
        super().__init__(name, matrix.shape, ScanDispatcher(backend.name))
        self._matrix, self._vector = matrix, vector
        self.device_input = on_device(matrix)
        self._is_array = self.device_input or isinstance(matrix, np.ndarray)
        self.reads_whole_tiles = not self._is_array and not hasattr(matrix, "iloc")
        self.has_expensive_scans = self.reads_whole_tiles or is_mapped(matrix)
        self._held: dict[tuple[int, int], Array] = {}
        self._keeps_tiles, self._upload = False, None
        self._to_host = self.device_input and not backend.on_device
        entries = VIEW_ENTRIES if self._is_read_in_place() else COPY_ENTRIES
        if backend.on_device and not self.device_input:
            entries = self._plan_transfers(entries, backend)
        if backend.on_device and (
            self.device_input or (self._keeps_tiles and not self.has_expensive_scans and self._is_array)
        ):
            entries = max_rows = device_tile_entries(backend.free_bytes())
        height, width = self._tile_shape(entries, max_rows)
        self.row_blocks = [RowBlock(*item) for item in enumerate(_cuts(self.shape[0], height))]
        self.column_blocks = _cuts(self.shape[1], width)

    def _is_read_in_place(self) -> bool:
        matrix = self._matrix
        is_plain = self._is_array and matrix.dtype in (np.float64, np.float32) and matrix.itemsize in matrix.strides
        return is_plain and min(matrix.strides) >= 0 and not self._to_host

    def _plan_transfers(self, entries: int, backend: Backend) -> int:
        """Keep host data on the device if it fits, else stream it or scan it here. Return the entries of a tile."""
        room, size = int(DEVICE_MEMORY_FRACTION * backend.free_bytes()), self.shape[0] * self.shape[1]
        entry_bytes = 4 if getattr(self._matrix, "dtype", None) == np.float32 else 8
        self._keeps_tiles = entry_bytes * size <= room
        if not self._keeps_tiles and self.scanner.host(size).bytes_per_second * backend.rates.byte_seconds >= 1:
            self.scanner = ScanDispatcher(scan_backend("auto", size, device_input=False)[0].name)
            return entries
        self._upload = self.scanner.device().upload
        # While streaming there is a tile, the one before it, and a tile's worth of temporaries.
        return entries if self._keeps_tiles else max(min(entries, room // (3 * 8)), 1)

    def _tile_shape(self, entries: int, max_rows: int) -> tuple[int, int]:
        rows, columns = self.shape
        by_columns = not self._is_array or abs(self._matrix.strides[0]) < abs(self._matrix.strides[1])
        chunk_height, chunk_width = (self.reads_whole_tiles and getattr(self._matrix, "chunks", None)) or (1, 1)
        least = 1 if self.reads_whole_tiles else MIN_ROWS_BY_COLUMNS if by_columns else MIN_ROWS
        height = min(max(entries // columns, least), rows, max_rows, entries)
        height = max(height // chunk_height, 1) * chunk_height
        return height, max(entries // (height * chunk_width), 1) * chunk_width

    def _read(self, rows: slice, columns: slice) -> Array:
        if hasattr(self._matrix, "iloc"):
            return self._matrix.iloc[rows, columns].to_numpy(np.float64, na_value=np.nan)
        tile = self._matrix[rows, columns]
        return tile if self.device_input and not self._to_host else to_host_or_device(tile, device=False)

    def tile(self, row_block: RowBlock, column_block: int) -> Array:
        key = row_block.number, column_block
        if key not in self._held:
            self.scan_progress(
                (row_block.number * len(self.column_blocks) + column_block)
                / (len(self.row_blocks) * len(self.column_blocks))
            )
            if not self._keeps_tiles:
                self._held.clear()
            tile = read_only(self._read(row_block.rows, self.column_blocks[column_block]))
            self._held[key] = self._upload(tile) if self._upload else tile
        return self._held[key]

    def vector(self, row_block: RowBlock) -> Array:
        return None if self._vector is None else read_only(self._vector[row_block.rows].reshape(-1))
