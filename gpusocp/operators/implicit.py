"""Operators that are known only through their products, and the random vectors with which they are probed.

Equilibration and preconditioning need the norms of rows and columns. For a *probe* z, a vector of independent random
signs, the expected value of (M·z)ᵢ² is the squared 2-norm of row i of M. So a few products estimate all those norms.

An operator is called A and has the shape (m, n). V, the `jacobian`, is the generalised Jacobian of the projection onto
the cones, which is positive semidefinite and block diagonal. A'VA is the matrix of the Newton system.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any, cast

import numpy as np

from ..backends import Array, Backend, ConeKernels, SpectralMatrix, on_device, to_host_or_device
from ..backends.placement import SparseArray
from ..backends.unfused import unfused_normal_product
from ..cones.jacobian import spectral_times
from .base import DiagonalPlusLowRank, NormalProduct, Operator
from .dense import square_root_rows
from .sparse import SparseOperator

# With this many probes a squared norm is right to within a factor of about two, which is all that scaling and
# preconditioning need.
PROBES = 8
# The constants of the SplitMix64 generator (Steele, Lea and Flood, 2014).
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SHIFTS = np.uint64(30), np.uint64(27), np.uint64(31)


def _random_words(xp: ModuleType, seed: int, count: int) -> Array:
    """Return the 64-bit words seed + 1, …, seed + count of the SplitMix64 sequence.

    A word is a hash of its position. So the words are computed by array code on the device that uses them, and are the
    same on every call and every back end.
    """
    words = xp.arange(seed + 1, seed + 1 + count, dtype=np.uint64) * _INCREMENT
    words = (words ^ (words >> _SHIFTS[0])) * _MULTIPLIERS[0]
    words = (words ^ (words >> _SHIFTS[1])) * _MULTIPLIERS[1]
    return words ^ (words >> _SHIFTS[2])


def random_signs(backend: Backend, size: int, count: int = PROBES) -> Array:
    """Return an int8 array of ±1 with the shape (count, size). Equal arguments give equal signs."""
    words = _random_words(backend.xp, seed=size, count=1 + count * size // 64)
    bits = backend.xp.unpackbits(words.view(np.uint8))
    return bits[: count * size].view(np.int8).reshape(count, size) * 2 - 1


def random_numbers(backend: Backend, size: int, count: int) -> Array:
    """Return uniform numbers between −1 and 1, with the shape (count, size). Equal arguments give equal numbers."""
    words = _random_words(backend.xp, seed=size, count=count * size)
    return words.view(np.int64).reshape(count, size) * 2.0**-63


class ImplicitOperator(Operator):
    """Derives all else that scaling and the linear solvers need from a subclass's `matvec` and `rmatvec`."""

    is_explicit = False
    has_expensive_diagonal = True

    @cached_property
    def _row_probes(self) -> Array:
        """The probes of shape (PROBES, m) that every Newton step uses. They are kept as int8 to save memory."""
        return random_signs(self.backend, self.shape[0])

    @cached_property
    def _dense(self) -> Array:
        """The entries, from a product with each of the n unit vectors."""
        xp = self.backend.xp
        matrix = xp.empty(self.shape)
        for column in range(self.shape[1]):
            unit_vector = xp.zeros(self.shape[1])
            unit_vector[column] = 1.0
            matrix[:, column] = self.times(unit_vector)
        return matrix

    def dense(self) -> Array:
        return self._dense

    def _estimate_row_norms(self, product: Callable[[Array], Array], weights: Array) -> Array:
        """Estimate the 2-norm of each row of M·diag(weights), where product(x) = M·x."""
        probes = random_signs(self.backend, len(weights))
        squares = sum(product(probe * weights) ** 2 for probe in probes)
        return self.backend.xp.sqrt(squares / PROBES)

    @cached_property
    def _unscaled_row_norms(self) -> Array:
        return self._estimate_row_norms(self.times, self.backend.xp.ones(self.shape[1]))

    def diagonal(self) -> Array:
        """Return the rows' estimated norms in place of the diagonal, whose own estimate by probes could be negative."""
        return self._unscaled_row_norms

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        """Return the product with A'VA, and its diagonal as the estimated squared norms of the rows of A'V^½."""
        sqrt_jacobian = jacobian.map(self.backend.xp.sqrt)  # `map` acts on the eigenvalues
        # The cones' kernels take float64. The probes are converted one at a time, to save memory.
        probes = (signs.astype(np.float64) for signs in self._row_probes)
        squares = sum(self.transposed_times(spectral_times(cones, sqrt_jacobian, probe)) ** 2 for probe in probes)
        return self.normal_product(cones, jacobian), cast(Array, squares) / PROBES

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> NormalProduct:
        """Return the product with A'VA, as three products with A, V and A'."""
        return NormalProduct(unfused_normal_product(self, cones, jacobian))

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        """Return A'VA as R'R with R = V^½·A. The first call builds the dense A, by n products."""
        return square_root_rows(cones, jacobian, self.dense())

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Estimate the 2-norms of the rows and of the columns of diag(left)·A·diag(right)."""
        return self.row_norms(left, right), right * self._estimate_row_norms(self.transposed_times, left)

    def row_norms(self, left: Array, right: Array) -> Array:
        return left * self._estimate_row_norms(self.times, right)

    def scaled(self, left: Array, right: Array, spare: Any = None) -> Operator:
        return ScaledOperator(left, self, right)

    def left_multiplied(self, row_map: SparseArray, both_sides: bool = False) -> Operator:
        """Return L·A for L = `row_map`, or with `both_sides` L·A·L'."""
        L = SparseOperator(self.backend, row_map)
        return MappedOperator(L, self, L if both_sides else None)


