"""Reading the data of an enclosing ball problem: finding the farthest balls, fetching some, and a first centre.

There are m balls with centres cᵢ in d dimensions and radii rᵢ. A scan is one pass over all of them, which computes the
farthest distance dᵢ(z) = ‖z − cᵢ‖ + rᵢ of each ball from a point z. `BallModel` adds the farthest to its working set.

The data comes from a `TiledSource`, whose matrix (m, d) holds the centres and whose vector holds the radii, or is None
for points. The matrix is cut into row blocks and column blocks, and a tile is where one of each meet. The data may be
on a Dask cluster, so a pass is written with these methods of the source:

- `call(f, *arguments)` returns a `Handle` for f(*arguments): the value itself, or on a cluster a reference to a task.
  `tile` and `vector` return handles too. A handle may only be passed on, which is why even small steps are functions.
- `reduce_parts(merge, handles)` combines handles pairwise into one.
- `map_reduce(task, merge, row_blocks)` merges the handles task(row_block) in order, and returns the actual value.
- `scanner(array)` returns the kernels for the host or device that holds the array, and `scanner.result(array)` moves an
  array to the host if it has to travel to or from a cluster.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backends import Array, HostArray, on_device, to_host_or_device
from ...backends.dense import array_namespace
from ...backends.scan import ScanDispatcher
from ...sources.tiles import Handle, RowBlock, TiledSource, TileOrigin, check_sums, check_vector, split_by_range
from ..ranking import top_distinct, top_distinct_by_sampling

# The mean of this many rows is a good first centre: its error is small beside the spread of the distances.
SAMPLE_ROWS = 512
# Rows in memory are fetched this many entries at a time, so that their copies stay in cache and reuse the same pages.
GROUP_ENTRIES = 1 << 17


class FarthestBalls(NamedTuple):
    """The p balls that a scan has selected, from all the data or from some row blocks."""

    indices: Array  # (p,), their rows in the whole data
    farthest_distances: Array  # (p,), dᵢ(z)
    rows: Array | None  # (p, d + 1), each (rᵢ, cᵢ). None unless fetching them later would cost another pass


def scan_farthest(source: TiledSource, centre: Array, count: int, violation_threshold: float) -> FarthestBalls:
    """Scan the data for the balls with the `count` largest distinct dᵢ(centre), farthest first.

    Equal distances count once, so that duplicates cannot fill the selection. Up to `count` balls that are tied with
    those follow, if their distance exceeds `violation_threshold`. The result is on the host or device that holds
    `centre` (d,). The first scan of a source also checks the data, and raises `ValueError` for a bad entry.
    Each scan adds 1 to `source.scans`.
    """
    result_on_device = on_device(centre)
    # For a cluster the centre moves to the host. The row blocks put their selections where it then is, which may
    # differ from where the caller wants the result.
    centre = source.scanner.result(centre)

    def farthest_in_row_block(row_block: RowBlock) -> Handle:
        """Return a handle for the `FarthestBalls` of one row block."""
        first_row = row_block.rows.start
        is_first_scan = source.scans == 0
        found = source.call(
            _select_farthest,
            source.scanner,
            _squared_distances(source, row_block, centre),
            source.vector(row_block),
            first_row,
            is_first_scan,
            count,
            violation_threshold,
            on_device(centre),
        )
        if not source.reads_whole_tiles:
            return found
        # In a chunked file or on a cluster, fetching a few rows later would read every tile again. So they are taken
        # while the tiles are at hand.
        positions = source.call(_positions_in_row_block, found, first_row)
        return source.call(_with_rows, found, _fetch_from_row_block(source, row_block, positions))

    farthest = source.map_reduce(farthest_in_row_block, partial(_merge_farthest, count, violation_threshold))
    source.scans += 1
    return FarthestBalls(
        indices=to_host_or_device(farthest.indices, result_on_device),
        farthest_distances=to_host_or_device(farthest.farthest_distances, result_on_device),
        rows=None if farthest.rows is None else to_host_or_device(farthest.rows, result_on_device),
    )


def _squared_distances(source: TiledSource, row_block: RowBlock, centre: Array) -> Handle:
    """Return a handle for ‖cᵢ − centre‖² over the rows of one row block, summed over its tiles."""

    def tile_part(column_block: int) -> Handle:
        tile = source.tile(row_block, column_block)
        columns = source.column_blocks[column_block]
        tile_origin = source.tile_origin(row_block, column_block)
        return source.call(_tile_squared_distances, source.scanner, tile, centre[columns], tile_origin)

    # The map is lazy, so that only one tile is loaded at a time.
    return source.reduce_parts(operator.add, map(tile_part, range(len(source.column_blocks))))


def _tile_squared_distances(
    scanner: ScanDispatcher, tile: Array, point: Array, tile_origin: TileOrigin | None
) -> Array:
    """Return the squared distance of each row of a tile from `point`, which has an entry for each of its columns.

    In the first scan `tile_origin` says where the tile lies in the data, and a sum that is not finite raises a
    `ValueError` with the position of the bad entry. In later scans it is None, and nothing is checked.
    """
    kernels = scanner(tile)
    squared_distances = kernels.squared_distances(tile, kernels.asarray(point))
    check_sums(kernels.xp, squared_distances, tile, tile_origin)
    return squared_distances


def _select_farthest(
    scanner: ScanDispatcher,
    squared_distances: Array,
    radii: Array | None,
    first_row: int,
    check_radii: bool,
    count: int,
    violation_threshold: float,
    device: bool,
) -> FarthestBalls:
    """Return the farthest balls of one row block, without their rows, given its vectors of ‖cᵢ − z‖² and rᵢ.

    The block starts at `first_row` of the data. `count` and `violation_threshold` are as in `scan_farthest`, and the
    result is on the device if `device` is true. With `check_radii`, a radius that is negative or not finite raises.
    """
    kernels = scanner(squared_distances)
    distances = kernels.xp.sqrt(squared_distances)
    if radii is not None:
        radii = kernels.asarray(radii)
        if check_radii:
            check_vector(kernels.xp, radii, "radii", first_row)
            _check_not_negative(radii, first_row)
        distances += radii
    positions, largest_distances = top_distinct_by_sampling(distances, count, violation_threshold, device)
    return FarthestBalls(positions + first_row, largest_distances, rows=None)


def _check_not_negative(radii: Array, first_row: int) -> None:
    if radii.min() < 0:
        position = int(radii.argmin())
        value = float(radii[position])
        raise ValueError(f"radii must not be negative, but has {value} at position {first_row + position}")


def _positions_in_row_block(found: FarthestBalls, first_row: int) -> Array:
    return found.indices - first_row


def _with_rows(found: FarthestBalls, fetched: list[Array]) -> FarthestBalls:
    """Attach the rows that `_fetch_from_row_block` gave as a list of one matrix."""
    return found._replace(rows=fetched[0])


def _merge_farthest(count: int, violation_threshold: float, left: FarthestBalls, right: FarthestBalls) -> FarthestBalls:
    """Return the farthest balls among two selections, chosen by the same rule as in `scan_farthest`."""
    distances = np.concatenate((left.farthest_distances, right.farthest_distances))
    kept, _ = top_distinct(distances, count, violation_threshold)
    rows = None
    if left.rows is not None and right.rows is not None:  # within a scan, both have rows or neither has
        rows = np.concatenate((left.rows, right.rows))[kept]
    indices = np.concatenate((left.indices, right.indices))
    return FarthestBalls(indices[kept], distances[kept], rows)


def fetch_balls(source: TiledSource, indices: Array, min_group_size: int = 1) -> Iterator[Array]:
    """Yield the rows (rᵢ, cᵢ) for these increasing indices, in consecutive groups of shape (group size, d + 1).

    Each group is a new float64 matrix, which the caller may overwrite, on the host or device that holds `indices`. All
    but the last have at least `min_group_size` rows. There must be at least one index.
    """
    size = fetch_group_size(source, len(indices), min_group_size)
    return (_fetch_group(source, indices[first : first + size]) for first in range(0, len(indices), size))


def fetch_group_size(source: TiledSource, n_rows: int, min_group_size: int) -> int:
    """Return how many of `n_rows` rows `fetch_balls` holds at a time."""
    # Small groups stay in cache. But each one costs a wait on a device, and would load every tile again with several
    # column blocks, or in a chunked file or on a cluster (`reads_whole_tiles`). In those cases there is a single group.
    if len(source.column_blocks) != 1 or source.reads_whole_tiles or source.scanner.backend == "cupy":
        return n_rows
    return min(max(GROUP_ENTRIES // source.shape[1], min_group_size), n_rows)


def _fetch_group(source: TiledSource, indices: Array) -> Array:
    """Return the rows (rᵢ, cᵢ) for these increasing indices, reading only the row blocks that hold some of them."""
    row_ranges = [row_block.rows for row_block in source.row_blocks]
    row_blocks = []
    positions_by_first_row = {}
    # This yields the number of each range that holds some of the indices, and their positions within that range.
    for number, positions in split_by_range(source.scanner.result(indices), row_ranges):
        row_blocks.append(source.row_blocks[number])
        positions_by_first_row[row_ranges[number].start] = positions

    def fetch(row_block: RowBlock) -> Handle:
        return _fetch_from_row_block(source, row_block, positions_by_first_row[row_block.rows.start])

    # Each row block gives a list of one matrix, so adding joins the lists, in the order of `indices`.
    parts = source.map_reduce(fetch, operator.add, row_blocks)
    rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return to_host_or_device(rows, on_device(indices))


def _fetch_from_row_block(source: TiledSource, row_block: RowBlock, positions: Handle) -> Handle:
    """Return a handle for the rows (rᵢ, cᵢ) at these positions within a row block, as a list of one matrix.

    Adding such lists merges row blocks without a copy. The matrix is on the host or device that holds `positions`.
    """
    parts = [source.call(_take_rows, source.vector(row_block), positions)]
    for column_block in range(len(source.column_blocks)):
        parts.append(source.call(_take_rows, source.tile(row_block, column_block), positions))
    return source.call(_join_columns, *parts)


def _take_rows(block: Array | None, positions: Array) -> Array:
    """Return these rows of a tile or of a vector of radii as a matrix, on the host or device that holds `positions`.

    None stands for the radii of points, and gives a column of zeros.
    """
    if block is None:
        return array_namespace(positions).zeros((len(positions), 1))
    rows = block[to_host_or_device(positions, on_device(block))]
    return to_host_or_device(rows, on_device(positions)).reshape(len(positions), -1)


def _join_columns(*parts: Array) -> list[Array]:
    return [np.concatenate(parts, axis=1).astype(np.float64, copy=False)]


def sample_mean_centre(source: TiledSource) -> HostArray:
    """Return a cheap first centre (d,): the mean of about SAMPLE_ROWS evenly spaced centres of the first row block."""

    def mean_of_row_block(row_block: RowBlock) -> Handle:
        """Return a handle for the sample's mean, joined from the means of the tiles."""
        column_blocks = range(len(source.column_blocks))
        tile_means = (source.call(_tile_sample_mean, source.tile(row_block, number)) for number in column_blocks)
        return source.reduce_parts(np.append, tile_means)

    # One row block avoids a pass over the data, and any centre is a valid start. With nothing to merge, `map_reduce`
    # serves only to turn the handle into a value.
    return source.map_reduce(mean_of_row_block, np.append, source.row_blocks[:1])


def _tile_sample_mean(tile: Array) -> HostArray:
    """Return the mean of about SAMPLE_ROWS evenly spaced rows of a tile, with 0 in place of any entry not finite."""
    # An odd step is less likely to coincide with a period of the data.
    odd_step = (len(tile) // SAMPLE_ROWS) | 1
    with np.errstate(all="ignore"):
        mean = to_host_or_device(tile[::odd_step].mean(axis=0, dtype=np.float64), device=False)
    # Bad entries are left for the first scan, which reports their positions.
    return np.nan_to_num(mean, nan=0.0, posinf=0.0, neginf=0.0)
