"""The three ways in which public collections lay out a problem in a MATLAB file."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..cones import Cones
from ..problem import Problem, StandardProblem, report_objective_as
from ..validation import as_matrix, as_vector
from .source import quoted

# The collections write an absent bound as 1e20, some of them a few roundings below it.
INFINITE_BOUND = 1e20 * (1 - 1e-9)
_UNSUPPORTED_CONES = {
    "K.s": "semidefinite blocks",
    "K.p": "power cones",
    **dict.fromkeys(("K.e", "K.ep", "K.ed"), "exponential cones"),
    **dict.fromkeys(("K.xcomplex", "K.ycomplex", "K.scomplex"), "complex variables"),
}

Variables = dict[str, Any]


def problem_from_variables(variables: Variables) -> Problem | StandardProblem:
    if "K" in variables:
        return _sedumi(variables)
    if "Problem.A" in variables:
        return _bounded_lp(variables)
    if "P" in variables or {"l", "u"} <= variables.keys():
        return _ranged_qp(variables)
    found = quoted(", ".join(name for name in variables if "." not in name), width=100)
    raise ValueError(
        f"expected the variables A (or At), b, c and K; or P, q, A, l and u; or a struct Problem; but found {found}"
    )


def _get(variables: Variables, name: str) -> Any:
    if name not in variables:
        raise ValueError(f"{name} is missing")
    return variables[name]


def _vector(variables: Variables, name: str, size: int, allow_infinite: bool = False) -> np.ndarray:
    return as_vector(_get(variables, name), name, size, allow_infinite)


def _optional(variables: Variables, name: str) -> np.ndarray:
    """Return the nonzero entries of a vector. MATLAB users write 0 or [] for "none"."""
    if name not in variables or 0 in variables[name].shape:
        return np.zeros(0)
    values = as_vector(variables[name], name)
    return values[values != 0]


def _constant(variables: Variables, name: str) -> float:
    values = _optional(variables, name)
    if len(values) > 1:
        raise ValueError(f"{name} must be one number, not {len(values)}")
    return float(values.sum())


def _sedumi(variables: Variables) -> StandardProblem:
    for name, what in _UNSUPPORTED_CONES.items():
        if len(_optional(variables, name)):
            raise ValueError(f"{what} ({name}) are not supported")
    name = "At" if "At" in variables and "A" not in variables else "A"
    A = as_matrix(_get(variables, name), name)
    sizes = {field: _cone_sizes(variables, f"K.{field}", max(A.shape)) for field in "flqr"}
    if (sizes["r"] < 2).any():
        raise ValueError("each size in K.r must be at least 2")
    cones = Cones(free=int(sizes["f"].sum()), nonneg=int(sizes["l"].sum()), soc=sizes["q"], rsoc=sizes["r"])
    if cones.size not in A.shape:
        raise ValueError(f"K.f, K.l, K.q and K.r describe {cones.size} variables, but {name} has shape {A.shape}")
    # SeDuMi takes either orientation under either name, so the name decides only for a square matrix.
    if A.shape[1] != cones.size or (name == "At" and A.shape[0] == cones.size):
        A = A.T
    b, c = (_vector_or_zero(variables, name, size) for name, size in zip("bc", A.shape, strict=True))
    return StandardProblem(c, A, b, cones)


def _cone_sizes(variables: Variables, name: str, largest: int) -> np.ndarray:
    sizes = _optional(variables, name)
    bad = (sizes < 0) | (sizes > largest) | (sizes != np.floor(sizes))
    if bad.any():
        raise ValueError(f"{name} must hold whole numbers from 0 to {largest}, the size of A, not {sizes[bad][0]:g}")
    return sizes.astype(np.int64)


def _vector_or_zero(variables: Variables, name: str, size: int) -> np.ndarray:
    """SeDuMi reads a lone 0 as a vector of zeros."""
    if max(_get(variables, name).shape) <= 1 and not len(_optional(variables, name)):
        return np.zeros(size)
    return _vector(variables, name, size)


def _ranged_qp(variables: Variables) -> Problem:
    """Minimise ½x'Px + q'x + r subject to l ≤ Ax ≤ u."""
    A = sp.csr_array(as_matrix(_get(variables, "A"), "A"))
    lower, upper = _bounds(variables, "l", "u", A.shape[0])
    problem = ranged_problem(_vector(variables, "q", A.shape[1]), A, lower, upper, _get(variables, "P"))
    report_objective_as(problem, 1.0, _constant(variables, "r"))
    return problem


def _bounded_lp(variables: Variables) -> Problem:
    """Minimise c'x + z0 subject to Ax = b and lo ≤ x ≤ hi."""
    A = sp.csr_array(as_matrix(variables["Problem.A"], "Problem.A"))
    rows, columns = A.shape
    b = _vector(variables, "Problem.b", rows)
    # Newer files of the SuiteSparse collection keep everything but A and b in a nested struct.
    prefix = "Problem.aux." if "Problem.aux.c" in variables else "Problem."
    lower, upper = _bounds(variables, prefix + "lo", prefix + "hi", columns)
    stacked = sp.vstack([A, sp.eye_array(columns)], format="csr")
    problem = ranged_problem(_vector(variables, prefix + "c", columns), stacked, np.r_[b, lower], np.r_[b, upper])
    report_objective_as(problem, 1.0, _constant(variables, prefix + "z0"))
    return problem


def _bounds(variables: Variables, lower_name: str, upper_name: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    bounds = []
    for name, absent in ((lower_name, -np.inf), (upper_name, np.inf)):
        bound = _vector(variables, name, size, allow_infinite=True)
        bound = np.where(abs(bound) >= INFINITE_BOUND, np.copysign(np.inf, bound), bound)
        if (impossible := bound == -absent).any():
            raise ValueError(f"{name} is {-absent} at position {impossible.argmax()}, which nothing can satisfy")
        bounds.append(bound)
    return bounds[0], bounds[1]


def ranged_problem(q: np.ndarray, A: sp.csr_array, lower: np.ndarray, upper: np.ndarray, P: Any = None) -> Problem:
    """Rows are the equalities, then the finite upper bounds, then the finite lower bounds."""
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    rows = sp.vstack([A[equal], A[above], -A[below]], format="csr")
    cones = Cones(zero=int(equal.sum()), nonneg=int(above.sum() + below.sum()))
    return Problem(q, rows, np.r_[upper[equal], upper[above], -lower[below]], cones, P)
