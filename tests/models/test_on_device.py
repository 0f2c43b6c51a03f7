"""The GPU does the work of a hard Lasso or ball, and `auto` sends it there when the whole call gains."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import enclosing_ball, lasso, lasso_path, sqrt_lasso, trust_region
from gpusocp.backends import get_backend, scan_backend, selection, subproblem_backend
from gpusocp.models.lasso import alpha_max
from gpusocp.models.lasso.design import dense
from tests.support.checks import norm
from tests.support.lasso_checks import assert_solves
from tests.support.model_checks import assert_lasso_optimal, assert_smallest, regression


def host_fractions(standin, monkeypatch, call, support_bytes):
    """Return the result, and the bytes downloaded and the most held on the host, as fractions of `support_bytes`.

    The stand-in's arrays are NumPy's too, so the host's own are what Python has traced beyond those, at each transfer.
    """
    held = [0]

    def measuring(transfer):
        def measured(*arguments):
            held[0] = max(held[0], tracemalloc.get_traced_memory()[0] - (standin.live_bytes - before))
            transfer(*arguments)

        return measured

    call(max_iter=1)  # loads the kernels
    with monkeypatch.context() as patch, standin.counting() as counts:
        before = standin.live_bytes
        for name in ("upload", "download"):
            patch.setattr(standin, name, measuring(getattr(standin, name)))
        tracemalloc.start()
        try:
            result = call()
        finally:
            tracemalloc.stop()
    size = support_bytes(result)
    return result, sum(counts.downloads) / size, held[0] / size


@pytest.mark.parametrize("kind", ["plain", "path", "groups", "square root", "sparse"])
def test_a_hard_lasso_stays_on_the_device(standin, monkeypatch, kind):
    import cupy
    from cupyx.scipy.sparse import csc_matrix

    X, y = regression(*((1000, 400, 150, 0.4) if kind == "sparse" else (1200, 500, 150)))
    root = kind == "square root"
    options = {"groups": np.arange(500) // 10} if kind == "groups" else {}
    alpha = alpha_max(X, y, root, **options) / (3 if root or options else 50)
    given = csc_matrix(sp.csc_matrix(X)) if kind == "sparse" else cupy.asarray(X)
    function, alphas = (lasso_path, [2 * alpha, alpha]) if kind == "path" else (sqrt_lasso if root else lasso, alpha)

    def call(**settings):
        result = function(given, cupy.asarray(y), alphas, backend="cupy", **options, **settings)
        return result[-1] if kind == "path" else result

    column_bytes = 12 * X.nnz / X.shape[1] if kind == "sparse" else 8 * len(y)
    result, downloaded, held = host_fractions(
        standin, monkeypatch, call, lambda fit: column_bytes * int((fit.coef != 0).sum())
    )
    assert_solves(result, X, y, root, **options)
    assert downloaded <= 0.25 and held <= 0.5


def test_a_ball_of_unit_vectors_stays_on_the_device(standin, monkeypatch):
    import cupy

    points = np.random.default_rng(0).standard_normal((260, 400))
    points /= norm(points, axis=1, keepdims=True)
    call = partial(enclosing_ball, cupy.asarray(points), backend="cupy")
    ball, downloaded, held = host_fractions(standin, monkeypatch, call, lambda ball: 8 * 400 * len(ball.support))
    assert_smallest(ball, points)
    assert downloaded <= 0.25 and held <= 0.5


def test_cuda_s_start_is_charged_once_and_a_path_counts_all_its_scans(standin):
    entries = 10**8
    cpu = scan_backend("auto", 10**8, False, scans=5)[0]
    assert not cpu.on_device and not subproblem_backend(cpu, 10**6, 1e8).on_device and standin.counts.launches == 0
    assert scan_backend("auto", entries, False, scans=100)[0].on_device
    assert scan_backend("auto", entries, False, scans=5)[0].on_device and subproblem_backend(cpu, 10**6, 1e8).on_device
    assert not scan_backend("auto", 10**5, False, scans=100)[0].on_device
    standin.memory_limit = 8 * entries
    assert not scan_backend("auto", entries, False, scans=100)[0].on_device


@pytest.mark.parametrize("data", ["host", "device", "device with long vectors", "sparse"])
def test_a_growing_working_set_moves_to_the_device(standin, monkeypatch, data):
    import cupy

    gpu = get_backend("cupy")
    # The GPU wins, but not on the first round's set, and not for scans.
    monkeypatch.setattr(selection, "_seconds_to_beat", lambda work: 1e3 * (not work.scans and work.entries > least))
    monkeypatch.setattr(dense, "LONG_VECTOR", 10 if "long" in data else 10**6)
    X, y = regression(120, 700, used=100, density=0.5 if data == "sparse" else None)
    given = cupy.asarray(X) if "device" in data else X
    least = 220 * 120 * (0.2 if data == "sparse" else 1)
    with standin.counting() as counts:
        result = lasso(given, y, alpha_max(X, y, backend="numpy") / 20, fit_intercept=True)
    assert_lasso_optimal(result, X, y, False, intercept=True)
    assert counts.matrix_work["pivots"] > 0 and (result.backend == gpu.name) == ("device" in data)
    if data in ("host", "device"):
        points = X.T[:, :80] / norm(X.T[:, :80], axis=1, keepdims=True)
        least = 220 * 80
        with standin.counting() as counts:
            assert_smallest(enclosing_ball(cupy.asarray(points) if data == "device" else points), points)
        assert counts.matrix_work["pivots"] > 0


def test_a_symmetric_h_on_a_device_stays_there(standin):
    import cupy

    H = cupy.asarray(np.diag(np.linspace(-1, 1, 60)))
    with standin.counting() as counts:
        result = trust_region(H, cupy.ones(60), 0.1, linear_solver="cg")
    assert result.status == "optimal" and max(counts.downloads) < H.nbytes
