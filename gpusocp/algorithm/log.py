"""Recording the iterations of a solve: the history, the printed table, the progress bar and the caller's callback."""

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
# The statuses at which the progress bar is shown as full.
_CONCLUSIVE_STATUSES = (Status.optimal, Status.primal_infeasible, Status.dual_infeasible)


def _fraction_of_digits(residual: float, tol: float) -> float:
    """Return log(residual)/log(tol), clipped to [0, 1]: how many of the digits that `tol` asks for are won."""
    if residual <= tol:
        return 1.0
    # A residual of 1 or more has won no digits. NaN fails both comparisons, and so gives 0 too.
    return math.log(residual) / math.log(tol) if residual < 1 else 0.0


class IterationLog:
    """The record of one solve, over all its runs and phases.

    Attributes:
        stats: the clock and the counts of steps.
        stop: whether a limit, the callback or Ctrl-C has ended the solve.
        history: an entry for each iteration so far.
    """

    def __init__(self, settings: Settings, stats: SolveStats) -> None:
        self._settings = settings
        self.stats = stats
        self.stop = Stop(settings, stats)
        self.history: list[Iteration] = []
        if settings.verbose:
            verbose_logs.add(self)  # while it is there, the back end announces that it compiles a kernel

    def write_line(self, text: str) -> None:
        """Print a line if the solve is verbose."""
        if self._settings.verbose:
            progress.write(text, sys.stdout)

    def _update_bar(self, text: str, fraction: float = 0.0) -> None:
        # None means automatic. A model's inner solves have False, so that they do not move the model's bar.
        if self._settings.progress is not False:
            progress.report(text, fraction)

    def report_scan_progress(self, fraction: float) -> None:
        """Report the fraction that is done of a long pass over a model's data."""
        self.write_line(f"      scanning, {fraction:.0%} done")
        self._update_bar(f"scanning, {fraction:.0%} done")

    def record(self, phase: str, objective: float, residuals: Residuals, sigma: float) -> bool:
        """Add an iteration with the penalty `sigma`, show it to the callback, and return whether to stop."""
        stats = self.stats
        number = len(self.history) + 1
        entry = Iteration(
            number, phase, objective, residuals, sigma, stats.newton_steps, stats.krylov_steps, stats.seconds
        )
        self.history.append(entry)
        worst = max(residuals)
        self._update_bar(f"{phase} {number}, residual {worst:.0e}", _fraction_of_digits(worst, self._settings.tol))
        if self._settings.verbose:
            self._print_row(entry)
        # This sets `stop.status` if the callback asks to stop, and does not raise.
        self.stop.ask_callback(entry)
        return self.stop.status is not None

    def _print_row(self, entry: Iteration) -> None:
        if entry.iteration == 1:
            self.write_line(_HEADER)
        figures = "".join(f"{value:9.1e}" for value in (*entry.residuals, entry.sigma))
        work = f"{entry.newton_steps:8d}{entry.krylov_steps:8d}{entry.seconds:9.2f}"
        self.write_line(f"{entry.iteration:4d}  {entry.phase:<8}{entry.objective:17.9e}{figures}{work}")

    def finish_report(self, status: Status, backend: str, note: str = "", reason: str = "") -> dict[str, Any]:
        """End the log, and return the fields that every result has, as keyword arguments for its class.

        The message is `reason`, or else the usual one for the status. It is followed by `note` and by the notes that
        the public call has gathered, such as that a full GPU made it run on the CPU. `backend` is the back end's name.
        """
        # `note` may already contain one of these sentences, which is then not repeated.
        call_notes = [text for text in current_call().notes if text not in note]
        sentences = [reason or STATUS_MESSAGES[status], note.strip(), *call_notes]
        message = " ".join(sentence for sentence in sentences if sentence)
        # The back end no longer announces compilation on this log's behalf.
        verbose_logs.discard(self)
        self._update_bar(status, 1.0 if status in _CONCLUSIVE_STATUSES else 0.0)
        self.write_line(f"{status}: {message}")
        return {
            "newton_steps": self.stats.newton_steps,
            "krylov_steps": self.stats.krylov_steps,
            "seconds": self.stats.seconds,
            "backend": backend,
            "history": tuple(self.history),
            "message": message,
        }
