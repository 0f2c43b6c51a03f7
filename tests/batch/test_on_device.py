"""A batch that is given on the GPU is checked, scaled, solved and differentiated there."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from gpusocp import Cones, solve_batch
from gpusocp.batch.data import BatchData
from gpusocp.derivative.batched import batch_gradients

DISC = np.array([[0.0, 0.0], [-1.0, 0.0], [0.0, -1.0]])


def projections(count, rows, columns):
    """The nearest points of random polytopes within a ball."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((count, rows, columns))
    b = rng.uniform(1, 2, (count, rows))
    A[:, -5] = 0.0
    b[:, 0] = np.inf
    P = np.tile(np.eye(columns) + 0.1, (count, 1, 1))
    return rng.standard_normal((count, columns)), A, b, Cones(nonneg=rows - 5, soc=[5]), P


def test_no_vector_or_matrix_crosses_the_link(standin):
    import cupy

    q, A, b, cones, P = projections(2, 150, 60)
    q, A, b, P = map(cupy.asarray, (q, A, b, P))
    with standin.counting() as counts:
        results = solve_batch(q, A, b, cones, P)
    assert set(results.status) == {"optimal"} and not len(results.solved_alone)
    assert sum(counts.downloads) < A.nbytes / 10
    data = BatchData(q, A, b, cones, P)
    with standin.counting() as counts:
        batch_gradients(data, results, q)
    assert sum(counts.downloads) < results.y.nbytes


@pytest.mark.parametrize("form", ["stacked", "float32", "shared", "shared and sparse", "listed"])
def test_every_form_of_the_matrices(cupy, form):
    from cupyx.scipy.sparse import csr_matrix

    q, A, b, cones, P = projections(3, 12, 4)
    if "shared" in form:
        A = A[0]
        P = P[0]
    send = {
        "float32": lambda array: cupy.asarray(array, dtype=np.float32),
        "shared and sparse": lambda array: csr_matrix(sp.csr_matrix(array)),
        "listed": lambda array: [array[0], *map(cupy.asarray, array[1:])],
    }.get(form, cupy.asarray)
    given = cupy.asarray(q), send(A), cupy.asarray(b), cones, send(P)
    results = solve_batch(*given)
    expected = solve_batch(q, A, b, cones, P)
    assert set(results.status) == {"optimal"} and not len(results.solved_alone)
    assert_allclose(results.x.get(), expected.x, atol=1e-5)
    assert not solve_batch(*given, warm_start=results).iterations.any()
    found = batch_gradients(BatchData(*given), results, given[0])
    assert_allclose(found.b.get(), batch_gradients(BatchData(q, A, b, cones, P), expected, q).b, atol=1e-4)


def test_rays_and_problems_that_go_to_solve(cupy):
    """The second disc is empty, the third problem has no cone to hold it, and the last reaches a large bound."""
    A = np.tile(np.vstack([[1.0, 0.0], DISC]), (4, 1, 1))
    A[2:, 1:] = 0.0
    b = np.array([[np.inf, 1, 0, 0], [5, -1, 0, 0], [np.inf, 1, 0, 0], [1e9, 1, 0, 0]])
    results = solve_batch(np.array([-1.0, 0.0]), cupy.asarray(A), cupy.asarray(b), Cones(nonneg=1, soc=[3]))
    assert list(results.status) == ["optimal", "primal_infeasible", "dual_infeasible", "optimal"]
    assert_allclose(results.objective.get(), [-1, np.inf, -np.inf, -1e9], rtol=1e-7)
    assert list(results.solved_alone) == [1, 2, 3] and float(results.x[3, 0]) == pytest.approx(1e9)


@pytest.mark.parametrize(
    "name, place, value, message",
    [
        ("A", (2, 1, 0), np.nan, r"problem 2: A must be finite, but has NaN at position \(1, 0\)"),
        ("b", (1, 11), np.inf, "problem 1: b has inf at position 11"),
        ("P", (2, 0, 1), 0.5, "problem 2: P must be symmetric"),
        ("P", (1, 3, 3), -0.1, "problem 1: the problem is not convex"),
    ],
)
def test_faults_are_named_as_on_the_host(cupy, name, place, value, message):
    data = dict(zip(("q", "A", "b", "cones", "P"), projections(3, 12, 4), strict=True))
    data[name][place] = value
    with pytest.raises(ValueError, match=message):
        solve_batch(**data | {name: cupy.asarray(data[name])})
