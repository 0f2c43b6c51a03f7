"""The kernels of linear entries and second-order cones in vectorised NumPy: the reference for the other back ends.

They compute the projection Π onto the product of cones and its generalised Jacobian V, for the semismooth Newton method
of Liang, Sun and Toh ("the paper"), and multiply by matrices that have V's form.

A vector, of shape (size,), has `free` unconstrained entries, then `nonneg` nonnegative ones (together the `n_linear`
linear entries), then cones of the given `sizes`, whose first entries are at `starts[:-1]`. A block is one linear entry
or one cone. On a cone w = (w₀, wₜ) has the head w₀ and the tail wₜ. The base class `ConeKernels` holds these numbers,
and also `heads`, the first entry of each block, and `block_of_row`, the block of each entry.

A `SpectralMatrix` M is block diagonal, with fields of shape (n_blocks,). On a linear entry it is `eig_mid`. On a cone

    M = eig_mid·I + (eig_plus − eig_mid)·u₊u₊' + (eig_minus − eig_mid)·u₋u₋',   u± = (1, ±ω)/√2,

where the unit vector ω is the cone's tail of `tail_vector`, shape (size,), times `inverse_tail_norm`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..aliases import Array, HostArray
from ..protocol import ConeKernels
from ..spectral import SpectralMatrix


def _reciprocal(values: Array) -> Array:
    """Return 1/values where the values are positive, and 0 elsewhere."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _projection_factors(head: Array, tail_norm: Array) -> tuple[Array, Array]:
    """Return (p₀, c) with Π(w) = (p₀, c·wₜ) for each cone, from w₀ and r = ‖wₜ‖ (Lemma 2.2 of the paper).

    If w₀ > r then (p₀, c) = (w₀, 1). Otherwise p₀ = ½·max(w₀ + r, 0), and c = p₀/r or, for a zero tail, 0.
    """
    half_sum = 0.5 * np.maximum(head + tail_norm, 0.0)
    is_inside = head > tail_norm
    return np.where(is_inside, head, half_sum), np.where(is_inside, 1.0, half_sum * _reciprocal(tail_norm))


def per_block_fields(matrix: SpectralMatrix) -> tuple[Array, Array, Array, Array]:
    """Return the fields that have a value for each block, in the order in which `spectral_factors` takes them."""
    return matrix.eig_mid, matrix.eig_plus, matrix.eig_minus, matrix.inverse_tail_norm


def spectral_factors(fields: list[Array], head: Array, tail_dot: Array) -> tuple[Array, Array]:
    """Return (p₀, c) with Mv = (p₀, eig_mid·vₜ + c·zₜ) on each cone, where z is M's `tail_vector`.

    `fields` are M's `per_block_fields` on the cones, `head` is v₀ and `tail_dot` is zₜ'vₜ. They broadcast together.
    With a = ω'vₜ and m± = ½·eig±·(v₀ ± a), p₀ = m₊ + m₋ and c = (m₊ − m₋ − eig_mid·a)/‖zₜ‖.
    """
    eig_mid, eig_plus, eig_minus, inverse_tail_norm = fields
    along = tail_dot * inverse_tail_norm
    plus_part = 0.5 * eig_plus * (head + along)
    minus_part = 0.5 * eig_minus * (head - along)
    return plus_part + minus_part, (plus_part - minus_part - eig_mid * along) * inverse_tail_norm


