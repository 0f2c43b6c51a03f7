"""The elementary functions that the formulas of the exponential and power cones call, on every back end."""

import numpy as np

from gpusocp.backends import get_backend
from gpusocp.backends.nonsymmetric.tracing import _FUNCTIONS
from tests.support.checks import host


def elementary_functions(ops, x, y):
    size = ops.abs(x)
    exponentials = ops.exp(x), ops.expm1(x)
    logarithms = ops.log(size), ops.log1p(x)
    choices = ops.maximum(x, y), ops.minimum(x, y), ops.where(x < y, x, size)
    return size, ops.sqrt(size), *exponentials, *logarithms, *choices


def test_each_is_accurate_to_rounding_even_near_zero(backend):
    """Near 0, log(1 + x) and exp(x) − 1 lose all their digits, which the barriers need close to a cone's boundary."""
    kernels = get_backend(backend)
    sizes = np.array([1e-300, 1e-20, 1e-12, 1e-6, 0.3, 0.999])
    x = np.r_[sizes, -sizes, 40.0, np.nan, 1.0][:, None]
    y = np.r_[-sizes, sizes[::-1], 0.0, 1.0, np.nan][:, None]
    outputs = [kernels.xp.empty(x.shape) for _ in _FUNCTIONS]
    kernels.map_nonsymmetric(elementary_functions, [kernels.asarray(x), kernels.asarray(y)], outputs)
    for name, found, expected in zip(_FUNCTIONS, outputs, elementary_functions(np, x, y), strict=True):
        np.testing.assert_allclose(host(found), expected, rtol=1e-15, err_msg=name)
