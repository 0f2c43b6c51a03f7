"""A stored matrix answers alike in every layout and on every back end."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp.backends import get_backend, row_blocks
from gpusocp.operators import as_sparse, as_stored


def example(rows=1100, columns=24):
    """Return a matrix with empty rows and columns, columns longer than a tile, and entries too large for float32."""
    rng = np.random.default_rng(0)
    density = np.resize([0.0, 0.01, 0.1, 1.0], columns) * (np.arange(rows) % 50 > 0)[:, None]
    return rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < density) * 1e60


@pytest.fixture(params=["C", "F", "csr", "csc"])
def store(request, backend):
    layout = request.param
    return lambda A: as_stored(
        get_backend(backend), np.array(A, order=layout) if layout in "CF" else sp.csr_array(A).asformat(layout)
    )


def dense(stored):
    return stored.backend.to_host(stored.dense())


def test_sizes_and_scaling(store, monkeypatch):
    monkeypatch.setattr(row_blocks, "HOST_ENTRIES", 4000)
    A = example()
    rng = np.random.default_rng(1)
    stored = store(A)
    left, right = (np.exp(rng.standard_normal(size)) for size in A.shape)
    backend = stored.backend
    expected = left[:, None] * A * right
    factors = backend.asarray(left), backend.asarray(right)
    for sizes, axis in zip(
        (*stored.row_and_column_norms(*factors), stored.row_norms(*factors)), (1, 0, 1), strict=True
    ):
        assert_allclose(backend.to_host(sizes), abs(expected).max(axis=axis), rtol=1e-14)
    assert_allclose(backend.to_host(stored.row_sums()), abs(A).sum(axis=1), rtol=1e-13)
    assert_allclose(backend.to_host(stored.transposed().row_sums(squares=True)), (A * A).sum(axis=0), rtol=1e-13)
    scaled = stored.scaled(*factors, spare=stored.scaled(2 * factors[0], factors[1]))
    assert_allclose(dense(scaled), expected, rtol=1e-14)
    assert_allclose(backend.to_host(scaled.transposed_times(factors[0])), left @ expected, rtol=1e-9)
    assert_array_equal(dense(stored), A)


def test_entries_rows_and_columns(store):
    A = example()
    stored = store(A)
    chosen = np.array([0, 3, 4, 7])
    backend = stored.backend
    for found, expected in zip(stored.nonzeros(), (*A.nonzero(), A[A != 0]), strict=True):
        assert_array_equal(backend.to_host(found), expected)
    assert_array_equal(backend.to_host(stored.column_nnz()), (A != 0).sum(axis=0))
    assert_array_equal(backend.to_host(stored.dense_columns(backend.asarray(chosen))), A[:, chosen])
    assert_array_equal(
        dense(as_sparse(stored).stacked_above(sp.eye_array(2, 24, format="csr"))), np.vstack((A, np.eye(2, 24)))
    )


@pytest.mark.parametrize(
    "row_map", [[[0, 0, 1.0], [1, 0, 0]], [[0, -2.0, 0]] * 2, [[1, 1.0, 0], [1, -1, 0], [0, 0, 0]], np.zeros((0, 3))]
)
def test_rows_are_mapped(store, row_map):
    H = np.array([[2.0, 2.0, 0.0], [2.0, 3.0, 0.0], [0.0, 0.0, 0.0]])
    M = sp.csr_array(row_map)
    once = store(H).left_multiplied(M)
    assert_array_equal(dense(once), M @ H)
    assert len(once.nonzeros()[2]) == np.count_nonzero(M @ H)
    assert_array_equal(dense(store(H).left_multiplied(M, both_sides=True)), M @ H @ M.T)


def test_stored_zeros_are_no_entries(backend):
    matrix = sp.csr_array(([0.0, 2.0], [0, 1], [0, 2]), shape=(1, 2))
    _, columns, values = as_stored(get_backend(backend), matrix).nonzeros()
    assert (columns.tolist(), values.tolist()) == ([1], [2.0])
