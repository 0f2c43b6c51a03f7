"""A subset of the columns of a sparse matrix, for the Krylov solver that eliminates the other variables.

For the chosen columns J of A, the operator is B = A[:, J]. V is the generalised Jacobian of the projection onto the
cones, so the Newton system needs B'VB, which is the rows and columns J of A'VA. A `Product` is a function
product(x, out) that overwrites `out`. A `NormalProduct` is one plus a diagonal `shift`, which is 0 for a sparse matrix.
"""

from __future__ import annotations

from ..backends import Array, ConeKernels, Product, SpectralMatrix
from .base import NormalProduct, Operator
from .sparse import SparseOperator


def column_subset(A: SparseOperator, columns: Array) -> Operator:
    """Return the operator A[:, columns], for increasing `columns`. Its products are counted on A's counter.

    On the host the columns are copied. On a GPU, where memory is scarcer, the operator works on A itself.
    """
    # The padded operator calls A's own products, so only the copy needs to be given A's counter.
    if A.backend.on_device:
        return _ZeroPaddedColumns(A, columns)
    subset = A.take_columns(columns)
    subset.matvec_counter = A.matvec_counter
    return subset


class _ZeroPaddedColumns(Operator):
    """A[:, columns] without a copy: an input is padded with zeros to A's width, and an output is cut back."""

    has_expensive_diagonal = True  # as for A: it takes a pass of its own, which `normal_product` saves

    def __init__(self, A: SparseOperator, columns: Array) -> None:
        super().__init__(A.backend, (A.shape[0], len(columns)), A.entries)
        self._A = A
        self._columns = columns
        self._padded_input = A.backend.xp.zeros(A.shape[1])  # its other entries stay 0
        self._padded_output = A.backend.xp.zeros(A.shape[1])

    def matvec(self, x: Array, out: Array) -> None:
        self._padded_input[self._columns] = x
        self._A.matvec(self._padded_input, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        self._A.rmatvec(y, self._padded_output)
        self._padded_output.take(self._columns, out=out)

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        """Return the product with B'VB, and its diagonal."""
        normal, diagonal = self._A.normal_and_diagonal(cones, jacobian)
        return NormalProduct(self._restricted(normal.product)), diagonal[self._columns]

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> NormalProduct:
        """Return the product with B'VB."""
        return NormalProduct(self._restricted(self._A.normal_product(cones, jacobian).product))

    def _restricted(self, full_product: Product) -> Product:
        """Turn the product with A'VA into that with B'VB. A sparse matrix's `NormalProduct` has no shift."""

        def product(x: Array, out: Array) -> None:
            self._padded_input[self._columns] = x
            full_product(self._padded_input, self._padded_output)
            self._padded_output.take(self._columns, out=out)

        return product
