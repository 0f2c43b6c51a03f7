"""The chain of presolve stages, from an unscaled problem to the one that is iterated on, with its Newton solver.

Each stage maps a saddle problem, min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy, to an equivalent
one, and maps points (x, y, s) both ways. A has shape (m, n), and s is the slack. The stages are, in order:

1. `RowReduction` rescales within cones, makes rotated cones plain, and drops rows.
2. `SlackDualisation` or `QuadraticDualisation` exchanges the problem for its dual, where that is easier.
3. `Whitening` changes variables so that nearly dependent columns of A become orthogonal, where there are any.
4. `RuizScaling` equilibrates the rows and columns.

The *source* is the problem that enters the chain. A *ray* is a direction that certifies infeasibility or unboundedness.
Each rotated, exponential or power cone has a `log_scale` t: the first stage multiplies its two sign-constrained entries
u and v by e^−t and e^t, which leaves the cone as it is. A `log_scale` is *badly scaled* if some |t| exceeds the log of
a given factor, by default 10. The restarts build one pipeline for each scaling that they try.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..algorithm.certificates import LOOSE_CERTIFICATE_TOL, CertificateTest
from ..algorithm.saddle import Point, SaddleProblem
from ..algorithm.termination.measurements import EquilibrationScales
from ..backends import Array, HostArray
from ..backends.batch_scalars import max_entry
from ..linsys import AdaptiveSolver, NewtonSolver, SolveStats, make_newton_solver
from ..operators import DenseOperator, Operator, SparseOperator, as_sparse
from ..settings import Settings
from .dualise import QuadraticDualisation, SlackDualisation
from .reduce_rows import RowReduction
from .scaling.cones import MIN_CONE_SCALE_FACTOR, is_badly_scaled, log_scale_at, log_scale_from_data
from .scaling.ruiz import RuizScaling
from .scaling.whitening import Whitening

# Dense storage pays once this fraction of the entries is nonzero, since BLAS is several times faster per entry. A dense
# block beside identities stays below it, and is better left to the sparse solver.
DENSE_FRACTION = 0.3
# It also pays while forming the Newton matrix takes fewer operations than this, the fixed cost of the sparse set-up.
SMALL_DENSE_FLOPS = 2e6
# An interior step leaves noise of up to about this fraction of a ray's largest entry where the exact ray has zeros.
RAY_NOISE = 1e-11


class PresolveStage(Protocol):
    """One reformulation. `data` is the problem that it produces. All vectors and matrices are on the back end."""

    data: SaddleProblem

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Map new vectors of the previous problem to those of `data`. Later points are postsolved for these vectors."""

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        """Map a point of `data`, or with `ray` a direction, back to the previous problem."""

    def presolve_point(self, point: Point) -> Point:
        """Map a point of the previous problem to one of `data`."""


class ScalingOptions(NamedTuple):
    """How to scale a problem. The first run of a solve has the defaults, and a restart what the failed run showed.

    Attributes:
        log_scale: t for each rotated, exponential or power cone. None takes it from the sizes of the data.
        is_aggressive: whether to start from geometric scaling, which does not depend on the caller's units, and to
            search many more columns for whitening.
    """

    log_scale: Array | None = None
    is_aggressive: bool = False


def _in_best_storage(matrix: Operator, is_small: bool) -> Operator:
    """Return a stored matrix as dense if the problem `is_small` or the matrix is full enough, and else as sparse."""
    if isinstance(matrix, SparseOperator):
        if is_small or matrix.entries >= DENSE_FRACTION * math.prod(matrix.shape):
            return DenseOperator(matrix.backend, matrix.dense())
    elif isinstance(matrix, DenseOperator) and not is_small:
        # A dense operator's `entries` counts its zeros too, and a sparse one's only what it stores.
        n_nonzeros = int(matrix.column_nnz().sum())
        if n_nonzeros < DENSE_FRACTION * matrix.entries:
            return as_sparse(matrix)
    return matrix


def _with_best_storage(data: SaddleProblem) -> SaddleProblem:
    """Return the same problem with each of A, P and H stored in the way, dense or sparse, that is faster."""
    m, n = data.A.shape
    newton_order = n if data.H is None else m + n  # with H the Newton system has an unknown for each row too
    # Forming the Newton matrix from about m + n dense rows takes this many operations.
    is_small = (m + n) * newton_order**2 <= SMALL_DENSE_FLOPS
    A = _in_best_storage(data.A, is_small)
    P = None if data.P is None else _in_best_storage(data.P, is_small)
    H = None if data.H is None else _in_best_storage(data.H, is_small)
    return replace(data, A=A, P=P, H=H)


