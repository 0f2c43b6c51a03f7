"""The cost model of one CPU core, where sparse factorisations run, and the memory budget of a solve.

The solvers predict their times from these constants and read no clock, so that the same problem always gets the same
solver. `Backend.rates` has the costs of work on the back end, which may be a GPU.
"""

from __future__ import annotations

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ..backends import Backend
from ..backends.rates import CPU_CORE

# One flop in a dense or supernodal factorisation, which runs in BLAS.
BLAS_FLOP_SECONDS = CPU_CORE.flop_seconds
# One flop in a sparse factorisation that works column by column, in scalar loops.
SCALAR_FLOP_SECONDS = 7e-10
# Streaming one entry of a matrix or vector through a product.
ENTRY_SECONDS = CPU_CORE.entry_seconds
# The kernels that one Krylov step launches.
KRYLOV_LAUNCHES = 5
# The interpreter's overhead for that many launches.
CALL_SECONDS = KRYLOV_LAUNCHES * CPU_CORE.launch_seconds
# Work that takes less than this is done without asking whether another way would be faster.
NEGLIGIBLE_SECONDS = 0.04
# A factorisation or a working set may take this fraction of the machine's memory. The caller's data and our copies need
# the rest.
MEMORY_FRACTION = 0.4
# The machine's memory, where the operating system does not report it.
_ASSUMED_MEMORY_BYTES = 8 << 30
# Where the free memory is known, as on a device, this fraction of it may be planned for. Vectors need the rest.
FREE_MEMORY_FRACTION = 0.9
# Versions 2 and 1 of Linux's control groups state a container's limit in these files.
_CONTAINER_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class FactorCost(NamedTuple):
    """The number of entries that a factor stores, and the time to compute it once."""

    entries: float
    seconds: float


@cache
def _container_limit_bytes() -> float:
    """Return the memory limit of the Linux container that this process runs in, or inf if there is none."""
    for path in _CONTAINER_LIMIT_FILES:
        with suppress(OSError, ValueError):  # the file holds "max" where there is no limit
            return int(Path(path).read_text())
    return math.inf


def _free_address_space_bytes() -> float:
    """Return what is left of a limit that `ulimit -v` has set on Linux, or inf if there is none."""
    if sys.platform != "linux":
        return math.inf
    # Windows lacks this module, so it cannot be imported at the top.
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return math.inf
    used_pages = int(Path("/proc/self/statm").read_text().split()[0])  # the size of the address space in use
    return limit - used_pages * resource.getpagesize()


def host_budget_bytes() -> float:
    """Return the host memory that a solve may plan to use beside the caller's data.

    It is a fraction of the machine's or the container's total, and not of what is free now, so that the choice of
    solver does not depend on other processes. Only under `ulimit -v` does the memory in use count.
    """
    try:
        total_bytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # Windows has no `sysconf`, and another system may not know these names.
    except (AttributeError, ValueError, OSError):
        total_bytes = _ASSUMED_MEMORY_BYTES
    usable_bytes = min(total_bytes, _container_limit_bytes())
    return min(MEMORY_FRACTION * usable_bytes, FREE_MEMORY_FRACTION * _free_address_space_bytes())


def budget_bytes(backend: Backend) -> float:
    """Return the memory that a solve may plan to use: most of what is free on a device, or else the host's budget."""
    return FREE_MEMORY_FRACTION * backend.free_bytes() if backend.on_device else host_budget_bytes()


def fits_in_memory(doubles: float) -> bool:
    """Return whether this many float64 numbers are within the budget on the host."""
    return 8 * doubles <= host_budget_bytes()
