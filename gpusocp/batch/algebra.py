"""The linear algebra of a chunk of problems: their dense matrices as one operator, and their Newton systems.

The problems lie along the last axis of every array. A vector has the shape (size, n_problems). A stack of matrices has
the shape (rows, columns, n_problems), or (rows, columns, 1) if all problems share one matrix. A `BatchScalar` is a host
array with an entry for each problem. The back end here is the one for batches, which adds `product` and `factor` to the
usual kernels. `chunk` builds the operators, and `stepping` and the batched gradients use the Newton solver.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, cast

from ..algorithm.saddle import SaddleProblem
from ..backends import Array, Backend, Solve, SpectralMatrix
from ..backends.batch_scalars import BatchScalar
from ..backends.numpy.batch import BatchCones, NumpyBatch
from ..cones.jacobian import spectral_times
from ..linsys import NewtonSolver, SolveStats
from ..linsys.base import AugmentedSolve
from ..operators import Operator


class MatrixStack(Operator):
    """An operator that multiplies each problem's vector by that problem's matrix M.

    Attributes
    ----------
    matrices
        The stack, of shape (rows, columns, n_problems) or (rows, columns, 1).
    """

    def __init__(self, backend: Backend, matrices: Array, n_problems: int) -> None:
        rows, columns, _ = matrices.shape
        super().__init__(backend, (rows, columns), matrices.size)
        self.matrices = matrices
        self._n_problems = n_problems

    @property
    def batch_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        """(n_problems,), or (1,) for a shared matrix."""
        return self.matrices.shape[2:]

    @cached_property
    def _pattern(self) -> Array:
        """The mask of the entries that are nonzero in any problem, by which a kernel can skip the others."""
        return cast(Array, self.matrices.any(axis=2))

    def _product(self, v: Array, transposed: bool) -> Array:
        """Return M·v or M'·v for each problem. A v of one axis is taken as the same vector for all."""
        self.matvec_counter.products += 1
        if v.ndim == 1:
            # Adding zeros makes a real column for each problem, where broadcasting would only make a view.
            v = v[:, None] + self.backend.xp.zeros(self._n_problems)
        return cast(NumpyBatch, self.backend).product(self.matrices, self._pattern, v, transposed)

    def times(self, x: Array) -> Array:
        return self._product(x, transposed=False)

    def transposed_times(self, y: Array) -> Array:
        return self._product(y, transposed=True)

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the ∞-norms of the rows and of the columns of diag(left)·M·diag(right), for each problem."""
        return self.row_norms(left, right), right * abs(self.matrices * left[:, None]).max(axis=0)

    def row_norms(self, left: Array, right: Array) -> Array:
        """Return the ∞-norms of the rows of diag(left)·M·diag(right), for each problem."""
        return left * abs(self.matrices * right).max(axis=1)

    def scaled(self, left: Array, right: Array, spare: Any = None) -> MatrixStack:
        """Return diag(left)·M·diag(right) as a new stack. The memory of `spare` is not reused."""
        return MatrixStack(self.backend, left[:, None] * self.matrices * right, self._n_problems)

    def entrywise(self, function: Callable[[Array], Array]) -> MatrixStack:
        """Return a new stack with `function` applied to the entries."""
        return MatrixStack(self.backend, function(self.matrices), self._n_problems)

    def diagonal(self) -> Array:
        """Return the diagonal of each square matrix, as a column."""
        index = self.backend.xp.arange(self.shape[0])
        return self.matrices[index, index]

    def select(self, problems: Array) -> MatrixStack:
        """Return the stack of the problems with these indices, which shares this one's counter of products."""
        # A cached `_pattern` is copied too. It may then mark too many entries, which costs only time.
        selected = copy(self)
        selected._n_problems = len(problems)
        if self.matrices.shape[2] > 1:  # a shared matrix stays as it is
            selected.matrices = self.matrices.take(problems, axis=2)
        return selected


class BatchNewtonSolver(NewtonSolver):
    """Solves (P + εI + A'VA)·dx = r, which is (6.2) of Liang, Sun and Toh, for each problem by dense LU.

    V, the argument `jacobian`, is block diagonal, and A has the shape (m, n). The first `cones.free` rows of A are the
    equalities E, and G is the rest. The weights V_E of the equalities are huge, and multiplied out they would swamp all
    else. So their multipliers stay unknowns, and the matrix that is factored is

        [P + εI + G'V_G·G     E'  ] [ dx ]
        [       E          −V_E⁻¹ ] [dy_E].

    A problem whose matrix is singular gets a solution that is not finite, and does not disturb the others.
    """

    def __init__(self, problem: SaddleProblem, stats: SolveStats) -> None:
        super().__init__(problem.matrices, stats)
        self._solve_factored: Solve  # set by `prepare`

    def prepare(self, jacobian: SpectralMatrix, epsilon: BatchScalar) -> None:
        """Factor each problem's matrix for this V and ε."""
        A = cast(MatrixStack, self.matrices.A).matrices
        P = None if self.matrices.P is None else cast(MatrixStack, self.matrices.P).matrices
        cones = cast(BatchCones, self.matrices.cones)
        # The back end forms and factors the matrices of the class docstring, and returns rhs ↦ (dx, dy_E).
        self._solve_factored = cast(NumpyBatch, self.backend).factor(A, P, cones, jacobian, epsilon)

    def solve(self, rhs: Array, tolerance: BatchScalar) -> Array:
        """Return dx for the right-hand side (rhs, 0). There is no refinement, so `tolerance` is not used."""
        xp = self.backend.xp
        n, n_problems = rhs.shape
        zeros = xp.zeros((self.matrices.cones.free, n_problems))
        return self._solve_factored(xp.concatenate((rhs, zeros)))[:n]

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: BatchScalar) -> AugmentedSolve:
        """Factor, and return (rx, ry) ↦ (dx, dy, A·dx) for (P + εI)·dx + A'dy = rx, A·dx − V⁻¹dy = ry.

        Only dy_G is eliminated, which leaves the matrix of the class docstring. `spectral_times(cones, V, v)` is V·v.
        """
        self.prepare(jacobian, epsilon)
        # The function keeps these factors, even if a later `prepare` replaces the attribute.
        solve_factored = self._solve_factored
        xp = self.backend.xp
        A = self.matrices.A
        cones = self.matrices.cones
        n = A.shape[1]
        n_equalities = cones.free

        def solve(rx: Array, ry: Array) -> tuple[Array, Array, Array]:
            """Solve for (dx, dy_E) with the right-hand side (rx + G'V_G·ry_G, ry_E). Then dy_G = V_G(G·dx − ry_G)."""
            V_ry = spectral_times(cones, jacobian, ry)
            # With these zeros the product with A' is G'V_G·ry_G, and the huge V_E does not enter it.
            V_ry[:n_equalities] = 0.0
            solution = solve_factored(xp.concatenate((rx + A.transposed_times(V_ry), ry[:n_equalities])))
            dx = solution[:n]
            A_dx = A.times(dx)
            dy = spectral_times(cones, jacobian, A_dx - ry)
            dy[:n_equalities] = solution[n:]
            return dx, dy, A_dx

        return solve