def _find_dualisation(data: SaddleProblem, settings: Settings) -> PresolveStage | None:
    """Return the stage that exchanges the problem for its dual, or None if neither kind helps."""
    # This applies to a linear problem whose cones mostly just hold its variables, so that its dual has fewer unknowns.
    by_slacks = SlackDualisation.find(data)
    if by_slacks is not None:
        return by_slacks
    # The other stage restates a problem with H as one with P.
    # Moving H to P serves the interior phase and the symmetric factorisations, so the settings must allow both.
    if settings.method == "auto" and settings.linear_solver in ("auto", "direct"):
        return QuadraticDualisation.find(data)
    return None


def _make_newton_solver(
    scaling: RuizScaling, unscaled: SaddleProblem, linear_solver: str, stats: SolveStats
) -> NewtonSolver:
    """Return the solver for the Newton systems of `scaling.data`, which is the scaled form of `unscaled`.

    The augmented Lagrangian penalises a row by its squared length, so one long row slows a Krylov method down. For such
    a method, `normalise_rows` first changes `scaling` and its `data`, unless A is an operator or there is an H. With
    the setting "auto", which method starts is known only once the solver exists, and it is then given the new matrices.
    """
    if linear_solver in ("cg", "qmr"):
        scaling.normalise_rows(unscaled)
    # Each scaling makes a new A, which must be told where to count its products.
    scaling.data.A.matvec_counter = stats.matvec_counter
    solver = make_newton_solver(scaling.data.matrices, stats, linear_solver)
    if isinstance(solver, AdaptiveSolver) and not solver.is_direct:  # "auto" starts with Krylov steps
        has_changed = scaling.normalise_rows(unscaled)
        if has_changed:
            scaling.data.A.matvec_counter = stats.matvec_counter
            solver.rescale(scaling.data.matrices)
    return solver


def _postsolve_point(stages: list[PresolveStage], point: Point, ray: bool) -> Point:
    for stage in reversed(stages):
        point = stage.postsolve_point(point, ray)
    return point


