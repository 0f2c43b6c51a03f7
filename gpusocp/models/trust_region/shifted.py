"""Solving with H + shift·I, which also tells whether it is positive definite.

Each way is blind to the scale of single variables, which products and orthogonal bases are not.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...backends import Array, Backend, Solve, get_backend
from ...linsys import SolveStats
from ...linsys.cg import conjugate_gradients
from ...linsys.dense import add_to_diagonal
from ...linsys.lanczos import random_vector
from ...operators import DenseOperator, Operator, SparseOperator
from ...operators.implicit import random_signs
from ...operators.sparse import entry_rows
from .curvature import MISS_PROBABILITY, STEPS_PER_DIMENSION

# A factorisation is exact for a matrix whose entries are off by about this many roundings, times √order.
ROUNDINGS = 2.0
# The random products in each round of estimating an operator's scales. A round halves the logarithm of their error.
PROBE_ROUNDS = (4, 4, 4, 4, 4, 4, 8, 16)
# Conjugate gradients reduce the scaled residual by this much, which leaves little energy in it at any conditioning.
REDUCTION = 1e-8
# With few unknowns and a wide spectrum, rounding delays conjugate gradients far more than usual.
CG_STEPS = 20_000
# The entries of H that a precise product splits at a time: few enough for a CPU's cache, or enough to fill a GPU.
CACHED_BAND, DEVICE_BAND = 1 << 15, 1 << 22

# Given units and a grain, yields each band of H's rows as two parts: multiples of grain·unitᵢ·unitⱼ, and the rest.
Parts = Callable[[Array, float], Iterator[tuple[Any, Any]]]


class OutOfSteps(Exception):
    """Conjugate gradients have used the steps that they were allowed."""


class ShiftedSystem:
    """`sizes` has the scale of each variable: where H + shift·I is definite, |Hᵢⱼ| ≤ √((sizeᵢ + shift)(sizeⱼ + shift)).

    The diagonal is raised by what rounding could take from it, so curvature within rounding of 0 counts as 0.
    """

    variable_scales: Array

    def __init__(self, H: Operator) -> None:
        self._H, self._backend = H, H.backend
        self.rounding = ROUNDINGS * math.sqrt(H.shape[0]) * UNIT_ROUNDOFF

    def solver(self, shift: float) -> Solve:
        """Either this or a solve raises `LinAlgError` if the matrix is not positive definite."""
        raise NotImplementedError

    def precise_product(self, x: Array, shift: float) -> Array | None:
        """Return Hx with far less rounding than a plain product has, or None if the entries are not at hand."""
        return None


def _split_product(parts: Parts, backend: Backend, sizes: Array, x: Array) -> Array:
    """Round H and x to so few digits that their product is exact, and add the small rest (Ozaki and others)."""
    grain = 2.0 ** -((52 - len(x).bit_length()) // 2)
    units = backend.asarray(_power_above(np.sqrt(backend.to_host(sizes))))
    leading = _rounded(x, grain * float(_power_above(float(abs(units * x).max()))) / units)
    rest = x - leading
    return backend.xp.concatenate([head @ leading + (head @ rest + tail @ x) for head, tail in parts(units, grain)])


def _power_above(values: Any) -> Any:
    return np.ldexp(1.0, np.frexp(values)[1])


def _rounded(values: Array, steps: Array) -> Array:
    """Round to multiples of powers of two, by adding numbers whose last digit is that step. `steps` is overwritten."""
    steps *= 1.5 * 2.0**52
    total = values + steps
    total -= steps
    return total


class DenseShiftedSystem(ShiftedSystem):
    def __init__(self, H: DenseOperator) -> None:
        super().__init__(H)
        self.variable_scales = abs(H.diagonal())

    def solver(self, shift: float) -> Solve:
        matrix = self._H.dense().copy()
        add_to_diagonal(matrix, shift + self.rounding * self.variable_scales)
        return self._backend.cholesky(matrix)

    def precise_product(self, x: Array, shift: float) -> Array:
        return _split_product(self._parts, self._backend, self.variable_scales + shift, x)

    def _parts(self, units: Array, grain: float) -> Iterator[tuple[Array, Array]]:
        height = max((DEVICE_BAND if self._backend.on_device else CACHED_BAND) // len(units), 1)
        for first in range(0, len(units), height):
            rows = slice(first, first + height)
            band, steps = self._H.dense()[rows], (grain * units[rows])[:, None] * units
            head = _rounded(band, steps)
            yield head, self._backend.xp.subtract(band, head, out=steps)


class SparseShiftedSystem(ShiftedSystem):
    """Factors on the host, as LDL' without pivoting, whose D is positive exactly if the matrix is definite."""

    def __init__(self, H: SparseOperator) -> None:
        super().__init__(H)
        self._matrix, self.variable_scales = sp.csr_array(H.host), abs(H.diagonal())
        self._upper = sp.csc_matrix(sp.triu(self._matrix, 1) + sp.eye_array(H.shape[0]))
        self._upper.sort_indices()
        diagonal = self._matrix.diagonal()
        self._diagonal, self._factors = diagonal + self.rounding * abs(diagonal), None

    def solver(self, shift: float) -> Solve:
        backend, upper = self._backend, self._upper
        upper.data[upper.indptr[1:] - 1] = self._diagonal + shift
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(upper, upper=True)
            else:
                self._factors.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from None
        factors: Any = self._factors
        if not (factors.factors()[1] > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return lambda rhs: backend.asarray(factors.solve(backend.to_host(rhs)))

    def precise_product(self, x: Array, shift: float) -> Array:
        sizes, x = map(self._backend.to_host, (self.variable_scales + shift, x))
        return self._backend.asarray(_split_product(self._parts, get_backend("numpy"), sizes, x))

    def _parts(self, units: Array, grain: float) -> Iterator[tuple[Any, Any]]:
        matrix = self._matrix
        head, tail = matrix.copy(), matrix.copy()
        head.data = _rounded(matrix.data, grain * units[entry_rows(matrix)] * units[matrix.indices])
        tail.data -= head.data
        yield head, tail


class IterativeShiftedSystem(ShiftedSystem):
    """Conjugate gradients on the matrix scaled by its sizes. They may take `steps` steps in all."""

    def __init__(self, H: Operator, diagonal: Array | None, stats: SolveStats, steps: float) -> None:
        super().__init__(H)
        self._stats, self._steps = stats, steps
        self.variable_scales = _estimate_sizes(H) if diagonal is None else abs(diagonal)
        self._definite_from = math.inf

    def solver(self, shift: float) -> Solve:
        scale, added = (self.variable_scales + shift) ** -0.5, shift + self.rounding * self.variable_scales
        if shift < self._definite_from:
            # While all curvatures met are positive, the residual keeps its part along any direction of negative one.
            order = len(scale)
            self._iterate(scale, added, random_vector(self._backend, order), MISS_PROBABILITY / math.sqrt(order))
            self._definite_from = shift
        return lambda rhs: scale * self._iterate(scale, added, scale * rhs, REDUCTION)

    def _iterate(self, scale: Array, added: Array, rhs: Array, reduction: float) -> Array:
        backend, stats = self._backend, self._stats

        def product(direction: Array) -> Array:
            if self._steps <= 0:
                raise OutOfSteps
            stats.check_time()
            stats.krylov_steps, self._steps = stats.krylov_steps + 1, self._steps - 1
            unscaled = scale * direction
            image = self._H.times(unscaled)
            image += added * unscaled
            image *= scale
            return image

        tolerance, steps = reduction * math.sqrt(backend.dots((rhs, rhs))[0]), STEPS_PER_DIMENSION * len(scale)
        solution, is_solved, is_definite = conjugate_gradients(backend, product, rhs, tolerance, CG_STEPS + steps)
        if not is_definite:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        if not is_solved:
            raise OutOfSteps
        return solution


def _estimate_sizes(H: Operator) -> Array:
    """Scale rows and columns alike until random signs show each row's norm to be near 1 (Bradley and Murray)."""
    xp, order = H.backend.xp, H.shape[0]
    probes, sizes = iter(random_signs(H.backend, order, sum(PROBE_ROUNDS))), xp.ones(order)
    for count in PROBE_ROUNDS:
        scale = sizes**-0.5
        norms = xp.sqrt(sum((scale * H.times(scale * next(probes))) ** 2 for _ in range(count)) / count)
        sizes *= xp.where(norms > 0, norms, 1.0)
    return sizes * (norms > 0)
