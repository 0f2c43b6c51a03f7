"""Estimated times on an A100, a T4 and an RTX 4090, as Markdown. Nothing here runs on a GPU.

A small call of the same shape is counted on the stand-in. The device's work is priced by each card's rates, and
launches, waits and transfers by `gpusocp.backends.rates.A100`. The host's own work is timed here, as the CPU time
outside launches and the stand-in.
"""

from __future__ import annotations

import math
import signal
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

from benchmarks.gpu_counts import ball_call, lasso_call
from benchmarks.gpu_kernels import table
from gpusocp import Cones, Problem, enclosing_ball, lasso_path, solve
from gpusocp.backends.rates import A100
from gpusocp.sources import arrays
from tests.support.gpu.standin import installed, runtime

BYTES_PER_SECOND = 12 / A100.entry_seconds
DEVICE_BYTES = 80e9
DATA_BYTES = 40e9
NONZEROS = 1e8
ROW_ENTRIES = 10
# Beside its matrix, a pair of products and its Krylov step pass over a vector of the rows about this often...
ROW_PASSES = 10
# ...and checking, scaling and transposing a sparse matrix cost about as much as this many pairs.
SET_UP_PAIRS = 50
USUAL_PAIRS = 300
HARD_PAIRS = 5000
# The hard calls that are counted: a Lasso at the α_max over this where half as many features as samples are in use,
# and a ball of unit vectors.
HARD_LASSO = (500, 5000)
HARD_DIVISOR = 11.5
HARD_BALL = (3000, 32)
SAMPLE_SECONDS = 2e-4
# The driver and the libraries take the rest of a card's memory.
USABLE_FRACTION = 0.9


class Card(NamedTuple):
    """A GPU's memory, and the rates that it is assumed to sustain."""

    name: str
    capability: str  # which tells the solver whether float64 is slow
    memory_bytes: float
    bytes_per_second: float
    flops64_per_second: float
    flops32_per_second: float
    lasso_matrices: float  # the bound that the tests put on a Lasso's memory beside its data, in units of 8n² bytes


CARDS = (
    Card("A100", "80", DEVICE_BYTES, BYTES_PER_SECOND, 1 / A100.flop_seconds, 1 / A100.flop_seconds, 4.5),
    Card("RTX 4090", "89", 24e9, 8e11, 1.3e12, 4e13, 3.0),
    Card("T4", "75", 16e9, 2.5e11, 2.5e11, 4e12, 3.0),
)


class Cost(NamedTuple):
    """What one call asked of the stand-in, and the time that the host spent in the solver's own code."""

    result: Any
    launches: int
    waits: int
    link_bytes: int
    own_seconds: float  # of the host's work in the solver's own code
    matrix_work: Counter  # bytes, flops and pivots

    @property
    def host_seconds(self) -> float:
        return (
            A100.seconds(launches=self.launches, waits=self.waits)
            + A100.byte_seconds * self.link_bytes
            + self.own_seconds
        )


def _is_priced(frame: Any) -> bool:
    """Whether this is inside a launch or the stand-in, which the counts pay for."""
    while frame is not None and not frame.f_code.co_filename.endswith("launcher.py"):
        if "standin" in frame.f_code.co_filename:
            return True
        frame = frame.f_back
    return frame is not None


