"""The solve of a Lasso on one working set, by up to three methods, the cheapest first.

X (n, k) and y (n,) are those of the set, w (k,) are coefficients with the residual r = y − Xw, and u (n,) is a dual
point. Each method hands its points to a `BestPrimalDual`, and the solve ends once that `is_accurate`, which means that
the gap between its best points is as small as this round of the working-set method needs.

1. Polishing solves the optimality conditions on the support of the last round's w. It needs a problem without groups.
2. The barrier method runs if a group's columns are in unequal units, or if the last round fell short of its accuracy.
3. The conic solver works on the dual as a cone program. The working-set loop runs it on the `ConicSubproblem` made
   here, at ever smaller tolerances, and each point that it reaches may be polished in turn.

`can_polish` also needs stored columns, and no ridge in the square-root Lasso. `can_use_barrier` needs columns that are
stored and few enough for QR. A set that is stored for matrix-free steps is solved by `matrix_free`, and comes here only
to have a warm start valued. An early round is one whose accuracy is looser than the whole problem's tolerance.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ....algorithm.saddle import Point
from ....algorithm.working_set import ConicSubproblem
from ....backends import Array
from ....linsys import NewtonSolver, SolveStats
from ....linsys.choice import AdaptiveSolver, require_room_for_factor
from ....settings import Settings
from .barrier import can_use_barrier, has_unequal_groups, solve_by_barrier
from .best_iterate import BestPrimalDual
from .conic_form import DualConicForm
from .newton import LassoNewtonSolver
from .polish import can_polish, polish, polish_monotone

# The first σ of the augmented Lagrangian. With u and the multipliers both of size 1, a larger one costs more Newton
# steps than it saves.
FIRST_SIGMA = 1.0
# The conic solver's first tolerance, and the factor by which it falls. So the gap is computed after nearly every outer
# iteration: early rounds need little accuracy, and polishing may end any round.
FIRST_TOLERANCE = 1e-2
TIGHTENING = 0.2
# Where polishing is not possible, the conic solver's residuals must come within this factor of the tolerance.
RESIDUAL_TOL_FACTOR = 10.0
# Polishing is tried once the conic solver leaves the support as it was. Up to this size of support it costs far less
# than the pass over the data that it may save, so it is always tried, and taken to its end.
SMALL_SUPPORT = 100


class SubproblemStart(NamedTuple):
    """Where the last round ended, on the features of the present working set."""

    coefficients: Array
    u: Array | None
    missed_accuracy: bool  # whether that round failed to reach its accuracy


class LassoSubproblem:
    """One solve on a working set. Its outcome is left in the `BestPrimalDual` that it is given."""

    def __init__(
        self, best_pair: BestPrimalDual, start: SubproblemStart, stats: SolveStats, settings: Settings
    ) -> None:
        """`stats` counts the Newton steps, and `settings` has the tolerance of the whole problem."""
        self._best_pair = best_pair
        self._start = start
        self._stats = stats
        self._settings = settings
        # `conic_subproblem` sets both again when the conic solver starts.
        self._last_support = start.coefficients != 0  # a mask, at the conic solver's last point
        self._steps_before_conic_solver = stats.newton_steps

    def _try_pair(self, coefficients: Array, u: Array | None, should_polish: bool) -> None:
        """Try w, and if `should_polish` its polished form. If that is not enough, try two dual points.

        These are the one that the residual of w gives, and `u` if there is one.
        """
        best_pair = self._best_pair
        design = best_pair.restricted_design
        residual, Xtr = design.residual_and_products(coefficients)
        n_nonzero = int(np.count_nonzero(coefficients))
        best_pair.try_coefficients(coefficients, residual)
        # At w = 0 there is no support to solve on.
        if should_polish and n_nonzero and can_polish(best_pair):
            is_early_round = best_pair.accuracy > self._settings.tol
            # With this, polishing ends as soon as the gap is small enough, even if the support is still changing.
            may_stop_early = is_early_round and n_nonzero > SMALL_SUPPORT
            polish(best_pair, self._stats, coefficients, residual, Xtr, u_guess=u, may_stop_early=may_stop_early)
        if not best_pair.is_accurate:
            best_pair.try_dual(*best_pair.objective.datafit.dual_point(residual, Xtr))
            if u is not None:
                best_pair.try_dual(u, design.rmatvec(u))

    def try_start(self) -> None:
        """Polish the starting point. That of an earlier round, or of the last α, often has nearly the right support."""
        self._try_pair(self._start.coefficients, self._start.u, should_polish=True)
        if self._start.missed_accuracy and not self._best_pair.is_accurate and can_polish(self._best_pair):
            # The features may be nearly dependent, so this changes the support one feature at a time, and solves by QR.
            polish_monotone(self._best_pair, self._stats, self._start.u)

    def conic_subproblem(self) -> ConicSubproblem | None:
        """Try polishing and the barrier method. Return the task for the conic solver, or None if they sufficed."""
        best_pair = self._best_pair
        self.try_start()
        needs_barrier = self._start.missed_accuracy or has_unequal_groups(best_pair)
        if needs_barrier and not best_pair.is_accurate and can_use_barrier(best_pair):
            solve_by_barrier(best_pair, self._stats)
        if best_pair.is_accurate:
            return None

        # This holds the dual as a scaled cone program, `saddle`, and converts between its points and (w, u).
        conic_form = DualConicForm(best_pair)
        # The last round's u is nearer the solution than its feasible multiple `best_pair.u` is, and it keeps the
        # constraints of the support active.
        u = best_pair.u if self._start.u is None else self._start.u
        start = conic_form.conic_point(best_pair.primal.coefficients, best_pair.residual, u)
        self._last_support = best_pair.primal.coefficients != 0
        self._steps_before_conic_solver = self._stats.newton_steps
        return ConicSubproblem(
            saddle=conic_form.saddle,
            start=start,
            sigma=FIRST_SIGMA,
            accept_point=partial(self._accept_point, conic_form),
            newton_solver=self._newton_solver(conic_form),
            first_tolerance=FIRST_TOLERANCE,
            tightening=TIGHTENING,
        )

    def _newton_solver(self, conic_form: DualConicForm) -> NewtonSolver | None:
        """Return the solver of Newton systems that the setting `linear_solver` asks for, or None for a general one."""
        choice = self._settings.linear_solver
        # The other values, "cg" and "qmr", name Krylov methods, which need nothing of the Lasso's structure.
        if choice not in ("auto", "direct"):
            return None
        # This one factors the systems by their structure. Its `step_seconds` is inf if the factor would not fit.
        # `may_iterate` lets it take Krylov steps instead on large systems for groups of dense features.
        solver = LassoNewtonSolver(conic_form, self._stats, may_iterate=choice == "auto")
        if choice == "direct":
            require_room_for_factor(solver)
            return solver
        if conic_form.restricted_design.is_dense and not conic_form.penalty.ridge and solver.step_seconds() < math.inf:
            return solver
        # Sparse features are cheap to multiply by, and a ridge keeps the systems well conditioned, so CG may win there.
        # `AdaptiveSolver` chooses between CG and the factorisation by their costs.
        return AdaptiveSolver(solver)

    def _accept_point(self, conic_form: DualConicForm, point: Point, reached_tol: float) -> bool:
        """Try a point at which the conic solver has met the tolerance `reached_tol`. Return whether it may stop.

        After a failed run of that solver, `reached_tol` is inf.
        """
        best_pair = self._best_pair
        tol = self._settings.tol
        coefficients, u = conic_form.primal_and_dual(point)
        support = coefficients != 0
        # Until the conic solver takes a step, it is at a point that polishing has seen.
        has_moved = self._stats.newton_steps > self._steps_before_conic_solver
        should_polish = has_moved and bool(
            np.count_nonzero(coefficients) <= SMALL_SUPPORT or (support == self._last_support).all()
        )
        self._last_support = support
        self._try_pair(coefficients, u, should_polish)

        # The objective is flat at its minimum, so a gap below `tol` leaves w with an error of about √tol. Such a point
        # may be the last of the whole solve, so it must be polished, or else have small residuals too.
        if not should_polish and best_pair.gap < tol and can_polish(best_pair):
            self._try_pair(coefficients, u, should_polish=True)
        if not best_pair.is_accurate:
            return False
        # A gap of `tol` or more is an early round's, whose w will be improved later.
        return best_pair.gap >= tol or can_polish(best_pair) or reached_tol <= RESIDUAL_TOL_FACTOR * tol
