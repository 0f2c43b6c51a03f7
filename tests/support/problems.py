"""Problems whose answers are known by construction."""

import numpy as np
import scipy.sparse as sp

from gpusocp import Cones, Problem, StandardProblem
from tests.support.checks import project

MIXED = Cones(zero=3, free=2, nonneg=6, soc=[1, 2, 3, 3, 7], rsoc=[2, 4])
DISC_A = np.array([[0.0, 0.0], [-1.0, 0.0], [0.0, -1.0]])


def disc(q=(-3.0, -4.0), bound=None):
    """Minimise q'x over the unit disc, and under x ≤ bound if that is given. By default x = (0.6, 0.8), value −5."""
    if bound is None:
        return Problem(q, DISC_A, [1, 0, 0], Cones(soc=[3]))
    return Problem(q, np.vstack([np.eye(2), DISC_A]), [bound, bound, 1, 0, 0], Cones(nonneg=2, soc=[3]))


def two_discs(distance, q=(0.0, 0.0)):
    """Minimise q'x over two unit discs, centred at 0 and (distance, 0). It is infeasible if distance > 2."""
    return Problem(q, np.vstack([DISC_A, DISC_A]), [1, 0, 0, 1, -distance, 0], Cones(soc=[3, 3]))


def _matrix(rng, shape, density):
    return sp.random_array(shape, density=density, rng=rng, data_sampler=rng.standard_normal, format="csr")


def _semidefinite(rng, order, density):
    factor = _matrix(rng, (order // 2, order), density)
    return (factor.T @ factor).tocsr()


def planted(seed, cones=MIXED, variables=10, quadratic=False, density=0.6):
    """Return a `Problem` built round a random primal-dual pair, and its optimal value."""
    rng = np.random.default_rng(seed)
    A = _matrix(rng, (cones.size, variables), density)
    x = rng.standard_normal(variables)
    w = rng.normal(size=cones.size)
    P = _semidefinite(rng, variables, density) if quadratic else None
    s = project(w, cones)
    Px = P @ x if quadratic else 0 * x
    q = -Px - A.T @ (s - w)
    return Problem(q, A, A @ x + s, cones, P), 0.5 * x @ Px + q @ x


def planted_standard(seed, cones=MIXED, equations=10, quadratic=False, density=0.6):
    """Return a `StandardProblem` built round a random primal-dual pair, and its optimal value."""
    rng = np.random.default_rng(seed)
    A = _matrix(rng, (equations, cones.size), density)
    y = rng.standard_normal(equations)
    w = rng.normal(size=cones.size)
    H = _semidefinite(rng, cones.size, density) if quadratic else None
    x = project(w, cones)
    Hx = H @ x if quadratic else 0 * x
    c = A.T @ y + (x - w) - Hx
    return StandardProblem(c, A, A @ x, cones, H), 0.5 * x @ Hx + c @ x


def with_matrices(problem, convert):
    """Return the same problem with its matrices converted."""
    if isinstance(problem, Problem):
        P = None if problem.P is None else convert(problem.P)
        return Problem(problem.q, convert(problem.A), problem.b, problem.cones, P)
    H = None if problem.H is None else convert(problem.H)
    return StandardProblem(problem.c, convert(problem.A), problem.b, problem.cones, H)


EVERY_KIND = Cones(zero=2, free=1, nonneg=3, soc=[3], rsoc=[4], exp=5, power=[0.1, 0.5, 0.7, 0.97])


ONLY_NONSYMMETRIC = Cones(exp=4, power=[0.3, 0.6])


def planted_nonsymmetric(cones, seed=0, standard=False, quadratic=False, density=1.0):
    """Return a problem of either form, whose cones may be exponential or power cones, and its optimal value.

    The projections of a random w onto K and of −w onto its dual are complementary. b and the cost are chosen to make
    them optimal. The quadratic term, if any, has rank 3.
    """
    rng = np.random.default_rng(seed)
    columns = cones.size // 3
    w = rng.standard_normal(cones.size)
    x = rng.standard_normal(columns)
    member = project(w, cones)
    multiplier = project(-w, cones, dual=True)
    A = rng.standard_normal((cones.size, columns)) * (rng.random((cones.size, columns)) < density)
    if density != 1:
        A = sp.csr_array(A)
    point = member if standard else x
    root = rng.standard_normal((3 * quadratic, len(point)))
    Q = root.T @ root if quadratic else None
    Qx = root.T @ (root @ point)
    if standard:
        cost = A @ x + multiplier - Qx
        problem = StandardProblem(cost, A.T, A.T @ member, cones, Q)
    else:
        cost = -(A.T @ multiplier) - Qx
        problem = Problem(cost, A, A @ x + member, cones, Q)
    return problem, (cost + 0.5 * Qx) @ point
