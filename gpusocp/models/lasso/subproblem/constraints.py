"""The constraints of a Lasso's dual as an operator. Each feature is stored once, however many rows it appears in."""

from __future__ import annotations

from typing import Any

import numpy as np

from ....backends import Array, ConeKernels, SpectralMatrix, to_host
from ....backends.unfused import unfused_normal_product
from ....operators import NormalProduct, Operator
from ..penalty import Penalty
from ..working_set.restricted_design import RestrictedDesign

# While this few features per sample are active, A'VA is a multiple of I plus a matrix of low rank. CG is quick on that,
# and scaling by the diagonal would spoil it.
LOW_RANK_SHARE = 0.5


class ConstraintLayout:
    """Where the constraints lie: equations, upper limits, lower limits, floors m ≥ 0, the groups' cones, and the ball.

    Feature j has the row `first[j]`, in the block `blocks[j]`. The features `bounded_features` have theirs in
    `upper`, and a
    second one in `lower` unless they are positive. The features `grouped_features` are in the order of their cones.
    """

    def __init__(
        self, restricted_design: RestrictedDesign, penalty: Penalty, is_penalised: Array, has_ball: bool
    ) -> None:
        xp, count, labels = restricted_design.xp, restricted_design.n_features, penalty.labels
        is_free = ~is_penalised & (labels is not None or not penalty.positive)
        self.free_features, others = np.flatnonzero(is_free), np.flatnonzero(~is_free)
        self.bounded_features: Array = others if labels is None else others[:0]
        self.grouped_features: Array = others[len(self.bounded_features) :]
        self.has_nonneg_rows = penalty.positive and labels is not None
        ends = np.cumsum(
            [len(self.free_features), len(self.bounded_features), len(self.bounded_features) * (not penalty.positive)]
        ).tolist()
        self.upper_rows, self.lower_rows, self.is_two_sided = slice(*ends[:2]), slice(*ends[1:]), ends[2] > ends[1]
        linear = ends[2] + count * self.has_nonneg_rows
        self.nonneg_rows, self.row_of_feature = slice(ends[2], linear), xp.empty(count, np.int64)
        self.row_of_feature[np.concatenate((self.free_features, others))] = xp.arange(count)
        self.block_of_feature, sizes = self.row_of_feature, np.empty(0, np.int64)
        if len(self.grouped_features):
            self.grouped_features = self.grouped_features[np.argsort(labels[self.grouped_features])]
            cones, self.block_of_feature = (
                np.searchsorted(np.unique(labels[self.grouped_features]), labels[self.grouped_features]),
                self.row_of_feature.copy(),
            )
            self.block_of_feature[self.grouped_features] = linear + cones
            self.row_of_feature[self.grouped_features] = linear + xp.arange(len(cones)) + cones + 1
            sizes = np.diff(to_host(np.searchsorted(cones, xp.arange(int(cones[-1]) + 2)))) + 1
        sizes = np.append(sizes, np.full(int(has_ball), restricted_design.n_samples + 1))
        self.cones = restricted_design.backend.cones(ends[0], linear - ends[0], sizes)
        self.ball_rows = slice(self.cones.size - restricted_design.n_samples * has_ball, self.cones.size)  # its tail
        self.head_rows = (
            self.cones.heads[self.block_of_feature[self.grouped_features]]
            if len(self.grouped_features)
            else self.grouped_features
        )  # of each of `grouped_features`

    def per_feature(self, values: Array, sign: float, places: Array = None) -> Array:
        """Return each feature's value at its first row, or at `places`, plus `sign` times that at its second row."""
        totals = values[self.row_of_feature if places is None else places]
        if self.is_two_sided:
            totals[self.bounded_features if len(self.free_features) else slice(None)] += sign * values[self.lower_rows]
        return totals


