"""Pictures of results. Each function draws on the given Matplotlib axes, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import HostArray, to_host
from ..extras import needs_extra
from ..models.ball import BallResult
from ..models.bounded import ModelResult
from ..models.lasso import LassoPath
from ..models.trust_region import TrustRegionResult
from ..result import Residuals, Result, Status
from ..validation import as_vector

with needs_extra("plot"):
    from matplotlib.axes import Axes
    from matplotlib.collections import EllipseCollection
    from matplotlib.patches import Circle
    from matplotlib.text import Text
    from matplotlib.ticker import MaxNLocator

__all__ = ["plot_ball", "plot_history", "plot_path"]

# More balls than this only blacken the picture, and make it slow to draw.
MAX_DRAWN_BALLS = 3000
# This is the length of Matplotlib's colour cycle, so further lines could not be told apart.
MAX_NAMED_FEATURES = 10
# A longer name is cut short, so that the legend leaves room for the plot.
MAX_NAME_LENGTH = 24
_LIGHT_GREY = "0.7"
_RESIDUAL_MARKERS = ("o", "s", "^", "d")
_LEGEND_ON_THE_RIGHT: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "frameon": False}


def _given_or_new_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or if it is None the axes of a new figure."""
    if ax is not None:
        return ax
    # pyplot is imported only here, so that drawing on given axes needs no display back end.
    from matplotlib import pyplot

    _, new_ax = pyplot.subplots(layout="constrained")
    return new_ax


def _set_literal_text(text: Text, name: object) -> None:
    """Show a user's name as it is: "$" starts no formula, and a leading "_" does not hide it from a legend."""
    shown = "".join(character if character.isprintable() else " " for character in str(name))
    if len(shown) > MAX_NAME_LENGTH:
        shown = shown[: MAX_NAME_LENGTH - 1] + "…"
    text.set(text=shown, parse_math=False, usetex=False)


def _draw_residuals(ax: Axes, residuals: HostArray) -> None:
    """Draw a line on a logarithmic scale for each column of `residuals` (iterations, 4), whose last is the gap.

    The columns are the fields of `Residuals`: primal, dual, complementarity and gap. Values that such a scale cannot
    show are left out.
    """
    iterations = np.arange(1, len(residuals) + 1)
    for name, values, marker in zip(Residuals._fields, residuals.T, _RESIDUAL_MARKERS, strict=True):
        is_drawable = np.isfinite(values) & (values > 0)
        # The ball and the Lasso may record their gap as the complementarity too, and one line is enough.
        repeats_gap = name != "gap" and np.array_equal(values, residuals[:, -1])
        if is_drawable.any() and not repeats_gap:
            ax.semilogy(iterations, np.where(is_drawable, values, np.nan), marker=marker, markersize=4, label=name)


def _mark_phases(ax: Axes, phases: list[str]) -> None:
    """Draw a labelled vertical line where each phase starts, given each iteration's phase. One phase gets no line."""
    if len(set(phases)) <= 1:
        return
    for index, phase in enumerate(phases):
        if index == 0 or phase != phases[index - 1]:
            # Iterations count from 1, so this is just before the phase's first.
            position = index + 0.5
            ax.axvline(position, color=_LIGHT_GREY, linestyle=":")
            # Under this transform x is in iterations, and y is a fraction of the height of the axes.
            ax.text(position, 0.99, f" {phase}", va="top", color="0.4", transform=ax.get_xaxis_transform())


def plot_history(result: Result | ModelResult | TrustRegionResult, ax: Axes | None = None) -> Axes:
    """Draw the residuals at each iteration of a solve.

    Parameters
    ----------
    result
        Any result that has a `history`, from `solve` or a model.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on, by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gpusocp
    >>> from gpusocp.interfaces.plots import plot_history
    >>> from matplotlib.figure import Figure
    >>> ball = gpusocp.enclosing_ball([[0.0, 0.0], [6.0, 8.0], [3.0, 3.0]])
    >>> plot_history(ball, ax=Figure().subplots()).get_ylabel()
    'relative residual'
    """
    ax = _given_or_new_axes(ax)
    residuals = np.array([entry.residuals for entry in result.history], dtype=float)
    _draw_residuals(ax, residuals.reshape(-1, len(Residuals._fields)))  # an empty history needs its columns too
    if ax.lines:
        ax.legend(loc="lower left")
        low, high = ax.get_ylim()
        # The range is widened, because a solve of one iteration would otherwise show no scale.
        ax.set_ylim(low / 3, max(high, 1.0))
    else:
        ax.text(0.5, 0.5, "no nonzero residual was recorded", ha="center", transform=ax.transAxes)
    # A phase is the method that made an iteration, such as "interior" or "alm".
    _mark_phases(ax, [entry.phase for entry in result.history])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel="relative residual", title=f"{result.status} in {result.seconds:.3g} s")
    ax.grid(alpha=0.3)
    return ax


def _draw_balls(
    ax: Axes, centers: HostArray, radii: HostArray | None, rows: HostArray, colour: str, marker_size: int, label: str
) -> None:
    """Draw these `rows` of `centers` (m, 2) as dots, and with `radii` (m,) a circle around each."""
    points = centers[rows]
    ax.scatter(points[:, 0], points[:, 1], s=marker_size, color=colour, linewidths=0, label=label)
    if radii is None:
        return
    diameters = 2 * radii[rows]
    # One collection draws faster than many patches. With "xy" its diameters are in the units of the data.
    circles = EllipseCollection(
        widths=diameters,
        heights=diameters,
        angles=0,
        units="xy",
        offsets=points,
        offset_transform=ax.transData,
        facecolors="none",
        edgecolors=colour,
        linewidths=0.8,
    )
    ax.add_collection(circles)


