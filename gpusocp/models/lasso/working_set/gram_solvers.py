"""Solvers for X_S'X_S + ridge·I, where X_S is a subset S of the columns of a Lasso's working set.

A `RestrictedDesign` holds the set's X, of shape (n, k), with its column `norms`, and forms blocks of X'X by
`gram_block`. A feature is named by its position in the set, and a mask `in_subset` marks S. The solvers serve polishing
(exact solves on a support), the Newton steps, and the projection of a dual point off unpenalised features. The public
ones take and return vectors of shape (k,), which are 0 outside S.

Where the back end's float64 is slow, the design's `precision` is float32: its inner products are then for columns
scaled to norm 1, they are factored in float32, and each solve is refined in float64. `precision.solver` returns to
float64 if that fails. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ....backends import Array, Solve
from ....linsys.gram_factor import GramCholesky
from ....linsys.span import RANK_CUTOFF, SpanBasis
from .gram_cache import Coupling
from .restricted_design import RestrictedDesign

# A pivot below this fraction of its column's norm leaves too few digits for a factorisation without pivoting.
MIN_RELATIVE_PIVOT = 1e-5
# In float32 the same holds for a pivot below this.
MIN_FLOAT32_PIVOT = 2e-3
# Such features are factored by QR, up to this many operations and this many entries.
MAX_QR_FLOPS = 2e9
MAX_QR_ENTRIES = 1 << 25
# This fraction of each column's norm, as a ridge, keeps dependent columns just within what QR resolves.
DAMPING = 2 * RANK_CUTOFF
# An iterative solve reduces the residual by this factor. That suffices, since each use corrects what the last one left.
CG_REDUCTION = 1e-2
# It stops after this many steps in any case.
CG_STEPS = 100


def refined_solver(
    design: RestrictedDesign,
    factor: GramCholesky,
    in_subset: Array,
    shifts: Array,
    priority: Array,
    factor_float64: Callable[[], Solve],
    coupling: Coupling | None = None,
) -> Solve:
    """Return a solver for X_S'X_S + diag(shifts), plus any `coupling`, on the S that the mask `in_subset` marks.

    While `design.precision` is float32, `factor` is updated in float32, with the features of high `priority` first, and
    its solutions are refined. Otherwise, and if that fails, the solver is the one that `factor_float64` returns.
    The three arrays have the shape (k,). A `coupling` is a matrix with a term of rank one for each group.
    """
    if not design.precision.is_float32:
        return factor_float64()
    scales = design.column_scales
    # `product` masks by multiplying, which would not remove an infinite shift outside S.
    shifts = np.where(in_subset, shifts, 0.0)

    def factor_float32() -> Solve:
        """Factor D⁻¹MD⁻¹, for the system's matrix M and D = diag(scales), or raise if its pivots are too small."""
        block = design.gram_block if coupling is None else partial(coupling.block, design.gram_block, scales)
        factor.update(block, in_subset, (shifts / scales**2).astype(np.float32), priority)
        # The columns have norm 1 here, so the pivots are relative already. A shift that overflowed leaves one infinite.
        if not ((factor.pivots > MIN_FLOAT32_PIVOT) & np.isfinite(factor.pivots)).all():
            raise np.linalg.LinAlgError("float32 cannot resolve these features")
        return factor.solve

    def product(x: Array) -> Array:
        result = design.rmatvec(design.matvec(x)) + shifts * x
        return in_subset * (result if coupling is None else result + coupling.times(x))

    solve = design.precision.solver(factor_float32, factor_float64, product, scales)
    return lambda rhs: solve(np.where(in_subset, rhs, 0.0))


def gram_solver(
    design: RestrictedDesign, in_subset: Array, size: int, ridge: float, priority: Array, factor: GramCholesky
) -> Solve:
    """Return a solver for X_S'X_S + ridge·I, which may be singular. The mask `in_subset` marks `size` features.

    The first choice is to update the Cholesky factor `factor` in place. It puts the features with a high `priority`
    first, since it stays valid up to the first that leaves S. If the columns are nearly dependent, pivoted QR is
    used, or pivoted Cholesky where that is too expensive. A system that is too large to factor gets CG.
    """
    if not design.is_worth_factoring(size):
        subset, scales = _subset_and_scales(design, in_subset, ridge)
        return _unscaled(design, _iterative_solver(design, subset, scales, ridge), subset, scales)
    shifts = design.xp.full(design.n_features, float(ridge))

    def factor_float64() -> Solve:
        """Return the first that applies of Cholesky with pivots large enough, pivoted QR, and pivoted Cholesky."""
        with suppress(np.linalg.LinAlgError):
            factor.update(design.gram_block, in_subset, shifts, priority)
            # `pivots` is the factor's diagonal, and `order` has the feature of each. Here the columns are not scaled.
            if (factor.pivots > MIN_RELATIVE_PIVOT * design.norms[factor.order]).all():
                return factor.solve
        subset, scales = _subset_and_scales(design, in_subset, ridge)
        if _allows_qr(design, size):
            return _unscaled(design, _qr(design, subset, scales, ridge).solve, subset, scales)
        matrix = (design.gram_block(subset, subset) + ridge * design.xp.eye(size)) / np.outer(scales, scales)
        return _unscaled(design, SpanBasis.of_gram(matrix).solve, subset, scales)

    return refined_solver(design, factor, in_subset, shifts, priority, factor_float64)


