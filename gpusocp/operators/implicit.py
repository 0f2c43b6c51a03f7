"""Operators known only through their products."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..backends import Array, Backend, ConeKernels, SpectralMatrix, on_device, to_host_or_device
from ..backends.unfused import unfused_normal_product
from ..cones.jacobian import spectral_times
from .base import DiagonalPlusLowRank, NormalProduct, Operator
from .dense import square_root_rows
from .sparse import SparseOperator

# With this many random signs a squared norm is right to within a factor of two or so, which is all that scaling and
# preconditioning need.
PROBES = 8
# The constants of the SplitMix64 generator (Steele, Lea and Flood, 2014), whose k-th word needs no earlier one.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SHIFTS = np.uint64(30), np.uint64(27), np.uint64(31)


def _random_words(xp: Any, seed: int, count: int) -> Array:
    """They are the same on every call and back end, and are made where they are used."""
    words = xp.arange(seed + 1, seed + 1 + count, dtype=np.uint64) * _INCREMENT
    for shift, mixer in zip(_SHIFTS, _MIXERS, strict=False):
        words = (words ^ (words >> shift)) * mixer
    return words ^ (words >> _SHIFTS[-1])


def random_signs(backend: Backend, size: int, count: int = PROBES) -> Array:
    """Return `count` rows of ±1."""
    bits = backend.xp.unpackbits(_random_words(backend.xp, size, 1 + count * size // 64).view(np.uint8))
    return bits[: count * size].view(np.int8).reshape(count, size) * 2 - 1


def random_numbers(backend: Backend, size: int, count: int) -> Array:
    """Return `count` rows of numbers between −1 and 1."""
    return _random_words(backend.xp, size, count * size).view(np.int64).reshape(count, size) * 2.0**-63


class ImplicitOperator(Operator):
    """Supplies, from `matvec` and `rmatvec` alone, all else that the linear solvers ask for."""

    is_explicit = False
    has_expensive_diagonal = True

    @cached_property
    def _signs(self) -> Array:
        return random_signs(self.backend, self.shape[0])

    def _probes(self) -> Any:
        return (signs.astype(np.float64) for signs in self._signs)

    @cached_property
    def _dense(self) -> Array:
        xp = self.backend.xp
        matrix = xp.empty(self.shape)
        for column in range(self.shape[1]):
            unit = xp.zeros(self.shape[1])
            unit[column] = 1.0
            matrix[:, column] = self.times(unit)
        return matrix

    def dense(self) -> Array:
        return self._dense

    @cached_property
    def _estimated_row_norms(self) -> Array:
        return self._norms(self.times, self.backend.xp.ones(self.shape[1]))

    def diagonal(self) -> Array:
        return self._estimated_row_norms

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        root = jacobian.map(self.backend.xp.sqrt)
        squares = sum(self.transposed_times(spectral_times(cones, root, probe)) ** 2 for probe in self._probes())
        return self.normal_product(cones, jacobian), squares / PROBES

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> NormalProduct:
        return NormalProduct(unfused_normal_product(self, cones, jacobian))

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        return square_root_rows(cones, jacobian, self.dense())

    def _norms(self, product: Callable[[Array], Array], weights: Array) -> Array:
        probes = random_signs(self.backend, len(weights))
        return self.backend.xp.sqrt(sum(product(probe * weights) ** 2 for probe in probes) / PROBES)

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        return self.row_norms(left, right), right * self._norms(self.transposed_times, left)

    def row_norms(self, left: Array, right: Array) -> Array:
        return left * self._norms(self.times, right)

    def scaled(self, left: Array, right: Array, spare: Any = None) -> Operator:
        return ScaledOperator(left, self, right)

    def left_multiplied(self, row_map: Any, both_sides: bool = False) -> Operator:
        operator = SparseOperator(self.backend, row_map)
        return MappedOperator(operator, self, operator if both_sides else None)


def _missing(vector: Array) -> Array:
    raise NotImplementedError


class CallerOperator(ImplicitOperator):
    """A caller's `LinearOperator`, or its transpose. Its vectors are moved to the side where it lives."""

    def __init__(self, backend: Backend, operator: Any, name: str, transposed: bool = False) -> None:
        rows, columns = operator.shape[::-1] if transposed else operator.shape
        super().__init__(backend, (rows, columns), rows + columns)
        self._operator, self._name = operator, name
        self._methods = ("rmatvec", "matvec") if transposed else ("matvec", "rmatvec")

    def product(self, vector: Array, transposed: bool = False) -> Array:
        """Return a product. The caller's function may overwrite or keep `vector`, and may reuse its result."""
        method = self._methods[transposed]
        self.matvec_counter.products += 1
        try:
            image = getattr(self._operator, method, _missing)(to_host_or_device(vector, on_device(self._operator)))
        except NotImplementedError:
            raise TypeError(f"{self._name} is an operator without {method}, which the solver needs") from None
        return self.backend.asarray(image).reshape(-1)

    def matvec(self, x: Array, out: Array) -> None:
        out[...] = self.product(x.copy())

    def rmatvec(self, y: Array, out: Array) -> None:
        out[...] = self.product(y.copy(), transposed=True)


class ScaledOperator(ImplicitOperator):
    """diag(left)·A·diag(right)."""

    def __init__(self, left: Array, inner: Operator, right: Array) -> None:
        super().__init__(inner.backend, inner.shape, inner.entries)
        self._left, self._inner, self._right = left, inner, right
        self._row, self._column = self.backend.xp.empty(len(left)), self.backend.xp.empty(len(right))

    def matvec(self, x: Array, out: Array) -> None:
        xp, inner = self.backend.xp, self._inner
        if isinstance(inner, CallerOperator):  # the scaling does the work of its two copies
            xp.multiply(self._left, inner.product(self._right * x), out=out)
        else:
            inner.matvec(xp.multiply(self._right, x, out=self._column), out)
            out *= self._left

    def rmatvec(self, y: Array, out: Array) -> None:
        xp, inner = self.backend.xp, self._inner
        if isinstance(inner, CallerOperator):
            xp.multiply(self._right, inner.product(self._left * y, transposed=True), out=out)
        else:
            inner.rmatvec(xp.multiply(self._left, y, out=self._row), out)
            out *= self._right


class MappedOperator(ImplicitOperator):
    """L·A, or L·A·R' where R is given."""

    def __init__(self, left: Operator, inner: Operator, right: Operator | None) -> None:
        columns = inner.shape[1] if right is None else right.shape[0]
        super().__init__(inner.backend, (left.shape[0], columns), inner.entries)
        self._left, self._inner, self._right = left, inner, right
        self._row = self.backend.xp.empty(inner.shape[0])
        self._column = self.backend.xp.empty(0 if right is None else inner.shape[1])

    def matvec(self, x: Array, out: Array) -> None:
        if self._right is not None:
            self._right.rmatvec(x, self._column)
        self._inner.matvec(x if self._right is None else self._column, self._row)
        self._left.matvec(self._row, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        self._left.rmatvec(y, self._row)
        self._inner.rmatvec(self._row, out if self._right is None else self._column)
        if self._right is not None:
            self._right.matvec(self._column, out)
