"""Solves with nearly dependent columns, which a change of variables makes orthogonal."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import Cones, Problem, solve
from tests.support.badly_scaled import (
    least_squares,
)
from tests.support.checks import assert_optimal, assert_value, norm


@pytest.mark.parametrize(
    ("t", "degree"),
    [(1.7e9 + np.linspace(0, 1e4, 50), 1)]
    + [(np.arange(1990, 2021) / unit, degree) for unit in (1, 2000) for degree in (3, 4)],
)
def test_least_squares_in_raw_units(backend, t, degree):
    y = np.sin(np.linspace(0, 6, len(t))) + 0.1 * np.random.default_rng(0).standard_normal(len(t))
    problem, value = least_squares(np.vander(t, degree + 1), y)
    result = solve(problem, backend=backend)
    assert_value(problem, result, value, may_round=True)
    assert norm(np.vander(t, degree + 1) @ result.x[: degree + 1] - y) ** 2 == pytest.approx(value, rel=1e-5)


def test_raw_units_among_many_columns_and_large_bounds():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 150)
    y = np.sin(6 * t)
    others = rng.standard_normal((150, 110))
    value = np.linalg.lstsq(np.c_[np.vander(t, 3), others], y)[1][0]
    A = sp.block_array([[np.c_[np.vander(1.7e9 + 1e6 * t, 3), others], -sp.eye_array(150)], [sp.eye_array(113), None]])
    P = sp.diags_array(np.repeat([0.0, 2.0], [113, 150]))
    problem = Problem(np.zeros(263), A, np.r_[y, np.full(113, 1e15)], Cones(zero=150, nonneg=113), P)
    assert_value(problem, solve(problem, backend="numpy"), value, may_round=True)


def test_a_repeated_column_fits_no_noise():
    t = 1.7e9 + np.linspace(0, 1e4, 50)
    problem, value = least_squares(np.vander(t, 2), np.sin(np.linspace(0, 6, 50)))
    A = sp.hstack([problem.A, 0.1 * t[:, None]])
    P = sp.block_diag([problem.P, [[0.0]]])
    repeated = Problem(np.zeros(53), A, problem.b, problem.cones, P)
    assert_value(repeated, solve(repeated, backend="numpy"), value, may_round=True)


def test_nearly_dependent_columns_need_no_second_run(one_run):
    problem, value = least_squares(np.vander(1.7e9 + np.linspace(0, 1e4, 50), 2), np.sin(np.linspace(0, 6, 50)))
    assert_value(problem, solve(problem, backend="numpy"), value, may_round=True)


def test_curvature_tells_nearly_dependent_columns_apart(one_run):
    X = np.vander(np.linspace(2000, 2020, 100), 3)
    y = np.sin(np.linspace(0, 6, 100))
    fit = least_squares(X, y)[0]
    problem = Problem(fit.q, fit.A, fit.b, fit.cones, np.diag(1e8 * (fit.q == 0)))
    assert_optimal(problem, solve(problem, backend="numpy"))
