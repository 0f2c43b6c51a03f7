"""Optimality and certificates recomputed from first principles. Nothing here calls the solver's own code."""

import os
from pathlib import Path

import numpy as np
import pytest

from benchmarks.nonsymmetric import project_nonsymmetric
from gpusocp import Problem

norm = np.linalg.norm


def data_file(name):
    """Return the path of a public problem, or skip the test, naming the folder."""
    folder = Path(os.environ.get("GPUSOCP_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
    if not (folder / name).exists():
        pytest.skip(f"{name} is not in {folder}; set GPUSOCP_DATA to the folder of public problems")
    return folder / name


def host(array):
    """Return a NumPy or CuPy array as a NumPy array."""
    return array.get() if hasattr(array, "get") else np.asarray(array)


def project_soc(v):
    """Project v onto the second-order cone v₀ ≥ ‖(v₁, …)‖."""
    radius = norm(v[1:])
    if radius <= v[0]:
        return v.copy()
    if radius <= -v[0]:
        return np.zeros_like(v)
    return 0.5 * (v[0] + radius) * np.concatenate(([1.0], v[1:] / radius))


def rotate(v):
    """Map a rotated cone to a plain one. The map is orthogonal and is its own inverse."""
    return np.concatenate(([(v[0] + v[1]) / np.sqrt(2), (v[0] - v[1]) / np.sqrt(2)], v[2:]))


def project(v, cones, dual=False):
    """Project onto the cones, or onto their dual."""
    out = np.array(v, dtype=float)
    start = cones.zero + cones.free
    out[slice(cones.zero, start) if dual else slice(0, cones.zero)] = 0.0
    out[start : start + cones.nonneg] = np.maximum(out[start : start + cones.nonneg], 0.0)
    start += cones.nonneg
    for size in cones.soc:
        out[start : start + size] = project_soc(out[start : start + size])
        start += size
    for size in cones.rsoc:
        out[start : start + size] = rotate(project_soc(rotate(out[start : start + size])))
        start += size
    if start < len(out):
        out[start:] = project_nonsymmetric(out[start:], cones, dual)
    return out


def residuals(problem, result):
    """Return the relative primal, dual, complementarity and gap residuals of a result, for either form of problem.

    `member` is the vector that must lie in K, and `multiplier` the one in its dual. Rows where b is infinite are left
    out, and must have y = 0.
    """
    x = host(result.x)
    s = host(result.s)
    y = host(result.y)
    A = problem.A
    b = problem.b
    if isinstance(problem, Problem):
        finite = np.isfinite(b)
        b = np.where(finite, b, 0.0)
        s = np.where(finite, s, 0.0)
        Ax = np.where(finite, A @ x, 0.0)
        assert not y[~finite].any()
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
    return (
        norm(primal) / (1 + norm(b)),
        norm(dual) / (1 + norm(cost) + norm(Qx)),
        norm(member - project(member - multiplier, problem.cones)) / (1 + norm(member) + norm(multiplier)),
        abs(upper - lower) / (1 + abs(upper) + abs(lower)),
    )


def assert_optimal(problem, result, tol=1e-8):
    """Check that the status is `optimal` and that the four recomputed residuals are below `tol`."""
    assert result.status == "optimal", result
    assert max(residuals(problem, result)) < tol


def assert_certificate(problem, result, tol=1e-6):
    """Check a certificate of infeasibility or unboundedness.

    The ray must lie in its cone and improve the objective, by `progress`. The `error` in its equation, such as ‖A'y‖,
    must be below `tol` times that progress, once both are divided by the size of their data.
    """
    A = problem.A
    cones = problem.cones
    size = abs(A).max() if hasattr(A, "__abs__") and min(A.shape) else 1.0
    inequality_form = isinstance(problem, Problem)
    if result.status == "primal_infeasible":
        y = host(result.y)
        data = np.where(np.isfinite(problem.b), problem.b, 0.0)
        if inequality_form:
            assert norm(y - project(y, cones, dual=True)) <= 1e-12 * norm(y)
            progress = -data @ y
            error = norm(A.T @ y)
        else:
            progress = data @ y
            error = norm(project(A.T @ y, cones))
    else:
        assert result.status == "dual_infeasible", result
        x = host(result.x)
        data, Q = (problem.q, problem.P) if inequality_form else (problem.c, problem.H)
        if inequality_form:
            error = norm(project(np.where(np.isfinite(problem.b), A @ x, 0.0), cones, dual=True))
        else:
            assert norm(x - project(x, cones)) <= 1e-12 * norm(x)
            error = norm(A @ x)
        progress = -data @ x
        error = error + (0.0 if Q is None else norm(Q @ x))
    assert progress > 0
    assert error * abs(data).max() <= tol * progress * (size or 1.0)


def assert_value(problem, result, value, may_round=False):
    """Check that a result is optimal, with this objective to six digits.

    With `may_round`, it may instead be `inaccurate` and blame float64. That is for problems whose exact solution, once
    rounded, can fail the four residuals.
    """
    assert result.objective == pytest.approx(value, rel=1e-6, abs=0)
    if may_round and result.status == "inaccurate":
        assert "float64 is the limit" in result.message and "escale" in result.message
    else:
        assert_optimal(problem, result)
