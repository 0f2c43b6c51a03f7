"""Problems with a planted solution, written in extreme units. The optimal value is known by construction."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpusocp import Cones, Problem, StandardProblem
from tests.support.checks import norm, project

KINDS = ("linear", "quadratic", "no q", "no b", "no cost", "linear, no b", "zero optimum")


class Case(NamedTuple):
    """A problem, the kind of `KINDS` that it is, and its optimal value."""

    problem: Problem | StandardProblem
    kind: str
    value: float
    rounding: float  # what cannot be told from 0, given the size of the planted data

    def is_right(self, objective):
        return bool(abs(objective - self.value) <= 1e-6 * abs(self.value) + self.rounding)


def _cones(rng):
    zero = rng.integers(0, 3)
    nonneg = rng.integers(1, 10)
    return Cones(zero, 0, nonneg, rng.integers(2, 6, rng.integers(0, 4)), rng.integers(3, 5, rng.integers(0, 2)))


def _planted(rng, kind, cones):
    """Return q, A, b and P of a `Problem`, and x, s and y that solve it."""
    size = int(rng.integers(2, 10))
    A = rng.standard_normal((cones.size, size)) * (rng.random((cones.size, size)) < rng.choice([0.4, 1.0]))
    x = rng.standard_normal(size)
    w = rng.standard_normal(cones.size)
    s = project(w, cones)
    y = project(-w, cones, dual=True)
    P = np.zeros((size, size))
    if kind in ("quadratic", "no q", "no b", "zero optimum"):
        factor = rng.standard_normal((rng.integers(1, size + 1), size))
        if kind == "zero optimum":
            factor -= np.outer(factor @ x, x) / (x @ x)
        P = factor.T @ factor
    if kind in ("no cost", "zero optimum"):
        y = 0 * y
    if kind == "no q" and y.any():
        A -= np.outer(y, P @ x + A.T @ y) / (y @ y)
    if kind == "no b":
        A -= np.outer(A @ x + s, x) / (x @ x)
    if kind == "linear, no b":
        x = 0 * x
        s = 0 * s
    has_q = not (kind == "zero optimum" or (kind == "no q" and y.any()))
    has_b = kind != "no b"
    return has_q * (-P @ x - A.T @ y), A, has_b * (A @ x + s), P, (x, s, y)


def _factors(rng, count, decades):
    """Return random factors of up to 10^±decades, either for all entries or for about a fifth of them."""
    return 10.0 ** (rng.uniform(-decades, decades, count) * (rng.random(count) < rng.choice([0.2, 1.0])))


def scaled_problem(seed):
    """Return a `Case` whose objective is multiplied by up to 1e±12, and single variables and cones by up to 1e±6.

    Half of the linear ones are given as their dual, which is a `StandardProblem`.
    """
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    cones = _cones(rng)
    q, A, b, P, (x, s, y) = _planted(rng, kind, cones)
    weight = 10.0 ** rng.choice([-12, 0, 12, rng.uniform(-12, 12)])
    rounding = 1e-12 * weight * (1 + norm(x) + norm(s)) * (1 + norm(y) + norm(P) * norm(x))
    sizes = [1] * (cones.zero + cones.nonneg) + [*cones.soc, *cones.rsoc]
    rows = np.repeat(_factors(rng, len(sizes), 6), sizes)
    columns = _factors(rng, len(x), 6)
    value = 0.5 * x @ P @ x + q @ x
    store = sp.csr_array if rng.random() < 0.5 else np.array
    q = weight * columns * q
    A = rows[:, None] * A * columns
    b = rows * b
    if P.any():
        return Case(
            Problem(q, store(A), b, cones, store(weight * np.outer(columns, columns) * P)),
            kind,
            weight * value,
            rounding,
        )
    if rng.random() < 0.5:
        return Case(Problem(q, store(A), b, cones), kind, weight * value, rounding)
    dual = Cones(0, cones.zero, cones.nonneg, cones.soc, cones.rsoc)
    return Case(StandardProblem(b, store(A.T), -q, dual), f"{kind}, standard", -weight * value, rounding)
