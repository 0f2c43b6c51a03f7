"""The Lasso's passes over a dense X. Only the direct form of a wide problem ever holds a whole vector of samples."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array, Backend, to_host
from ...backends.blas_threads import blas_threads
from ...backends.scan import ScanKernels, Scanner
from ...sources.tiles import Corner, Handle, Source, Strip, check_magnitude, check_sums, check_vector, host_floats
from .designs import Design, Measures

# The Gram matrix squares the condition number, so it is used only where the samples far outnumber the features...
SAMPLES_PER_FEATURE = 3
# ...and, in memory, only where the columns are too long to be cheap in themselves.
CHEAP_SAMPLES = 2000


def _add_each(left: tuple, right: tuple) -> tuple:
    return tuple(map(operator.add, left, right))


def _scaled(scanner: Scanner, array: Array, scales: np.ndarray | None) -> Array:
    """Return a vector or matrix with each row multiplied by its scale."""
    if scales is None:
        return array
    return array * scanner(array).asarray(scales if array.ndim == 1 else scales[:, None])


def _target_sums(scanner: Scanner, y: Array, first: int, weights: np.ndarray | None) -> tuple[float, float, float]:
    kernels = scanner(y)
    y = kernels.asarray(y)
    check_vector(kernels.xp, y, "y", first)
    return float(_scaled(scanner, y, weights).sum()), float(y.min()), float(y.max())


def _merge_target_sums(left: tuple, right: tuple) -> tuple[float, float, float]:
    return left[0] + right[0], min(left[1], right[1]), max(left[2], right[2])


def _centred_target(scanner: Scanner, y: Array, mean: float) -> Array:
    return scanner(y).asarray(y) - mean


def _products(scanner: Scanner, tile: Array, vector: Array, corner: Corner | None = None) -> list[np.ndarray]:
    """Return, in a list, vector'·tile, or the column sums if there is no vector."""
    kernels = scanner(tile)
    products = kernels.column_products(tile, kernels.xp.ones(len(tile)) if vector is None else kernels.asarray(vector))
    check_sums(kernels.xp, products, tile, corner)
    return [to_host(products)]


def _packed(*parts: Any) -> tuple:
    return tuple(np.concatenate(part) if isinstance(part, list) else part for part in parts)


def _take_columns(tile: Array, places: np.ndarray) -> Array:
    by_rows = isinstance(tile, np.ndarray) and tile.flags.c_contiguous  # `take` is faster, but copies other layouts
    return tile.take(places, axis=1) if by_rows else tile[:, places]


def _centred_columns(scanner: Scanner, tile: Array, places: np.ndarray, means: np.ndarray) -> list[Array]:
    if len(places) == tile.shape[1] and tile.dtype == np.float64 and not means.any():
        return [tile]
    columns = _take_columns(tile, places).astype(np.float64, copy=False)
    if means.any():
        columns -= scanner(tile).asarray(means)
    return [columns]


