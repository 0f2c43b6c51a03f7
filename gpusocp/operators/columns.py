"""Looking at and leaving out columns of a sparse matrix, without downloading one that lives on a GPU."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import Array, ConeKernels, Product, Spectral, to_host
from ..backends.cupy import resident
from .base import Normal, Operator
from .sparse import SparseOperator


def line_lengths(A: SparseOperator) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of entries in each row, and in each column."""
    matrix, by_rows = A.stored, A.stored.format == "csr"
    count = resident.bincount if A.lives_on_device else np.bincount
    along, across = np.diff(to_host(matrix.indptr)), count(matrix.indices, minlength=A.shape[by_rows])
    return (along, across) if by_rows else (across, along)


def columns_as_rows(A: SparseOperator, columns: np.ndarray) -> sp.csr_array:
    """Return these columns as the rows of a matrix on the host."""
    return resident.Columns(A.stored).as_rows(columns) if A.lives_on_device else sp.csr_array(A.stored[:, columns].T)


def column_subset(A: SparseOperator, columns: np.ndarray) -> Operator:
    """Return the operator of these columns, in increasing order. Its products count as those of A."""
    if A.lives_on_device:
        return _Padded(A, A.backend.asarray(columns))
    subset = SparseOperator(A.backend, A.stored[:, columns].sorted_indices())
    subset.tally = A.tally
    return subset


class _Padded(Operator):
    """Gives the other columns a 0, where a copy of the matrix would take the device's memory."""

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

    def normal(self, cones: ConeKernels, jacobian: Spectral) -> tuple[Normal, Array]:
        whole, diagonal = self._whole.normal(cones, jacobian)
        return Normal(self._padded(whole.product)), diagonal[self._columns]

    def _padded(self, whole: Product) -> Product:
        def product(x: Array, out: Array) -> None:
            self._wide[self._columns] = x
            whole(self._wide, self._image)
            self._image.take(self._columns, out=out)

        return product
