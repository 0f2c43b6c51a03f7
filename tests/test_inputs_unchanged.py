"""No entry point writes to the arrays that it is given."""

import numpy as np
import pytest

from gpusocp import lasso
from gpusocp.sources import arrays
from tests.checks import host
from tests.models.checks import assert_lasso_optimal

SAMPLES, BLOCK_WIDTH = 60, 100


@pytest.mark.parametrize("last_width", [2, 1])
def test_a_warm_start_on_the_last_block_of_columns_leaves_x_alone(backend, to_backend, monkeypatch, last_width):
    for limit in ("VIEW_ENTRIES", "DEVICE_ENTRIES"):
        monkeypatch.setattr(arrays, limit, SAMPLES * BLOCK_WIDTH)
    X = np.random.default_rng(0).standard_normal((2 * BLOCK_WIDTH + last_width, SAMPLES)).T
    y = X[:, 0] + X[:, -1]
    start = np.zeros(X.shape[1])
    start[-last_width:] = 1.0
    given = to_backend(X.copy(order="F"))
    result = lasso(given, y, 0.4 * SAMPLES, warm_start=start, backend=backend)
    assert np.array_equal(host(given), X)
    assert_lasso_optimal(result, X, y, False)
