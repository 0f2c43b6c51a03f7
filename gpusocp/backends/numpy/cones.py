"""Cone kernels in vectorised NumPy: the reference for the other back ends."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..aliases import Array
from ..protocol import ConeKernels
from ..spectral import Spectral


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _projection_factors(head: Array, norm: Array) -> tuple[Array, Array]:
    """Return the head of the projection and the factor on its tail."""
    half_sum = 0.5 * np.maximum(head + norm, 0.0)
    inside = head > norm
    return np.where(inside, head, half_sum), np.where(inside, 1.0, half_sum * _reciprocal(norm))


def per_block(matrix: Spectral) -> tuple[Array, Array, Array, Array]:
    return matrix.bulk, matrix.upper, matrix.lower, matrix.inverse_norm


def spectral_factors(fields: list[Array], head: Array, tail_dot: Array) -> tuple[Array, Array]:
    """Return the head of a product, and how much of the axis its tail has beside `bulk` times the old tail."""
    bulk, upper, lower, inverse_norm = fields
    along = tail_dot * inverse_norm
    first, second = 0.5 * upper * (head + along), 0.5 * lower * (head - along)
    return first + second, (first - second - bulk * along) * inverse_norm


class NumpyCones(ConeKernels):
    @cached_property
    def _width(self) -> int:
        """The size that all second-order cones share, or 0. Equal cones form a matrix, which needs no index arrays."""
        return int(self.sizes[0]) if len(self.sizes) and (self.sizes == self.sizes[0]).all() else 0

    @cached_property
    def _cone_heads(self) -> slice | np.ndarray:
        return slice(self.linear, None, self._width) if self._width else self.starts[:-1]

    def _cone_tail_dots(self, u: Array, v: Array) -> Array:
        if self._width:
            u, v = (vector[self.linear :].reshape(-1, self._width)[:, 1:] for vector in (u, v))
            return np.einsum("ij,ij->i", u, v)
        products = u * v
        products[self._cone_heads] = 0.0
        return np.add.reduceat(products, self.starts[:-1])

    def _scale_cones(self, factors: Array, v: Array, out: Array) -> Array:
        v = v[self.linear :]
        if self._width:
            np.multiply(v.reshape(-1, self._width), factors[:, None], out=out.reshape(-1, self._width))
        else:
            np.multiply(v, np.repeat(factors, self.sizes), out=out)
        return out

    def project(self, w: Array, out: Array, jacobian: Spectral | None = None, scale: float = 1.0) -> None:
        free, linear = self.free, self.linear
        out[:free] = w[:free]
        np.maximum(w[free:linear], 0.0, out=out[free:linear])
        if jacobian is not None:
            jacobian.bulk[:free] = scale
            jacobian.bulk[free:linear] = scale * (w[free:linear] > 0)
        if linear == self.size:
            return
        head, norm = w[self._cone_heads], np.sqrt(self._cone_tail_dots(w, w))
        new_head, factor = _projection_factors(head, norm)
        self._scale_cones(factor, w, out[linear:])
        out[self._cone_heads] = new_head
        if jacobian is not None:
            jacobian.bulk[linear:] = scale * factor
            jacobian.upper[linear:] = scale * (factor > 0)
            jacobian.lower[linear:] = scale * (head > norm)
            jacobian.inverse_norm[linear:] = _reciprocal(norm)

    def apply(self, matrix: Spectral, v: Array, out: Array) -> None:
        linear = self.linear
        np.multiply(matrix.bulk[:linear], v[:linear], out=out[:linear])
        if linear == self.size:
            return
        fields = [field[linear:] for field in per_block(matrix)]
        head, on_axis = spectral_factors(fields, v[self._cone_heads], self._cone_tail_dots(matrix.axis, v))
        cones = self._scale_cones(on_axis, matrix.axis, out[linear:])
        cones += self._scale_cones(matrix.bulk[linear:], v, np.empty_like(cones))
        out[self._cone_heads] = head

    def tail_dots(self, u: Array, v: Array) -> Array:
        dots = np.zeros(self.blocks)
        if self.linear < self.size:
            dots[self.linear :] = self._cone_tail_dots(u, v)
        return dots

    @cached_property
    def _tail_selector(self) -> sp.csr_array:
        entries = np.arange(self.linear, self.size)
        pattern = (np.zeros(len(entries)), entries, self.starts - self.linear)
        return sp.csr_array(pattern, shape=(len(self.sizes), self.size))

    def tail_rows(self, weights: Array, rows: Array) -> Array:
        selector = self._tail_selector
        selector.data[:] = weights[self.linear :]
        selector.data[selector.indptr[:-1]] = 0.0
        return selector @ rows

    def apply_rows(self, matrix: Spectral, rows: Array) -> Array:
        linear = self.linear
        out = matrix.bulk[self.owner][:, None] * rows
        if linear == self.size:
            return out
        heads, fields = self.heads[linear:], [field[linear:, None] for field in per_block(matrix)]
        head, on_axis = spectral_factors(fields, rows[heads], self.tail_rows(matrix.axis, rows))
        correction = on_axis[self.owner[linear:] - linear]
        correction *= matrix.axis[linear:, None]
        out[linear:] += correction
        out[heads] = head
        return out

    def ray(self, w: Array, d: Array) -> Callable[[float], float]:
        free, linear = self.free, self.linear
        free_curvature = d[:free] @ d[:free]
        w_nonneg, d_nonneg = w[free:linear], d[free:linear]
        clipped = np.maximum(w_nonneg, 0.0)

        def linear_slope(t: float) -> float:
            return float(t * free_curvature + (np.maximum(w_nonneg + t * d_nonneg, 0.0) - clipped) @ d_nonneg)

        if linear == self.size:
            return linear_slope
        w_head, d_head = w[self._cone_heads], d[self._cone_heads]
        ww, wd, dd = self._cone_tail_dots(w, w), self._cone_tail_dots(w, d), self._cone_tail_dots(d, d)

        def cone_slopes(t: float) -> Array:
            along = wd + t * dd
            head, factor = _projection_factors(w_head + t * d_head, np.sqrt(np.maximum(ww + t * (wd + along), 0.0)))
            return head * d_head + factor * along

        at_zero = cone_slopes(0.0)
        return lambda t: linear_slope(t) + float((cone_slopes(t) - at_zero).sum())
