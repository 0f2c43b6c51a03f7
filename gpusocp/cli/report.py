"""Short text for a person at a terminal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

# What fits on a screen beside the summary; --json and --output have the rest.
SHOWN_ENTRIES = 6
SHOWN_COEFFICIENTS = 10


def printable(text: str) -> str:
    """Escape control characters, so that a name from a file cannot drive the terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def format_rows(rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {printable(value)}" for name, value in rows.items())


def format_vector(vector: np.ndarray, names: Sequence[str] | None = None) -> str:
    labels = [f"{printable(name)}=" for name in names[:SHOWN_ENTRIES]] if names else [""] * SHOWN_ENTRIES
    shown = " ".join(f"{label}{value:.7g}" for label, value in zip(labels, vector, strict=False))
    return shown if len(vector) <= SHOWN_ENTRIES else f"{shown} ... ({len(vector)} entries)"


def format_coefficients(coef: np.ndarray, names: Sequence[str], intercept: float | None) -> str:
    nonzero = np.flatnonzero(coef)
    largest = nonzero[np.argsort(-abs(coef[nonzero]), kind="stable")[:SHOWN_COEFFICIENTS]]
    lines = [f"{coef[index]:16.8g}  {printable(names[index])}" for index in largest]
    if len(nonzero) > len(largest):
        lines.append(f"{'...':>16}  and {len(nonzero) - len(largest)} smaller; see --json or --output")
    if intercept is not None:
        lines.append(f"{intercept:16.8g}  (intercept)")
    return "\n".join(lines)
