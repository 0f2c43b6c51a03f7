"""A Lasso as a model for the working-set loop, `gpusocp.algorithm.working_set.solve_by_working_set`.

The problem is to minimise F(y − Xw) + α·Σ_g v_g·‖w_g‖ + ½·ridge·‖w‖² over the p coefficients w, where F is the datafit
and v_g is the penalty weight of a group g of features. Groups with v_g = 0 are unpenalised. For each α the loop calls
`initialise`, and then makes rounds until the gap between `bounds` is small:

1. `update_working_set` has a `RoundPlanner` choose the round's α, which may be above the target, and its groups.
2. `prepare_subproblem` starts the solve on those groups, and returns what is left of it for the conic solver. If the
   set is in a `NarrowStorage`, with an int16 copy of its columns, matrix-free steps are tried first.
3. `scan` passes over all the data with the subproblem's w and dual point u. That gives new bounds, and each group's
   score ‖X_g'u‖/v_g. A group whose score is too high is a violator, and will join the working set.

u is feasible if each ‖X_g'u‖ is at most its limit α·v_g. Any u gives a lower bound once it is rescaled, and gaps are
relative. A subproblem leaves its best w and u in a `BestPrimalDual`, which `is_accurate` once their gap is as small as
was asked. The final accuracy is `FINAL_TOL_FRACTION` of the caller's `tol`. A `PrimalSummary` or `DualSummary` has what
is needed to value a point at any α, and `compact_dual` drops the scores from one where the bound does not need them.

Vectors over all features are on `design.vector_backend`, and those over the working set on `storage.backend`, which
may be another. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from ....algorithm.subproblem import UNIT_ROUNDOFF
from ....algorithm.working_set import FINAL_TOL_FRACTION, ConicSubproblem, ObjectiveBounds
from ....backends import Array
from ....linsys import OutOfTime, SolveStats
from ....settings import Settings
from ..design.base import Design
from ..duality import DualSummary, LassoObjective, PrimalSummary
from ..penalty import Penalty
from ..subproblem.best_iterate import OBJECTIVE_TIE_TOL, BestPrimalDual
from ..subproblem.matrix_free import solve_matrix_free
from ..subproblem.narrow_products import NarrowProducts
from ..subproblem.solve import LassoSubproblem, SubproblemStart
from .gram_solvers import are_nearly_dependent
from .groups import LassoWorkingSet
from .narrow_storage import NarrowStorage
from .planner import RoundPlanner

# A residual counts as 0 if it is within this many roundings of the magnitude of its summands.
ZERO_ROUNDINGS = 10
# A gap within this factor of the rounding error in the objective is put down to that rounding.
ROUNDING_MARGIN = 1e3


class LassoModel:
    """The state of a Lasso between rounds, and between the values of α of a path, for all of which it stays valid.

    Attributes
    ----------
    design : the centred and weighted X and y.
    objective : α, the datafit and the penalty. The caller sets the α in it before each solve.
    warm_start : coefficients for the next `initialise` to try, or None. The caller may set them.
    bounds : the best primal and dual objective values at that α, on all the data.
    has_expensive_scans : whether a scan costs far more than a subproblem.
    """

    def __init__(
        self, design: Design, objective: LassoObjective, stats: SolveStats, settings: Settings, n_solves: int
    ) -> None:
        """Make the first scan, at w = 0. `n_solves` is the number of values of α to plan for."""
        self.design = design
        self.objective = objective
        self.warm_start: Array | None = None
        self.bounds = ObjectiveBounds(upper=math.inf, lower=0.0)
        self.has_expensive_scans = design.has_expensive_scans
        self._stats = stats
        self._settings = settings
        self._n_solves = n_solves
        # The set is stored by its columns, by its Gram matrix, or for matrix-free steps. The choice depends on
        # `n_solves`, over which the costs are summed, and on whether `linear_solver` demands or forbids factoring.
        self._working_set = LassoWorkingSet(design, objective.penalty, n_solves, settings.linear_solver)
        self._planner = RoundPlanner(design, objective, self._working_set, n_solves)

        # At w = 0 the residual is y, and its dual point is u = y/ρ, with ρ = 1, or ‖y‖ for the square-root Lasso.
        Xty, y_norm2, _, _ = design.first_scan()
        rho = objective.datafit.residual_scale(math.sqrt(y_norm2))
        # The points of the last scan, from which the next round starts.
        zeros = design.vector_backend.xp.zeros(design.n_features)
        self._last_primal = PrimalSummary(zeros, residual_norm2=y_norm2, penalty_value=0.0, ridge_term=0.0)
        self._last_dual = objective.summarise_dual(Xty / rho, u_norm2=y_norm2 / rho**2, y_dot_u=y_norm2 / rho)
        # A few earlier points, which give bounds at a new α without a scan. See `_keep`.
        self._kept_primals = [self._last_primal]
        self._kept_duals = [objective.compact_dual(self._last_dual)]

        self._best_pair: BestPrimalDual | None = None  # of the subproblem, from its start until its scan
        self._missed_accuracy = False  # whether the last subproblem fell short of the gap that it was asked for
        self._matrix_free_seconds_spent = 0.0  # on the present α, by the cost model
        # |wⱼ|·‖Xⱼ‖ for each feature of the last scan's working set, with the norms before centring.
        self._summand_norms: Array | None = None

    @property
    def largest_score(self) -> float:
        """The largest score of the last scan. While no penalised coefficient is nonzero, this is α_max."""
        return self._last_dual.dual_norm

    @property
    def best_primal(self) -> PrimalSummary:
        """The kept coefficients with the least objective at the present α, and of equals the latest."""
        return min(reversed(self._kept_primals), key=self.objective.primal_value)

    def _lower_bound(self, dual: DualSummary) -> float:
        return self.objective.rescaled_dual_objective(dual)[0]

    def _keep(self, primal: PrimalSummary, dual: DualSummary) -> None:
        """Record the points of a scan, and tighten the bounds with them.

        Three primal points are kept: w = 0, the best so far and this one. Two dual points are kept. The last in the
        list is the best so far. The first is the other that this solve began with, which may be better at another α.
        """
        self._last_primal = primal
        self._last_dual = dual
        # `best_primal` is read before the list changes, so it is the best of the earlier points.
        self._kept_primals = [self._kept_primals[0], self.best_primal, primal]
        upper = self.objective.primal_value(primal)
        lower = self._lower_bound(dual)
        best_dual = self.objective.compact_dual(dual) if lower > self.bounds.lower else self._kept_duals[-1]
        self._kept_duals = [self._kept_duals[0], best_dual]
        self.bounds = ObjectiveBounds(min(self.bounds.upper, upper), max(self.bounds.lower, lower))

    def initialise(self) -> None:
        """Begin a solve at the α of `objective`: value the kept points at it, and try `warm_start` if there is one."""
        self._planner = RoundPlanner(self.design, self.objective, self._working_set, self._n_solves)
        self._missed_accuracy = False
        self._matrix_free_seconds_spent = 0.0
        # Which dual point is the best depends on α. `_keep` expects that one to be last.
        self._kept_duals.sort(key=self._lower_bound)
        upper = self.objective.primal_value(self.best_primal)
        self.bounds = ObjectiveBounds(upper, self._lower_bound(self._kept_duals[-1]))
        # If the bounds meet already, as they do from α_max up, the warm start is saved for a later α.
        if self.warm_start is not None and self.bounds.gap > OBJECTIVE_TIE_TOL:
            start = self.warm_start
            self.warm_start = None
            self._try_warm_start(start)

    def _try_warm_start(self, start: Array) -> None:
        """Put the support of `start` and the unpenalised groups in the working set, polish `start` there, and scan.

        Polishing solves the optimality conditions on that support, where the problem and the storage allow it.
        """
        penalty = self.objective.penalty
        if penalty.positive:
            # The caller's start need not be feasible, and only a feasible point gives an upper bound.
            start = np.maximum(start, 0.0)
        if not start.any():  # w = 0 is among the kept points already
            return
        groups = np.flatnonzero((penalty.group_norms(start) > 0) | (penalty.weights == 0))
        self._working_set.update(groups, start)
        self._new_subproblem(FINAL_TOL_FRACTION * self._settings.tol, start).try_start()
        self.scan()

    def update_working_set(self, growth: float) -> bool:
        """Choose the round's α and groups, adding `growth` times as many as usual. Return whether anything is new.

        That means a violator, another form of storage, or an α above the target. False does not end the loop, which
        then solves to the final accuracy, and gives up only after several such rounds that do not halve the gap.
        """
        return self._planner.plan_round(self._last_primal.coefficients, self._last_dual, self.bounds.gap, growth)

    def _new_best_pair(self, accuracy: float) -> BestPrimalDual:
        """Begin a solve on the working set at the round's α, to the gap `accuracy`, for the next scan to read."""
        objective = self.objective._replace(alpha=self._planner.alpha, penalty=self._working_set.penalty)
        self._best_pair = BestPrimalDual(objective, self._working_set.storage.restricted_design, accuracy)
        return self._best_pair

    def _new_subproblem(self, accuracy: float, coefficients: Array) -> LassoSubproblem:
        """Return that solve, starting from `coefficients`, which are over all features, and the last dual point.

        If the last subproblem missed its accuracy, this one also tries an active-set method by QR and a barrier method.
        """
        storage = self._working_set.storage
        start = SubproblemStart(
            storage.backend.asarray(coefficients[storage.features]), storage.u, missed_accuracy=self._missed_accuracy
        )
        return LassoSubproblem(self._new_best_pair(accuracy), start, self._stats, self._settings)

    def prepare_subproblem(self, accuracy: float) -> ConicSubproblem | None:
        """Start to solve on the working set, to the gap `accuracy`. Return what is left for the conic solver.

        That is None if cheaper methods sufficed, or if matrix-free steps ran out of time or have no alternative.
        In each case the loop goes straight on to `scan`, which finds the best point so far in `_best_pair`.
        """
        final_accuracy = FINAL_TOL_FRACTION * self._settings.tol
        if self._planner.n_stalls:
            # The round has stalled: the last scan found no violator that could undo an accurate solution.
            accuracy = final_accuracy
        coefficients = self._last_primal.coefficients
        storage = self._working_set.storage
        if isinstance(storage, NarrowStorage):
            best_pair = self._solve_matrix_free(storage, accuracy, is_early_round=accuracy > final_accuracy)
            if best_pair.is_accurate or self._stats.seconds_left < 0:
                return None
            # Those steps stalled or used up their budget, as ill-conditioning makes them. Others go on from there, if
            # they fit in memory.
            coefficients = self._on_all_features(best_pair.primal.coefficients)
            if not self._working_set.give_up_matrix_free():
                return None
            # These refer to the narrow storage, which must be freed before the next is made.
            del storage, best_pair
            self._best_pair = None
            # This adds no group. It stores the same set anew, in the form that replaces the narrow one.
            self._working_set.update(self._working_set.groups, coefficients)
        return self._new_subproblem(accuracy, coefficients).conic_subproblem()

    def _solve_matrix_free(self, storage: NarrowStorage, accuracy: float, is_early_round: bool) -> BestPrimalDual:
        """Solve on the working set with matrix-free steps, within what this α has left of their budget.

        The budget is the time that factored steps would take, by the cost model. In an early round, which is one short
        of the final accuracy, a single cycle of steps is accepted whatever its gap.
        """
        best_pair = self._new_best_pair(accuracy)
        budget_seconds = self._working_set.matrix_free_seconds - self._matrix_free_seconds_spent
        products = NarrowProducts(storage.columns, self._working_set.penalty, self._stats, budget_seconds)
        start = storage.backend.asarray(self._last_primal.coefficients[storage.features])
        # At the time limit the round still ends with a scan of its best point, so that its work is not lost.
        with suppress(OutOfTime):
            solve_matrix_free(best_pair, products, start, is_early_round)
        self._matrix_free_seconds_spent += products.seconds
        return best_pair

    def _on_all_features(self, set_coefficients: Array) -> Array:
        """Return coefficients of the working set as a vector over all features."""
        backend = self.design.vector_backend
        coefficients = backend.xp.zeros(self.design.n_features)
        coefficients[self._working_set.storage.features] = backend.asarray(set_coefficients)
        return coefficients

    def scan(self) -> None:
        """Evaluate the subproblem's best w and u on all the data, and keep them with the bounds that they give.

        `tol` is passed on because a stored Gram matrix of all features replaces the data if it is accurate enough.
        """
        design = self.design
        storage = self._working_set.storage
        best_pair = self._best_pair
        assert best_pair is not None
        self._best_pair = None  # it refers to the set's columns, which the next round must be able to free
        Xtu, residual_norm2, u_norm2, y_dot_u = storage.scan_products(best_pair, self._settings.tol)

        # Where X'u exceeds its limits α·v_g by rounding alone, each Xⱼ'u is moved back by some eⱼ, or else rescaling u
        # could lose the whole bound. That changes the Lagrangian at w by at most `cost` = Σ eⱼ·|wⱼ|, which is therefore
        # taken from y'u. The rounding goes by the norms of the columns, which are known only in the working set.
        discounted_Xtu, cost = best_pair.discount_rounding(storage.backend.asarray(Xtu[storage.features]), u_norm2)
        Xtu[storage.features] = design.vector_backend.asarray(discounted_Xtu)

        # With Gram storage the subproblem's ‖y − Xw‖² has the rounding errors of its basis, so the scan's is used.
        primal = best_pair.primal._replace(residual_norm2=residual_norm2)
        column_norms = design.uncentred_norms(storage.features, storage.restricted_design.norms)
        self._summand_norms = np.abs(primal.coefficients) * column_norms
        primal = self._round_to_exact_fit(primal, best_pair.objective.penalty, self._summand_norms)
        coefficients = self._on_all_features(primal.coefficients)

        self._missed_accuracy = not best_pair.is_accurate
        # The bounds are for the target α and all features, whereas `best_pair` has the round's α and the set's penalty.
        dual = self.objective.summarise_dual(Xtu, u_norm2, y_dot_u - cost)
        self._keep(primal._replace(coefficients=coefficients), dual)

    def _round_to_exact_fit(self, primal: PrimalSummary, penalty: Penalty, summand_norms: Array) -> PrimalSummary:
        """Return `primal`, or a point with objective 0 if the unpenalised features alone fit y to within rounding.

        No relative gap could prove such a fit, since the residual and the penalised coefficients are only rounding
        error. All arguments are on the working set, and `summand_norms` is |wⱼ|·‖Xⱼ‖. A ridge term is exempt, since it
        keeps the objective above 0 even at an exact fit.
        """
        if not len(penalty.unpenalised) or primal.ridge_term:
            return primal
        is_penalised = penalty.broadcast_to_features(penalty.weights > 0)
        # This bounds the norm of the residual that is left when the penalised coefficients are set to 0.
        residual_bound = math.sqrt(primal.residual_norm2) + float(summand_norms[is_penalised].sum())
        if residual_bound <= self._residual_rounding(summand_norms):
            coefficients = np.where(is_penalised, 0.0, primal.coefficients)
            return PrimalSummary(coefficients, residual_norm2=0.0, penalty_value=0.0, ridge_term=0.0)
        return primal

    def _residual_rounding(self, summand_norms: Array) -> float:
        """Return a bound on the norm of the rounding error in y − Xw, given the norms |wⱼ|·‖Xⱼ‖ of its summands."""
        design = self.design
        # The mean that was taken from y is a summand too. It is itself a sum, so it has √n roundings more.
        mean_norm = abs(design.target_mean) * math.sqrt(design.total_weight)
        mean_roundings = (ZERO_ROUNDINGS + math.sqrt(design.n_samples)) * mean_norm
        return UNIT_ROUNDOFF * (ZERO_ROUNDINGS * float(summand_norms.sum()) + mean_roundings)

    def rounding_limit_message(self) -> str:
        """Return a message for the caller if the precision of float64 explains the gap that is left, or else ""."""
        storage = self._working_set.storage
        summand_norms = self._summand_norms
        # Before any round, or at w = 0, there are no terms whose rounding could be the cause.
        if summand_norms is None or not summand_norms.any():
            return ""
        # The rounding in the residual, or the like of it in X'u, moves the objective and its bound by this much.
        residual_error = self._residual_rounding(summand_norms)
        objective_error = self.objective.datafit.value_error(self._last_primal.residual_norm2, residual_error)
        if ROUNDING_MARGIN * objective_error >= self.bounds.upper - self.bounds.lower:
            feature = int(storage.features[int(summand_norms.argmax())])
            cause = f"the fit is a small difference of large terms, the largest that of feature {feature}"
        elif are_nearly_dependent(storage.restricted_design, summand_norms > 0):
            cause = "the features in use are nearly dependent"
        else:
            return ""
        return (
            f"float64 is the limit: {cause}, so the proven gap stays at {self.bounds.gap:.1e}. Centre and rescale y "
            "and the columns of X (for powers, the variable before it is raised), or raise alpha or tol."
        )
