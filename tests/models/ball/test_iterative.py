"""The iterative method on a ball's working set: its answers, its work, its memory and its fall-back."""

import numpy as np
import pytest

from benchmarks.families.balls import clustered_embeddings
from gpusocp import enclosing_ball
from gpusocp.backends import get_backend
from gpusocp.backends.numpy.backend import NumpyBackend
from gpusocp.backends.scan import ScanDispatcher
from gpusocp.linsys import SolveStats
from gpusocp.models.ball import cost, iterative, method_choice, model
from gpusocp.models.ball.iterative import IterativeSolution, solve_iteratively
from gpusocp.models.ball.sphere import fit_sphere_centre
from gpusocp.models.ball.subproblem import Balls
from gpusocp.sources.opening import open_source
from tests.support.checks import norm
from tests.support.model_checks import assert_encloses, assert_smallest
from tests.support.planted_balls import planted

COUNT = 5000
DIMENSION = 260


def unit(points):
    return points / norm(points, axis=1, keepdims=True)


def hard_balls(kind, count=COUNT, dimension=DIMENSION):
    """Return centres, and radii or None, whose support has about as many balls as they have independent dimensions."""
    rng = np.random.default_rng(1)
    points = clustered_embeddings(count, dimension)
    rotation = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]
    radii = rng.uniform(0, 0.5, count)
    rank = 3 * dimension // 4
    return {
        "embeddings": (points, None),
        "rotated": ((points @ rotation).astype(np.float32), None),
        "float16": (points.astype(np.float16), None),
        "sphere": (unit(rng.standard_normal(points.shape)), None),
        "corners": (np.sign(points), None),
        "small radii": (points, 1e-3 * radii),
        "touching balls": (points * (1 - radii[:, None]), radii),
        "repeated": (points[rng.integers(0, count // 2, count)], None),
        "shifted": (points.astype(float) + 1e6, None),
        "huge": (points.astype(float) * 1e100, None),
        "tiny": (points.astype(float) * 1e-100, None),
        "badly scaled": (unit(points * np.logspace(0, -3, dimension, dtype=np.float32)), None),
        "low rank": (unit(points[:, :rank]) @ rotation[:rank], None),
    }[kind]


KINDS = ["embeddings", "rotated", "float16", "sphere", "corners", "small radii", "touching balls", "repeated"]
KINDS += ["shifted", "huge", "tiny", "badly scaled", "low rank"]


@pytest.fixture
def dense_sizes(monkeypatch):
    """The number of balls in each round of the dense method."""
    sizes = []

    class Recorded(model.BallSubproblem):
        def __init__(self, balls, *arguments):
            sizes.append(len(balls.radii))
            super().__init__(balls, *arguments)

    monkeypatch.setattr(model, "BallSubproblem", Recorded)
    return sizes


@pytest.fixture
def always_iterative(monkeypatch):
    """Make the iterative method the choice in every round. The dense one still follows a stall."""
    monkeypatch.setattr(method_choice.IterativeRounds, "is_chosen", lambda *_: True)


def forbid_factors(monkeypatch):
    def refuse(*_):
        raise AssertionError("a matrix was factored")

    monkeypatch.setattr(NumpyBackend, "cholesky", refuse)


@pytest.mark.parametrize("kind", KINDS)
def test_hard_balls_need_no_dense_solve_on_a_large_set(dense_sizes, kind):
    centers, radii = hard_balls(kind)
    result = enclosing_ball(centers, radii, backend="numpy")
    assert_smallest(result, centers, radii)
    assert result.krylov_steps > 0 and result.scans <= 14 and result.newton_steps <= 200
    assert max(dense_sizes, default=0) <= 3 * DIMENSION


def test_an_easy_ball_in_many_dimensions_is_solved_exactly(monkeypatch):
    monkeypatch.setattr(cost, "MIN_CANDIDATES", 1000)  # as for far more points
    centers = np.random.default_rng(0).standard_normal((COUNT, DIMENSION))
    result = enclosing_ball(centers, backend="numpy")
    assert_smallest(result, centers, tol=1e-13)
    assert result.scans <= 3


def test_every_back_end_runs_it(backend, to_backend, always_iterative, dense_sizes):
    centers, radii = hard_balls("small radii", 200, 12)
    result = enclosing_ball(to_backend(centers), to_backend(radii), backend=backend)
    assert_smallest(result, centers, radii)
    assert not dense_sizes


def test_planted_radii_in_awkward_units(always_iterative):
    for seed in range(40):
        centers, radii, radius = planted(seed)
        result = enclosing_ball(centers, radii, backend="numpy")
        assert_smallest(result, centers, radii)
        assert result.radius == pytest.approx(radius, rel=2e-8), seed


def test_new_starts_refine_beyond_float32():
    centers = np.random.default_rng(0).standard_normal((300, 200))
    balls = Balls(ScanDispatcher("numpy")(centers), centers, np.zeros(300))
    start = IterativeSolution(centers[0], np.zeros(300), 1.0)
    solution = solve_iteratively(get_backend("numpy"), balls, start, 1e-12, SolveStats(), may_factor=True)
    radius = norm(centers - solution.centre, axis=1).max()
    bound = np.sqrt(solution.weights @ norm(centers - solution.weights @ centers, axis=1) ** 2)
    assert radius - bound <= 1.01e-12 * radius and solution.gap <= 1e-12


def test_a_tight_tolerance_is_reached():
    centers, _ = hard_balls("embeddings")
    assert_smallest(enclosing_ball(centers, backend="numpy", tol=1e-12), centers, tol=1e-12)


def test_a_stall_falls_back_to_the_dense_method(monkeypatch, dense_sizes):
    monkeypatch.setattr(iterative, "MAX_NEWTON_STEPS", 1)
    centers, _ = hard_balls("embeddings")
    assert_smallest(enclosing_ball(centers, backend="numpy"), centers)
    assert max(dense_sizes) > 3 * DIMENSION


def test_cg_forms_no_preconditioner_and_direct_takes_no_krylov_step(monkeypatch):
    centers, _ = hard_balls("rotated")
    direct = enclosing_ball(centers, backend="numpy", linear_solver="direct")
    assert_smallest(direct, centers)
    assert direct.krylov_steps == 0
    forbid_factors(monkeypatch)
    assert_smallest(enclosing_ball(centers, backend="numpy", linear_solver="cg"), centers)


def test_without_memory_the_solve_is_matrix_free_and_the_set_grows_slowly(monkeypatch, dense_sizes):
    added = []
    add = model.BallWorkingSet.add

    def recorded_add(working_set, indices, *arguments, **keywords):
        added.append(len(indices))
        return add(working_set, indices, *arguments, **keywords)

    monkeypatch.setattr(model.BallWorkingSet, "add", recorded_add)
    monkeypatch.setattr(cost, "budget_bytes", lambda backend: 0.0)
    centers, _ = hard_balls("embeddings")
    warm_start = enclosing_ball(centers, backend="numpy", max_iter=3)
    forbid_factors(monkeypatch)
    assert_smallest(enclosing_ball(centers, warm_start=warm_start, backend="numpy"), centers)
    assert max(dense_sizes) < method_choice.MIN_ITERATIVE_ORDER
    assert np.median(added) <= cost.MIN_CANDIDATES


def test_the_time_limit_ends_a_round_with_a_valid_ball(monkeypatch, always_iterative, dense_sizes):
    monkeypatch.setattr(SolveStats, "seconds_left", property(lambda stats: 2.5 - stats.newton_steps))
    centers, _ = hard_balls("embeddings")
    result = enclosing_ball(centers, backend="numpy", time_limit=1e3)
    assert (result.status, result.newton_steps, dense_sizes) == ("time_limit", 3, [])
    assert_encloses(result, centers)


@pytest.mark.parametrize(("deviations", "is_fitted"), [(1.4, True), (2.5, False)])
def test_a_sphere_is_fitted_if_the_hull_holds_its_centre(deviations, is_fitted):
    points = np.random.default_rng(0).standard_normal((20_000, 150))
    points[:, 0] += deviations
    source = open_source(("centers", "radii"), unit(points), None, "numpy", 1 << 17, 1).source
    assert (fit_sphere_centre(source, np.full(150, 1e-3), 1.0, 1e-2) is not None) == is_fitted
