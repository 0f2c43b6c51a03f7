"""The constraints of a Lasso's dual as an operator: |Xⱼ'u| ≤ α for each feature, and for the square root ‖u‖ ≤ 1."""

from __future__ import annotations

import numpy as np

from ...backends import Array, ConeKernels, Spectral
from ...operators import LowRank, Normal, Operator


class DualConstraints(Operator):
    """A = [B; −B], and with `ball` also [0; I] below, where B = diag(scale)·features, with its rows centred if asked.

    The two signs share one stored row, and in A'VA they are one row with the sum of their weights.
    """

    def __init__(self, features: Operator, scale: Array, centred: bool, ball: bool) -> None:
        backend, (count, samples) = features.backend, features.shape
        super().__init__(backend, (2 * count + ball * (samples + 1), samples), features.entries + samples)
        self.explicit = features.explicit
        self._features, self._scale, self._centred, self._ball = features, scale, centred, ball
        self._count, self._merged_cones = count, backend.cones(0, count, np.empty(0))
        self._squared_scale = scale * scale
        self._row, self._column = backend.xp.empty(count), backend.xp.empty(samples)
        if centred:
            # A product, because CuPy's `mean` allocates even when it is given `out`.
            self._average = backend.matrix(backend.xp.full((1, samples), 1.0 / samples))
            self._mean = backend.xp.empty(1)

    def _centre(self, vector: Array, out: Array) -> Array:
        if not self._centred:
            return vector
        self._average.matvec(vector, self._mean)
        return self.backend.xp.subtract(vector, self._mean, out=out)

    def matvec(self, x: Array, out: Array) -> None:
        count = self._count
        positive = out[:count]
        self._features.matvec(self._centre(x, self._column), positive)
        positive *= self._scale
        self.backend.xp.negative(positive, out=out[count : 2 * count])
        if self._ball:
            out[2 * count] = 0.0
            out[2 * count + 1 :] = x

    def rmatvec(self, y: Array, out: Array) -> None:
        count = self._count
        self.backend.xp.subtract(y[:count], y[count : 2 * count], out=self._row)
        self._row *= self._scale
        self._features.rmatvec(self._row, out)
        self._centre(out, out)
        if self._ball:
            out += y[2 * count + 1 :]

    def _merged(self, jacobian: Spectral) -> Spectral:
        weights = (jacobian.bulk[: self._count] + jacobian.bulk[self._count : 2 * self._count]) * self._squared_scale
        return Spectral(weights, weights, weights, weights, weights)

    def _ball_terms(self, jacobian: Spectral) -> tuple[float, float, Array]:
        """Return a, c and a row ω, such that V is a·I + c·ω'ω on the tail of the ball's cone."""
        ends = self.backend.xp.concatenate([field[-1:] for field in (*jacobian[:3], jacobian.inverse_norm)])
        bulk, upper, lower, inverse_norm = self.backend.to_host(ends).tolist()
        return bulk, 0.5 * (upper + lower) - bulk, inverse_norm * jacobian.axis[None, 2 * self._count + 1 :]

    def normal(self, cones: ConeKernels, jacobian: Spectral) -> tuple[Normal, Array]:
        backend = self.backend
        (of_features, _), diagonal = self._features.normal(self._merged_cones, self._merged(jacobian))
        shift, of_ball = 0.0, None
        if self._ball:
            shift, along, axis = self._ball_terms(jacobian)
            of_ball = backend.low_rank_product(axis, backend.xp.full(1, along))
            diagonal = diagonal + shift + along * axis[0] ** 2

        def product(x: Array, out: Array) -> None:
            of_features(self._centre(x, self._column), out)
            self._centre(out, out)
            if of_ball is not None:
                of_ball(x, self._column)
                backend.add(1.0, self._column, out)

        return Normal(product, shift), diagonal

    def low_rank(self, cones: ConeKernels, jacobian: Spectral) -> LowRank:
        diagonal, rows, added = self._features.low_rank(self._merged_cones, self._merged(jacobian))
        if self._centred:
            rows = rows - rows.mean(axis=1, keepdims=True)
        if not self._ball:
            return LowRank(diagonal, rows, added)
        bulk, along, axis = self._ball_terms(jacobian)
        rows = self.backend.xp.concatenate((rows, abs(along) ** 0.5 * axis))
        return LowRank(diagonal + bulk, rows, added + (along >= 0))

    def rank_bound(self, cones: ConeKernels) -> int:
        return self._count + self._ball
