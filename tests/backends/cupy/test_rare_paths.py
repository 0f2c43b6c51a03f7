"""Unusual matrices and limits on the device."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp.backends import get_backend
from gpusocp.backends.cupy import resident
from gpusocp.backends.dense import pivoted_cholesky
from gpusocp.cones.jacobian import spectral_times
from gpusocp.operators import as_stored
from gpusocp.presolve import check_convex, convexity


def sent(matrix):
    return resident.as_sparse(sp.csr_array(matrix))


def test_v_times_a_difference_on_a_long_cone(cupy):
    cones = get_backend("cupy").cones(0, 0, np.array([3000]))
    w, u, v = cupy.asarray(np.random.default_rng(0).standard_normal((3, 3000)))
    cones.project(w, cupy.empty(3000), jacobian := cones.empty_jacobian(w))
    assert cones.apply_to_difference(jacobian, u, v).get() == pytest.approx(
        spectral_times(cones, jacobian, u - v).get()
    )


def test_coordinates_out_of_range_are_left_for_the_host_to_name(cupy):
    from cupyx.scipy.sparse import coo_matrix

    matrix = coo_matrix(sp.coo_matrix(np.eye(3)))
    matrix.col[0] = 7
    assert resident.checked_device_matrix(matrix) is None


def test_a_product_with_an_empty_matrix(cupy):
    product = get_backend("cupy").matrix(sent(np.eye(3))).matmat(sent(np.zeros((3, 2))))
    assert (product.shape, product.nnz) == ((3, 2), 0)


def test_a_pivot_that_is_only_rounding_is_left_out(cupy):
    gram = cupy.asarray(np.array([[1.0, 1.0], [1.0, 1.0 + 1e-15]]))
    assert pivoted_cholesky(gram, 1e-14).factor.shape == (2, 1)


def test_a_large_sparse_quadratic_is_tested_for_convexity_by_products(cupy, monkeypatch):
    monkeypatch.setattr(convexity, "MAX_DENSE_ORDER", 2)
    ones = np.ones((4, 4))
    check_convex(sent(ones + 0.1 * np.eye(4)), "P")
    with pytest.raises(ValueError, match="P"):
        check_convex(sent(1.9 * np.eye(4) - 0.9 * ones), "P")


def test_stored_zeros_are_no_entries(backend):
    matrix = sp.csr_array(([0.0, 2.0], [0, 1], [0, 2]), shape=(1, 2))
    _, columns, values = as_stored(get_backend(backend), matrix).nonzeros()
    assert (columns.tolist(), values.tolist()) == ([1], [2.0])
