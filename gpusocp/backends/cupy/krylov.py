"""Krylov recurrences on the GPU: cuda/krylov.cu."""

from __future__ import annotations

from typing import Any

from ..aliases import Array
from .launcher import KRYLOV_SCALARS, Launcher, grid_for


class CupyKrylov:
    def __init__(self, launcher: Launcher, size: int) -> None:
        self._launcher, self._size, self._grid = launcher, int(size), grid_for(int(size))
        # Separate arrays, because the rows of one matrix would not be aligned.
        self.solution, self.direction, self.Ap, *self._work = (launcher.cupy.zeros(size) for _ in range(6))
        self._state = launcher.cupy.zeros(KRYLOV_SCALARS)

    def start(self, rhs: Array, shift: Array, inverse_diagonal: Array, tolerance: float) -> None:
        vectors = (rhs, shift, inverse_diagonal, self.solution, self.direction, self.Ap, *self._work)
        self._arguments = (self._size, *vectors, self._state, *self._launcher.reduction())
        self._launch("krylov_start", float(tolerance))

    def _launch(self, name: str, *more: Any) -> None:
        self._launcher.launch(name, self._grid, *self._arguments, *more)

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
        ended, steps, norm = self._state.get()[:3]
        return bool(ended), int(steps), float(norm)
