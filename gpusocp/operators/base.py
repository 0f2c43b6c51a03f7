"""`Operator`: all that the algorithm and the linear solvers ask of the problem's matrices A, P and H.

A is the constraint matrix, and P and H are the positive semidefinite quadratic terms in x and in y. Below, an operator
is called A and has the shape (m, n).

The semismooth Newton method solves systems with the *normal matrix* A'VA (Liang, Sun and Toh, (6.2), where A is
transposed). V, the `jacobian`, is the generalised Jacobian of the projection onto the cones, times the penalty σ. It is
positive semidefinite and block diagonal, with a block for each linear row and each cone, and `cones` has the kernels
that apply it. A `Product` is a function product(x, out) that overwrites `out`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..backends import Array, Backend, ConeKernels, Product, SpectralMatrix
from ..backends.placement import SparseArray


class DiagonalPlusLowRank(NamedTuple):
    """The n × n matrix diag(diagonal) + R'R − S'S, where R is the first `n_added` of `rows` and S is the rest."""

    diagonal: Array  # of shape (n,)
    rows: Array  # of shape (rank, n)
    n_added: int


class NormalProduct(NamedTuple):
    """The map x ↦ A'VAx, as product(x) + shift·x.

    The diagonal `shift` is kept apart so that the Krylov kernels can add it in one pass with the regularisation εI.
    """

    product: Product
    shift: Array | float = 0.0


class MatvecCounter:
    """The work done with one or more operators, which a result reports.

    Attributes
    ----------
    products : int
        The products with a matrix or its transpose. A product with A'VA counts as two.
    diagonals : int
        The diagonals of A'VA that were computed from a sparse matrix's entries.
    """

    def __init__(self) -> None:
        self.products = 0
        self.diagonals = 0


class Operator:
    """A linear map on the vectors of one back end. A subclass implements the methods that its uses need.

    Attributes
    ----------
    backend : Backend
        The back end that holds the vectors.
    shape : tuple of int
        (m, n).
    entries : int
        How many numbers one product reads, for estimates of cost.
    matvec_counter : MatvecCounter
        Where the operator counts its products. One that only wraps another leaves the counting to that one.
    is_explicit : bool
        Whether the entries are known. If not, `dense` costs a product for each column.
    lives_on_device : bool
        Whether the entries were given or computed on a GPU, so that the host has no copy of them.
    has_expensive_diagonal : bool
        Whether the diagonal of A'VA costs a pass over the entries, or products, beyond those for A'VA itself.
    batch_shape : tuple of int
        Empty for one matrix. For the matrices of a batch, the length of the extra last axis that holds the problems.
    """

    is_explicit = True
    lives_on_device = False
    has_expensive_diagonal = False
    batch_shape: tuple[int, ...] = ()

    def __init__(self, backend: Backend, shape: tuple[int, int], entries: int) -> None:
        self.backend = backend
        self.shape = shape
        self.entries = entries
        self.matvec_counter = MatvecCounter()

    def _counted(self, normal_product: Product) -> Product:
        """Wrap a fused product with A'VA, which bypasses `matvec` and `rmatvec`, so that it counts as two products."""
        matvec_counter = self.matvec_counter

        def product(x: Array, out: Array) -> None:
            matvec_counter.products += 2
            normal_product(x, out)

        return product

    def matvec(self, x: Array, out: Array) -> None:
        """Write A·x to `out`."""
        raise NotImplementedError

    def rmatvec(self, y: Array, out: Array) -> None:
        """Write A'y to `out`."""
        raise NotImplementedError

    def times(self, x: Array) -> Array:
        """Return A·x as a new vector."""
        out = self.backend.xp.empty(self.shape[0])
        self.matvec(x, out)
        return out

    def transposed_times(self, y: Array) -> Array:
        """Return A'y as a new vector."""
        out = self.backend.xp.empty(self.shape[1])
        self.rmatvec(y, out)
        return out

    def dense(self) -> Array:
        """Return the entries as a C-ordered matrix of the back end, which the caller must not change."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """Return the diagonal of a positive semidefinite operator, or a positive estimate of it."""
        raise NotImplementedError

    @property
    def is_diagonal(self) -> bool:
        """Whether the operator is known to be diagonal."""
        return False

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        """Return the product with A'VA, and its diagonal or a positive estimate of that, as a preconditioner."""
        raise NotImplementedError

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> NormalProduct:
        """Return the product with A'VA alone. Only an operator that `has_expensive_diagonal` needs this method."""
        raise NotImplementedError

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        """Return A'VA for a dense factorisation. In general it has a row for each direction in which V is not 0."""
        raise NotImplementedError

    def max_normal_rank(self, cones: ConeKernels) -> int:
        """Return the largest number of rows that `normal_low_rank` can return."""
        return self.shape[0]

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the norms of the rows and of the columns of diag(left)·A·diag(right), for equilibration.

        They are ∞-norms if the entries are known, and otherwise estimates of 2-norms. No factor may be negative.
        """
        raise NotImplementedError

    def row_norms(self, left: Array, right: Array) -> Array:
        """Return the first result of `row_and_column_norms`."""
        return self.row_and_column_norms(left, right)[0]

    def scaled(self, left: Array, right: Array, spare: Any = None) -> Operator:
        """Return diag(left)·A·diag(right). `spare` is an earlier result of this method, which may be overwritten."""
        raise NotImplementedError

    def left_multiplied(self, row_map: SparseArray, both_sides: bool = False) -> Operator:
        """Return L·A for the SciPy CSR array L = `row_map`, or with `both_sides` L·A·L' for a symmetric A."""
        raise NotImplementedError
