"""`enclosing_ball`: known radii, degenerate and badly scaled data, layouts, warm starts, early exits and bad input."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from gpusocp import enclosing_ball
from gpusocp.models.ball.model import BallModel
from gpusocp.models.ball.sphere import fit_sphere_centre
from gpusocp.models.generators import paper_balls
from gpusocp.sources.opening import open_source
from tests.support.checks import host, norm
from tests.support.model_checks import (
    EARLY_EXITS,
    assert_encloses,
    assert_smallest,
    layouts,
)
from tests.support.planted_balls import planted


def gaussian(m, d, seed=0):
    return np.random.default_rng(seed).standard_normal((m, d))


def test_the_generator_follows_the_recurrence():
    numbers = []
    state = 7
    for _ in range(900 * 6):
        state = (445 * state + 1) % 4096
        numbers.append(state / 40.96)
    centers, radii = paper_balls(900, 5)
    np.testing.assert_array_equal(np.column_stack((radii, centers)).ravel(), numbers)


@pytest.mark.parametrize(("m", "d", "radius"), [(1000, 400, 679.603172), (8000, 100, 404.091806)])
@pytest.mark.parametrize("method", ["auto", "alm"])
def test_the_paper_s_radii(cpu_backend, m, d, radius, method):
    balls = paper_balls(m, d)
    result = enclosing_ball(*balls, backend=cpu_backend, method=method)
    assert_smallest(result, *balls)
    assert result.radius == pytest.approx(radius, abs=1e-6)
    np.testing.assert_allclose(result.weights @ balls[0][result.support], result.center, atol=1e-6)


@pytest.mark.parametrize("linear_solver", ["direct", "cg", "qmr"])
@pytest.mark.parametrize("shape", [(40, 4), (8, 30)])
def test_back_ends_and_linear_solvers_agree(backend, to_backend, linear_solver, shape):
    balls = paper_balls(*shape)
    given = [to_backend(array) for array in balls]
    result = enclosing_ball(*given, backend=backend, linear_solver=linear_solver)
    assert_smallest(result, *balls)
    assert result.radius == pytest.approx(enclosing_ball(*balls, backend="numpy").radius, rel=1e-8)
    assert result.backend == backend
    assert type(result.center) is type(result.support) is type(result.weights) is type(given[0])
    assert result.krylov_steps > 0 or linear_solver == "direct"


ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
DEGENERATE = {
    "one point": ([[3.0, 4.0]], None, 0.0),
    "one ball": ([[3.0, 4.0]], [2.0], 2.0),
    "one point repeated": ([[0.1, 0.7]] * 30, None, 0.0),
    "two points repeated": ([[0.0, 0.0], [6.0, 8.0]] * 300, None, 5.0),
    "a circle": (3 * np.column_stack((np.cos(ANGLES), np.sin(ANGLES))), None, 3.0),
    "a line in many dimensions": (np.outer([0, 1, 4, 2], np.ones(25)), None, 10.0),
    "one dimension": ([[1.0], [5.0], [2.0]], [0.0, 1.0, 3.0], 3.5),
    "concentric balls": (np.ones((3, 2)), [1.0, 4.0, 2.0], 4.0),
    "one ball holds all": ([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]], [1.0, 10.0, 1.0], 10.0),
    "one ball touches another inside it": ([[0.0, 0.0], [3.0, 0.0]], [5.0, 2.0], 5.0),
    "one ball nearly holds all": ([[0.0, 0.0], [3.0, 0.0]], [5.0, 2.0 + 2e-6], 5.0 + 1e-6),
    "huge radii": ([[0.0, 0.0], [2.0, 0.0]], [1e6, 1e6], 1e6 + 1),
    "offset by 1e9": (1e9 + np.array([[0, 0], [6, 0], [0, 8], [3, 3]]), None, 5.0),
}


@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_balls(backend, case):
    centers, radii, radius = DEGENERATE[case]
    result = enclosing_ball(centers, radii, backend=backend)
    assert_smallest(result, centers, radii)
    assert result.radius == pytest.approx(radius, rel=1e-8, abs=0)
    assert isinstance(result.center, np.ndarray)


@pytest.mark.parametrize("scale", [1e-100, 1e-9, 1e9, 1e100])
def test_scale_changes_nothing(backend, scale):
    centers, radii = paper_balls(20, 3)
    result = enclosing_ball(scale * centers, scale * radii, backend=backend)
    assert_smallest(result, scale * centers, scale * radii)
    assert result.radius / scale == pytest.approx(enclosing_ball(centers, radii, backend="numpy").radius, rel=1e-8)


def test_a_centre_that_float64_cannot_hold_is_reported(cpu_backend):
    centers = gaussian(2000, 5) + 1e12
    result = enclosing_ball(centers, backend=cpu_backend)
    assert_encloses(result, centers)
    assert result.lower_bound == pytest.approx(enclosing_ball(centers - 1e12).radius, rel=1e-10)
    assert result.gap < 1e-4
    assert result.status == "inaccurate" and "offset" in result.message
    assert result.scans < 10


def test_copies_and_ties_cost_few_scans(cpu_backend):
    copies = np.tile(gaussian(300, 20), (200, 1))
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=12)))
    for centers, start in ((copies, None), (corners, np.zeros(12)), (corners, np.full(12, 0.5))):
        result = enclosing_ball(centers, warm_start=start, backend=cpu_backend)
        assert_smallest(result, centers)
        assert result.scans <= 5


@pytest.mark.parametrize(("shape", "depth"), [((5000, 10), 1e-3), ((5000, 10), 0.0), ((150, 200), 0.0)])
def test_points_near_a_sphere(cpu_backend, shape, depth):
    centers = gaussian(*shape)
    centers *= (1 - depth * np.random.default_rng(1).random((len(centers), 1))) / norm(centers, axis=1, keepdims=True)
    assert_smallest(enclosing_ball(centers, backend=cpu_backend), centers)


def unit_vectors(count, dimension, dtype):
    points = gaussian(count, dimension).astype(np.float32)
    return (points / norm(points, axis=1, keepdims=True)).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.parametrize("dimension", [2, 3, 16, 60])
@pytest.mark.parametrize("offset", [0, 5])
def test_rounded_points_of_a_sphere_take_few_scans_and_steps(cpu_backend, dtype, dimension, offset):
    centers = unit_vectors(20_000, dimension, dtype) + dtype(offset)
    result = enclosing_ball(centers, backend=cpu_backend)
    assert_smallest(result, centers)
    assert result.scans <= 7 and result.newton_steps <= 150


def test_zero_rows_do_not_hide_the_sphere(cpu_backend):
    centers = unit_vectors(50_000, 64, np.float32)
    centers[::10] = 0
    result = enclosing_ball(centers, backend=cpu_backend)
    assert_smallest(result, centers)
    assert result.scans <= 5


def test_a_sphere_in_a_subspace_a_cap_and_balls_that_touch_a_sphere(backend):
    points = unit_vectors(600, 4, np.float32)
    radii = np.random.default_rng(1).uniform(0, 0.5, 600)
    rotation = np.linalg.qr(gaussian(7, 7))[0][:4]
    for centers, sizes in ((points @ rotation, None), (abs(points), None), (points * (1 - radii[:, None]), radii)):
        assert_smallest(enclosing_ball(centers, sizes, backend=backend), centers, sizes)


def test_wide_data_needs_the_conic_solver_only_once(cpu_backend):
    centers = gaussian(1000, 6000)
    result = enclosing_ball(centers, backend=cpu_backend)
    assert_smallest(result, centers)
    assert result.scans <= 4 and result.newton_steps == result.history[0].newton_steps


def test_planted_radii_in_awkward_units(cpu_backend):
    for seed in range(60):
        centers, radii, radius = planted(seed)
        result = enclosing_ball(centers, radii, backend=cpu_backend)
        assert_smallest(result, centers, radii)
        assert result.radius == pytest.approx(radius, rel=2e-8), seed


def test_every_layout_gives_the_same_ball(backend):
    centers = np.random.default_rng(0).integers(-99, 99, (12, 3)).astype(float)
    radii = np.arange(12)
    for name, given in layouts(centers).items():
        assert_smallest(enclosing_ball(given, radii[:, None], backend=backend), centers, radii)
        assert np.array_equal(given, centers), name


def test_a_data_frame_of_mixed_types():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"a": [0, 6, 1], "b": [0.0, 8.0, 1.0], "c": pandas.array([1, 1, 1], dtype="Int64")})
    assert enclosing_ball(frame, pandas.Series([1, 1, 0])).radius == pytest.approx(6.0)
    with pytest.raises(TypeError, match="centers must hold real numbers"):
        enclosing_ball(frame.assign(name="x"))


@pytest.mark.parametrize(("order", "dtype"), [("C", "f8"), ("F", "f8"), ("C", "f4"), ("F", "f4"), ("C", ">f8")])
def test_the_data_is_not_copied(cpu_backend, order, dtype):
    centers = np.asarray(np.random.default_rng(0).random((300_000, 40), np.float32), dtype, order)
    enclosing_ball(centers[:50], backend=cpu_backend)
    tracemalloc.start()
    try:
        result = enclosing_ball(centers, backend=cpu_backend)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.status == "optimal"
    assert peak < 0.25 * centers.nbytes


def test_warm_starts(backend):
    centers, radii = paper_balls(30, 4)
    first = enclosing_ball(centers, radii, backend=backend)
    again = enclosing_ball(centers, radii, warm_start=first, backend=backend)
    assert_smallest(again, centers, radii)
    assert (again.newton_steps, again.scans) == (0, 1)
    assert_smallest(enclosing_ball(centers[:9], warm_start=first, backend=backend), centers[:9])
    assert_smallest(enclosing_ball(centers, radii, warm_start=np.full(4, 1e12), backend=backend), centers, radii)


def test_a_useless_warm_start_on_many_points():
    centers = gaussian(3000, 3)
    assert_smallest(enclosing_ball(centers, warm_start=np.full(3, 1e30)), centers)


@pytest.mark.parametrize(("settings", "status"), EARLY_EXITS)
def test_every_exit_gives_a_valid_ball(cpu_backend, settings, status):
    centers = gaussian(600, 800)
    result = enclosing_ball(centers, backend=cpu_backend, **settings)
    assert result.status == status
    assert_encloses(result, centers)
    assert result.residuals.gap == result.gap > 1e-8
    assert_smallest(enclosing_ball(centers, warm_start=result, backend=cpu_backend), centers)


@pytest.mark.parametrize("where", ["prepare_subproblem", "scan"])
def test_ctrl_c_gives_a_valid_ball(backend, monkeypatch, where):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(BallModel, where, interrupt)
    balls = paper_balls(20, 3)
    result = enclosing_ball(*balls, backend=backend)
    assert result.status == "interrupted"
    assert_encloses(result, *balls)


def test_the_log_the_history_and_the_summary(capsys):
    seen = []
    result = enclosing_ball(gaussian(600, 800), verbose=True, callback=seen.append)
    assert tuple(seen) == result.history and {entry.phase for entry in seen} == {"scan"}
    assert seen[-1].objective == result.radius
    assert capsys.readouterr().out.count(" scan ") == result.iterations == result.scans - 1
    assert f"{result.radius:.10g}" in repr(result) and "<table>" in result._repr_html_()


def test_device_input_on_a_cpu_back_end_comes_back_on_the_device(standin):
    import cupy

    centers = gaussian(50, 3)
    result = enclosing_ball(cupy.asarray(centers), backend="numpy")
    assert isinstance(result.center, cupy.ndarray) and host(result.center).shape == (3,)
    assert_smallest(result, centers)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "-inf")])
def test_a_bad_entry_is_reported_with_its_position(backend, to_backend, order, value, word):
    centers = np.asarray(gaussian(40, 5), order=order)
    centers[17, 3] = value
    with pytest.raises(ValueError, match=rf"centers must be finite, but has {word} at position \(17, 3\)"):
        enclosing_ball(to_backend(centers), backend=backend)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([1.0, 2.0],), ValueError, "centers must be a matrix"),
        ((np.empty((0, 3)),), ValueError, "at least one row"),
        (([[1.0, 2.0], [3.0]],), ValueError, "centers is not a rectangular"),
        (([[1j]],), TypeError, "centers must hold real"),
        (("points.npy",), TypeError, r"not the file name .points.npy.; .* numpy.load"),
        ((np.ma.masked_equal(np.eye(2), 0),), ValueError, "centers has masked"),
        ((np.eye(2), [1.0]), ValueError, "radii must have 2 entries"),
        ((np.eye(2), [1.0, -2.0]), ValueError, "radii must not be negative, but has -2.0 at position 1"),
        ((np.eye(2), [1.0, np.nan]), ValueError, "radii must be finite, but has NaN at position 1"),
        ((np.eye(2), None, [1.0]), ValueError, "warm_start must have 2 entries"),
        ((1e200 * np.eye(2),), ValueError, "overflow"),
        ((1e-200 * np.eye(2),), ValueError, "underflow"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        enclosing_ball(*arguments)


def test_a_warm_start_whose_support_lies_beyond_the_data():
    points = np.array([[0.0, 0.0], [1.0, 0.0], [-9.0, 0.0], [9.0, 0.0]])
    assert_smallest(enclosing_ball(points[:2], warm_start=enclosing_ball(points)), points[:2])


def test_radii_in_a_data_frame():
    radii = pd.DataFrame({"r": [1, 2]}, dtype="Int64")
    assert enclosing_ball([[0.0], [5.0]], radii).radius == pytest.approx(4)


def test_a_sphere_is_not_fitted_to_too_few_points_near_it():
    source = open_source(("centers", "radii"), np.r_[np.eye(3), np.zeros((60, 3))], None, "numpy", 100, 1).source
    assert fit_sphere_centre(source, np.zeros(3), 1.0, 1e-3) is None
