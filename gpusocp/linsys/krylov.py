"""Matrix-free Newton solves, by Krylov methods with a diagonal preconditioner.

A has the shape (m, n). V, the argument `jacobian`, has a positive semidefinite block for each linear row and each cone.
Its field `eig_mid`, a block's weight, is the block itself on a linear row, and its middle eigenvalue on a cone. Without
H, CG or PSQMR solves (6.2) of Liang, Sun and Toh with P added:

    (P + εI + A'VA)·dx = r.

With H, of shape (m, m), there is no P, and BiCGSTAB solves the paper's nonsymmetric (6.6) for n + m unknowns:

    [εI + A'VA   −A'VH ] [dx]   [r₁]
    [  −VA       I + VH] [dz] = [r₂].

The recurrences are the back end's `KrylovKernels`, which see the matrix as M + diag(shift). This module applies M, and
the kernels add the shift in the same pass as their vector updates. They keep their scalars on the device and do nothing
once they have converged, so the host need only poll them, that is wait for their state, every few steps. The functions
that take `ops` are formulas for `Backend.evaluate`, which runs each as one entrywise kernel.

A `Product` is a function product(x, out) that overwrites `out`. A `NormalProduct` gives A'VA·x as `product` of x plus
`shift`·x, where the diagonal `shift` may be 0. A has `cones.size` rows, of which `cones.n_linear` are linear.
"""

from __future__ import annotations

import math
from functools import cached_property

from ..backends import Array, Operations, Product, SpectralMatrix
from ..operators import NormalProduct, Operator
from .base import NewtonSolver, ProblemMatrices, SolveStats
from .cost import KRYLOV_LAUNCHES

# In exact arithmetic CG ends after as many steps as there are unknowns. Rounding delays that severalfold.
STEPS_PER_UNKNOWN = 20
# The steps that are allowed on top of those, for the sake of the smallest systems.
EXTRA_STEPS = 10
# A truncated solve is still a descent direction, and beyond this many steps a fresh Jacobian is usually worth more.
USUAL_STEPS = 1000
# An ill-conditioned system never converges if it is always cut short, so a solve may also take this fraction of all the
# Krylov steps before it.
EARLIER_STEPS_FRACTION = 0.25
# Few solves end before this many steps.
FIRST_STEPS = 4
# The diagonal of A'VA is reused while every row's weight in V stays within this factor of the one it was computed from.
# Each weight that is far off would add a step of CG.
STALE_WEIGHT_RATIO = 2.0


def _count_stale_weights(ops: Operations, new: Array, old: Array, epsilon: float) -> tuple[float]:
    """Count the rows whose weight has changed by more than `STALE_WEIGHT_RATIO`, ignoring changes of the size of ε."""
    has_grown = new > STALE_WEIGHT_RATIO * old + epsilon
    has_shrunk = old > STALE_WEIGHT_RATIO * new + epsilon
    return (ops.count(has_grown | has_shrunk),)


def _shift_and_preconditioner(
    ops: Operations, normal_diagonal: Array, epsilon: float, normal_shift: Array, P_diagonal: Array, P_is_diagonal: bool
) -> tuple[Array, Array]:
    """Return the shift that the Krylov kernels add, and the inverse of the diagonal of P + εI + A'VA, both (n,).

    The shift is ε, plus `normal_shift`, the diagonal part that the product with A'VA leaves out, plus P if P is
    diagonal. `normal_diagonal` is the whole diagonal of A'VA, and `P_diagonal` is a vector of zeros if there is no P.
    """
    # Cancellation can leave a tiny entry of the diagonal of A'VA below 0.
    inverse_diagonal = 1.0 / (ops.maximum(normal_diagonal, 0.0) + epsilon + P_diagonal)
    # The product with 0 makes the shift a vector even if its other summands are numbers.
    P_shift = P_diagonal if P_is_diagonal else 0.0 * P_diagonal
    return epsilon + normal_shift + P_shift, inverse_diagonal


