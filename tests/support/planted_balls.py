"""Points and balls built around a known smallest ball, in awkward units."""

import numpy as np

from tests.support.checks import norm


def planted(seed):
    """Return centres, radii or None, and the least radius.

    The first few balls touch the unit sphere from inside, in directions whose convex hull holds 0, which makes that
    sphere optimal. The others lie at random depths inside it. All are then shifted, scaled and shuffled.
    """
    rng = np.random.default_rng(seed)
    count = rng.choice([5, 40, 400, 3000])
    dimension = rng.choice([1, 2, 3, 8, 25, 90])
    units = 10 ** (rng.uniform(-6, 6, dimension) * (rng.random(dimension) < rng.choice([0, 0, 0.2, 1])))
    directions = rng.standard_normal((count, dimension)) * units
    touching = rng.integers(2, min(count, dimension + 2) + 1)
    directions[touching - 1] = -rng.random(touching - 1) @ directions[: touching - 1]
    directions /= norm(directions, axis=1, keepdims=True)
    depths = rng.choice([0, 1e-10, 1e-7, 1e-3, 1]) * rng.random(count)
    depths[:touching] = 0.0
    radii = rng.choice([0, 0, 1e-6, 0.9]) * rng.random(count)
    centers = directions * ((1 - radii) * (1 - depths))[:, None] + rng.choice([0, 1, 1e4]) * rng.random(dimension)
    scale = 10.0 ** rng.choice([-12, 0, 12, rng.uniform(-12, 12)])
    order = rng.permutation(count)
    return scale * centers[order], scale * radii[order] if radii.any() else None, scale
