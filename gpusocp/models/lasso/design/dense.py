"""A Lasso's data when the caller's matrix X₀, of shape (n, p), is dense: in memory, in a file or on a cluster.

The solver sees X = diag(√s)·(X₀ − 1·means') and y = √s∘(y₀ − target_mean), where s are the sample weights
(`row_scales` is √s) and the means are 0 without an intercept. X_S stands for the k columns of X in the working set, w
for coefficients, and u (n,) for a dual point. A scan is one pass over the data.

A `TiledSource` cuts X₀ into row blocks and column blocks, which cross in tiles. A scan is written as a task for one row
block, and the results of all row blocks are added. Inside a task, `source.call(function, *arguments)` returns a
`Handle`: the value itself for local data, or a node of a task graph on a cluster. So all arithmetic on handles goes
through `call`, with the functions in `tile_tasks`. Those that take `source.scanner` use it to pick host or device
kernels, and those that return a list of one array do so in order that `operator.add` joins the parts.

`source.tile` and `source.vector` give handles to a tile of X₀ and to a row block of y₀. `source.reduce_parts` combines
handles within a task, in order, and `source.map_reduce` runs a task on every row block and combines the results.

The whole of y or u exists only if the working set stores columns. With a Gram matrix, neither is ever formed.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ....backends import Array, Backend, get_backend
from ....backends.blas_threads import blas_threads
from ....backends.lines import scanned_dtype
from ....sources.tiles import Handle, RowBlock, TiledSource, check_magnitude, split_by_range
from . import tile_tasks
from .base import Design, GramProducts, ScanProducts

# The Gram matrix squares the condition number, so it is used only with more samples than this for each feature...
SAMPLES_PER_FEATURE = 3
# ...and, for data in memory, only with more samples than this, since shorter columns are cheap to work with.
CHEAP_SAMPLES = 2000
# The host passes over a shorter vector in the time of one launch, so under `auto` only longer ones stay on a device.
LONG_VECTOR = 40_000
# `raw_columns` gathers at most this many entries at a time, and in at least this many parts, so that its temporary
# copies are small beside the working set.
PART_ENTRIES = 1 << 22
MIN_PARTS = 4
# But a part has at least this many columns, since the tiles are visited anew for each.
MIN_PART_COLUMNS = 64


def _add_tuples(left: tuple, right: tuple) -> tuple:
    return tuple(map(operator.add, left, right))


def _choose_vector_backend(source: TiledSource, call_backend: Backend, is_weighted: bool) -> Backend:
    """Return the back end for the vectors over all features, and for the sample weights if there are any.

    That is `call_backend`, the one chosen for the whole Lasso, if scans leave their results on its device, unless the
    setting `auto` chose it and the vectors are short. Otherwise it is NumPy's.
    """
    n_samples, n_features = source.shape
    longest = max(n_samples, n_features) if is_weighted else n_features
    if source.scanner.leaves_results_on_device and (not call_backend.is_automatic or longest >= LONG_VECTOR):
        return call_backend
    return get_backend("numpy")


class TiledDesign(Design):
    """A dense X₀ and its y₀, read tile by tile from `source`."""

    def __init__(self, source: TiledSource, backend: Backend, centred: bool, is_weighted: bool) -> None:
        """`centred` says that there is an intercept, and `is_weighted` that there are sample weights.

        `device_input` says that X₀ came from a GPU, so that the coefficients are returned there. Scans are expensive
        if they read a file or a cluster. A working set that keeps columns of X₀ exactly does so in `dense_dtype`.
        """
        vector_backend = _choose_vector_backend(source, backend, is_weighted)
        super().__init__(source.shape, backend, vector_backend, centred=centred, device_input=source.device_input)
        self.source = source
        self.has_expensive_scans = source.has_expensive_scans
        self.dense_dtype = scanned_dtype(source.dtype)

    # The parts of a task, each for one row block.

    def _block_scales(self, row_block: RowBlock) -> Array | None:
        """Return the block's part of √s, or None without weights."""
        return None if self.row_scales is None else self.row_scales[row_block.rows]

    def _block_weights(self, row_block: RowBlock) -> Array | None:
        """Return the block's part of s, or None without weights."""
        return None if self.row_scales is None else self.row_scales[row_block.rows] ** 2

    def _scale_block(self, row_block: RowBlock, rows: Handle) -> Handle:
        """Return the block's part of a vector or matrix, with its rows multiplied by √s."""
        if self.row_scales is None:
            return rows
        return self.source.call(tile_tasks.scale_rows, self.source.scanner, rows, self._block_scales(row_block))

    def _block_target(self, row_block: RowBlock) -> Handle:
        """Return the block's part of y, centred and weighted."""
        source = self.source
        centred = source.call(tile_tasks.centre_target, source.scanner, source.vector(row_block), self.target_mean)
        return self._scale_block(row_block, centred)

    def _block_products(self, row_block: RowBlock, vector: Handle) -> Handle:
        """Return X₀'·vector for the block's rows alone, as a list with a part for each column block."""
        source = self.source
        parts = (
            source.call(tile_tasks.column_products, source.scanner, source.tile(row_block, column_block), vector)
            for column_block in range(len(source.column_blocks))
        )
        return source.reduce_parts(operator.add, parts)

    def _block_columns(self, row_block: RowBlock, features: Array, may_alias: bool = False) -> Handle:
        """Return the block's rows of the columns `features` of X, centred and weighted. `features` must be sorted.

        With `may_alias` the result can be the caller's own memory, which saves a copy for code that only reads it.
        """
        source = self.source

        def from_tile(column_block: int, indices: Array) -> Handle:
            tile = source.tile(row_block, column_block)
            means = self.means[source.column_blocks[column_block]][indices] if self.centred else None
            return source.call(tile_tasks.centred_columns, source.scanner, tile, indices, means, may_alias)

        # `split_by_range` yields each column block that has some of the features, and their indices within it.
        parts = (from_tile(block, indices) for block, indices in split_by_range(features, source.column_blocks))
        columns = source.call(tile_tasks.join_columns, source.scanner, source.reduce_parts(operator.add, parts))
        return self._scale_block(row_block, columns)

    def _block_raw_columns(self, row_block: RowBlock, features: Array) -> Handle:
        """Return the block's rows of the columns `features` of X₀, in the dtype of its tiles. They must be sorted."""
        source = self.source
        parts = (
            source.call(tile_tasks.raw_columns, source.tile(row_block, column_block), indices)
            for column_block, indices in split_by_range(features, source.column_blocks)
        )
        return source.call(tile_tasks.join_columns, source.scanner, source.reduce_parts(operator.add, parts))

    # Passes over all row blocks.

    def _scan(self, task: Callable[[RowBlock], Handle]) -> Any:
        """Return the sum over all row blocks of the tuples that `task` gives, and count one scan."""
        totals = self.source.map_reduce(task, _add_tuples)
        self.scans += 1
        self.source.scans = self.scans  # once this is above 0, the source no longer has its tiles checked
        return totals

    def _gather(self, block_part: Callable[[RowBlock], Handle]) -> Array:
        """Return the vector or matrix of n rows of which `block_part` gives each row block's part."""
        source = self.source

        def task(row_block: RowBlock) -> Handle:
            return source.call(tile_tasks.as_list, source.scanner, block_part(row_block))

        return tile_tasks.join_rows(source.map_reduce(task, operator.add))

    def _check_target_and_find_mean(self) -> None:
        """Pass over y₀ alone. Raise if it is not finite or its squares are out of range, and set `target_mean`."""
        source = self.source

        def task(row_block: RowBlock) -> Handle:
            y = source.vector(row_block)
            weights = self._block_weights(row_block)
            return source.call(tile_tasks.target_statistics, source.scanner, y, row_block.rows.start, weights)

        weighted_sum, minimum, maximum = source.map_reduce(task, tile_tasks.merge_target_statistics)
        check_magnitude("y", max(-minimum, maximum))
        if self.centred:
            # A constant y must become exactly 0, which subtracting a computed mean would not ensure.
            self.target_mean = minimum if minimum == maximum else weighted_sum / self.total_weight

    def _first_scan_task(self, row_block: RowBlock) -> Handle:
        """Return a row block's terms of X₀'(√s∘y), of X₀'s (0 without an intercept) and of (Σ √s∘y, ‖y‖²).

        Each tile is read once for both products, and the first of them checks that its entries are finite. Its
        `origin` is its place in X₀, by which the error locates a bad entry.
        """
        source = self.source
        scanner = source.scanner
        y = self._block_target(row_block)
        # y has one factor √s already. This second one is that of X, since the tiles are of X₀.
        scaled_y = self._scale_block(row_block, y)
        product_parts = []
        sum_parts = []
        for column_block in range(len(source.column_blocks)):
            tile = source.tile(row_block, column_block)
            origin = source.tile_origin(row_block, column_block)
            product_parts.append(source.call(tile_tasks.column_products, scanner, tile, scaled_y, origin))
            if self.centred:
                # Without weights the vector is None, which `column_products` takes for ones.
                sum_parts.append(source.call(tile_tasks.column_products, scanner, tile, self._block_weights(row_block)))
        products = source.reduce_parts(operator.add, product_parts)
        column_sums = source.reduce_parts(operator.add, sum_parts) if self.centred else 0.0
        target_sums = source.call(tile_tasks.target_sums, scaled_y, y)
        return source.call(tile_tasks.as_summands, products, column_sums, target_sums)

    def _centre_products(self, raw_products: Array, scaled_sum: float) -> Array:
        """Return X'u, given X₀'(√s∘u) and Σ √s∘u."""
        return self.vector_backend.asarray(raw_products) - float(scaled_sum) * self.means

    def first_scan(self) -> ScanProducts:
        """Check the data, find the means, and return the products for w = 0 and u = y, whose sums are all ‖y‖²."""
        self._check_target_and_find_mean()
        raw_products, column_sums, (scaled_sum, y_norm2) = self._scan(self._first_scan_task)
        if self.centred:
            self.means = self.vector_backend.asarray(column_sums) / self.total_weight
        Xty = self._centre_products(raw_products, scaled_sum)
        y_norm2 = float(y_norm2)
        return ScanProducts(Xty, residual_norm2=y_norm2, u_norm2=y_norm2, y_dot_u=y_norm2)

    def target(self) -> Array:
        return self._gather(self._block_target)

    def columns(self, features: Array) -> Array:
        """Return these sorted columns of X as the rows of a new matrix."""
        if self.source.reads_whole_tiles:  # a chunked file or a cluster, where a few columns cost a pass over the data
            self.scans += 1
        return self._gather(lambda row_block: self._block_columns(row_block, features)).T

    def raw_columns(self, features: Array) -> Iterator[tuple[Array, Array]]:
        """Yield parts of the sorted `features`, each with its columns of X₀ as the rows of a matrix.

        Each part is a temporary copy. So there are several, unless each would cost a pass over a file or a cluster.
        The call counts as a scan if the source can read only whole tiles.
        """
        source = self.source
        if source.reads_whole_tiles and len(features):
            self.scans += 1
        part_size = len(features)
        if not self.has_expensive_scans:
            part_size = min(PART_ENTRIES // self.n_samples, len(features) // MIN_PARTS)
        part_size = max(part_size, MIN_PART_COLUMNS)
        for first in range(0, len(features), part_size):
            part = features[first : first + part_size]
            yield part, self._gather(partial(self._block_raw_columns, features=part)).T

    def _raw_products(self, vector: Array) -> Array:
        """Scan for X₀'·vector, without centring or weights."""

        def task(row_block: RowBlock) -> Handle:
            return self.source.call(tile_tasks.as_summands, self._block_products(row_block, vector[row_block.rows]))

        (products,) = self._scan(task)
        return self.vector_backend.asarray(products)

    def prefers_gram(self, n_columns: int) -> bool:
        """Whether this many features are better handled through their Gram matrix than through their columns."""
        is_tall = self.n_samples > SAMPLES_PER_FEATURE * n_columns
        return is_tall and (self.has_expensive_scans or self.n_samples > CHEAP_SAMPLES)

    def gram(self, features: Array, n_known: int, coefficients: Array) -> GramProducts:
        """Scan for the rows of X_S'X_S from `n_known` on, X_S'r and ‖r‖², where r = y − X_S·coefficients.

        Tiles are read by increasing feature, so the scan works in that order. The results are in that of `features`.
        `coefficients` has an entry for each of the k `features`, and the rows have the shape (k − n_known, k).
        """
        source = self.source
        order = np.argsort(features)
        sorted_position = np.argsort(order)

        def task(row_block: RowBlock) -> Handle:
            columns = self._block_columns(row_block, features[order], may_alias=True)
            y = self._block_target(row_block)
            new = sorted_position[n_known:]
            return source.call(tile_tasks.gram_products, source.scanner, columns, y, new, coefficients[order])

        # BLAS gets threads only if the product of one row block is large enough to gain from them.
        flops_per_block = source.row_blocks[0].rows.stop * len(features) * (len(features) - n_known)
        with blas_threads(flops_per_block):
            products, Xtr, residual_norm2 = self._scan(task)
        return GramProducts(products[:, sorted_position], Xtr[sorted_position], residual_norm2)

    def scan_from_gram(self, features: Array, coefficients: Array, start: Array, combination: Array) -> ScanProducts:
        """Scan for X'u, ‖y − X_S·coefficients‖², ‖u‖² and y'u, where u = [X_S, y − X_S·start]·combination.

        `coefficients` and `start` have an entry for each of `features`, and `combination` has one more. Each row block
        forms its own part of u, from only those columns that have a nonzero in one of the three. `start` must be the
        coefficients of the last call of `gram`, since `combination` was found for that residual.
        """
        source = self.source
        order = np.argsort(features)
        # `order` never reaches the last entry of `combination`, the residual's, which is appended below.
        is_needed = (coefficients[order] != 0) | (start[order] != 0) | (combination[order] != 0)
        is_needed[0] = True  # a task needs at least one column
        needed = order[is_needed]
        needed_vectors = (coefficients[needed], start[needed], np.concatenate((combination[needed], combination[-1:])))

        def task(row_block: RowBlock) -> Handle:
            """Return a row block's terms of X₀'(√s∘u) and of (‖y − Xw‖², ‖u‖², y'u, Σ √s∘u)."""
            columns = self._block_columns(row_block, features[needed], may_alias=True)
            y = self._block_target(row_block)
            scales = self._block_scales(row_block)
            pair = source.call(tile_tasks.dual_point_and_sums, source.scanner, columns, y, scales, *needed_vectors)
            # A handle cannot be unpacked, since on a cluster it has no value yet.
            scaled_u = source.call(operator.itemgetter(0), pair)
            sums = source.call(operator.itemgetter(1), pair)
            return source.call(tile_tasks.as_summands, self._block_products(row_block, scaled_u), sums)

        raw_products, (residual_norm2, u_norm2, y_dot_u, scaled_sum) = self._scan(task)
        Xtu = self._centre_products(raw_products, scaled_sum)
        return ScanProducts(Xtu, float(residual_norm2), float(u_norm2), float(y_dot_u))
