"""Cone kernels in vectorised NumPy: the reference for the other back ends."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..aliases import Array
from ..protocol import ConeKernels
from ..spectral import SpectralMatrix


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _projection_factors(head: Array, norm: Array) -> tuple[Array, Array]:
    """Return the head of the projection and the factor on its tail."""
    half_sum = 0.5 * np.maximum(head + norm, 0.0)
    inside = head > norm
    return np.where(inside, head, half_sum), np.where(inside, 1.0, half_sum * _reciprocal(norm))


def per_block_fields(matrix: SpectralMatrix) -> tuple[Array, Array, Array, Array]:
    return matrix.eig_mid, matrix.eig_plus, matrix.eig_minus, matrix.inverse_tail_norm


def spectral_factors(fields: list[Array], head: Array, tail_dot: Array) -> tuple[Array, Array]:
    """Return the head of a product, and how much of the axis its tail has beside `eig_mid` times the old tail."""
    eig_mid, eig_plus, eig_minus, inverse_tail_norm = fields
    along = tail_dot * inverse_tail_norm
    first, second = 0.5 * eig_plus * (head + along), 0.5 * eig_minus * (head - along)
    return first + second, (first - second - eig_mid * along) * inverse_tail_norm


class NumpyCones(ConeKernels):
    @cached_property
    def _width(self) -> int:
        """The size that all second-order cones share, or 0. Equal cones form a matrix, which needs no index arrays."""
        return int(self.sizes[0]) if len(self.sizes) and (self.sizes == self.sizes[0]).all() else 0

    @cached_property
    def _cone_heads(self) -> slice | np.ndarray:
        return slice(self.n_linear, None, self._width) if self._width else self.starts[:-1]

    def _cone_tail_dots(self, u: Array, v: Array) -> Array:
        if self._width:
            u, v = (vector[self.n_linear :].reshape(-1, self._width)[:, 1:] for vector in (u, v))
            return np.einsum("ij,ij->i", u, v)
        products = u * v
        products[self._cone_heads] = 0.0
        return np.add.reduceat(products, self.starts[:-1])

    def _scale_cones(self, factors: Array, v: Array, out: Array) -> Array:
        v = v[self.n_linear :]
        if self._width:
            np.multiply(v.reshape(-1, self._width), factors[:, None], out=out.reshape(-1, self._width))
        else:
            np.multiply(v, np.repeat(factors, self.sizes), out=out)
        return out

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        free, linear = self.free, self.n_linear
        out[:free] = w[:free]
        np.maximum(w[free:linear], 0.0, out=out[free:linear])
        if jacobian is not None:
            jacobian.eig_mid[:free] = scale
            jacobian.eig_mid[free:linear] = scale * (w[free:linear] > 0)
        if linear == self.size:
            return
        head, norm = w[self._cone_heads], np.sqrt(self._cone_tail_dots(w, w))
        new_head, factor = _projection_factors(head, norm)
        self._scale_cones(factor, w, out[linear:])
        out[self._cone_heads] = new_head
        if jacobian is not None:
            jacobian.eig_mid[linear:] = scale * factor
            jacobian.eig_plus[linear:] = scale * (factor > 0)
            jacobian.eig_minus[linear:] = scale * (head > norm)
            jacobian.inverse_tail_norm[linear:] = _reciprocal(norm)

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        linear = self.n_linear
        np.multiply(matrix.eig_mid[:linear], v[:linear], out=out[:linear])
        if linear == self.size:
            return
        fields = [field[linear:] for field in per_block_fields(matrix)]
        head, on_axis = spectral_factors(fields, v[self._cone_heads], self._cone_tail_dots(matrix.tail_vector, v))
        cones = self._scale_cones(on_axis, matrix.tail_vector, out[linear:])
        cones += self._scale_cones(matrix.eig_mid[linear:], v, np.empty_like(cones))
        out[self._cone_heads] = head

    def tail_dots(self, u: Array, v: Array) -> Array:
        dots = np.zeros(self.n_blocks)
        if self.n_linear < self.size:
            dots[self.n_linear :] = self._cone_tail_dots(u, v)
        return dots

    @cached_property
    def _tail_selector(self) -> sp.csr_array:
        entries = np.arange(self.n_linear, self.size)
        pattern = (np.zeros(len(entries)), entries, self.starts - self.n_linear)
        return sp.csr_array(pattern, shape=(len(self.sizes), self.size))

    def weighted_tail_sums(self, weights: Array, rows: Array) -> Array:
        selector = self._tail_selector
        selector.data[:] = weights[self.n_linear :]
        selector.data[selector.indptr[:-1]] = 0.0
        return selector @ rows

    def apply_rows(self, matrix: SpectralMatrix, rows: Array) -> Array:
        linear = self.n_linear
        out = matrix.eig_mid[self.block_of_row][:, None] * rows
        if linear == self.size:
            return out
        heads, fields = self.heads[linear:], [field[linear:, None] for field in per_block_fields(matrix)]
        head, on_axis = spectral_factors(fields, rows[heads], self.weighted_tail_sums(matrix.tail_vector, rows))
        correction = on_axis[self.block_of_row[linear:] - linear]
        correction *= matrix.tail_vector[linear:, None]
        out[linear:] += correction
        out[heads] = head
        return out

    def line_search_derivative(self, w: Array, d: Array) -> Callable[[float], float]:
        free, linear = self.free, self.n_linear
        free_curvature = d[:free] @ d[:free]
        w_nonneg, d_nonneg = w[free:linear], d[free:linear]
        clipped = np.maximum(w_nonneg, 0.0)

        def linear_slope(t: float) -> float:
            return float(t * free_curvature + (np.maximum(w_nonneg + t * d_nonneg, 0.0) - clipped) @ d_nonneg)

        if linear == self.size:
            return linear_slope
        w_head, d_head = w[self._cone_heads], d[self._cone_heads]
        ww, wd, dd = self._cone_tail_dots(w, w), self._cone_tail_dots(w, d), self._cone_tail_dots(d, d)

        def cone_derivatives(t: float) -> Array:
            along = wd + t * dd
            head, factor = _projection_factors(w_head + t * d_head, np.sqrt(np.maximum(ww + t * (wd + along), 0.0)))
            return head * d_head + factor * along

        at_zero = cone_derivatives(0.0)
        return lambda t: linear_slope(t) + float((cone_derivatives(t) - at_zero).sum())
