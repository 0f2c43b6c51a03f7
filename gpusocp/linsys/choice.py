"""Choosing how to solve the Newton systems, and switching to a factorisation when Krylov steps cost too much.

The system is (P + εI + A'VA)·dx = r with A of shape (m, n), which is (6.2) of Liang, Sun and Toh, or their nonsymmetric
(6.6) if the problem has an H. Presolve and the algorithm's driver call `make_newton_solver`.

All times are predictions of a cost model, not readings of a clock, so the same problem always gets the same choice. A
direct solver predicts the time of one factored Newton step in up to three stages, each more exact and more expensive:

    stage                    gives                                         and itself takes
    `least_step_seconds()`   a rough lower bound                           a few products
    `step_seconds()`         an estimate that errs on the high side        `estimate_seconds()`, which is 0 once done
    `analyse()`              an ordering, which sharpens `step_seconds()`  `analysis_seconds()`, or inf if of no use

A step that would not fit in memory takes inf seconds. A typical solve takes `TYPICAL_FACTORED_STEPS` factored steps, or
`TYPICAL_PRODUCT_PAIRS` Krylov steps. Work below `cost.NEGLIGIBLE_SECONDS` is done without asking whether it pays.

`matrices.is_explicit` says that the entries of A, P and H are known, and not only products with them. A matrix's
`entries` are the numbers that one product reads.
"""

from __future__ import annotations

import math
from functools import cached_property

from ..backends import Array, SpectralMatrix
from ..backends.rates import TYPICAL_FACTORED_STEPS, TYPICAL_PRODUCT_PAIRS
from ..operators import SparseOperator
from . import cost
from .base import AugmentedSolve, NewtonSolver, ProblemMatrices, SolveStats
from .dense import DenseLuSolver, DenseSolver
from .direct import DirectSolver
from .epigraph import iterative_solver
from .sparse import SparseSolver
from .sparse_lu import SparseLuSolver

# No Krylov solve is likely to beat a factorisation that costs no more than this many Krylov steps.
BREAK_EVEN_KRYLOV_STEPS = 50
# A forecast from the rate so far is too low, since convergence slows down, so it is multiplied by this.
FORECAST_MARGIN = 1.5
# An estimate or an ordering is paid for once Krylov steps have taken this fraction of what it will cost.
SPENT_FRACTION = 0.5
# An ordering is computed only if the remaining Krylov steps are forecast to cost this many times as much.
ANALYSIS_RETURN = 6
# Before the ordering, a factor's cost is seldom overestimated by more than this factor. If factoring would lose even
# then, the ordering will be slow too, so it waits until Krylov steps have taken this many times its usual cost.
MAX_OVERESTIMATE = 100
# Downloading a sparse matrix to analyse it cannot pay if a dense step on the device takes less than this.
QUICK_DENSE_SECONDS = 5e-3
# A Krylov step passes over a vector of length n about this many times.
VECTOR_PASSES = 6


def _direct_solver(matrices: ProblemMatrices, stats: SolveStats) -> DirectSolver:
    """Return the dense or the sparse direct solver, whichever suits the storage. Nothing is factored yet.

    A matrix that is known only by its products gets the dense solver, which builds it column by column.
    """
    A = matrices.A
    P = matrices.P
    H = matrices.H
    dense = DenseSolver(matrices, stats) if H is None else DenseLuSolver(matrices, stats)
    # The nonsymmetric system has the block I + VH, so there the storage of H decides.
    deciding_matrix = A if H is None else H
    if not (matrices.is_explicit and isinstance(deciding_matrix, SparseOperator)):
        return dense
    # The sparse solvers analyse on the host, so they would have to download a matrix that only the device holds. That
    # does not pay if a dense step is quick, or if a dense P would fill the factor anyway.
    has_dense_P = P is not None and not isinstance(P, SparseOperator)
    if A.lives_on_device and (has_dense_P or dense.step_seconds() <= QUICK_DENSE_SECONDS):
        return dense
    return SparseSolver(matrices, stats) if H is None else SparseLuSolver(matrices, stats)


