"""Arrays inside other libraries' objects, and solves inside Dask's tasks."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from gpusocp import Cones, Problem, enclosing_ball, lasso, solve

X = np.random.default_rng(0).standard_normal((40, 3))
Y = X @ [1.0, 0.0, -2.0]


@pytest.mark.parametrize("wrap", [xr.DataArray, lambda array: xr.DataArray(array).chunk(15)], ids=["memory", "dask"])
def test_xarray(wrap):
    assert enclosing_ball(wrap(X), wrap(abs(Y))).radius == pytest.approx(enclosing_ball(X, abs(Y)).radius)
    for matrix in (X, wrap(X)):
        assert_allclose(lasso(matrix, wrap(Y), 1.0).coef, lasso(X, Y, 1.0).coef, atol=1e-6)
    with pytest.raises(TypeError, match="not an xarray Dataset"):
        enclosing_ball(xr.Dataset({"x": wrap(X)}))


def test_masked_dask_arrays():
    lazy_X = da.from_array(X, 15)
    lazy_y = da.from_array(Y, 15)
    assert enclosing_ball(da.ma.masked_greater(lazy_X, 99)).radius == pytest.approx(enclosing_ball(X).radius)
    with pytest.raises(ValueError, match="centers has masked entries"):
        enclosing_ball(da.ma.masked_greater(lazy_X, 1))
    with pytest.raises(ValueError, match="X has masked entries"):
        lasso(da.ma.masked_greater(lazy_X, 1), Y, 1.0)
    for matrix in (X, lazy_X):
        with pytest.raises(ValueError, match="y has masked entries"):
            lasso(matrix, da.ma.masked_greater(lazy_y, 1), 1.0)


def test_a_solve_inside_the_only_thread_of_a_worker():
    def both():
        lazy = da.from_array(X, 15)
        return enclosing_ball(lazy, backend="numpy").radius, lasso(lazy, Y, 1.0, backend="numpy").objective

    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        found = client.submit(both).result(timeout=60)
    assert found == pytest.approx((enclosing_ball(X).radius, lasso(X, Y, 1.0).objective))


def test_a_data_frame_s_text_columns_are_named():
    frame = pd.DataFrame({"name": ["a", "b"], "x": [1.0, 0.0], "day": pd.Timestamp(2024, 1, 2), "flag": [False, True]})

    def as_constraints(A):
        return solve(Problem([1, 1], A, [2, 3], Cones(zero=2)))

    for use in (enclosing_ball, lambda matrix: lasso(matrix, [1, 2], 1.0), as_constraints):
        with pytest.raises(TypeError, match=r"'name' .*, 'day' .*select_dtypes"):
            use(frame)
        assert use(frame.select_dtypes(["number", "bool"])).status == "optimal"
