"""Formatting the short summaries that the commands print for a person at a terminal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backends.aliases import HostArray

# This many values fit on a screen together with the summary. --json and --output give all of them.
SHOWN_ENTRIES = 6
SHOWN_COEFFICIENTS = 10


def printable(text: str) -> str:
    """Return the text with control characters escaped, so that a name from a file cannot control the terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def format_rows(rows: dict[str, str]) -> str:
    """Return a line for each label and its value, with the values aligned."""
    width = max(map(len, rows))
    return "\n".join(f"{label:<{width}}  {printable(value)}" for label, value in rows.items())


def format_vector(vector: HostArray, names: Sequence[str] | None = None) -> str:
    """Return the first entries on one line, as name=value if there are names."""
    labels = [f"{printable(name)}=" for name in names[:SHOWN_ENTRIES]] if names else [""] * SHOWN_ENTRIES
    shown = " ".join(f"{label}{value:.7g}" for label, value in zip(labels, vector, strict=False))
    return shown if len(vector) <= SHOWN_ENTRIES else f"{shown} ... ({len(vector)} entries)"


def format_coefficients(coef: HostArray, names: Sequence[str], intercept: float | None) -> str:
    """Return lines for the nonzero coefficients of largest magnitude, a count of the rest, and any intercept."""
    nonzero = np.flatnonzero(coef)
    largest_first = nonzero[np.argsort(-abs(coef[nonzero]), kind="stable")]
    lines = [f"{coef[index]:16.8g}  {printable(names[index])}" for index in largest_first[:SHOWN_COEFFICIENTS]]
    if len(nonzero) > SHOWN_COEFFICIENTS:
        lines.append(f"{'...':>16}  and {len(nonzero) - SHOWN_COEFFICIENTS} smaller; see --json or --output")
    if intercept is not None:
        lines.append(f"{intercept:16.8g}  (intercept)")
    return "\n".join(lines)