class NumpyCones(ConeKernels):
    """The cone kernels on host vectors. Cones that all have one size are handled as the rows of a matrix."""

    @cached_property
    def _common_size(self) -> int:
        """The size that all the cones share, or 0 if they differ. Equal cones need no index arrays."""
        if len(self.sizes) and (self.sizes == self.sizes[0]).all():
            return int(self.sizes[0])
        return 0

    @cached_property
    def _cone_heads(self) -> slice | HostArray:
        """What indexes the head of each cone in a vector."""
        return slice(self.n_linear, None, self._common_size) if self._common_size else self.starts[:-1]

    def _cone_tail_dots(self, u: Array, v: Array) -> Array:
        """Return uₜ'vₜ for each cone, shape (n_cones,). u and v are whole vectors, linear entries included."""
        if self._common_size:
            u_tails = u[self.n_linear :].reshape(-1, self._common_size)[:, 1:]
            v_tails = v[self.n_linear :].reshape(-1, self._common_size)[:, 1:]
            return np.einsum("ij,ij->i", u_tails, v_tails)
        products = u * v
        # `reduceat` sums from each head to the next, and so skips the linear entries. The heads must not count.
        products[self._cone_heads] = 0.0
        return np.add.reduceat(products, self.starts[:-1])

    def _scale_cones(self, factors: Array, v: Array, out: Array) -> Array:
        """Write each cone of the whole vector v, times its factor, to `out`, and return `out`.

        `factors` has the shape (n_cones,), and `out` has only the entries of the cones, shape (size − n_linear,).
        """
        v = v[self.n_linear :]
        if self._common_size:
            np.multiply(v.reshape(-1, self._common_size), factors[:, None], out=out.reshape(-1, self._common_size))
        else:
            np.multiply(v, np.repeat(factors, self.sizes), out=out)
        return out

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        """Write Π(w) to `out`, and scale·V to `jacobian` if one is given. Its `tail_vector` must be `w`.

        On a cone with r = ‖wₜ‖, Lemma 2.2 of the paper gives Π, and Proposition 2.3 gives V:

            case         Π(w)                   (eig_mid, eig_plus, eig_minus) of V
            w₀ > r       w                      (1, 1, 1)
            w₀ ≤ −r      0                      (0, 0, 0)
            otherwise    ½(w₀ + r)·(1, wₜ/r)    (½(1 + w₀/r), 1, 0)

        So `eig_mid` is always the factor by which Π multiplies the tail. A free entry has Π(w) = w and V = 1. A
        nonnegative one has Π(w) = max(w, 0), and V = 1 if w > 0 and else 0.
        """
        free = self.free
        n_linear = self.n_linear
        out[:free] = w[:free]
        np.maximum(w[free:n_linear], 0.0, out=out[free:n_linear])
        if jacobian is not None:
            # The other fields are left as they are on linear entries, where they do not enter V.
            jacobian.eig_mid[:free] = scale
            jacobian.eig_mid[free:n_linear] = scale * (w[free:n_linear] > 0)
        if n_linear == self.size:
            return
        head = w[self._cone_heads]
        tail_norm = np.sqrt(self._cone_tail_dots(w, w))
        projected_head, tail_factor = _projection_factors(head, tail_norm)
        self._scale_cones(tail_factor, w, out[n_linear:])
        out[self._cone_heads] = projected_head
        if jacobian is not None:
            jacobian.eig_mid[n_linear:] = scale * tail_factor
            # The factor is 0 just in the table's second case, and w₀ > r is its first.
            jacobian.eig_plus[n_linear:] = scale * (tail_factor > 0)
            jacobian.eig_minus[n_linear:] = scale * (head > tail_norm)
            jacobian.inverse_tail_norm[n_linear:] = _reciprocal(tail_norm)

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        """Write Mv to `out`: eig_mid·v on a linear entry, and the formula of `spectral_factors` on a cone.

        `out` must not be v, whose tails are read again after those of `out` have been written.
        """
        n_linear = self.n_linear
        np.multiply(matrix.eig_mid[:n_linear], v[:n_linear], out=out[:n_linear])
        if n_linear == self.size:
            return
        fields = [field[n_linear:] for field in per_block_fields(matrix)]
        head, tail_factor = spectral_factors(fields, v[self._cone_heads], self._cone_tail_dots(matrix.tail_vector, v))
        # The tails' formula is applied to whole cones, and the heads are overwritten afterwards.
        out_cones = self._scale_cones(tail_factor, matrix.tail_vector, out[n_linear:])
        out_cones += self._scale_cones(matrix.eig_mid[n_linear:], v, np.empty_like(out_cones))
        out[self._cone_heads] = head

    def tail_dots(self, u: Array, v: Array) -> Array:
        """Return uₜ'vₜ for each block, shape (n_blocks,). It is 0 on linear entries."""
        dots = np.zeros(self.n_blocks)
        if self.n_linear < self.size:
            dots[self.n_linear :] = self._cone_tail_dots(u, v)
        return dots

    @cached_property
    def _cone_selector(self) -> sp.csr_array:
        """A matrix of shape (n_cones, size) whose row k stores the entries of cone k. Its user fills in the values."""
        columns = np.arange(self.n_linear, self.size)
        csr_arrays = (np.zeros(len(columns)), columns, self.starts - self.n_linear)
        return sp.csr_array(csr_arrays, shape=(len(self.sizes), self.size))

    def weighted_tail_sums(self, weights: Array, rows: Array) -> Array:
        """Return Σ weights[i]·rows[i] over the tail of each cone, shape (n_cones, k), for `rows` of shape (size, k)."""
        selector = self._cone_selector
        selector.data[:] = weights[self.n_linear :]
        selector.data[selector.indptr[:-1]] = 0.0  # the heads
        return selector @ rows

    def apply_rows(self, matrix: SpectralMatrix, rows: Array) -> Array:
        """Return M·rows for a dense matrix of shape (size, k), by the formula of `spectral_factors` on each column."""
        n_linear = self.n_linear
        out = matrix.eig_mid[self.block_of_row][:, None] * rows
        if n_linear == self.size:
            return out
        heads = self.heads[n_linear:]
        fields = [field[n_linear:, None] for field in per_block_fields(matrix)]
        head, tail_factor = spectral_factors(fields, rows[heads], self.weighted_tail_sums(matrix.tail_vector, rows))
        # Each cone's c·zₜ is added to all its rows, and the heads are overwritten afterwards.
        correction = tail_factor[self.block_of_row[n_linear:] - n_linear]
        correction *= matrix.tail_vector[n_linear:, None]
        out[n_linear:] += correction
        out[heads] = head
        return out

    def line_search_derivative(self, w: Array, d: Array) -> Callable[[float], float]:
        """Return the map t ↦ ⟨Π(w + t·d) − Π(w), d⟩, by which the derivative of ½‖Π(w + t·d)‖² grows from t = 0.

        A cone enters only through w₀, d₀ and the products wₜ'wₜ, wₜ'dₜ and dₜ'dₜ. Those are computed once, so a trial
        step t does not read the tails again. The map is valid while w and d are unchanged.
        """
        free = self.free
        n_linear = self.n_linear
        free_curvature = d[:free] @ d[:free]  # Π is the identity on the free entries, so they add t·d'd
        w_nonneg = w[free:n_linear]
        d_nonneg = d[free:n_linear]
        projected_nonneg = np.maximum(w_nonneg, 0.0)

        def linear_part(t: float) -> float:
            change = np.maximum(w_nonneg + t * d_nonneg, 0.0) - projected_nonneg
            return float(t * free_curvature + change @ d_nonneg)

        if n_linear == self.size:
            return linear_part
        w_head = w[self._cone_heads]
        d_head = d[self._cone_heads]
        w_dot_w = self._cone_tail_dots(w, w)
        w_dot_d = self._cone_tail_dots(w, d)
        d_dot_d = self._cone_tail_dots(d, d)

        def cone_derivatives(t: float) -> Array:
            """Return ⟨Π(w + t·d), d⟩ for each cone."""
            moved_dot_d = w_dot_d + t * d_dot_d  # (wₜ + t·dₜ)'dₜ
            # This is ‖wₜ + t·dₜ‖, whose expanded square can be slightly negative through rounding.
            tail_norm = np.sqrt(np.maximum(w_dot_w + t * (w_dot_d + moved_dot_d), 0.0))
            head, tail_factor = _projection_factors(w_head + t * d_head, tail_norm)
            return head * d_head + tail_factor * moved_dot_d

        at_zero = cone_derivatives(0.0)
        # The difference is taken cone by cone, since that of two large sums would lose a small change to rounding.
        return lambda t: linear_part(t) + float((cone_derivatives(t) - at_zero).sum())
