"""The arguments, size and equality of `Cones`."""

import numpy as np
import pytest

from gpusocp import Cones
from tests.support.problems import ONLY_NONSYMMETRIC


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"exp": -1}, ValueError, "exp must not be negative"),
        ({"exp": [3, 3]}, TypeError, "exp must be an integer"),
        ({"power": 0.5}, TypeError, "an exponent for each cone"),
        ({"power": ["a"]}, TypeError, "an exponent for each cone"),
        *(({"power": [0.5, bad]}, ValueError, f"below 1, but one is {bad}") for bad in (0.0, 1.0, 3.0, np.nan)),
    ],
)
def test_bad_cones_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        Cones(**arguments)


def test_cones_know_their_size_and_compare_by_value():
    assert (ONLY_NONSYMMETRIC.size, repr(ONLY_NONSYMMETRIC)) == (18, "Cones(exp=4, power=[0.3, 0.6])")
    assert ONLY_NONSYMMETRIC == Cones(exp=4, power=np.array([0.3, 0.6])) != Cones(exp=4, power=[0.3, 0.7])
