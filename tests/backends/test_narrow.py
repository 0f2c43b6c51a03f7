"""The products with an int16 matrix, against float64 arithmetic."""

import numpy as np
import pytest

from gpusocp.backends import get_backend
from tests.support.checks import host, norm


@pytest.mark.parametrize(("n_rows", "length", "count"), [(1, 1, 1), (5, 3, 0), (9, 33, 6), (40, 700, 37), (3, 5000, 3)])
def test_products_with_selected_rows(backend, to_backend, n_rows, length, count):
    rng = np.random.default_rng(count)
    rows = rng.integers(-32767, 32768, (n_rows, length)).astype(np.int16)
    selected = rng.permutation(n_rows)[:count]
    weights = rng.standard_normal(count)
    vector = rng.standard_normal(length)
    kernels = get_backend(backend).narrow_kernels()
    given = [to_backend(part) for part in (rows, selected)]

    chosen = rows[selected].astype(float)
    # float32 rounds each term, so errors are measured against the sizes of the terms.
    size = norm(chosen)
    dots = host(kernels.dots(*given, to_backend(vector)))
    assert norm(dots - chosen @ vector) <= 1e-5 * size * norm(vector)
    total = host(kernels.weighted_sum(*given, to_backend(weights)))
    assert norm(total - weights @ chosen) <= 1e-5 * size * norm(weights)
    out = to_backend(np.full(length, np.nan))
    kernels.normal_product(*given, to_backend(weights))(to_backend(vector), out)
    product = host(out)
    expected = (weights * (chosen @ vector)) @ chosen
    assert norm(product - expected) <= 1e-4 * norm(expected)
    assert dots.dtype == total.dtype == np.float64


def test_threads_share_the_rows(cpu_backend):
    rng = np.random.default_rng(0)
    rows = rng.integers(-3, 4, (1203, 1000)).astype(np.int16)
    vector = rng.integers(-1, 2, 1000).astype(float)
    selected = np.arange(1, 1203)
    product = np.empty(1000)
    get_backend(cpu_backend).narrow_kernels().normal_product(rows, selected, np.ones(1202))(vector, product)
    # These integers are small enough for float32 to add exactly.
    assert np.array_equal(product, (rows[1:] @ vector) @ rows[1:])


def test_the_normal_product_allocates_and_waits_for_nothing(standin):
    gpu = get_backend("cupy")
    rows = gpu.asarray(np.ones((20, 30), np.int16))
    product = gpu.narrow_kernels().normal_product(rows, gpu.xp.arange(20), gpu.xp.ones(20))
    vector = gpu.xp.ones(30)
    out = gpu.xp.empty(30)
    with standin.counting() as counts:
        product(vector, out)
    assert (counts.allocations, counts.synchronisations) == (0, 0)
    assert np.array_equal(out.get(), np.full(30, 600.0))
