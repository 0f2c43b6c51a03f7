"""The projection Π onto a product of cones and the products with its Jacobian, on a GPU.

This module launches the kernels of cuda/cones.cu and cuda/line_search.cu, for `CupyBackend.cones`.

A vector has `size` entries: `n_linear` linear ones (`free` free, then the nonnegative), and then second-order cones of
`sizes`, which begin at `starts`. A cone's first entry is its head and the others are its tail. A block is one linear
entry or one cone, and there are `n_blocks`. A `SpectralMatrix` M is block diagonal. It is the number `eig_mid` on a
linear entry, and on a cone

    M = eig_mid·I + (eig_plus − eig_mid)·u₊u₊' + (eig_minus − eig_mid)·u₋u₋',    u± = (1, ±ω)/√2,

where ω is the tail of `tail_vector` times `inverse_tail_norm`. `M.arrays` are those five arrays in the kernels' order.

The cones are cut into tiles (tiles.py), one for each CUDA thread block. A tile holds whole cones, or is one piece of a
long cone, which has more than `TILE` entries. A sum over pieces needs the scratch arrays of `Launcher.reduction`:
a partial sum from each piece, and counters (tickets) by which the last piece to finish knows that it must add them up.
`tiles.arguments` are the table of tiles and `starts`, both on the device.

`launcher.launch(name, grid, *arguments)` queues a kernel on `grid` thread blocks, and passes None as a null pointer.
`grid_for(n)` is the grid of a kernel that strides over n entries.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from ..aliases import Array, HostArray
from ..protocol import Backend, ConeKernels
from ..spectral import SpectralMatrix
from .launcher import TILE, Launcher, ceil_div, grid_for, lanes_for
from .tiles import Tiles

# The line search along w + t·d summarises a cone by its two heads and the products w'w, w'd and d'd over its tail.
_TAIL_PRODUCTS = 3
_SUMMARY_ROWS = 2 + _TAIL_PRODUCTS


class CupyCones(ConeKernels):
    """The kernels for free entries, nonnegative entries and second-order cones.

    Attributes
    ----------
    launcher
        Launches the kernels.
    device_starts
        `starts` on the device: the head of each cone, and then `size`.
    n_pieces
        The number of tiles that are pieces of long cones. It is 0 if no cone is long.
    """

    def __init__(self, backend: Backend, launcher: Launcher, free: int, nonneg: int, sizes: HostArray) -> None:
        """Cut the second-order cones, of these `sizes`, into tiles, and allocate what the launches need."""
        super().__init__(backend, int(free), int(nonneg), sizes)
        self.launcher = launcher
        self._tiles = Tiles(launcher, self.starts)
        self.device_starts = self._tiles.starts
        self.n_pieces = self._tiles.n_pieces
        # One thread block for each tile of cones, and one for every `TILE` linear entries.
        self._grid = self._tiles.count + ceil_div(self.n_linear, TILE)
        self._layout_arguments = (*self._tiles.arguments, self._tiles.count, self.n_linear)
        self._long_dots = launcher.cupy.empty(self.n_pieces)  # filled by `_sum_long_tails`
        # Asking for the largest scratch now means that no later call has to allocate it.
        self._reduction(_TAIL_PRODUCTS)

    def _reduction(self, n_sums: int = 1) -> tuple[Array, Array]:
        """Return the scratch arrays for `n_sums` simultaneous sums over each long cone."""
        return self.launcher.reduction(n_partials=n_sums * self.n_pieces, n_tickets=self.n_pieces)

    @cached_property
    def heads(self) -> Array:
        """The first entry of each block, of shape (n_blocks,). It is computed on the device, to save a transfer."""
        xp = self.backend.xp
        return xp.concatenate((xp.arange(self.n_linear), self.device_starts[:-1]))

    @cached_property
    def block_of_row(self) -> Array:
        """The block of each entry, of shape (size,)."""
        xp = self.backend.xp
        return xp.searchsorted(self.heads[1:], xp.arange(self.size), side="right")

    def launch(self, name: str, *arguments: Any, only_pieces: bool = False) -> None:
        """Launch a kernel whose parameters are (tiles, starts, n_tiles, n_linear, *arguments) on all the entries.

        With `only_pieces` it runs on the long cones alone, whose pieces are the first tiles.
        """
        grid = self.n_pieces if only_pieces else self._grid
        self.launcher.launch(name, grid, *self._layout_arguments, *arguments)

    def _sum_long_tails(self, u: Array, v: Array, skip_unless: Array | None = None) -> None:
        """Store the inner product of the tails of u and v on each long cone in `_long_dots`, for the next kernel.

        This is a launch of its own because, within one launch, a piece cannot wait for the sums of the others.
        `skip_unless` has shape (n_blocks,), and the cones where it is 0 are left out.
        """
        if not self.n_pieces:
            return
        arguments = (self.n_linear, u, v, skip_unless, self._long_dots)
        self.launcher.launch("long_cone_dots", self.n_pieces, *self._tiles.arguments, *arguments, *self._reduction())

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        """Write Π(w) to `out`, and `scale` times a generalised Jacobian V to `jacobian`, whose `tail_vector` must be w.

        On a cone with r = ‖tail‖, (eig_mid, eig_plus, eig_minus) of V is (1, 1, 1) if head > r, (0, 0, 0) if head ≤ −r,
        and otherwise ((1 + head/r)/2, 1, 0). See Lemma 2.2 and Proposition 2.3 of Liang, Sun and Toh. V is 1 on a free
        entry and on a nonnegative one with w > 0, and 0 on the other linear entries.
        """
        self._sum_long_tails(w, w)
        jacobian_outputs: tuple[Array | None, ...]
        if jacobian is None:
            jacobian_outputs = (None, None, None, None)
        else:
            jacobian_outputs = (jacobian.eig_mid, jacobian.eig_plus, jacobian.eig_minus, jacobian.inverse_tail_norm)
        self.launch("cone_project", self.free, w, out, self._long_dots, float(scale), *jacobian_outputs)

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array, skip_zeros: bool = False) -> None:
        """Write matrix·v to `out`. With `skip_zeros`, the matrix counts as 0 on each block whose `eig_mid` is 0.

        That is exact for a Jacobian of Π, whose other eigenvalues are then 0 too, and saves reading v on those blocks.
        """
        self._sum_long_tails(matrix.tail_vector, v, skip_unless=matrix.eig_mid if skip_zeros else None)
        subtrahend = None  # the kernel computes matrix·(v − subtrahend)
        self.launch("cone_apply", *matrix.arrays, v, out, self._long_dots, skip_zeros, subtrahend)

    def apply_to_difference(self, matrix: SpectralMatrix, u: Array, v: Array) -> Array:
        """Return matrix·(u − v) as a new vector. Unless there is a long cone, the kernel subtracts as it reads."""
        if self.n_pieces:
            # `_sum_long_tails` needs u − v as a vector, which the base class forms.
            return super().apply_to_difference(matrix, u, v)
        out = self.backend.xp.empty(self.size)
        # No cone is long here, so the kernel takes every inner product itself.
        long_dots = None
        skip_zeros = False
        self.launch("cone_apply", *matrix.arrays, u, out, long_dots, skip_zeros, v)
        return out

    def tail_dots(self, u: Array, v: Array) -> Array:
        """Return the inner product of the tails of u and v on each block, of shape (n_blocks,). It is 0 if linear."""
        dots = self.backend.xp.empty(self.n_blocks)
        self.launch("cone_tail_dots", u, v, dots, *self._reduction())
        return dots

    def weighted_tail_sums(self, weights: Array, rows: Array) -> Array:
        """Return, for each second-order cone, Σ weights[i]·rows[i, :] over the entries i of its tail.

        `weights` has shape (size,), `rows` (size, n_columns) in C order, and the result (n_cones, n_columns).
        """
        tiles = self._tiles
        n_columns = rows.shape[1]
        sums = self.backend.xp.empty((len(self.sizes), n_columns))
        # A thread block takes one tile and one group of `lanes` adjacent columns, a power of two up to a warp's 32.
        lanes = lanes_for(n_columns)
        n_groups = ceil_div(n_columns, lanes)
        n_piece_blocks = tiles.n_pieces * n_groups  # each of these has a partial sum for each of its columns
        reduction = self.launcher.reduction(n_partials=n_piece_blocks * lanes, n_tickets=n_piece_blocks)
        arguments = (*tiles.arguments, weights, rows, n_columns, lanes, sums, *reduction)
        self.launcher.launch("cone_weighted_tail_sums", tiles.count * n_groups, *arguments)
        return sums

    def apply_rows(self, matrix: SpectralMatrix, rows: Array) -> Array:
        """Return matrix·rows as a new array, where `rows` has shape (size, n_columns) and C order.

        A cone's product with a column needs only one sum: that column's tail times the tail of `tail_vector`. One
        launch takes those sums, and a second computes each entry of the result from them.
        """
        out = self.backend.xp.empty(rows.shape)
        tail_dots = self.weighted_tail_sums(matrix.tail_vector, rows)
        layout = (self.block_of_row, self.device_starts, self.n_linear)
        arguments = (*layout, *matrix.arrays, rows, *rows.shape, tail_dots, out)
        self.launcher.launch("cone_apply_rows", grid_for(rows.size), *arguments)
        return out

    @cached_property
    def _line_search_buffers(self) -> tuple[Any, Any]:
        """The device arrays for the cones' summaries and for one derivative, which every line search reuses."""
        xp = self.backend.xp
        return xp.empty((_SUMMARY_ROWS, len(self.sizes))), xp.empty(1)

    def line_search_derivative(self, w: Array, d: Array) -> Callable[[float], float]:
        """Return t ↦ ⟨Π(w + t·d) − Π(w), d⟩, the change in the derivative of ½‖Π(w + t·d)‖² since t = 0.

        One launch here reduces each cone to five numbers, so a trial of t does not read the tails. It costs one launch
        and one wait for the device. The function is valid until the next call of this method, or a change of w or d.
        """
        launcher = self.launcher
        n_cones = len(self.sizes)
        summary, derivative = self._line_search_buffers
        arguments = (*self._tiles.arguments, n_cones, w, d, summary, *self._reduction(_TAIL_PRODUCTS))
        # Without cones the grid is 0, and nothing is launched. Linear entries need no summary: a trial reads w and d.
        launcher.launch("line_search_summarise", self._tiles.count, *arguments)
        grid = grid_for(self.n_blocks)
        fixed_arguments = (self.free, self.n_linear, n_cones, w, d, summary)

        def trial(t: float) -> float:
            reduction = launcher.reduction()  # the default size suffices for one sum over the whole grid
            launcher.launch("line_search_derivative", grid, *fixed_arguments, float(t), derivative, *reduction)
            return float(derivative.get()[0])

        return trial
