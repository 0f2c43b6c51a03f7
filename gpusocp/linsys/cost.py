"""The cost model of one CPU core, where sparse factorisations run, and the test whether a factor fits in memory.

The solvers predict their times from these constants and read no clock, so that the same problem always gets the same
solver. `Backend.rates` has the costs of work on the back end, which may be a GPU.
"""

from __future__ import annotations

import os
from typing import NamedTuple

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
# A factorisation may take this fraction of the machine's memory. The caller's data and our copies need the rest.
MEMORY_FRACTION = 0.4
# The machine's memory, where the operating system does not report it.
_ASSUMED_MEMORY_BYTES = 8 << 30


class FactorCost(NamedTuple):
    """The number of entries that a factor stores, and the time to compute it once."""

    entries: float
    seconds: float


def fits_in_memory(doubles: float) -> bool:
    """Return whether this many float64 numbers take at most `MEMORY_FRACTION` of the host's physical memory."""
    try:
        total_bytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total_bytes = _ASSUMED_MEMORY_BYTES
    return 8 * doubles <= MEMORY_FRACTION * total_bytes
