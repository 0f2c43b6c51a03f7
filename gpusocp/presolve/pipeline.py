"""The chain of reformulations from the stated problem to the one that is iterated on."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..algorithm.certificates import LOOSE_CERTIFICATE_TOL, CertificateTest
from ..algorithm.saddle import Point, SaddleProblem
from ..algorithm.termination.measurements import EquilibrationScales
from ..backends import Array
from ..backends.batch_scalars import max_entry
from ..linsys import AdaptiveSolver, ProblemMatrices, SolveStats, make_newton_solver
from ..operators import DenseOperator, SparseOperator, as_sparse
from ..settings import Settings
from .dualise import QuadraticDualisation, SlackDualisation
from .reduce_rows import RowReduction
from .scaling.cones import MIN_CONE_SCALE_FACTOR, is_badly_scaled, log_scale_at, log_scale_from_data
from .scaling.ruiz import RuizScaling
from .scaling.whitening import Whitening

# Dense storage pays once this share of the entries is nonzero, since BLAS is several times faster per entry. A dense
# block beside identities stays below it, and is better left to the sparse solver. It also pays...
DENSE_SHARE = 0.3
# ...whatever the share, while forming A'VA takes fewer operations than this, the fixed cost of the sparse set-up.
SMALL_DENSE_FLOPS = 2e6
# An interior step leaves noise of up to about this fraction of a ray's largest entry where the exact ray has zeros.
RAY_NOISE = 1e-11


class PresolveStage(Protocol):
    """All of its vectors and matrices are on the back end."""

    data: SaddleProblem

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Take new vectors, and return those of `data`."""

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        """Map a point, or a direction, of `data` back to the problem before."""

    def presolve_point(self, point: Point) -> Point: ...


def _best_storage(matrix: Any, is_small: bool) -> Any:
    if isinstance(matrix, SparseOperator):
        is_dense = is_small or matrix.entries >= DENSE_SHARE * math.prod(matrix.shape)
        return DenseOperator(matrix.backend, matrix.dense()) if is_dense else matrix
    if not isinstance(matrix, DenseOperator) or is_small:
        return matrix
    return matrix if int(matrix.column_nnz().sum()) >= DENSE_SHARE * matrix.entries else as_sparse(matrix)


def _with_best_storage(data: SaddleProblem) -> SaddleProblem:
    rows, columns = data.A.shape
    order = columns if data.H is None else rows + columns
    is_small = (rows + columns) * order**2 <= SMALL_DENSE_FLOPS
    A, P, H = (_best_storage(matrix, is_small) for matrix in (data.A, data.P, data.H))
    return replace(data, A=A, P=P, H=H)


class ScalingOptions(NamedTuple):
    """How to scale a problem. The first run of a solve has the defaults, and a later one what a failed run showed."""

    log_scale: Array | None = None  # of the cones that have halves. By default the data's
    is_aggressive: bool = False  # whether to take the scaling that depends on no units, and to search all columns


