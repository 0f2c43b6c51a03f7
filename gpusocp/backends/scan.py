"""The protocol of the scan kernels, and the choice among the back ends' versions of them.

A scan is one pass of a model (the enclosing ball or the Lasso) over all its data, which is far larger than anything
else in a solve. `sources` hands the data out as tiles, which are rectangular parts of the data matrix. A tile may be on
the host, on a GPU or on a worker of a cluster, and it is scanned where it is.
"""

from __future__ import annotations

from functools import cache
from types import ModuleType
from typing import Any, NamedTuple, Protocol

from .aliases import Array
from .numpy.scan import NumpyScan
from .placement import on_device, to_host
from .selection import BackendUnavailable, get_backend, scan_backend, scanning_device


class ScanKernels(Protocol):
    """Each kernel reads a tile once and computes in float64. A NaN or infinity in the tile always reaches the result.

    A tile is a matrix of real numbers in any layout. It is read in place if its rows or its columns are contiguous and
    it holds float64, float32, integers of 8 or 16 bits, or booleans. Any other is converted first. `xp` is the array
    namespace, NumPy or CuPy.
    """

    xp: ModuleType

    def asarray(self, array: Array) -> Array:
        """Return a host or device array as a C-ordered float64 array of `xp`."""

    def squared_distances(self, tile: Array, point: Array) -> Array:
        """Return Σⱼ (tile[i, j] − point[j])² for each row i. Differences, unlike an expanded square, do not cancel."""

    def column_products(self, tile: Array, vector: Array) -> Array:
        """Return vector'·tile, with an entry for each column."""


class HostScanKernels(ScanKernels, Protocol):
    """The kernels for tiles on the host. `bytes_per_second` is their rough speed, to compare with an upload's."""

    bytes_per_second: float


@cache
def _numba_scan(threaded: bool) -> HostScanKernels:
    from .numba.scan import NumbaScan

    return NumbaScan(threaded)


class ScanDispatcher(NamedTuple):
    """Picks the kernels for a tile by where the tile is. It is sent to cluster workers, so it holds no back end itself.

    Attributes:
        backend: the name of the back end that was chosen for the scans.
        is_remote: whether the scans are tasks on a cluster, which runs one on each core and sends results by the host.
    """

    backend: str
    is_remote: bool = False

    @property
    def leaves_results_on_device(self) -> bool:
        return self.backend == "cupy" and not self.is_remote

    def result(self, array: Array) -> Array:
        """Return an array as a task should hand it back: on the host if it must leave a cluster's worker."""
        return to_host(array) if self.is_remote else array

    def host(self, entries: int = 0) -> HostScanKernels:
        """Return the kernels for tiles on the host, which hold this many entries in all.

        If the chosen back end is the GPU's, they are those of the CPU back end that `auto` takes for so much data:
        Numba, unless it cannot run or the data is too small to be worth compiling for. Otherwise `entries` is not used.
        """
        name = self.backend
        if name == "cupy":
            cpu_backend, _ = scan_backend("auto", entries, device_input=False)
            name = cpu_backend.name
        if name == "numpy":
            return NumpyScan()
        try:
            get_backend("numba")
        except BackendUnavailable:  # a cluster's worker may lack Numba although the caller has it
            return NumpyScan()
        # A cluster already has a task on each core.
        return _numba_scan(threaded=not self.is_remote)

    def device(self) -> Any:
        """Return the `ScanKernels` for tiles on a GPU, whose further method `upload` copies a host tile there."""
        from .cupy.scan import CupyScan

        # This is a `CupyBackend` that need not have loaded cuBLAS. Its `launcher` is not part of the protocol.
        gpu: Any = scanning_device()
        return CupyScan(gpu.launcher)

    def __call__(self, tile: Array) -> ScanKernels:
        return self.device() if on_device(tile) else self.host(tile.size)
