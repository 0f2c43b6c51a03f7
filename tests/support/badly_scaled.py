"""Problems with a known value, whose cones or columns are badly scaled."""

from fractions import Fraction

import numpy as np
import scipy.sparse as sp

from gpusocp import Cones, Problem, StandardProblem
from tests.support.checks import norm


def products(q, linear, factors, rotated=False):
    """Minimise q'x where a'x ≤ b for each (a, b) in `linear`, and u·v ≥ w² for each (u, v, w) in `factors`.

    Each of u, v and w is the index of a variable, or None for the constant 1. Each product is the plain cone (u + v, u
    − v, 2w), as CVXPY writes it, or a rotated cone if `rotated`.
    """
    size = len(q)
    picks = sp.eye_array(size + 1, format="csr")[[size if j is None else j for uvw in factors for j in uvw]]
    mix = np.diag([1, 1, 2**0.5]) if rotated else np.array([[1, 1, 0], [1, -1, 0], [0, 0, 2]])
    rows = sp.kron(sp.eye_array(len(factors)), mix, format="csr") @ picks
    A = sp.vstack([sp.csr_array(np.reshape([a for a, _ in linear], (-1, size))), -rows[:, :size]])
    b = np.r_[[b for _, b in linear], rows[:, [size]].toarray()[:, 0]]
    return Problem(q, A, b, Cones(nonneg=len(linear), **{"rsoc" if rotated else "soc": [3] * len(factors)}))


def roots(count, budget):
    """Return the problem of maximising c'√x with Σx ≤ budget, as a minimisation, and its value."""
    c = np.random.default_rng(0).uniform(1, 10, count)
    total = np.repeat([1.0, 0.0], count)
    factors = [(j, None, count + j) for j in range(count)]
    return products(np.r_[np.zeros(count), -c], [(total, budget)], factors), -norm(c) * budget**0.5


def reciprocals(count, budget, rotated=False):
    """Return the problem of minimising Σ rⱼ/xⱼ with Σx ≤ budget, and its value."""
    r = np.random.default_rng(0).uniform(1, 10, count)
    total = np.repeat([1.0, 0.0], count)
    factors = [(j, count + j, None) for j in range(count)]
    return products(np.r_[np.zeros(count), r], [(total, budget)], factors, rotated), np.sqrt(r).sum() ** 2 / budget


def sixth_power(bound, *more):
    """Minimise t ≥ x⁶ with x ≥ bound, over (x, t, u, v): x² ≤ u, u² ≤ v·x and v² ≤ t."""
    return products([0, 1, 0, 0], [([-1, 0, 0, 0], -bound), *more], [(2, None, 0), (3, 0, 2), (1, None, 3)])


def cheap_square(price, rotated=False):
    """Maximise x − price·t with x² ≤ t."""
    return products([-1, price], [], [(1, None, 0)], rotated)


def as_standard(problem):
    """Return the dual of a `Problem` with neither P nor equations. Its value has the other sign."""
    return StandardProblem(problem.b, problem.A.T, -problem.q, problem.cones)


def least_squares(X, y):
    """Return min r'r with r = Xw − y, as CVXPY writes it, and its value in exact arithmetic."""
    count, width = X.shape
    rows = [[*map(Fraction, row)] for row in np.c_[X, y]]
    gram = np.array(rows).T @ np.array(rows)
    for k in range(width):
        gram = gram - np.outer(gram[:, k], gram[k]) / gram[k, k]
    A = sp.hstack([X, -sp.eye_array(count)])
    P = sp.diags_array(np.repeat([0.0, 2.0], [width, count]))
    return Problem(np.zeros(width + count), A, y, Cones(zero=count), P), float(gram[-1, -1])


def root_above(bound, root, rotated=False):
    """Minimise x with x ≥ bound and √x ≥ root, over (x, t)."""
    return products([1, 0], [([-1, 0], -bound), ([0, -1], -root)], [(0, None, 1)], rotated)


def reciprocal_below(bound, reciprocal, rotated=False):
    """Minimise x with x ≥ bound and 1/x ≤ reciprocal, over (x, t)."""
    return products([1, 0], [([-1, 0], -bound), ([0, 1], reciprocal)], [(0, 1, None)], rotated)