def make_newton_solver(matrices: ProblemMatrices, stats: SolveStats, choice: str) -> NewtonSolver:
    """Return the solver for a value of the setting `linear_solver`: "cg", "qmr", "direct" or "auto".

    "cg" and "qmr" never factor, "direct" always does, and "auto" decides by cost. Raises `MemoryError` if the choice is
    "direct" and the factor would not fit.
    """
    if choice in ("cg", "qmr"):
        return iterative_solver(matrices, stats, choice)
    direct = _direct_solver(matrices, stats)
    if choice == "auto":
        return AdaptiveSolver(direct)
    if math.isinf(direct.step_seconds()):
        # The estimate errs on the high side, so an ordering may show that the factor fits after all.
        direct.analyse()
    require_room_for_factor(direct)
    return direct


def require_room_for_factor(direct: DirectSolver) -> None:
    """Raise `MemoryError` if the factor would not fit, which a solver shows by predicting an infinite time."""
    if math.isinf(direct.step_seconds()):
        raise MemoryError("linear_solver='direct' needs more memory than there is; use 'auto' or 'cg'")


def _factoring_wins(step_seconds: float, remaining_seconds: float) -> bool:
    """Return whether a typical factored solve, at this cost for a step, beats the Krylov steps that remain."""
    return remaining_seconds > TYPICAL_FACTORED_STEPS * step_seconds


