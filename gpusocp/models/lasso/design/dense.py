"""The Lasso's passes over a dense X. Only the direct form of a wide problem ever holds a whole vector of samples."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ....backends import Array, Backend, get_backend, on_device, to_host, to_host_or_device
from ....backends.blas_threads import blas_threads
from ....backends.scan import ScanDispatcher, ScanKernels
from ....sources.tiles import (
    Handle,
    RowBlock,
    TiledSource,
    TileOrigin,
    check_magnitude,
    check_sums,
    check_vector,
    split_by_range,
)
from .base import Design, ScanProducts

# The Gram matrix squares the condition number, so it is used only where the samples far outnumber the features...
SAMPLES_PER_FEATURE = 3
# ...and, in memory, only where the columns are too long to be cheap in themselves.
CHEAP_SAMPLES = 2000
# The host passes over a shorter vector in the time of one launch, so under `auto` only longer ones stay on a device.
LONG_VECTOR = 40_000


def _add_each(left: tuple, right: tuple) -> tuple:
    return tuple(map(operator.add, left, right))


def _scaled(scanner: ScanDispatcher, array: Array, scales: Array) -> Array:
    """Return a vector or matrix with each row multiplied by its scale."""
    if scales is None:
        return array
    return array * scanner(array).asarray(scales if array.ndim == 1 else scales[:, None])


def _target_sums(scanner: ScanDispatcher, y: Array, first: int, weights: Array) -> tuple[float, float, float]:
    kernels = scanner(y)
    y = kernels.asarray(y)
    check_vector(kernels.xp, y, "y", first)
    return float(_scaled(scanner, y, weights).sum()), float(y.min()), float(y.max())


def _merge_target_sums(left: tuple, right: tuple) -> tuple[float, float, float]:
    return left[0] + right[0], min(left[1], right[1]), max(left[2], right[2])


def _centred_target(scanner: ScanDispatcher, y: Array, mean: float) -> Array:
    return scanner(y).asarray(y) - mean


def _products(
    scanner: ScanDispatcher, tile: Array, vector: Array, tile_origin: TileOrigin | None = None
) -> list[Array]:
    """Return, in a list, vector'·tile, or the column sums if there is no vector."""
    kernels = scanner(tile)
    products = kernels.column_products(tile, kernels.xp.ones(len(tile)) if vector is None else kernels.asarray(vector))
    check_sums(kernels.xp, products, tile, tile_origin)
    return [scanner.result(products)]


def _packed(*parts: Any) -> tuple:
    return tuple(_stacked(part) if isinstance(part, list) else part for part in parts)


def _take_columns(tile: Array, places: Array) -> Array:
    by_rows = isinstance(tile, np.ndarray) and tile.flags.c_contiguous  # `take` is faster, but copies other layouts
    places = to_host_or_device(places, on_device(tile))
    return tile.take(places, axis=1) if by_rows else tile[:, places]


def _centred_columns(scanner: ScanDispatcher, tile: Array, places: Array, means: Array, may_alias: bool) -> list[Array]:
    """Return, in a list, tile[:, places] − means in float64. It is a new array unless `may_alias`."""
    if may_alias and len(places) == tile.shape[1] and tile.dtype == np.float64 and means is None:
        return [tile]
    columns = _take_columns(tile, places).astype(np.float64, copy=False)
    if means is not None:
        columns -= scanner(tile).asarray(means)
    return [columns]


