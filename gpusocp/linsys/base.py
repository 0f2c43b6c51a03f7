"""The Newton system, and the contract of its solvers."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..backends import Array, ConeKernels, SpectralMatrix
from ..backends.calls import take_lost_seconds
from ..backends.compilation import compiling
from ..operators import DenseOperator, MatvecCounter, Operator, SparseOperator

AugmentedSolve = Callable[[Array, Array], tuple[Array, Array, Array]]  # (rx, ry) ↦ (dx, dy, A·dx)


class OutOfTime(Exception):
    """The time limit has passed."""


class SolveStats:
    """The clock and the step counts of one solve, shared by all its phases."""

    def __init__(self, time_limit: float | None = None) -> None:
        self.matvec_counter = MatvecCounter()  # for every form of A
        # Estimates of sparse factors, by the shape of A. They are slow to make, and no scaling changes them.
        self.fill_estimates: dict[tuple[int, int], tuple[float, float]] = {}
        self.restart(time_limit)

    def restart(self, time_limit: float | None, spent: float = 0.0) -> None:
        self._start = time.perf_counter() - spent
        self._limit = math.inf if time_limit is None else time_limit - take_lost_seconds()
        self._compiled = compiling.seconds
        self.newton_steps = 0
        self.krylov_steps = 0
        self.matvec_counter.products = self.matvec_counter.diagonals = 0

    @property
    def products(self) -> int:
        """Pairs of products with A and A'."""
        return (self.matvec_counter.products + 1) // 2

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def seconds_left(self) -> float:
        """Compiling is done once for all later runs, so it does not count against the limit."""
        return self._limit - self.seconds + (compiling.seconds - self._compiled)

    def check_time(self) -> None:
        if self.seconds_left < 0:
            raise OutOfTime


@dataclass(frozen=True)
class ProblemMatrices:
    """The parts of a problem that fix its Newton systems. `cones` holds the multiplier y, one entry per row of A."""

    A: Operator
    cones: ConeKernels
    P: Operator | None = None
    H: Operator | None = None

    @property
    def is_explicit(self) -> bool:
        return all(part is None or part.is_explicit for part in (self.A, self.P, self.H))

    @property
    def blas_flops(self) -> float:
        """Roughly the largest BLAS call of a Newton step. That of a caller's operator is unknown."""
        if not self.is_explicit:
            return math.inf
        A, dense = self.A, [part for part in (self.P, self.H) if isinstance(part, DenseOperator)]
        flops = 0 if isinstance(A, SparseOperator) else A.entries * min(A.max_normal_rank(self.cones), A.shape[1])
        return flops + sum(part.shape[0] ** 3 / 3 for part in dense)


class NewtonSolver:
    """Solves (P + εI + A'VA)·dx = r.

    With H there is no P, the unknown is (dx, dz), and the system is the paper's simplified nonsymmetric one:
    ε·dx + A'V(A·dx − H·dz) = r₁ and dz − V(A·dx − H·dz) = r₂. The penalty σ is part of V.
    """

    def __init__(self, matrices: ProblemMatrices, stats: SolveStats) -> None:
        self.matrices = matrices
        self.stats = stats
        self.backend = matrices.A.backend
        self.remaining_work_ratio = 0.0  # the outer iteration's forecast, as a multiple of the work so far

    @property
    def is_direct(self) -> bool:
        """Whether systems are factored, so that ill-conditioning costs nothing."""
        raise NotImplementedError

    @property
    def is_tiny(self) -> bool:
        """Whether a factorisation costs less than the interpreter spends around it."""
        return False

    @property
    def blas_flops(self) -> float:
        """The size of the BLAS calls that a whole run should set its threads for."""
        return self.matrices.blas_flops

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        """Take the next system. Raises `LinAlgError` if rounding defeats a factorisation at this ε."""
        raise NotImplementedError

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Return a solution whose residual has a norm of at most `tolerance`, or the best within reach."""
        raise NotImplementedError

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        """Factor the same system for use as (P + εI)·dx + A'dy = rx, A·dx − V⁻¹dy = ry. Needs `is_direct` and no H."""
        raise NotImplementedError
