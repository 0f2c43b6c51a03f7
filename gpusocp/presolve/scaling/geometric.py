"""Scaling that brings all the data as near to 1 as it can, in the sense of least squares on the logarithms.

This is the method of Curtis and Reid (1972), with the vectors and the quadratic's diagonal included, and with a second
scale for each cone that has halves. Unlike Ruiz's, its result does not depend on the units of the problem.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ...algorithm.saddle import SaddleProblem
from ...backends import Array
from ...linsys.cg import conjugate_gradients

# The factors need only be right to within a small multiple, so the gradient may keep this norm. Each step costs a pair
# of products.
TOLERANCE, MAX_STEPS = 0.01, 200


class LogScales(NamedTuple):
    """The unknowns. A row's factor is that of its block, tilted by the balance if its cone has halves."""

    blocks: Array
    log_scale: Array
    columns: Array
    objective: Array


class _LogLeastSquares:
    """Half the sum of the squared logarithms of the scaled data."""

    def __init__(self, data: SaddleProblem, is_free: Array) -> None:
        self._data, self._xp, self._tilted = data, data.backend.xp, 0 if is_free is None else len(is_free)
        self._is_free = is_free
        A: Any = data.A
        self._pattern, self._ones = A.entrywise(lambda v: 1.0 * (v != 0)), data.zero_point().y + 1.0
        P, H = (0.0 * v if M is None else M.diagonal() + 0.0 * v for M, v in ((data.P, data.q), (data.H, data.b)))
        self._lengths = in_rows, in_columns = self._sums(self._pattern)
        # A constant that stands alone has nothing to be compared with, and if it has the wrong sign by mere rounding,
        # scaling it up would make the problem infeasible. That holds for a linear row and a negative half.
        may_clash = self._xp.zeros(data.b.shape, bool)
        for rows in (data.automorphism.u_rows, data.automorphism.v_rows) if self._tilted else ():
            may_clash[rows] = data.b[rows] < 0
        may_clash[: data.cones.n_linear] = True
        is_alone = may_clash & (in_rows + abs(H) == 0)
        self._vectors = data.b * ~is_alone, H, data.q * (in_columns + abs(P) > 0), P
        self._weights = [1.0 * (v != 0) for v in self._vectors]

    def _sums(self, matrix: Any) -> tuple[Array, Array]:
        return matrix.times(self._data.zero_point().x + 1.0), matrix.transposed_times(self._ones)

    def _log_row_scaling(self, log_scale: Array) -> Array:
        return self._data.automorphism.log_row_scaling(log_scale) if len(log_scale) else 0.0

    def _log(self, v: Array) -> Array:
        return self._xp.log(abs(v) + (v == 0))

    def _gathered(self, *terms: Array, sign: float = -1) -> Array:
        """Sum the terms of A's rows and columns, and of the vectors, for each unknown. `sign` 1 squares the powers."""
        cones, twice = self._data.cones, 3.0 + sign
        rows, columns, b, H, q, P = terms
        rows = rows + b + twice * H
        log_scale = (
            self._is_free * self._data.automorphism.log_row_scaling_adjoint(rows, squared=sign > 0)
            if self._tilted
            else rows[:0]
        )
        objective = (q + P).sum(axis=0, keepdims=True) + sign * H.sum(axis=0, keepdims=True)
        blocks = rows[cones.heads] + cones.tail_dots(rows, self._ones)
        return self._xp.concatenate((blocks, log_scale, columns + q + twice * P, objective))

    def split(self, unknowns: Array) -> LogScales:
        blocks, columns = self._data.cones.n_blocks, self._data.cones.n_blocks + self._tilted
        return LogScales(unknowns[:blocks], unknowns[blocks:columns], unknowns[columns:-1], unknowns[-1:])

    def gradient_at_zero(self) -> Array:
        A: Any = self._data.A
        return self._gathered(*self._sums(A.entrywise(self._log)), *map(self._log, self._vectors))

    def hessian_diagonal(self) -> Array:
        return self._gathered(*self._lengths, *self._weights, sign=1)

    def hessian_times(self, unknowns: Array) -> Array:
        (blocks, log_scale, columns, objective), data = self.split(unknowns), self._data
        rows = blocks[data.cones.block_of_row] + self._log_row_scaling(log_scale)
        scaled = rows, 2 * rows - objective, columns + objective, 2 * columns + objective
        return self._gathered(
            self._lengths[0] * rows + self._pattern.times(columns),
            self._lengths[1] * columns + self._pattern.transposed_times(rows),
            *(weights * logs for weights, logs in zip(self._weights, scaled, strict=True)),
        )


def geometric_scaling(data: SaddleProblem, is_free: Array = None) -> LogScales:
    """Minimise by conjugate gradients, for one problem or each of a batch. The matrices must be explicit.

    `is_free` is 1 for each cone with halves whose balance is to be found too, and 0 for the others.
    """
    backend, fit = data.backend, _LogLeastSquares(data, is_free)
    rhs, diagonal = -fit.gradient_at_zero(), backend.xp.maximum(fit.hessian_diagonal(), 1.0)
    return fit.split(conjugate_gradients(backend, fit.hessian_times, rhs, TOLERANCE, MAX_STEPS, diagonal).solution)
