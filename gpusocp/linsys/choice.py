"""Choosing how to solve the Newton systems, and changing course when Krylov iterations cost too much."""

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
from .sparse import SparseLuSolver, SparseSolver

# No Krylov solve is likely to beat a factorisation that costs no more than this many of its steps.
BREAK_EVEN_KRYLOV_STEPS = 50
# A forecast from the rate so far is low, since convergence slows, so it is multiplied by this.
PESSIMISM = 1.5
# An ordering tells what factoring costs. It is computed only if iterating on would cost this many times as much.
ANALYSIS_RETURN = 6
# Before the ordering, a factor's cost is seldom overestimated by more than this. Where even that would not make it pay,
# the ordering is slow too, and waits until this many times its usual cost has been spent.
OVERESTIMATE = 100
# Downloading a sparse matrix to factor it cannot pay where a dense step on the device takes less than this.
QUICK_DENSE_SECONDS = 5e-3
# A Krylov step passes over the vectors about this many times.
VECTOR_PASSES = 6


def _direct_solver(matrices: ProblemMatrices, stats: SolveStats) -> DirectSolver:
    A, P, H = matrices.A, matrices.P, matrices.H
    dense = DenseSolver(matrices, stats) if H is None else DenseLuSolver(matrices, stats)
    if not (matrices.is_explicit and isinstance(H or A, SparseOperator)):
        return dense
    has_dense_P = not (P is None or isinstance(P, SparseOperator))
    if A.lives_on_device and (has_dense_P or dense.step_seconds() <= QUICK_DENSE_SECONDS):
        return dense
    return SparseSolver(matrices, stats) if H is None else SparseLuSolver(matrices, stats)


def make_newton_solver(matrices: ProblemMatrices, stats: SolveStats, choice: str) -> NewtonSolver:
    """Return the solver for a value of the `linear_solver` setting."""
    if choice in ("cg", "qmr"):
        return iterative_solver(matrices, stats, choice)
    direct = _direct_solver(matrices, stats)
    if choice == "auto":
        return AdaptiveSolver(direct)
    if math.isinf(direct.step_seconds()):
        direct.analyse()
    if math.isinf(direct.step_seconds()):
        raise MemoryError("linear_solver='direct' needs more memory than there is; use 'auto' or 'cg'")
    return direct


class AdaptiveSolver(NewtonSolver):
    """Factors where that is cheap. Otherwise it iterates until factoring looks cheaper than going on.

    It also changes over once it has spent what factoring would cost, which bounds the loss from a wrong forecast.
    """

    def __init__(self, direct: DirectSolver) -> None:
        super().__init__(direct.matrices, direct.stats)
        self._direct, self._steps = direct, 0
        self._factors = self.matrices.is_explicit and self._is_cheap_to_factor()

    def _is_cheap_to_factor(self) -> bool:
        direct, krylov_step = self._direct, self._krylov_step_seconds
        affordable = max(cost.NEGLIGIBLE_SECONDS, BREAK_EVEN_KRYLOV_STEPS * krylov_step(active_share=0.0))
        if direct.analysis_seconds() <= cost.NEGLIGIBLE_SECONDS and direct.step_seconds() > affordable:
            direct.analyse()  # the estimate errs on the high side
        # A GPU may be done with a whole matrix-free solve before the host has made its estimate.
        is_worth_asking = direct.estimate_seconds() <= max(
            cost.NEGLIGIBLE_SECONDS, TYPICAL_PRODUCT_PAIRS * krylov_step()
        )
        return is_worth_asking and self._least_step_seconds <= affordable and direct.step_seconds() <= affordable

    @cached_property
    def _least_step_seconds(self) -> float:
        return self._direct.least_step_seconds()

    @property
    def is_direct(self) -> bool:
        return self._factors

    @property
    def is_tiny(self) -> bool:
        return self._factors and self._direct.is_tiny

    @property
    def blas_flops(self) -> float:
        return self._direct.blas_flops

    def rescale(self, matrices: ProblemMatrices) -> None:
        """Take matrices that have other values in the same places, before the first system."""
        self.matrices, self._direct = matrices, _direct_solver(matrices, self.stats)

    @cached_property
    def _krylov(self) -> NewtonSolver:
        return iterative_solver(self.matrices, self.stats)

    def _krylov_step_seconds(self, active_share: float = 1.0) -> float:
        A, P, H = self.matrices.A, self.matrices.P, self.matrices.H
        entries = active_share * 2 * (A.entries + A.shape[0]) + VECTOR_PASSES * A.shape[1]
        entries += sum(part.entries for part in (P, H) if part is not None)
        return self.backend.rates.seconds(entries, launches=cost.KRYLOV_LAUNCHES)

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        (self._direct if self._factors else self._krylov).prepare(jacobian, epsilon)

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        return self._direct.factor_augmented(jacobian, epsilon)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        if self._factors:
            return self._direct.solve(rhs, tolerance)
        before = self.stats.krylov_steps
        solution = self._krylov.solve(rhs, tolerance)
        self._reconsider(self.stats.krylov_steps - before)
        return solution

    def _reconsider(self, steps: int) -> None:
        self._steps = self._steps + steps if self.stats.krylov_steps > steps else steps  # each solve counts anew
        last, spent = (count * self._krylov_step_seconds() for count in (steps, self._steps))
        direct, left = self._direct, max(PESSIMISM * self.remaining_work_ratio, 1.0) * spent
        analysis = direct.analysis_seconds()
        if not 0 < self.remaining_work_ratio < 1:
            left = max(
                left, TYPICAL_FACTORED_STEPS * last
            )  # unless the end is near, as many steps like this one are to come

        def wins(step_seconds: float) -> bool:
            return left > TYPICAL_FACTORED_STEPS * step_seconds

        def is_worth_ordering(step_seconds: float) -> bool:
            patience = 0.5 if wins(step_seconds / OVERESTIMATE) else OVERESTIMATE
            return spent > patience * analysis and left > ANALYSIS_RETURN * analysis

        if estimate := direct.estimate_seconds():
            is_due = spent > 0.5 * estimate
            if not (is_due and (wins(self._least_step_seconds) or is_worth_ordering(self._least_step_seconds))):
                return
        if is_worth_ordering(direct.step_seconds()):
            direct.analyse()
        if wins(direct.step_seconds()):
            self._factors = True
            del self._krylov
