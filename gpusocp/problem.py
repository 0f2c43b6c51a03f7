"""The two forms in which a caller can state a problem."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .backends import is_sparse, on_device, to_host
from .backends.cupy import resident
from .cones import Cones
from .validation import TRIANGLE_TOL_OF_LARGEST, as_matrix, as_symmetric, as_vector, is_operator


def checked_matrix(value: Any, name: str, order: int | None = None) -> Any:
    """Check a matrix where it lies. It must be symmetric if it has an `order`. The host names any fault."""
    matrix = resident.checked_device_matrix(value) if on_device(value) and not is_operator(value) else None
    if matrix is not None and order is not None:
        matrix = resident.symmetric_part(matrix, TRIANGLE_TOL_OF_LARGEST) if matrix.shape == (order, order) else None
    if matrix is not None:
        return matrix
    return as_matrix(value, name) if order is None else as_symmetric(value, name, order)


class _Form:
    """Checked data. The reported objective is `_sign`·value + `_offset`, as a file may ask.

    Its attributes are on the host. But a matrix from a GPU stays there, until its attribute is read.
    """

    names: list[str] | None = None  # of the variables, where a file gives them
    _sign = 1.0
    _offset = 0.0
    _resident: dict[str, Any] = {}  # noqa: RUF012  (replaced, never changed)

    def __init__(self, A: Any, cones: Cones, cone_axis: int, *others: Any) -> None:
        if not isinstance(cones, Cones):
            raise TypeError(f"cones must be a gpusocp.Cones, not a {type(cones).__name__}")
        self.cones = cones
        shape = self._hold("A", A).shape
        if is_operator(A) and not hasattr(A, "rmatvec"):
            raise TypeError("A is an operator without rmatvec; the solver needs products with its transpose")
        if cones.size != shape[cone_axis]:
            side = ("rows", "columns")[cone_axis]
            raise ValueError(f"cones have {cones.size} entries, but A has {shape[cone_axis]} {side}")
        self._on_device = any(on_device(value) for value in (A, *others))

    def _hold(self, name: str, value: Any, order: int | None = None) -> Any:
        matrix = None if value is None and order is not None else checked_matrix(value, name, order)
        if on_device(matrix) and not is_operator(matrix):
            self._resident = self._resident | {name: matrix}
        else:
            setattr(self, name, matrix)
        return matrix

    def _downloaded(self, name: str) -> Any:
        matrix = to_host(self._resident[name])
        if is_sparse(matrix):
            matrix = sp.csr_array(matrix)
            matrix.eliminate_zeros()
        return matrix

    @cached_property
    def A(self) -> Any:
        return self._downloaded("A")

    def __repr__(self) -> str:
        rows, columns = stored_matrix(self, "A").shape
        return f"{type(self).__name__}({columns} variables, {rows} rows, {self.cones})"


class Problem(_Form):
    """Minimise ½x'Px + q'x subject to Ax + s = b with s in `cones`.

    A and P may be dense, sparse or a `LinearOperator`. P is full, symmetric and positive semidefinite. An entry of b
    may be +inf on a nonnegative row, which then constrains nothing.
    """

    def __init__(self, q: Any, A: Any, b: Any, cones: Cones, P: Any = None) -> None:
        super().__init__(A, cones, 0, q, b, P)
        self.q = as_vector(q, "q", stored_matrix(self, "A").shape[1])
        self.b = checked_rhs(b, cones)
        self._hold("P", P, len(self.q))

    @cached_property
    def P(self) -> Any:
        return self._downloaded("P")


class StandardProblem(_Form):
    """Minimise ½x'Hx + c'x subject to Ax = b with x in `cones`.

    A and H may be dense, sparse or a `LinearOperator`. H is full, symmetric and positive semidefinite.
    """

    def __init__(self, c: Any, A: Any, b: Any, cones: Cones, H: Any = None) -> None:
        super().__init__(A, cones, 1, c, b, H)
        rows, columns = stored_matrix(self, "A").shape
        self.c = as_vector(c, "c", columns)
        self.b = as_vector(b, "b", rows)
        self._hold("H", H, columns)

    @cached_property
    def H(self) -> Any:
        return self._downloaded("H")


def stored_matrix(problem: _Form, name: str) -> Any:
    """Return A, P or H where it lies."""
    return problem._resident[name] if name in problem._resident else getattr(problem, name)


def checked_rhs(value: Any, cones: Cones) -> np.ndarray:
    """Return the b of a `Problem`, which may be +inf on nonnegative rows only."""
    b = as_vector(value, "b", cones.size, allow_infinite=True)
    bad = np.isinf(b)
    nonneg = slice(cones.zero + cones.free, cones.zero + cones.free + cones.nonneg)
    bad[nonneg] &= b[nonneg] < 0
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(f"b has {b[row]} at position {row}; only +inf, on a nonnegative row, can be satisfied")
    return b


def report_objective_as(problem: _Form, sign: float, offset: float) -> None:
    """Make results give sign·(minimised value) + offset, for a file that maximises or has a constant term."""
    problem._sign, problem._offset = sign, offset


def objective_constant(problem: _Form) -> float:
    """Return the constant term of the objective, with the sign that it has in the minimised value."""
    return problem._sign * problem._offset


def reported_objective(problem: _Form, minimised: float) -> float:
    """Return the objective as the caller states it."""
    return problem._sign * minimised + problem._offset


def came_from_device(problem: _Form) -> bool:
    """Whether any of the caller's data was on a GPU, where results then go too."""
    return problem._on_device