class PresolvePipeline:
    """The set-up of a run, all of which can be reused while only q and b change.

    Attributes:
        problem: the scaled problem that the algorithm iterates on.
        newton_solver: the solver of its Newton systems.
        scales: the sizes, in the source, that the scaling turns into 1. The termination check needs them.
        scaling_options: what the pipeline was built with.
        is_dualised: whether `problem` is the dual of the source, so that x and y have exchanged roles.
    """

    def __init__(
        self,
        source: SaddleProblem,
        is_dropped: HostArray,
        settings: Settings,
        stats: SolveStats,
        scaling_options: ScalingOptions,
    ) -> None:
        """Presolve `source`, a problem from `OriginalProblem.with_vectors`, without the rows marked `is_dropped`."""
        self._source = source
        self._is_dropped = is_dropped
        self.scaling_options = scaling_options
        self._log_scale = self._data_log_scale if scaling_options.log_scale is None else scaling_options.log_scale
        self._stages: list[PresolveStage] = []

        # 1. Reduce the rows.
        data = _with_best_storage(self._append(RowReduction(source, is_dropped, self._log_scale)))

        # 2. Dualise.
        dualisation = _find_dualisation(data, settings)
        self.is_dualised = dualisation is not None
        if dualisation is not None:
            data = _with_best_storage(self._append(dualisation))

        # 3. Whiten. The search needs equilibrated data. So do the scales, which are read before columns are mixed.
        scaling = RuizScaling(data, geometric=self._needs_geometric_scaling())
        self.scales = self._equilibration_scales(scaling)
        whitening = Whitening.find(data, scaling, scaling_options.is_aggressive)
        if whitening is not None:
            data = self._append(whitening)
            # The new columns have arbitrary sizes, on which a geometric start does not depend.
            scaling = RuizScaling(data, geometric=True)

        # 4. Equilibrate. The choice of Newton solver may still adjust the scaling of the rows.
        self._append(scaling)
        self.newton_solver = _make_newton_solver(scaling, data, settings.linear_solver, stats)
        self.problem = scaling.data

        # Each intermediate problem may hold a copy of A, and is not needed to map points or vectors. The last
        # stage's is `problem` itself, so deleting it would free nothing.
        for stage in self._stages[:-1]:
            del stage.data

    @cached_property
    def _data_log_scale(self) -> Array:
        """The `log_scale` that the first source suggests. `try_update_vectors` reads it before replacing the source."""
        return log_scale_from_data(self._source)

    def _append(self, stage: PresolveStage) -> SaddleProblem:
        """Add a stage to the chain, and return the problem that it produces."""
        self._stages.append(stage)
        return stage.data

    def _needs_geometric_scaling(self) -> bool:
        # A large t moves the row of u or v far from the rest of its variable's column, and Ruiz would leave it there.
        return self.scaling_options.is_aggressive or bool(is_badly_scaled(self._source, self._log_scale))

    def _equilibration_scales(self, scaling: RuizScaling) -> EquilibrationScales:
        """Return the sizes of the source's constraints that the stages so far, followed by `scaling`, turn into 1.

        Postsolving a direction of ones gives the scales of x and y. A constraint times its multiplier has the scale of
        the objective. So Ax + s − b has the scale objective/|y|, with one value for each block (a linear row or a
        cone), and Px + q + A'y has the scale objective/|x|.
        """
        source = self._source
        xp = source.backend.xp
        objective = scaling.objective_scale
        row_ones = xp.ones(len(scaling.data.b))
        ones = Point(xp.ones(len(scaling.data.q)), row_ones, row_ones)
        x, y, _ = _postsolve_point([*self._stages, scaling], ones, ray=True)

        block_y = xp.abs(y[source.cones.heads])  # `heads` is the first row of each block
        automorphism = source.automorphism
        if automorphism.n_cones:
            # In the cones that have a t, the entry u of y (at `dual_u_rows`) carries the factor e^−t, which is not
            # part of the scale of its block.
            block_y[automorphism.block_indices] = xp.abs(y[automorphism.dual_u_rows]) * xp.exp(self._log_scale)
        # A dropped row has y = 0, and gets the scale 1.
        rows = objective / xp.where(block_y > 0, block_y, objective)
        return EquilibrationScales(rows, objective / xp.abs(x), objective, self._log_scale)

    def try_update_vectors(self, source: SaddleProblem, is_dropped: HostArray) -> bool:
        """Take the q and b of a new source, if it has the same matrices and dropped rows and suits the same scaling.

        If this returns False, the source needs a new pipeline. This one may be half updated, and must not be used.
        """
        old = self._source
        has_same_matrices = source.A is old.A and source.P is old.P and source.H is old.H
        if not (has_same_matrices and np.array_equal(is_dropped, self._is_dropped)):
            return False
        # The new vectors must not call for a very different t in any rotated, exponential or power cone. The comparison
        # is with the t of the first data, since `_log_scale` may instead come from an iterate.
        if source.automorphism.n_cones and is_badly_scaled(source, log_scale_from_data(source) - self._data_log_scale):
            return False
        # Nor may they have very different norms when they reach the equilibration.
        q = source.q
        b = source.b
        for stage in self._stages:
            if isinstance(stage, RuizScaling) and not stage.can_reuse_for(q, b):
                return False
            q, b = stage.presolve_vectors(q, b)
        self._source = source
        self.problem = replace(self.problem, q=q, b=b)
        return True

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Map any q and b of the source to those of `problem`, whether or not the scaling suits their sizes.

        From now on `postsolve_point` is for these vectors, since a stage may shift x by an amount that depends on b.
        """
        q = self.problem.backend.asarray(q)
        b = self.problem.backend.asarray(b)
        for stage in self._stages:
            q, b = stage.presolve_vectors(q, b)
        return q, b

    def postsolve_point(self, point: Point, ray: bool = False) -> Point:
        """Map a point of `problem`, or with `ray` a direction, to one of the source."""
        return _postsolve_point(self._stages, point, ray)

    def presolve_point(self, point: Point) -> Point:
        """Map a point of the source to one of `problem`."""
        for stage in self._stages:
            point = stage.presolve_point(point)
        return point

    def log_scale_at(self, point: Point) -> Array:
        """Return the `log_scale` that would make u and v equal in each cone, at a point of the source."""
        return log_scale_at(self._source, point, self._log_scale)

    def is_badly_scaled_at(self, point: Point, factor: float = MIN_CONE_SCALE_FACTOR) -> bool:
        """Return whether a point of the source calls for an e^t that is more than this factor from the present one."""
        return bool(is_badly_scaled(self._source, self.log_scale_at(point) - self._log_scale, factor))

    def confirms_certificate(self, ray: Point) -> bool:
        """Return whether a ray of the source also certifies, to a loose tolerance, that `problem` has no solution.

        The restarts ask this of a pipeline rescaled for the ray. On False they withdraw the ray as unconfirmed.
        """
        test = CertificateTest(self.problem, tolerance=LOOSE_CERTIFICATE_TOL)
        # This scaling can magnify the noise in entries that should be 0, so the ray gets a second try without them.
        for candidate in (ray, Point(*map(self._without_noise, ray))):
            # This serves for a direction too: only `postsolve_point` shifts x, and each `presolve_point` is linear.
            x, y, _ = self.presolve_point(candidate)
            # The first test needs y in K*, which rounding or the removal of noise may have left.
            if test.certifies_x_infeasible(self.problem.project(y)) or test.certifies_y_infeasible(x):
                return True
        return False

    def _without_noise(self, vector: Array) -> Array:
        """Return the vector with 0 for each entry of at most `RAY_NOISE` times the largest."""
        sizes = abs(vector)
        return vector * (sizes > RAY_NOISE * max_entry(self.problem.backend, sizes))
