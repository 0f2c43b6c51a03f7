"""The Newton system, the interface of its solvers, and the clock and counters that they update.

The algorithm works on the saddle problem  min over x, max over y in a cone, of  ½x'Px + q'x + y'(Ax − b) − ½y'Hy,
with A of shape (m, n), P of shape (n, n) and H of shape (m, m). At most one of P and H is present. Each Newton step
solves

    (P + εI + A'VA)·dx = r,

which is (6.2) of Liang, Sun and Toh with P added. Their A is the transpose of ours. ε > 0 is a regularisation. V has
the shape (m, m), is positive semidefinite, and has one diagonal block for each linear row and each cone. In the
augmented Lagrangian it is the penalty σ times a generalised Jacobian of the projection onto the cone, and the interior
phase passes its scaling matrix in the same form. The argument that holds V is always called `jacobian`.

With H the unknown is (dx, dz), of length n + m, and the system is the paper's nonsymmetric (6.6), with its blocks in
the opposite order:

    [εI + A'VA   −A'VH ] [dx]   [r₁]
    [  −VA       I + VH] [dz] = [r₂].

`gpusocp.algorithm` calls the solvers, and `choice.make_newton_solver` creates them.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..backends import Array, ConeKernels, SpectralMatrix
from ..backends.calls import take_lost_seconds
from ..backends.compilation import compiling
from ..operators import DenseOperator, MatvecCounter, Operator, SparseOperator

# (rx, ry) ↦ (dx, dy, A·dx), for the system of `NewtonSolver.factor_augmented`.
AugmentedSolve = Callable[[Array, Array], tuple[Array, Array, Array]]


class OutOfTime(Exception):
    """The time limit has passed."""


class SolveStats:
    """The clock and the step counts of one solve, shared by all its phases.

    Attributes
    ----------
    newton_steps, krylov_steps
        The steps taken since the last `restart`.
    matvec_counter
        Counts the products with A and A', and with every scaled or reduced copy of them, in `products`. Its `diagonals`
        counts how often the diagonal of A'VA was computed.
    fill_estimates
        The estimated entries and flops of a sparse factor, by the shape of A. They are slow to compute and no scaling
        changes them, so they are kept across restarts.
    """

    def __init__(self, time_limit: float | None = None) -> None:
        self.matvec_counter = MatvecCounter()
        self.fill_estimates: dict[tuple[int, int], tuple[float, float]] = {}
        self.restart(time_limit)

    def restart(self, time_limit: float | None, spent: float = 0.0) -> None:
        """Zero the counters and start the clock at `spent` seconds, with a limit of `time_limit` seconds or none."""
        self._start = time.perf_counter() - spent
        if time_limit is None:
            self._limit = math.inf
        else:
            # If this call first ran on a GPU and found it full, the time lost there counts against the limit.
            # Taking it resets it, so that it is charged once. It shortens the limit, and is not part of `seconds`.
            self._limit = time_limit - take_lost_seconds()
        # `compiling.seconds` is the total time that this process has spent compiling kernels.
        self._compile_seconds_at_start = compiling.seconds
        self.newton_steps = 0
        self.krylov_steps = 0
        self.matvec_counter.products = 0
        self.matvec_counter.diagonals = 0

    @property
    def products(self) -> int:
        """The number of pairs of products with A and A', rounded up."""
        return (self.matvec_counter.products + 1) // 2

    @property
    def seconds(self) -> float:
        """The wall time of the solve so far."""
        return time.perf_counter() - self._start

    @property
    def seconds_left(self) -> float:
        """The time until the limit. Kernels are compiled once for all later solves, so that time is not counted."""
        compile_seconds = compiling.seconds - self._compile_seconds_at_start
        return self._limit - self.seconds + compile_seconds

    def check_time(self) -> None:
        """Raise `OutOfTime` if the limit has passed."""
        if self.seconds_left < 0:
            raise OutOfTime


@dataclass(frozen=True)
class ProblemMatrices:
    """The parts of a problem that determine its Newton systems.

    `cones` are the kernels of the cone of the multiplier y, which has one entry for each row of A.
    """

    A: Operator
    cones: ConeKernels
    P: Operator | None = None
    H: Operator | None = None

    @property
    def is_explicit(self) -> bool:
        """Whether the entries of all matrices are available, and not only products with them."""
        return all(matrix is None or matrix.is_explicit for matrix in (self.A, self.P, self.H))

    @property
    def blas_flops(self) -> float:
        """Roughly the flops of the largest BLAS call in a Newton step, from which the BLAS threads are chosen.

        Forming A'VA from a dense A takes entries·min(rank, n) flops, where the rank, `max_normal_rank`, bounds the
        number of rank-one terms in A'VA. A sparse A is multiplied without BLAS. Factoring a dense P or H of order k
        takes k³/3. What a caller's operator does is unknown, so it counts as infinite.
        """
        if not self.is_explicit:
            return math.inf
        A = self.A
        if isinstance(A, SparseOperator):
            product_flops = 0
        else:
            product_flops = A.entries * min(A.max_normal_rank(self.cones), A.shape[1])
        dense_quadratics = [matrix for matrix in (self.P, self.H) if isinstance(matrix, DenseOperator)]
        return product_flops + sum(matrix.shape[0] ** 3 / 3 for matrix in dense_quadratics)


class NewtonSolver:
    """The interface of a solver for the Newton system: `prepare` it for V and ε, then `solve` any number of times.

    Attributes
    ----------
    matrices, stats, backend
        The problem's matrices, the clock and counters of the solve, and the back end that holds the vectors.
    remaining_work_ratio
        The outer iteration's forecast of the work that is left, as a multiple of the work so far, or 0 if there is no
        forecast yet. The outer iteration writes it, and `AdaptiveSolver` reads it to decide when to start factoring.
    """

    def __init__(self, matrices: ProblemMatrices, stats: SolveStats) -> None:
        self.matrices = matrices
        self.stats = stats
        self.backend = matrices.A.backend
        self.remaining_work_ratio = 0.0

    @property
    def is_direct(self) -> bool:
        """Whether systems are factored, so that an ill-conditioned one costs no more than any other."""
        raise NotImplementedError

    @property
    def is_tiny(self) -> bool:
        """Whether a factorisation costs less than the interpreter spends around it."""
        return False

    @property
    def blas_flops(self) -> float:
        """The flops of the BLAS calls for which a whole run should set its number of threads."""
        return self.matrices.blas_flops

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        """Set V and ε for the next solves. Raises `LinAlgError` if rounding makes a factorisation fail at this ε."""
        raise NotImplementedError

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Return a solution whose residual has a norm of at most `tolerance`, or else the best one found."""
        raise NotImplementedError

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        """Factor the Newton matrix, and return a solver of (P + εI)·dx + A'dy = rx, A·dx − V⁻¹dy = ry.

        Eliminating dy from this gives the Newton system. It needs `is_direct`, and a problem without H.
        """
        raise NotImplementedError
