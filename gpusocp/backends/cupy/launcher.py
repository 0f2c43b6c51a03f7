"""Finding, compiling and launching the CUDA kernels in cuda/*.cu. Every other module of this back end launches here.

To add a kernel, write `KERNEL name(...)` in any .cu file there and call `launcher.launch("name", grid, ...)`, where
`grid` is the number of thread blocks, each of `BLOCK` threads. Arguments are not converted: pass `int` for `Index`,
`float` for `double`, `bool` for `bool`, and a C-contiguous device array or None for a pointer.

A program is the complete text that CuPy compiles: the shared constants below, and one source with its headers pasted
in. A lane is a thread's position in a group of adjacent threads that work on one sum.

A sum over several thread blocks needs two scratch arrays. Each block writes its own sum to `partials`, and then
increments a counter in `tickets`. The block that finds itself last adds the partial sums in a fixed order, so the
result repeats to the bit (`grid_sum` in cuda/common.cuh).
"""

from __future__ import annotations

import re
import threading
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..aliases import Array
from ..compilation import compiling
from ..placement import check_same_gpu

SOURCE_FOLDER = Path(__file__).parent / "cuda"
WARP = 32
# The threads in every block. Four such blocks fill a multiprocessor of the oldest supported GPU.
BLOCK = 256
# The entries that a block holds in shared memory. With two tiles each, several blocks still fit on a multiprocessor.
TILE = 4 * BLOCK
# Enough blocks to occupy the largest devices. More would only lengthen the last stage of a sum.
FULL_GRID = 1024
# A cone or sparse row of up to this many entries is summed by one thread, or by a quarter of a warp. Beyond 16
# iterations, a thread's loop costs more than the shuffles of a wider group.
THREAD_ENTRIES = 16
QUARTER_WARP_ENTRIES = THREAD_ENTRIES * WARP // 4
# The entries of a dense row that one thread of `dense_gram_partials` keeps in registers, beside as many of the result.
HELD_COLUMNS = 8
# The length of the array in which the Krylov kernels keep their scalars.
KRYLOV_SCALARS = 16
# A block sums this many values at once, one in each of its warps.
SUMS_PER_PASS = BLOCK // WARP
# These are defined as macros in every program, so that Python and CUDA cannot disagree.
_SHARED_CONSTANTS = {
    "WARP": WARP,
    "BLOCK": BLOCK,
    "TILE": TILE,
    "THREAD_ENTRIES": THREAD_ENTRIES,
    "QUARTER_WARP_ENTRIES": QUARTER_WARP_ENTRIES,
    "HELD_COLUMNS": HELD_COLUMNS,
    "KRYLOV_SCALARS": KRYLOV_SCALARS,
    "SUMS_PER_PASS": SUMS_PER_PASS,
}


def kernel_names(source: str) -> list[str]:
    """Return the names of the kernels that a source declares with `KERNEL` or `LARGE_KERNEL`."""
    return re.findall(r"^(?:LARGE_)?KERNEL\s+(\w+)\s*\(", source, re.MULTILINE)


def expand_includes(source: str) -> str:
    """Return the program for a source: the shared constants, and then the source with each header pasted in once.

    The compiler could find the headers itself, but CuPy's cache of compiled code would not notice when they change.
    """
    included = set()

    def paste_headers(text: str) -> str:
        return re.sub(r'^#include "(.+)"$', header_text, text, flags=re.MULTILINE)

    def header_text(include: re.Match[str]) -> str:
        file_name = include[1]
        if file_name in included:
            return ""
        included.add(file_name)
        return paste_headers((SOURCE_FOLDER / file_name).read_text(encoding="utf-8"))

    constants = "".join(f"#define {name} {value}\n" for name, value in _SHARED_CONSTANTS.items())
    return constants + paste_headers(source)


@cache
def programs() -> dict[str, str]:
    """Return the program of each .cu file, by file name."""
    paths = sorted(SOURCE_FOLDER.glob("*.cu"))
    return {path.name: expand_includes(path.read_text(encoding="utf-8")) for path in paths}


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


