"""Optimality of enclosing balls and Lassos, recomputed from first principles."""

import numpy as np
import scipy.sparse as sp

from tests.support.checks import host, norm

# Settings that stop a model early, each with the status that it must then report.
EARLY_EXITS = [
    ({"max_iter": 0}, "iteration_limit"),
    ({"max_iter": 1}, "iteration_limit"),
    ({"time_limit": 1e-6}, "time_limit"),
    ({"callback": lambda iteration: True}, "interrupted"),
]


def assert_encloses(result, centers, radii=None):
    """Check that the radius is max ‖cᵢ − centre‖ + rᵢ and that the weights prove the lower bound. Return the bound."""
    centers = np.asarray(centers, dtype=float)
    radii = np.zeros(len(centers)) if radii is None else np.asarray(radii, dtype=float)
    farthest_distance = (norm(centers - host(result.center), axis=1) + radii).max()
    assert abs(result.radius - farthest_distance) <= 1e-13 * farthest_distance
    support = host(result.support)
    weights = host(result.weights)
    assert (np.diff(support) > 0).all() and (weights > 0).all() and abs(weights.sum() - 1) < 1e-12
    # Average (R − rᵢ)² ≥ ‖z − cᵢ‖² with the weights, and solve for R.
    points = centers[support] - centers[support[0]]
    sizes = radii[support]
    spread = weights @ (norm(points - weights @ points, axis=1) ** 2 - (sizes - weights @ sizes) ** 2)
    bound = weights @ sizes + np.sqrt(max(spread, 0.0))
    assert result.lower_bound <= bound * (1 + 1e-12)
    return bound


def assert_smallest(result, centers, radii=None, tol=1e-8):
    """Check that the ball is optimal, and that its radius is within `tol` of the recomputed lower bound."""
    assert result.status == "optimal", result
    assert result.radius - assert_encloses(result, centers, radii) <= tol * result.radius


def assert_objective(result, X, y, square_root):
    """Check that a Lasso's objective is that of its coefficients. Return the residual y − Xw − b."""
    coef = host(result.coef)
    residual = y - X @ coef - result.intercept
    value = (norm(residual) if square_root else 0.5 * residual @ residual) + result.alpha * abs(coef).sum()
    assert abs(result.objective - value) <= 1e-10 * value
    return residual


def assert_lasso_optimal(result, X, y, square_root, intercept=False):
    """Check a Lasso's optimality conditions: |X'u| ≤ α, with X'u = α·sign(w) on the support.

    u is the residual, which is normalised if `square_root` and must then not be 0.
    """
    assert result.status == "optimal", result
    assert result.gap < 1e-8
    residual = assert_objective(result, X, y, square_root)
    coef = host(result.coef)
    Xtu_over_alpha = X.T @ (residual / norm(residual) if square_root else residual) / result.alpha
    # An error of ε in the objective allows one of about √ε in X'u, unless polishing ran on dense columns.
    slack = 1e-4 if sp.issparse(X) else 1e-6
    assert abs(Xtu_over_alpha).max() < 1 + slack
    assert abs(Xtu_over_alpha[coef != 0] - np.sign(coef[coef != 0])).max(initial=0) < slack
    if intercept:
        assert abs(residual.mean()) < 1e-9 * norm(y)
    else:
        assert result.intercept == 0


def regression(samples, features, used=5, density=None, seed=0):
    """Return X and a noisy y that depends on `used` of its columns. X is sparse if `density` is given."""
    rng = np.random.default_rng(seed)
    if density is None:
        X = rng.standard_normal((samples, features))
    else:
        X = sp.random_array((samples, features), density=density, format="csc", rng=rng)
    coef = np.zeros(features)
    coef[rng.choice(features, used, replace=False)] = rng.uniform(1, 2, used) * rng.choice((-1, 1), used)
    return X, X @ coef + 0.1 * rng.standard_normal(samples)


def layouts(matrix):
    """Return the matrix in each memory layout and type, by name.

    It must hold small integers, so that none is rounded.
    """
    wide = np.zeros((2 * len(matrix), 2 * matrix.shape[1]))
    wide[::2, ::2] = matrix
    frozen = matrix.copy()
    frozen.flags.writeable = False
    return {
        "Fortran": np.asfortranarray(matrix),
        "float32": matrix.astype(np.float32),
        "Fortran float32": np.asfortranarray(matrix, np.float32),
        "strided": wide[::2, ::2],
        "padded rows": np.hstack((matrix, matrix))[:, : matrix.shape[1]],
        "reversed": matrix[::-1, ::-1].copy()[::-1, ::-1],
        "float16": matrix.astype(np.float16),
        "int8": matrix.astype(np.int8),
        "big-endian": matrix.astype(">f8"),
        "list": matrix.tolist(),
        "read-only": frozen,
    }