def _not_implemented(vector: Array) -> Array:
    """Replace a product that a caller's operator lacks, and fail as SciPy's `LinearOperator` does in that case."""
    raise NotImplementedError


class CallerOperator(ImplicitOperator):
    """A caller's `LinearOperator` of SciPy or cupyx, or its transpose. `name` is what error messages call it.

    The operator may work on the host while the solver works on a GPU, or the reverse, so vectors are moved as needed.
    Its cost is unknown, so `entries` counts only the input and the output.
    """

    def __init__(self, backend: Backend, operator: Any, name: str, transposed: bool = False) -> None:
        rows, columns = operator.shape[::-1] if transposed else operator.shape
        super().__init__(backend, (rows, columns), rows + columns)
        self._operator = operator
        self._name = name
        self._is_transposed = transposed

    def product(self, vector: Array, transposed: bool = False) -> Array:
        """Return A·vector, or A'·vector, without protective copies.

        The caller's function may overwrite or keep `vector`, so pass a temporary. It may also reuse its result's
        memory, so consume the result before the next product.
        """
        # If A is the transpose of the caller's operator, its two products trade places.
        method_name = "matvec" if transposed == self._is_transposed else "rmatvec"
        self.matvec_counter.products += 1
        try:
            # A method that is absent is reported like one that SciPy's class has but was given no function for.
            method = getattr(self._operator, method_name, _not_implemented)
            result = method(to_host_or_device(vector, device=on_device(self._operator)))
        except NotImplementedError:
            raise TypeError(f"{self._name} is an operator without {method_name}, which the solver needs") from None
        return self.backend.asarray(result).reshape(-1)

    def matvec(self, x: Array, out: Array) -> None:
        out[...] = self.product(x.copy())

    def rmatvec(self, y: Array, out: Array) -> None:
        out[...] = self.product(y.copy(), transposed=True)


class ScaledOperator(ImplicitOperator):
    """diag(left)·inner·diag(right).

    A `CallerOperator` copies its input and its result, to protect them from the caller's code. The two scalings make
    new arrays anyway, so for such an `inner` they replace those copies.
    """

    def __init__(self, left: Array, inner: Operator, right: Array) -> None:
        super().__init__(inner.backend, inner.shape, inner.entries)
        self._left = left
        self._inner = inner
        self._right = right
        self._scaled_y = self.backend.xp.empty(len(left))
        self._scaled_x = self.backend.xp.empty(len(right))

    def matvec(self, x: Array, out: Array) -> None:
        """Write left·(inner·(right·x)) to `out`, where the scalings are entry by entry."""
        xp = self.backend.xp
        if isinstance(self._inner, CallerOperator):
            xp.multiply(self._left, self._inner.product(self._right * x), out=out)
        else:
            xp.multiply(self._right, x, out=self._scaled_x)
            self._inner.matvec(self._scaled_x, out)
            out *= self._left

    def rmatvec(self, y: Array, out: Array) -> None:
        """Write right·(inner'·(left·y)) to `out`, where the scalings are entry by entry."""
        xp = self.backend.xp
        if isinstance(self._inner, CallerOperator):
            xp.multiply(self._right, self._inner.product(self._left * y, transposed=True), out=out)
        else:
            xp.multiply(self._left, y, out=self._scaled_y)
            self._inner.rmatvec(self._scaled_y, out)
            out *= self._right


class MappedOperator(ImplicitOperator):
    """L·A·R' for the operators L = `left`, A = `inner` and R = `right`, or L·A if `right` is None.

    Presolve uses it to select or combine the rows of an implicit A, and the rows and columns of a quadratic term.
    """

    def __init__(self, left: Operator, inner: Operator, right: Operator | None) -> None:
        """Allocate the intermediate vectors, which have an entry for each row and for each column of A."""
        columns = inner.shape[1] if right is None else right.shape[0]
        # `entries`, the cost of a product, counts only that of A, and leaves out the sparse L and R.
        super().__init__(inner.backend, (left.shape[0], columns), inner.entries)
        self._left = left
        self._inner = inner
        self._right = right
        self._inner_y = self.backend.xp.empty(inner.shape[0])
        self._inner_x = self.backend.xp.empty(0 if right is None else inner.shape[1])

    def matvec(self, x: Array, out: Array) -> None:
        """Write L·A·R'x to `out`."""
        if self._right is None:
            self._inner.matvec(x, self._inner_y)
        else:
            self._right.rmatvec(x, self._inner_x)
            self._inner.matvec(self._inner_x, self._inner_y)
        self._left.matvec(self._inner_y, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        """Write R·A'L'y to `out`."""
        self._left.rmatvec(y, self._inner_y)
        if self._right is None:
            self._inner.rmatvec(self._inner_y, out)
        else:
            self._inner.rmatvec(self._inner_y, self._inner_x)
            self._right.matvec(self._inner_x, out)