class KrylovSolver(NewtonSolver):
    """Solves the Newton system by products alone. Its attribute `step_limit` bounds the steps of any one solve."""

    def __init__(self, matrices: ProblemMatrices, stats: SolveStats, method: str = "cg") -> None:
        """Allocate the work vectors. `method` is "cg" or "qmr", and has no effect if there is an H."""
        super().__init__(matrices, stats)
        xp = self.backend.xp
        m, n = matrices.A.shape
        n_unknowns = n if matrices.H is None else n + m
        self.step_limit = STEPS_PER_UNKNOWN * n_unknowns + EXTRA_STEPS
        kernels = self.backend.krylov(n_unknowns)
        self._kernels = kernels
        # One step runs each of these stages, and each stage needs one product with M.
        if matrices.H is not None:
            self._stages = [kernels.bicgstab_first_half, kernels.bicgstab_second_half]
            self._row_buffers = xp.empty((2, m))
        elif method == "qmr":
            self._stages = [kernels.qmr_step]
        else:
            self._stages = [kernels.cg_step]
        self._Px_buffer = xp.empty(0 if matrices.P is None else n)
        # The `eig_mid` from which the diagonal of A'VA was computed, or None if that diagonal may not be reused.
        self._diagonal_weights: Array | None = None

    @property
    def is_direct(self) -> bool:
        return False

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        """Set the product with M, the shift and the preconditioner for V = `jacobian` and this ε."""
        P = self.matrices.P
        H = self.matrices.H
        normal = self._normal_product(jacobian, epsilon)
        if H is None:
            self._product = normal.product
            normal_shift = normal.shift
        else:
            # This product applies all of A'VA itself, so of `normal` only the diagonal was needed.
            self._product = self._nonsymmetric_product(jacobian, H)
            normal_shift = 0.0
        # A diagonal P goes into the shift, and any other into M.
        # No P counts as a diagonal of zeros.
        P_is_diagonal = P is None or bool(P.is_diagonal)
        if P is not None and not P_is_diagonal:
            self._product = self._plus_P(self._product, P)
        self._shift, self._inverse_diagonal = self.backend.evaluate(
            _shift_and_preconditioner, self._normal_diagonal, epsilon, normal_shift, self._P_diagonal, P_is_diagonal
        )
        if H is not None:
            self._append_second_block(jacobian, H)

    def _append_second_block(self, jacobian: SpectralMatrix, H: Operator) -> None:
        """Extend the shift and the preconditioner from length n to n + m, for the block I + VH.

        The shift there is 1. The preconditioner is the one number 1/(1 + max eig_midᵢ·Hᵢᵢ) for the whole block. Unequal
        numbers would break the block's symmetry in the H inner product, and with it the real spectrum that BiCGSTAB
        needs.
        """
        xp = self.backend.xp
        m = self.matrices.A.shape[0]
        # Without rows there is no maximum, and the block is empty.
        largest = (jacobian.eig_mid[self.matrices.cones.block_of_row] * H.diagonal()).max() if m else 0.0
        ones = xp.ones(m)
        self._shift = xp.concatenate((self._shift, ones))
        self._inverse_diagonal = xp.concatenate((self._inverse_diagonal, ones / (1.0 + largest)))

    def _normal_product(self, jacobian: SpectralMatrix, epsilon: float) -> NormalProduct:
        """Return the product with A'VA, and store its diagonal in `_normal_diagonal` unless the old one will do."""
        A = self.matrices.A
        cones = self.matrices.cones
        if self._diagonal_weights is not None:
            (n_stale,) = self.backend.evaluate(_count_stale_weights, jacobian.eig_mid, self._diagonal_weights, epsilon)
            if not n_stale:
                return A.normal_product(cones, jacobian)
        normal, self._normal_diagonal = A.normal_and_diagonal(cones, jacobian)
        # Reuse pays only if the diagonal takes an extra pass over A, and if all rows are linear. A cone's eigenvectors
        # turn in every step, and a diagonal that lags behind them costs more products than it saves.
        if A.has_expensive_diagonal and cones.n_linear == cones.size:
            self._diagonal_weights = jacobian.eig_mid.copy()
        return normal

    @cached_property
    def _P_diagonal(self) -> Array:
        P = self.matrices.P
        return self.backend.xp.zeros(self.matrices.A.shape[1]) if P is None else P.diagonal()

    def _plus_P(self, product: Product, P: Operator) -> Product:
        """Return a product that writes M·x + P·x to its second argument, given one that writes M·x."""
        Px = self._Px_buffer
        n = len(Px)

        def product_with_P(x: Array, out: Array) -> None:
            product(x, out)
            # A problem with P has no H and so no dz, which makes these slices the whole vectors.
            P.matvec(x[:n], Px)
            self.backend.axpy(1.0, Px, out[:n])

        return product_with_P

    def _nonsymmetric_product(self, jacobian: SpectralMatrix, H: Operator) -> Product:
        """Return the product with M for the system with H, which is its matrix less the shift diag(εI, I)."""
        A = self.matrices.A
        cones = self.matrices.cones
        n = A.shape[1]
        difference, H_dz = self._row_buffers

        def product(unknown: Array, out: Array) -> None:
            """Write (A'w, −w) to `out`, where w = V(A·dx − H·dz) and `unknown` is (dx, dz)."""
            A.matvec(unknown[:n], difference)
            H.matvec(unknown[n:], H_dz)
            self.backend.axpy(-1.0, H_dz, difference)
            w = out[n:]
            cones.apply(jacobian, difference, w)
            A.rmatvec(w, out[:n])
            w *= -1.0

        return product

    @cached_property
    def _relative_poll_cost(self) -> float:
        """The time of a poll, after which the device idles until the next launch, divided by that of a step."""
        rates = self.backend.rates
        step_seconds = rates.seconds(2 * self.matrices.A.entries, launches=KRYLOV_LAUNCHES)
        return (rates.wait_seconds + rates.launch_seconds) / step_seconds

    def _steps_until_poll(self, steps_done: int) -> int:
        """Return how many steps to launch before the next poll, at most the back end's `poll_interval`.

        That is 1 on a CPU, where a poll costs nothing.

        In a solve of s steps, polling every k steps takes s/k polls of the relative cost c, and wastes about k/2 steps
        after convergence. The sum is least at k = √(2sc). The steps so far, plus a few, stand in for s.
        """
        max_interval = self.backend.poll_interval
        if max_interval == 1:
            return 1
        best_interval = math.sqrt(2 * (steps_done + FIRST_STEPS) * self._relative_poll_cost)
        return min(math.ceil(best_interval), max_interval)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Iterate from 0 until the residual's norm is within `tolerance`, the method breaks down or the steps run out.

        Return the last iterate in each case. Raises `OutOfTime` if the time limit passes first.
        """
        kernels = self._kernels
        kernels.start(rhs, self._shift, self._inverse_diagonal, tolerance)
        steps_before = self.stats.krylov_steps
        max_steps = min(self.step_limit, max(USUAL_STEPS, EARLIER_STEPS_FRACTION * steps_before))
        steps_launched = 0
        while steps_launched < max_steps:
            for _ in range(self._steps_until_poll(steps_launched)):
                steps_launched += 1
                for stage in self._stages:
                    # Each stage expects M times the search direction in `Ap`.
                    self._product(kernels.direction, kernels.Ap)
                    stage()
            # Steps that were launched after convergence had no effect, and are not counted.
            has_ended, steps_taken, _ = kernels.poll()
            self.stats.krylov_steps = steps_before + steps_taken
            if has_ended:
                break
            self.stats.check_time()
        # The next solve overwrites the kernels' own vector.
        return kernels.solution.copy()