def _side_by_side(scanner: ScanDispatcher, parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else scanner(parts[0]).xp.concatenate(parts, axis=1)


def _listed(scanner: ScanDispatcher, array: Array) -> list[Array]:
    return [scanner.result(array)]


def _stacked(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _residual(kernels: ScanKernels, columns: Array, y: Array, coefficients: Array) -> Array:
    """Only the columns in use take part, so the rounding is the same whichever others are present."""
    used = np.flatnonzero(coefficients)
    if not len(used):
        return y
    if len(used) < len(coefficients):
        columns = _take_columns(columns, used)
    return y - columns @ kernels.asarray(coefficients[used])


def _gram(scanner: ScanDispatcher, columns: Array, y: Array, new: Array, coefficients: Array) -> tuple:
    kernels = scanner(columns)
    residual = _residual(kernels, columns, kernels.asarray(y), coefficients)
    # A matrix times its own transpose takes half the work, which pays unless most products are known.
    products = (
        (columns.T @ columns)[new] if 2 * len(new) > columns.shape[1] else _take_columns(columns, new).T @ columns
    )
    return scanner.result(products), scanner.result(residual @ columns), float(residual @ residual)


def _dual_and_sums(
    scanner: ScanDispatcher,
    columns: Array,
    y: Array,
    scales: Array,
    coefficients: Array,
    start: Array,
    mix: Array,
) -> tuple:
    """Return u, scaled for its product with the stored X, and its sums."""
    kernels = scanner(columns)
    y = kernels.asarray(y)
    residual = y - columns @ kernels.asarray(coefficients)
    dual = float(mix[-1]) * _residual(kernels, columns, y, start) + columns @ kernels.asarray(mix[:-1])
    scaled = _scaled(scanner, dual, scales)
    return scaled, to_host(kernels.xp.stack((residual @ residual, dual @ dual, y @ dual, scaled.sum())))


def _sum_and_square(summed: Array, squared: Array) -> np.ndarray:
    return np.array([float(summed.sum()), float(squared @ squared)])


class TiledDesign(Design):
    def __init__(self, source: TiledSource, backend: Backend, centred: bool, is_weighted: bool) -> None:
        is_long = not backend.is_automatic or max(source.shape[0] * is_weighted, source.shape[1]) >= LONG_VECTOR
        vector_backend = backend if source.scanner.leaves_results_on_device and is_long else get_backend("numpy")
        super().__init__(source.shape, backend, vector_backend, centred, source.device_input)
        self.source, self.has_expensive_scans = source, source.has_expensive_scans

    def _scan(self, task: Callable[[RowBlock], Handle]) -> Any:
        totals = self.source.map_reduce(task, _add_each)
        self.scans = self.source.scans = self.scans + 1
        return totals

    def _scales_of(self, row_block: RowBlock, power: int = 1) -> Array:
        return None if self.row_scales is None else self.row_scales[row_block.rows] ** power

    def _weighted(self, row_block: RowBlock, rows: Handle) -> Handle:
        source = self.source
        return (
            rows if self.row_scales is None else source.call(_scaled, source.scanner, rows, self._scales_of(row_block))
        )

    def _target_of(self, row_block: RowBlock) -> Handle:
        source = self.source
        return self._weighted(
            row_block, source.call(_centred_target, source.scanner, source.vector(row_block), self.target_mean)
        )

    def _products_of(self, row_block: RowBlock, vector: Handle) -> Handle:
        source = self.source
        column_blocks = range(len(source.column_blocks))
        parts = (
            source.call(_products, source.scanner, source.tile(row_block, column_block), vector)
            for column_block in column_blocks
        )
        return source.reduce_parts(operator.add, parts)

    def _columns_of(self, row_block: RowBlock, features: Array, may_alias: bool = False) -> Handle:
        """Return a strip's part of these sorted columns, centred and weighted.

        With `may_alias` it can be the caller's own memory, which saves a copy for code that only reads it.
        """
        source = self.source
        parts = (
            source.call(
                _centred_columns,
                source.scanner,
                source.tile(row_block, column_block),
                places,
                self.means[source.column_blocks[column_block]][places] if self.centred else None,
                may_alias,
            )
            for column_block, places in split_by_range(features, source.column_blocks)
        )
        return self._weighted(
            row_block, source.call(_side_by_side, source.scanner, source.reduce_parts(operator.add, parts))
        )

    def first_scan(self) -> ScanProducts:
        source, scanner = self.source, self.source.scanner
        total, least, most = source.map_reduce(
            lambda row_block: source.call(
                _target_sums, scanner, source.vector(row_block), row_block.rows.start, self._scales_of(row_block, 2)
            ),
            _merge_target_sums,
        )
        check_magnitude("y", max(-least, most))
        if self.centred:
            self.target_mean = least if least == most else total / self.total_weight

        def task(row_block: RowBlock) -> Handle:
            y, products, sums = self._target_of(row_block), [], []
            scaled = self._weighted(row_block, y)
            for column_block in range(len(source.column_blocks)):
                tile = source.tile(row_block, column_block)
                products.append(
                    source.call(_products, scanner, tile, scaled, source.tile_origin(row_block, column_block))
                )
                if self.centred:
                    sums.append(source.call(_products, scanner, tile, self._scales_of(row_block, 2)))
            joined = (source.reduce_parts(operator.add, parts) if parts else 0.0 for parts in (products, sums))
            return source.call(_packed, *joined, source.call(_sum_and_square, scaled, y))

        products, sums, (total, squared) = self._scan(task)
        if self.centred:
            self.means = self.vector_backend.asarray(sums) / self.total_weight
        return ScanProducts(self.vector_backend.asarray(products) - float(total) * self.means, *[float(squared)] * 3)

    def _gathered(self, part: Callable[[RowBlock], Handle]) -> Array:
        source = self.source
        return _stacked(
            source.map_reduce(lambda row_block: source.call(_listed, source.scanner, part(row_block)), operator.add)
        )

    def target(self) -> Array:
        return self._gathered(self._target_of)

    def columns(self, features: Array) -> Any:
        self.scans += self.source.reads_whole_tiles
        return self._gathered(lambda row_block: self._columns_of(row_block, features)).T

    def _products(self, vector: Array) -> Array:
        (products,) = self._scan(
            lambda row_block: self.source.call(_packed, self._products_of(row_block, vector[row_block.rows]))
        )
        return self.vector_backend.asarray(products)

    def prefers_gram(self, count: int) -> bool:
        samples = self.shape[0]
        return samples > SAMPLES_PER_FEATURE * count and (self.has_expensive_scans or samples > CHEAP_SAMPLES)

    def gram(self, features: Array, known: int, coefficients: Array) -> tuple[Array, Array, float]:
        source, order = self.source, np.argsort(features)
        places = np.argsort(order)

        def task(row_block: RowBlock) -> Handle:
            columns = self._columns_of(row_block, features[order], may_alias=True)
            y = self._target_of(row_block)
            return source.call(_gram, source.scanner, columns, y, places[known:], coefficients[order])

        with blas_threads(source.row_blocks[0].rows.stop * len(features) * (len(features) - known)):
            products, of_residual, squared = self._scan(task)
        return products[:, places], of_residual[places], squared

    def scan_from_gram(self, features: Array, coefficients: Array, start: Array, mix: Array) -> ScanProducts:
        source, order = self.source, np.argsort(features)
        is_used = (coefficients[order] != 0) | (start[order] != 0) | (mix[order] != 0)
        is_used[0] = True
        used = order[is_used]
        weights = coefficients[used], start[used], np.concatenate((mix[used], mix[-1:]))

        def task(row_block: RowBlock) -> Handle:
            columns = self._columns_of(row_block, features[used], may_alias=True)
            y = self._target_of(row_block)
            pair = source.call(_dual_and_sums, source.scanner, columns, y, self._scales_of(row_block), *weights)
            dual, sums = (source.call(operator.itemgetter(part), pair) for part in range(2))
            return source.call(_packed, self._products_of(row_block, dual), sums)

        products, (*sums, total) = self._scan(task)
        return ScanProducts(self.vector_backend.asarray(products) - float(total) * self.means, *map(float, sums))
