"""The kernels that pass over a model's data, which is far larger than anything else in a solve."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple, Protocol

from .aliases import Array
from .numpy.scan import NumpyScan
from .placement import on_device, to_host
from .selection import BackendUnavailable, get_backend, scan_backend, scanning_device


class ScanKernels(Protocol):
    """Each reads a tile once and computes in float64. A NaN or infinity in the tile always reaches the result.

    A tile is a matrix of real numbers in any layout. It is read where it lies if it is float64 or float32 and its rows
    or its columns are contiguous, and is otherwise converted first.
    """

    xp: Any

    def asarray(self, array: Array) -> Array:
        """Return a host or device array as a C-ordered float64 one on this side."""

    def squared_distances(self, tile: Array, point: Array) -> Array:
        """Return Σⱼ (tile[i, j] − point[j])² for each row, by differences, which a large offset cannot spoil."""

    def column_products(self, tile: Array, vector: Array) -> Array:
        """Return vector'·tile."""


@cache
def _numba_scan(threaded: bool) -> ScanKernels:
    from .numba.scan import NumbaScan

    return NumbaScan(threaded)


class ScanDispatcher(NamedTuple):
    """Picks the kernels for a tile by where it lives. It is sent to cluster workers, so it holds only names."""

    backend: str
    is_remote: bool = False  # on a cluster, which has a task for each core and sends results through the host

    @property
    def leaves_results_on_device(self) -> bool:
        return self.backend == "cupy" and not self.is_remote

    def result(self, array: Array) -> Array:
        """Return an array as a task should hand it back."""
        return to_host(array) if self.is_remote else array

    def host(self, entries: int = 0) -> Any:
        """Return the kernels for tiles on the host, which hold this many entries in all."""
        name = scan_backend("auto", entries, device_input=False)[0].name if self.backend == "cupy" else self.backend
        if name == "numpy":
            return NumpyScan()
        try:
            get_backend("numba")
        except BackendUnavailable:  # a cluster's worker may lack what the caller has
            return NumpyScan()
        return _numba_scan(threaded=not self.is_remote)

    def device(self) -> Any:
        from .cupy.scan import CupyScan

        gpu: Any = scanning_device()
        return CupyScan(gpu.launcher)

    def __call__(self, tile: Array) -> ScanKernels:
        return self.device() if on_device(tile) else self.host(tile.size)