def _next_power_of_two(count: int) -> int:
    """Return the smallest of 1, 2, 4, ... that is at least `count`."""
    return 1 << max(count - 1, 0).bit_length()


def grid_for(entries: int) -> int:
    """Return the thread blocks for a kernel that strides over a vector: one for each `TILE` entries, up to `FULL_GRID`.

    There is at least one, so that the sum over an empty vector is written too.
    """
    return min(max(ceil_div(entries, TILE), 1), FULL_GRID)


def lanes_for(entries: int, limit: int = WARP) -> int:
    """Return how many threads should share `entries`: the smallest power of two that covers them, up to `limit`."""
    return min(_next_power_of_two(entries), limit)


class Launcher:
    """Launches kernels on the current stream of the current device, and lends them scratch memory.

    A program is compiled when one of its kernels is first launched.

    Attributes
    ----------
    cupy
        The CuPy module.
    """

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self._program_of = {name: program for program in programs().values() for name in kernel_names(program)}
        # CuPy's `RawKernel`s, by name or, for a generated kernel, by program.
        self._kernels: dict[str, Any] = {}
        # Each host thread's scratch `buffers` by purpose, and the `queue`, (device, stream), that they belong to.
        self._thread = threading.local()

    def launch(self, name: str, grid: int, *arguments: Any, program: str | None = None) -> None:
        """Queue the kernel `name` on `grid` thread blocks, without waiting for it.

        A kernel that is generated, and so is in no file, comes with its `program`. If the first argument is an array
        on another GPU than the current one, this raises `ValueError`.
        """
        if not grid:
            return  # CuPy would run one block.
        # CuPy does not check the device of a pointer, and a wrong one would end all GPU work in this process. One check
        # is enough, because what is kept between solves, a table of tiles or a matrix, is always the first argument.
        if isinstance(arguments[0], self.cupy.ndarray):
            check_same_gpu(arguments[0])
        key = program or name  # one formula gives several programs under one name
        kernel = self._kernels.get(key)
        if kernel is not None:
            kernel((grid,), (BLOCK,), arguments)
            return
        # A RawKernel loads its code once for each device, and the kernels of one program share its compilation.
        kernel = self.cupy.RawKernel(program or self._program_of[name], name)
        self._kernels[key] = kernel
        # The first call compiles. `compiling` measures that time, so that it does not count against a time limit.
        with compiling:
            kernel((grid,), (BLOCK,), arguments)

    def scratch(self, purpose: str, size: int, dtype: type = np.float64) -> Array:
        """Return a device vector of at least `size` entries, which no other host thread, device or stream is using.

        There is one vector for each `purpose`. It is 0 when new, and the next request for that purpose may return it
        again, so it holds values only until then. The vectors are kept for reuse, so there should be few purposes.
        A purpose must always come with the same `dtype`, which is read only when a vector is made.
        """
        cuda = self.cupy.cuda
        thread = self._thread
        queue = (cuda.runtime.getDevice(), cuda.get_current_stream().ptr)
        if getattr(thread, "queue", None) != queue:  # a thread has no `queue` before its first request
            # Kernels on the previous stream may still be using the old vectors.
            thread.queue = queue
            thread.buffers = {}
        buffer = thread.buffers.get(purpose)
        if buffer is None or buffer.size < size:
            # Rounding up keeps a series of growing requests from allocating each time.
            buffer = self.cupy.zeros(_next_power_of_two(max(size, WARP)), dtype)
            thread.buffers[purpose] = buffer
        return buffer

    def reduction(self, n_partials: int = 0, n_tickets: int = 0) -> tuple[Array, Array]:
        """Return the scratch arrays (partials, tickets) for sums over several thread blocks, of at least these sizes.

        They are always large enough for one `grid_sum` on `FULL_GRID` blocks. Kernels leave the tickets at 0.
        """
        partials = self.scratch("partials", max(n_partials, FULL_GRID * SUMS_PER_PASS))
        tickets = self.scratch("tickets", max(n_tickets, FULL_GRID), np.uint32)
        return partials, tickets
