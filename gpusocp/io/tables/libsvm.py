"""Recognising LIBSVM text, and reading it with scikit-learn.

Each line is a sample: a label, perhaps a query identifier, and then the nonzero features as index:value, in rising
order of index. A # starts a comment.

    1.5 1:0.5 3:2
    -1 qid:7 2:-4   # a comment
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from io import BytesIO

import numpy as np
import scipy.sparse as sp

from ...backends.aliases import HostArray
from ...extras import require
from ..source import check_dimension, quoted

_NUMBER = r"[-+]?[0-9]*+\.?[0-9]*+(?<=[0-9.])(?:[eE][-+]?[0-9]++)?"
# A line that starts with a number and then index:value. A date followed by a time does not match.
_SAMPLE_LINE = re.compile(rf"^[^\S\n]*+{_NUMBER}[^\S\n]++(?:qid|[0-9]++):{_NUMBER}(?:\s|$)", re.MULTILINE)
_TIME_OF_DAY = re.compile(r"[0-9]{1,2}(?::[0-5][0-9]){1,2}")
# The first samples may have no features, so this much text is searched for one that has.
_SEARCHED_CHARACTERS = 1 << 16


def is_libsvm(text: str) -> bool:
    """Return whether the start of a text has lines of LIBSVM, and not merely numbers beside times such as 12:30."""
    if _SAMPLE_LINE.search(text, 0, _SEARCHED_CHARACTERS) is None:
        return False
    start = text
    if len(text) > _SEARCHED_CHARACTERS:
        # The cut is moved back to a space, because half of a time would not look like one.
        start = text[:_SEARCHED_CHARACTERS].rpartition(" ")[0]
    pairs_by_line = []
    for line in start.split("\n"):
        pairs = [cell for cell in line.partition("#")[0].split() if ":" in cell]
        if pairs:
            pairs_by_line.append(pairs)
    # One pair that cannot be a time, such as 3:0.5, settles the matter.
    if not all(_TIME_OF_DAY.fullmatch(pair) for pairs in pairs_by_line for pair in pairs):
        return True
    # Every pair could be a time, as 1:25 could. They are features only if each line starts with the indices 1 and 2, as
    # those of dense data do and columns of times hardly would.
    return all([pair.partition(":")[0] for pair in pairs[:2]] == ["1", "2"] for pairs in pairs_by_line)


def libsvm_notes(text: str) -> list[str]:
    """Return sentences that tell the user what `parse_libsvm` decides by itself for this text."""
    notes = []
    if "qid:" in text:
        notes.append("the query identifiers (qid) are not used")
    if " 0:" in text or "\t0:" in text:
        notes.append("index 0 appears, so index 0 is column 1, index 1 is column 2, and so on")
    return notes


class _LineTracker(BytesIO):
    """A stream that remembers the last `line` read and its `line_number`, since scikit-learn's errors give neither."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self.line_number = 0
        self.line = b""

    def __iter__(self) -> Iterator[bytes]:
        while line := self.readline():
            self.line_number += 1
            self.line = line
            yield line


def parse_libsvm(text: str) -> tuple[sp.csr_array, HostArray]:
    """Return the features, of shape (n_samples, n_features), and the labels, of shape (n_samples,).

    Indices count from 1, unless the file uses index 0. A malformed line, or a value that is not finite, raises a
    `ValueError` that names the line.
    """
    load_svmlight_file = require("sklearn.datasets", "sklearn").load_svmlight_file
    # Text that was pasted from a web page may have no-break spaces.
    stream = _LineTracker(text.replace("\u00a0", " ").encode())
    try:
        features, labels = load_svmlight_file(stream)
    except (ValueError, OverflowError) as error:
        found = quoted(stream.line.decode().strip())
        reason = str(error)[:100]
        raise ValueError(f"line {stream.line_number}: {found} is not 'label index:value …' ({reason})") from None
    # The largest index sets the number of columns, so a short file must not be able to claim a huge one.
    check_dimension(features.shape[1], "the largest feature index", len(text))

    is_bad_sample = ~np.isfinite(labels)
    bad_entries = np.flatnonzero(~np.isfinite(features.data))
    # Entry k of a CSR matrix is in the row i for which indptr[i] ≤ k < indptr[i + 1].
    is_bad_sample[np.searchsorted(features.indptr, bad_entries, side="right") - 1] = True
    if is_bad_sample.any():
        # Blank lines and comments are not samples.
        sample_lines = [number for number, line in enumerate(text.split("\n"), 1) if line.partition("#")[0].strip()]
        raise ValueError(f"line {sample_lines[is_bad_sample.argmax()]} has a value that is not finite")
    return sp.csr_array(features), labels
