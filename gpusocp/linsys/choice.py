"""Choosing how to solve the Newton systems, and changing course when Krylov iterations cost too much."""

from __future__ import annotations

import math

from ..backends import Array, Spectral
from ..operators import SparseOperator
from . import cost
from .base import AugmentedSolve, Matrices, Meter, NewtonSolver
from .dense import DenseLuSolver, DenseSolver
from .direct import DirectSolver
from .epigraph import iterative_solver
from .sparse import SparseLuSolver, SparseSolver

# No Krylov solve is likely to beat a factorisation that costs no more than this many of its steps...
BREAK_EVEN_KRYLOV_STEPS = 50
# ...and below this many seconds a step, little could be saved by trying.
NEGLIGIBLE_SECONDS = 0.04
# About this many factorisations solve a whole problem, so Krylov work beyond their cost is a loss.
FACTORISATIONS_PER_SOLVE = 20
# The augmented Lagrangian takes about this many Newton steps for each of the interior phase, which needs a factor.
NEWTON_STEP_RATIO = 3
# Solves that end unconverged may never finish the problem, so their cost is counted this many times over.
STALL_WEIGHT = 10
# A Krylov step passes over the vectors about this many times.
VECTOR_PASSES = 6


def _direct_solver(matrices: Matrices, meter: Meter) -> DirectSolver:
    A, P, H = matrices.A, matrices.P, matrices.H
    if H is not None:
        solvers: list[DirectSolver] = [DenseLuSolver(matrices, meter)]
        if isinstance(H, SparseOperator) and A.explicit:
            solvers.append(SparseLuSolver(matrices, meter))
        return min(solvers, key=lambda solver: solver.step_seconds())
    dense = DenseSolver(matrices, meter)
    if not isinstance(A, SparseOperator) or not (P is None or P.explicit):
        return dense
    sparse = SparseSolver(matrices, meter)
    if P is None or isinstance(P, SparseOperator):
        return sparse
    return dense if dense.step_seconds() < sparse.step_seconds() else sparse


def make_solver(matrices: Matrices, meter: Meter, choice: str) -> NewtonSolver:
    """Return the solver for a value of the `linear_solver` setting."""
    if choice in ("cg", "qmr"):
        return iterative_solver(matrices, meter, choice)
    direct = _direct_solver(matrices, meter)
    if choice == "auto":
        return AdaptiveSolver(direct)
    if math.isinf(direct.step_seconds()):
        direct.analyse()
    if math.isinf(direct.step_seconds()):
        raise MemoryError("linear_solver='direct' needs more memory than there is; use 'auto' or 'cg'")
    return direct


class AdaptiveSolver(NewtonSolver):
    """Factors where that is cheap. Otherwise it iterates until it has spent what factoring would have cost.

    That bounds the waste by a small multiple of the better choice, without knowing the conditioning in advance.
    """

    def __init__(self, direct: DirectSolver) -> None:
        super().__init__(direct.matrices, direct.meter)
        self._direct = direct
        self._spent = 0.0
        affordable = max(NEGLIGIBLE_SECONDS, BREAK_EVEN_KRYLOV_STEPS * self._krylov_step_seconds(0.0))
        explicit = self.matrices.explicit
        if explicit and direct.step_seconds() > affordable and direct.analysis_seconds() <= NEGLIGIBLE_SECONDS:
            direct.analyse()  # the estimate errs on the high side
        is_cheap = explicit and direct.step_seconds() <= affordable
        self._krylov = None if is_cheap else iterative_solver(self.matrices, self.meter)

    @property
    def is_direct(self) -> bool:
        return self._krylov is None

    @property
    def is_tiny(self) -> bool:
        return self.is_direct and self._direct.is_tiny

    def rescaled(self, matrices: Matrices) -> NewtonSolver:
        return AdaptiveSolver(_direct_solver(matrices, self.meter))

    def _krylov_step_seconds(self, active_share: float) -> float:
        A, P, H = self.matrices.A, self.matrices.P, self.matrices.H
        entries = active_share * 2 * (A.entries + A.shape[0]) + VECTOR_PASSES * A.shape[1]
        return cost.CALL + cost.ENTRY * (entries + sum(part.entries for part in (P, H) if part is not None))

    def prepare(self, jacobian: Spectral, epsilon: float) -> None:
        self._system = jacobian, epsilon
        (self._krylov or self._direct).prepare(jacobian, epsilon)

    def factor_augmented(self, jacobian: Spectral, epsilon: float) -> AugmentedSolve:
        return self._direct.factor_augmented(jacobian, epsilon)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        if self._krylov is None:
            return self._direct.solve(rhs, tolerance)
        steps_before = self.meter.krylov_steps
        solution = self._krylov.solve(rhs, tolerance)
        bulk = self._system[0].bulk
        active_share = float((bulk > 0).sum()) / max(len(bulk), 1)
        steps = self.meter.krylov_steps - steps_before
        seconds = steps * self._krylov_step_seconds(active_share) * 1
        self._spent += seconds
        could_gain = NEWTON_STEP_RATIO * steps > BREAK_EVEN_KRYLOV_STEPS
        if could_gain and NEWTON_STEP_RATIO * self._spent > self._direct.analysis_seconds():
            self._direct.analyse()
        if max(NEWTON_STEP_RATIO * seconds, self._spent / FACTORISATIONS_PER_SOLVE) > self._direct.step_seconds():
            self._krylov = None
        return solution
