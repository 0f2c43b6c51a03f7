"""Three ways to solve with H + shift·I, for a symmetric H (n, n), each of which also tests that it is definite.

The trust region's `MultiplierSearch` solves such systems for a few shifts, and `FactorisationCost` chooses the way: a
dense Cholesky factorisation, a sparse LDL' factorisation, or diagonally scaled conjugate gradients (CG). Rescaling
single variables does not affect the accuracy of any of them, whereas it does affect that of a Krylov basis.

The variable scales d (n,) are |diag(H)|, or an estimate of it. Wherever H + shift·I is definite they bound the entries:
|Hᵢⱼ| ≤ √((dᵢ + shift)(dⱼ + shift)). The matrix that is actually solved with is

    M = H + shift·I + rounding·diag(d),

where `rounding` is the relative error of a factorisation. The last term restores what rounding could take from the
diagonal, so that curvature within rounding of 0 counts as 0, and not as negative.
"""

from __future__ import annotations

import math

import numpy as np
import qdldl
import scipy.sparse as sp

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...backends import Array, Solve
from ...linsys import SolveStats
from ...linsys.cg import conjugate_gradients
from ...linsys.dense import add_to_diagonal
from ...linsys.lanczos import random_vector
from ...operators import DenseOperator, Operator, SparseOperator
from ...operators.implicit import random_signs
from .curvature import MISS_PROBABILITY, STEPS_PER_DIMENSION
from .precise_product import precise_dense_product, precise_sparse_product

# A computed factorisation is exact for a matrix whose entries are off by about this many roundings, times √n.
FACTORISATION_ROUNDINGS = 2.0
# The random products in each round of estimating an operator's scales. A round halves the logarithm of their error.
PROBES_PER_ROUND = (4, 4, 4, 4, 4, 4, 8, 16)
# CG reduces the scaled residual r by this factor, which leaves r'M⁻¹r small whatever the condition number.
CG_REDUCTION = 1e-8
# One CG solve may take this many steps beyond STEPS_PER_DIMENSION·n. With few unknowns and a wide spectrum, rounding
# delays CG far more than usual.
CG_STEPS = 20_000


class OutOfSteps(Exception):
    """Conjugate gradients have used all the steps that they were allowed."""


class ShiftedSystem:
    """A way to solve with M for any shift. The module's docstring defines M, `variable_scales` (d) and `rounding`."""

    def __init__(self, H: Operator, variable_scales: Array) -> None:
        self._H = H
        self._backend = H.backend
        self.variable_scales = variable_scales
        self.rounding = FACTORISATION_ROUNDINGS * math.sqrt(H.shape[0]) * UNIT_ROUNDOFF

    def solver(self, shift: float) -> Solve:
        """Return rhs ↦ M⁻¹·rhs. Either this call or a solve raises `LinAlgError` if M is not positive definite."""
        raise NotImplementedError

    def precise_product(self, x: Array, shift: float) -> Array | None:
        """Return Hx with far less rounding than a plain product has, or None if the entries of H are not at hand.

        `shift` must be one at which M is definite. It serves only to bound the entries of H.
        """
        return None


class DenseShiftedSystem(ShiftedSystem):
    """Solves by a dense Cholesky factorisation on the back end, computed afresh for each shift."""

    def __init__(self, H: DenseOperator) -> None:
        super().__init__(H, abs(H.diagonal()))

    def solver(self, shift: float) -> Solve:
        """Factor M and return rhs ↦ M⁻¹·rhs, or raise `LinAlgError` if M is not positive definite."""
        matrix = self._H.dense().copy()
        add_to_diagonal(matrix, shift + self.rounding * self.variable_scales)
        return self._backend.cholesky(matrix)

    def precise_product(self, x: Array, shift: float) -> Array:
        return precise_dense_product(self._backend, self._H.dense(), self.variable_scales + shift, x)


class SparseShiftedSystem(ShiftedSystem):
    """Solves by QDLDL's sparse LDL' factorisation without pivoting, which runs on the host whatever the back end."""

    def __init__(self, H: SparseOperator) -> None:
        """Store the upper triangle of H, whose diagonal `solver` overwrites for each shift."""
        super().__init__(H, abs(H.diagonal()))
        self._matrix = sp.csr_array(H.host)  # H on the host, wherever its products run
        # The identity makes every diagonal entry a stored one. After sorting, it is the last entry of its column.
        self._upper = sp.csc_matrix(sp.triu(self._matrix, 1) + sp.eye_array(H.shape[0]))
        self._upper.sort_indices()
        diagonal = self._matrix.diagonal()
        self._unshifted_diagonal = diagonal + self.rounding * abs(diagonal)
        self._factorisation: qdldl.Solver | None = None

    def solver(self, shift: float) -> Solve:
        """Factor M and return rhs ↦ M⁻¹·rhs, or raise `LinAlgError` if M is not positive definite.

        Later calls reuse the ordering and overwrite the factor, so only the latest returned function is valid.
        """
        backend = self._backend
        upper = self._upper
        diagonal_positions = upper.indptr[1:] - 1
        upper.data[diagonal_positions] = self._unshifted_diagonal + shift
        try:
            if self._factorisation is None:
                self._factorisation = qdldl.Solver(upper, upper=True)
            else:
                self._factorisation.update(upper, upper=True)
        except (RuntimeError, ValueError) as error:  # QDLDL raises these for a zero pivot
            raise np.linalg.LinAlgError(str(error)) from None
        factorisation = self._factorisation
        # M is positive definite exactly if all of D is positive. The test is written so that a NaN fails it too.
        pivots = factorisation.factors()[1]  # of (L, diag(D), permutation)
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return lambda rhs: backend.asarray(factorisation.solve(backend.to_host(rhs)))

    def precise_product(self, x: Array, shift: float) -> Array:
        backend = self._backend
        bounds = backend.to_host(self.variable_scales + shift)
        return backend.asarray(precise_sparse_product(self._matrix, bounds, backend.to_host(x)))


