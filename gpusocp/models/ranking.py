"""Picking the highest of a scan's scores, so that repeated rows or columns cannot crowd out the others."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends import Array, on_device, to_host_or_device
from ..backends.dense import array_namespace

# Copies of one row get scores this close, even where a kernel sums them in different orders.
TIE_TOL = 1e-14
# Rows whose fingerprints agree to this share of their size are copies.
COPY_TOLERANCE = 1e-13
# A sample of one score in so many gives a cut-off. The strides are prime, so that periodic data does not defeat them.
# One near the root of the length keeps both the sample and the scores above the cut-off few.
SAMPLE_STRIDES = 31, 127, 509
_ODD_MULTIPLIER, _HALF_WORD = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


def _after_true(mask: Array) -> Array:
    return np.concatenate((array_namespace(mask).ones(1, bool), mask))


def _opens_tie(descending: Array) -> Array:
    return _after_true(descending[1:] < descending[:-1] * (1 - TIE_TOL))[: len(descending)]


def top_distinct(scores: Array, count: int, violation_threshold: float) -> tuple[Array, int]:
    """Return the positions of up to `count` highest distinct scores, highest first, then of some ties; and that count.

    A tie is often a copy, but in symmetric data it is not. So up to `count` ties above `violation_threshold`
    are returned too, for
    the caller to compare.
    """
    order = np.argsort(-scores)
    descending = scores[order]
    opens = _opens_tie(descending)
    leaders = np.flatnonzero(opens)
    end = int(leaders[count]) if len(leaders) > count else len(order)
    ties = np.flatnonzero(~opens[:end] & (descending[:end] > violation_threshold))
    return order[np.concatenate((leaders[:count], ties[:: len(ties) // count + 1]))], min(len(leaders), count)


def top_distinct_by_sampling(
    scores: Array, count: int, violation_threshold: float, device: bool | None = None
) -> tuple[Array, Array]:
    """Return `top_distinct` and its scores without sorting most of a long vector: beside it, or where `device` says."""
    device, cutoffs = on_device(scores) if device is None else device, [0.0]
    stride = max(s for s in SAMPLE_STRIDES if s == SAMPLE_STRIDES[0] or 4 * s * max(s, count) < len(scores))
    if len(scores) > stride * count:
        sample = np.sort(to_host_or_device(scores[::stride], device))[::-1]
        distinct = sample[_opens_tie(sample)]
        # About three times as many scores as are wanted lie above the first of these, unless they repeat.
        cutoffs = [float(distinct[min(rank, len(distinct) - 1)]) for rank in (3 * count // stride + 3, count)]
    for cutoff in cutoffs:
        positions = np.flatnonzero(scores >= cutoff)
        values = to_host_or_device(scores[positions], device)
        chosen, found = top_distinct(values, count, violation_threshold)
        if found == count:
            break
    return to_host_or_device(positions, device)[chosen], values[chosen]


def candidate_mask(scores: Array, violation_threshold: float, least: int) -> Array:
    """Mark the violators, which are above `violation_threshold`, and the highest of the others, up to `least`
    in all."""
    return (scores > violation_threshold) | (scores >= np.sort(scores)[-min(least, len(scores))])


def median(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])


def fingerprint_probes(xp: Any, length: int) -> Array:
    """Return two fixed columns of hashed numbers. Rows that have the same products with both are the same row."""
    words = xp.arange(1, 2 * length + 1, dtype=np.uint64) * _ODD_MULTIPLIER
    for _ in range(2):
        words = (words ^ (words >> _HALF_WORD)) * _ODD_MULTIPLIER
    return (words.view(np.int64) * 2.0**-63).reshape(length, 2)


def first_occurrence_mask(fingerprints: Array) -> Array:
    """Mark the first row of each set that has the same fingerprints."""
    order, count = np.argsort(fingerprints[:, 0]), len(fingerprints)
    ordered = fingerprints[order]
    sizes = np.abs(ordered[1:]).sum(axis=1)
    opens = _after_true(np.abs(ordered[1:] - ordered[:-1]).sum(axis=1) > COPY_TOLERANCE * sizes)
    is_first = np.zeros_like(opens)
    is_first[np.sort(np.cumsum(opens) * count + order)[opens] % count] = True
    return is_first
