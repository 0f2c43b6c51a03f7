"""The passes over a set of balls: the matrix holds their centres and the vector their radii."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backends import Array, on_device, to_host_or_device
from ...backends.dense import array_namespace
from ...backends.scan import ScanDispatcher
from ...sources.tiles import Handle, RowBlock, TiledSource, TileOrigin, check_sums, check_vector, split_by_range
from ..ranking import top_distinct, top_distinct_by_sampling

# The mean of this many rows is a good first centre: its error is small beside the spread of the distances.
SAMPLE_ROWS = 512
# Rows in memory are fetched this many entries at a time, so that their copies stay in cache and reuse the same pages.
GROUP_ENTRIES = 1 << 17


class FarthestBalls(NamedTuple):
    indices: Array
    farthest_distances: Array  # distance from the centre plus radius
    balls: Array  # a row (radius, centre) for each, where fetching them later would cost another pass, or None


def _squares(scanner: ScanDispatcher, tile: Array, point: Array, tile_origin: TileOrigin | None) -> Array:
    kernels = scanner(tile)
    squares = kernels.squared_distances(tile, kernels.asarray(point))
    check_sums(kernels.xp, squares, tile, tile_origin)
    return squares


def _rank(
    scanner: ScanDispatcher,
    squares: Array,
    radii: Array,
    first: int,
    check: bool,
    count: int,
    violation_threshold: float,
    device: bool,
) -> FarthestBalls:
    kernels = scanner(squares)
    farthest_distances = kernels.xp.sqrt(squares)
    if radii is not None:
        radii = kernels.asarray(radii)
        if check:
            check_vector(kernels.xp, radii, "radii", first)
            if radii.min() < 0:
                at = int(radii.argmin())
                raise ValueError(f"radii must not be negative, but has {float(radii[at])} at position {first + at}")
        farthest_distances += radii
    positions, highest_reaches = top_distinct_by_sampling(farthest_distances, count, violation_threshold, device)
    return FarthestBalls(positions + first, highest_reaches, None)


def _take(tile: Array, places: Array) -> Array:
    if tile is None:
        return array_namespace(places).zeros((len(places), 1))
    return to_host_or_device(tile[to_host_or_device(places, on_device(tile))], on_device(places)).reshape(
        len(places), -1
    )


def _join(*parts: Array) -> list[Array]:
    return [np.concatenate(parts, axis=1).astype(np.float64, copy=False)]


def _fetch(source: TiledSource, row_block: RowBlock, places: Handle) -> Handle:
    """Return, in a list, the balls at these places in a strip, on the side where `places` is."""
    centres = (
        source.call(_take, source.tile(row_block, column_block), places)
        for column_block in range(len(source.column_blocks))
    )
    return source.call(_join, source.call(_take, source.vector(row_block), places), *centres)


def _places(found: FarthestBalls, first: int) -> Array:
    return found.indices - first


def _with_balls(found: FarthestBalls, balls: list[Array]) -> FarthestBalls:
    return found._replace(balls=balls[0])


def _merge(count: int, violation_threshold: float, left: FarthestBalls, right: FarthestBalls) -> FarthestBalls:
    farthest_distances = np.concatenate((left.farthest_distances, right.farthest_distances))
    kept, _ = top_distinct(farthest_distances, count, violation_threshold)
    balls = None if left.balls is None or right.balls is None else np.concatenate((left.balls, right.balls))[kept]
    return FarthestBalls(np.concatenate((left.indices, right.indices))[kept], farthest_distances[kept], balls)


def scan_farthest(source: TiledSource, centre: Array, count: int, violation_threshold: float) -> FarthestBalls:
    """Find the balls that reach farthest from `centre`, on its side; `ranking.top_distinct` explains `count`
    and `violation_threshold`."""
    device, centre = on_device(centre), source.scanner.result(centre)

    def task(row_block: RowBlock) -> Handle:
        parts = (
            source.call(
                _squares,
                source.scanner,
                source.tile(row_block, column_block),
                centre[columns],
                source.tile_origin(row_block, column_block),
            )
            for column_block, columns in enumerate(source.column_blocks)
        )
        squares, radii = source.reduce_parts(operator.add, parts), source.vector(row_block)
        how = row_block.rows.start, not source.scans, count, violation_threshold, on_device(centre)
        found = source.call(_rank, source.scanner, squares, radii, *how)
        if not source.reads_whole_tiles:
            return found
        return source.call(
            _with_balls, found, _fetch(source, row_block, source.call(_places, found, row_block.rows.start))
        )

    farthest = source.map_reduce(task, partial(_merge, count, violation_threshold))
    source.scans += 1
    return FarthestBalls(*(part if part is None else to_host_or_device(part, device) for part in farthest))


def fetch_balls(source: TiledSource, indices: Array, least_group: int = 1) -> Iterator[Array]:
    """Yield a row (radius, centre) for each of these sorted indices, in groups that are the caller's to overwrite."""
    # A group costs a wait on a device or a cluster, and with several bands it would load each tile anew.
    is_local = len(source.column_blocks) == 1 and not (source.reads_whole_tiles or source.scanner.backend == "cupy")
    size = max(GROUP_ENTRIES // source.shape[1], least_group) if is_local else len(indices)
    return (_fetch_group(source, indices[first : first + size]) for first in range(0, len(indices), size))


def _fetch_group(source: TiledSource, indices: Array) -> Array:
    found = list(split_by_range(source.scanner.result(indices), [row_block.rows for row_block in source.row_blocks]))
    row_blocks, places = [source.row_blocks[at] for at, _ in found], iter([part for _, part in found])
    parts = source.map_reduce(lambda row_block: _fetch(source, row_block, next(places)), operator.add, row_blocks)
    return to_host_or_device(parts[0] if len(parts) == 1 else np.concatenate(parts), on_device(indices))


def _sample_mean(tile: Array) -> np.ndarray:
    # An odd step is less likely to fall in with a period of the data.
    sample = tile[:: len(tile) // SAMPLE_ROWS | 1]
    with np.errstate(all="ignore"):
        mean = to_host_or_device(sample.mean(axis=0, dtype=np.float64), device=False)
    return np.nan_to_num(mean, nan=0.0, posinf=0.0, neginf=0.0)  # the first scan reports bad entries


def sample_mean_centre(source: TiledSource) -> np.ndarray:
    """Return the mean of some rows of the first strip."""

    def task(row_block: RowBlock) -> Handle:
        means = (
            source.call(_sample_mean, source.tile(row_block, column_block))
            for column_block in range(len(source.column_blocks))
        )
        return source.reduce_parts(np.append, means)

    return source.map_reduce(task, np.append, source.row_blocks[:1])