class DualConstraints(Operator):
    """x is u and then a vector e for each of `extras`. Feature j's rows are ±(Xⱼ'u/units[j] + Σ extra[j]·e[j]).

    With floors the last e is m, whose rows are −m. The ball's rows are (0, u).
    """

    def __init__(
        self, restricted_design: RestrictedDesign, rows: ConstraintLayout, units: Array, extras: list[Array]
    ) -> None:
        shape = rows.cones.size, restricted_design.n_samples + len(extras) * restricted_design.n_features
        entries = restricted_design.Xt.size if restricted_design.is_dense else restricted_design.operator.entries
        super().__init__(restricted_design.backend, shape, entries + shape[0])
        self.restricted_design, self.rows, self.feature_scales, self.auxiliary_coefficients, self.is_explicit = (
            restricted_design,
            rows,
            units,
            extras,
            restricted_design.is_explicit,
        )
        self.has_ball = rows.ball_rows.start < rows.ball_rows.stop

    def split_variables(self, x: Array) -> tuple[Array, Array]:
        """Return views of u, and of a matrix with a row for each e."""
        return x[: self.restricted_design.n_samples], x[self.restricted_design.n_samples :].reshape(
            len(self.auxiliary_coefficients), self.restricted_design.n_features
        )

    def matvec(self, x: Array, out: Array) -> None:
        rows, (u, others) = self.rows, self.split_variables(x)
        Xtu = self.restricted_design.rmatvec(u) / self.feature_scales
        for extra, e in zip(self.auxiliary_coefficients, others, strict=True):
            Xtu += extra * e
        out.fill(0.0)
        out[rows.row_of_feature] = Xtu
        if rows.is_two_sided:
            np.negative(out[rows.upper_rows], out=out[rows.lower_rows])
        if rows.has_nonneg_rows:
            out[rows.nonneg_rows] = -others[-1]
        if self.has_ball:
            out[rows.ball_rows] = u

    def rmatvec(self, y: Array, out: Array) -> None:
        rows, (u, others), pull = self.rows, self.split_variables(out), self.rows.per_feature(y, -1.0)
        u[...] = self.restricted_design.matvec(pull / self.feature_scales)
        for extra, e in zip(self.auxiliary_coefficients, others, strict=True):
            np.multiply(extra, pull, out=e)
        if rows.has_nonneg_rows:
            others[-1] -= y[rows.nonneg_rows]
        if self.has_ball:
            u += y[rows.ball_rows]

    def feature_eig_mid(self, jacobian: SpectralMatrix) -> Array:
        """Return the bulk of V as a weight on each feature. Its two rows add up."""
        return self.rows.per_feature(jacobian.eig_mid, 1.0, self.rows.block_of_feature)

    def ball_terms(self, jacobian: SpectralMatrix) -> tuple[float, float, Array]:
        """Return a, c and ω, such that V is a·I + c·ωω' on the tail of the ball's cone."""
        if not self.has_ball:
            return 0.0, 0.0, None
        ends = np.concatenate([field[-1:] for field in (*jacobian.eigenvalues, jacobian.inverse_tail_norm)])
        eig_mid, eig_plus, eig_minus, inverse_tail_norm = ends.tolist()
        return (
            eig_mid,
            0.5 * (eig_plus + eig_minus) - eig_mid,
            inverse_tail_norm * jacobian.tail_vector[self.rows.ball_rows],
        )

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        restricted_design, backend, xp, feature_eig_mid = (
            self.restricted_design,
            self.backend,
            self.backend.xp,
            self.feature_eig_mid(jacobian),
        )
        weights, (shift, along, axis) = feature_eig_mid / self.feature_scales**2, self.ball_terms(jacobian)
        (of_features, _), on_samples = restricted_design.operator.normal_and_diagonal(
            restricted_design.cones, SpectralMatrix(*[weights] * 5)
        )
        is_low_rank = np.count_nonzero(weights) < LOW_RANK_SHARE * restricted_design.n_samples
        diagonals = [np.where(is_low_rank, on_samples.mean(), on_samples) + shift]
        diagonals += [extra**2 * feature_eig_mid for extra in self.auxiliary_coefficients]
        if self.rows.has_nonneg_rows:
            diagonals[-1] += jacobian.eig_mid[self.rows.nonneg_rows]
        if self.auxiliary_coefficients or len(self.rows.grouped_features):
            return NormalProduct(unfused_normal_product(self, cones, jacobian)), np.concatenate(diagonals)
        # The product reads only the active features, and allocates nothing.
        work, centre = xp.empty((2, restricted_design.n_samples)), restricted_design.intercept_direction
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
                backend.axpy(1.0, work[0], out)

        return NormalProduct(product, shift), diagonals[0]
