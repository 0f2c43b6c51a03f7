"""The pictures show the result's own numbers, and a caller's names stay text."""

from io import BytesIO

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp import Cones, Problem, solve
from gpusocp.interfaces.plots import MAX_DRAWN_BALLS, plot_ball, plot_history, plot_path
from gpusocp.models.ball import enclosing_ball
from gpusocp.models.lasso import lasso_path

DISC = Problem([-3, -4], [[0, 0], [-1, 0], [0, -1]], [1, 0, 0], Cones(soc=[3]))
# Matplotlib would fail on the first as a formula, and leave the second out of a legend.
AWKWARD_NAMES = [r"$\nosuch{$", "_hidden"]
pytestmark = pytest.mark.filterwarnings("error", "ignore:'.* deprecated.* use '")  # old Matplotlib on new pyparsing


@pytest.fixture
def ax():
    """Axes that must render once the test has drawn on them."""
    figure = Figure()
    yield figure.subplots()
    figure.savefig(BytesIO(), format="svg")


def test_history(ax):
    result = solve(DISC)
    lines = {line.get_label(): line for line in plot_history(result, ax).lines}
    assert_array_equal(np.nan_to_num(lines["gap"].get_ydata()), [entry.residuals.gap for entry in result.history])
    assert ax.get_yscale() == "log"


def test_an_empty_history_says_so(ax):
    plot_history(solve(DISC, warm_start=solve(DISC)), ax)
    assert "no nonzero residual" in ax.texts[0].get_text()


def test_ball_shows_all_its_support_and_a_sample_of_the_rest(ax):
    rng = np.random.default_rng(0)
    centers = rng.standard_normal((5000, 2))
    radii = rng.random(5000)
    result = enclosing_ball(centers, radii)
    sample, _, support, outlines = plot_ball(result, centers, radii, AWKWARD_NAMES, ax).collections
    assert len(sample.get_offsets()) == MAX_DRAWN_BALLS
    assert_array_equal(support.get_offsets(), centers[result.support])
    assert_array_equal(outlines.get_offsets(), centers[result.support])
    assert_allclose([*ax.patches[0].center, ax.patches[0].radius], [*result.center, result.radius])
    assert [ax.get_xlabel(), ax.get_ylabel()] == AWKWARD_NAMES


def test_ball_needs_two_dimensions(ax):
    with pytest.raises(ValueError, match="two dimensions"):
        plot_ball(enclosing_ball(np.eye(3)), np.eye(3), ax=ax)


def test_path_names_the_features_that_enter(ax):
    plot_path(lasso_path(np.eye(3), [0, 3, 2], [2.5, 1.0]), ["unused", *AWKWARD_NAMES], ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == AWKWARD_NAMES
    assert_allclose(ax.lines[-2].get_xydata(), [[1, 2], [2.5, 0.5]], atol=1e-6)


def test_a_path_of_zeros(ax):
    assert plot_path(lasso_path(np.eye(2), [1, 1], [5.0]), ax=ax).get_title() == "0 of 2 features enter"


def test_a_path_that_was_cut_short_says_so(ax):
    path = lasso_path(np.eye(2), [1, 2], [5.0, 0.5], max_iter=0)
    assert "1 of 2 solves are not optimal" in plot_path(path, ax=ax).get_title()


def test_the_phases_of_a_history_are_marked(ax, monkeypatch):
    monkeypatch.setattr("gpusocp.algorithm.driver.TRIAL_NEWTON_STEPS", 1)
    assert [text.get_text() for text in plot_history(solve(DISC), ax).texts] == [" alm", " interior"]


def test_points_without_radii_names_or_axes():
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    points = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, 0.5]])
    ax = plot_ball(enclosing_ball(points), points)
    pyplot.close(ax.figure)
    assert (ax.get_title(), ax.get_xlabel(), len(ax.collections)) == ("radius 1", "", 2)


def test_features_without_names_count_from_zero(ax):
    path = lasso_path(np.eye(2), [1.0, 2.0])
    assert [text.get_text() for text in plot_path(path, ax=ax).get_legend().get_texts()] == ["1", "0"]
    with pytest.raises(ValueError, match="names must have 2 entries, but has 1"):
        plot_path(path, ["a"], ax)
