"""Recording iterations: the history, the live table, the bar and the caller's callback."""

from __future__ import annotations

import math
import sys
from typing import Any

from .. import progress
from ..backends.calls import current_call
from ..backends.compilation import verbose_logs
from ..linsys import SolveStats
from ..result import STATUS_MESSAGES, Iteration, Residuals, Status
from ..settings import Settings
from .stopping import Stop

_HEADER = "iter  phase           objective   primal     dual    compl      gap    sigma  newton  krylov  seconds"
_ANSWERS = (Status.optimal, Status.primal_infeasible, Status.dual_infeasible)


def _share_of_digits(residual: float, tol: float) -> float:
    """Return how many of the digits that `tol` asks for are won, from 0 to 1."""
    if residual <= tol:
        return 1.0
    return math.log(residual) / math.log(tol) if residual < 1 else 0.0


class IterationLog:
    """The record of one solve. `stop` says whether that solve may go on."""

    def __init__(self, settings: Settings, stats: SolveStats) -> None:
        self._settings, self.stats = settings, stats
        self.stop = Stop(settings, stats)
        self.history: list[Iteration] = []
        if settings.verbose:
            verbose_logs.add(self)

    def write_line(self, text: str) -> None:
        if self._settings.verbose:
            progress.write(text, sys.stdout)

    def _show(self, text: str, share: float = 0.0) -> None:
        if self._settings.progress is not False:  # as it is for a model's inner solves
            progress.report(text, share)

    def report_scan_progress(self, share: float) -> None:
        """Report a long scan."""
        self.write_line(f"      scanning, {share:.0%} done")
        self._show(f"scanning, {share:.0%} done")

    def record(self, phase: str, objective: float, residuals: Residuals, sigma: float) -> bool:
        """Add an iteration, show it to the callback, and return whether the solve is stopped."""
        stats = self.stats
        counts = stats.newton_steps, stats.krylov_steps, stats.seconds
        entry = Iteration(len(self.history) + 1, phase, objective, residuals, sigma, *counts)
        self.history.append(entry)
        worst = max(residuals)
        self._show(f"{phase} {entry.iteration}, residual {worst:.0e}", _share_of_digits(worst, self._settings.tol))
        if self._settings.verbose:
            if entry.iteration == 1:
                self.write_line(_HEADER)
            figures = "".join(f"{value:9.1e}" for value in (*residuals, sigma))
            work = "{:8d}{:8d}{:9.2f}".format(*counts)
            self.write_line(f"{entry.iteration:4d}  {phase:<8}{objective:17.9e}{figures}{work}")
        self.stop.ask_callback(entry)
        return self.stop.status is not None

    def finish_report(self, status: Status, backend: str, note: str = "", reason: str = "") -> dict[str, Any]:
        """End the log, and return the fields of a `Report`. A `reason` replaces the usual message of the status."""
        notes = (text for text in current_call().notes if text not in note)
        message, stats = " ".join(filter(None, (reason or STATUS_MESSAGES[status], note.strip(), *notes))), self.stats
        verbose_logs.discard(self)
        self._show(status, float(status in _ANSWERS))
        self.write_line(f"{status}: {message}")
        return {
            "newton_steps": stats.newton_steps,
            "krylov_steps": stats.krylov_steps,
            "seconds": stats.seconds,
            "backend": backend,
            "history": tuple(self.history),
            "message": message,
        }
