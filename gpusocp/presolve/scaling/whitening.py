"""Changing variables so that nearly dependent columns of A become orthogonal.

A fit to Unix times, or to powers of the year, has columns that agree in their leading digits. No scaling helps, and the
Newton matrix squares their condition number, so the directions that tell them apart would be lost.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, qr, solve_triangular

from ...algorithm.saddle import Point, SaddleProblem
from ...backends import Array
from ...operators import StoredOperator, as_operator
from .ruiz import RuizScaling

# Only columns that fill this share of the rows, and have this many entries, are mixed: that adds few nonzeros.
FULL_SHARE, LEAST_ENTRIES = 0.05, 3
# The search is skipped beyond this many such columns, or this many operations...
MAX_COLUMNS, MAX_FLOPS = 100, 5e8
# ...except after a failure, when it may take a few seconds.
AGGRESSIVE_FLOPS = 1e10
# A column is nearly dependent if its distance from the span of the others is between these shares of its length. Above
# them the Newton matrix copes, and below them the distance is only rounding.
NEARLY_DEPENDENT, DEPENDENT = 1e-4, 1e-14
# Once there is such a column, all that are nearer than this to the others are changed with it.
WELL_APART = 0.1


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _on_host(matrix: Any) -> Any:
    return None if matrix is None else matrix.host


class Whitening:
    """x = T·z, where T is the identity except on a few columns."""

    @classmethod
    def find(cls, data: SaddleProblem, scaling: RuizScaling, aggressive: bool) -> Whitening | None:
        """Search the equilibrated data, since one large row would make all columns look alike.

        The change itself is made to `data`, whose last digits scaling has not yet rounded. It is made on the host,
        but a GPU sends only the inner products of the columns unless there is a change to make.
        """
        A, P, backend, xp = scaling.data.A, scaling.data.P, data.backend, data.backend.xp
        if not (isinstance(A, StoredOperator) and (P is None or isinstance(P, StoredOperator))):
            return None
        columns = xp.flatnonzero(A.column_nnz() >= max(FULL_SHARE * A.shape[0], LEAST_ENTRIES))
        most_columns, most_flops = (A.shape[0], AGGRESSIVE_FLOPS) if aggressive else (MAX_COLUMNS, MAX_FLOPS)
        if not 1 < len(columns) <= most_columns or A.shape[0] * len(columns) ** 2 > most_flops:
            return None
        block = A.dense_columns(columns)
        if P is not None:  # curvature tells columns apart too
            block = xp.vstack([block, xp.diag(xp.sqrt(xp.abs(P.diagonal()[columns])))])
        gram = backend.to_host(block.T @ block)
        lengths = np.sqrt(gram.diagonal())
        if lapack.dpstrf(gram / lengths / lengths[:, None], tol=NEARLY_DEPENDENT**2)[2] == len(columns):
            return None
        R, order = qr(backend.to_host(block) / lengths, mode="r", pivoting=True)
        distances = np.abs(R.diagonal())
        rank = int((distances > DEPENDENT).sum())
        if distances[rank - 1] > NEARLY_DEPENDENT:
            return None
        # The columns that stand well apart come first, and stay as they are.
        order, R, apart = order[:rank], R[:rank, :rank], int((distances > WELL_APART).sum())
        R[:apart, apart:], R[:apart, :apart] = solve_triangular(R[:apart, :apart], R[:apart, apart:]), np.eye(apart)
        lengths = (lengths / backend.to_host(scaling.columns[columns]))[order]
        return cls(data, backend.to_host(columns)[order], R * lengths / lengths[:, None], apart)

    def __init__(self, data: SaddleProblem, columns: np.ndarray, R: np.ndarray, apart: int) -> None:
        """On `columns` T is the inverse of the triangular R, whose first `apart` columns are those of the identity."""
        size, T = len(data.q), solve_triangular(R, np.eye(len(R)))
        self._backend, self._T = data.backend, T
        A, P = _on_host(data.A), _on_host(data.P)
        self._on_backend = tuple(map(data.backend.asarray, (columns, T, R)))
        others, place = np.ones(size), sp.eye_array(size, format="csr")[columns]
        others[columns[apart:]] = 0.0
        T, changed = T[:, apart:], place[apart:]
        # Nearly all digits cancel in this product, so it is formed in extended precision where there is one.
        mixed = (_dense(A[:, columns]).astype(np.longdouble) @ T).astype(np.float64)
        A = A @ sp.diags_array(others) + sp.csr_array(mixed) @ changed
        if P is not None:
            change = sp.diags_array(others) + place.T @ sp.csr_array(T) @ changed
            P = change.T @ P @ change
            P = 0.5 * (P + P.T)
        A, P = (matrix.tocsr().sorted_indices() if sp.issparse(matrix) else matrix for matrix in (A, P))
        A, P = as_operator(data.backend, A), data.P and as_operator(data.backend, P)
        self.data = replace(data, q=self.presolve_vectors(data.q, data.b)[0], A=A, P=P)

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        q, columns = q.copy(), self._on_backend[0]
        mixed = self._backend.to_host(q[columns]).astype(np.longdouble) @ self._T
        q[columns] = self._backend.asarray(mixed.astype(np.float64))
        return q, b

    def _mapped(self, matrix: Array, point: Point) -> Point:
        x, columns = point.x.copy(), self._on_backend[0]
        x[columns] = matrix @ x[columns]
        return point._replace(x=x)

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        return self._mapped(self._on_backend[1], point)

    def presolve_point(self, point: Point) -> Point:
        return self._mapped(self._on_backend[2], point)
