"""Selecting the highest scores of a scan, in such a way that duplicates in the data cannot crowd out the rest.

A scan, one pass over all the data, gives a nonnegative score to each ball of an enclosing ball problem or each feature
of a Lasso. A score above `violation_threshold` marks a violator: a constraint that the solution on the working set does
not satisfy. The highest scores are the candidates to join that set. Duplicates have equal scores, so a plain top-k
could consist of copies of one row. Two tools prevent that:

- `top_distinct` counts a run of tied scores only once.
- `first_occurrence_mask` tells true duplicates from chance ties by fingerprints. The fingerprint of a row of data is
  the pair of its inner products with the two fixed pseudo-random vectors of `fingerprint_probes`.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from types import ModuleType

import numpy as np

from ..backends import Array, on_device, to_host_or_device
from ..backends.dense import array_namespace

# Scores with this relative difference are tied. Duplicates get scores this close, whatever the order of summation.
TIE_TOL = 1e-14
# Rows are duplicates if their fingerprints have at most this relative difference.
DUPLICATE_TOL = 1e-13
# The strides at which long vectors of scores are sampled. They are prime, so that periodic data does not defeat them.
SAMPLE_STRIDES = (31, 127, 509)
# The constants of a multiply-and-shift hash of 64-bit words. The multiplier is 2⁶⁴ divided by the golden ratio.
_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_HALF_WORD_BITS = np.uint64(32)


def _prepend_true(mask: Array) -> Array:
    return np.concatenate((array_namespace(mask).ones(1, bool), mask))


def _starts_run(descending: Array) -> Array:
    """Mark the first entry of each run of tied scores, in a vector that is sorted in descending order."""
    is_below_previous = descending[1:] < descending[:-1] * (1 - TIE_TOL)
    return _prepend_true(is_below_previous)[: len(descending)]  # the slice keeps an empty vector empty


def top_distinct(scores: Array, count: int, violation_threshold: float) -> tuple[Array, int]:
    """Return positions in `scores` (n,), and the number of distinct scores among them, which is at most `count`.

    The positions start with one for each of the `count` highest distinct scores, highest first. They go on with up to
    `count` entries that are tied with those and exceed `violation_threshold`. A tie is often a duplicate, but in
    symmetric data it is not, so the caller gets some ties to compare by their fingerprints. They are spread over all
    the ties, so that one long run cannot supply them all. `count` must be at least 1.
    """
    order = np.argsort(-scores)
    descending = scores[order]
    starts_run = _starts_run(descending)
    run_starts = np.flatnonzero(starts_run)
    end_of_top_runs = int(run_starts[count]) if len(run_starts) > count else len(order)
    is_violating_tie = ~starts_run[:end_of_top_runs] & (descending[:end_of_top_runs] > violation_threshold)
    ties = np.flatnonzero(is_violating_tie)
    # The + 1 keeps the step positive, and the number of ties taken at most `count`.
    evenly_spaced_ties = ties[:: len(ties) // count + 1]
    selected = np.concatenate((run_starts[:count], evenly_spaced_ties))
    return order[selected], min(len(run_starts), count)


def _sample_stride(n_scores: int, count: int) -> int:
    """Return the largest stride s with 4·s·max(s, count) < n_scores, or the smallest if there is none.

    Both the sample, of n_scores/s entries, and the scores above the cut-off, a few times max(s, count), get sorted.
    A stride near √n_scores keeps both short.
    """
    for stride in reversed(SAMPLE_STRIDES):
        if 4 * stride * max(stride, count) < n_scores:
            return stride
    return SAMPLE_STRIDES[0]


def _sampled_cutoffs(scores: Array, count: int, device: bool) -> list[float]:
    """Return cut-offs to try in turn, in the hope that `count` distinct scores, and not many more, reach one of them.

    They are read from a sorted sample of the scores, on the device if `device` is true and otherwise on the host.
    """
    stride = _sample_stride(len(scores), count)
    if len(scores) <= stride * count:
        return [0.0]  # the vector is too short to sample, and every score reaches 0
    sample = np.sort(to_host_or_device(scores[::stride], device))[::-1]
    distinct = sample[_starts_run(sample)]
    # Each sampled score stands for `stride` scores, so about 3·count scores lie above this rank, unless they repeat.
    # The 3 that is added keeps a small `count` from getting the rank 0, which perhaps only one score reaches.
    likely_rank = 3 * count // stride + 3
    # Above this rank the sample alone has `count` distinct scores, if it has so many at all.
    safe_rank = count
    last_rank = len(distinct) - 1
    return [float(distinct[min(rank, last_rank)]) for rank in (likely_rank, safe_rank)]


def top_distinct_by_sampling(
    scores: Array, count: int, violation_threshold: float, device: bool | None = None
) -> tuple[Array, Array]:
    """Return the positions that `top_distinct` selects from `scores` (n,), and the scores at those positions.

    Only the scores above a cut-off are sorted, which for a long vector is a small part. The sorting and the results are
    on the device if `device` is true, on the host if it is false, and by default where `scores` is. If even the last
    cut-off leaves fewer than `count` distinct scores, as it can when most scores are tied, those few are returned.
    They always include the highest score, so a scan that has a violator still reports one.
    """
    if device is None:
        device = on_device(scores)
    for cutoff in _sampled_cutoffs(scores, count, device):
        high_positions = np.flatnonzero(scores >= cutoff)
        high_scores = to_host_or_device(scores[high_positions], device)
        selected, n_distinct = top_distinct(high_scores, count, violation_threshold)
        if n_distinct == count:
            break
    return to_host_or_device(high_positions, device)[selected], high_scores[selected]


def candidate_mask(scores: Array, violation_threshold: float, least: int) -> Array:
    """Mark the scores above `violation_threshold`, and the `least` ≥ 1 highest in any case. There must be a score."""
    lowest_of_top = np.sort(scores)[-min(least, len(scores))]
    return (scores > violation_threshold) | (scores >= lowest_of_top)


def median(values: Array) -> float:
    """Return the middle entry of a vector in sorted order, or the upper of the two middle ones."""
    return float(np.sort(values)[len(values) // 2])


def fingerprint_probes(xp: ModuleType, length: int) -> Array:
    """Return a fixed matrix (length, 2) of pseudo-random numbers in [−1, 1), as an array of `xp` (NumPy or CuPy).

    `rows @ probes` gives the fingerprints of rows of this length. The entries are hashes of their positions, so they
    are the same on the host and on a device.
    """
    words = xp.arange(1, 2 * length + 1, dtype=np.uint64) * _ODD_MULTIPLIER
    for _ in range(2):
        words = (words ^ (words >> _HALF_WORD_BITS)) * _ODD_MULTIPLIER
    return (words.view(np.int64) * 2.0**-63).reshape(length, 2)


def first_occurrence_mask(fingerprints: Array) -> Array:
    """Given the fingerprints (n, 2) of n rows, return a mask (n,) of those that do not duplicate an earlier row.

    There must be at least one row.

    Sorting by the first column puts duplicates next to each other. A run of duplicates ends where two neighbours
    differ, in the 1-norm, by more than DUPLICATE_TOL times the norm of the second.
    """
    n_rows = len(fingerprints)
    order = np.argsort(fingerprints[:, 0])
    ordered = fingerprints[order]
    norms = np.abs(ordered[1:]).sum(axis=1)
    differences = np.abs(ordered[1:] - ordered[:-1]).sum(axis=1)
    starts_run = _prepend_true(differences > DUPLICATE_TOL * norms)
    is_first = np.zeros_like(starts_run)
    # Sorting the keys run_number·n + row_number leaves each run in its place, and puts its earliest row first.
    sorted_keys = np.sort(np.cumsum(starts_run) * n_rows + order)
    # The remainder recovers the row number from a key.
    is_first[sorted_keys[starts_run] % n_rows] = True
    return is_first
