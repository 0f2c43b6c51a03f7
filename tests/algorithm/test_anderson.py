"""Anderson acceleration of a fixed-point iteration."""

import numpy as np

from gpusocp.algorithm.anderson import AndersonAcceleration
from gpusocp.backends import get_backend


def test_extrapolation_speeds_up_a_slow_linear_iteration():
    rates = np.array([0.9, 0.8])
    anderson = AndersonAcceleration(get_backend("numpy"))
    mixed = np.ones(2)
    for _ in range(12):
        (mixed,) = anderson.extrapolate((rates - 1) * mixed, [rates * mixed])
    assert np.linalg.norm(mixed) < 0.01 * np.linalg.norm(rates**12)
