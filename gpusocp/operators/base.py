"""What the algorithm needs of A, P and H."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..backends import Array, Backend, ConeKernels, Product, SpectralMatrix


class DiagonalPlusLowRank(NamedTuple):
    """diag(diagonal) + R'R − S'S, where R is the first `n_added` of `rows` and S the rest."""

    diagonal: Array
    rows: Array
    n_added: int


class NormalProduct(NamedTuple):
    """A'VA as product(x) + shift·x. The shift is apart so that the Krylov kernels can fuse it with εI."""

    product: Product
    shift: Array | float = 0.0


class MatvecCounter:
    """Counts products. One with a matrix and one with its transpose count as two."""

    products = 0
    diagonals = 0  # of A'VA, from a sparse matrix's entries


class Operator:
    """A linear map on the vectors of one back end. One that does the work itself counts it on `matvec_counter`."""

    # Whether the entries are at hand. If not, `dense` costs a product per column.
    is_explicit = True
    # Whether the entries were given or computed on a GPU, so that the host has no copy of them.
    lives_on_device = False
    # Whether the diagonal of A'VA takes a pass over the entries, or products, of its own.
    has_expensive_diagonal = False
    # A stack of matrices has one more axis, along which its problems lie.
    batch_shape: tuple[int, ...] = ()

    def __init__(self, backend: Backend, shape: tuple[int, int], entries: int) -> None:
        self.backend = backend
        self.shape = shape
        self.entries = entries  # numbers read by one product
        self.matvec_counter = MatvecCounter()

    def _counted(self, normal_product: Product) -> Product:
        """Return a fused product with A'VA that counts as its two products."""
        matvec_counter = self.matvec_counter

        def product(x: Array, out: Array) -> None:
            matvec_counter.products += 2
            normal_product(x, out)

        return product

    def matvec(self, x: Array, out: Array) -> None:
        raise NotImplementedError

    def rmatvec(self, y: Array, out: Array) -> None:
        raise NotImplementedError

    def times(self, x: Array) -> Array:
        out = self.backend.xp.empty(self.shape[0])
        self.matvec(x, out)
        return out

    def transposed_times(self, y: Array) -> Array:
        out = self.backend.xp.empty(self.shape[1])
        self.rmatvec(y, out)
        return out

    def dense(self) -> Array:
        """Return the entries as a C-ordered matrix of the back end, which must not be changed."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """Return the diagonal of a positive semidefinite operator, or a positive estimate of it."""
        raise NotImplementedError

    @property
    def is_diagonal(self) -> bool:
        return False

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        """Return A'VA and its diagonal, or a positive estimate of that."""
        raise NotImplementedError

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> NormalProduct:
        """Return A'VA without its diagonal. Only an operator that `has_expensive_diagonal` is asked."""
        raise NotImplementedError

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        """Return A'VA with a dense row for each direction in which V is not 0."""
        raise NotImplementedError

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the size of each row and column of diag(left)·self·diag(right): its largest entry, or its norm."""
        raise NotImplementedError

    def row_norms(self, left: Array, right: Array) -> Array:
        return self.row_and_column_norms(left, right)[0]

    def scaled(self, left: Array, right: Array, spare: Any = None) -> Operator:
        """Return diag(left)·self·diag(right). `spare` is an earlier result, whose memory may be overwritten."""
        raise NotImplementedError

    def left_multiplied(self, row_map: Any, both_sides: bool = False) -> Operator:
        """Return row_map·self for a SciPy CSR array, or of a symmetric operator row_map·self·row_map'."""
        raise NotImplementedError

    def max_normal_rank(self, cones: ConeKernels) -> int:
        """The most rows that `normal_low_rank` can return."""
        return self.shape[0]
