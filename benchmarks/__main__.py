"""Run families of benchmarks, then print the targets and write the benchmark page from all saved results."""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

import gpusocp

from . import report
from .conic import small_cones
from .families import FAMILIES
from .harness import PRELOADED, run_case
from .records import CRASHED, NOT_RUN, Record, Records, outcome

_HERE = Path(__file__).resolve().parent
# A peer's time limit is never cut below this many seconds, however quick our own solve was.
LEAST_LIMIT = 1.0


def run_family(name: str, folder: Path, options: argparse.Namespace) -> Records:
    """Run the cases that the options choose, keep the saved records of the others, and return the new ones."""
    saved = report.load(folder, name) if options.only or options.resume else Records()
    cases = FAMILIES[name].cases(options.quick)
    fresh = Records()
    for case in cases:
        label = f"{case.problem}: {case.solver}"
        start = time.perf_counter()
        is_done = options.resume and saved.find(*case[:2])["status"] != NOT_RUN
        if options.only not in label or is_done or (case.is_long and not options.full):
            continue
        cut = case.patience * saved.ours(case.problem)["seconds"]
        if cut < case.limit:
            case = case._replace(limit=max(cut, LEAST_LIMIT))
        record = Record(run_case(case, single_run=options.quick), machine=report.machine())
        fresh.append(record)
        details = f"{outcome(record)}, {record['status']} {record.get('message', '')}".strip()
        print(f"{name}: {label}: {details} [{time.perf_counter() - start:.0f} s in all]", flush=True)
        known = {(old["problem"], old["solver"]): old for old in (*saved, record)}
        saved = Records(known[other[:2]] for other in cases if other[:2] in known)
        report.save(folder, name, saved)
    return fresh


def main() -> int:
    """Run the families that the command line names, write the page, and return 1 if any case crashed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)} (default: all); or report, for none")
    parser.add_argument("--only", default="", help="rerun just the cases whose 'problem: solver' holds this text")
    parser.add_argument("--resume", action="store_true", help="skip the cases that already have a saved record")
    parser.add_argument("--full", action="store_true", help="also run the few cases that take a minute or so each")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the harness; leaves docs/ alone")
    parser.add_argument("--results", type=Path, help="folder for raw results (default: benchmarks/results)")
    options = parser.parse_args()
    if unknown := set(options.families) - {*FAMILIES, "report"}:
        parser.error(f"unknown family {min(unknown)!r}; choose from {', '.join(FAMILIES)}")
    if sys.platform != "linux":
        parser.error("the benchmarks read memory use from /proc, so they need Linux")
    folder = (options.results or _HERE / "results") / ("quick" if options.quick else "")
    gpusocp.solve(small_cones(100)[0], backend="numba")  # while Numba's cache is empty, `auto` takes NumPy
    names = [name for name in options.families or FAMILIES if name != "report"]
    crashed = False
    if any("skglm" in case.solver for name in names for case in FAMILIES[name].cases(options.quick)):
        PRELOADED.append("benchmarks.preload_skglm")
    for name in names:
        start = time.perf_counter()
        crashed |= any(record["status"] == CRASHED for record in run_family(name, folder, options))
        print(f"{name} took {time.perf_counter() - start:.0f} s", flush=True)
    if not options.quick:
        print(report.target_table(folder))
    docs = folder if options.quick or options.results else _HERE.parent / "docs"
    print(f"Wrote {report.write_page(folder, docs, options.quick)}")
    return int(crashed)


if __name__ == "__main__":
    sys.exit(main())
