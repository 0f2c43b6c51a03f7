"""The work that a Lasso's scan does on one tile, or on one block of rows, of a dense matrix.

`dense.TiledDesign` cuts the caller's matrix X₀ into tiles, and composes each pass over it from these functions. They
may run on a cluster's workers, so they are plain functions of their arguments. Vectors of samples, such as the target
y, the residual r and the dual point u, are here only the part that belongs to one block of m rows. `columns` (m, k) is
that block's part of the working set's columns, centred and weighted, and `row_scales` its part of √(sample weights).

A tile may be on the host or on a device. `scanner(array)` returns the kernels for wherever the array lies, whose
`asarray` moves a vector there, and `scanner.result` puts an array where the caller collects results. A function whose
results are to be joined end to end returns a list of one array, so that `+` can merge them.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ....backends import Array, HostArray, on_device, to_host, to_host_or_device
from ....backends.dense import gram_of_rows
from ....backends.scan import ScanDispatcher, ScanKernels
from ....sources.tiles import TileOrigin, check_sums, check_vector


class TargetStatistics(NamedTuple):
    """What is needed to check the caller's y and find its mean."""

    weighted_sum: float
    minimum: float
    maximum: float


def scale_rows(scanner: ScanDispatcher, array: Array, scales: Array | None) -> Array:
    """Return a vector or matrix with each row multiplied by its scale, or the array itself without scales."""
    if scales is None:
        return array
    return array * scanner(array).asarray(scales if array.ndim == 1 else scales[:, None])


def target_statistics(
    scanner: ScanDispatcher, y: Array, first_row: int, sample_weights: Array | None
) -> TargetStatistics:
    """Return the statistics of a block of the caller's y, or raise if it is not finite. `first_row` locates it."""
    kernels = scanner(y)
    y = kernels.asarray(y)
    check_vector(kernels.xp, y, "y", first_row)
    return TargetStatistics(float(scale_rows(scanner, y, sample_weights).sum()), float(y.min()), float(y.max()))


def merge_target_statistics(left: TargetStatistics, right: TargetStatistics) -> TargetStatistics:
    return TargetStatistics(
        left.weighted_sum + right.weighted_sum, min(left.minimum, right.minimum), max(left.maximum, right.maximum)
    )


def centre_target(scanner: ScanDispatcher, y: Array, mean: float) -> Array:
    return scanner(y).asarray(y) - mean


def column_products(
    scanner: ScanDispatcher, tile: Array, vector: Array | None, tile_origin: TileOrigin | None = None
) -> list[Array]:
    """Return [tile'·vector], or [the column sums] if there is no vector.

    Given the tile's place in X₀, `tile_origin`, this raises an error that locates any entry that is not finite.
    """
    kernels = scanner(tile)
    vector = kernels.xp.ones(len(tile)) if vector is None else kernels.asarray(vector)
    products = kernels.column_products(tile, vector)
    check_sums(kernels.xp, products, tile, tile_origin)
    return [scanner.result(products)]


def as_list(scanner: ScanDispatcher, array: Array) -> list[Array]:
    return [scanner.result(array)]


def join_rows(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def join_columns(scanner: ScanDispatcher, parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else scanner(parts[0]).xp.concatenate(parts, axis=1)


def as_summands(*results: Any) -> tuple:
    """Return a row block's results as a tuple that can be added to other blocks', with each list joined into one."""
    return tuple(join_rows(result) if isinstance(result, list) else result for result in results)


def _take_columns(tile: Array, indices: Array) -> Array:
    """Return a copy of tile[:, indices]."""
    indices = to_host_or_device(indices, on_device(tile))
    # NumPy's `take` is faster than indexing, but would first copy a whole tile that is not in C order.
    if isinstance(tile, np.ndarray) and tile.flags.c_contiguous:
        return tile.take(indices, axis=1)
    return tile[:, indices]


def raw_columns(tile: Array, indices: Array) -> list[Array]:
    return [_take_columns(tile, indices)]


def centred_columns(
    scanner: ScanDispatcher, tile: Array, indices: Array, means: Array | None, may_alias: bool
) -> list[Array]:
    """Return [tile[:, indices] − means] in float64, for increasing `indices`. It is a new array unless `may_alias`.

    `means` has an entry for each of `indices`, or is None without an intercept.
    """
    # The indices increase strictly, so as many as the tile has columns are all of them, in order.
    is_whole_tile = len(indices) == tile.shape[1]
    if may_alias and is_whole_tile and tile.dtype == np.float64 and means is None:
        return [tile]
    columns = _take_columns(tile, indices).astype(np.float64, copy=False)
    if means is not None:
        columns -= scanner(tile).asarray(means)
    return [columns]


def _reproducible_residual(kernels: ScanKernels, columns: Array, y: Array, coefficients: Array) -> Array:
    """Return y − columns·coefficients, with the same rounding whichever columns with a zero coefficient are present.

    Two passes form this residual from different sets of columns, and near an exact fit its rounding is not negligible.
    If all coefficients are 0 the result is y itself, so it must not be changed in place.
    """
    support = np.flatnonzero(coefficients)
    if not len(support):
        return y
    if len(support) < len(coefficients):
        columns = _take_columns(columns, support)
    return y - columns @ kernels.asarray(coefficients[support])


def gram_products(
    scanner: ScanDispatcher, columns: Array, y: Array, new: Array, coefficients: Array
) -> tuple[Array, Array, float]:
    """Return C[:, new]'C, C'r and ‖r‖², for the (m, k) matrix C = `columns` and r = y − C·coefficients.

    `new` has the positions in C of the features whose rows of the Gram matrix the caller lacks.
    """
    kernels = scanner(columns)
    residual = _reproducible_residual(kernels, columns, kernels.asarray(y), coefficients)
    if 2 * len(new) > columns.shape[1]:
        # BLAS takes half the work for a matrix times its own transpose, so that pays if most rows are wanted.
        products = gram_of_rows(columns.T)[new]
    else:
        products = _take_columns(columns, new).T @ columns
    return scanner.result(products), scanner.result(residual @ columns), float(residual @ residual)


def dual_point_and_sums(
    scanner: ScanDispatcher,
    columns: Array,
    y: Array,
    row_scales: Array | None,
    coefficients: Array,
    start: Array,
    combination: Array,
) -> tuple[Array, HostArray]:
    """Return row_scales∘u, ready for its product with X₀, and the sums (‖r‖², ‖u‖², y'u, Σ row_scales∘u).

    With C = `columns`, r = y − C·coefficients, and u = [C, r₀]·combination for the residual r₀ = y − C·start, which
    comes out exactly as in `gram_products`. `coefficients` and `start` have k entries, and `combination` has k + 1.

    A subproblem solved from the Gram matrix knows u only in this form, and `start` is the coefficients for which
    `gram_products` was called. The first three sums give the duality gap, and the last centres the product with X₀.
    """
    kernels = scanner(columns)
    y = kernels.asarray(y)
    # Only the norm of r is used, so unlike r₀ it need not match another pass to the last bit.
    residual = y - columns @ kernels.asarray(coefficients)
    u = float(combination[-1]) * _reproducible_residual(kernels, columns, y, start)
    u += columns @ kernels.asarray(combination[:-1])
    scaled_u = scale_rows(scanner, u, row_scales)
    sums = kernels.xp.stack((residual @ residual, u @ u, y @ u, scaled_u.sum()))
    return scaled_u, to_host(sums)


def target_sums(scaled_y: Array, y: Array) -> HostArray:
    """Return the sum of `scaled_y` and the squared norm of y."""
    return np.array([float(scaled_y.sum()), float(y @ y)])
