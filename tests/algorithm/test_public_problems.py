"""A quick selection of the public collections. The benchmarks run them all."""

import pytest

from gpusocp import read, solve
from tests.support.checks import assert_certificate, assert_optimal, data_file

# Values from interior-point solvers, to the digits on which they agree.
VALUES = {
    "dimacs/nb.mat.gz": -0.050703095,
    "dimacs/nb_L1.mat.gz": -13.0122707,
    "dimacs/nb_L2.mat.gz": -1.62897198,
    "dimacs/nb_L2_bessel.mat.gz": -0.102569511,
    "dimacs/nql30.mat.gz": -0.9460285,
    "dimacs/qssp30.mat.gz": -6.4966757,
    "dimacs/sched_50_50_scaled.mat.gz": 7.85203844,
    "cblib/chainsing_1000_1.cbf.gz": 30.180157,
    "cblib/sambal.cbf.gz": 3.968220,
    "maros/CVXQP1_S.mat": 11590.71812,
    "maros/HS118.mat": 664.82045,
}
INTERIOR_ONLY = {
    "dimacs/sched_50_50_orig.mat.gz": 26673.001,
    "maros/POWELL20.mat": 5.20895828e10,
    "maros/QSHELL.mat": 1.57263684e12,
    "maros/QGROW7.mat": -42798713.9,
    "maros/VALUES.mat": -1.39662114,
}


@pytest.mark.parametrize(
    ("name", "method"), [(name, "alm") for name in VALUES] + [(name, "auto") for name in VALUES | INTERIOR_ONLY]
)
def test_solved(name, method):
    problem = read(data_file(name))
    result = solve(problem, method=method)
    assert_optimal(problem, result)
    assert result.objective == pytest.approx((VALUES | INTERIOR_ONLY)[name], rel=1e-6)
    assert result.newton_steps <= 250


@pytest.mark.parametrize("name", ["galenet", "klein1", "klein3", "pang", "qual", "refinery", "gran"])
def test_infeasible(name):
    problem = read(data_file(f"infeasible/lpi_{name}.mat"))
    result = solve(problem)
    assert result.status == "primal_infeasible"
    assert_certificate(problem, result)