class AdaptiveSolver(NewtonSolver):
    """Factors from the start if that is cheap. Otherwise it iterates until factoring looks cheaper than going on.

    It also switches once it has spent what a factored solve would cost, which bounds the loss from a wrong forecast. It
    never switches back.
    """

    def __init__(self, direct: DirectSolver) -> None:
        super().__init__(direct.matrices, direct.stats)
        self._direct = direct
        self._total_krylov_steps = 0
        # An operator would first have to be built column by column, so it always starts with Krylov steps.
        self._is_factoring = self.matrices.is_explicit and self._is_cheap_to_factor()

    def _is_cheap_to_factor(self) -> bool:
        """Return whether a factored step takes negligible time, or no more than `BREAK_EVEN_KRYLOV_STEPS` Krylov steps.

        The Krylov steps are priced at their cheapest, with V = 0, when their products skip every row. That errs towards
        iterating, which `solve` can still revise. The cheap tests come first, so that the estimate is made only if it
        can change the answer.
        """
        direct = self._direct
        break_even_seconds = BREAK_EVEN_KRYLOV_STEPS * self._krylov_step_seconds(active_fraction=0.0)
        affordable_seconds = max(cost.NEGLIGIBLE_SECONDS, break_even_seconds)
        if direct.analysis_seconds() <= cost.NEGLIGIBLE_SECONDS and direct.step_seconds() > affordable_seconds:
            # The estimate errs on the high side, and here it costs next to nothing to sharpen it.
            direct.analyse()
        # A GPU may finish a whole matrix-free solve before the host has made its estimate.
        matrix_free_seconds = TYPICAL_PRODUCT_PAIRS * self._krylov_step_seconds()
        if direct.estimate_seconds() > max(cost.NEGLIGIBLE_SECONDS, matrix_free_seconds):
            return False
        return self._least_step_seconds <= affordable_seconds and direct.step_seconds() <= affordable_seconds

    @cached_property
    def _least_step_seconds(self) -> float:
        return self._direct.least_step_seconds()

    @cached_property
    def _krylov(self) -> NewtonSolver:
        return iterative_solver(self.matrices, self.stats)

    @property
    def is_direct(self) -> bool:
        return self._is_factoring

    @property
    def is_tiny(self) -> bool:
        return self._is_factoring and self._direct.is_tiny

    @property
    def blas_flops(self) -> float:
        return self._direct.blas_flops

    def rescale(self, matrices: ProblemMatrices) -> None:
        """Replace the matrices by ones with the same pattern and other values. Call this before the first `prepare`.

        Until then the Krylov solver does not exist, so only the direct one is replaced. The choice between them and the
        cached lower bound are kept, since the pattern is the same.
        """
        self._direct = _direct_solver(matrices, self.stats)
        self.matrices = matrices

    def _krylov_step_seconds(self, active_fraction: float = 1.0) -> float:
        """Predict the time of one Krylov step from the entries that it reads.

        The products with A and A' skip the rows where V is 0, and `active_fraction` is the fraction of the other rows.
        """
        A = self.matrices.A
        m, n = A.shape
        entries = active_fraction * 2 * (A.entries + m) + VECTOR_PASSES * n
        entries += sum(matrix.entries for matrix in (self.matrices.P, self.matrices.H) if matrix is not None)
        return self.backend.rates.seconds(entries, launches=cost.KRYLOV_LAUNCHES)

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        """Set V and ε in whichever solver is in use."""
        solver = self._direct if self._is_factoring else self._krylov
        solver.prepare(jacobian, epsilon)

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        """Factor a system of the interior phase, which runs only once `is_direct` is true."""
        return self._direct.factor_augmented(jacobian, epsilon)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Solve the prepared system. After a Krylov solve, decide whether the next system is to be factored."""
        if self._is_factoring:
            return self._direct.solve(rhs, tolerance)
        steps_before = self.stats.krylov_steps
        solution = self._krylov.solve(rhs, tolerance)
        steps = self.stats.krylov_steps - steps_before
        if steps_before == 0:
            # The counters have been restarted for a new solve of the problem, to which earlier work does not count.
            self._total_krylov_steps = 0
        self._total_krylov_steps += steps
        if self._should_switch(steps):
            self._is_factoring = True
            del self._krylov  # frees its work vectors
        return solution

    def _remaining_seconds(self, spent_seconds: float, last_seconds: float) -> float:
        """Forecast the time of the Krylov steps to come, from that of all so far and that of the last linear solve.

        It is never below the time spent, so a solve that has cost as much as a factored one switches in any case.
        """
        ratio = self.remaining_work_ratio  # the outer iteration's forecast, as a multiple of the work so far, or 0
        remaining_seconds = max(FORECAST_MARGIN * ratio, 1.0) * spent_seconds
        is_end_near = 0 < ratio < 1
        if is_end_near:
            return remaining_seconds
        # With no end in sight, expect at least as many linear solves like the last one as a factored solve has steps.
        return max(remaining_seconds, TYPICAL_FACTORED_STEPS * last_seconds)

    def _is_worth_analysing(self, step_seconds: float, spent_seconds: float, remaining_seconds: float) -> bool:
        """Return whether to pay for an ordering now, given the present prediction of a factored step's time.

        The Krylov steps so far, `spent_seconds`, and those to come must both be expensive enough beside the ordering.
        """
        analysis_seconds = self._direct.analysis_seconds()
        could_win = _factoring_wins(step_seconds / MAX_OVERESTIMATE, remaining_seconds)
        required_multiple = SPENT_FRACTION if could_win else MAX_OVERESTIMATE
        has_waited_enough = spent_seconds > required_multiple * analysis_seconds
        return has_waited_enough and remaining_seconds > ANALYSIS_RETURN * analysis_seconds

    def _should_switch(self, last_steps: int) -> bool:
        """Return whether factoring is now predicted to be faster, after a linear solve of `last_steps` Krylov steps.

        On the way it makes the direct solver's estimate, and then its ordering, as soon as each is worth its cost.
        """
        direct = self._direct
        # Unlike the break-even test at the start, this prices every row, since no count is kept of those where V ≠ 0.
        krylov_step_seconds = self._krylov_step_seconds()
        spent = self._total_krylov_steps * krylov_step_seconds
        remaining = self._remaining_seconds(spent, last_steps * krylov_step_seconds)

        estimate_seconds = direct.estimate_seconds()
        if estimate_seconds:
            # The estimate is not made yet, and `step_seconds` would make it. Put that off while it is expensive beside
            # the work so far, or while even the lower bound gives no reason to factor or to order.
            if spent <= SPENT_FRACTION * estimate_seconds:
                return False
            lower_bound = self._least_step_seconds
            if not (_factoring_wins(lower_bound, remaining) or self._is_worth_analysing(lower_bound, spent, remaining)):
                return False
        if self._is_worth_analysing(direct.step_seconds(), spent, remaining):
            direct.analyse()
        return _factoring_wins(direct.step_seconds(), remaining)
