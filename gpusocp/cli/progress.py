"""One line on a terminal that says what the command is doing."""

from __future__ import annotations

import math
import os
from typing import TextIO

from ..result import Iteration

BAR_WIDTH = 12
# Assumed where a terminal does not report its width.
DEFAULT_COLUMNS = 80


def _bar(share: float) -> str:
    return f"[{'#' * round(BAR_WIDTH * share):-<{BAR_WIDTH}}]"


class Progress:
    """The solver's callback. It writes nothing unless the stream is a terminal."""

    def __init__(self, stream: TextIO, tol: float, wanted: bool) -> None:
        self._stream, self._tol = stream, tol
        self._enabled = wanted and stream.isatty()
        self._shown = 0

    def __call__(self, entry: Iteration) -> None:
        worst = max(entry.residuals)
        self.show(
            f"{_bar(self._share_of_digits(worst))} {entry.phase} {entry.iteration}  residual {worst:.1e}  "
            f"objective {entry.objective:.7g}  {entry.seconds:.1f} s"
        )

    def _show_scan(self, share: float) -> None:
        self.show(f"{_bar(share)} scanning, {share:.0%} done")

    def _share_of_digits(self, residual: float) -> float:
        if residual <= self._tol:
            return 1.0
        return math.log(residual) / math.log(self._tol) if residual < 1 else 0.0

    def show(self, text: str) -> None:
        """Replace the line; an empty text clears it."""
        if not self._enabled or not (text or self._shown):
            return
        text = text[: self._columns() - 1]  # a line that wraps cannot be overwritten
        self._stream.write(f"\r{text:<{self._shown}}\r")
        self._stream.flush()
        self._shown = len(text)

    def _columns(self) -> int:
        try:
            return os.get_terminal_size(self._stream.fileno()).columns or DEFAULT_COLUMNS
        except OSError:
            return DEFAULT_COLUMNS
