"""LIBSVM text, read by scikit-learn."""

from __future__ import annotations

import re
from collections.abc import Iterator
from io import BytesIO

import numpy as np
import scipy.sparse as sp

from ...extras import require
from ..source import check_dimension, quoted

# A number, then index:value, which a date and a time are not. Early rows may have no features, so many are searched.
_NUMBER = r"[-+]?[0-9]*+\.?[0-9]*+(?<=[0-9.])(?:[eE][-+]?[0-9]++)?"
_ROW = re.compile(rf"^[^\S\n]*+{_NUMBER}[^\S\n]++(?:qid|[0-9]++):{_NUMBER}(?:\s|$)", re.MULTILINE)
_CLOCK = re.compile(r"[0-9]{1,2}(?::[0-5][0-9]){1,2}")
_SNIFFED_CHARACTERS = 1 << 16


def is_libsvm(text: str) -> bool:
    """Whether the start of a text has rows of LIBSVM, and not merely numbers beside times such as 12:30."""
    start = text if len(text) <= _SNIFFED_CHARACTERS else text[:_SNIFFED_CHARACTERS].rpartition(" ")[0]
    if _ROW.search(text, 0, _SNIFFED_CHARACTERS) is None:
        return False
    rows = [[cell for cell in line.partition("#")[0].split() if ":" in cell] for line in start.split("\n")]
    if not any(rows) or not all(_CLOCK.fullmatch(cell) for row in rows for cell in row):
        return True
    # Every cell could be a time, but the hours of a row do not always run 1, 2, and so on.
    return all([cell.partition(":")[0] for cell in row[:2]] == ["1", "2"] for row in rows if row)


def libsvm_notes(text: str) -> list[str]:
    """Return what `parse_libsvm` decides without being told."""
    notes = ["the query identifiers (qid) are not used"] if "qid:" in text else []
    if " 0:" in text or "\t0:" in text:
        notes.append("index 0 appears, so index 0 is column 1, index 1 is column 2, and so on")
    return notes


class _CountingLines(BytesIO):
    """scikit-learn's errors give no position, so this remembers the last line that it took."""

    number = 0
    line = b""

    def __iter__(self) -> Iterator[bytes]:
        while line := self.readline():
            self.number, self.line = self.number + 1, line
            yield line


def parse_libsvm(text: str) -> tuple[sp.csr_array, np.ndarray]:
    """Return the features and the labels. Indices count from 1 unless the file uses index 0."""
    load = require("sklearn.datasets", "sklearn").load_svmlight_file
    lines = _CountingLines(text.replace("\u00a0", " ").encode())
    try:
        features, labels = load(lines)
    except (ValueError, OverflowError) as error:
        found = quoted(lines.line.decode().strip())
        raise ValueError(f"line {lines.number}: {found} is not 'label index:value …' ({str(error)[:100]})") from None
    check_dimension(features.shape[1], "the largest feature index", len(text))
    bad_rows = ~np.isfinite(labels)
    bad_rows[np.searchsorted(features.indptr, np.flatnonzero(~np.isfinite(features.data)), side="right") - 1] = True
    if bad_rows.any():
        numbers = [number for number, line in enumerate(text.split("\n"), 1) if line.partition("#")[0].strip()]
        raise ValueError(f"line {numbers[bad_rows.argmax()]} has a value that is not finite")
    return sp.csr_array(features), labels
