"""The features of a working set as vectors, with their inner products and least squares on any of them."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from ....backends import Array, Backend, ConeKernels, Solve, compressed, is_sparse
from ....backends.dense import submatrix
from ....linsys.gram_factor import GramCholesky
from ....linsys.span import RANK_CUTOFF, SpanBasis, extended_gram, row_inner_products
from ....operators import Operator, as_operator

# The Gram matrix is kept for up to this many features per sample. Beyond that, most of it would never be read.
GRAM_FEATURES_PER_SAMPLE = 4
# Sparse features are factored while that takes no more operations than this many for each entry, or very few.
FACTOR_FLOPS_PER_ENTRY, FACTORED_COUNT = 500, 400
# A pivot below this share of its column's norm leaves too few digits for a factorisation without pivoting.
MIN_RELATIVE_PIVOT = 1e-5
# Such features are factored by QR, up to this many operations and entries.
MAX_QR_FLOPS, MAX_QR_ENTRIES = 2e9, 1 << 25
# This share of each column's norm, as a ridge, keeps dependent columns just within what QR resolves.
DAMPING = 2 * RANK_CUTOFF
# An iterative solve gains this factor, in at most this many steps. Each use corrects what the last one left.
CG_REDUCTION, CG_STEPS = 1e-2, 100


class RestrictedDesign:
    """The features and y in some orthonormal basis: the samples, or one of the features' own span.

    `rows` has a row for each feature, and is dense, sparse or an `Operator`. Where rows cannot be stored centred,
    `centre` is the unit vector that they must be made orthogonal to. `rounding` is the error in each Xⱼ'u for ‖u‖ = 1.
    All are on `backend`.
    """

    def __init__(
        self, backend: Backend, rows: Any, norms: Array, rounding: Array, target: Array, centre: Array = None
    ) -> None:
        self.backend, self.xp, self.Xt = backend, backend.xp, rows
        self.norms, self.product_rounding, self.y, self.intercept_direction = norms, rounding, target, centre
        self.n_features, self.n_samples = rows.shape
        self.is_explicit, self.is_sparse = not isinstance(rows, Operator), is_sparse(rows)
        self.is_dense = self.is_explicit and not self.is_sparse
        # The Gram matrix of the first `known` features is in the corner of `gram`, which has room to grow.
        self.gram, self.n_gram_features = self.xp.empty((0, 0)), 0
        self.support_factor = GramCholesky(backend)

    def reuse_from(self, earlier: RestrictedDesign, kept: Array) -> None:
        """Take over what an earlier frame knew. Its features at the increasing positions `kept` come first here."""
        self.gram, self.n_gram_features = earlier.gram, earlier.n_gram_features
        if len(kept) == earlier.n_features:
            self.support_factor = earlier.support_factor
        else:
            known = kept[kept < earlier.n_gram_features]
            self.gram, self.n_gram_features = submatrix(earlier.gram, known, known), len(known)

    @cached_property
    def operator(self) -> Operator:
        """The rows as they are stored, which may not be centred."""
        return as_operator(self.backend, self.Xt)

    @cached_property
    def cones(self) -> ConeKernels:
        """A linear entry for each feature."""
        return self.backend.cones(0, self.n_features, np.empty(0))

    @cached_property
    def y_norm2(self) -> float:
        return float(self.y @ self.y)

    def _centred(self, vectors: Array) -> Array:
        return (
            vectors
            if self.intercept_direction is None
            else vectors - (vectors @ self.intercept_direction)[..., None] * self.intercept_direction
        )

    def rmatvec(self, dual: Array) -> Array:
        """Return X'u."""
        return self.Xt @ dual if self.is_dense else self.operator.times(self._centred(dual))

    def matvec(self, coefficients: Array) -> Array:
        """Return Xw."""
        return coefficients @ self.Xt if self.is_dense else self._centred(self.operator.transposed_times(coefficients))

    def _take(self, features: Array) -> Any:
        if self.is_sparse:
            return compressed.take_rows(self.Xt, features)
        return (self.Xt if self.is_dense else self.Xt.dense())[features]

    def dense_rows(self, features: Array) -> Array:
        """Return a new matrix of these features, centred."""
        rows = self._take(features)
        return self._centred(rows.toarray() if self.is_sparse else rows)

    def combine_rows(self, mixes: Any) -> Array:
        """Return the product of a CSR matrix and the centred rows, as a dense matrix."""
        rows = mixes @ (self.Xt if self.is_explicit else self.Xt.dense())
        return self._centred(rows.toarray() if self.is_sparse else rows)

    def _products(self, left: Any, right: Any) -> Array:
        products = (compressed.row_inner_products if self.is_sparse else row_inner_products)(left, right)
        if self.intercept_direction is not None:
            products -= np.outer(left @ self.intercept_direction, right @ self.intercept_direction)
        return products

    def is_worth_factoring(self, count: int) -> bool:
        """Whether a system on this many features is better factored than iterated on."""
        if not self.is_sparse:
            return self.is_explicit
        return count <= FACTORED_COUNT or count**3 / 3 <= FACTOR_FLOPS_PER_ENTRY * self.Xt.nnz

    def gram_block(self, left: Array, right: Array) -> Array:
        """Return the inner products of two lists of features."""
        count, known = self.n_features, self.n_gram_features
        if known < count:
            if count > GRAM_FEATURES_PER_SAMPLE * self.n_samples or not self.is_worth_factoring(count // 3):
                rows = self._take(left)
                return self._products(rows, rows if right is left else self._take(right))
            parts = slice(known), slice(known, count)
            old, new = (self.Xt[part] if self.is_dense else self._take(self.xp.arange(count)[part]) for part in parts)
            products = np.concatenate((self._products(new, old), self._products(new, new)), axis=1)
            self.gram, self.n_gram_features = extended_gram(self.gram, known, products), count
        return submatrix(self.gram, left, right)

    def gram_solver(self, in_set: Array, count: int, ridge: float, priority: Array, factor: GramCholesky) -> Solve:
        """Return a solver for the `count` members' X'X + ridge·I, which may be singular. It works over all features."""
        if self.is_worth_factoring(count):
            with suppress(np.linalg.LinAlgError):
                factor.update(self.gram_block, in_set, self.xp.full(self.n_features, ridge), priority)
                if (factor.pivots > MIN_RELATIVE_PIVOT * self.norms[factor.order]).all():
                    return factor.solve
        members, units = self._scaled(in_set, ridge)
        if not self.is_worth_factoring(count):
            solve = self._iterative_solver(members, units, ridge)
        elif self._allows_qr(count):
            solve = self._exact_span(members, units, ridge, 0.0).solve
        else:
            solve = SpanBasis.of_gram(
                (self.gram_block(members, members) + ridge * self.xp.eye(count)) / np.outer(units, units)
            ).solve
        return self._unscaled(solve, members, units)

    def damped_gram_solver(self, in_set: Array, ridge: float) -> Solve:
        """As `gram_solver`, by QR. Where the equations have no solution, the answer goes far along a null direction."""
        members, units = self._scaled(in_set, ridge)
        if not len(members):
            return np.zeros_like
        return self._unscaled(self._exact_span(members, units, ridge, DAMPING).solve, members, units)

    def are_nearly_dependent(self, in_set: Array) -> bool:
        """Whether the members' Gram matrix has lost most of its digits. Too many to tell cheaply count as not."""
        members, units = self._scaled(in_set, 0.0)
        if not (self.is_explicit and self._allows_qr(len(members))):
            return False
        return self._exact_span(members, units, 0.0, 0.0).min_pivot < MIN_RELATIVE_PIVOT

    def _allows_qr(self, count: int) -> bool:
        return count**2 * self.n_samples <= MAX_QR_FLOPS and count * self.n_samples <= MAX_QR_ENTRIES

    def _scaled(self, in_set: Array, ridge: float) -> tuple[Array, Array]:
        """Return the members, and the units in which their system has a diagonal of 1."""
        members = np.flatnonzero(in_set)
        units = np.sqrt(self.norms[members] ** 2 + ridge)
        return members, np.where(units > 0, units, 1.0)

    def _unscaled(self, solve_scaled: Solve, members: Array, units: Array) -> Solve:
        def solve(rhs: Array) -> Array:
            solution = self.xp.zeros(self.n_features)
            solution[members] = solve_scaled(rhs[members] / units) / units
            return solution

        return solve

    def _exact_span(self, members: Array, units: Array, ridge: float, damping: float) -> SpanBasis:
        rows = self.dense_rows(members) / units[:, None]
        if ridge or damping:
            rows = np.concatenate((rows, np.diag(ridge**0.5 / units + damping)), axis=1)
        return SpanBasis.of_rows(rows)

    def _iterative_solver(self, members: Array, units: Array, ridge: float) -> Solve:
        backend, part, places = self.backend, self, members
        if self.is_explicit:
            part, places = (
                RestrictedDesign(backend, self._take(members), units, units, self.y, self.intercept_direction),
                slice(None),
            )
        padded, work = self.xp.zeros(part.n_features), backend.krylov(len(members))

        def solve(rhs: Array) -> Array:
            work.start(rhs, ridge / units**2, np.ones_like(units), CG_REDUCTION * float(np.linalg.norm(rhs)))
            for step in range(1, CG_STEPS + 1):
                padded[places] = work.direction / units
                np.divide(part.rmatvec(part.matvec(padded))[places], units, out=work.Ap)
                work.cg_step()
                if step % backend.poll_interval == 0 and work.poll()[0]:
                    break
            return work.solution

        return solve
