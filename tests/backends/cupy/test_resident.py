"""A matrix that is given on the GPU is checked, scaled and transposed there."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import gpusocp
from gpusocp import Cones, Problem, StandardProblem, solve
from gpusocp.backends import get_backend, to_host
from gpusocp.backends.cupy import resident
from gpusocp.backends.cupy.tiles import plan_tiles
from gpusocp.operators import as_stored
from tests.support.checks import assert_optimal
from tests.support.problems import planted, planted_standard, with_matrices

LAYOUTS = ["C", "F", "csr", "csc", "coo"]
CONES = Cones(zero=2, free=2, nonneg=10, soc=[3] * 4 + [9], rsoc=[4])


def sent(matrix, layout, dtype=np.float64):
    """Return a matrix on the device: dense in order "C" or "F", or in this sparse format."""
    import cupy
    from cupyx.scipy import sparse

    if layout in "CF":
        return cupy.asarray(sp.csr_array(matrix).toarray(order=layout), dtype=dtype)
    return getattr(sparse, f"{layout}_matrix")(sp.csr_matrix(matrix).asformat(layout).astype(dtype))


def dense(matrix):
    return sp.csr_array(to_host(matrix)).toarray()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("make", [planted, planted_standard])
def test_every_layout_is_solved_without_a_download_or_a_change(cupy, make, layout):
    problem = make(0, CONES, quadratic=True)[0]
    given = []

    def send(matrix):
        given.append(sent(matrix, layout))
        return given[-1]

    on_device = with_matrices(problem, send)
    assert_optimal(problem, solve(on_device))
    assert not {"A", "P", "H"} & set(vars(on_device))
    quadratic = "P" if make is planted else "H"
    for name, matrix in zip((quadratic, "A"), given, strict=True):
        assert_array_equal(dense(matrix), sp.csr_array(getattr(problem, name)).toarray())
        assert_allclose(sp.csr_array(getattr(on_device, name)).toarray(), dense(matrix), rtol=1e-14)


def wide_rows(density):
    """Return a problem whose matrix takes as much memory as hundreds of its vectors."""
    rng = np.random.default_rng(0)
    rows = 600
    columns = 3000 if density < 1 else 400
    A = sp.random_array((rows, columns), density=density, rng=rng, data_sampler=rng.standard_normal, format="csr")
    return Problem(
        rng.standard_normal(columns), A, np.ones(rows), Cones(nonneg=300, soc=[3] * 100), sp.eye_array(columns)
    )


@pytest.mark.parametrize("layout, copies", [("C", 1.3), ("F", 1.3), ("csr", 2.9), ("csc", 2.9)])
def test_a_few_vectors_cross_the_link_and_few_copies_are_made(standin, layout, copies):
    problem = wide_rows(1.0 if layout in "CF" else 0.1)
    A = sent(problem.A, layout)
    P = sent(problem.P, "csr")
    size = standin.peak_bytes = standin.live_bytes
    with standin.counting() as counts:
        solver = gpusocp.Solver(Problem(problem.q, A, problem.b, problem.cones, P), linear_solver="cg", max_iter=0)
        solver.solve()
    assert standin.peak_bytes - size < copies * size
    with standin.counting() as later:
        assert solver.solve(max_iter=2).newton_steps > 0
    moved = sum(counts.uploads + counts.downloads + later.uploads + later.downloads)
    assert moved < 32 * 8 * sum(problem.A.shape) < size / 2


def test_repeated_entries_and_narrow_types_are_converted_without_changing_the_matrix(cupy):
    from cupyx.scipy.sparse import csr_matrix

    parts = np.float32([1.0, 2.0, 3.0, 4.0]), np.int32([1, 0, 1, 0]), np.int32([0, 3, 4])
    A = csr_matrix(tuple(map(cupy.asarray, parts)), shape=(2, 2))
    problem = Problem([1.0, 1.0], A, [1.0, 1.0], Cones(zero=2))
    assert_allclose(to_host(solve(problem).x), [0.25, 0.125], atol=1e-7)
    assert_array_equal(to_host(A.indices), parts[1])
    assert_array_equal(problem.A.toarray(), [[2.0, 4.0], [4.0, 0.0]])


def test_a_sparse_matrix_on_strided_arrays_is_packed(cupy):
    from cupyx.scipy.sparse import csr_matrix

    parts = np.array([2.0, 4.0, 4.0]), np.int32([0, 1, 0]), np.int32([0, 2, 3])
    A = csr_matrix(tuple(cupy.asarray(np.repeat(part, 2))[::2] for part in parts), shape=(2, 2))
    stored = as_stored(get_backend("cupy"), resident.checked_device_matrix(A))
    assert stored.row_sums().tolist() == [6.0, 4.0]
    assert stored.scaled(cupy.ones(2), cupy.ones(2)).dense().tolist() == [[2.0, 4.0], [4.0, 0.0]]


@pytest.mark.parametrize("layout", ["C", "csr", "coo"])
@pytest.mark.parametrize(
    "P, complaint",
    [
        ([[1.0, np.nan], [np.nan, 1.0]], r"P must be finite, but has NaN at position \(0, 1\)"),
        ([[1.0, 0.5], [0.0, 1.0]], "only one triangle"),
        ([[1.0, 0.5], [0.4, 1.0]], "must be symmetric"),
        ([[1.0, 2.0], [2.0, 1.0]], "not convex"),
        ([[0.0, 1.0], [1.0, 1.0]], "not convex"),
        (np.eye(3), r"must have shape \(2, 2\)"),
    ],
)
def test_faults_are_named_as_on_the_host(cupy, layout, P, complaint):
    with pytest.raises(ValueError, match=complaint):
        solve(Problem([1.0, 1.0], np.eye(2), [1.0, 1.0], Cones(nonneg=2), sent(np.array(P), layout)))


@pytest.mark.parametrize("index", [-1, 2])
def test_an_index_out_of_range_never_reaches_a_kernel(cupy, index):
    A = sent(np.eye(2), "csr")
    A.indices[1] = index
    with pytest.raises(ValueError, match="not a valid sparse matrix"):
        StandardProblem([1.0, 1.0], A, [1.0, 1.0], Cones(nonneg=2))


@pytest.mark.parametrize("layout", ["F", "csc"])
def test_rounding_in_a_symmetric_matrix_is_removed_on_the_device(cupy, layout):
    P = np.array([[2.0, 1.0 + 1e-15, 1.5], [1.0, 2.0, 1.5], [1.5, 1.5, 2.0]])
    problem = Problem(np.ones(3), np.eye(3), np.ones(3), Cones(nonneg=3), sent(P, layout))
    assert solve(problem).status == "optimal" and "P" not in vars(problem)
    assert_array_equal(sp.csr_array(problem.P).toarray(), 0.5 * (P + P.T))


def test_a_cpu_back_end_downloads_the_matrix(cupy):
    problem = planted(0, CONES)[0]
    assert_optimal(problem, solve(with_matrices(problem, lambda matrix: sent(matrix, "csc")), backend="numpy"))


def test_a_pickled_problem_still_opens():
    problem = planted(0, CONES, quadratic=True)[0]
    assert_optimal(problem, solve(pickle.loads(pickle.dumps(problem))))


@pytest.mark.parametrize("sizes", [[3], [0, 1, 17, 129, 513, 1024], [0, 2, 40, 300, 1025, 5000]])
def test_tiles_are_planned_alike_on_both_sides(cupy, sizes):
    starts = np.append(0, np.cumsum(np.random.default_rng(0).choice(sizes, 2000)))
    table, pieces = plan_tiles(cupy.asarray(starts), cupy)
    expected, expected_pieces = plan_tiles(starts)
    assert_array_equal(table.get(), expected)
    assert pieces == expected_pieces


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_sparse_lasso_downloads_only_its_working_set(standin, layout):
    rng = np.random.default_rng(0)
    X = sp.random_array((400, 8000), density=0.1, rng=rng, data_sampler=rng.standard_normal, format="csc")
    y = X[:, :3] @ np.ones(3)
    given = sent(X, layout)
    alpha = 0.5 * np.abs(X.T @ y).max()
    size = standin.live_bytes
    with standin.counting() as counts:
        result = gpusocp.lasso(given, y, alpha, fit_intercept=True)
    assert (result.status, result.backend) == ("optimal", "cupy")
    assert_allclose(result.coef.get(), gpusocp.lasso(X, y, alpha, fit_intercept=True).coef, atol=1e-7)
    assert sum(counts.uploads + counts.downloads) < size / 5
