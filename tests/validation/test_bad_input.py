"""Each wrong argument gets an error that names the cause."""

from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpusocp
from gpusocp import (
    Cones,
    Problem,
    Solver,
    StandardProblem,
    enclosing_ball,
    gradients,
    lasso,
    solve,
    solve_batch,
    trust_region,
)
from gpusocp.models.generators import paper_balls
from tests.support.problems import DISC_A, disc

Q = [-3.0, -4.0]
B = [1.0, 0.0, 0.0]
CONES = Cones(soc=[3])
X = np.random.default_rng(0).standard_normal((6, 3))
ONE_WAY = SimpleNamespace(shape=(3, 2), matvec=DISC_A.dot)
NAN_BACKWARDS = LinearOperator(X.shape, X.dot, lambda y: np.full(3, np.nan))


def out_of_range():
    """Return a sparse matrix with a column index that is out of range."""
    matrix = sp.csr_array(X)
    matrix.indices[0] = 99
    return matrix


def nan_but_at_the_probes():
    """Return an operator whose first five products are finite, so that it passes validation, and the rest NaN."""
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


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: solve(disc(), tolerance=1e-6), TypeError, "'tol'"),
        (lambda: solve(disc(), max_iters=5), TypeError, "'max_iter'"),
        (lambda: solve(disc(), tol=0), ValueError, "tol"),
        (lambda: solve(disc(), tol="1e-6"), TypeError, "tol"),
        (lambda: solve(disc(), backend="cuda"), ValueError, "'cupy'"),
        (lambda: solve(disc(), time_limit=-1), ValueError, "time_limit"),
        (lambda: solve(disc(), warm_start=([1, 2, 3], [0, 0, 0])), ValueError, "warm_start.x must have 2"),
        (lambda: solve(disc(), warm_start=3), TypeError, "warm_start"),
        (lambda: solve("problem.cbf"), TypeError, "Problem"),
        (lambda: Cones(soc=3), TypeError, "list"),
        (lambda: Cones(soc=[2.5]), TypeError, "whole"),
        (lambda: Cones(rsoc=[1]), ValueError, "at least 2"),
        (lambda: Cones(nonneg=-1), ValueError, "nonneg"),
        (lambda: Problem([1], [[1]], [1], {"l": 1}), TypeError, "Cones"),
        (lambda: Problem([1], [[1]], [1], Cones(nonneg=2)), ValueError, "2 entries, but A has 1 rows"),
        (lambda: Problem([1, 2], [[1]], [1], Cones(nonneg=1)), ValueError, "q must have 1"),
        (lambda: Problem([1j], [[1]], [1], Cones(nonneg=1)), TypeError, "q must hold real"),
        (lambda: Problem([1], [1], [1], Cones(nonneg=1)), ValueError, "A must be a matrix"),
        (lambda: Problem([1, 1], [[1, 1]], [1], Cones(nonneg=1), [[2, 1], [0, 2]]), ValueError, "one triangle"),
        (lambda: Problem([1, 1], [[1, 1]], [1], Cones(nonneg=1), [[2, 1], [3, 2]]), ValueError, "symmetric"),
        (lambda: StandardProblem([1, 1], [[1, 1]], [1], Cones(nonneg=2), aslinearoperator(np.tri(2))), ValueError, "H"),
        (lambda: Solver(disc()).update(b=[1, 0]), ValueError, "b must have 3"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_data_that_is_not_finite():
    with pytest.raises(ValueError, match="b has -inf at position 0"):
        disc(bound=-np.inf)
    data = {"q": np.ones(2), "A": np.eye(2), "b": np.ones(2), "P": np.eye(2)}
    for name, array in data.items():
        for convert in (np.array, sp.csr_array) if array.ndim == 2 else (np.array,):
            with pytest.raises(ValueError, match=f"{name} must be finite, but has NaN at position"):
                Problem(cones=Cones(nonneg=2), **{**data, name: convert(np.where(array == 1, np.nan, array))})
    with pytest.raises(ValueError, match="A must be finite"):
        gpusocp.solve(Problem([1], aslinearoperator(np.array([[np.nan]])), [1], Cones(nonneg=1)))
