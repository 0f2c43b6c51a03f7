"""A dense matrix."""

from __future__ import annotations

from functools import cached_property

from ..backends import Array, Backend, ConeKernels, Spectral, on_device
from .base import LowRank, Normal, Operator


def square_root_rows(cones: ConeKernels, jacobian: Spectral, matrix: Array) -> LowRank:
    """Return A'VA as R'R."""
    rows = cones.root_rows(jacobian, matrix)
    return LowRank(cones.backend.xp.zeros(matrix.shape[1]), rows, len(rows))


def low_rank_normal(backend: Backend, matrix: LowRank) -> tuple[Normal, Array]:
    """Return the product with a low-rank matrix, and its diagonal."""
    xp = backend.xp
    signs = xp.ones(len(matrix.rows))
    signs[matrix.added :] = -1.0
    added, removed = matrix.rows[: matrix.added], matrix.rows[matrix.added :]
    diagonal = matrix.diagonal + xp.einsum("ij,ij->j", added, added) - xp.einsum("ij,ij->j", removed, removed)
    return Normal(backend.low_rank_product(matrix.rows, signs), matrix.diagonal), diagonal


class DenseOperator(Operator):
    def __init__(self, backend: Backend, matrix: Array) -> None:
        super().__init__(backend, matrix.shape, matrix.size)
        # A matrix in either order is used where it lies.
        self.lives_on_device = on_device(matrix)
        self._matrix = matrix if self.lives_on_device == backend.on_device else backend.asarray(matrix)
        self._kernels = backend.matrix(self._matrix)

    def matvec(self, x: Array, out: Array) -> None:
        self.tally.products += 1
        self._kernels.matvec(x, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        self.tally.products += 1
        self._kernels.rmatvec(y, out)

    @cached_property
    def _c_ordered(self) -> Array:
        return self.backend.asarray(self._matrix)

    def dense(self) -> Array:
        return self._c_ordered

    def diagonal(self) -> Array:
        return self.backend.xp.diag(self._matrix).copy()

    def normal(self, cones: ConeKernels, jacobian: Spectral) -> tuple[Normal, Array]:
        normal, diagonal = low_rank_normal(self.backend, self.low_rank(cones, jacobian))
        return normal._replace(product=self._counted(normal.product)), diagonal

    def low_rank(self, cones: ConeKernels, jacobian: Spectral) -> LowRank:
        return square_root_rows(cones, jacobian, self.dense())
