"""The benchmark page, written from the saved records."""

from __future__ import annotations

import json
import os
import platform
import re
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from .families import FAMILIES
from .harness import MAX_RUNS, REPEAT_SECONDS, WARM_UP_SECONDS
from .performance_profile import draw_profile
from .records import CRASHED, NO_DATA, OURS, Record, Records, Target, table
from .residuals import CERTIFICATE_TOLERANCE

_PACKAGES = (
    "gpusocp numpy scipy numba py-mkl-pardiso qdldl cvxpy dask clarabel ecos scs qoco moreau skglm celer scikit-learn"
)
_PROFILE = "performance_profile.png"
_METHOD = f"""\
`make bench` runs everything, in over an hour, and rewrites this page. `make bench ARGS="balls lasso"` reruns some
families, `ARGS=--resume` goes on after an interruption, and
`ARGS=--quick` checks the harness at tiny sizes. All figures are for the CPU ([why](gpu.md)).

- Each solver runs on each problem in a process of its own, under a time limit. Every solver is asked for 1e-8 and
  otherwise keeps its defaults, threads included. Times cover set-up and solving, but not reading or converting data,
  nor compilation, whose cost is [given below](#kernels-and-compilation).
- A time is the median of up to {MAX_RUNS} runs, as many as fit in {REPEAT_SECONDS:.0f} s, so a slow solve may be
  timed only once. A first run under {WARM_UP_SECONDS} s is discarded.
- A cell reads "seconds (residual)". The residual is recomputed from the returned point by `benchmarks/residuals.py`,
  for every solver, and is in bold where it is not below 1e-8. For a conic problem it is the largest of the relative
  primal, dual, complementarity and gap residuals. That is the measure by which gpusocp stops; the peers stop by their
  own, so a bold figure need not mean that a peer failed on its own terms. "> 10" is a run killed at that limit.
- A speed-up counts only if gpusocp reached the tolerance. The peer's time counts whatever its residual.
- A certificate y is valid if ‖A'y‖·max|b| ≤ {CERTIFICATE_TOLERANCE:.0e}·(−b'y)·max|A| with y projected onto its cone.
- A pass is one `data @ vector` in NumPy on the same array. Peak MB is resident memory above the level before the solve.
"""
_DATA = """\
The public problems are not in this repository. `GPUSOCP_DATA` names the folder that holds them (by default
`../shared/data`), and a missing file is reported as "no data".

| folder | source |
| --- | --- |
| `dimacs/` | 7th DIMACS Challenge library, G. Pataki and S. Schmieta (github.com/vsdp/DIMACS) |
| `cblib/` | CBLIB, Zuse Institute Berlin and DTU, as kept in github.com/oxfordcontrol/ClarabelBenchmarks |
| `maros/` | Maros and Mészáros, from the same repository |
| `infeasible/` | Netlib's infeasible LPs, J. Chinneck, from the same repository |
| `regression/` | UCI and StatLib data: housing and bodyfat as scaled for LIBSVM (Chang and Lin); the rest rescaled |

"The paper" is Liang, Sun and Toh, *An Inexact Augmented Lagrangian Method for Second-order Cone Programming with
Applications*.
"""


def _version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"


def _machine() -> str:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{len(os.sched_getaffinity(0))} cores of {processor[0]} with {memory:.0f} GiB, {datetime.now(UTC):%Y-%m-%d}. "
        f"Python {platform.python_version()}, {', '.join(map(_version, _PACKAGES.split()))}."
    )


def save(folder: Path, family: str, records: Records) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{family}.json").write_text(json.dumps({"machine": _machine(), "records": records}, indent=1))


def load(folder: Path, family: str) -> tuple[str, Records]:
    """Return the machine on which a family ran and its records, which are none if it has not run."""
    path = folder / f"{family}.json"
    saved: dict[str, Any] = json.loads(path.read_text()) if path.exists() else {"machine": "", "records": []}
    return saved["machine"], Records(map(Record, saved["records"]))


def _wrong_verdict(record: Record) -> bool:
    if "certificate" in record:
        return not (record["certificate"] and record["problem"].startswith("infeasible/"))
    return record["status"] == CRASHED or (record["status"] == "optimal" and not record.solved())


def verdict_target(records: list[Record]) -> Target:
    ours = [record for record in records if record["solver"].startswith(OURS) and record["status"] != NO_DATA]
    wrong = [record["problem"] for record in ours if _wrong_verdict(record)]
    measured = " ".join([f"{len(wrong)} in {len(ours)} solves", *wrong])
    return Target("Public files: false verdicts and exceptions", "none", measured, bool(ours) and not wrong)


def target_table(targets: list[Target]) -> str:
    rows = ([subject, goal, measured, "met" if met else "**missed**"] for subject, goal, measured, met in targets)
    return table(["what", "target", "measured", "result"], rows)


def write_page(results: Path, docs: Path) -> Path:
    docs.mkdir(parents=True, exist_ok=True)
    machines: dict[str, list[str]] = {}
    targets, sections, on_files, absent = [], [], Records(), []
    for name, family in FAMILIES.items():
        machine, records = load(results, name)
        if all(record["status"] == NO_DATA for record in records):
            absent.append(name)
            continue
        machines.setdefault(machine, []).append(name)
        targets += family.targets(records)
        sections += [f"## {family.TITLE}", family.section(records)]
        if name in ("dimacs", "public-sets"):
            on_files += records
        if name == "matrix-free":
            on_files += [record for record in records if "/" in record["problem"]]
        if name == "dimacs":
            draw_profile(records, docs / _PROFILE)
            sections.append(f"![Share of the DIMACS problems solved within a factor of the fastest time]({_PROFILE})")
    if on_files:
        targets.append(verdict_target(on_files))
    summary = f"{sum(target.met for target in targets)} of {len(targets)} targets are met."
    hardware = [text if len(machines) == 1 else f"{', '.join(names)}: {text}" for text, names in machines.items()]
    parts = [
        *("# Benchmarks", _METHOD, "## Hardware and versions", *hardware),
        *("## Targets", summary + (f" Not run: {', '.join(absent)}." if absent else ""), target_table(targets)),
        *(*sections, "## Data", _DATA),
    ]
    page = docs / "benchmarks.md"
    page.write_text("\n\n".join(part.strip() for part in parts) + "\n", "utf-8")
    return page
