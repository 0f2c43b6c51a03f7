"""The two forms in which a caller can state a problem: `Problem` and `StandardProblem`.

Both check their data and convert it to float64. Their attributes are always on the host, but a matrix that came from a
GPU is *resident*: it stays there, and is downloaded only if its attribute is read. The functions at the end give the
rest of the package what a problem keeps private, such as a resident matrix or the constant term of its objective.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .backends import HostArray, is_sparse, on_device, to_host
from .backends.cupy import resident
from .cones import Cones
from .validation import TRIANGLE_TOL_OF_LARGEST, as_matrix, as_symmetric, as_vector, is_operator


def checked_matrix(value: Any, name: str, order: int | None = None) -> Any:
    """Return a caller's matrix, checked and as float64. If an `order` is given, it must be symmetric of that order.

    A matrix on a GPU is checked there and stays there. If it fails those strict checks, it goes through the host's,
    which either accept it as a host matrix or raise an error that calls it `name` and says what is wrong.
    """
    if on_device(value) and not is_operator(value):
        # Each of these two calls returns None if its check fails. The second allows an asymmetry of only this fraction
        # of the largest entry, so that it cannot accept a triangle that the host would refuse.
        matrix = resident.checked_device_matrix(value)
        if matrix is not None and order is not None:
            is_right_shape = matrix.shape == (order, order)
            matrix = resident.symmetric_part(matrix, TRIANGLE_TOL_OF_LARGEST) if is_right_shape else None
        if matrix is not None:
            return matrix
    return as_matrix(value, name) if order is None else as_symmetric(value, name, order)


class _ProblemBase:
    """What both forms share: the matrix A, the cones, and how results are reported.

    A host matrix is an ordinary attribute. A resident one is in `_resident`, under its name "A", "P" or "H", and the
    `cached_property` of that name downloads it. The reported objective is `_sign`·(minimised value) + `_offset`.
    """

    names: list[str] | None = None  # of the variables, where a file gives them
    _sign = 1.0
    _offset = 0.0
    _resident: dict[str, Any] = {}  # noqa: RUF012  (an instance replaces this shared default, and never changes it)

    def __init__(self, A: Any, cones: Cones, cone_axis: int, other_data: tuple[Any, ...]) -> None:
        """Check and store A, whose axis `cone_axis` has an entry for each entry of the cones.

        `other_data` is the caller's other arrays, which are only asked whether they are on a GPU.
        """
        if not isinstance(cones, Cones):
            raise TypeError(f"cones must be a gpusocp.Cones, not a {type(cones).__name__}")
        self.cones = cones
        self._store_matrix("A", checked_matrix(A, "A"))
        # SciPy's operators always have this attribute, so for them a lack shows only at the first such product.
        if is_operator(A) and not hasattr(A, "rmatvec"):
            raise TypeError("A is an operator without rmatvec; the solver needs products with its transpose")
        length = stored_matrix(self, "A").shape[cone_axis]
        if cones.size != length:
            axis_name = ("rows", "columns")[cone_axis]
            raise ValueError(f"cones have {cones.size} entries, but A has {length} {axis_name}")
        self._on_device = any(on_device(value) for value in (A, *other_data))

    def _store_matrix(self, name: str, matrix: Any) -> None:
        """Keep a checked matrix, or None, as a resident matrix or as an attribute."""
        if on_device(matrix) and not is_operator(matrix):
            self._resident = self._resident | {name: matrix}
        else:
            # This hides the `cached_property` of that name, so nothing is downloaded.
            setattr(self, name, matrix)

    def _download(self, name: str) -> Any:
        """Return a resident matrix in the host's form: a dense array, or a CSR array without stored zeros."""
        matrix: Any = to_host(self._resident[name])
        if is_sparse(matrix):
            matrix = sp.csr_array(matrix)
            matrix.eliminate_zeros()
        return matrix

    @cached_property
    def A(self) -> Any:
        """The constraint matrix, on the host."""
        return self._download("A")

    def __repr__(self) -> str:
        rows, columns = stored_matrix(self, "A").shape
        return f"{type(self).__name__}({columns} variables, {rows} rows, {self.cones})"


