"""Solving the other side of a problem: its constraints become the unknowns, and its unknowns the multipliers."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import HostSaddle, Point
from ..backends import Backend, on_device
from ..backends.cupy import resident
from ..operators import Operator

# The other side is taken only if it has clearly fewer unknowns.
SMALLER_SIDE_SHARE = 0.9


class Substitution:
    """A `Problem` that is a standard form in disguise.

    A cone row with one entry, g·xⱼ + s = b, defines xⱼ by its slack. With all such variables replaced, the unknowns are
    the other variables and the slacks, and only the remaining rows are equations.
    """

    @classmethod
    def find(cls, data: HostSaddle, backend: Backend) -> Substitution | None:
        if data.P is not None or data.H is not None or not sp.issparse(data.A):
            return None
        A, free = data.A, data.blocks.free
        candidates = free + np.flatnonzero(np.diff(A.indptr)[free:] == 1)
        # Rows of second-order cones come last and get first choice, since a cone left half replaced gains nothing.
        variables, chosen = np.unique(A.indices[A.indptr[candidates[::-1]]], return_index=True)
        if not 0 < A.shape[0] - len(variables) < SMALLER_SIDE_SHARE * A.shape[1]:
            return None
        return cls(data, backend, candidates[::-1][chosen], variables)

    def __init__(self, data: HostSaddle, backend: Backend, rows: np.ndarray, variables: np.ndarray) -> None:
        (m, n), self._xp = data.A.shape, backend.xp
        others = np.setdiff1d(np.arange(n), variables, assume_unique=True)
        self._equations = np.setdiff1d(np.arange(m), rows, assume_unique=True)
        self._kept, self._free = len(others), data.blocks.free
        shift, size = len(others) - self._free, len(others) + m - self._free
        # Each variable is offset + factor·v[source], where v is the other variables followed by the cones' slacks.
        self._source, self._factor = np.empty(n, np.int64), np.ones(n)
        self._source[others], self._source[variables] = np.arange(len(others)), rows + shift
        self._factor[variables] = -1.0 / data.A.data[data.A.indptr[rows]]
        self._rows, self._variables, self._size, self._backend = rows, variables, size, backend
        self._A = data.A[self._equations]
        with_slack = np.flatnonzero(self._equations >= self._free)
        entries = self._A.tocoo()
        values = np.concatenate((entries.data * self._factor[entries.col], np.ones(len(with_slack))))
        sources = np.concatenate((self._source[entries.col], self._equations[with_slack] + shift))
        transposed = sp.csr_array(
            (values, (sources, np.concatenate((entries.row, with_slack)))), shape=(size, len(self._equations))
        )
        q, b = self.vectors(data.q, data.b)
        self.data = HostSaddle(q, transposed, b, data.blocks.other_side(len(others)))
        self._maps = tuple(map(backend.asarray, (self._source, self._factor, others, self._equations)))

    def vectors(self, q: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset, cost = np.zeros(len(q)), np.zeros(self._size)
        offset[self._variables] = -self._factor[self._variables] * b[self._rows]
        cost[self._source] = self._factor * q
        self._offset = self._backend.asarray(offset)
        return self._A @ offset - b[self._equations], cost

    def lift(self, point: Point, ray: bool) -> Point:
        xp, (source, factor, _, _) = self._xp, self._maps
        x = factor * point.y[source]
        y = xp.concatenate((-point.x[: self._free], point.s[self._kept :]))
        return Point(x if ray else x + self._offset, y, xp.concatenate((xp.zeros(self._free), point.y[self._kept :])))

    def lower(self, point: Point) -> Point:
        xp, (_, _, others, equations) = self._xp, self._maps
        s = xp.concatenate((xp.zeros(self._kept), point.y[self._free :]))
        return Point(-point.y[equations], xp.concatenate((point.x[others], point.s[self._free :])), s)


class QuadraticExchange:
    """A `StandardProblem` with H, restated with H as P. That side is symmetric, and has an interior phase."""

    @classmethod
    def find(cls, data: HostSaddle, backend: Backend) -> QuadraticExchange | None:
        if data.H is None or isinstance(data.A, Operator) or isinstance(data.H, Operator):
            return None
        return cls(data, backend)

    def __init__(self, data: HostSaddle, backend: Backend) -> None:
        self._xp, self._free = backend.xp, data.blocks.free
        size, self._equations = data.A.shape
        membership = -sp.eye_array(size - self._free, size, k=self._free, format="csr")
        if on_device(data.A):
            A = resident.stacked(data.A.T, membership)
        else:
            A = sp.vstack([sp.csr_array(data.A.T), membership], format="csr")
        q, b = self.vectors(data.q, data.b)
        self.data = HostSaddle(q, A, b, data.blocks.other_side(self._equations), P=data.H)

    def vectors(self, q: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return b, np.concatenate((-q, np.zeros(len(b) - self._free)))

    def lift(self, point: Point, ray: bool) -> Point:
        xp, free, equations = self._xp, self._free, self._equations
        # The slack, unlike x, is exactly in the cone.
        y = xp.concatenate((point.x[:free], point.s[equations:]))
        return Point(-point.y[:equations], y, xp.concatenate((xp.zeros(free), point.y[equations:])))

    def lower(self, point: Point) -> Point:
        xp, free = self._xp, self._free
        s = xp.concatenate((xp.zeros(self._equations), point.y[free:]))
        return Point(point.y, xp.concatenate((-point.x, point.s[free:])), s)