def damped_gram_solver(design: RestrictedDesign, in_subset: Array, ridge: float) -> Solve:
    """Return a solver for X_S'X_S + ridge·I by QR, with a tiny ridge more, for the S that `in_subset` marks.

    So where the equations have no solution, the result goes far along a null direction of X_S. Unlike
    `gram_solver`, this uses QR whatever it costs.
    """
    subset, scales = _subset_and_scales(design, in_subset, ridge)
    if not len(subset):  # QR needs at least one column
        return np.zeros_like
    return _unscaled(design, _qr(design, subset, scales, ridge, damping=DAMPING).solve, subset, scales)


def are_nearly_dependent(design: RestrictedDesign, in_subset: Array) -> bool:
    """Whether the Gram matrix of these features has lost most of its digits. False if it is expensive to tell."""
    subset, scales = _subset_and_scales(design, in_subset, ridge=0.0)
    # A design that is not explicit is an operator, each of whose columns would cost a product.
    if not (design.is_explicit and _allows_qr(design, len(subset))):
        return False
    return _qr(design, subset, scales, ridge=0.0).min_pivot < MIN_RELATIVE_PIVOT


def _allows_qr(design: RestrictedDesign, size: int) -> bool:
    return size**2 * design.n_samples <= MAX_QR_FLOPS and size * design.n_samples <= MAX_QR_ENTRIES


def _subset_and_scales(design: RestrictedDesign, in_subset: Array, ridge: float) -> tuple[Array, Array]:
    """Return the features of S, and the diagonal of the D that gives D⁻¹(X_S'X_S + ridge·I)D⁻¹ a unit diagonal."""
    subset = np.flatnonzero(in_subset)
    scales = np.sqrt(design.norms[subset] ** 2 + ridge)
    return subset, np.where(scales > 0, scales, 1.0)


def _unscaled(design: RestrictedDesign, solve_scaled: Solve, subset: Array, scales: Array) -> Solve:
    """Turn a solver for D⁻¹MD⁻¹ on `subset`, with D = diag(scales), into one for M on vectors over all features."""

    def solve(rhs: Array) -> Array:
        solution = design.xp.zeros(design.n_features)
        solution[subset] = solve_scaled(rhs[subset] / scales) / scales
        return solution

    return solve


def _qr(design: RestrictedDesign, subset: Array, scales: Array, ridge: float, damping: float = 0.0) -> SpanBasis:
    """Return pivoted QR factors of the rows of R = [D⁻¹X_S', √ridge·D⁻¹ + damping·I], with D = diag(scales).

    Their `solve` is for RR', which without damping is D⁻¹(X_S'X_S + ridge·I)D⁻¹. As RR' is not formed, they resolve
    twice the digits of a Cholesky factor.
    """
    rows = design.dense_rows(subset) / scales[:, None]
    if ridge or damping:
        rows = np.concatenate((rows, np.diag(ridge**0.5 / scales + damping)), axis=1)
    return SpanBasis.of_rows(rows)


def _iterative_solver(design: RestrictedDesign, subset: Array, scales: Array, ridge: float) -> Solve:
    """Return a rough solver by CG for D⁻¹(X_S'X_S + ridge·I)D⁻¹, with D = diag(scales), on vectors over S.

    Each solve returns the same buffer, which the next one overwrites.
    """
    backend = design.backend
    # Products are taken with `subset_design`, in which S has the `positions`. That is the whole design if it is an
    # operator (not `is_explicit`), whose columns cannot be picked out.
    subset_design = design
    positions: Array | slice = subset
    if design.is_explicit:
        # Only the products of the new design are used, so `scales` merely stands in for its norms and rounding errors.
        # Where the rows are stored uncentred, the products centre them by projecting off `intercept_direction`.
        rows = design.stored_rows(subset)
        subset_design = RestrictedDesign(
            backend,
            rows,
            norms=scales,
            product_rounding=scales,
            y=design.y,
            intercept_direction=design.intercept_direction,
        )
        positions = slice(None)
    coefficients = design.xp.zeros(subset_design.n_features)
    krylov = backend.krylov(len(subset))

    def solve(rhs: Array) -> Array:
        """Run CG from 0. The kernels add the ridge's diagonal to the product that is written to `krylov.Ap`."""
        no_preconditioner = np.ones_like(scales)
        krylov.start(rhs, ridge / scales**2, no_preconditioner, CG_REDUCTION * float(np.linalg.norm(rhs)))
        for step in range(1, CG_STEPS + 1):
            coefficients[positions] = krylov.direction / scales
            np.divide(subset_design.rmatvec(subset_design.matvec(coefficients))[positions], scales, out=krylov.Ap)
            krylov.cg_step()
            # Asking whether CG has ended waits for a device, so it is done only now and then.
            if step % backend.poll_interval == 0 and krylov.poll()[0]:
                break
        return krylov.solution

    return solve
