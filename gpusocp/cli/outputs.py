"""The files of --output and --plot: checking their paths before the solve, and writing the plot after it."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from types import ModuleType
from typing import Any

from ..extras import require
from ..io.atomic import atomic_write
from ..io.solutions import SUFFIXES
from .inputs import input_paths

CSV_SUFFIX = ".csv"
PLOT_SUFFIXES = (".png", ".svg", ".pdf")
PLOT_DPI = 150

# draw(plots, ax) draws on Matplotlib's axes. It is handed the module `interfaces.plots`, so that only `write_plot` has
# to import that module, which needs the optional Matplotlib.
Draw = Callable[[ModuleType, Any], object]


def check_outputs(args: Namespace) -> None:
    """Raise `ValueError` if --output or --plot cannot be written, and `ImportError` if a plot lacks Matplotlib.

    Neither may overwrite a problem or data file. --output may replace the warm start, so that a solve can be resumed.
    """
    inputs = input_paths(args)  # the problem and data files, without the warm start
    if args.output is not None:
        _check_output_path("--output", args.output, (*SUFFIXES, CSV_SUFFIX), protected=inputs)
    if args.plot is not None:
        # A picture cannot stand in for a solution, so it may replace neither the warm start nor --output.
        solutions = [path for path in (args.warm_start, args.output) if path]
        _check_output_path("--plot", args.plot, PLOT_SUFFIXES, protected=inputs + solutions)
        require("matplotlib.figure", "plot")


def _check_output_path(option: str, path: str, suffixes: Sequence[str], protected: Sequence[str]) -> None:
    """Raise `ValueError` unless the option's path is no `protected` file, has one of the suffixes and is writable."""
    # Writing follows a symbolic link, so the checks are on its target. Only the format goes by the name as typed.
    target = Path(os.path.realpath(path))
    for other in protected:
        if _is_same_file(target, Path(other)):
            raise ValueError(f"{option} {path} would overwrite {other}")
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"{option} {path}: the name must end in {' or '.join(suffixes)}")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"{option} {path} exists and is not a writable file")
    try:
        # The output is first written to a temporary file beside the target, so the folder must be writable too.
        TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"{option} {path}: cannot write in {target.parent} ({error.strerror})") from None


def _is_same_file(resolved: Path, other: Path) -> bool:
    """Return whether two paths, which need not exist, lead to one file, also by a symbolic or a hard link."""
    if resolved == Path(os.path.realpath(other)):
        return True
    return resolved.exists() and other.exists() and resolved.samefile(other)


def write_plot(path: str, draw: Draw) -> None:
    """Let `draw` fill a new figure, and save that atomically in the format that the path's suffix names."""
    from matplotlib.figure import Figure

    from ..interfaces import plots

    figure = Figure(layout="constrained")
    draw(plots, figure.subplots())
    with atomic_write(path) as file, warnings.catch_warnings():
        # A column's name may be in a script that the font lacks. The plot is still of use.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=PLOT_DPI)
