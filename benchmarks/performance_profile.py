"""Dolan-Moré performance profiles."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .records import Records


def time_ratios(records: Records, tolerance: float) -> dict[str, np.ndarray]:
    """Each solver's times over the best on each problem, sorted. A problem it did not solve counts as infinity."""
    problems, solvers = (list(dict.fromkeys(record[key] for record in records)) for key in ("problem", "solver"))
    runs = [[records.find(problem, solver) for problem in problems] for solver in solvers]
    times = np.array([[run["seconds"] if run.solved(tolerance) else np.inf for run in row] for row in runs])
    best = times.min(axis=0)
    return dict(zip(solvers, np.sort(times / np.where(np.isfinite(best), best, 1.0)), strict=True))


def draw_profile(records: Records, path: Path) -> None:
    """Draw one panel at the tolerance asked for, and one loose enough for the peers' own stopping rules."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, exponent in zip(panels, (8, 4), strict=True):
        ratios = time_ratios(records, 10.0**-exponent)
        widest = 2 * max(row[np.isfinite(row)].max(initial=2.0) for row in ratios.values())
        for solver, row in ratios.items():
            factors = np.concatenate(([1.0], row[np.isfinite(row)], [widest]))
            axes.step(factors, np.searchsorted(row, factors, "right") / len(row), where="post", label=solver)
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=f"residual below 1e-{exponent}", xlabel="time over the fastest solver's", xlim=(1, widest))
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="share of problems solved", ylim=(-0.02, 1.02))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
