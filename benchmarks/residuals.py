"""The quality of a returned point, recomputed from the data. Nothing here calls the solver's own code."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.sparse.linalg import lsqr

from gpusocp import Cones, Problem, StandardProblem

from .nonsymmetric import project_nonsymmetric

CERTIFICATE_TOLERANCE = 1e-6
_CHUNK_ENTRIES = 2**20


def _nonsymmetric_start(cones: Cones) -> int:
    return cones.size - 3 * (cones.exp + len(cones.power))


def rotation(cones: Cones) -> sp.csr_array:
    """The symmetric orthogonal matrix that turns the rotated cones into plain ones."""
    heads = _nonsymmetric_start(cones) - np.cumsum(cones.rsoc[::-1])
    diagonal = np.ones(cones.size)
    beside = np.zeros(cones.size - 1)
    diagonal[heads] = math.sqrt(0.5)
    diagonal[heads + 1] = -math.sqrt(0.5)
    beside[heads] = math.sqrt(0.5)
    return sp.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr")


def project(v: np.ndarray, cones: Cones, dual: bool = False) -> np.ndarray:
    """Project onto the cones, or onto their dual."""
    rotate = rotation(cones).dot if len(cones.rsoc) else np.array
    out = rotate(v)
    end = _nonsymmetric_start(cones)
    if end < len(v):
        out[end:] = project_nonsymmetric(out[end:], cones, dual)
    start = cones.zero + cones.free
    out[slice(cones.zero, start) if dual else slice(0, cones.zero)] = 0.0
    nonneg = out[start : start + cones.nonneg]
    conic = out[start + cones.nonneg : end]
    np.maximum(nonneg, 0.0, out=nonneg)
    if len(conic):
        sizes = np.concatenate((cones.soc, cones.rsoc))
        heads = np.cumsum(sizes) - sizes
        head = conic[heads]
        conic[heads] = 0.0
        radius = np.sqrt(np.add.reduceat(conic * conic, heads))
        height = np.maximum(0.5 * (head + radius), 0.0)
        conic *= np.repeat(np.where(radius <= head, 1.0, height / np.where(radius > 0, radius, 1.0)), sizes)
        conic[heads] = np.where(radius <= head, head, height)
    return rotate(out)


def _worst(*values: Any) -> float:
    return float(np.max(values))  # unlike max, this keeps NaN


def conic_residual(problem: Problem | StandardProblem, x: np.ndarray, s: np.ndarray, y: np.ndarray) -> float:
    """The largest of the four relative residuals: primal, dual, complementarity and gap."""
    A = problem.A
    b = problem.b
    if isinstance(problem, Problem):
        finite = np.isfinite(b)
        b, s, y, Ax = (np.where(finite, vector, 0.0) for vector in (b, s, y, A @ x))
        cost = problem.q
        Qx = np.zeros_like(x) if problem.P is None else problem.P @ x
        primal = Ax + s - b
        dual = Qx + cost + A.T @ y
        member = s
        multiplier = y
        bound = -b @ y
    else:
        cost = problem.c
        Qx = np.zeros_like(x) if problem.H is None else problem.H @ x
        primal = A @ x - b
        dual = Qx + cost - A.T @ y - s
        member = x
        multiplier = s
        bound = b @ y
    upper = 0.5 * x @ Qx + cost @ x
    lower = bound - 0.5 * x @ Qx
    return _worst(
        norm(primal) / (1 + norm(b)),
        norm(dual) / (1 + norm(cost) + norm(Qx)),
        norm(member - project(member - multiplier, problem.cones)) / (1 + norm(member) + norm(multiplier)),
        abs(upper - lower) / (1 + abs(upper) + abs(lower)),
    )


def proves_infeasibility(problem: Problem | StandardProblem, y: np.ndarray) -> bool:
    """Whether y is a Farkas ray, by a test that does not depend on the scale of y, A or b."""
    b = np.where(np.isfinite(problem.b), problem.b, 0.0)
    if isinstance(problem, Problem):
        y = np.where(np.isfinite(problem.b), project(y, problem.cones, dual=True), 0.0)
        progress = -b @ y
        error = norm(problem.A.T @ y)
    else:
        progress = b @ y
        error = norm(project(problem.A.T @ y, problem.cones))
    return bool(progress > 0 and error * abs(b).max() <= CERTIFICATE_TOLERANCE * progress * abs(problem.A).max())


def ball_residual(centers: Any, radii: np.ndarray | None, ball: Any) -> float:
    """The relative distance from the claimed radius to the one that its centre needs, or to a lower bound."""
    radii = np.zeros(len(centers)) if radii is None else radii
    step = max(1, _CHUNK_ENTRIES // centers.shape[1])
    needed = max(
        (norm(centers[first : first + step] - ball.center, axis=1) + radii[first : first + step]).max()
        for first in range(0, len(centers), step)
    )
    # Averaging ‖x − cᵢ‖² ≤ (R − rᵢ)² with any weights gives R ≥ mean(r) + √(var(c) − var(r)).
    points = np.asarray(centers[ball.support], dtype=float) - ball.center
    support_radii = radii[ball.support]
    weights = np.maximum(ball.weights, 0.0)
    weights /= weights.sum()
    mean_radius = weights @ support_radii
    spread = weights @ (norm(points - weights @ points, axis=1) ** 2 - (support_radii - mean_radius) ** 2)
    bound = mean_radius + math.sqrt(max(spread, 0.0))
    return _worst(needed - ball.radius, ball.radius - bound, 0.0) / (1 + ball.radius + bound)


def lasso_quality(X: Any, y: np.ndarray, alpha: float, coef: np.ndarray, square_root: bool) -> dict[str, float]:
    """The objective, and the relative duality gap at a dual point made from the coefficients alone."""
    support = np.flatnonzero(coef)
    columns = X[:, support]
    misfit = y - columns @ coef[support]
    objective = (norm(misfit) if square_root else 0.5 * misfit @ misfit) + alpha * abs(coef).sum()

    def bound_at(point: np.ndarray) -> float:
        point = point / max(1.0, abs(X.T @ point).max() / alpha, norm(point) if square_root else 0.0)
        return y @ point - (0.0 if square_root else 0.5 * point @ point)

    point = misfit / norm(misfit) if square_root else misfit
    bound = bound_at(point)
    if len(support):
        # The misfit alone gives a gap of first order in the coefficients' error; meeting the support's equations
        # exactly removes most of that.
        excess = alpha * np.sign(coef[support]) - columns.T @ point
        if sp.issparse(columns):
            correction = lsqr(columns.T, excess, atol=1e-14, btol=1e-14, conlim=0, iter_lim=5000)[0]
        else:
            correction = np.linalg.lstsq(columns.T, excess)[0]
        bound = max(bound, bound_at(point + correction))
    gap = abs(objective - bound) / (1 + abs(objective) + abs(bound))
    return {"objective": float(objective), "residual": float(gap), "nonzeros": len(support)}


def trust_region_residual(H: np.ndarray, g: np.ndarray, x: np.ndarray, tolerance: float) -> float:
    """The worst relative optimality condition for radius 1, or infinity if x is not the global minimiser."""
    Hx = H @ x
    length = norm(x)
    multiplier = max(0.0, -x @ (Hx + g) / length**2)
    shifted = H.copy()
    shifted[np.diag_indices_from(H)] += multiplier + tolerance * (1 + multiplier)
    try:
        scipy.linalg.cholesky(shifted.T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return math.inf
    stationarity = norm(Hx + multiplier * x + g) / (1 + norm(g) + norm(Hx))
    return _worst(stationarity, length - 1, multiplier * abs(1 - length) / (1 + multiplier))
