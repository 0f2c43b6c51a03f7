"""What work costs on a CPU and on a GPU, in seconds. No clock is read, so choices repeat.

The figures for a GPU are from data sheets and from CuPy's own overhead on the host. None has been timed on one.
"""

from __future__ import annotations

from typing import NamedTuple


class CostRates(NamedTuple):
    entry_seconds: float  # to stream one matrix or vector entry through a product
    flop_seconds: float  # in a dense or supernodal factorisation
    launch_seconds: float  # the interpreter's and the driver's share of one kernel
    wait_seconds: float = 0.0  # for a result to reach the host, during which the device is idle
    byte_seconds: float = 0.0  # over the link between host and device
    pivot_seconds: float = 0.0  # in a factorisation, whose columns follow each other however few operations they hold

    def seconds(self, entries: float = 0, flops: float = 0, launches: float = 0, waits: float = 0) -> float:
        return (
            self.entry_seconds * entries
            + self.flop_seconds * flops
            + self.launch_seconds * launches
            + self.wait_seconds * waits
        )


CPU_CORE = CostRates(entry_seconds=1.5e-9, flop_seconds=7e-11, launch_seconds=1e-5)
# What a GPU must beat: eight cores, of which four saturate the memory.
CPU_HOST = CPU_CORE._replace(entry_seconds=CPU_CORE.entry_seconds / 4, flop_seconds=CPU_CORE.flop_seconds / 8)
# 1.3 TB/s for a value and its index, 10 TFLOP/s in float64, and 12 GB/s from pinned memory.
A100 = CostRates(
    entry_seconds=12 / 1.3e12,
    flop_seconds=1e-13,
    launch_seconds=1.5e-5,
    wait_seconds=2e-5,
    byte_seconds=1 / 12e9,
    pivot_seconds=2e-6,
)
# Cards made for graphics or inference have half that bandwidth, and a twentieth of the float64 rate.
GRAPHICS_CARD = A100._replace(entry_seconds=2 * A100.entry_seconds, flop_seconds=20 * A100.flop_seconds)
# To import CuPy and start CUDA and its libraries, once in a process.
DEVICE_START_SECONDS = 1.0

# A typical factored solve takes this many steps, and a matrix-free one this many pairs of products.
TYPICAL_FACTORED_STEPS, TYPICAL_PRODUCT_PAIRS = 25, 1000
# What one of each asks for, beside its factorisation.
STEP_PASSES, STEP_LAUNCHES, STEP_WAITS = 20, 80, 15
PAIR_LAUNCHES, PAIR_WAITS = 7, 0.5
# The same for a model's pass over its data, with the ranking of what it finds.
SCAN_LAUNCHES, SCAN_WAITS = 100, 20


class WorkEstimate(NamedTuple):
    """A whole solve, as far as it can be told before it starts."""

    entries: float  # of its matrices
    flops: float = 0.0  # to form and factor one Newton matrix, or 0 if none is factored
    pairs: float = TYPICAL_PRODUCT_PAIRS  # of products, if none is factored
    scans: float = 0.0  # if the data is only scanned
    repeats: float = 1.0  # how many times all that is done on the data, which is uploaded once

    def seconds(self, rates: CostRates) -> float:
        """Return the time from data on the host to the answer."""
        if self.scans:
            each = self.scans * rates.seconds(self.entries, 0, SCAN_LAUNCHES, SCAN_WAITS)
        elif self.flops:
            each = TYPICAL_FACTORED_STEPS * rates.seconds(
                STEP_PASSES * self.entries, self.flops, STEP_LAUNCHES, STEP_WAITS
            )
        else:
            each = self.pairs * rates.seconds(2 * self.entries, 0, PAIR_LAUNCHES, PAIR_WAITS)
        return 8 * self.entries * rates.byte_seconds + self.repeats * each
