"""Solving the other side of a problem: its constraints become the unknowns, and its unknowns the multipliers."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import Point, SaddleProblem
from ..backends import Array
from ..operators import SparseOperator, StoredOperator, as_sparse

# The other side is taken only if it has clearly fewer unknowns.
SMALLER_SIDE_SHARE = 0.9


class SlackDualisation:
    """A `Problem` that is a standard form in disguise.

    A cone row with one entry, g·xⱼ + s = b, defines xⱼ by its slack. With all such variables replaced, the unknowns are
    the other variables and the slacks, and only the remaining rows are equations.
    """

    @classmethod
    def find(cls, data: SaddleProblem) -> SlackDualisation | None:
        A, backend, free = data.A, data.backend, data.cones.free
        if data.P is not None or data.H is not None or not isinstance(A, SparseOperator):
            return None
        candidates = free + backend.xp.flatnonzero(A.row_nnz()[free:] == 1)
        most_equations = SMALLER_SIDE_SHARE * A.shape[1]
        if A.shape[0] - min(len(candidates), A.shape[1]) >= most_equations:
            return None
        # Rows of second-order cones come last and get first choice, since a cone left half replaced gains nothing.
        rows, columns, values = (part[::-1] for part in A.singleton_rows(candidates))
        variables, chosen = np.unique(columns, return_index=True)
        if not 0 < A.shape[0] - len(variables) < most_equations:
            return None
        return cls(data, A, rows[chosen], variables, values[chosen])

    def __init__(
        self, data: SaddleProblem, A: SparseOperator, rows: np.ndarray, variables: np.ndarray, entries: np.ndarray
    ) -> None:
        (m, n), backend, free = A.shape, data.backend, data.cones.free
        others, equations = np.delete(np.arange(n), variables), np.delete(np.arange(m), rows)
        self._A, self._xp, self._kept, self._free = A, backend.xp, len(others), free
        shift, self._size = len(others) - free, len(others) + m - free
        # Each variable is offset + factor·v[source], where v is the other variables followed by the cones' slacks.
        source, factor = np.empty(n, np.int64), np.ones(n)
        source[others], source[variables], factor[variables] = np.arange(len(others)), rows + shift, -1.0 / entries
        self._maps = tuple(map(backend.asarray, (source, factor, others, equations)))
        self._rows, self._variables = backend.asarray(rows), backend.asarray(variables)
        # The new rows are the old columns, and a 1 for the slack of each equation that has one, in the order of v.
        first_slack = int(np.searchsorted(equations, free))
        slacks = sp.eye_array(len(equations) - first_slack, len(equations), k=first_slack, format="csr")
        places = np.append(source, equations[first_slack:] + shift), np.arange(self._size)
        order = sp.csr_array((np.append(factor, np.ones(slacks.shape[0])), places), shape=(self._size, self._size))
        transposed = A.take_rows(self._maps[-1]).transposed().stacked_above(slacks).left_multiplied(order)
        q, b = self.presolve_vectors(data.q, data.b)
        self.data = SaddleProblem(q, transposed, b, data.cones.layout.dual_layout(len(others)).kernels_on(backend))

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        source, factor, _, equations = self._maps
        self._offset, cost = self._xp.zeros(len(q)), self._xp.zeros(self._size)
        self._offset[self._variables] = -factor[self._variables] * b[self._rows]
        cost[source] = factor * q
        return (self._A.times(self._offset) - b)[equations], cost

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        xp, (source, factor, _, _) = self._xp, self._maps
        x = factor * point.y[source]
        y = xp.concatenate((-point.x[: self._free], point.s[self._kept :]))
        return Point(x if ray else x + self._offset, y, xp.concatenate((xp.zeros(self._free), point.y[self._kept :])))

    def presolve_point(self, point: Point) -> Point:
        xp, (_, _, others, equations) = self._xp, self._maps
        s = xp.concatenate((xp.zeros(self._kept), point.y[self._free :]))
        return Point(-point.y[equations], xp.concatenate((point.x[others], point.s[self._free :])), s)


class QuadraticDualisation:
    """A `StandardProblem` with H, restated with H as P. That side is symmetric, and has an interior phase."""

    @classmethod
    def find(cls, data: SaddleProblem) -> QuadraticDualisation | None:
        return cls(data, data.A) if isinstance(data.A, StoredOperator) and isinstance(data.H, StoredOperator) else None

    def __init__(self, data: SaddleProblem, A: StoredOperator) -> None:
        self._xp, self._free = data.backend.xp, data.cones.free
        size, self._equations = A.shape
        membership = -sp.eye_array(size - self._free, size, k=self._free, format="csr")
        cones = data.cones.layout.dual_layout(self._equations).kernels_on(data.backend)
        q, b = self.presolve_vectors(data.q, data.b)
        self.data = SaddleProblem(q, as_sparse(A.transposed()).stacked_above(membership), b, cones, P=data.H)

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        return b, self._xp.concatenate((-q, self._xp.zeros(len(b) - self._free)))

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        xp, free, equations = self._xp, self._free, self._equations
        # The slack, unlike x, is exactly in the cone.
        y = xp.concatenate((point.x[:free], point.s[equations:]))
        return Point(-point.y[:equations], y, xp.concatenate((xp.zeros(free), point.y[equations:])))

    def presolve_point(self, point: Point) -> Point:
        xp, free = self._xp, self._free
        s = xp.concatenate((xp.zeros(self._equations), point.y[free:]))
        return Point(point.y, xp.concatenate((-point.x, point.s[free:])), s)
