"""Each wrong argument gets an error that names the cause."""

from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from gpusocp import Cones, Problem, Solver, enclosing_ball, gradients, lasso, solve, solve_batch, trust_region
from gpusocp.models.generators import paper_balls
from tests.support.problems import DISC_A, disc

Q, B, CONES = [-3.0, -4.0], [1.0, 0.0, 0.0], Cones(soc=[3])
X = np.random.default_rng(0).standard_normal((6, 3))
ONE_WAY = SimpleNamespace(shape=(3, 2), matvec=DISC_A.dot)
NAN_BACKWARDS = LinearOperator(X.shape, X.dot, lambda y: np.full(3, np.nan))


def out_of_range():
    matrix = sp.csr_array(X)
    matrix.indices[0] = 99
    return matrix


def nan_but_at_the_probes():
    """An operator that passes the checks at the door."""
    calls = []

    def product(v):
        calls.append(None)
        return v * (np.arange(1.0, 301.0) if len(calls) < 6 else np.nan)

    return LinearOperator((300, 300), product, dtype=float)


WRONG_TYPES = {
    "max_iter must be an integer": lambda: solve(disc(), max_iter=2.5),
    "time_limit must be a number": lambda: solve(disc(), time_limit="1 h"),
    "callback must be callable": lambda: solve(disc(), callback=3),
    "q and c both name": lambda: Solver(disc()).update(q=Q, c=Q),
    "without rmatvec": lambda: Problem(Q, ONE_WAY, B, CONES),
    "A must be real": lambda: Problem(Q, aslinearoperator(1j * DISC_A), B, CONES),
    "cones must be a gpusocp.Cones": lambda: solve_batch([Q, Q], DISC_A, B, {"soc": [3]}),
    "A must be dense or a list": lambda: solve_batch([Q, Q], sp.coo_array(np.stack([DISC_A] * 2)), B, CONES),
    "warm_start must be earlier results": lambda: solve_batch([Q, Q], DISC_A, B, CONES, warm_start=3),
    "problem must be a Problem": lambda: gradients(None, solve(disc()), Q),
    "result must be the Result": lambda: gradients(disc(), None, Q),
    "centers must be a dense array": lambda: enclosing_ball(sp.csr_array(X)),
    "must have NumPy or CuPy blocks": lambda: enclosing_ball(da.from_array(sp.csr_array(X), asarray=False)),
    "convert it with to_dask_array": lambda: enclosing_ball(
        type("Frame", (), {"__dask_graph__": dict, "shape": (6, 3)})()
    ),
}
WRONG_VALUES = {
    "max_iter must not be negative": lambda: solve(disc(), max_iter=-1),
    "q has masked entries": lambda: Problem(np.ma.masked_less(Q, -3.5), DISC_A, B, CONES),
    "A is not a rectangular array": lambda: Problem(Q, [[0, 0], [1], [0, 1]], B, CONES),
    "q must be a vector": lambda: Problem(np.eye(2), DISC_A, B, CONES),
    "X is not a valid sparse matrix": lambda: lasso(out_of_range(), X[:, 0], 1.0),
    "X.*rescale": lambda: lasso(sp.csr_array(1e308 * np.sign(X)), np.sign(X[:, 0]), 1.0),
    "its product with y is not": lambda: lasso(NAN_BACKWARDS, X[:, 0], 1.0),
    "g must have at least one entry": lambda: trust_region(np.zeros((0, 0)), []),
    "H must be finite": lambda: trust_region(nan_but_at_the_probes(), np.ones(300), linear_solver="cg"),
    "m and d must be at least 1": lambda: paper_balls(0, 2),
}


@pytest.mark.parametrize("message", WRONG_TYPES | WRONG_VALUES)
def test_the_cause_is_named(message):
    with pytest.raises(TypeError if message in WRONG_TYPES else ValueError, match=message):
        (WRONG_TYPES | WRONG_VALUES)[message]()


def test_a_vector_on_a_device_is_checked_like_any_other(cupy):
    with pytest.raises(ValueError, match="y must be finite, but has NaN at position 2"):
        lasso(cupy.asarray(X), cupy.asarray(np.where(np.arange(6) == 2, np.nan, 1.0)), 1.0)


def test_a_frame_of_one_type_is_a_matrix():
    assert solve(Problem(Q, pd.DataFrame(DISC_A), B, CONES)).objective == pytest.approx(-5)


def test_weights_on_a_device_are_checked_like_any_others(cupy):
    with pytest.raises(ValueError, match="sample_weight must be finite"):
        lasso(cupy.asarray(X), cupy.ones(6), 1.0, sample_weight=cupy.full(6, np.inf))
