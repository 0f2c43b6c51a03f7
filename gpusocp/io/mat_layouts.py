"""The three layouts in which public collections store a problem in a MATLAB file, for `gpusocp.read`.

    SeDuMi            A (or At), b, c and a struct K    minimise c'x subject to Ax = b, x in the cones K
    Maros-Mészáros    P, q, r, A, l and u               minimise ½x'Px + q'x + r subject to l ≤ Ax ≤ u
    SuiteSparse LP    a struct Problem                  minimise c'x + z0 subject to Ax = b, lo ≤ x ≤ hi

`variables` is what `mat_container.load_variables` returns: the file's arrays by name. A struct appears both whole,
under its own name such as "K", and field by field, under names such as "K.q". `as_vector` and `as_matrix` convert and
validate an array, and name it in their errors. `ranged_problem` builds a `Problem` from lower ≤ Ax ≤ upper, and
`report_objective_as` makes its results give sign·(minimised value) + offset as the objective.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.aliases import HostArray
from ..cones import Cones
from ..problem import Problem, StandardProblem, report_objective_as
from ..validation import as_matrix, as_vector
from .ranged import ranged_problem
from .source import quoted

# The collections write an absent bound as 1e20, and some files have it a few rounding errors below that.
INFINITE_BOUND = 1e20 * (1 - 1e-9)
_UNSUPPORTED_CONES = {
    "K.s": "semidefinite blocks",
    "K.p": "power cones",
    **dict.fromkeys(("K.e", "K.ep", "K.ed"), "exponential cones"),
    **dict.fromkeys(("K.xcomplex", "K.ycomplex", "K.scomplex"), "complex variables"),
}

Variables = dict[str, Any]


def problem_from_variables(variables: Variables) -> Problem | StandardProblem:
    """Return the problem in a MATLAB file, whose layout is recognised by the names of its variables."""
    if "K" in variables:
        return _sedumi_problem(variables)
    if "Problem.A" in variables:
        return _suitesparse_lp(variables)
    # Either sign suffices, so that a file that lacks one of this layout's variables is told which.
    if "P" in variables or {"l", "u"} <= variables.keys():
        return _maros_meszaros_qp(variables)
    # The fields of structs would crowd the file's own variables out of the message.
    found = quoted(", ".join(name for name in variables if "." not in name), width=100)
    raise ValueError(
        f"expected the variables A (or At), b, c and K; or P, q, A, l and u; or a struct Problem; but found {found}"
    )


def _required(variables: Variables, name: str) -> Any:
    if name not in variables:
        raise ValueError(f"{name} is missing")
    return variables[name]


def _vector(variables: Variables, name: str, size: int, allow_infinite: bool = False) -> HostArray:
    return as_vector(_required(variables, name), name, size, allow_infinite=allow_infinite)


def _nonzero_entries(variables: Variables, name: str) -> HostArray:
    """Return the nonzero entries of a vector that may be absent. MATLAB users also write 0 or [] for "none"."""
    if name not in variables or 0 in variables[name].shape:
        return np.zeros(0)
    values = as_vector(variables[name], name)
    return values[values != 0]


def _optional_scalar(variables: Variables, name: str) -> float:
    """Return a single number, or 0 if the variable is absent or empty."""
    values = _nonzero_entries(variables, name)
    if len(values) > 1:
        raise ValueError(f"{name} must be one number, not {len(values)}")
    return float(values.sum())


def _sedumi_problem(variables: Variables) -> StandardProblem:
    """Return "minimise c'x subject to Ax = b with x in the cones K". The file may hold A or its transpose."""
    for field, what in _UNSUPPORTED_CONES.items():
        if len(_nonzero_entries(variables, field)):
            raise ValueError(f"{what} ({field}) are not supported")
    name = "At" if "At" in variables and "A" not in variables else "A"
    A = as_matrix(_required(variables, name), name)
    # Either axis may be that of the variables, so the longer one bounds the cones. `cones.size` is the length of x.
    cones = _sedumi_cones(variables, max_size=max(A.shape))
    if cones.size not in A.shape:
        raise ValueError(f"K.f, K.l, K.q and K.r describe {cones.size} variables, but {name} has shape {A.shape}")
    # SeDuMi accepts either orientation under either name, so the name decides only for a square matrix.
    if A.shape[1] != cones.size or (name == "At" and A.shape[0] == cones.size):
        A = A.T
    b = _vector_or_zeros(variables, "b", A.shape[0])
    c = _vector_or_zeros(variables, "c", A.shape[1])
    return StandardProblem(c, A, b, cones)


def _sedumi_cones(variables: Variables, max_size: int) -> Cones:
    """Return the cones of SeDuMi's struct K, none of which may be larger than `max_size`.

    K.f and K.l count the free and the nonnegative variables. K.q and K.r list the sizes of the second-order and the
    rotated cones. The variables come in that order, as they do in `Cones`.
    """
    free = _cone_sizes(variables, "K.f", max_size)
    nonneg = _cone_sizes(variables, "K.l", max_size)
    soc = _cone_sizes(variables, "K.q", max_size)
    rsoc = _cone_sizes(variables, "K.r", max_size)
    if (rsoc < 2).any():
        raise ValueError("each size in K.r must be at least 2")
    # K.f and K.l have no entries here if they are 0 or absent, and the sums turn that into 0.
    return Cones(free=int(free.sum()), nonneg=int(nonneg.sum()), soc=soc, rsoc=rsoc)


def _cone_sizes(variables: Variables, name: str, max_size: int) -> HostArray:
    """Return the nonzero sizes in a field of K as integers. MATLAB stores them as floats, so they are checked."""
    sizes = _nonzero_entries(variables, name)
    is_invalid = (sizes < 0) | (sizes > max_size) | (sizes != np.floor(sizes))
    if is_invalid.any():
        found = sizes[is_invalid][0]
        raise ValueError(f"{name} must hold whole numbers from 0 to {max_size}, the size of A, not {found:g}")
    return sizes.astype(np.int64)


def _vector_or_zeros(variables: Variables, name: str, size: int) -> HostArray:
    """Return a vector of this size. As in SeDuMi, a single 0 or [] stands for a vector of zeros."""
    if max(_required(variables, name).shape) <= 1 and len(_nonzero_entries(variables, name)) == 0:
        return np.zeros(size)
    return _vector(variables, name, size)


def _maros_meszaros_qp(variables: Variables) -> Problem:
    """Return "minimise ½x'Px + q'x + r subject to l ≤ Ax ≤ u"."""
    A = sp.csr_array(as_matrix(_required(variables, "A"), "A"))
    n_rows, n_variables = A.shape
    lower = _bound(variables, "l", n_rows, unbounded=-np.inf)
    upper = _bound(variables, "u", n_rows, unbounded=np.inf)
    q = _vector(variables, "q", n_variables)
    # P is passed as it is, since `Problem` checks it. A was converted because its rows must be selected first.
    problem = ranged_problem(q, A, lower, upper, P=_required(variables, "P"))
    report_objective_as(problem, sign=1.0, offset=_optional_scalar(variables, "r"))
    return problem


def _suitesparse_lp(variables: Variables) -> Problem:
    """Return "minimise c'x + z0 subject to Ax = b and lo ≤ x ≤ hi", written as (b, lo) ≤ (A; I)x ≤ (b, hi)."""
    A = sp.csr_array(as_matrix(variables["Problem.A"], "Problem.A"))
    n_rows, n_variables = A.shape
    b = _vector(variables, "Problem.b", n_rows)
    # Newer files of the collection keep everything but A and b in a nested struct.
    prefix = "Problem.aux." if "Problem.aux.c" in variables else "Problem."
    lower = _bound(variables, prefix + "lo", n_variables, unbounded=-np.inf)
    upper = _bound(variables, prefix + "hi", n_variables, unbounded=np.inf)
    c = _vector(variables, prefix + "c", n_variables)
    stacked = sp.vstack([A, sp.eye_array(n_variables)], format="csr")
    problem = ranged_problem(c, stacked, lower=np.r_[b, lower], upper=np.r_[b, upper])
    report_objective_as(problem, sign=1.0, offset=_optional_scalar(variables, prefix + "z0"))
    return problem


def _bound(variables: Variables, name: str, size: int, unbounded: float) -> HostArray:
    """Return a vector of bounds, in which entries of magnitude `INFINITE_BOUND` or more have become infinite.

    `unbounded` is −∞ for lower bounds and +∞ for upper bounds. The opposite infinity raises `ValueError`.
    """
    bound = _vector(variables, name, size, allow_infinite=True)
    bound = np.where(abs(bound) >= INFINITE_BOUND, np.copysign(np.inf, bound), bound)
    is_impossible = bound == -unbounded
    if is_impossible.any():
        raise ValueError(f"{name} is {-unbounded} at position {is_impossible.argmax()}, which nothing can satisfy")
    return bound
