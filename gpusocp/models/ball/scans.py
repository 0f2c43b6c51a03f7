"""The passes over a set of balls: the matrix holds their centres and the vector their radii."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backends import Array, on_device, place
from ...backends.dense import namespace
from ...backends.scan import Scanner
from ...sources.tiles import Corner, Handle, Source, Strip, check_sums, check_vector, cut
from ..ranking import highest, shortlist

# The mean of this many rows is a good first centre: its error is small beside the spread of the distances.
SAMPLE_ROWS = 512
# Rows in memory are fetched this many entries at a time, so that their copies stay in cache and reuse the same pages.
GROUP_ENTRIES = 1 << 17


class Farthest(NamedTuple):
    indices: Array
    reaches: Array  # distance from the centre plus radius
    balls: Array  # a row (radius, centre) for each, where fetching them later would cost another pass, or None


def _squares(scanner: Scanner, tile: Array, point: Array, corner: Corner | None) -> Array:
    kernels = scanner(tile)
    squares = kernels.squared_distances(tile, kernels.asarray(point))
    check_sums(kernels.xp, squares, tile, corner)
    return squares


def _rank(
    scanner: Scanner, squares: Array, radii: Array, first: int, check: bool, count: int, floor: float, device: bool
) -> Farthest:
    kernels = scanner(squares)
    reaches = kernels.xp.sqrt(squares)
    if radii is not None:
        radii = kernels.asarray(radii)
        if check:
            check_vector(kernels.xp, radii, "radii", first)
            if radii.min() < 0:
                at = int(radii.argmin())
                raise ValueError(f"radii must not be negative, but has {float(radii[at])} at position {first + at}")
        reaches += radii
    positions, highest_reaches = shortlist(reaches, count, floor, device)
    return Farthest(positions + first, highest_reaches, None)


def _take(tile: Array, places: Array) -> Array:
    if tile is None:
        return namespace(places).zeros((len(places), 1))
    return place(tile[place(places, on_device(tile))], on_device(places)).reshape(len(places), -1)


def _join(*parts: Array) -> list[Array]:
    return [np.concatenate(parts, axis=1).astype(np.float64, copy=False)]


def _fetch(source: Source, strip: Strip, places: Handle) -> Handle:
    """Return, in a list, the balls at these places in a strip, on the side where `places` is."""
    centres = (source.call(_take, source.tile(strip, band), places) for band in range(len(source.bands)))
    return source.call(_join, source.call(_take, source.vector(strip), places), *centres)


def _places(found: Farthest, first: int) -> Array:
    return found.indices - first


def _with_balls(found: Farthest, balls: list[Array]) -> Farthest:
    return found._replace(balls=balls[0])


def _merge(count: int, floor: float, left: Farthest, right: Farthest) -> Farthest:
    reaches = np.concatenate((left.reaches, right.reaches))
    kept, _ = highest(reaches, count, floor)
    balls = None if left.balls is None or right.balls is None else np.concatenate((left.balls, right.balls))[kept]
    return Farthest(np.concatenate((left.indices, right.indices))[kept], reaches[kept], balls)


def scan_farthest(source: Source, centre: Array, count: int, floor: float) -> Farthest:
    """Find the balls that reach farthest from `centre`, on its side; `ranking.highest` explains `count` and `floor`."""
    device, centre = on_device(centre), source.scanner.result(centre)

    def task(strip: Strip) -> Handle:
        parts = (
            source.call(_squares, source.scanner, source.tile(strip, band), centre[columns], source.corner(strip, band))
            for band, columns in enumerate(source.bands)
        )
        squares, radii = source.fold(operator.add, parts), source.vector(strip)
        how = strip.rows.start, not source.scans, count, floor, on_device(centre)
        found = source.call(_rank, source.scanner, squares, radii, *how)
        if not source.reads_whole_tiles:
            return found
        return source.call(_with_balls, found, _fetch(source, strip, source.call(_places, found, strip.rows.start)))

    farthest = source.sweep(task, partial(_merge, count, floor))
    source.scans += 1
    return Farthest(*(part if part is None else place(part, device) for part in farthest))


def fetch_balls(source: Source, indices: Array, least_group: int = 1) -> Iterator[Array]:
    """Yield a row (radius, centre) for each of these sorted indices, in groups that are the caller's to overwrite."""
    # A group costs a wait on a device or a cluster, and with several bands it would load each tile anew.
    is_local = len(source.bands) == 1 and not (source.reads_whole_tiles or source.scanner.backend == "cupy")
    size = max(GROUP_ENTRIES // source.shape[1], least_group) if is_local else len(indices)
    return (_fetch_group(source, indices[first : first + size]) for first in range(0, len(indices), size))


def _fetch_group(source: Source, indices: Array) -> Array:
    found = list(cut(source.scanner.result(indices), [strip.rows for strip in source.strips]))
    strips, places = [source.strips[at] for at, _ in found], iter([part for _, part in found])
    parts = source.sweep(lambda strip: _fetch(source, strip, next(places)), operator.add, strips)
    return place(parts[0] if len(parts) == 1 else np.concatenate(parts), on_device(indices))


def _sample_mean(tile: Array) -> np.ndarray:
    # An odd step is less likely to fall in with a period of the data.
    sample = tile[:: len(tile) // SAMPLE_ROWS | 1]
    with np.errstate(all="ignore"):
        mean = place(sample.mean(axis=0, dtype=np.float64), device=False)
    return np.nan_to_num(mean, nan=0.0, posinf=0.0, neginf=0.0)  # the first scan reports bad entries


def rough_centre(source: Source) -> np.ndarray:
    """Return the mean of some rows of the first strip."""

    def task(strip: Strip) -> Handle:
        means = (source.call(_sample_mean, source.tile(strip, band)) for band in range(len(source.bands)))
        return source.fold(np.append, means)

    return source.sweep(task, np.append, source.strips[:1])
