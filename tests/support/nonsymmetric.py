"""The exponential and power cones from their definitions. `alpha` is None for the exponential cone."""

import numpy as np


def is_member(v, alpha, dual=False):
    """Test the defining inequality on the rows of v, in extended precision."""
    x, y, z = np.asarray(v, np.longdouble).T
    with np.errstate(all="ignore"):
        if alpha is not None:
            x, y = (x / alpha, y / (1 - alpha)) if dual else (x, y)
            return (x >= 0) & (y >= 0) & (x**alpha * y ** (1 - alpha) >= abs(z))
        if dual:
            return np.where(x < 0, np.log(-x) + y / x - 1 <= np.log(z), (x == 0) & (y >= 0) & (z >= 0))
        return np.where(y > 0, np.log(y) + x / y <= np.log(z), (y == 0) & (x <= 0) & (z >= 0))


def is_near(v, alpha, dual, distance):
    """Whether a move by `distance`, towards the middle of the cone, takes each row into it."""
    inward = np.array([-1.0, 1.0, 1.0]) / np.sqrt(3) if alpha is None else np.array([1.0, 1.0, 0.0]) / np.sqrt(2)
    if alpha is None and not dual:
        inward = np.array([-1.0, 0.5, 1.0]) / 1.5
    return is_member(np.asarray(v, np.longdouble) + np.multiply.outer(distance, inward), alpha, dual)
