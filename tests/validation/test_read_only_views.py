"""The solver holds a caller's host data through read-only views, so that a stray write raises.

The views copy nothing, and leave the caller's own arrays writeable.
"""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import gpusocp
from gpusocp import Cones, Problem
from gpusocp.backends import SpectralMatrix, dense, get_backend, is_sparse, read_only
from gpusocp.batch.data import BatchData
from gpusocp.models.lasso.design.sparse import SparseDesign
from gpusocp.operators import StoredOperator
from gpusocp.sources.opening import open_source
from tests.support.inputs import arrays_of
from tests.support.model_checks import assert_lasso_optimal, regression


def assert_protected(view, original):
    """The view is of the original's memory and refuses writes, while the original still takes them."""
    for part, source in zip(arrays_of(view), arrays_of(original), strict=True):
        assert np.shares_memory(part, source) and source.flags.writeable
        with pytest.raises(ValueError, match="read-only"):
            part[...] = 0


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_read_only_sparse_matrix_shares_its_arrays(layout):
    matrix = sp.csr_array(np.ones((3, 2))).asformat(layout)
    assert_protected(read_only(matrix), matrix)


@pytest.mark.parametrize("layout", ["bsr", "dia", "lil", "dok"])
def test_the_other_sparse_formats_are_still_read(layout):
    matrix, y = regression(8, 3, used=2)
    X = sp.coo_array(matrix).asformat(layout)
    assert_lasso_optimal(gpusocp.lasso(X, y, 1.0, backend="numpy"), matrix, y, False)
    assert np.array_equal(Problem(np.ones(3), X, y, Cones(nonneg=8)).A.toarray(), matrix)
    assert np.array_equal(X.toarray(), matrix)


@pytest.mark.parametrize("kind", ["array", "Dask"])
def test_a_scan_cannot_write_to_its_tiles(kind):
    X = np.ones((4, 3))
    y = np.ones(4)
    given = X, y
    if kind == "Dask":
        # Unlike `from_array`, this keeps the very blocks that it is given, as a persisted array does.
        da = pytest.importorskip("dask.array")
        given = [
            da.Array({(name, *[0] * part.ndim): part}, name, [(size,) for size in part.shape], meta=part)
            for name, part in (("X", X), ("y", y))
        ]
    source = open_source(("X", "y"), *given, "numpy", max_rows=4, scans=1).source
    tile, vector = source.map_reduce(
        lambda row_block: source.call(lambda *parts: parts, source.tile(row_block, 0), source.vector(row_block)), None
    )
    assert_protected(tile, X)
    assert_protected(vector, y)


def test_a_sparse_lasso_cannot_write_to_x():
    X = sp.csc_array(np.ones((4, 3)))
    assert_protected(SparseDesign(X, np.ones(4), get_backend("numpy"), False)._by_feature, X)


def test_a_batch_cannot_write_to_its_data():
    q = np.ones((2, 3))
    A = np.ones((4, 3))
    b = np.ones(4)
    P = [np.eye(3), np.eye(3)]
    data = BatchData(q, A, b, Cones(nonneg=4), P)
    assert_protected(data.q[1], q)
    assert_protected(data.A[1], A)
    assert_protected(data.P[1], P[1])


def test_no_operator_can_write_to_a_dense_input(monkeypatch):
    held = []
    construct = StoredOperator.__init__

    def recording(self, backend, matrix, kernels=None):
        held.append(matrix)
        construct(self, backend, matrix, kernels)

    monkeypatch.setattr(StoredOperator, "__init__", recording)
    A = np.ones((2, 3))
    P = np.eye(3)
    H = np.ones((3, 3))
    gpusocp.solve(Problem(np.ones(3), A, np.ones(2), Cones(nonneg=2), P), backend="numpy")
    gpusocp.trust_region(H, np.ones(3), backend="numpy")
    for original in (A, P, H):
        views = [matrix for matrix in held if not is_sparse(matrix) and np.shares_memory(matrix, original)]
        assert views
        for view in views:
            assert_protected(view, original)


def test_lapack_does_not_factor_a_read_only_matrix_in_place():
    matrix = np.array([[4.0, 1.0], [1.0, 3.0]])
    backend = get_backend("numpy")
    for factor in (backend.cholesky, backend.lu, dense.cholesky):
        factor(read_only(matrix))
        assert matrix.tolist() == [[4, 1], [1, 3]]


def test_a_problem_can_still_be_edited_through_its_attributes():
    problem = Problem(-np.ones(2), np.eye(2), np.ones(2), Cones(nonneg=2), np.zeros((2, 2)))
    assert_allclose(gpusocp.solve(problem).x, [1, 1], rtol=1e-6)
    problem.q[1] = -2.0
    problem.A[0, 0] = 2.0
    problem.b[0] = 6.0
    problem.P[1, 1] = 4.0
    assert_allclose(gpusocp.solve(problem).x, [3, 0.5], rtol=1e-6)


@pytest.mark.parametrize("order", "CF")
def test_no_library_call_copies_read_only_data(order):
    """Some NumPy functions, such as `argmax`, copy an array just because it is read-only."""
    X, y = regression(20_000, 100)
    X = np.asarray(X, order=order)
    tracemalloc.start()
    try:
        gpusocp.enclosing_ball(X, backend="numpy")
        gpusocp.lasso(X, y, 10_000.0, backend="numpy")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * X.nbytes


def test_numba_compiles_no_kernel_again_for_read_only_data():
    pytest.importorskip("numba")
    from gpusocp.backends.numba import cones, matrices

    backend = get_backend("numba")
    kernels = backend.cones(0, 1, np.array([2]))
    jacobian = SpectralMatrix(*np.ones((3, 2)), np.ones(3), np.ones(2))

    def count_signatures(wrap):
        matrix = backend.matrix(wrap(sp.csr_array(np.eye(3))))
        matrix.matvec(np.ones(3), np.empty(3))
        matrix.rmatvec(np.ones(3), np.empty(3))
        kernels.sqrt_jacobian_rows(jacobian, wrap(np.eye(3)))
        return [len(kernel.signatures) for kernel in (matrices._gather, matrices._scatter, cones._apply_rows)]

    assert count_signatures(lambda matrix: matrix) == count_signatures(read_only)
