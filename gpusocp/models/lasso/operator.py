"""The constraints of a Lasso's dual as an operator. Each feature is stored once, however many rows it appears in."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...backends import Array, ConeKernels, Spectral, to_host
from ...backends.unfused import unfused_normal_product
from ...operators import Normal, Operator
from .frame import Frame
from .penalty import Penalty

# While this few features per sample are active, A'VA is a multiple of I plus a matrix of low rank. CG is quick on that,
# and scaling by the diagonal would spoil it.
LOW_RANK_SHARE = 0.5


class Rows:
    """Where the constraints lie: equations, upper limits, lower limits, floors m ≥ 0, the groups' cones, and the ball.

    Feature j has the row `first[j]`, in the block `blocks[j]`. The features `limited` have theirs in `upper`, and a
    second one in `lower` unless they are positive. The features `coned` are in the order of their cones.
    """

    def __init__(self, frame: Frame, penalty: Penalty, is_penalised: Array, has_ball: bool) -> None:
        xp, count, labels = frame.xp, frame.count, penalty.labels
        is_free = ~is_penalised & (labels is not None or not penalty.positive)
        self.free, others = np.flatnonzero(is_free), np.flatnonzero(~is_free)
        self.limited: Array = others if labels is None else others[:0]
        self.coned: Array = others[len(self.limited) :]
        self.has_floors = penalty.positive and labels is not None
        ends = np.cumsum([len(self.free), len(self.limited), len(self.limited) * (not penalty.positive)]).tolist()
        self.upper, self.lower, self.is_two_sided = slice(*ends[:2]), slice(*ends[1:]), ends[2] > ends[1]
        linear = ends[2] + count * self.has_floors
        self.floors, self.first = slice(ends[2], linear), xp.empty(count, np.int64)
        self.first[np.concatenate((self.free, others))] = xp.arange(count)
        self.blocks, sizes = self.first, np.empty(0, np.int64)
        if len(self.coned):
            self.coned = self.coned[np.argsort(labels[self.coned])]
            cones, self.blocks = np.searchsorted(np.unique(labels[self.coned]), labels[self.coned]), self.first.copy()
            self.blocks[self.coned] = linear + cones
            self.first[self.coned] = linear + xp.arange(len(cones)) + cones + 1
            sizes = np.diff(to_host(np.searchsorted(cones, xp.arange(int(cones[-1]) + 2)))) + 1
        sizes = np.append(sizes, np.full(int(has_ball), frame.samples + 1))
        self.cones = frame.backend.cones(ends[0], linear - ends[0], sizes)
        self.ball = slice(self.cones.size - frame.samples * has_ball, self.cones.size)  # its tail
        self.heads = self.cones.heads[self.blocks[self.coned]] if len(self.coned) else self.coned  # of each of `coned`

    def per_feature(self, values: Array, sign: float, places: Array = None) -> Array:
        """Return each feature's value at its first row, or at `places`, plus `sign` times that at its second row."""
        totals = values[self.first if places is None else places]
        if self.is_two_sided:
            totals[self.limited if len(self.free) else slice(None)] += sign * values[self.lower]
        return totals


class DualConstraints(Operator):
    """x is u and then a vector e for each of `extras`. Feature j's rows are ±(Xⱼ'u/units[j] + Σ extra[j]·e[j]).

    With floors the last e is m, whose rows are −m. The ball's rows are (0, u).
    """

    def __init__(self, frame: Frame, rows: Rows, units: Array, extras: list[Array]) -> None:
        shape = rows.cones.size, frame.samples + len(extras) * frame.count
        entries = frame.rows.size if frame.is_dense else frame.operator.entries
        super().__init__(frame.backend, shape, entries + shape[0])
        self.frame, self.rows, self.units, self.extras, self.explicit = frame, rows, units, extras, frame.is_explicit
        self.has_ball = rows.ball.start < rows.ball.stop

    def parts(self, x: Array) -> tuple[Array, Array]:
        """Return views of u, and of a matrix with a row for each e."""
        return x[: self.frame.samples], x[self.frame.samples :].reshape(len(self.extras), self.frame.count)

    def matvec(self, x: Array, out: Array) -> None:
        rows, (u, others) = self.rows, self.parts(x)
        slopes = self.frame.slopes(u) / self.units
        for extra, e in zip(self.extras, others, strict=True):
            slopes += extra * e
        out.fill(0.0)
        out[rows.first] = slopes
        if rows.is_two_sided:
            np.negative(out[rows.upper], out=out[rows.lower])
        if rows.has_floors:
            out[rows.floors] = -others[-1]
        if self.has_ball:
            out[rows.ball] = u

    def rmatvec(self, y: Array, out: Array) -> None:
        rows, (u, others), pull = self.rows, self.parts(out), self.rows.per_feature(y, -1.0)
        u[...] = self.frame.fitted(pull / self.units)
        for extra, e in zip(self.extras, others, strict=True):
            np.multiply(extra, pull, out=e)
        if rows.has_floors:
            others[-1] -= y[rows.floors]
        if self.has_ball:
            u += y[rows.ball]

    def bulks(self, jacobian: Spectral) -> Array:
        """Return the bulk of V as a weight on each feature. Its two rows add up."""
        return self.rows.per_feature(jacobian.bulk, 1.0, self.rows.blocks)

    def ball_terms(self, jacobian: Spectral) -> tuple[float, float, Array]:
        """Return a, c and ω, such that V is a·I + c·ωω' on the tail of the ball's cone."""
        if not self.has_ball:
            return 0.0, 0.0, None
        ends = np.concatenate([field[-1:] for field in (*jacobian.eigenvalues, jacobian.inverse_norm)])
        bulk, upper, lower, inverse_norm = ends.tolist()
        return bulk, 0.5 * (upper + lower) - bulk, inverse_norm * jacobian.axis[self.rows.ball]

    def normal(self, cones: ConeKernels, jacobian: Spectral) -> tuple[Normal, Array]:
        frame, backend, xp, bulks = self.frame, self.backend, self.backend.xp, self.bulks(jacobian)
        weights, (shift, along, axis) = bulks / self.units**2, self.ball_terms(jacobian)
        (of_features, _), on_samples = frame.operator.normal(frame.cones, Spectral(*[weights] * 5))
        is_low_rank = np.count_nonzero(weights) < LOW_RANK_SHARE * frame.samples
        diagonals = [np.where(is_low_rank, on_samples.mean(), on_samples) + shift]
        diagonals += [extra**2 * bulks for extra in self.extras]
        if self.rows.has_floors:
            diagonals[-1] += jacobian.bulk[self.rows.floors]
        if self.extras or len(self.rows.coned):
            return Normal(unfused_normal_product(self, cones, jacobian)), np.concatenate(diagonals)
        # The product reads only the active features, and allocates nothing.
        work, centre = xp.empty((2, frame.samples)), frame.centre
        of_centre: Any = centre is not None and backend.low_rank_product(centre[None], xp.ones(1))
        of_ball: Any = self.has_ball and backend.low_rank_product(axis[None], xp.full(1, along))

        def centred(vector: Array, out: Array) -> Array:
            if centre is None:
                return vector
            of_centre(vector, work[1])
            return np.subtract(vector, work[1], out=out)

        def product(x: Array, out: Array) -> None:
            of_features(centred(x, work[0]), out)
            centred(out, out)
            if of_ball:
                of_ball(x, work[0])
                backend.add(1.0, work[0], out)

        return Normal(product, shift), diagonals[0]
