"""Leaving out columns of a sparse matrix."""

from __future__ import annotations

from ..backends import Array, ConeKernels, Product, SpectralMatrix
from .base import NormalProduct, Operator
from .sparse import SparseOperator


def column_subset(A: SparseOperator, columns: Array) -> Operator:
    """Return the operator of these columns, in increasing order. Its products count as those of A."""
    if A.backend.on_device:
        return _Padded(A, columns)
    subset = A.take_columns(columns)
    subset.matvec_counter = A.matvec_counter
    return subset


class _Padded(Operator):
    """Gives the other columns a 0, where a copy of the matrix would take the device's memory."""

    has_expensive_diagonal = True

    def __init__(self, whole: Operator, columns: Array) -> None:
        super().__init__(whole.backend, (whole.shape[0], len(columns)), whole.entries)
        self._whole, self._columns = whole, columns
        self._wide, self._image = (whole.backend.xp.zeros(whole.shape[1]) for _ in range(2))

    def matvec(self, x: Array, out: Array) -> None:
        self._wide[self._columns] = x
        self._whole.matvec(self._wide, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        self._whole.rmatvec(y, self._image)
        self._image.take(self._columns, out=out)

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        whole, diagonal = self._whole.normal_and_diagonal(cones, jacobian)
        return NormalProduct(self._padded(whole.product)), diagonal[self._columns]

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> NormalProduct:
        return NormalProduct(self._padded(self._whole.normal_product(cones, jacobian).product))

    def _padded(self, whole: Product) -> Product:
        def product(x: Array, out: Array) -> None:
            self._wide[self._columns] = x
            whole(self._wide, self._image)
            self._image.take(self._columns, out=out)

        return product