class PresolvePipeline:
    """Holds all that can be reused while only q and b change. `source` is a problem from
    `OriginalProblem.with_vectors`."""

    def __init__(
        self,
        source: SaddleProblem,
        is_dropped: np.ndarray,
        settings: Settings,
        stats: SolveStats,
        scaling_options: ScalingOptions,
    ) -> None:
        self._source, self._is_dropped, self.scaling_options = source, is_dropped, scaling_options
        self._log_scale = self._data_log_scale if scaling_options.log_scale is None else scaling_options.log_scale
        self._stages: list[PresolveStage] = []
        data = _with_best_storage(self._add(RowReduction(source, is_dropped, self._log_scale)))
        side: PresolveStage | None = SlackDualisation.find(data)
        if settings.method == "auto" and settings.linear_solver in ("auto", "direct"):
            side = side or QuadraticDualisation.find(data)
        self.is_dualised = side is not None
        if side is not None:
            data = _with_best_storage(self._add(side))
        # A balance moves one half of a cone far from the rest of its variable's column, where Ruiz would leave it.
        scaling = RuizScaling(data, geometric=scaling_options.is_aggressive or is_badly_scaled(source, self._log_scale))
        self.scales = self._source_units(scaling)
        if whitening := Whitening.find(data, scaling, scaling_options.is_aggressive):
            data = self._add(whitening)
            scaling = RuizScaling(data, geometric=True)
        self._add(scaling)
        if settings.linear_solver in ("cg", "qmr"):
            scaling.normalise_rows(data)
        newton_solver = make_newton_solver(self._take(scaling.data, stats), stats, settings.linear_solver)
        if isinstance(newton_solver, AdaptiveSolver) and not newton_solver.is_direct and scaling.normalise_rows(data):
            newton_solver.rescale(self._take(scaling.data, stats))
        self.newton_solver = newton_solver
        for stage in self._stages[:-1]:
            del stage.data  # each may hold a copy of the matrix

    @cached_property
    def _data_log_scale(self) -> Array:
        """That of the first source, since `try_update_vectors` asks for it before it takes another."""
        return log_scale_from_data(self._source)

    def _add(self, stage: PresolveStage) -> SaddleProblem:
        self._stages.append(stage)
        return stage.data

    def _take(self, problem: SaddleProblem, stats: SolveStats) -> ProblemMatrices:
        self.problem, problem.A.matvec_counter = problem, stats.matvec_counter
        return problem.matrices

    def _source_units(self, scaling: RuizScaling) -> EquilibrationScales:
        """A constraint's unit times its multiplier's unit is that of the objective."""
        source, objective, xp = self._source, scaling.objective_scale, self._source.backend.xp
        rows = xp.ones(len(scaling.data.b))
        x, y, _ = _postsolve_point([*self._stages, scaling], Point(xp.ones(len(scaling.data.q)), rows, rows), ray=True)
        lifted, y = y, xp.abs(y[source.cones.heads])
        if source.automorphism.n_cones:
            y[source.automorphism.block_indices] = xp.abs(lifted[source.automorphism.dual_u_rows]) * xp.exp(
                self._log_scale
            )
        return EquilibrationScales(
            objective / xp.where(y > 0, y, objective), objective / xp.abs(x), objective, self._log_scale
        )

    def try_update_vectors(self, source: SaddleProblem, is_dropped: np.ndarray) -> bool:
        """Take new vectors. If this returns False they need a new pipeline, and this one must not be used again."""
        old = self._source
        has_same_matrices = source.A is old.A and source.P is old.P and source.H is old.H
        if not (has_same_matrices and np.array_equal(is_dropped, self._is_dropped)):
            return False
        if source.automorphism.n_cones and is_badly_scaled(source, log_scale_from_data(source) - self._data_log_scale):
            return False
        q, b = source.q, source.b
        for stage in self._stages:
            if isinstance(stage, RuizScaling) and not stage.can_reuse_for(q, b):
                return False
            q, b = stage.presolve_vectors(q, b)
        self._source, self.problem = source, replace(self.problem, q=q, b=b)
        return True

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Return any q and b, whatever their size, in the terms of `problem`. From now on `postsolve_point`
        is for them."""
        q, b = map(self.problem.backend.asarray, (q, b))
        for stage in self._stages:
            q, b = stage.presolve_vectors(q, b)
        return q, b

    def postsolve_point(self, point: Point, ray: bool = False) -> Point:
        return _postsolve_point(self._stages, point, ray)

    def presolve_point(self, point: Point) -> Point:
        for stage in self._stages:
            point = stage.presolve_point(point)
        return point

    def log_scale_at(self, point: Point) -> Array:
        return log_scale_at(self._source, point, self._log_scale)

    def is_badly_scaled_at(self, point: Point, factor: float = MIN_CONE_SCALE_FACTOR) -> bool:
        """Whether a point of the source calls for a balance that is this factor away from the present one."""
        return is_badly_scaled(self._source, self.log_scale_at(point) - self._log_scale, factor)

    def confirms_certificate(self, ray: Point) -> bool:
        """Whether a ray of the source is one of this problem too."""
        test = CertificateTest(self.problem, tolerance=LOOSE_CERTIFICATE_TOL)
        # This scaling can magnify the noise in entries that should be 0, so the ray gets a second try without them.
        for candidate in (ray, Point(*map(self._without_noise, ray))):
            x, y, _ = self.presolve_point(candidate)
            if test.certifies_x_infeasible(self.problem.project(y)) or test.certifies_y_infeasible(x):
                return True
        return False

    def _without_noise(self, vector: Array) -> Array:
        sizes = abs(vector)
        return vector * (sizes > RAY_NOISE * max_entry(self.problem.backend, sizes))


def _postsolve_point(stages: list[PresolveStage], point: Point, ray: bool) -> Point:
    for stage in reversed(stages):
        point = stage.postsolve_point(point, ray)
    return point
