"""Numba kernels for `NumbaCones.line_search_derivative`, the function t ↦ ⟨Π(w + t·d) − Π(w), d⟩.

Π is the projection onto the product of cones, and this is the cones' part of the derivative in the line search of the
semismooth Newton method. w and d have the shape (size,): `free` unconstrained entries, nonnegative ones up to
`n_linear`, and then second-order cones. A *block* is one linear entry or one cone, so cone c is block n_linear + c.

On a cone, w = (w₀, wₜ) has the head w₀ and the tail wₜ. The cone's term depends only on five numbers, which are stored
once, so that no trial of t reads the tails again. Column c of `table`, of shape (TABLE_ROWS, n_cones), holds for cone c

    w₀,   d₀,   ww = wₜ'wₜ,   wd = wₜ'dₜ,   dd = dₜ'dₜ,   and then ⟨Π(w), d⟩.

`tail_dot(start, end, u, v)` is uₜ'vₜ on the cone with those entries, and `positive_part` is max(·, 0).
`projection_factors(w₀, ‖wₜ‖²)` returns first the p₀ and f with Π(w) = (p₀, f·wₜ). `index` makes an index unsigned,
which lets loops vectorise.
"""

from __future__ import annotations

from ..aliases import HostArray
from .one_cone import positive_part, projection_factors, tail_dot
from .threads import inline_kernel, kernel
from .vectors import index

TABLE_ROWS = 6


@inline_kernel
def _cone_term(t: float, w_head: float, d_head: float, ww: float, wd: float, dd: float) -> float:
    """Return ⟨Π(w + t·d), d⟩ on one cone, where the projection is (projected_head, tail_factor·(wₜ + t·dₜ))."""
    tail_dot_d = wd + t * dd  # (wₜ + t·dₜ)'dₜ
    squared_tail_norm = positive_part(ww + t * (wd + tail_dot_d))  # rounding can make the expansion negative
    projected_head, tail_factor, _, _ = projection_factors(w_head + t * d_head, squared_tail_norm)
    return projected_head * d_head + tail_factor * tail_dot_d


@inline_kernel
def tabulate_cone(table: HostArray, cone: int, w_head: float, d_head: float, ww: float, wd: float, dd: float) -> None:
    """Fill one cone's column of `table` with its five numbers, and with ⟨Π(w), d⟩, which each trial subtracts."""
    table[0, cone] = w_head
    table[1, cone] = d_head
    table[2, cone] = ww
    table[3, cone] = wd
    table[4, cone] = dd
    table[5, cone] = _cone_term(0.0, w_head, d_head, ww, wd, dd)


@kernel
def tabulate_cones(first: int, last: int, starts: HostArray, w: HostArray, d: HostArray, table: HostArray) -> None:
    """Fill `table` for the cones among the blocks first ≤ b < last. Cone c has the entries starts[c]:starts[c + 1]."""
    n_linear = starts[0]
    for cone in range(max(first - n_linear, 0), last - n_linear):
        start = starts[cone]
        end = starts[cone + 1]
        ww = tail_dot(start, end, w, w)
        wd = tail_dot(start, end, w, d)
        dd = tail_dot(start, end, d, d)
        tabulate_cone(table, cone, w[start], d[start], ww, wd, dd)


@kernel
def derivative_on_blocks(
    first: int, last: int, t: float, free: int, n_linear: int, w: HostArray, d: HostArray, table: HostArray
) -> float:
    """Return the sum of ⟨Π(w + t·d) − Π(w), d⟩ over the blocks first ≤ b < last.

    Each term is a difference that nearly cancels, so the compiler must not be allowed to reorder this sum. Hence this
    is a `kernel`, which has no fast-math flags, and not a `summing_kernel`.
    """
    total = 0.0
    for i in range(index(first), index(min(last, free))):
        total += t * d[i] * d[i]
    for i in range(index(max(first, free)), index(min(last, n_linear))):
        total += (positive_part(w[i] + t * d[i]) - positive_part(w[i])) * d[i]
    # Both ends are clipped at 0, since `index` would turn a negative one into a huge number.
    for c in range(index(max(first - n_linear, 0)), index(max(last - n_linear, 0))):
        total += _cone_term(t, table[0, c], table[1, c], table[2, c], table[3, c], table[4, c]) - table[5, c]
    return total
