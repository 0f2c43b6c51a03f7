"""Each presolve stage alone: it maps a solution to a solution, and postsolve maps that back unchanged.

Each builder returns a stage, and a solution of the problem that the stage is given.
"""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from gpusocp import Cones, Problem, solve
from gpusocp.algorithm.saddle import Point
from gpusocp.algorithm.termination.check import TerminationChecker
from gpusocp.backends import get_backend
from gpusocp.presolve import OriginalProblem
from gpusocp.presolve.dualise import QuadraticDualisation, SlackDualisation
from gpusocp.presolve.reduce_rows import RowReduction
from gpusocp.presolve.scaling.cones import log_scale_from_data
from gpusocp.presolve.scaling.ruiz import RuizScaling
from gpusocp.presolve.scaling.whitening import Whitening
from tests.support.badly_scaled import products
from tests.support.problems import planted, planted_standard

PLAIN = Cones(zero=2, nonneg=4, soc=[3, 4])


def original_of(problem):
    return OriginalProblem(problem, get_backend("numpy"))


def solution(problem):
    """Return an accurate solution as the solver holds it. For a `StandardProblem`, x and y change places."""
    result = solve(problem, tol=1e-11, backend="numpy")
    return Point(result.x, result.y, result.s) if isinstance(problem, Problem) else Point(result.y, result.x, result.s)


def row_reduction():
    problem, _ = planted(0, Cones(zero=1, free=2, nonneg=3, soc=[3], rsoc=[3, 4]), quadratic=True)
    original = original_of(problem)
    x, y, s = solution(problem)
    is_dropped = original.dropped_row_mask(problem.b, drop_large_bounds=False)
    return RowReduction(original.given_form, is_dropped, np.log([30.0, 0.1])), Point(x, y, s * ~is_dropped)


def slack_dualisation():
    standard, _ = planted_standard(0, replace(PLAIN, zero=0), equations=3)
    A = sp.vstack([standard.A, -2 * sp.eye_array(11)], format="csr")
    cones = replace(PLAIN, zero=3)
    problem = Problem(standard.c, A, np.r_[standard.b, np.zeros(11)], cones)
    return SlackDualisation.find(original_of(problem).given_form), solution(problem)


def quadratic_dualisation():
    problem, _ = planted_standard(0, replace(PLAIN, zero=0, free=2), equations=3, quadratic=True)
    return QuadraticDualisation.find(original_of(problem).given_form), solution(problem)


def whitening():
    t = np.linspace(300, 301, 12)
    A = np.c_[np.vander(t, 3), -np.eye(12)]
    P = np.diag(np.repeat([0.0, 1.0], [3, 12]))
    problem = Problem(np.zeros(15), A, np.sin(t), Cones(zero=12), P)
    data = original_of(problem).given_form
    return Whitening.find(data, RuizScaling(data), False), solution(problem)


def scaling():
    problem, _ = planted(0, PLAIN, quadratic=True)
    return RuizScaling(original_of(problem).given_form, geometric=True), solution(problem)


@pytest.mark.parametrize("build", [row_reduction, slack_dualisation, quadratic_dualisation, whitening, scaling])
def test_a_round_trip(build):
    stage, point = build()
    presolved = stage.presolve_point(point)
    assert max(TerminationChecker(stage.data)(presolved, 1e-8).residuals) < 1e-6
    for back, given in zip(stage.postsolve_point(presolved, False), point, strict=True):
        assert_allclose(back, given, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("store", [sp.csr_array, np.array, aslinearoperator])
def test_only_rotated_cones_written_as_plain_ones_are_detected(store):
    square = [[0, 1, 0], [2, 0, 0], [0, 1, 0]]
    norm = np.eye(3)
    product = [[3, 1e-9, 5], [-3, 1e-9, -5], [0, 0, 2]]
    shifted = [[1, 2, 0], [0.5, 0, 0], [0, 0, 1]]
    A = store(np.vstack([square, norm, product, shifted]))
    original = original_of(Problem(np.zeros(3), A, np.zeros(12), Cones(soc=[3] * 4)))
    assert original.detected_rsoc.v_rows.tolist() == [2, 7]
    if store is not aslinearoperator:
        assert_allclose(original.rsoc_form.A.dense()[6:8], 2**0.5 * np.array([[0, 1e-9, 0], [3, 0, 5]]), rtol=1e-15)


def test_the_log_scale_of_a_cone_follows_the_units():
    def log_scale(root):
        return log_scale_from_data(original_of(products([1, 0], [([0, -1], -root)], [(0, None, 1)])).rsoc_form)[0]

    assert np.exp(log_scale(1e8) - log_scale(1e2)) == pytest.approx(1e6, rel=0.1)
