"""Pictures of results. Each function draws on the given Matplotlib axes, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import to_host
from ..extras import needs_extra
from ..result import Residuals, Status
from ..validation import as_vector

with needs_extra("plot"):
    from matplotlib.collections import EllipseCollection
    from matplotlib.patches import Circle
    from matplotlib.ticker import MaxNLocator

__all__ = ["plot_ball", "plot_history", "plot_path"]

# More balls than this only blacken the picture, and make it slow to draw.
MAX_DRAWN_BALLS = 3000
# The length of Matplotlib's colour cycle; further lines could not be told apart.
MAX_NAMED_FEATURES = 10
MAX_NAME_LENGTH = 24
_LIGHT_GREY = "0.7"


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only now, so that drawing on given axes needs no display back end

    return pyplot.subplots(layout="constrained")[1]


def _label(text: Any, name: object) -> None:
    """Show a caller's name as it is: "$" starts no formula, and a leading "_" does not hide it."""
    shown = "".join(character if character.isprintable() else " " for character in str(name))
    short = shown if len(shown) <= MAX_NAME_LENGTH else shown[: MAX_NAME_LENGTH - 1] + "…"
    text.set(text=short, parse_math=False, usetex=False)


def plot_history(result: Any, ax: Any = None) -> Any:
    """Draw the residuals at each iteration of any result that has a `history`, and return the axes.

    Args:
        result: from `solve` or a model.
        ax: the Matplotlib axes to draw on, by default those of a new figure.
    """
    ax, history = _axes(ax), result.history
    steps = np.arange(1, len(history) + 1)
    residuals = np.array([entry.residuals for entry in history], dtype=float).reshape(-1, len(Residuals._fields))
    for name, values, marker in zip(Residuals._fields, residuals.T, "os^d", strict=True):
        shown = np.isfinite(values) & (values > 0)
        repeats_gap = name != "gap" and np.array_equal(values, residuals[:, -1])  # as in a working-set solve
        if shown.any() and not repeats_gap:
            ax.semilogy(steps, np.where(shown, values, np.nan), marker=marker, markersize=4, label=name)
    if ax.lines:
        ax.legend(loc="lower left")
        low, high = ax.get_ylim()
        ax.set_ylim(low / 3, max(high, 1.0))  # a solve of one step would otherwise have no scale
    else:
        ax.text(0.5, 0.5, "no nonzero residual was recorded", ha="center", transform=ax.transAxes)
    phases = [entry.phase for entry in history]
    for index, phase in enumerate(phases):
        if len(set(phases)) > 1 and (index == 0 or phase != phases[index - 1]):
            ax.axvline(index + 0.5, color=_LIGHT_GREY, linestyle=":")
            ax.text(index + 0.5, 0.99, f" {phase}", va="top", color="0.4", transform=ax.get_xaxis_transform())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel="relative residual", title=f"{result.status} in {result.seconds:.3g} s")
    ax.grid(alpha=0.3)
    return ax


def plot_ball(result: Any, centers: Any, radii: Any = None, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw a two-dimensional enclosing ball, the balls or points inside it, and those that touch it. Return the axes.

    Args:
        result: from `enclosing_ball`.
        centers, radii: what it was given. Of many balls, a sample is drawn.
        names: the labels of the two axes.
        ax: the Matplotlib axes to draw on, by default those of a new figure.

    Raises:
        ValueError: if the ball is not in two dimensions.
    """
    centers, center, support = to_host(centers), to_host(result.center), to_host(result.support)
    if centers.ndim != 2 or centers.shape[1] != 2 or len(center) != 2:
        raise ValueError(f"only a ball in two dimensions can be drawn, but centers has shape {centers.shape}")
    count = len(centers)
    radii = None if radii is None else as_vector(radii, "radii", count)
    drawn = np.random.default_rng(0).choice(count, min(count, MAX_DRAWN_BALLS), replace=False)
    data_label = "data" if len(drawn) == count else f"{len(drawn):,} of {count:,}"
    ax = _axes(ax)
    for rows, colour, size, label in ((drawn, _LIGHT_GREY, 6, data_label), (support, "C3", 30, "support")):
        points = centers[rows]
        ax.scatter(*points.T, s=size, color=colour, linewidths=0, label=label)
        if radii is not None:
            diameters = 2 * radii[rows]
            style = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.8}
            ax.add_collection(
                EllipseCollection(
                    diameters, diameters, 0, units="xy", offsets=points, offset_transform=ax.transData, **style
                )
            )
    ax.add_patch(Circle((center[0], center[1]), result.radius, fill=False, color="C0", linewidth=1.5))
    ax.plot(*center, "+", color="C0", markersize=10, label="centre")
    ax.set(aspect="equal", title=f"radius {result.radius:.6g}")
    if names is not None:
        for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
            _label(axis.label, name)
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    return ax


def plot_path(path: Any, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw the coefficients along a Lasso path, naming the largest, and return the axes.

    Args:
        path: from `lasso_path` or `sqrt_lasso_path`.
        names: one for each feature. Without them, features count from 0.
        ax: the Matplotlib axes to draw on, by default those of a new figure.

    Raises:
        ValueError: if `names` has the wrong length.
    """
    alphas, coefs = to_host(path.alphas), to_host(path.coefs)
    if names is not None and len(names) != coefs.shape[1]:
        raise ValueError(f"names must have {coefs.shape[1]} entries, but has {len(names)}")
    order = np.argsort(alphas)
    peaks = abs(coefs).max(axis=0)
    active = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]
    named, others = active[:MAX_NAMED_FEATURES], active[MAX_NAMED_FEATURES:]
    ax = _axes(ax)
    ax.axhline(0, color="0.3", linewidth=0.6)
    ax.plot(alphas[order], coefs[:, others][order], color=_LIGHT_GREY, linewidth=0.7)
    lines = ax.plot(alphas[order], coefs[:, named][order], marker="o" if len(alphas) == 1 else "")
    if len(named):
        legend = ax.legend(lines, list(map(str, named)), loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
        if names is not None:
            labels = list(names)
            for text, feature in zip(legend.get_texts(), named, strict=True):
                _label(text, labels[feature])
    title = f"{len(active):,} of {coefs.shape[1]:,} features enter"
    if unproved := sum(result.status != Status.optimal for result in path.results):
        title += f" ({unproved} of {len(alphas)} solves are not optimal)"
    ax.set(xscale="log" if alphas.min() > 0 else "linear", xlabel="α", ylabel="coefficient", title=title)
    ax.xaxis.set_inverted(True)
    return ax
