"""Run families of benchmarks, then write the benchmark page from all saved results."""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

import gpusocp

from . import report
from .conic import small_cones
from .families import FAMILIES
from .harness import run_case
from .records import CRASHED, NOT_RUN, Records, outcome

_HERE = Path(__file__).resolve().parent


def run_family(name: str, folder: Path, quick: bool, only: str, resume: bool) -> Records:
    """Run the cases whose label holds `only`, keep the saved records of the others, and return the new ones."""
    _, saved = report.load(folder, name)
    cases, fresh = FAMILIES[name].cases(quick), Records()
    for case in cases:
        label, start = f"{case.problem}: {case.solver}", time.perf_counter()
        if only not in label or (resume and saved.find(*case[:2])["status"] != NOT_RUN):
            continue
        record = run_case(case, single_run=quick)
        fresh.append(record)
        details = f"{outcome(record)}, {record['status']} {record.get('message', '')}".strip()
        print(f"{name}: {label}: {details} [{time.perf_counter() - start:.0f} s in all]", flush=True)
        known = {(old["problem"], old["solver"]): old for old in (*(saved if only or resume else ()), *fresh)}
        report.save(folder, name, Records(known[other[:2]] for other in cases if other[:2] in known))
    return fresh


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)} (default: all); or report, for none")
    parser.add_argument("--only", default="", help="rerun just the cases whose 'problem: solver' holds this text")
    parser.add_argument("--resume", action="store_true", help="skip the cases that already have a saved record")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the harness; leaves docs/ alone")
    parser.add_argument("--results", type=Path, help="folder for raw results (default: benchmarks/results)")
    options = parser.parse_args()
    if unknown := set(options.families) - {*FAMILIES, "report"}:
        parser.error(f"unknown family {min(unknown)!r}; choose from {', '.join(FAMILIES)}")
    if sys.platform != "linux":
        parser.error("the benchmarks read memory use from /proc, so they need Linux")
    folder = (options.results or _HERE / "results") / ("quick" if options.quick else "")
    gpusocp.solve(small_cones(100)[0], backend="numba")  # while Numba's cache is empty, `auto` takes NumPy
    crashed = False
    for name in options.families or FAMILIES:
        if name != "report":
            fresh = run_family(name, folder, options.quick, options.only, options.resume)
            crashed |= any(record["status"] == CRASHED for record in fresh)
            if not options.quick:
                print(report.target_table(FAMILIES[name].targets(report.load(folder, name)[1])), flush=True)
    print(f"Wrote {report.write_page(folder, folder if options.quick or options.results else _HERE.parent / 'docs')}")
    return int(crashed)


if __name__ == "__main__":
    sys.exit(main())
