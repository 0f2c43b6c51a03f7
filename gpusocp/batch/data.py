"""The caller's batch: checking its data, and handing out single problems.

Each problem is  min ½x'Px + q'x  subject to  Ax + s = b,  with s in the cones and A of shape (m, n). Each of q, A, b
and P is a `BatchArgument`: a shared value, a list, or an array with the problems along its first axis, as in
(n_problems, m, n). Its `values` is that array or list, and a shared value (`is_shared`) is a list of one.

Every problem must pass the checks of a single `Problem`. For an array, a screen first tests many problems at once and
marks those that might fail, and only these and the first get the full check. `check` of a `BatchArgument` runs both,
and its default screen marks the problems with a NaN or an infinity. `solve_batch` and the PyTorch and cvxpylayers
layers create a `BatchData`. The `np.*` calls dispatch to CuPy for its arrays, as `gpusocp.backends.aliases` explains.
"""

from __future__ import annotations

import time
from collections import Counter
from typing import Any

import numpy as np

from ..backends import Array
from ..backends.dense import array_namespace
from ..cones import Cones
from ..presolve import check_convex
from ..presolve.convexity import PRINTING_ERROR
from ..problem import Problem, checked_matrix, checked_rhs
from ..validation import as_vector, is_operator
from .arguments import BatchArgument, count_axes, has_nonfinite_entry

# Above this order a library factors each P faster than array code does all together, so P is not screened.
LARGEST_SCREENED = 200
# A P that is this close to its transpose, relative to its largest entry, passes the screen.
SYMMETRY_TOL = 1e-14
# The screen raises the diagonal of P by this fraction of itself, so that a singular P passes. `PRINTING_ERROR` is the
# relative negative curvature that the full check tolerates, and the screen must be stricter than that.
SCREEN_SHIFT = 0.1 * PRINTING_ERROR


def _are_positive_definite(matrices: Array) -> Array:
    """Return a mask of the matrices, of shape (n_problems, n, n), that have a Cholesky factor. They are overwritten.

    A library's batched Cholesky only says whether all have one, so the factors L are computed here, column by column:
    c = P[j:, j] − L[j:, :j]·L[j, :j]' and L[j:, j] = c/√c₀. A pivot c₀ ≤ 0 gives a NaN, which reaches the last entry.
    """
    for j in range(matrices.shape[1]):
        column = matrices[:, j:, j]
        if j > 0:  # the first column has no earlier ones to subtract
            column = column - (matrices[:, j:, :j] @ matrices[:, j, :j, None])[:, :, 0]
        matrices[:, j:, j] = column / np.sqrt(column[:, :1])
    return np.isfinite(matrices[:, -1, -1])


def _screen_quadratics(matrices: Array) -> Array:
    """Return a mask of the matrices, of shape (n_problems, n, n), that are not plainly finite, symmetric and convex.

    Matrices that are empty or too large to screen are all marked, which leaves them to the full check.
    """
    xp = array_namespace(matrices)
    n = matrices.shape[1]
    if not 0 < n <= LARGEST_SCREENED:
        return xp.ones(len(matrices), bool)
    asymmetry = abs(matrices - matrices.transpose(0, 2, 1)).max(axis=(1, 2))
    largest_entry = abs(matrices).max(axis=(1, 2))
    is_asymmetric = asymmetry > SYMMETRY_TOL * largest_entry
    # The product with I keeps only the diagonal. The tiny summand lets a row of zeros pass.
    shifted = matrices + xp.eye(n) * (SCREEN_SHIFT * matrices + np.finfo(float).tiny)
    return has_nonfinite_entry(matrices) | is_asymmetric | ~_are_positive_definite(shifted)


def _symmetric_part(matrices: Array) -> Array:
    """Return (M + M')/2 in float64, for a square matrix M or a stack of them."""
    matrices = matrices.astype(np.float64, copy=False)
    transposed = matrices.T if matrices.ndim == 2 else matrices.transpose(0, 2, 1)
    return 0.5 * (matrices + transposed)


def _holds_operator(argument: BatchArgument) -> bool:
    """Return whether any problem's value is an operator, which only a list or a shared value can be."""
    return isinstance(argument.values, list) and any(is_operator(value) for value in argument.values)


def _count_problems(batched_arguments: list[BatchArgument]) -> int:
    """Return the number of problems in the arguments that are not shared, or 1 if there are none. They must agree."""
    counts = {argument.name: len(argument.values) for argument in batched_arguments}
    least = min(counts.values(), default=1)
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"the numbers of problems differ ({listed}), so problem {least} is incomplete")
    return least


