"""Picking the highest of a scan's scores, so that repeated rows or columns cannot crowd out the others."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backends import Array, to_host

# Copies of one row get scores this close, even where a kernel sums them in different orders.
TIE = 1e-14
# A sample of one score in so many gives a cut-off. The strides are prime, so that periodic data does not defeat them.
# One near the root of the length keeps both the sample and the scores above the cut-off few.
SAMPLE_STRIDES = 31, 127, 509


def _opens_group(descending: np.ndarray) -> np.ndarray:
    opens = np.ones(len(descending), bool)
    opens[1:] = descending[1:] < descending[:-1] * (1 - TIE)
    return opens


def highest(scores: np.ndarray, count: int, floor: float) -> np.ndarray:
    """Return the positions of the `count` highest distinct scores, highest first, and then of some that tie with them.

    A tie is often a copy, but in symmetric data it is not. So up to `count` ties above `floor` are returned too, for
    the caller to compare.
    """
    order = np.argsort(-scores)
    descending = scores[order]
    opens = _opens_group(descending)
    leaders = np.flatnonzero(opens)
    end = leaders[count] if len(leaders) > count else len(order)
    ties = np.flatnonzero(~opens[:end] & (descending[:end] > floor))
    return order[np.concatenate((leaders[:count], ties[:: len(ties) // count + 1]))]


def worth_holding(scores: np.ndarray, floor: float, least: int) -> np.ndarray:
    """Mark the violators, which are above `floor`, and the highest of the others, up to `least` in all."""
    return (scores > floor) | (scores >= np.sort(scores)[-min(least, len(scores))])


def shortlist(xp: Any, scores: Array, count: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `highest` and its scores, on the host, without sorting or moving most of a long vector."""
    cutoff = 0.0
    stride = max(s for s in SAMPLE_STRIDES if s == SAMPLE_STRIDES[0] or 4 * s * max(s, count) < len(scores))
    if len(scores) > stride * count:
        sample = np.sort(to_host(scores[::stride]))[::-1]
        distinct = sample[_opens_group(sample)]
        # About three times as many scores as are wanted lie above this one, unless they repeat.
        cutoff = float(distinct[min(3 * count // stride + 3, len(distinct) - 1)])
    for least in (cutoff, float(distinct[min(count, len(distinct) - 1)]) if cutoff else 0.0):
        positions = xp.flatnonzero(scores >= least)
        values = to_host(scores[positions])
        chosen = highest(values, count, floor)
        if not least or _opens_group(np.sort(values[chosen])[::-1]).sum() >= count:
            break
    return to_host(positions)[chosen], values[chosen]