class Problem(_ProblemBase):
    """Minimise ½x'Px + q'x subject to Ax + s = b with s in `cones`.

    Parameters
    ----------
    q : array_like of shape (n,)
        The linear cost.
    A : array_like, sparse matrix or LinearOperator of shape (m, n)
        The constraint matrix. An operator needs both `matvec` and `rmatvec`.
    b : array_like of shape (m,)
        The right-hand side. An entry may be +inf on a nonnegative row, which then constrains nothing.
    cones : Cones
        The cones that hold the slack s, with m entries in all.
    P : array_like, sparse matrix or LinearOperator of shape (n, n), optional
        The quadratic cost: a full symmetric matrix, not one triangle, which is positive semidefinite.

    Raises
    ------
    TypeError
        If the data is not real numbers, or `cones` is not a `Cones`.
    ValueError
        For shapes that do not agree, a NaN, a misplaced infinity, or a P that is not symmetric.

    Notes
    -----
    The parameters become attributes, as float64 on the host. If any of them was on a GPU, results are returned there.

    Examples
    --------
    Minimise ½‖x‖² subject to x₀ + x₁ = 2.

    >>> from gpusocp import Cones, Problem, solve
    >>> problem = Problem(q=[0, 0], A=[[1, 1]], b=[2], cones=Cones(zero=1), P=[[1, 0], [0, 1]])
    >>> problem
    Problem(2 variables, 1 rows, Cones(zero=1))
    >>> print(solve(problem).x.round(4))
    [1. 1.]
    """

    def __init__(self, q: Any, A: Any, b: Any, cones: Cones, P: Any = None) -> None:
        super().__init__(A, cones, cone_axis=0, other_data=(q, b, P))
        n_variables = stored_matrix(self, "A").shape[1]
        self.q = as_vector(q, "q", n_variables)
        self.b = checked_rhs(b, cones)
        self._store_matrix("P", None if P is None else checked_matrix(P, "P", order=n_variables))

    @cached_property
    def P(self) -> Any:
        """The quadratic cost, on the host, or None."""
        return self._download("P")


class StandardProblem(_ProblemBase):
    """Minimise ½x'Hx + c'x subject to Ax = b with x in `cones`.

    Parameters
    ----------
    c : array_like of shape (n,)
        The linear cost.
    A : array_like, sparse matrix or LinearOperator of shape (m, n)
        The matrix of the equations. An operator needs both `matvec` and `rmatvec`.
    b : array_like of shape (m,)
        The right-hand side.
    cones : Cones
        The cones that hold x, with n entries in all.
    H : array_like, sparse matrix or LinearOperator of shape (n, n), optional
        The quadratic cost: a full symmetric matrix, not one triangle, which is positive semidefinite.

    Raises
    ------
    TypeError
        If the data is not real numbers, or `cones` is not a `Cones`.
    ValueError
        For shapes that do not agree, an entry that is not finite, or an H that is not symmetric.

    Notes
    -----
    The parameters become attributes, as float64 on the host. If any of them was on a GPU, results are returned there.

    Examples
    --------
    Minimise x₀ subject to x₁ = 3, x₂ = 4 and x₀ ≥ ‖(x₁, x₂)‖.

    >>> from gpusocp import Cones, StandardProblem, solve
    >>> problem = StandardProblem(c=[1, 0, 0], A=[[0, 1, 0], [0, 0, 1]], b=[3, 4], cones=Cones(soc=[3]))
    >>> print(solve(problem).x.round(4))
    [5. 3. 4.]
    """

    def __init__(self, c: Any, A: Any, b: Any, cones: Cones, H: Any = None) -> None:
        super().__init__(A, cones, cone_axis=1, other_data=(c, b, H))
        n_rows, n_variables = stored_matrix(self, "A").shape
        self.c = as_vector(c, "c", n_variables)
        self.b = as_vector(b, "b", n_rows)
        self._store_matrix("H", None if H is None else checked_matrix(H, "H", order=n_variables))

    @cached_property
    def H(self) -> Any:
        """The quadratic cost, on the host, or None."""
        return self._download("H")


def stored_matrix(problem: _ProblemBase, name: str) -> Any:
    """Return the matrix "A", "P" or "H" without downloading it, so that it may be on a GPU."""
    return problem._resident[name] if name in problem._resident else getattr(problem, name)


def checked_rhs(value: Any, cones: Cones) -> HostArray:
    """Return the b of a `Problem`, which may be +inf on nonnegative rows only."""
    b = as_vector(value, "b", cones.size, allow_infinite=True)
    first_nonneg = cones.zero + cones.free  # the rows of these two kinds come first
    nonneg = slice(first_nonneg, first_nonneg + cones.nonneg)
    is_invalid = np.isinf(b)
    is_invalid[nonneg] &= b[nonneg] < 0  # there only −inf stays invalid
    if is_invalid.any():
        row = int(is_invalid.argmax())
        raise ValueError(f"b has {b[row]} at position {row}; only +inf, on a nonnegative row, can be satisfied")
    return b


def report_objective_as(problem: _ProblemBase, sign: float, offset: float) -> None:
    """Make results give sign·(minimised value) + offset, for a file that maximises or has a constant term."""
    problem._sign = sign
    problem._offset = offset


def objective_constant(problem: _ProblemBase) -> float:
    """Return the constant term of the objective, with the sign that it has in the minimised value."""
    return problem._sign * problem._offset


def reported_objective(problem: _ProblemBase, minimised: float) -> float:
    """Return the objective as the caller states it."""
    return problem._sign * minimised + problem._offset


def came_from_device(problem: _ProblemBase) -> bool:
    """Whether any of the caller's data was on a GPU, where results then go too."""
    return problem._on_device
