"""The duality gap of a Lasso relative to its objective, from the coefficients alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.linalg import lstsq
from scipy.sparse.linalg import lsqr

CORRECTION_STEPS = 300


def _least_change(matrix: Any, excess: np.ndarray) -> np.ndarray:
    """Return the shortest d with matrix·d = excess, or the least-squares one."""
    if sp.issparse(matrix):
        return lsqr(matrix, excess, atol=1e-6, btol=1e-6, conlim=0, iter_lim=CORRECTION_STEPS)[0]
    return lstsq(matrix, excess, cond=1e-12, lapack_driver="gelsy")[0]


def relative_gap(
    X: Any, y: np.ndarray, alpha: float, coef: np.ndarray, square_root: bool, group_size: int
) -> tuple[float, float]:
    """Return the objective and its gap. Groups are consecutive and of one size."""
    sizes = norm(coef.reshape(-1, group_size), axis=1)
    support = np.flatnonzero(np.repeat(sizes, group_size))
    columns = X[:, support]
    misfit = y - columns @ coef[support]
    objective = (norm(misfit) if square_root else 0.5 * misfit @ misfit) + alpha * sizes.sum()

    def bound_at(point: np.ndarray) -> float:
        dual_norm = norm((X.T @ point).reshape(-1, group_size), axis=1).max()
        point = point / max(1.0, dual_norm / alpha, norm(point) if square_root else 0.0)
        return y @ point - (0.0 if square_root else 0.5 * point @ point)

    point = misfit / norm(misfit) if square_root else misfit
    bound = bound_at(point)
    if len(support) and objective - bound > 1e-10 * objective:
        # The residual u alone gives a gap of first order in the coefficients' error. Most of that goes once u is moved
        # so that X_g'u has the component α along w_g, for each nonzero group g.
        directions = coef[support] / np.repeat(sizes[sizes > 0], group_size)
        along = sp.csr_array((directions, np.arange(len(support)), np.arange(0, len(support) + 1, group_size)))
        equations = along @ columns.T
        bound = max(bound, bound_at(point + _least_change(equations, alpha - equations @ point)))
    return float(objective), float(abs(objective - bound) / objective)
