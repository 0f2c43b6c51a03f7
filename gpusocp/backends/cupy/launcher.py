"""Finding, compiling and launching the kernels in cuda/*.cu.

To add a kernel, write `KERNEL name(...)` in any .cu file there and call `launcher.launch("name", blocks, ...)`.
Arguments are not converted: pass `int` for `Index`, `float` for `double`, `bool` for `bool`, and a C-contiguous array
or None for a pointer.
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
BLOCK = 256  # threads in every block: four such blocks fill a multiprocessor of the oldest supported GPU
TILE = 4 * BLOCK  # entries that a block holds in shared memory; two tiles each still leave room for several blocks
FULL_GRID = 1024  # blocks that occupy the largest devices; more would only lengthen the last stage of a reduction
# A segment of up to this many entries is summed by one thread, or by a quarter of a warp. Beyond 16 steps a lane's
# loop costs more than the shuffles of a wider team.
THREAD_ENTRIES = 16
QUARTER_WARP_ENTRIES = THREAD_ENTRIES * WARP // 4
HELD_COLUMNS = 8  # entries of a dense row that one thread keeps in registers, with as many of the result
KRYLOV_SCALARS = 16
SUMS_PER_PASS = BLOCK // WARP  # a block reduces this many values at once, one in each warp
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
    return re.findall(r"^(?:LARGE_)?KERNEL\s+(\w+)\s*\(", source, re.MULTILINE)


def expand_includes(source: str) -> str:
    """Return a whole program. Headers are pasted in, once each, because CuPy's cache does not notice their changes."""
    included = set()

    def paste(text: str) -> str:
        return re.sub(r'^#include "(.+)"$', header, text, flags=re.MULTILINE)

    def header(match: re.Match[str]) -> str:
        if match[1] in included:
            return ""
        included.add(match[1])
        return paste((SOURCE_FOLDER / match[1]).read_text(encoding="utf-8"))

    return "".join(f"#define {name} {value}\n" for name, value in _SHARED_CONSTANTS.items()) + paste(source)


@cache
def programs() -> dict[str, str]:
    """Return the program of each .cu file, by file name."""
    return {path.name: expand_includes(path.read_text(encoding="utf-8")) for path in sorted(SOURCE_FOLDER.glob("*.cu"))}


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


def grid_for(entries: int) -> int:
    """Return the blocks for a kernel that strides over a vector: at least one, so that an empty sum is written."""
    return min(max(ceil_div(entries, TILE), 1), FULL_GRID)


def lanes_for(entries: int, most: int = WARP) -> int:
    """Return the smallest power of two that covers `entries`, up to `most`."""
    return min(1 << max(entries - 1, 0).bit_length(), most)


class Launcher:
    """Launches on the current stream of the current device. A file is compiled when it is first needed."""

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self._program_of = {name: program for program in programs().values() for name in kernel_names(program)}
        self._kernels: dict[str, Any] = {}
        self._thread = threading.local()

    def launch(self, name: str, blocks: int, *arguments: Any, program: str | None = None) -> None:
        """`program` is the source of a kernel that is in no file."""
        if not blocks:
            return  # CuPy would run one block
        # CuPy does not check, and a foreign pointer would end all GPU work in this process. What a kernel keeps from
        # one solve to the next, a table of tiles or a matrix, is its first argument.
        first, cupy = arguments[0], self.cupy
        if isinstance(first, cupy.ndarray):
            check_same_gpu(first)
        if kernel := self._kernels.get(program or name):
            kernel((blocks,), (BLOCK,), arguments)
            return
        # A RawKernel loads its code once for each device, and kernels of one file share the compilation.
        kernel = self._kernels[program or name] = cupy.RawKernel(program or self._program_of[name], name)
        with compiling:
            kernel((blocks,), (BLOCK,), arguments)

    def scratch(self, purpose: str, size: int, dtype: type = np.float64) -> Array:
        """Return at least `size` numbers, zero at first, that no other thread, device or stream is using.

        They last only until the next request for the same purpose, and are kept for reuse, so they should be few.
        """
        cuda, thread = self.cupy.cuda, self._thread
        queue = (cuda.runtime.getDevice(), cuda.get_current_stream().ptr)
        if getattr(thread, "queue", None) != queue:
            thread.queue, thread.buffers = queue, {}
        buffer = thread.buffers.get(purpose)
        if buffer is None or buffer.size < size:
            buffer = thread.buffers[purpose] = self.cupy.zeros(1 << (max(size, WARP) - 1).bit_length(), dtype)
        return buffer

    def reduction(self, partials: int = 0, tickets: int = 0) -> tuple[Array, Array]:
        """Return room for partial sums, and the counters by which the last block is known. Kernels leave those 0.

        There is always enough for any `grid_sum` on `FULL_GRID` blocks.
        """
        partials, tickets = max(partials, FULL_GRID * SUMS_PER_PASS), max(tickets, FULL_GRID)
        return self.scratch("partials", partials), self.scratch("tickets", tickets, np.uint32)
