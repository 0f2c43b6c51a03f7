"""The two forms in which a caller can state a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from .backends import on_device
from .cones import Cones
from .validation import as_matrix, as_symmetric, as_vector, is_operator


class _Form:
    """Data checked and held on the host. The reported objective is `_sign`·value + `_offset`, as a file may ask."""

    _sign = 1.0
    _offset = 0.0

    def __init__(self, A: Any, cones: Cones, cone_axis: int, *others: Any) -> None:
        if not isinstance(cones, Cones):
            raise TypeError(f"cones must be a gpusocp.Cones, not a {type(cones).__name__}")
        self.cones = cones
        self.A = as_matrix(A, "A")
        if is_operator(A) and not hasattr(A, "rmatvec"):
            raise TypeError("A is an operator without rmatvec; the solver needs products with its transpose")
        if cones.size != self.A.shape[cone_axis]:
            side = ("rows", "columns")[cone_axis]
            raise ValueError(f"cones have {cones.size} entries, but A has {self.A.shape[cone_axis]} {side}")
        self._on_device = any(on_device(value) for value in (A, *others))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.A.shape[1]} variables, {self.A.shape[0]} rows, {self.cones})"


class Problem(_Form):
    """Minimise ½x'Px + q'x subject to Ax + s = b with s in `cones`.

    A and P may be dense, sparse or a `LinearOperator`. P is full, symmetric and positive semidefinite. An entry of b
    may be +inf on a nonnegative row, which then constrains nothing.
    """

    def __init__(self, q: Any, A: Any, b: Any, cones: Cones, P: Any = None) -> None:
        super().__init__(A, cones, 0, q, b, P)
        self.q = as_vector(q, "q", self.A.shape[1])
        self.b = as_bounds(b, cones)
        self.P = None if P is None else as_symmetric(P, "P", len(self.q))


class StandardProblem(_Form):
    """Minimise ½x'Hx + c'x subject to Ax = b with x in `cones`.

    A and H may be dense, sparse or a `LinearOperator`. H is full, symmetric and positive semidefinite.
    """

    def __init__(self, c: Any, A: Any, b: Any, cones: Cones, H: Any = None) -> None:
        super().__init__(A, cones, 1, c, b, H)
        self.c = as_vector(c, "c", self.A.shape[1])
        self.b = as_vector(b, "b", self.A.shape[0])
        self.H = None if H is None else as_symmetric(H, "H", len(self.c))


def as_bounds(value: Any, cones: Cones) -> np.ndarray:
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


def reported_objective(problem: _Form, minimised: float) -> float:
    """Return the objective as the caller states it."""
    return problem._sign * minimised + problem._offset


def came_from_device(problem: _Form) -> bool:
    """Whether any of the caller's data was on a GPU, where results then go too."""
    return problem._on_device
