"""The presolve stage that changes variables so that nearly dependent columns of A become orthogonal.

A fit to Unix times, or to powers of the year, has columns that agree in their leading digits. No scaling helps, and the
Newton matrix squares their condition number, so the directions that tell them apart would be lost.

The stage substitutes x = Tx̂ in min ½x'Px + q'x subject to Ax + s = b, which gives Â = AT, q̂ = T'q and P̂ = T'PT, and
leaves b, s and the multiplier y alone. A has shape (m, n). T is the identity except on k chosen columns, where it is
R⁻¹ for an upper triangular R that comes from their QR factorisation. A column's *distance* is that from the span of the
columns before it, relative to its length. `PresolvePipeline` calls `Whitening.find`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, qr, solve_triangular

from ...algorithm.saddle import Point, SaddleProblem
from ...backends import Array, Backend, HostArray
from ...operators import Operator, StoredOperator, as_operator
from .ruiz import RuizScaling

# Only columns that fill this fraction of the rows, and have this many entries, are mixed: that adds few nonzeros.
MIN_COLUMN_DENSITY = 0.05
MIN_COLUMN_ENTRIES = 3
# The search is skipped beyond this many such columns, or this many operations.
MAX_COLUMNS = 100
MAX_FLOPS = 5e8
# After a failed run the search is aggressive, and may take a few seconds.
AGGRESSIVE_FLOPS = 1e10
# A column is nearly dependent if its distance is between these two. Above the first the Newton matrix copes, and below
# the second the distance is only rounding.
NEARLY_DEPENDENT = 1e-4
DEPENDENT = 1e-14
# Once there is such a column, all columns with a distance of at most this are changed with it.
WELL_APART = 0.1


def _candidate_columns(A: StoredOperator, aggressive: bool) -> Array | None:
    """Return the indices of the columns that are dense enough to mix, or None if there are too few or too many.

    A QR factorisation of k columns takes about m·k² operations. `aggressive` raises the limits on k and on that count.
    """
    m = A.shape[0]
    columns = A.backend.xp.flatnonzero(A.column_nnz() >= max(MIN_COLUMN_DENSITY * m, MIN_COLUMN_ENTRIES))
    # An aggressive search stops at m columns, since any more must be exactly dependent in A.
    max_columns = m if aggressive else MAX_COLUMNS
    max_flops = AGGRESSIVE_FLOPS if aggressive else MAX_FLOPS
    if not 1 < len(columns) <= max_columns or m * len(columns) ** 2 > max_flops:
        return None
    return columns


def _whitening_factor(backend: Backend, block: Array) -> tuple[HostArray, HostArray, HostArray, int] | None:
    """Factor the columns of `block`, or return None if none of them is nearly dependent.

    With its columns scaled to length 1 and pivoted, block = Q·[[R₁₁, R₁₂], [0, R₂₂]], where the first group is well
    apart. Exactly dependent columns are left out. For R = [[I, R₁₁⁻¹R₁₂], [0, R₂₂]], block·R⁻¹ = Q·diag(R₁₁, I): the
    first group is unchanged, and the second is orthonormal and orthogonal to the first.

    Return R, the indices of its columns in `block`, the lengths of all columns, and the size of the first group.
    """
    # A pivoted Cholesky factorisation of the Gram matrix settles the usual case, and only that small matrix leaves a
    # GPU. Its pivots are the squared distances, so it is too inaccurate to give R itself.
    gram = backend.to_host(block.T @ block)
    lengths = np.sqrt(gram.diagonal())
    _, _, gram_rank, _ = lapack.dpstrf(gram / lengths / lengths[:, None], tol=NEARLY_DEPENDENT**2)
    if gram_rank == len(gram):
        return None

    R, order = qr(backend.to_host(block) / lengths, mode="r", pivoting=True)
    distances = np.abs(R.diagonal())  # in decreasing order
    rank = int((distances > DEPENDENT).sum())
    # The Gram matrix cannot tell nearly from exactly dependent columns. If all were of the second kind, none is left.
    if distances[rank - 1] > NEARLY_DEPENDENT:
        return None
    R = R[:rank, :rank]
    n_apart = int((distances > WELL_APART).sum())
    R[:n_apart, n_apart:] = solve_triangular(R[:n_apart, :n_apart], R[:n_apart, n_apart:])
    R[:n_apart, :n_apart] = np.eye(n_apart)
    return R, order[:rank], lengths, n_apart


def _dense(matrix: Any) -> HostArray:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _on_host(matrix: Operator) -> Any:
    """Return a NumPy or SciPy array. `Whitening.find` has checked that the entries are stored."""
    return cast(StoredOperator, matrix).host


def _on_backend(backend: Backend, matrix: Any) -> Operator:
    if sp.issparse(matrix):
        matrix = matrix.tocsr().sorted_indices()
    return as_operator(backend, matrix)


class Whitening:
    """The change of variables x = Tx̂. `data` is the problem in x̂."""

    @classmethod
    def find(cls, data: SaddleProblem, scaling: RuizScaling, aggressive: bool) -> Whitening | None:
        """Return the stage if A has nearly dependent dense columns. `aggressive` allows a much longer search.

        The search is on `scaling.data`, the equilibrated form of `data`, since one large row would make all columns
        look alike. The change is made to `data` itself, whose last digits have not been rounded by scaling.
        """
        backend = data.backend
        xp = backend.xp
        A = scaling.data.A
        P = scaling.data.P
        # The search needs the entries, which only a `StoredOperator` has.
        if not (isinstance(A, StoredOperator) and (P is None or isinstance(P, StoredOperator))):
            return None
        columns = _candidate_columns(A, aggressive)
        if columns is None:
            return None
        block = A.dense_columns(columns)
        if P is not None:
            # Curvature tells columns apart too. These rows add diag(P) to the Gram matrix, as in the Newton matrix.
            # The diagonal may stand in for P, since any invertible R gives an equivalent problem.
            block = xp.vstack([block, xp.diag(xp.sqrt(xp.abs(P.diagonal()[columns])))])
        factor = _whitening_factor(backend, block)
        if factor is None:
            return None
        R, order, lengths, n_apart = factor
        # R belongs to columns of length 1. For those of `data` it is Λ⁻¹RΛ, where Λ holds their unscaled lengths.
        # `scaling.columns` has the factor by which equilibration multiplied each column.
        lengths = (lengths / backend.to_host(scaling.columns[columns]))[order]
        return cls(data, backend.to_host(columns)[order], R * lengths / lengths[:, None], n_apart)

    def __init__(self, data: SaddleProblem, columns: HostArray, R: HostArray, n_apart: int) -> None:
        """Form the new problem on the host, with T = R⁻¹ on the k given `columns`.

        R has shape (k, k), and its first `n_apart` columns are those of the identity, so only the others change A.
        """
        backend = data.backend
        n = len(data.q)
        self._backend = backend
        self._host_R_inverse = solve_triangular(R, np.eye(len(R)))
        self._columns = backend.asarray(columns)
        self._R_inverse = backend.asarray(self._host_R_inverse)
        self._R = backend.asarray(R)

        # T = diag(is_unchanged) + select'·mixing·select_changed, where the selections are rows of the identity.
        is_unchanged = np.ones(n)
        is_unchanged[columns[n_apart:]] = 0.0
        select = sp.eye_array(n, format="csr")[columns]
        select_changed = select[n_apart:]
        mixing = self._host_R_inverse[:, n_apart:]

        A = _on_host(data.A)
        # Nearly all digits cancel in this product, so it is formed in extended precision where there is one.
        new_columns = (_dense(A[:, columns]).astype(np.longdouble) @ mixing).astype(np.float64)
        A = A @ sp.diags_array(is_unchanged) + sp.csr_array(new_columns) @ select_changed
        A = _on_backend(backend, A)
        P = None
        if data.P is not None:
            T = sp.diags_array(is_unchanged) + select.T @ sp.csr_array(mixing) @ select_changed
            # Unlike A, P needs no extended precision: the search counted diag(P) as part of each column, so the
            # summands here are no larger in order than the diagonal of the new Newton matrix.
            P = T.T @ _on_host(data.P) @ T
            # Rounding leaves the product slightly asymmetric.
            P = 0.5 * (P + P.T)
            P = _on_backend(backend, P)
        q, _ = self.presolve_vectors(data.q, data.b)
        self.data = replace(data, q=q, A=A, P=P)

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Return q̂ = T'q, formed on the host in extended precision, and b."""
        q = q.copy()
        mixed = self._backend.to_host(q[self._columns]).astype(np.longdouble) @ self._host_R_inverse
        q[self._columns] = self._backend.asarray(mixed.astype(np.float64))
        return q, b

    def _with_x_multiplied(self, matrix: Array, point: Point) -> Point:
        x = point.x.copy()
        x[self._columns] = matrix @ x[self._columns]
        return point._replace(x=x)

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        """Return the point or direction with x = Tx̂."""
        return self._with_x_multiplied(self._R_inverse, point)

    def presolve_point(self, point: Point) -> Point:
        """Return the point with x̂ = T⁻¹x."""
        return self._with_x_multiplied(self._R, point)
