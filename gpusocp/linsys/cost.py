"""Costs on one CPU core, where sparse factorisations run, and memory. `backend.rates` has the costs of other work."""

from __future__ import annotations

import os
from typing import NamedTuple

from ..backends.rates import CPU_CORE

BLAS_FLOP_SECONDS, ENTRY_SECONDS = CPU_CORE.flop_seconds, CPU_CORE.entry_seconds
SCALAR_FLOP_SECONDS = 7e-10  # in a column-by-column sparse factorisation
KRYLOV_LAUNCHES = 5  # in one step
CALL_SECONDS = KRYLOV_LAUNCHES * CPU_CORE.launch_seconds  # the interpreter's share of that
# Below this many seconds, little could be saved by trying another way.
NEGLIGIBLE_SECONDS = 0.04
# A factorisation may take this share of the machine's memory: the caller's data and our copies need the rest.
MEMORY_SHARE = 0.4
_ASSUMED_MEMORY = 8 << 30  # where the system does not say


class FactorCost(NamedTuple):
    entries: float
    seconds: float  # to compute it


def fits_in_memory(doubles: float) -> bool:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_MEMORY
    return 8 * doubles <= MEMORY_SHARE * total
