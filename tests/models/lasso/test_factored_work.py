"""The operations and the memory that a Lasso's factored steps take."""

import numpy as np
import pytest

from gpusocp import lasso, lasso_path
from gpusocp.backends import get_backend
from gpusocp.models.lasso import alpha_max
from gpusocp.models.lasso.working_set import restricted_design
from tests.support.gpu.standin import runtime
from tests.support.model_checks import assert_lasso_optimal, regression


@pytest.mark.parametrize("linear_solver", ["direct", "auto"])
@pytest.mark.parametrize(
    ("capability", "max_flops", "max_bytes"), [("80", 1.5, 4.5), ("75", 0.5, 3.0)], ids=["A100", "T4"]
)
def test_work_with_half_as_many_nonzeros_as_samples(
    standin, monkeypatch, capability, max_flops, max_bytes, linear_solver
):
    """The limits are in units of n³ float64 operations and of 8n² bytes beside the data."""
    monkeypatch.setattr(runtime.Device, "compute_capability", capability)
    n = 1000
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 3 * n), np.float32)  # more features would only lengthen the emulated scans
    y = X[:, : n // 4] @ rng.standard_normal(n // 4) + 4.5 * rng.standard_normal(n)
    cupy = get_backend("cupy").xp
    on_device = cupy.asarray(X), cupy.asarray(y)
    data_bytes = standin.peak_bytes = standin.live_bytes
    with standin.counting() as counts:
        result = lasso(*on_device, alpha_max(X, y, backend="numpy") / 16, linear_solver=linear_solver)
    assert_lasso_optimal(result, X, y, False)
    assert 0.45 * n < np.count_nonzero(result.coef.get()) < 0.55 * n
    work = counts.matrix_work
    flops64 = work["flops"] + work["vector_flops"]
    assert flops64 < max_flops * n**3
    assert flops64 + work["flops32"] + work["vector_flops32"] < 1.5 * n**3
    assert standin.peak_bytes - data_bytes < max_bytes * 8 * n**2


def test_only_the_inner_products_that_are_read_are_formed(monkeypatch):
    monkeypatch.setattr(restricted_design, "WHOLE_GRAM_FLOPS", 0)
    rows = regression(300, 400)[0]

    def design_of(rows):
        norms = np.linalg.norm(rows, axis=1)
        return restricted_design.RestrictedDesign(get_backend("numpy"), rows, norms, 0 * norms, np.ones(400))

    def assert_block(design, left, right, n_known):
        np.testing.assert_allclose(design.gram_block(left, right), design.Xt[left] @ design.Xt[right].T, atol=1e-10)
        assert len(design._gram) == n_known and len(design._gram._buffer) <= 1.1 * n_known

    design = design_of(rows[:200])
    assert_block(design, np.arange(90, 10, -2), np.arange(20, 60, 2), 40)
    assert_block(design, np.arange(101, 141), np.arange(12, 20, 2), 80)
    # The even features stay, as the first hundred, and sixty of them are known.
    later = design_of(np.concatenate((rows[:200:2], rows[200:])))
    later.reuse_from(design, np.arange(0, 200, 2))
    assert_block(later, np.arange(6, 46), np.arange(51, 71), 60)
    assert_block(later, np.arange(150, 190), np.arange(6, 46), 100)


def test_columns_join_leave_and_repeat_on_a_device(cupy):
    X, y = regression(60, 900, used=25)
    X[:, 1::3] = X[:, ::3]
    alphas = alpha_max(X, y, backend="numpy") * np.geomspace(0.8, 0.02, 6)
    for result in lasso_path(cupy.asarray(X), cupy.asarray(y), alphas, backend="cupy", linear_solver="direct"):
        assert_lasso_optimal(result, X, y, False)