class BatchData:
    """Checked problems in the form of `Problem`, with the same cones and shapes. The arrays are left where they lie.

    Attributes
    ----------
    q, A, b, P, cones
        The data. P is None if the objective is linear.
    count
        The number of problems.
    shape
        (m, n).
    is_batched
        False if every argument is shared, so that there is one problem.
    on_device
        Whether any data lies on a GPU, in which case the results go there.
    is_explicit
        Whether the entries of all matrices are given, and none is an operator.
    seconds
        The time that the checks took, which counts against the time limit.
    """

    def __init__(self, q: Any, A: Any, b: Any, cones: Cones, P: Any = None, symmetrise_P: bool = False) -> None:
        """Check the arguments of `solve_batch`, one after another in the order q, A, b, P.

        An error names the first problem at fault in the first faulty argument, or no problem if that one is shared.

        With `symmetrise_P`, P is an array of shape (n_problems, n, n) that stands for its symmetric part. That is then
        formed for a few problems at a time, here and in `chunk.py`, so that the batch is never copied whole.
        """
        start = time.perf_counter()
        if not isinstance(cones, Cones):
            raise TypeError(f"cones must be a gpusocp.Cones, not a {type(cones).__name__}")
        self.cones = cones
        self._symmetrise_P = symmetrise_P
        self.q = BatchArgument("q", q, n_axes=1)
        self.A = BatchArgument("A", A, n_axes=2)
        self.b = BatchArgument("b", b, n_axes=1)
        self.P = None if P is None else BatchArgument("P", P, n_axes=2)
        arguments = [argument for argument in (self.q, self.A, self.b, self.P) if argument is not None]
        batched_arguments = [argument for argument in arguments if not argument.is_shared]
        self.is_batched = len(batched_arguments) > 0
        self.count = _count_problems(batched_arguments)
        n = self._count_variables()
        self.shape = cones.size, n

        # Each full check returns the value in float64, or raises an error. b may be +inf only on a nonnegative row.
        self.q.check(lambda value: as_vector(value, "q", n))
        self.A.check(self._checked_A)
        self.b.check(lambda value: checked_rhs(value, cones), screen=self._screen_rhs)
        if self.P is not None:
            self.P.check(self._checked_P, screen=self._screen_P)

        self.on_device = any(argument.on_device for argument in arguments)
        self.is_explicit = not any(_holds_operator(argument) for argument in arguments)
        self.seconds = time.perf_counter() - start

    def _count_variables(self) -> int:
        """Return the length of q. In a list the commonest length is taken, so that the odd one out gets the error."""
        if not isinstance(self.q.values, list):
            return self.q.values.shape[1]
        # An item that is not a vector counts as of length 0, and fails its own check later.
        lengths = Counter(len(value) if count_axes(value) == 1 else 0 for value in self.q.values)
        commonest_length, _ = lengths.most_common(1)[0]
        return commonest_length

    def _screen_rhs(self, b: Array) -> Array:
        """Return a mask of the rows of b, of shape (n_problems, m), that are not finite, but for +inf on a bound."""
        # A bound is a nonnegative row. Those follow the rows of the zero cone and the free rows.
        first_bound = self.cones.zero + self.cones.free
        nonneg = slice(first_bound, first_bound + self.cones.nonneg)
        is_allowed = np.isfinite(b)
        is_allowed[:, nonneg] |= b[:, nonneg] == np.inf
        return ~is_allowed.all(axis=1)

    def _checked_A(self, value: Any) -> Any:
        matrix = checked_matrix(value, "A")
        if tuple(matrix.shape) != self.shape:
            raise ValueError(f"A must have shape {self.shape}, to fit the cones and q, but has {tuple(matrix.shape)}")
        return matrix

    def _meant_P(self, value: Any) -> Any:
        """Return the P that the caller's matrix, or stack of matrices, stands for."""
        return _symmetric_part(value) if self._symmetrise_P else value

    def _screen_P(self, matrices: Array) -> Array:
        return _screen_quadratics(self._meant_P(matrices))

    def _checked_P(self, value: Any) -> Any:
        """Return one problem's P in float64, or raise unless it is n × n, finite, symmetric and convex."""
        matrix = checked_matrix(self._meant_P(value), "P", order=self.shape[1])
        check_convex(matrix, "P")
        return matrix

    def problem(self, index: int) -> Problem:
        """Return one problem of the batch, for `solve`."""
        P = None if self.P is None else self._meant_P(self.P[index])
        return Problem(self.q[index], self.A[index], self.b[index], self.cones, P)
