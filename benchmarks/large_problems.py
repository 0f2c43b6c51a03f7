"""Generated problems of the kinds on which GPU conic solvers are compared. At size 1 each has about 3e5 nonzeros."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from gpusocp import Cones, Problem

Random = np.random.Generator
eye = sp.eye_array


def _scattered(rng: Random, rows: int, columns: int, per_row: int) -> sp.csr_array:
    """Return a sparse matrix with `per_row` Gaussian entries in random columns of each row."""
    values = rng.standard_normal(rows * per_row)
    places = rng.integers(columns, size=rows * per_row)
    return sp.csr_array((values, (np.arange(rows * per_row) // per_row, places)), shape=(rows, columns))


def _norms(G: Any, width: int, weight: float, q: np.ndarray, curvatures: np.ndarray) -> Problem:
    """Minimise ½x'diag(curvatures)x + q'x + weight·Σ‖(Gx)ᵢ‖, over consecutive groups of `width` rows."""
    count = G.shape[0] // width
    interleaved = np.column_stack((np.arange(count), count + np.arange(G.shape[0]).reshape(count, width))).ravel()
    A = -sp.block_array([[None, eye(count)], [G, None]], format="csr")[interleaved]
    P = sp.diags_array(np.pad(curvatures, (0, count)))
    return Problem(np.append(q, np.full(count, weight)), A, np.zeros(A.shape[0]), Cones(soc=[width + 1] * count), P)


def sqrt_lasso(rng: Random, size: float) -> Problem:
    """Minimise ‖Xw − y‖ + α‖w‖₁, over w, bounds on |w| and a bound on the norm."""
    samples = int(4000 * size)
    features = int(20000 * size)
    X = _scattered(rng, samples, features, 50)
    y = X @ (rng.standard_normal(features) * (rng.random(features) < 0.01)) + 0.3 * rng.standard_normal(samples)
    alpha = 0.2 * abs(y @ X).max() / np.linalg.norm(y)
    unit = eye(features)
    A = sp.block_array([[unit, -unit, None], [-unit, -unit, None], [None, None, -eye(1)], [-X, None, None]])
    q = np.concatenate((np.zeros(features), np.full(features, alpha), [1.0]))
    return Problem(q, A, np.append(np.zeros(2 * features + 1), -y), Cones(nonneg=2 * features, soc=[samples + 1]))


def group_lasso(rng: Random, size: float) -> Problem:
    """Minimise ½‖r‖² + α·Σ‖w_g‖ with r = Xw − y, over groups of 10 features."""
    samples = int(5000 * size)
    groups = int(2000 * size)
    features = 10 * groups
    X = _scattered(rng, samples, features, 50)
    truth = rng.standard_normal(features) * np.repeat(rng.random(groups) < 0.03, 10)
    y = X @ truth + 0.3 * rng.standard_normal(samples)
    alpha = 0.05 * np.linalg.norm((y @ X).reshape(groups, 10), axis=1).max()
    is_residual = np.repeat([0.0, 1.0], [features, samples])
    penalty = _norms(eye(features, features + samples), 10, alpha, 0 * is_residual, is_residual)
    A = sp.vstack([sp.hstack([X, -eye(samples), sp.csr_array((samples, groups))]), penalty.A])
    return Problem(penalty.q, A, np.append(y, penalty.b), Cones(zero=samples, soc=penalty.cones.soc), penalty.P)


def svm(rng: Random, size: float) -> Problem:
    """Minimise ½‖w‖² plus the hinge losses of a sparse linear classifier."""
    samples = int(10000 * size)
    features = int(4000 * size)
    X = _scattered(rng, samples, features, 25)
    labels = np.sign(X @ rng.standard_normal(features) + 2 * rng.standard_normal(samples))
    A = -sp.block_array([[sp.diags_array(labels) @ X, eye(samples)], [None, eye(samples)]])
    is_slack = np.repeat([0.0, 1.0], [features, samples])
    return Problem(
        is_slack, A, np.repeat([-1.0, 0.0], samples), Cones(nonneg=2 * samples), sp.diags_array(1 - is_slack)
    )


def volume_denoising(rng: Random, size: float) -> Problem:
    """Denoise a three-dimensional image of a ball and a slab by isotropic total variation."""
    side = round((40000 * size) ** (1 / 3))
    voxels = side**3
    unit = eye(side)
    step = sp.diags_array([np.append(-np.ones(side - 1), 0), np.ones(side - 1)], offsets=[0, 1])
    axes = (step, unit, unit), (unit, step, unit), (unit, unit, step)
    G = sp.vstack([sp.kron(sp.kron(first, second), third) for first, second, third in axes], format="csr")
    x, y, z = np.indices((side,) * 3) / side - 0.5
    noisy = ((x * x + y * y + z * z < 0.1) + 0.5 * (x > 0.2)).ravel() + 0.2 * rng.standard_normal(voxels)
    return _norms(G[np.arange(3 * voxels).reshape(3, voxels).T.ravel()], 3, 0.2, -noisy, np.ones(voxels))


def clustering(rng: Random, size: float) -> Problem:
    """Convex clustering of points in five dimensions, over the edges to each point's eight nearest neighbours."""
    count = int(3000 * size)
    points = 3 * rng.standard_normal((10, 5))[rng.integers(10, size=count)] + rng.standard_normal((count, 5))
    neighbours = KDTree(points).query(points, 9)[1][:, 1:].ravel()
    nodes = eye(count, format="csr")
    edges = nodes[np.arange(8 * count) // 8] - nodes[neighbours]
    return _norms(sp.kron(edges, eye(5)), 5, 0.4, -points.ravel(), np.ones(points.size))


def planted(rng: Random, size: float) -> Problem:
    """Cones of size 3 round a known solution. In a third each, s is 0, y is 0, or both are on the boundary."""
    count = int(30000 * size)
    A = _scattered(rng, 3 * count, int(1.2 * count), 4)
    axis = rng.standard_normal((count, 2))
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    kind = rng.integers(3, size=(count, 1))
    s_size, y_size = rng.uniform(0.2, 2, (2, count, 1))
    s = s_size * (kind != 0) * np.insert(axis * np.where(kind == 1, 0.5, 1), 0, 1.0, axis=1)
    y = y_size * (kind != 1) * np.insert(-axis * np.where(kind == 0, 0.5, 1), 0, 1.0, axis=1)
    return Problem(-(y.ravel() @ A), A, A @ rng.standard_normal(A.shape[1]) + s.ravel(), Cones(soc=[3] * count))


def portfolio(rng: Random, size: float) -> Problem:
    """The best long-only return within a bound on the risk, under a sparse factor model."""
    assets = int(20000 * size)
    factors = int(1000 * size)
    exposures = _scattered(rng, assets, factors, 10).T
    specific = sp.diags_array(rng.uniform(0.5, 2, assets))
    A = sp.vstack([np.ones((1, assets)), -eye(assets), sp.csr_array((1, assets)), -exposures, -specific])
    b = np.zeros(A.shape[0])
    b[0] = 1.0
    b[assets + 1] = 10 / np.sqrt(assets)
    return Problem(-rng.standard_normal(assets), A, b, Cones(zero=1, nonneg=assets, soc=[1 + factors + assets]))


def network_flow(rng: Random, size: float) -> Problem:
    """Flows within capacities on a random graph, at a cost that is linear on some arcs and quadratic on others."""
    nodes = int(8000 * size)
    arcs = int(60000 * size)
    tails = eye(nodes, format="csr")[rng.integers(nodes, size=arcs)]
    heads = rng.integers(nodes, size=arcs)
    incidence = (tails - eye(nodes, format="csr")[heads]).T
    capacities = rng.uniform(1, 10, arcs)
    b = np.concatenate((incidence @ (capacities * rng.random(arcs)), np.zeros(arcs), capacities))
    P = sp.diags_array(rng.random(arcs) * (rng.random(arcs) < 0.5))
    A = sp.vstack([incidence, -eye(arcs), eye(arcs)])
    return Problem(rng.uniform(1, 10, arcs), A, b, Cones(zero=nodes, nonneg=2 * arcs), P)


KINDS: dict[str, Callable[[Random, float], Problem]] = {
    kind.__name__: kind
    for kind in (sqrt_lasso, group_lasso, svm, clustering, planted, volume_denoising, portfolio, network_flow)
}


def make(name: str, size: float = 1.0, seed: int = 0) -> Problem:
    """Return the problem of this kind, size and seed."""
    return KINDS[name](np.random.default_rng(seed), size)
