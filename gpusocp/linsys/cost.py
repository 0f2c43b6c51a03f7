"""A rough cost model, in seconds on one CPU core. Only ratios matter, and no clock is read, so choices repeat."""

from __future__ import annotations

import os
from typing import NamedTuple

BLAS_FLOP = 7e-11  # in a dense or supernodal factorisation
SCALAR_FLOP = 7e-10  # in a column-by-column sparse factorisation
ENTRY = 1.5e-9  # to stream one matrix or vector entry through a product
CALL = 5e-5  # the interpreter's share of one Krylov step
# A factorisation may take this share of the machine's memory: the caller's data and our copies need the rest.
MEMORY_SHARE = 0.4
_ASSUMED_MEMORY = 8 << 30  # where the system does not say


class Factor(NamedTuple):
    entries: float
    seconds: float  # to compute it


def fits_in_memory(doubles: float) -> bool:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_MEMORY
    return 8 * doubles <= MEMORY_SHARE * total