def plot_ball(
    result: BallResult, centers: Any, radii: Any = None, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a two-dimensional enclosing ball, the balls or points inside it, and its support: those that touch it.

    Parameters
    ----------
    result : BallResult
        The result of `enclosing_ball`.
    centers : array of shape (m, 2)
        The centres that it was given. Of more than 3000, a random sample is drawn, and the whole support.
    radii : array of shape (m,), optional
        The radii that it was given.
    names : pair of str, optional
        The labels of the two axes.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on, by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the ball is not in two dimensions.

    Examples
    --------
    >>> import gpusocp
    >>> from gpusocp.interfaces.plots import plot_ball
    >>> from matplotlib.figure import Figure
    >>> points = [[0.0, 0.0], [6.0, 8.0], [3.0, 3.0]]
    >>> plot_ball(gpusocp.enclosing_ball(points), points, ax=Figure().subplots()).get_title()
    'radius 5'
    """
    centers = to_host(centers)
    center = to_host(result.center)
    support = to_host(result.support)  # row numbers in `centers`
    if centers.ndim != 2 or centers.shape[1] != 2 or len(center) != 2:
        raise ValueError(f"only a ball in two dimensions can be drawn, but centers has shape {centers.shape}")
    n_balls = len(centers)
    if radii is not None:
        radii = as_vector(radii, "radii", n_balls)
    # The seed is fixed, so that the same data gives the same picture.
    sample = np.random.default_rng(0).choice(n_balls, min(n_balls, MAX_DRAWN_BALLS), replace=False)
    sample_label = "data" if len(sample) == n_balls else f"{len(sample):,} of {n_balls:,}"

    ax = _given_or_new_axes(ax)
    _draw_balls(ax, centers, radii, sample, colour=_LIGHT_GREY, marker_size=6, label=sample_label)
    _draw_balls(ax, centers, radii, support, colour="C3", marker_size=30, label="support")
    ax.add_patch(Circle((center[0], center[1]), result.radius, fill=False, color="C0", linewidth=1.5))
    ax.plot(center[0], center[1], "+", color="C0", markersize=10, label="centre")
    ax.set(aspect="equal", title=f"radius {result.radius:.6g}")
    if names is not None:
        for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
            _set_literal_text(axis.label, name)
    ax.legend(**_LEGEND_ON_THE_RIGHT)
    return ax


def plot_path(path: LassoPath, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Draw the coefficients along a regularisation path against α, and name the ten that grow largest.

    Parameters
    ----------
    path : LassoPath
        The result of `lasso_path` or `sqrt_lasso_path`.
    names : sequence of str, optional
        A name for each feature. By default the features are numbered from 0.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on, by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If `names` has the wrong length.

    Examples
    --------
    >>> import gpusocp
    >>> from gpusocp.interfaces.plots import plot_path
    >>> from matplotlib.figure import Figure
    >>> path = gpusocp.lasso_path([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], alphas=[2.0, 1.0])
    >>> plot_path(path, names=["age", "height"], ax=Figure().subplots()).get_title()
    '1 of 2 features enter'
    """
    alphas = to_host(path.alphas)
    coefs = to_host(path.coefs)  # (n_alphas, n_features)
    n_features = coefs.shape[1]
    if names is not None and len(names) != n_features:
        raise ValueError(f"names must have {n_features} entries, but has {len(names)}")
    by_alpha = np.argsort(alphas)
    peaks = abs(coefs).max(axis=0)
    # These are the features that are nonzero anywhere on the path, the largest first.
    active = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks)]
    named = active[:MAX_NAMED_FEATURES]
    unnamed = active[MAX_NAMED_FEATURES:]

    ax = _given_or_new_axes(ax)
    ax.axhline(0, color="0.3", linewidth=0.6)
    ax.plot(alphas[by_alpha], coefs[:, unnamed][by_alpha], color=_LIGHT_GREY, linewidth=0.7)
    # A line through a single point would be invisible.
    lines = ax.plot(alphas[by_alpha], coefs[:, named][by_alpha], marker="o" if len(alphas) == 1 else "")
    if len(named):
        # The labels start as numbers, and any names replace them afterwards, so that those are shown literally.
        legend = ax.legend(lines, [str(feature) for feature in named], **_LEGEND_ON_THE_RIGHT)
        if names is not None:
            name_list = list(names)  # a pandas Series would be indexed by label, not by position
            for text, feature in zip(legend.get_texts(), named, strict=True):
                _set_literal_text(text, name_list[feature])

    title = f"{len(active):,} of {n_features:,} features enter"
    n_not_optimal = sum(result.status != Status.optimal for result in path.results)
    if n_not_optimal:
        title += f" ({n_not_optimal} of {len(alphas)} solves are not optimal)"
    # A logarithmic axis cannot show α = 0.
    ax.set(xscale="log" if alphas.min() > 0 else "linear", xlabel="α", ylabel="coefficient", title=title)
    ax.xaxis.set_inverted(True)  # the path runs from large α to small
    return ax
