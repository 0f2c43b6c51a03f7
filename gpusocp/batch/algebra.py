"""A stack of dense matrices as one operator, and the Newton systems of such a stack."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

from ..algorithm.saddle import SaddleProblem
from ..backends import Array, SpectralMatrix
from ..backends.batch_scalars import BatchScalar
from ..cones.jacobian import spectral_times
from ..linsys import NewtonSolver, SolveStats
from ..linsys.base import AugmentedSolve
from ..operators import Operator


class MatrixStack(Operator):
    """One matrix for each of `count` problems, along the last axis, or one for all. Each multiplies a lone vector."""

    def __init__(self, kernels: Any, matrices: Array, count: int) -> None:
        super().__init__(kernels, matrices.shape[:2], matrices.size)
        self.matrices, self._kernels, self._count = matrices, kernels, count

    @property
    def batch_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.matrices.shape[2:]

    @cached_property
    def _pattern(self) -> Array:
        return self.matrices.any(axis=2)

    def _product(self, v: Array, transposed: bool) -> Array:
        self.matvec_counter.products += 1
        if v.ndim == 1:
            v = v[:, None] + self.backend.xp.zeros(self._count)
        return self._kernels.product(self.matrices, self._pattern, v, transposed)

    def times(self, x: Array) -> Array:
        return self._product(x, False)

    def transposed_times(self, y: Array) -> Array:
        return self._product(y, True)

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        return self.row_norms(left, right), right * abs(self.matrices * left[:, None]).max(axis=0)

    def row_norms(self, left: Array, right: Array) -> Array:
        return left * abs(self.matrices * right).max(axis=1)

    def scaled(self, left: Array, right: Array, spare: Any = None) -> MatrixStack:
        return MatrixStack(self._kernels, left[:, None] * self.matrices * right, self._count)

    def entrywise(self, function: Callable[[Array], Array]) -> MatrixStack:
        return MatrixStack(self._kernels, function(self.matrices), self._count)

    def diagonal(self) -> Array:
        places = self.backend.xp.arange(self.shape[0])
        return self.matrices[places, places]

    def select(self, kept: Array) -> MatrixStack:
        chosen = copy(self)
        chosen._count = len(kept)
        if self.matrices.shape[2] > 1:
            chosen.matrices = self.matrices.take(kept, axis=2)
        return chosen


class BatchNewtonSolver(NewtonSolver):
    """Factors every problem's system, with the equalities as rows of their own."""

    def __init__(self, problem: SaddleProblem, stats: SolveStats) -> None:
        super().__init__(problem.matrices, stats)
        self._problem: Any = problem

    def prepare(self, jacobian: SpectralMatrix, epsilon: BatchScalar) -> None:
        problem = self._problem
        P = problem.P and problem.P.matrices
        self._factored = problem.backend.factor(problem.A.matrices, P, problem.cones, jacobian, epsilon)

    def solve(self, rhs: Array, tolerance: BatchScalar) -> Array:
        xp, free = self.backend.xp, self.matrices.cones.free
        return self._factored(xp.concatenate((rhs, xp.zeros((free, rhs.shape[1])))))[: len(rhs)]

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: BatchScalar) -> AugmentedSolve:
        self.prepare(jacobian, epsilon)
        xp, A, cones, factored = self.backend.xp, self.matrices.A, self.matrices.cones, self._factored

        def solve(rx: Array, ry: Array) -> tuple[Array, Array, Array]:
            pull = spectral_times(cones, jacobian, ry)
            pull[: cones.free] = 0.0
            solution = factored(xp.concatenate((rx + A.transposed_times(pull), ry[: cones.free])))
            image = A.times(solution[: len(rx)])
            dy = spectral_times(cones, jacobian, image - ry)
            dy[: cones.free] = solution[len(rx) :]
            return solution[: len(rx)], dy, image

        return solve
