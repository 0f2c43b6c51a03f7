"""The vector updates of CG, PSQMR and BiCGSTAB on a GPU. cuda/krylov.cu has the kernels and their recurrences.

They solve (M + diag(shift))·x = rhs. The Krylov solvers of `linsys` drive the iteration, and do the products with M.
"""

from __future__ import annotations

from typing import Any

from ..aliases import Array
from .launcher import KRYLOV_SCALARS, Launcher, grid_for


class CupyKrylov:
    """The vectors and scalars of one Krylov iteration, all on the device.

    A step, or a half step of BiCGSTAB, is two launches: one measures inner products and one updates the vectors. Only
    `poll` waits for the device. Once the iteration has converged or broken down, steps change nothing.

    Attributes
    ----------
    solution
        The current x, of shape (size,) like the other vectors.
    direction
        The vector that the caller multiplies by M before each step or half step.
    Ap
        Where the caller writes M·direction. The step adds the shift.
    """

    def __init__(self, launcher: Launcher, size: int) -> None:
        """Allocate all the vectors for `size` unknowns, so that no step allocates."""
        self._launcher = launcher
        self._size = int(size)
        self._grid = grid_for(self._size)  # the number of thread blocks that stride over a vector
        # These are separate arrays, because the rows of one matrix would not be aligned in memory.
        zeros = launcher.cupy.zeros
        self.solution = zeros(size)
        self.direction = zeros(size)
        self.Ap = zeros(size)
        self._residual = zeros(size)
        # PSQMR and BiCGSTAB each need two more vectors.
        self._work = (zeros(size), zeros(size))
        # The recurrence's scalars. The first three are what `poll` returns.
        self._state = zeros(KRYLOV_SCALARS)
        # What every kernel takes, in the order of the macro KRYLOV_PARAMETERS in cuda/krylov.cu. `start` fills it in.
        self._arguments: tuple[Any, ...] = ()

    def start(self, rhs: Array, shift: Array, inverse_diagonal: Array, tolerance: float) -> None:
        """Begin at x = 0, with the preconditioner diag(inverse_diagonal), to end at ‖residual‖ ≤ `tolerance`.

        The three vectors have the shape (size,). They are not copied, so they must stay unchanged during the iteration.
        """
        vectors = (self.solution, self.direction, self.Ap, self._residual, *self._work)
        reduction = self._launcher.reduction()  # two scratch arrays for the sums over all thread blocks
        self._arguments = (self._size, rhs, shift, inverse_diagonal, *vectors, self._state, *reduction)
        self._launch("krylov_start", float(tolerance))

    def _launch(self, name: str, *more_arguments: Any) -> None:
        self._launcher.launch(name, self._grid, *self._arguments, *more_arguments)

    def cg_step(self) -> None:
        self._launch("conjugate_measure")
        self._launch("cg_update")

    def qmr_step(self) -> None:
        self._launch("conjugate_measure")
        self._launch("qmr_update")

    def bicgstab_first_half(self) -> None:
        self._launch("bicgstab_first_measure")
        self._launch("bicgstab_first_update")

    def bicgstab_second_half(self) -> None:
        self._launch("bicgstab_second_measure")
        self._launch("bicgstab_second_update")

    def poll(self) -> tuple[bool, int, float]:
        """Wait for the device, and return whether the iteration has ended, its steps and the residual's norm."""
        has_ended, steps, norm = self._state.get()[:3]
        return bool(has_ended), int(steps), float(norm)