class IterativeShiftedSystem(ShiftedSystem):
    """Solves by CG on SMS, where the scaling S = diag(d + shift)^(−½) brings the diagonal to about 1 or less."""

    def __init__(self, H: Operator, diagonal: Array | None, stats: SolveStats, max_steps: float) -> None:
        """Take the `diagonal` (n,) of H, or None to estimate it. All solves together may take `max_steps` steps."""
        super().__init__(H, _estimate_variable_scales(H) if diagonal is None else abs(diagonal))
        self._stats = stats
        self._steps_left = max_steps
        self._least_definite_shift = math.inf  # M is known to be definite for this shift and all larger ones

    def solver(self, shift: float) -> Solve:
        """Return rhs ↦ M⁻¹·rhs, after a randomised test that M is positive definite unless that is known.

        The test can miss a negative eigenvalue with a small chance, MISS_PROBABILITY. d + shift must be positive.
        The test and the solves raise `LinAlgError` if they meet curvature ≤ 0, and `OutOfSteps` if CG takes too long.
        """
        scaling = (self.variable_scales + shift) ** -0.5
        added_diagonal = shift + self.rounding * self.variable_scales
        if shift < self._least_definite_shift:
            # As long as CG meets only positive curvature, its residual keeps its component along every eigenvector of
            # negative eigenvalue. In a random vector such a component is below ε/√n of the norm only with a chance of
            # about ε. So reducing the residual that far shows definiteness, with ε = MISS_PROBABILITY.
            order = len(scaling)
            reduction = MISS_PROBABILITY / math.sqrt(order)
            self._solve_scaled(scaling, added_diagonal, random_vector(self._backend, order), reduction)
            self._least_definite_shift = shift
        return lambda rhs: scaling * self._solve_scaled(scaling, added_diagonal, scaling * rhs, CG_REDUCTION)

    def _solve_scaled(self, scaling: Array, added_diagonal: Array, rhs: Array, reduction: float) -> Array:
        """Solve SMS·v = rhs by CG, to a residual of `reduction`·‖rhs‖, and return v. All vectors have shape (n,).

        S = diag(scaling) and M = H + diag(added_diagonal). It raises `LinAlgError` on curvature ≤ 0, and `OutOfSteps`
        at this solve's limit on steps or at that of all solves together.
        """
        backend = self._backend
        stats = self._stats

        def scaled_product(direction: Array) -> Array:
            """Return SMS·direction, and count it as one step against the limits on steps and time."""
            if self._steps_left <= 0:
                raise OutOfSteps
            stats.check_time()
            stats.krylov_steps += 1
            self._steps_left -= 1
            unscaled = scaling * direction
            product = self._H.times(unscaled)
            product += added_diagonal * unscaled
            product *= scaling
            return product

        tolerance = reduction * math.sqrt(backend.dots((rhs, rhs))[0])
        max_steps = CG_STEPS + STEPS_PER_DIMENSION * len(scaling)
        solution, is_solved, is_definite = conjugate_gradients(backend, scaled_product, rhs, tolerance, max_steps)
        if not is_definite:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        if not is_solved:
            raise OutOfSteps
        return solution


def _estimate_variable_scales(H: Operator) -> Array:
    """Return d (n,) such that the rows of SHS have norms near 1, for S = diag(d)^(−½), from products with H alone.

    This is the matrix-free equilibration of Bradley and Murray. For a vector z of random signs, the mean of (SHSz)ᵢ² is
    the squared norm of row i. Each round estimates those norms, and multiplies d by them. A zero row gets dᵢ = 0.
    A few probes are enough, since d serves only to precondition CG and to estimate the size of rounding errors.
    """
    xp = H.backend.xp
    order = H.shape[0]
    probes = iter(random_signs(H.backend, order, sum(PROBES_PER_ROUND)))  # each is a vector (n,) of ±1
    variable_scales = xp.ones(order)
    for n_probes in PROBES_PER_ROUND:
        scaling = variable_scales**-0.5
        sum_of_squares = sum((scaling * H.times(scaling * next(probes))) ** 2 for _ in range(n_probes))
        row_norms = xp.sqrt(sum_of_squares / n_probes)
        # A zero row keeps d = 1 during the rounds, so that S stays finite, and gets its 0 only at the end.
        variable_scales *= xp.where(row_norms > 0, row_norms, 1.0)
    return variable_scales * (row_norms > 0)
