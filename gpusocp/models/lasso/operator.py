"""The constraints of a Lasso's dual as an operator. Each feature is stored once, however many rows it appears in."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...backends import Array, ConeKernels, Spectral
from ...backends.protocol import unfused_normal_product
from ...operators import LowRank, Normal, Operator
from ...operators.dense import square_root_rows

# While this few features per sample are active, A'VA is a multiple of I plus a matrix of low rank. CG is quick on that,
# and scaling by the diagonal would spoil it.
LOW_RANK_SHARE = 0.5


class DualConstraints(Operator):
    """Ax = wiring·(X'u, x), where u is the first part of x, made orthogonal to `centre` if there is one.

    `wiring` is a CSR array. With `ball`, its last rows are (0, u).
    """

    def __init__(self, features: Operator, wiring: Any, centre: np.ndarray | None, ball: bool) -> None:
        backend, (self._count, self._samples) = features.backend, features.shape
        super().__init__(backend, (wiring.shape[0], wiring.shape[1] - self._count), features.entries + wiring.nnz)
        self.explicit = features.explicit
        self._features, self._host_wiring, self._ball = features, wiring, ball
        self._wiring, self._squared_wiring = backend.matrix(wiring), backend.matrix(wiring.power(2).T.tocsr())
        self._inner_rows = self.shape[0] - ball * (self._samples + 1)
        self._merged_cones = backend.cones(0, self._count, np.empty(0))
        self._joined, self._column = backend.xp.empty(wiring.shape[1]), backend.xp.empty(self._samples)
        self._centre = None if centre is None else backend.asarray(centre[None, :])
        if centre is not None:
            self._along_centre = backend.low_rank_product(self._centre, backend.xp.ones(1))
            self._mean = backend.xp.empty(self._samples)

    def _centred(self, vector: Array, out: Array) -> Array:
        if self._centre is None:
            return vector
        self._along_centre(vector, self._mean)
        return self.backend.xp.subtract(vector, self._mean, out=out)

    def matvec(self, x: Array, out: Array) -> None:
        self._features.matvec(self._centred(x[: self._samples], self._column), self._joined[: self._count])
        self._joined[self._count :] = x
        self._wiring.matvec(self._joined, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        self._wiring.rmatvec(y, self._joined)
        self._features.rmatvec(self._joined[: self._count], self._column)
        out[...] = self._joined[self._count :]
        self.backend.add(1.0, self._centred(self._column, self._column), out[: self._samples])

    def weights(self, cones: ConeKernels, jacobian: Spectral) -> tuple[Array, Array]:
        """Return the bulk of V as weights on the features and on the entries of x. A feature's rows add up."""
        weights = self.backend.xp.empty(len(self._joined))
        self._squared_wiring.matvec(jacobian.bulk[cones.owner], weights)
        return weights[: self._count], weights[self._count :]

    def ball_terms(self, jacobian: Spectral) -> tuple[float, float, Array]:
        """Return a, c and a row ω, such that V is a·I + c·ω'ω on the tail of the ball's cone."""
        ends = self.backend.xp.concatenate([field[-1:] for field in (*jacobian[:3], jacobian.inverse_norm)])
        bulk, upper, lower, inverse_norm = self.backend.to_host(ends).tolist()
        return bulk, 0.5 * (upper + lower) - bulk, inverse_norm * jacobian.axis[None, self._inner_rows + 1 :]

    def _is_separable(self, cones: ConeKernels) -> bool:
        """Whether A'VA is X·diag(weights)·X' and the ball's part: there is no group and x is u alone."""
        return cones.linear == self._inner_rows and self.shape[1] == self._samples

    def normal(self, cones: ConeKernels, jacobian: Spectral) -> tuple[Normal, Array]:
        backend, (weights, diagonal) = self.backend, self.weights(cones, jacobian)
        (of_features, _), on_samples = self._features.normal(self._merged_cones, Spectral(*[weights] * 5))
        is_low_rank = (weights > 0).sum() < LOW_RANK_SHARE * self._samples
        diagonal[: self._samples] += backend.xp.where(is_low_rank, on_samples.mean(), on_samples)
        if not self._is_separable(cones):
            return Normal(unfused_normal_product(self, cones, jacobian)), diagonal
        shift, of_ball = 0.0, None
        if self._ball:
            shift, along, axis = self.ball_terms(jacobian)
            of_ball = backend.low_rank_product(axis, backend.xp.full(1, along))

        def product(x: Array, out: Array) -> None:
            of_features(self._centred(x, self._column), out)
            self._centred(out, out)
            if of_ball is not None:
                of_ball(x, self._column)
                backend.add(1.0, self._column, out)

        return Normal(product, shift), diagonal

    def _centred_rows(self, rows: Array) -> Array:
        return rows if self._centre is None else rows - (rows @ self._centre.T) * self._centre

    @cached_property
    def _inner_matrix(self) -> Array:
        """The rows above the ball's."""
        return self._dense_rows(self._host_wiring[: self._inner_rows])

    def dense(self) -> Array:
        return self._dense_rows(self._host_wiring) if self._ball else self._inner_matrix

    def _dense_rows(self, wiring: Any) -> Array:
        backend = self.backend
        matrix, entries = backend.asarray(wiring[:, self._count :].toarray()), wiring[:, : self._count].tocoo()
        rows, features, values = map(backend.asarray, (entries.row, entries.col, entries.data))
        matrix[rows, : self._samples] = self._centred_rows(self._features.dense()[features]) * values[:, None]
        return matrix

    def low_rank(self, cones: ConeKernels, jacobian: Spectral) -> LowRank:
        xp = self.backend.xp
        if self._is_separable(cones):
            weights = self.weights(cones, jacobian)[0]
            diagonal, rows, added = self._features.low_rank(self._merged_cones, Spectral(*[weights] * 5))
            rows = self._centred_rows(rows)
        else:
            inner = self.backend.cones(cones.free, cones.nonneg, cones.sizes[: len(cones.sizes) - self._ball])
            bulk, upper, lower, inverse_norm = (part[: inner.blocks] for part in (*jacobian[:3], jacobian.inverse_norm))
            part = Spectral(bulk, upper, lower, jacobian.axis[: inner.size], inverse_norm)
            diagonal, rows, added = square_root_rows(inner, part, self._inner_matrix)
        if not self._ball:
            return LowRank(diagonal, rows, added)
        bulk, along, axis = self.ball_terms(jacobian)
        last = xp.zeros((1, self.shape[1]))
        last[:, : self._samples] = abs(along) ** 0.5 * axis
        diagonal[: self._samples] += bulk
        return LowRank(diagonal, xp.concatenate((rows, last)), added + (along >= 0))

    def rank_bound(self, cones: ConeKernels) -> int:
        return (self._count if self._is_separable(cones) else self._inner_rows) + self._ball
