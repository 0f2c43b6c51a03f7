"""Data that is scanned where it lies: memory maps, and Dask arrays on a local cluster."""

from __future__ import annotations

import pickle
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import gpusocp

from ..harness import measure, megabytes
from ..records import OURS, Case, Records, Target, at_most, figure, peer_table
from ..residuals import ball_residual, lasso_quality
from .lasso import planted_target

TITLE = "Memory maps and Dask"
QUESTION = "How much time and memory does a solve take when the data stays on disk or on a cluster?"
MAPPED_SHAPES = {"ball": (2_500_000, 100), "Lasso": (1000, 250_000)}  # 2 GB each
BLOCKS = 8
BLOCK_ROWS = 250_000
DIMENSION = 100
_ONE = "Dask ball, 1 worker"
_TWO = "Dask ball, 2 workers"
_SHORT = "Dask ball, 2 workers, a tenth of the rows"
SAMPLING_SECONDS = 0.005
# The number of violators differs from scan to scan, so the bytes do too; growth with the rows would give 10.
BYTES_SLACK = 1.5


@contextmanager
def _sampling_private_memory(samples: list[float]) -> Iterator[None]:
    """Append samples of the memory that is not file cache, from a thread, since Linux keeps no peak of it."""
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(SAMPLING_SECONDS):
            samples.append(megabytes("RssAnon"))

    samples.append(megabytes("RssAnon"))
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()


def solve_mapped(model: str, shape: tuple[int, int]) -> dict[str, Any]:
    """Write Gaussian data to a temporary file, and time a ball or a Lasso on its memory map."""
    rng = np.random.default_rng(0)
    samples = list[float]()
    with tempfile.TemporaryFile() as file:
        for rows in np.diff(np.linspace(0, shape[0], 200).astype(int)):
            rng.standard_normal((rows, shape[1])).tofile(file)
        file.flush()
        data = np.memmap(file, np.float64, "r", shape=shape)
        if model == "ball":
            gpusocp.enclosing_ball(data[:1000])  # loads the compiled kernels
            with _sampling_private_memory(samples):
                result, fields = measure(lambda: gpusocp.enclosing_ball(data))
            fields["residual"] = ball_residual(data, None, result)
        else:
            y, alpha = planted_target(data, square_root=False)
            gpusocp.lasso(data[:, :1000], y, alpha)
            with _sampling_private_memory(samples):
                result, fields = measure(lambda: gpusocp.lasso(data, y, alpha))
            fields |= lasso_quality(data, y, alpha, result.coef, square_root=False)
    return fields | {"status": str(result.status), "scans": result.scans, "memory": max(samples)}


def solve_on_cluster(workers: int, block_rows: int) -> dict[str, Any]:
    """Time a ball on a local Dask cluster, and count the bytes that reach the client in each scan."""
    import dask.array
    from distributed import Client, LocalCluster, wait

    class CountingClient(Client):
        received = 0

        async def _gather(self, *arguments: Any, **options: Any) -> Any:  # every result reaches a client through this
            results = await super()._gather(*arguments, **options)
            self.received += len(pickle.dumps(results))
            return results

    one_thread = dict.fromkeys(("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "env": one_thread}
    with LocalCluster(n_workers=workers, **options) as cluster, CountingClient(cluster) as client:
        shape = (BLOCKS * block_rows, DIMENSION)
        chunks = (block_rows, DIMENSION)
        points = dask.array.random.default_rng(0).standard_normal(shape, chunks=chunks).persist()
        wait(points)
        gpusocp.enclosing_ball(points)  # loads the compiled kernels on every worker
        client.received = 0
        scans = gpusocp.enclosing_ball(points).scans
        kilobytes = client.received / scans / 1e3
        ball, fields = measure(lambda: gpusocp.enclosing_ball(points), min_runs=3)
        residual = ball_residual(points.compute(), None, ball)
    return fields | {"status": str(ball.status), "residual": residual, "scans": ball.scans, "kB per scan": kilobytes}


def cases(quick: bool) -> list[Case]:
    shapes = {"ball": (3000, 10), "Lasso": (100, 2000)} if quick else MAPPED_SHAPES
    clusters = (
        {_TWO: (2, 200)} if quick else {_ONE: (1, BLOCK_ROWS), _TWO: (2, BLOCK_ROWS), _SHORT: (2, BLOCK_ROWS // 10)}
    )
    return [Case(f"mapped {model}", OURS, solve_mapped, (model, shape), 120.0) for model, shape in shapes.items()] + [
        Case(name, OURS, solve_on_cluster, arguments) for name, arguments in clusters.items()
    ]


def targets(records: Records) -> list[Target]:
    found = []
    for model in MAPPED_SHAPES:
        record = records.find(f"mapped {model}")
        subject = f"2 GB memory-mapped {model}"
        found.append(at_most(f"{subject}, memory that is not file cache", record.if_solved("memory"), 600, " MB"))
        found.append(at_most(f"{subject}, scans", record.if_solved("scans"), 12, ""))
    one, two, short = map(records.find, (_ONE, _TWO, _SHORT))
    growth = two["kB per scan"] / short["kB per scan"]
    speed_up = one.if_solved() / two.if_solved()
    return [
        *found,
        at_most("Dask, bytes to the client per scan with 10 times the rows per block", growth, BYTES_SLACK, "×"),
        Target("Dask, speed-up of two workers on one", "both solved", figure(speed_up, "×"), speed_up > 0),
    ]


def section(records: Records) -> str:
    ball, lasso = (" × ".join(map(str, shape)) for shape in MAPPED_SHAPES.values())
    return (
        f"The mapped ball is {ball} and the Lasso {lasso}, both Gaussian. Each file has just been written, so where it "
        "fits in the file cache the times do not include a disk. For these two, the memory is that of the whole "
        f"process without the file cache, sampled every {1000 * SAMPLING_SECONDS:.0f} ms. The Dask array has {BLOCKS} "
        f"blocks of {BLOCK_ROWS} × {DIMENSION}, held by single-threaded worker processes on the same machine as the "
        "client and the scheduler. For it, the memory is that of the client.\n\n"
        + peer_table(records, "scans", "kB per scan", "memory")
    )
