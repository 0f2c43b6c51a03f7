"""The cost model: what each kind of work takes on a CPU and on a GPU, in seconds.

`selection` compares these estimates to choose a back end, and `linsys` to choose a linear solver. No clock is read, so
the same input always leads to the same choice. The figures for a GPU come from data sheets and from CuPy's own overhead
on the host. None has been timed on a GPU.
"""

from __future__ import annotations

from typing import NamedTuple

FLOAT_BYTES = 8


class CostRates(NamedTuple):
    """The seconds that one unit of each kind of work takes on some hardware.

    Attributes:
        entry_seconds: to stream one entry of a matrix or vector through a product.
        flop_seconds: for one operation of a dense or supernodal factorisation.
        launch_seconds: for the interpreter and the driver to start one kernel.
        wait_seconds: for one synchronisation, in which a result reaches the host and the device is idle.
        byte_seconds: to copy one byte between host and device.
        pivot_seconds: for one column of a factorisation, since columns follow each other however little work they hold.
        has_slow_float64: whether float32 operations are so much faster that a Lasso's Gram matrices should be formed
            and factored in float32, and the solutions refined in float64.
    """

    entry_seconds: float
    flop_seconds: float
    launch_seconds: float
    wait_seconds: float = 0.0
    byte_seconds: float = 0.0
    pivot_seconds: float = 0.0
    has_slow_float64: bool = False

    def seconds(self, entries: float = 0, flops: float = 0, launches: float = 0, waits: float = 0) -> float:
        """Return the time of this many streamed entries, operations, launches and waits, of which none overlap."""
        return (
            self.entry_seconds * entries
            + self.flop_seconds * flops
            + self.launch_seconds * launches
            + self.wait_seconds * waits
        )


CPU_CORE = CostRates(entry_seconds=1.5e-9, flop_seconds=7e-11, launch_seconds=1e-5)
# What a GPU must beat: eight cores, of which four saturate the memory.
CPU_HOST = CPU_CORE._replace(entry_seconds=CPU_CORE.entry_seconds / 4, flop_seconds=CPU_CORE.flop_seconds / 8)
# 1.3 TB/s for the 12 bytes of a value and its index, 10 TFLOP/s in float64, and 12 GB/s from pinned memory.
A100 = CostRates(
    entry_seconds=12 / 1.3e12,
    flop_seconds=1e-13,
    launch_seconds=1.5e-5,
    wait_seconds=2e-5,
    byte_seconds=1 / 12e9,
    pivot_seconds=2e-6,
)
# Cards made for graphics or inference have half that bandwidth, and a twentieth of the float64 rate.
GRAPHICS_CARD = A100._replace(
    entry_seconds=2 * A100.entry_seconds, flop_seconds=20 * A100.flop_seconds, has_slow_float64=True
)
# The time to import CuPy and start CUDA and its libraries, once in a process.
DEVICE_START_SECONDS = 1.0

# A typical solve that factors its Newton matrices takes this many steps.
TYPICAL_FACTORED_STEPS = 25
# Beside its factorisation, each step has this many passes over the matrices, launches and waits.
STEP_PASSES = 20
STEP_LAUNCHES = 80
STEP_WAITS = 15
# A typical matrix-free solve takes this many pairs of products, one with A and one with A'.
TYPICAL_PRODUCT_PAIRS = 1000
# Each pair has this many launches and waits, on average.
PAIR_LAUNCHES = 7
PAIR_WAITS = 0.5
# A scan, which is a model's pass over all its data with the ranking of what it finds, has this many.
SCAN_LAUNCHES = 100
SCAN_WAITS = 20


class WorkEstimate(NamedTuple):
    """The work of a whole solve, as far as it can be told before the solve starts.

    Attributes:
        entries: the number of stored entries in its matrices.
        flops: the operations to form and factor one Newton matrix, or 0 if none is factored.
        pairs: the number of pairs of products with A and A', which counts only if nothing is factored.
        scans: the number of passes over the data if that is the only work, and else 0.
        repeats: how many times all that is done on the data, which is uploaded once.
        entry_bytes: the size of an entry when it is uploaded.
    """

    entries: float
    flops: float = 0.0
    pairs: float = TYPICAL_PRODUCT_PAIRS
    scans: float = 0.0
    repeats: float = 1.0
    entry_bytes: int = FLOAT_BYTES

    def seconds(self, rates: CostRates) -> float:
        """Return the time from data on the host to the answer: one upload, and then `repeats` solves.

        A solve consists of scans if there are any, else of factored steps if there are `flops`, and else of products.
        """
        if self.scans:
            solve_seconds = self.scans * rates.seconds(self.entries, launches=SCAN_LAUNCHES, waits=SCAN_WAITS)
        elif self.flops:
            step_seconds = rates.seconds(STEP_PASSES * self.entries, self.flops, STEP_LAUNCHES, STEP_WAITS)
            solve_seconds = TYPICAL_FACTORED_STEPS * step_seconds
        else:
            solve_seconds = self.pairs * rates.seconds(2 * self.entries, launches=PAIR_LAUNCHES, waits=PAIR_WAITS)
        upload_seconds = self.entry_bytes * self.entries * rates.byte_seconds
        return upload_seconds + self.repeats * solve_seconds
