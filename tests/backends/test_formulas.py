"""Formulas give the same results as array code on every back end."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp.backends import get_backend, to_host


def mixed(ops, long, short, block_of_row, mask, weight, absent, flag):
    """A formula with every kind of argument and result: two lengths of vector, an index, a mask, scalars and sums."""
    chosen = ops.where(mask & (long < 1) | (long >= 2), 2 - long / weight, -short[block_of_row] * np.float64(3.0))
    assert absent is None
    return chosen, 1 / short if flag else short + 1, ops.dot(chosen, long), ops.largest(short), ops.count(short > 0)


@pytest.mark.parametrize("size", [0, 5, 3000])
@pytest.mark.parametrize("flag", [True, False])
def test_results_of_several_lengths(backend, size, flag):
    kernels = get_backend(backend)
    rng = np.random.default_rng(0)
    long = rng.standard_normal(size)
    short = rng.standard_normal(min(size, 7))
    block_of_row = rng.integers(0, max(len(short), 1), size)
    mask = rng.random(size) < 0.5
    results = kernels.evaluate(mixed, *map(kernels.asarray, (long, short, block_of_row, mask)), 4, None, flag)
    chosen = np.where(mask & (long < 1) | (long >= 2), 2 - long / 4, -3 * short[block_of_row])
    expected = chosen, 1 / short if flag else short + 1, chosen @ long, short.max(initial=0), (short > 0).sum()
    for got, wanted in zip(results, expected, strict=True):
        assert_allclose(to_host(got), wanted, rtol=1e-12)
    assert all(type(total) is float for total in results[2:])


def extremes(ops, v):
    """A formula of maxima and minima, which must pass a NaN on."""
    return ops.maximum(v, 0.0), ops.minimum(np.inf, v), ops.largest(v), ops.largest(-ops.abs(ops.where(v == v, v, 1.0)))


def test_nan_reaches_a_maximum(backend):
    kernels = get_backend(backend)
    v = np.linspace(-1.0, 1.0, 3000)
    v[1234] = np.nan
    clipped, same, largest, largest_negative = kernels.evaluate(extremes, kernels.asarray(v))
    assert_array_equal(to_host(clipped), np.maximum(v, 0.0))
    assert_array_equal(to_host(same), v)
    assert np.isnan(largest) and largest_negative == 0.0


def test_a_formula_is_one_launch_and_one_wait(standin):
    gpu = get_backend("cupy")
    v = gpu.xp.ones(3000)
    gpu.evaluate(extremes, v)
    with standin.counting() as counts:
        gpu.evaluate(extremes, v)
    assert (counts.launches, counts.synchronisations) == (1, 1)


@pytest.mark.parametrize("formula", [lambda ops, v: (v if v > 0 else -v,), lambda ops, v: (v[1:],)])
def test_what_a_kernel_cannot_do_is_refused(standin, formula):
    gpu = get_backend("cupy")
    with pytest.raises(TypeError, match="a formula can"):
        gpu.evaluate(formula, gpu.xp.ones(3))
