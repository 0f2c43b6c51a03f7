"""Four everyday CVXPY models, each built from a size and a seed."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def portfolio(size, seed=0):
    """Long-only weights for `size` assets under a factor model: a variance penalty and a cap on the volatility."""
    rng = np.random.default_rng(seed)
    factors = max(2, size // 100)
    loadings = sp.random_array((size, factors), density=0.5, rng=rng, data_sampler=rng.standard_normal).tocsc()
    specific = rng.uniform(0.1, 1.0, size)
    returns = rng.standard_normal(size)
    weights = cp.Variable(size, nonneg=True)
    risk = cp.hstack([loadings.T @ weights, cp.multiply(specific, weights)])
    equal_weight_volatility = np.linalg.norm(np.r_[loadings.sum(axis=0), specific]) / size
    constraints = [cp.sum(weights) == 1, cp.norm(risk) <= 2 * equal_weight_volatility]
    return cp.Problem(cp.Maximize(returns @ weights - cp.sum_squares(risk)), constraints)


def robust_least_squares(size, seed=0):
    """The worst case of ‖Ax − b‖ over perturbations of A with norm at most 1, for a dense A of 2·size × size."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((2 * size, size))
    b = A @ rng.standard_normal(size) + rng.standard_normal(2 * size)
    x = cp.Variable(size)
    return cp.Problem(cp.Minimize(cp.norm(A @ x - b) + cp.norm(x)))


def total_variation(size, seed=0):
    """Isotropic total-variation denoising of a size × size image of a disc and a bar."""
    rng = np.random.default_rng(seed)
    down, across = np.mgrid[0 : 1 : size * 1j, 0 : 1 : size * 1j]
    clean = (np.hypot(down - 0.4, across - 0.4) < 0.25) + 0.5 * (across > 0.75)
    noisy = clean + 0.2 * rng.standard_normal((size, size))
    image = cp.Variable((size, size))
    return cp.Problem(cp.Minimize(0.5 * cp.sum_squares(image - noisy) + 0.2 * cp.tv(image)))


def control(size, seed=0):
    """Bring a point mass to rest at the origin in `size` steps, with bounded thrust and speed, on little fuel."""
    rng = np.random.default_rng(seed)
    step = 20.0 / size
    position = cp.Variable((3, size + 1))
    velocity = cp.Variable((3, size + 1))
    thrust = cp.Variable((3, size))
    constraints = [
        position[:, 0] == rng.uniform(-10, 10, 3),
        velocity[:, 0] == rng.uniform(-1, 1, 3),
        position[:, -1] == 0,
        velocity[:, -1] == 0,
        velocity[:, 1:] == velocity[:, :-1] + step * thrust,
        position[:, 1:] == position[:, :-1] + step / 2 * (velocity[:, :-1] + velocity[:, 1:]),
        cp.norm(thrust, axis=0) <= 1,
        cp.norm(velocity, axis=0) <= 2,
    ]
    cost = cp.sum(cp.norm(thrust, axis=0)) + 0.01 * cp.sum_squares(position)
    return cp.Problem(cp.Minimize(step * cost), constraints)


MODELS = (portfolio, robust_least_squares, total_variation, control)
