"""Registers and memory traffic of each CUDA kernel, as Markdown. It needs a checkout, g++ and NVRTC, but no GPU.

Registers come from NVRTC. Traffic is counted on the emulator, as the distinct 32-byte sectors of global memory that
each block reads or writes, so it credits no cache shared between blocks. The least possible is derived: every input
read once and every output written once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusocp.backends import SpectralMatrix, get_backend
from gpusocp.backends.cupy.launcher import programs
from gpusocp.backends.scan import ScanDispatcher
from tests.support.gpu.nvrtc import architectures, compile_program
from tests.support.gpu.standin import installed

ENTRIES = 300_000  # enough that the fixed costs of a block do not show
DOUBLE = 8
SPARSE_ENTRY = 12  # a value and a 32-bit column


class Case(NamedTuple):
    """One operation to count, with the least memory traffic that it could have."""

    operation: str
    data: str
    run: Callable[[], object]
    least_bytes: int


def cone_cases(gpu: Any, entries: int) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    xp = gpu.xp
    mixed = rng.choice([3, 10, 100, 1000], entries // 27, p=[0.7, 0.2, 0.08, 0.02])
    mixes = {"size 3": [3] * (entries // 3), "size 100": [100] * (entries // 100), "mixed": mixed, "one": [entries]}
    for name, sizes in mixes.items():
        cones = gpu.cones(0, 0, np.array(sizes))
        count = np.array(sizes).size
        w, v = (gpu.asarray(rng.standard_normal(cones.size)) for _ in range(2))
        out = xp.empty(cones.size)
        jacobian = SpectralMatrix(xp.empty(count), xp.empty(count), xp.empty(count), w, xp.empty(count))
        vector = DOUBLE * cones.size
        per_cone = DOUBLE * count
        data = f"cones: {name}"
        yield Case("project", data, partial(cones.project, w, out, jacobian), 2 * vector + 4 * per_cone)
        yield Case("apply", data, partial(cones.apply, jacobian, v, out), 3 * vector + 4 * per_cone)
        yield Case("tail_dots", data, partial(cones.tail_dots, w, v), 2 * vector + per_cone)
        yield Case("line search set-up", data, partial(cones.line_search_derivative, w, v), 2 * vector + 5 * per_cone)
        if name == "size 3":
            yield Case("line search trial", data, partial(cones.line_search_derivative(w, v), 1.0), 5 * per_cone)
        if name == "mixed":
            rows = xp.ones((cones.size, 32))
            yield Case(
                "weighted_tail_sums", f"{data}, 32 columns", partial(cones.weighted_tail_sums, w, rows), 33 * vector
            )


def matrix_cases(gpu: Any, entries: int) -> Iterator[Case]:
    xp = gpu.xp
    for rows, columns in ((entries // 3, 3), (entries // 100, 400), (4, entries // 4)):
        stored = xp.ones((rows, columns))
        x = xp.ones(columns)
        y = xp.ones(rows)
        matrix = gpu.matrix(stored)
        data = f"dense {rows} × {columns}"
        least = stored.nbytes + x.nbytes + y.nbytes
        yield Case("matvec", data, partial(matrix.matvec, x, xp.empty(rows)), least)
        yield Case("rmatvec", data, partial(matrix.rmatvec, y, xp.empty(columns)), least)
        product = gpu.low_rank_product(stored, y)
        yield Case("low_rank_product", data, partial(product, x, xp.empty(columns)), least + x.nbytes)
    size = entries // 5
    rng = np.random.default_rng(0)
    patterns = {
        "five diagonals": sp.diags_array([1.0] * 5, offsets=range(5), shape=(size, size), format="csr"),
        "five random entries a row": sp.random_array((size, size), density=5 / size, rng=rng, format="csr"),
        "one long row": sp.csr_array(np.ones((1, entries))),
    }
    for name, stored in patterns.items():
        run = partial(gpu.matrix(stored).matvec, xp.ones(stored.shape[1]), xp.empty(stored.shape[0]))
        yield Case("matvec", f"sparse: {name}", run, SPARSE_ENTRY * stored.nnz + DOUBLE * sum(stored.shape))


def vector_cases(gpu: Any, entries: int) -> Iterator[Case]:
    u, v = (gpu.asarray(vector) for vector in np.random.default_rng(0).uniform(1.0, 2.0, (2, entries)))
    yield Case("axpy", "vectors", partial(gpu.axpy, 1.0, u, v), 3 * u.nbytes)
    yield Case("dots", "three pairs of two vectors", partial(gpu.dots, (u, u), (u, v), (v, v)), 2 * u.nbytes)
    # The vectors that a step reads, plus those it writes.
    steps = {"cg_step": 6 + 3, "qmr_step": 8 + 5, "bicgstab_first_half": 7 + 4, "bicgstab_second_half": 9 + 4}
    for step, vectors in steps.items():
        krylov = gpu.krylov(entries)
        krylov.start(u, v, u.copy(), 0.0)
        for earlier in ("bicgstab_first_half", "bicgstab_second_half") if "bicgstab" in step else (step,):
            getattr(krylov, earlier)()  # the first step reads less
        if step == "bicgstab_second_half":
            krylov.bicgstab_first_half()
        yield Case(step, "vectors", getattr(krylov, step), vectors * u.nbytes)


def scan_cases(gpu: Any, entries: int) -> Iterator[Case]:
    scan = ScanDispatcher(gpu.name).device()
    xp = gpu.xp
    for columns, dtype in ((10, "float64"), (100, "float32"), (entries // 30, "float64")):
        rows = entries // columns
        tile = xp.ones((rows, columns), dtype)
        point = xp.ones(columns)
        vector = xp.ones(rows)
        data = f"{dtype} {rows} × {columns}"
        least = tile.nbytes + point.nbytes + vector.nbytes
        yield Case("squared_distances", data, partial(scan.squared_distances, tile, point), least)
        yield Case("column_products", data, partial(scan.column_products, tile, vector), least)


def measure_traffic(entries: int = ENTRIES) -> list[tuple[Case, list[str], int]]:
    """Return each case with the kernels that it launches and the bytes that they move."""
    measured = []
    with installed("counted") as device:
        for cases in (cone_cases, matrix_cases, vector_cases, scan_cases):
            for case in cases(get_backend("cupy"), entries):
                with device.counting() as counts:
                    case.run()
                measured.append((case, list(counts.kernels), counts.traffic.total()))
    return measured


def table(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def register_table() -> str:
    targets = architectures()
    rows = []
    if not targets:
        raise SystemExit("NVRTC is missing: install the 'test' extra of gpusocp")
    for program in programs().values():
        reports = [compile_program(program, target)[0] for target in targets]
        for name in sorted(reports[0]):
            used = [report[name] for report in reports]
            memory = max(u.shared_bytes for u in used), max(u.local_bytes for u in used)
            rows.append([f"`{name}`", *(u.registers for u in used), *memory])
    return table(["kernel", *(f"sm_{target}" for target in targets), "shared bytes", "spilled bytes"], rows)


def traffic_table() -> str:
    rows = [
        [
            f"`{case.operation}`",
            case.data,
            ", ".join(f"`{kernel}`" for kernel in kernels),
            *(f"{value:.2f}" for value in (moved / 1e6, case.least_bytes / 1e6, moved / case.least_bytes)),
        ]
        for case, kernels, moved in measure_traffic()
    ]
    return table(["operation", "data", "kernels", "MB moved (counted)", "least MB (derived)", "ratio"], rows)


if __name__ == "__main__":
    print(f"## Registers per thread\n\n{register_table()}\n\n## Memory traffic\n\n{traffic_table()}")
