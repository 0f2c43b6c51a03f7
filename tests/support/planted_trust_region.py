"""Trust-region subproblems built around a known minimiser, in awkward units."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from tests.support.checks import norm

KINDS = ("interior", "boundary", "indefinite", "nearly hard", "hard", "singular", "g = 0", "g = 0, convex", "H = 0")
FORMS = (np.asarray, sp.csr_array, aslinearoperator)


class Planted(NamedTuple):
    """A trust-region subproblem and its optimal value."""

    H: Any
    g: np.ndarray
    radius: float
    minimum: float


def planted(seed, orders=(1, 2, 3, 5, 10, 30, 80)):
    """Return a subproblem of the kind that the seed picks from `KINDS`.

    A minimiser x and a semidefinite M are drawn first. With H = M − λI and g = −Mx, the minimum is −½x'Mx − ½λ‖x‖².
    """
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    order = rng.choice(orders)
    basis = np.linalg.qr(rng.standard_normal((order, order)))[0] if rng.random() < 0.8 else np.eye(order)
    values = 10 ** rng.uniform(-rng.choice([1, 3, 6]), 0, order)
    values[0] *= {"nearly hard": 1e-7, "hard": 0, "singular": 0, "g = 0": 0}.get(kind, 1)
    units = 10 ** (rng.uniform(-6, 6, order) * (rng.random(order) < rng.choice([0, 1 / order, 0.3, 1])))
    M = (basis * values) @ basis.T * np.outer(units, units) * (kind != "H = 0")
    M = 0.5 * (M + M.T)
    x = rng.standard_normal(order) / (units if rng.random() < 0.7 else 1)
    least_curved = basis[:, 0] / units / norm(basis[:, 0] / units)
    if kind.startswith("g = 0"):
        x = norm(x) * least_curved
    g = np.zeros(order) if kind.startswith("g = 0") else -M @ x
    radius = norm(x)
    multiplier = 0.0
    if kind in ("interior", "singular", "g = 0, convex"):
        radius *= 10 ** rng.uniform(0, 3)
    elif kind == "boundary":
        multiplier = 10 ** rng.uniform(-3, 3) * (-g @ x) / radius**2
        g -= multiplier * x
    elif kind == "H = 0":
        multiplier = 1.0
        g = -x
    else:
        multiplier = 10 ** rng.uniform(-3, 2) * (least_curved**2 @ units**2)
        M = M - multiplier * np.eye(order)
    scale = 10.0 ** rng.choice([-12, 0, 12, rng.uniform(-12, 12)])
    minimum = 0.5 * (g @ x - multiplier * radius**2)
    return Planted(scale * M, scale * g, radius, scale * minimum)
