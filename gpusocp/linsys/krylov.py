"""Matrix-free Newton solves: preconditioned CG and PSQMR, and BiCGSTAB where there is an H."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from ..backends import Array, Product, SpectralMatrix
from ..operators import NormalProduct, Operator
from .base import NewtonSolver, ProblemMatrices, SolveStats
from .cost import KRYLOV_LAUNCHES

# In exact arithmetic CG ends after as many steps as there are unknowns; rounding delays that severalfold.
STEPS_PER_UNKNOWN = 20
# A truncated solve is still a descent direction, and beyond this many steps a fresh Jacobian is usually worth more. But
# an ill-conditioned system never ends if it is restarted, so a solve may also take this share of all steps before it.
USUAL_STEPS, EARLIER_SHARE = 1000, 0.25
# Few solves end before this many steps.
FIRST_STEPS = 4
# A diagonal is kept while every row's weight stays within this factor. Each that is far off would add a step of CG.
STALE_WEIGHT = 2.0


def _stale_weights(ops: Any, new: Array, old: Array, epsilon: float) -> tuple:
    return (ops.count((new > STALE_WEIGHT * old + epsilon) | (old > STALE_WEIGHT * new + epsilon)),)


def _diagonals(ops: Any, diagonal: Array, epsilon: float, shift: Array, curvatures: Array, is_diagonal: bool) -> tuple:
    """Return the diagonal part of the operator, which the Krylov kernels add, and the preconditioner."""
    # Cancellation can leave a tiny diagonal entry below 0.
    inverse = 1.0 / (ops.maximum(diagonal, 0.0) + epsilon + curvatures)
    return epsilon + shift + (curvatures if is_diagonal else 0.0 * curvatures), inverse


class KrylovSolver(NewtonSolver):
    """The Newton operator εI + P + A'VA is applied, never formed. The preconditioner is its diagonal."""

    _weights: Array = None  # of the rows when the diagonal was computed, if it may be kept

    def __init__(self, matrices: ProblemMatrices, stats: SolveStats, method: str = "cg") -> None:
        super().__init__(matrices, stats)
        rows, columns = matrices.A.shape
        size = columns if matrices.H is None else columns + rows
        self._work = work = self.backend.krylov(size)
        self.step_limit = STEPS_PER_UNKNOWN * size + 10
        if matrices.H is not None:
            self._stages = [work.bicgstab_first_half, work.bicgstab_second_half]
            self._rows = self.backend.xp.empty((2, rows))
        else:
            self._stages = [work.qmr_step if method == "qmr" else work.cg_step]
        self._curved = self.backend.xp.empty(0 if matrices.P is None else columns)

    @property
    def is_direct(self) -> bool:
        return False

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        xp, A, P, H = self.backend.xp, self.matrices.A, self.matrices.P, self.matrices.H
        cones = self.matrices.cones
        normal = self._normal(jacobian, epsilon)
        self._product = normal.product if H is None else self._coupled_product(jacobian, H)
        is_diagonal = P is None or bool(P.is_diagonal)
        if P is not None and not is_diagonal:
            self._product = self._with_curvature(self._product, P)
        arguments = self._diagonal, epsilon, normal.shift if H is None else 0.0, self._curvatures, is_diagonal
        self._shift, self._inverse_diagonal = self.backend.evaluate(_diagonals, *arguments)
        if H is not None:
            # One number for the whole block: unequal ones would break its symmetry in the H inner product, and with
            # it the real spectrum that BiCGSTAB needs.
            largest = (jacobian.eig_mid[cones.block_of_row] * H.diagonal()).max() if A.shape[0] else 0.0
            ones = xp.ones(A.shape[0])
            self._shift = xp.concatenate((self._shift, ones))
            self._inverse_diagonal = xp.concatenate((self._inverse_diagonal, ones / (1.0 + largest)))

    def _normal(self, jacobian: SpectralMatrix, epsilon: float) -> NormalProduct:
        """Return A'VA, and renew its diagonal unless the old one will do."""
        A, cones, old = self.matrices.A, self.matrices.cones, self._weights
        if old is not None and not self.backend.evaluate(_stale_weights, jacobian.eig_mid, old, epsilon)[0]:
            return A.normal_product(cones, jacobian)
        normal, self._diagonal = A.normal_and_diagonal(cones, jacobian)
        # A cone's axis turns in every step, and a diagonal that lags behind it costs more products than it saves.
        if A.has_expensive_diagonal and cones.n_linear == cones.size:
            self._weights = jacobian.eig_mid.copy()
        return normal

    @cached_property
    def _curvatures(self) -> Array:
        P = self.matrices.P
        return self.backend.xp.zeros(self.matrices.A.shape[1]) if P is None else P.diagonal()

    @cached_property
    def _poll_share(self) -> float:
        """The cost of a poll, after which the device waits for the next launch, relative to that of a step."""
        rates, A = self.backend.rates, self.matrices.A
        return (rates.wait_seconds + rates.launch_seconds) / rates.seconds(2 * A.entries, launches=KRYLOV_LAUNCHES)

    def _steps_to_poll(self, done: int) -> int:
        """Polling every k steps costs done/k polls and wastes k/2 steps after the end. This k makes that least."""
        most = self.backend.poll_interval
        return 1 if most == 1 else min(math.ceil(math.sqrt(2 * (done + FIRST_STEPS) * self._poll_share)), most)

    def _with_curvature(self, product: Product, P: Operator) -> Product:
        curved = self._curved

        def total(x: Array, out: Array) -> None:
            product(x, out)
            P.matvec(x[: len(curved)], curved)
            self.backend.axpy(1.0, curved, out[: len(curved)])

        return total

    def _coupled_product(self, jacobian: SpectralMatrix, H: Operator) -> Product:
        A, cones, (image, curved) = self.matrices.A, self.matrices.cones, self._rows
        columns = A.shape[1]

        def product(v: Array, out: Array) -> None:
            A.matvec(v[:columns], image)
            H.matvec(v[columns:], curved)
            self.backend.axpy(-1.0, curved, image)
            weighted = out[columns:]
            cones.apply(jacobian, image, weighted)
            A.rmatvec(weighted, out[:columns])
            weighted *= -1.0

        return product

    def solve(self, rhs: Array, tolerance: float) -> Array:
        work = self._work
        work.start(rhs, self._shift, self._inverse_diagonal, tolerance)
        steps_before, launched = self.stats.krylov_steps, 0
        while launched < min(self.step_limit, max(USUAL_STEPS, EARLIER_SHARE * steps_before)):
            for _ in range(self._steps_to_poll(launched)):
                launched += 1
                for stage in self._stages:
                    self._product(work.direction, work.Ap)
                    stage()
            ended, steps, _ = work.poll()
            self.stats.krylov_steps = steps_before + steps
            if ended:
                break
            self.stats.check_time()
        return work.solution.copy()