def _own_seconds(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return a call's result, and its CPU time outside launches and the stand-in.

    The stack is sampled, since a profiler would slow the interpreter severalfold.
    """
    own = 0.0
    last = time.process_time()

    def sample(number: int, frame: Any) -> None:
        nonlocal own, last
        own += 0.0 if _is_priced(frame) else time.process_time() - last
        last = time.process_time()
        signal.setitimer(signal.ITIMER_REAL, SAMPLE_SECONDS)

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, SAMPLE_SECONDS)
    try:
        return call(), own
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)


def measure(make: Callable[[Any], Callable[[], Any]], build: str = "plain") -> Cost:
    """Return the `Cost` of the call that `make` builds from the stand-in's `cupy` module."""
    with installed(build) as device:
        import cupy

        call = make(cupy)
        call()  # to compile
        with device.counting() as counts:
            result, own = _own_seconds(call)
    work = counts.matrix_work + Counter(bytes=counts.traffic.total())
    return Cost(result, counts.launches, counts.synchronisations, sum(counts.uploads + counts.downloads), own, work)


def scanned(make: Callable[..., Callable[[], Any]], rows: int, columns: int) -> Cost:
    """Cut small data into as many row blocks as the large would have."""
    row_blocks = int(np.ceil(DATA_BYTES / 8 / arrays.device_tile_entries(DEVICE_BYTES - DATA_BYTES)))
    with patch.object(arrays, "DEVICE_ENTRIES", -(-rows // row_blocks) * columns):
        return measure(lambda cupy: make(cupy, rows, columns))


def _hard_lasso(xp: Any, count: int = 1) -> Callable[[], Any]:
    """Return a Lasso of float32 data with factored steps, or a path of `count` values of α that ends at the same."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal(HARD_LASSO, np.float32)
    n = len(X)
    y = X[:, : n // 4] @ rng.standard_normal(n // 4) + math.sqrt(n / 50) * rng.standard_normal(n)
    alphas = abs(X.T @ y).max() / np.geomspace(HARD_DIVISOR, 1, count)
    backend = "numpy" if xp is np else "cupy"
    return partial(lasso_path, xp.asarray(X), xp.asarray(y), alphas, backend=backend, linear_solver="direct")


def _hard_ball(cupy: Any) -> Callable[[], Any]:
    points = np.random.default_rng(0).standard_normal(HARD_BALL, np.float32)
    given = cupy.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))
    return lambda: [enclosing_ball(given, backend="cupy")]


def enlarged(card: Card, cost: Cost, scale: float, small_bytes: float, data_bytes: float) -> str:
    """Price the same steps on a working set with `scale` times the rows and columns, and scans of `data_bytes`.

    `small_bytes` is what the count holds for each scan of the small data. Returns the seconds of the device and the
    host together, and the host's fraction of them.
    """
    scans = sum(result.scans for result in cost.result)
    work = cost.matrix_work
    moved = (work["bytes"] - scans * small_bytes) * scale**2 + scans * data_bytes
    arithmetic = work["flops"] / card.flops64_per_second + work["flops32"] / card.flops32_per_second
    device = moved / card.bytes_per_second + arithmetic * scale**3 + A100.pivot_seconds * work["pivots"] * scale
    seconds = device + cost.host_seconds
    return f"{float(f'{seconds:.2g}'):g} ({cost.host_seconds / seconds:.0%})"


def measure_on_cards(make: Callable[[Any], Callable[[], Any]], build: str = "plain") -> list[Cost]:
    """Return the `Cost` of a call on each of `CARDS`, for which the stand-in poses as that card."""
    costs = []
    for card in CARDS:
        with patch.object(runtime.Device, "compute_capability", card.capability):
            costs.append(measure(make, build))
    return costs


def largest_lasso(card: Card, itemsize: int) -> int:
    """Return the largest n at which data of n × 10n with n/2 nonzeros fits beside its factored steps."""
    bytes_per_n2 = itemsize * HARD_LASSO[1] / HARD_LASSO[0] + 8 * card.lasso_matrices
    return int(math.sqrt(USABLE_FRACTION * card.memory_bytes / bytes_per_n2)) // 1000 * 1000


def _work(cost: Cost) -> str:
    scans, steps = (sum(getattr(result, key) for result in cost.result) for key in ("scans", "newton_steps"))
    return f"{scans} scans, {steps} Newton steps"


def hard_models() -> list[list[str]]:
    """Return rows for Lassos with many nonzeros and for a ball of unit vectors, with an estimate for each card."""
    single, path = (measure_on_cards(partial(_hard_lasso, count=count)) for count in (1, 30))
    nonzero_fraction = np.count_nonzero(_hard_lasso(np)().coefs) / HARD_LASSO[0]
    rows = []
    for name, costs, samples in (
        *(("Lasso", single, samples) for samples in (2000, 10_000, 25_000)),
        ("path of 30", path, 10_000),
    ):
        scale = samples / HARD_LASSO[0]
        data_bytes = 4 * math.prod(HARD_LASSO) * scale**2
        row = [f"{name}, {samples} × {10 * samples}, {nonzero_fraction * samples:.0f} nonzeros", _work(costs[0])]
        for card, cost in zip(CARDS, costs, strict=True):
            fits = samples <= largest_lasso(card, itemsize=4)
            row.append(enlarged(card, cost, scale, 0, data_bytes) if fits else "does not fit")
        rows.append(row)
    costs = measure_on_cards(_hard_ball, "counted")
    row = ["ball, 3e6 × 768 unit vectors", _work(costs[0])]
    for card, cost in zip(CARDS, costs, strict=True):
        row.append(enlarged(card, cost, 768 / HARD_BALL[1], 4 * math.prod(HARD_BALL), 4 * 768 * 3e6))
    return [*rows, row]


def card_limits() -> list[list[str]]:
    """Return a row for each card, with its assumed rates and the largest Lassos that fit on it."""
    return [
        [
            card.name,
            f"{card.memory_bytes / 1e9:g}",
            f"{card.bytes_per_second / 1e9:.0f}",
            f"{card.flops64_per_second / 1e12:g}, {card.flops32_per_second / 1e12:g}",
            *(f"{largest_lasso(card, itemsize)} × {10 * largest_lasso(card, itemsize)}" for itemsize in (4, 8)),
        ]
        for card in CARDS
    ]


def matrix_free(cones: int, on_host: bool = False, **settings: Any) -> Cost:
    """A quadratic cost over cones of size 3, with a third as many variables as rows."""

    def make(cupy: Any) -> Callable[[], Any]:
        from cupyx.scipy.sparse import csr_matrix

        rng = np.random.default_rng(0)
        entries = 3 * cones * ROW_ENTRIES
        pattern = rng.integers(cones, size=entries), np.arange(0, entries + 1, ROW_ENTRIES)
        A = sp.csr_array((rng.standard_normal(entries), *pattern), shape=(3 * cones, cones))
        A.sum_duplicates()
        q = rng.standard_normal(cones)
        b = np.tile([1.0, 0.0, 0.0], cones)
        P = sp.eye_array(cones, format="csr")
        if not on_host:
            q = cupy.asarray(q)
            A = csr_matrix(A)
            b = cupy.asarray(b)
            P = csr_matrix(P)
        data = q, A, b, Cones(soc=np.full(cones, 3)), P
        return lambda: solve(Problem(*data), backend="cupy", linear_solver="cg", **settings)

    return measure(make)


def general_solves() -> list[tuple[str, str, float, float]]:
    """Return the estimates for matrix-free solves.

    The host's time is a set-up, which grows with the matrix, plus the launches and waits of each pair of products.
    """
    cones = 30_000
    small = matrix_free(300)
    rows = []
    pair = A100.entry_seconds * 2 * NONZEROS + 8 * ROW_PASSES * NONZEROS / ROW_ENTRIES / BYTES_PER_SECOND
    for on_host, counts in ((False, (USUAL_PAIRS, HARD_PAIRS)), (True, (USUAL_PAIRS,))):
        fixed, larger = (matrix_free(size, on_host, max_iter=0).host_seconds for size in (300, cones))
        set_up = fixed + (larger - fixed) * NONZEROS / (3 * cones * ROW_ENTRIES)
        call = "matrix-free, 1e8 nonzeros in 1e7 rows" + (", from the host" if on_host else "")
        for pairs in counts:
            host = set_up + (small.host_seconds - fixed) * pairs / small.result.products
            rows.append((call, f"{pairs} pairs of products", (pairs + SET_UP_PAIRS) * pair, host))
    return rows


def estimates() -> list[tuple[str, str, float, float]]:
    """Return each call with its work, and the seconds of the device and of the host."""
    scan = DATA_BYTES / BYTES_PER_SECOND
    ball = scanned(ball_call, 128_000, 100)
    fit = scanned(lasso_call, 200_000, 50)
    # The scan for the Gram matrix reads the data twice, and takes 50 operations for each entry.
    gram = scan + A100.flop_seconds * 50 * DATA_BYTES / 8
    return [
        ("ball, 5e7 × 100", f"{ball.result.scans} scans", ball.result.scans * scan, ball.host_seconds),
        ("Lasso, 1e8 × 50", f"{fit.result.scans} scans", fit.result.scans * scan + gram, fit.host_seconds),
        *general_solves(),
    ]


if __name__ == "__main__":
    lines = [
        [
            call,
            work,
            *(float(f"{seconds:.2g}") for seconds in (device, host, device + host)),
            f"{host / (device + host):.0%}",
        ]
        for call, work, device, host in estimates()
    ]
    print(table(["call", "work", "device, s", "host, s", "in all, s", "host's fraction"], lines), end="\n\n")
    print(table(["call", "work", *(f"{card.name}, estimated s" for card in CARDS)], hard_models()), end="\n\n")
    print(table(["card", "GB", "GB/s", "TFLOP/s in float64, float32", "float32 X", "float64 X"], card_limits()))
