"""Projections onto the exponential and power cones by plain bisection, to check the solver's answers with."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpusocp import Cones

HALVINGS = 64


def _bisect(is_above: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return, for each entry, the point of [low, high] at which `is_above` turns true."""
    for _ in range(HALVINGS):
        middle = 0.5 * (low + high)
        above = is_above(middle)
        low = np.where(above, low, middle)
        high = np.where(above, middle, high)
    return high


def _exponential(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Find the ray (ρ, 1, e^ρ) of the boundary on which the projection lies."""

    def is_above(angle: np.ndarray) -> np.ndarray:
        rho = np.sinh(angle)
        a = (rho - 1) * x + y
        b = x - rho * y
        decay = np.exp(-abs(rho))
        return np.where(rho > 0, a - b * decay**2, a * decay**2 - b) > z * decay * (rho * rho - rho + 1)

    ends = np.where(x > 0, 1 - y / x, -np.inf), np.where(y > 0, x / y, np.inf)
    rho = np.sinh(_bisect(is_above, *(np.arcsinh(end.clip(-1e30, 1e30)) for end in ends)))
    down = np.exp(-np.maximum(rho, 0))
    ray = np.array([rho * down, down, np.exp(np.minimum(rho, 0))])
    curved = ray * np.maximum((ray * [x, y, z]).sum(axis=0), 0) / (ray * ray).sum(axis=0)
    outside = np.where((x <= 0) & (y <= 0), [x, 0 * y, np.maximum(z, 0)], curved)
    return np.where((y > 0) & (y * np.exp(x / y) <= z), [x, y, z], outside)


def _power(x: np.ndarray, y: np.ndarray, z: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Find the fraction of z that the projection keeps, by the logarithm of its odds."""

    def point(odds: np.ndarray) -> np.ndarray:
        kept = z / (1 + np.exp(-odds))
        left = z / (1 + np.exp(odds))
        sides = []
        for side, product in ((x, alpha * kept * left), (y, (1 - alpha) * kept * left)):
            larger = 0.5 * (abs(side) + np.sqrt(side * side + 4 * product))
            sides.append(np.where(side >= 0, larger, product / larger))
        return np.array([*sides, kept])

    def is_above(odds: np.ndarray) -> np.ndarray:
        first, second, height = point(odds)
        return abs(height) > first**alpha * second ** (1 - alpha)

    return point(_bisect(is_above, np.full(len(x), -100.0), np.full(len(x), 100.0)))


def project_nonsymmetric(v: np.ndarray, cones: Cones, dual: bool = False) -> np.ndarray:
    """Project the entries of the exponential and power cones onto those cones, or onto their duals."""
    if dual:
        return v + project_nonsymmetric(-v, cones)
    exp, power = np.split(v.reshape(-1, 3), [cones.exp])
    with np.errstate(all="ignore"):
        return np.concatenate((_exponential(*exp.T).T, _power(*power.T, cones.power).T)).reshape(-1)
