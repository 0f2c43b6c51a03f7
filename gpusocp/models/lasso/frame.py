"""The features of a working set as vectors, with their inner products and least squares on any of them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ...backends import Backend
from ...backends.blas_threads import blas_threads
from ...operators import Operator, as_operator
from ..span import EXACT_CUTOFF, ExactSpan, Span, sparse_products
from .factor import GramFactor

Solve = Callable[[np.ndarray], np.ndarray]

# The Gram matrix is kept for up to this many features per sample. Beyond that, most of it would never be read.
GRAM_FEATURES_PER_SAMPLE = 4
# Sparse features are factored while that takes no more operations than this many for each entry, or very few.
FACTOR_FLOPS_PER_ENTRY, FACTORED_COUNT = 500, 400
# A pivot below this share of its column's norm leaves too few digits for a factorisation without pivoting.
LEAST_PIVOT = 1e-5
# Such features are factored by QR, up to this many operations and entries.
EXACT_FLOPS, EXACT_ENTRIES = 2e9, 1 << 25
# This share of each column's norm, as a ridge, keeps dependent columns just within what QR resolves.
DAMPING = 2 * EXACT_CUTOFF
# An iterative solve gains this factor, in at most this many steps. Each use corrects what the last one left.
CG_REDUCTION, CG_STEPS = 1e-2, 100
# From this length on, the Gram matrix is gathered faster a row at a time.
LONG_ROW = 200
# Gathering the rows in use beats a product with all rows while they are fewer than this share.
GATHERED_SHARE = 0.2


class Frame:
    """The features and y in some orthonormal basis: the samples, or one of the features' own span.

    `rows` has a row for each feature, and is dense, sparse or an `Operator`. Where rows cannot be stored centred,
    `centre` is the unit vector that they must be made orthogonal to. `rounding` is the error in each Xⱼ'u for ‖u‖ = 1.
    """

    def __init__(
        self, rows: Any, norms: np.ndarray, rounding: np.ndarray, target: np.ndarray, centre: np.ndarray | None = None
    ) -> None:
        self.rows, self.norms, self.rounding, self.target, self.centre = rows, norms, rounding, target, centre
        self.count, self.samples = rows.shape
        self.is_explicit, self.is_sparse = not isinstance(rows, Operator), sp.issparse(rows)
        # The Gram matrix of the first `known` features is in the corner of `gram`, which has room to grow.
        self.gram, self.known = np.empty((0, 0)), 0
        self.support_factor = GramFactor()
        self._operators: dict[str, Operator] = {}

    def inherit(self, earlier: Frame, kept: np.ndarray) -> None:
        """Take over what an earlier frame knew. Its features at the increasing positions `kept` come first here."""
        known = kept[kept < earlier.known]
        self.known = len(known)
        self.gram = earlier.gram if self.known == earlier.known else earlier.gram[np.ix_(known, known)]
        if len(kept) == earlier.count:
            self.support_factor = earlier.support_factor

    def operator(self, backend: Backend) -> Operator:
        if backend.name not in self._operators:
            self._operators[backend.name] = as_operator(backend, self.rows)
        return self._operators[backend.name]

    def _centred(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.centre is None else vector - (self.centre @ vector) * self.centre

    @cached_property
    def _columns(self) -> Any:
        return self.rows.T

    def slopes(self, dual: np.ndarray) -> np.ndarray:
        """Return X'u."""
        if self.is_explicit:
            return self.rows @ self._centred(dual)
        backend = self.rows.backend
        return backend.to_host(self.rows.times(backend.asarray(self._centred(dual))))

    def fitted(self, coefficients: np.ndarray) -> np.ndarray:
        """Return Xw."""
        if not self.is_explicit:
            backend = self.rows.backend
            return self._centred(backend.to_host(self.rows.transposed_times(backend.asarray(coefficients))))
        if not self.is_sparse and np.count_nonzero(coefficients) < GATHERED_SHARE * self.count:
            used = np.flatnonzero(coefficients)
            return coefficients[used] @ self.rows[used]
        return self._centred(self._columns @ coefficients)

    def _products(self, left: Any, right: Any) -> np.ndarray:
        if not self.is_sparse:
            with blas_threads(left.size * len(right), alternating=True):
                return left @ right.T
        products = sparse_products(left, right)
        if self.centre is not None:
            products -= np.outer(left @ self.centre, right @ self.centre)
        return products

    def is_worth_factoring(self, count: int) -> bool:
        """Whether a system on this many features is better factored than iterated on."""
        if not self.is_sparse:
            return self.is_explicit
        return count <= FACTORED_COUNT or count**3 / 3 <= FACTOR_FLOPS_PER_ENTRY * self.rows.nnz

    def block(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the inner products of two lists of features."""
        count, known = self.count, self.known
        if known < count:
            if count > GRAM_FEATURES_PER_SAMPLE * self.samples or not self.is_worth_factoring(count // 3):
                rows = self.rows[left]
                return self._products(rows, rows if right is left else self.rows[right])
            if len(self.gram) < count:
                old, self.gram = self.gram, np.empty((count + count // 4,) * 2)
                self.gram[:known, :known] = old[:known, :known]
            new = self.rows[known:]
            self.gram[known:count, known:count] = self._products(new, new)
            self.gram[known:count, :known] = self._products(new, self.rows[:known])
            self.gram[:known, known:count] = self.gram[known:count, :known].T
            self.known = count
        if len(right) < LONG_ROW:
            return self.gram[left[:, None], right]
        products = np.empty((len(left), len(right)))
        for feature, row in zip(left.tolist(), products, strict=True):
            self.gram[feature].take(right, out=row, mode="clip")
        return products

    def solver(self, is_member: np.ndarray, ridge: float, firmness: np.ndarray, factor: GramFactor) -> Solve:
        """Return a solver for the members' X'X + ridge·I, which may be singular. Its vectors are over all features."""
        members, units = self._scaled(is_member, ridge)
        if not self.is_worth_factoring(len(members)):
            return self._unscaled(self._iterative_solver(members, units, ridge), members, units)
        with suppress(np.linalg.LinAlgError):
            factor.update(self.block, is_member, np.full(self.count, ridge), firmness)
            if (factor.pivots > LEAST_PIVOT * self.norms[factor.order]).all():
                return factor.solve
        if self._allows_qr(len(members)):
            return self._unscaled(self._exact_span(members, units, ridge**0.5).solve, members, units)
        gram = self.block(members, members) + ridge * np.eye(len(units))
        return self._unscaled(Span(gram / np.outer(units, units)).solve, members, units)

    def damped_solver(self, is_member: np.ndarray, ridge: float) -> Solve:
        """As `solver`, by QR. Where the equations have no solution, the answer goes far along a null direction."""
        members, units = self._scaled(is_member, ridge)
        if not len(members):
            return np.zeros_like
        return self._unscaled(self._exact_span(members, units, ridge**0.5 + DAMPING * units).solve, members, units)

    def are_nearly_dependent(self, is_member: np.ndarray) -> bool:
        """Whether the members' Gram matrix has lost most of its digits. Too many to tell cheaply count as not."""
        members, units = self._scaled(is_member, 0.0)
        if not (self.is_explicit and self._allows_qr(len(members))):
            return False
        return self._exact_span(members, units, 0.0).least_pivot < LEAST_PIVOT

    def _allows_qr(self, count: int) -> bool:
        return count**2 * self.samples <= EXACT_FLOPS and count * self.samples <= EXACT_ENTRIES

    def _scaled(self, is_member: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the members, and the units in which their system has a diagonal of 1."""
        members = np.flatnonzero(is_member)
        units = np.sqrt(self.norms[members] ** 2 + ridge)
        return members, np.where(units > 0, units, 1.0)

    def _unscaled(self, solve_scaled: Solve, members: np.ndarray, units: np.ndarray) -> Solve:
        def solve(rhs: np.ndarray) -> np.ndarray:
            solution = np.zeros(self.count)
            solution[members] = solve_scaled(rhs[members] / units) / units
            return solution

        return solve

    def _exact_span(self, members: np.ndarray, units: np.ndarray, damping: float | np.ndarray) -> Span:
        rows = self.rows[members].toarray() if self.is_sparse else self.rows[members]
        if self.centre is not None:
            rows -= np.outer(rows @ self.centre, self.centre)
        return ExactSpan((np.hstack((rows, damping * np.eye(len(rows)))) if np.any(damping) else rows) / units[:, None])

    def _iterative_solver(self, members: np.ndarray, units: np.ndarray, ridge: float) -> Solve:
        part, places = self, members
        if self.is_explicit:
            part = Frame(self.rows[members], units, units, self.target, self.centre)
            places = np.arange(len(members))
        padded = np.zeros(part.count)

        def product(x: np.ndarray) -> np.ndarray:
            padded[places] = x = x / units
            return (part.slopes(part.fitted(padded))[places] + ridge * x) / units

        matrix = LinearOperator((len(members),) * 2, product, dtype=np.float64)
        return lambda rhs: cg(matrix, rhs, rtol=CG_REDUCTION, maxiter=CG_STEPS)[0]