def _side_by_side(scanner: Scanner, parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else scanner(parts[0]).xp.concatenate(parts, axis=1)


def _on_host(array: Array) -> list[np.ndarray]:
    return [host_floats(array)]


def _residual(kernels: ScanKernels, columns: Array, y: Array, coefficients: np.ndarray) -> Array:
    """Only the columns in use take part, so the rounding is the same whichever others are present."""
    used = np.flatnonzero(coefficients)
    if not len(used):
        return y
    if len(used) < len(coefficients):
        columns = _take_columns(columns, used)
    return y - columns @ kernels.asarray(coefficients[used])


def _gram(scanner: Scanner, columns: Array, y: Array, new: np.ndarray, coefficients: np.ndarray) -> tuple:
    kernels = scanner(columns)
    residual = _residual(kernels, columns, kernels.asarray(y), coefficients)
    # A matrix times its own transpose takes half the work, which pays unless most products are known.
    products = (columns.T @ columns)[new] if 2 * len(new) > columns.shape[1] else columns[:, new].T @ columns
    return to_host(products), to_host(residual @ columns), float(residual @ residual)


def _dual_and_sums(
    scanner: Scanner,
    columns: Array,
    y: Array,
    scales: np.ndarray | None,
    coefficients: np.ndarray,
    start: np.ndarray,
    mix: np.ndarray,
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
    def __init__(self, source: Source, backend: Backend, centred: bool) -> None:
        super().__init__(source.shape, backend, centred, source.device_input)
        self.source, self.expensive = source, source.expensive

    def _scan(self, task: Callable[[Strip], Handle]) -> Any:
        totals = self.source.sweep(task, _add_each)
        self.scans = self.source.scans = self.scans + 1
        return totals

    def _scales_of(self, strip: Strip, power: int = 1) -> np.ndarray | None:
        return None if self.scales is None else self.scales[strip.rows] ** power

    def _weighted(self, strip: Strip, rows: Handle) -> Handle:
        source = self.source
        return rows if self.scales is None else source.call(_scaled, source.scanner, rows, self._scales_of(strip))

    def _target_of(self, strip: Strip) -> Handle:
        source = self.source
        return self._weighted(
            strip, source.call(_centred_target, source.scanner, source.vector(strip), self.target_mean)
        )

    def _products_of(self, strip: Strip, vector: Handle) -> Handle:
        source = self.source
        bands = range(len(source.bands))
        parts = (source.call(_products, source.scanner, source.tile(strip, band), vector) for band in bands)
        return source.fold(operator.add, parts)

    def _columns_of(self, strip: Strip, features: np.ndarray) -> Handle:
        source = self.source
        parts = (
            source.call(
                _centred_columns,
                source.scanner,
                source.tile(strip, band),
                places,
                self.means[source.bands[band]][places],
            )
            for band, places in source.bands_holding(features)
        )
        return self._weighted(strip, source.call(_side_by_side, source.scanner, source.fold(operator.add, parts)))

    def first_scan(self) -> Measures:
        source, scanner = self.source, self.source.scanner
        total, least, most = source.sweep(
            lambda strip: source.call(
                _target_sums, scanner, source.vector(strip), strip.rows.start, self._scales_of(strip, 2)
            ),
            _merge_target_sums,
        )
        check_magnitude("y", max(-least, most))
        if self.centred:
            self.target_mean = least if least == most else total / self.total_weight

        def task(strip: Strip) -> Handle:
            y, products, sums = self._target_of(strip), [], []
            scaled = self._weighted(strip, y)
            for band in range(len(source.bands)):
                tile = source.tile(strip, band)
                products.append(source.call(_products, scanner, tile, scaled, source.corner(strip, band)))
                if self.centred:
                    sums.append(source.call(_products, scanner, tile, self._scales_of(strip, 2)))
            joined = (source.fold(operator.add, parts) if parts else 0.0 for parts in (products, sums))
            return source.call(_packed, *joined, source.call(_sum_and_square, scaled, y))

        products, sums, (total, squared) = self._scan(task)
        self.means += sums / self.total_weight
        return Measures(products - total * self.means, squared, squared, squared)

    def target(self) -> np.ndarray:
        source = self.source
        return np.concatenate(source.sweep(lambda strip: source.call(_on_host, self._target_of(strip)), operator.add))

    def columns(self, features: np.ndarray) -> Any:
        source = self.source
        parts = source.sweep(lambda strip: source.call(_on_host, self._columns_of(strip, features)), operator.add)
        self.scans += source.reads_whole_tiles
        return np.ascontiguousarray(np.concatenate(parts).T)

    def correlate(self, dual: np.ndarray) -> np.ndarray:
        dual = self._scaled(dual)
        (products,) = self._scan(lambda strip: self.source.call(_packed, self._products_of(strip, dual[strip.rows])))
        return products - dual.sum() * self.means if self.centred else products

    def prefers_span(self, count: int) -> bool:
        samples = self.shape[0]
        return samples > SAMPLES_PER_FEATURE * count and (self.expensive or samples > CHEAP_SAMPLES)

    def gram(self, features: np.ndarray, known: int, coefficients: np.ndarray) -> np.ndarray:
        source, order = self.source, np.argsort(features)
        place = np.argsort(order)

        def task(strip: Strip) -> Handle:
            columns, y = self._columns_of(strip, features[order]), self._target_of(strip)
            return source.call(_gram, source.scanner, columns, y, place[known:], coefficients[order])

        with blas_threads(source.strips[0].rows.stop * len(features) * (len(features) - known)):
            products, with_residual, squared = self._scan(task)
        last = np.append(with_residual[place], squared)
        return np.block([[products[:, place], last[known:-1, None]], [last]])

    def measure(self, features: np.ndarray, coefficients: np.ndarray, start: np.ndarray, mix: np.ndarray) -> Measures:
        source, order = self.source, np.argsort(features)
        is_used = (coefficients[order] != 0) | (start[order] != 0) | (mix[order] != 0)
        is_used[0] = True
        used = order[is_used]
        weights = coefficients[used], start[used], np.append(mix[used], mix[-1])

        def task(strip: Strip) -> Handle:
            columns, y = self._columns_of(strip, features[used]), self._target_of(strip)
            pair = source.call(_dual_and_sums, source.scanner, columns, y, self._scales_of(strip), *weights)
            dual, sums = (source.call(operator.itemgetter(part), pair) for part in range(2))
            return source.call(_packed, self._products_of(strip, dual), sums)

        products, (*sums, total) = self._scan(task)
        return Measures(products - total * self.means, *sums)
