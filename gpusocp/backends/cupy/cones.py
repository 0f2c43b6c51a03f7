"""Cone kernels on the GPU: cuda/cones.cu and cuda/line_search.cu."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..aliases import Array
from ..protocol import Backend, ConeKernels
from ..spectral import SpectralMatrix
from .launcher import TILE, Launcher, ceil_div, grid_for, lanes_for
from .tiles import Tiles

_SUMMARY_ROWS = 5  # two heads and three tail products
_TAIL_PRODUCTS = 3


class CupyCones(ConeKernels):
    def __init__(self, backend: Backend, launcher: Launcher, free: int, nonneg: int, sizes: np.ndarray) -> None:
        super().__init__(backend, int(free), int(nonneg), sizes)
        self.launcher = launcher
        self._tiles = Tiles(launcher, self.starts)
        self.device_starts, self.pieces = self._tiles.starts, self._tiles.pieces
        self._grid = self._tiles.count + ceil_div(self.n_linear, TILE)
        self._layout = (*self._tiles.arguments, self._tiles.count, self.n_linear)
        self._long_totals = launcher.cupy.empty(self.pieces)
        self._reduction(_TAIL_PRODUCTS)  # so that no later call allocates

    def _reduction(self, sums: int = 1) -> tuple[Array, Array]:
        return self.launcher.reduction(sums * self.pieces, self.pieces)

    @cached_property
    def heads(self) -> Array:
        return self.backend.xp.concatenate((self.backend.xp.arange(self.n_linear), self.device_starts[:-1]))

    @cached_property
    def block_of_row(self) -> Array:
        xp = self.backend.xp
        return xp.searchsorted(self.heads[1:], xp.arange(self.size), side="right")

    def launch(self, name: str, *arguments: Any, only_pieces: bool = False) -> None:
        """Launch a kernel whose blocks take the tiles of the cones and then the linear entries."""
        self.launcher.launch(name, self.pieces if only_pieces else self._grid, *self._layout, *arguments)

    def _sum_long_tails(self, u: Array, v: Array, skip_unless: Array = None) -> None:
        if self.pieces:
            arguments = (
                *self._tiles.arguments,
                self.n_linear,
                u,
                v,
                skip_unless,
                self._long_totals,
                *self._reduction(),
            )
            self.launcher.launch("long_cone_dots", self.pieces, *arguments)

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        self._sum_long_tails(w, w)
        eig_mid, eig_plus, eig_minus, _, inverse_tail_norm = jacobian.arrays if jacobian else (None,) * 5
        arguments = (
            self.free,
            w,
            out,
            self._long_totals,
            float(scale),
            eig_mid,
            eig_plus,
            eig_minus,
            inverse_tail_norm,
        )
        self.launch("cone_project", *arguments)

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array, skip_zeros: bool = False) -> None:
        """With `skip_zeros`, a block whose `eig_mid` is 0 counts as 0."""
        self._sum_long_tails(matrix.tail_vector, v, matrix.eig_mid if skip_zeros else None)
        self.launch("cone_apply", *matrix.arrays, v, out, self._long_totals, skip_zeros, None)

    def apply_to_difference(self, matrix: SpectralMatrix, u: Array, v: Array) -> Array:
        if self.pieces:
            return super().apply_to_difference(matrix, u, v)
        out = self.backend.xp.empty(self.size)
        self.launch("cone_apply", *matrix.arrays, u, out, None, False, v)
        return out

    def tail_dots(self, u: Array, v: Array) -> Array:
        dots = self.backend.xp.empty(self.n_blocks)
        self.launch("cone_tail_dots", u, v, dots, *self._reduction())
        return dots

    def weighted_tail_sums(self, weights: Array, rows: Array) -> Array:
        tiles, columns = self._tiles, rows.shape[1]
        sums = self.backend.xp.empty((len(self.sizes), columns))
        lanes = lanes_for(columns)
        groups = ceil_div(columns, lanes)
        reduction = self.launcher.reduction(tiles.pieces * groups * lanes, tiles.pieces * groups)
        arguments = (*tiles.arguments, weights, rows, columns, lanes, sums, *reduction)
        self.launcher.launch("cone_weighted_tail_sums", tiles.count * groups, *arguments)
        return sums

    def apply_rows(self, matrix: SpectralMatrix, rows: Array) -> Array:
        out, sums = self.backend.xp.empty(rows.shape), self.weighted_tail_sums(matrix.tail_vector, rows)
        arguments = (self.block_of_row, self.device_starts, self.n_linear, *matrix.arrays, rows, *rows.shape, sums, out)
        self.launcher.launch("cone_apply_rows", grid_for(rows.size), *arguments)
        return out

    @cached_property
    def _line_search_buffers(self) -> tuple[Array, Array]:
        return self.backend.xp.empty((_SUMMARY_ROWS, len(self.sizes))), self.backend.xp.empty(1)

    def line_search_derivative(self, w: Array, d: Array) -> Callable[[float], float]:
        launcher, cones, grid = self.launcher, len(self.sizes), grid_for(self.n_blocks)
        summary, slope = self._line_search_buffers
        arguments = (*self._tiles.arguments, cones, w, d, summary, *self._reduction(_TAIL_PRODUCTS))
        launcher.launch("line_search_summarise", self._tiles.count, *arguments)
        fixed = (self.free, self.n_linear, cones, w, d, summary)

        def trial(t: float) -> float:
            launcher.launch("line_search_slope", grid, *fixed, float(t), slope, *launcher.reduction())
            return float(slope.get()[0])

        return trial
