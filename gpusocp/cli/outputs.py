"""The files a command writes: checked before the solve, and written whole after it."""

from __future__ import annotations

import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from ..extras import require
from ..io.atomic import atomic_write
from ..io.solutions import SUFFIXES
from .inputs import input_paths

CSV_SUFFIX = ".csv"
PLOT_SUFFIXES = (".png", ".svg", ".pdf")
PLOT_DPI = 150


def check_outputs(args: Namespace) -> None:
    inputs = input_paths(args)
    if args.output is not None:
        _check_target("--output", args.output, (*SUFFIXES, CSV_SUFFIX), inputs)
    if args.plot is not None:
        others = [path for path in (args.warm_start, args.output) if path]
        _check_target("--plot", args.plot, PLOT_SUFFIXES, inputs + others)
        require("matplotlib.figure", "plot")


def _check_target(option: str, name: str, suffixes: Sequence[str], protected: Sequence[str]) -> None:
    target = Path(os.path.realpath(name))
    for other in protected:
        if target == Path(os.path.realpath(other)) or (
            target.exists() and Path(other).exists() and target.samefile(other)
        ):
            raise ValueError(f"{option} {name} would overwrite {other}")
    if Path(name).suffix.lower() not in suffixes:
        raise ValueError(f"{option} {name}: the name must end in {' or '.join(suffixes)}")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"{option} {name} exists and is not a writable file")
    try:
        TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"{option} {name}: cannot write in {target.parent} ({error.strerror})") from None


def write_plot(path: str, draw: Callable[[Any, Any], object]) -> None:
    """Save what `draw` makes of the `plots` module and a pair of axes."""
    from matplotlib.figure import Figure

    from ..interfaces import plots

    figure = Figure(layout="constrained")
    draw(plots, figure.subplots())
    with atomic_write(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a column name in a script the font lacks
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=PLOT_DPI)
