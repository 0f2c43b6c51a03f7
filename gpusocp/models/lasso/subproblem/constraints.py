"""The constraint matrix A of a Lasso's dual cone program, as an operator that stores each feature only once.

X (n, k) is the working set's design matrix. The variables x are the dual point u (n,), followed by up to two auxiliary
vectors e (k,): one for a ridge, and one, called m, for groups whose coefficients must be nonnegative. The constraints
are Ax + s = b with s in a cone, and most of them limit

    zⱼ = Xⱼ'u/feature_scales[j] + Σ_e a_e[j]·e[j],

where the a_e are the auxiliary coefficients. The rows of Ax come in this order, and any part may be empty:

    equations      zⱼ          for the features whose limit is 0
    upper rows     zⱼ          for the features that have linear limits, because the problem has no groups
    lower rows     −zⱼ         for the same features, unless their coefficients must be nonnegative
    nonneg rows    −m          which say m ≥ 0
    group cones    (0, z_g)    a second-order cone for each group g that has a limit
    the ball       (0, u)      a second-order cone for ‖u‖ ≤ 1, in the square-root Lasso

A block is one linear row or one cone. A cone's first row is its head, and the others are its tail. `conic_form` builds
the rest of the program. The conic solver's Newton matrix has the term A'VA, where V, the `jacobian`, is a multiple of
the generalised Jacobian of the projection onto the cones. On a linear row V is `eig_mid`. On a cone's tail it is

    eig_mid·I + (½(eig_plus + eig_minus) − eig_mid)·ωω',    with the unit vector ω = tail_vector·inverse_tail_norm,

and since the heads' rows of A are 0, nothing else of V matters. A feature is active if its `eig_mid` is not 0.

The design's `matvec` and `rmatvec` multiply by X and X', and its `operator` is X' as stored, which may lack the
centring. A `Product` is a function (x, out) that writes its result to `out`.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import numpy as np

from ....backends import Array, ConeKernels, HostArray, Product, SpectralMatrix, to_host
from ....backends.unfused import unfused_normal_product
from ....operators import NormalProduct, Operator
from ..datafits import IdentityPlusRankOne
from ..penalty import Penalty
from ..working_set.restricted_design import RestrictedDesign

# With fewer active features than this for each sample, the Newton matrix is a multiple of I plus a matrix of low rank.
# CG is quick on that, and scaling by the diagonal would spoil it.
LOW_RANK_FRACTION = 0.5


class ConstraintLayout:
    """Which rows of A belong to which constraint. The module's docstring lists them in order.

    Attributes
    ----------
    equation_features, bounded_features, grouped_features : the features that have an equation, linear limits, or a
        place in a group's cone, each in the order of their rows. One of the last two is empty.
    upper_rows, lower_rows, nonneg_rows, ball_rows : slices of rows. The last is the ball's tail, after `ball_head_row`.
    is_two_sided, has_nonneg_rows, has_ball : whether there are lower rows, rows for m ≥ 0, and a ball.
    row_of_feature, block_of_feature : for each feature, the row that is +zⱼ, and the block of that row.
    head_rows : for each of `grouped_features`, the head of its cone.
    cones : the kernels of the whole product of cones.
    """

    def __init__(self, design: RestrictedDesign, penalty: Penalty, has_limit: Array, has_ball: bool) -> None:
        """Lay out the rows for the features of `design`. The mask `has_limit` marks those whose limit is not 0.

        `penalty.labels` has each feature's group, or is None without groups, and `penalty.positive` asks for w ≥ 0.
        """
        xp = design.xp
        labels = penalty.labels
        self.has_ball = has_ball
        # Without groups, w ≥ 0 just removes the lower rows. A group's cone has no such side, so it needs m instead.
        self.has_nonneg_rows = penalty.positive and labels is not None

        # A nonnegative coefficient without groups has the constraint zⱼ ≤ limit, even if the limit is 0.
        allows_equations = labels is not None or not penalty.positive
        is_equation = ~has_limit & allows_equations
        self.equation_features = np.flatnonzero(is_equation)
        others = np.flatnonzero(~is_equation)
        self.bounded_features = others if labels is None else others[:0]
        self.grouped_features = others[:0] if labels is None else others

        n_equations = len(self.equation_features)
        n_lower = 0 if penalty.positive else len(self.bounded_features)
        n_nonneg = design.n_features if self.has_nonneg_rows else 0
        self.is_two_sided = n_lower > 0
        self.upper_rows = slice(n_equations, n_equations + len(self.bounded_features))
        self.lower_rows = slice(self.upper_rows.stop, self.upper_rows.stop + n_lower)
        self.nonneg_rows = slice(self.lower_rows.stop, self.lower_rows.stop + n_nonneg)
        n_linear = self.nonneg_rows.stop

        # This is right for the linear rows, each of which is its own block. `_place_groups` corrects the others.
        self.row_of_feature = xp.empty(design.n_features, np.int64)
        self.row_of_feature[np.concatenate((self.equation_features, others))] = xp.arange(design.n_features)
        self.block_of_feature = self.row_of_feature
        cone_sizes = np.empty(0, np.int64)
        if labels is not None and len(self.grouped_features):
            cone_sizes = self._place_groups(design, labels, n_linear)
        if has_ball:
            cone_sizes = np.append(cone_sizes, design.n_samples + 1)
        # These are the cones of the multipliers, so an equation counts as free. `cones.size` is the number of rows.
        self.cones = design.backend.cones(free=n_equations, nonneg=n_linear - n_equations, sizes=cone_sizes)

        n_ball_rows = design.n_samples if has_ball else 0
        self.ball_rows = slice(self.cones.size - n_ball_rows, self.cones.size)
        self.ball_head_row = self.ball_rows.start - 1  # meaningless unless `has_ball`
        self.head_rows = self.grouped_features  # empty, unless there are groups
        if len(self.grouped_features):
            # `cones.heads` has the first row of each block.
            self.head_rows = self.cones.heads[self.block_of_feature[self.grouped_features]]

    def _place_groups(self, design: RestrictedDesign, labels: Array, n_linear: int) -> HostArray:
        """Sort `grouped_features` by their groups `labels`, and set their rows and blocks. Return the cones' sizes.

        The cones follow the `n_linear` linear rows.
        """
        xp = design.xp
        features = self.grouped_features[np.argsort(labels[self.grouped_features])]
        self.grouped_features = features
        sorted_labels = labels[features]
        cone_numbers = np.searchsorted(np.unique(sorted_labels), sorted_labels)  # from 0, for each of `features`
        # Until now the two were one array.
        self.block_of_feature = self.row_of_feature.copy()
        self.block_of_feature[features] = n_linear + cone_numbers
        # Before a feature come the earlier features, the heads of the earlier cones, and the head of its own.
        self.row_of_feature[features] = n_linear + xp.arange(len(features)) + cone_numbers + 1
        n_cones = int(cone_numbers[-1]) + 1
        tail_starts = to_host(np.searchsorted(cone_numbers, xp.arange(n_cones + 1)))
        return np.diff(tail_starts) + 1

    def per_feature(self, values: Array, lower_sign: float, indices: Array | None = None) -> Array:
        """Return, for each feature, `values` at its row +zⱼ, plus `lower_sign` times `values` at its row −zⱼ, if any.

        If `values` has an entry for each block and not for each row, pass `block_of_feature` as `indices`.
        `lower_rows` serves in both cases, since the linear rows come first and each is its own block.
        """
        totals = values[self.row_of_feature if indices is None else indices]
        if self.is_two_sided:
            # Without equations all features are bounded, and a slice is faster than a list of them.
            bounded = self.bounded_features if len(self.equation_features) else slice(None)
            totals[bounded] += lower_sign * values[self.lower_rows]
        return totals


class DualConstraints(Operator):
    """The matrix A that the module's docstring describes.

    Attributes
    ----------
    restricted_design, layout : X, and the order of the rows.
    feature_scales : the divisor of each column of X, of shape (k,).
    auxiliary_coefficients : a_e, of shape (k,), for each auxiliary vector. If m exists, it is the last.
    """

    def __init__(
        self,
        design: RestrictedDesign,
        layout: ConstraintLayout,
        feature_scales: Array,
        auxiliary_coefficients: list[Array],
    ) -> None:
        """Keep the arguments, and count the numbers that a product reads: those of X, and one for each row."""
        n_rows = layout.cones.size
        n_variables = design.n_samples + len(auxiliary_coefficients) * design.n_features
        design_entries = design.Xt.size if design.is_dense else design.operator.entries
        super().__init__(design.backend, (n_rows, n_variables), design_entries + n_rows)
        self.restricted_design = design
        self.layout = layout
        self.feature_scales = feature_scales
        self.auxiliary_coefficients = auxiliary_coefficients
        self.is_explicit = design.is_explicit  # whether the entries of X are stored, and not only its products known

    def split_variables(self, x: Array) -> tuple[Array, Array]:
        """Return views of the parts of x: u, and a matrix with a row for each auxiliary vector."""
        design = self.restricted_design
        auxiliaries = x[design.n_samples :].reshape(len(self.auxiliary_coefficients), design.n_features)
        return x[: design.n_samples], auxiliaries

    def matvec(self, x: Array, out: Array) -> None:
        """Write Ax to `out`: zⱼ and −zⱼ in each feature's rows, −m, u in the ball's tail, and 0 in the heads."""
        layout = self.layout
        u, auxiliaries = self.split_variables(x)
        z = self.restricted_design.rmatvec(u) / self.feature_scales
        for coefficients, auxiliary in zip(self.auxiliary_coefficients, auxiliaries, strict=True):
            z += coefficients * auxiliary
        out.fill(0.0)
        out[layout.row_of_feature] = z
        if layout.is_two_sided:
            np.negative(out[layout.upper_rows], out=out[layout.lower_rows])
        if layout.has_nonneg_rows:
            out[layout.nonneg_rows] = -auxiliaries[-1]
        if layout.has_ball:
            out[layout.ball_rows] = u

    def rmatvec(self, y: Array, out: Array) -> None:
        """Write A'y to `out`, where y has a multiplier for each row.

        With c the net multiplier of each zⱼ, that is X·(c/feature_scales) on u and a_e∘c on each auxiliary vector,
        plus the terms of the ball and of m ≥ 0.
        """
        layout = self.layout
        on_u, on_auxiliaries = self.split_variables(out)
        net_multipliers = layout.per_feature(y, lower_sign=-1.0)
        on_u[...] = self.restricted_design.matvec(net_multipliers / self.feature_scales)
        for coefficients, on_auxiliary in zip(self.auxiliary_coefficients, on_auxiliaries, strict=True):
            np.multiply(coefficients, net_multipliers, out=on_auxiliary)
        if layout.has_nonneg_rows:
            on_auxiliaries[-1] -= y[layout.nonneg_rows]
        if layout.has_ball:
            on_u += y[layout.ball_rows]

    def feature_eig_mid(self, jacobian: SpectralMatrix) -> Array:
        """Return V's `eig_mid` for each feature. Those of its upper and its lower row add up."""
        return self.layout.per_feature(jacobian.eig_mid, lower_sign=1.0, indices=self.layout.block_of_feature)

    def ball_term(self, jacobian: SpectralMatrix) -> IdentityPlusRankOne:
        """Return V on the tail of the ball, which is the ball's term in A'VA. It is 0 if there is no ball."""
        if not self.layout.has_ball:
            return IdentityPlusRankOne(0.0)
        # The ball is the last block. Its four numbers are joined so that they leave a device in one transfer.
        fields = (*jacobian.eigenvalues, jacobian.inverse_tail_norm)
        eig_mid, eig_plus, eig_minus, inverse_tail_norm = np.concatenate([field[-1:] for field in fields]).tolist()
        return IdentityPlusRankOne(
            diagonal=eig_mid,
            rank_one=0.5 * (eig_plus + eig_minus) - eig_mid,
            axis=inverse_tail_norm * jacobian.tail_vector[self.layout.ball_rows],
        )

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        """Return the product with A'VA, and an estimate of its diagonal for CG's preconditioner.

        The estimate leaves out the rank-one terms of the cones, and any centring that the stored X lacks. Without
        those, the block of u in A'VA is X·diag(weights)·X' plus a multiple of I from the ball, where
        weights = eig_mid/feature_scales². The product leaves nothing out, so a poor estimate only costs CG steps.

        `cones` are the layout's. `NormalProduct(product, shift)` stands for x ↦ product(x) + shift·x.
        """
        design = self.restricted_design
        eig_mid = self.feature_eig_mid(jacobian)
        weights = eig_mid / self.feature_scales**2
        ball = self.ball_term(jacobian)
        # The same method of X' gives the product with X·diag(weights)·X' and its diagonal. `design.cones` has one
        # linear row for each feature, and on those just the first field of a `SpectralMatrix` is read.
        diagonal_matrix = SpectralMatrix(weights, weights, weights, weights, weights)
        feature_term, sample_diagonal = design.operator.normal_and_diagonal(design.cones, diagonal_matrix)

        # With few active features a constant diagonal is better, since it keeps the eigenvalues clustered.
        is_low_rank = np.count_nonzero(weights) < LOW_RANK_FRACTION * design.n_samples
        diagonals = [np.where(is_low_rank, sample_diagonal.mean(), sample_diagonal) + ball.diagonal]
        diagonals += [coefficients**2 * eig_mid for coefficients in self.auxiliary_coefficients]
        if self.layout.has_nonneg_rows:
            diagonals[-1] += jacobian.eig_mid[self.layout.nonneg_rows]

        if self.auxiliary_coefficients or len(self.layout.grouped_features):
            # The fused product has no auxiliary vectors or groups' rank-one terms. This one applies A, V and A' in
            # turn.
            return NormalProduct(unfused_normal_product(self, cones, jacobian)), np.concatenate(diagonals)
        return NormalProduct(self._fused_product(feature_term.product, ball), shift=ball.diagonal), diagonals[0]

    def _fused_product(self, feature_product: Product, ball: IdentityPlusRankOne) -> Product:
        """Return u ↦ C·F·C·u + the ball's rank-one term times u, which allocates nothing.

        F = X·diag(weights)·X' is `feature_product`, which reads only the active features, as they are stored. If those
        are not centred, C = I − ee' centres them, with e the design's `intercept_direction`. Otherwise C = I.
        `low_rank_product(R, c)` is the product with R'·diag(c)·R. The ball's multiple of I is left to the caller.
        """
        backend = self.backend
        xp = backend.xp
        direction = self.restricted_design.intercept_direction
        work, mean_part = xp.empty((2, self.restricted_design.n_samples))
        mean_product = None if direction is None else backend.low_rank_product(direction[None], xp.ones(1))
        ball_product = None
        if ball.axis is not None:
            ball_product = backend.low_rank_product(ball.axis[None], xp.full(1, ball.rank_one))

        def centred(vector: Array, out: Array) -> Array:
            """Return C·vector, which is written to `out` unless C = I."""
            if mean_product is None:
                return vector
            mean_product(vector, mean_part)
            return np.subtract(vector, mean_part, out=out)

        def product(u: Array, out: Array) -> None:
            feature_product(centred(u, work), out)
            centred(out, out)
            if ball_product is not None:
                ball_product(u, work)
                backend.axpy(1.0, work, out)

        return product
