"""Sparse matrices on the device that are damaged, empty, or too large to be made dense."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp.backends import get_backend
from gpusocp.backends.cupy import resident
from gpusocp.presolve import check_convex, convexity


def sent(matrix):
    return resident.as_sparse(sp.csr_array(matrix))


def test_coordinates_out_of_range_are_left_for_the_host_to_name(cupy):
    from cupyx.scipy.sparse import coo_matrix

    matrix = coo_matrix(sp.coo_matrix(np.eye(3)))
    matrix.col[0] = 7
    assert resident.checked_device_matrix(matrix) is None


def test_a_product_with_an_empty_matrix(cupy):
    product = get_backend("cupy").matrix(sent(np.eye(3))).matmat(sent(np.zeros((3, 2))))
    assert (product.shape, product.nnz) == ((3, 2), 0)


def test_a_large_sparse_quadratic_is_tested_for_convexity_by_products(cupy, monkeypatch):
    monkeypatch.setattr(convexity, "MAX_DENSE_ORDER", 2)
    ones = np.ones((4, 4))
    check_convex(sent(ones + 0.1 * np.eye(4)), "P")
    with pytest.raises(ValueError, match="P"):
        check_convex(sent(1.9 * np.eye(4) - 0.9 * ones), "P")
