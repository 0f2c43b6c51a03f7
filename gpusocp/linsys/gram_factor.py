"""A Cholesky factor of a principal submatrix of a Gram matrix, which is updated as a few vectors join and leave.

There are n vectors, such as the columns of a Lasso's design, with the Gram matrix G. For a selected subset S it solves

    (G[S, S] + diag(shifts[S]))·x[S] = rhs[S].

The Lasso's Newton steps and its polishing solve a sequence of such systems, in which S changes little. The factor is in
float64, or in float32 for a caller that refines the solutions. It lives on the back end, and the `np.*` calls here
dispatch to CuPy for its arrays, as `gpusocp.backends.aliases` explains.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..backends import Array, Backend
from ..backends.blas_threads import blas_threads
from ..backends.dense import cholesky, gram_of_rows, triangular_solve

# (rows, columns) ↦ G[rows, columns] as a new C-ordered matrix, for two arrays of indices.
GramBlock = Callable[[Array, Array], Array]

# An update takes about this many more launches than a fresh factorisation, and saves the flops of the part it keeps.
UPDATE_LAUNCHES = 10


class GramCholesky:
    """The lower triangular factor L, with LL' = G[order, order] + diag(shifts[order]).

    The leading rows and columns of L stay valid up to the first vector that leaves S or changes its shift. So the
    vectors that are likeliest to stay are put first.

    Attributes
    ----------
    order
        The indices of the selected vectors, in the order of the rows of L.
    """

    def __init__(self, backend: Backend) -> None:
        self._xp = backend.xp
        self._rates = backend.rates
        self.order = self._xp.empty(0, np.int64)
        self._shifts = self._xp.empty(0)  # of the vectors in `order`
        self._L = self._xp.empty((0, 0))  # in Fortran order; the entries above its diagonal are never read

    def _clear(self, dtype: np.dtype) -> None:
        """Become the factor of the empty subset, which frees the memory of L."""
        self.order = self._xp.empty(0, np.int64)
        self._shifts = self._xp.empty(0, dtype)
        self._L = self._xp.empty((0, 0), dtype)

    def update(self, gram_block: GramBlock, is_selected: Array, shifts: Array, priority: Array) -> None:
        """Bring the factor up to date for the subset `is_selected`, or raise `LinAlgError` if it is not definite.

        `gram_block(rows, columns)` returns that part of G. The three arrays have the shape (n,). The valid leading part
        of the factor is kept, and the other selected vectors are appended in order of decreasing `priority`. The factor
        has the dtype of `shifts`, float64 or float32, which `gram_block` must return too. A change of dtype starts it
        afresh. Otherwise G must be the same as in earlier calls, which is not checked. After a `LinAlgError` the factor
        is still valid, for its old `order` or for the empty subset.
        """
        if shifts.dtype != self._L.dtype:
            self._clear(shifts.dtype)
        changed = np.flatnonzero(~is_selected[self.order] | (shifts[self.order] != self._shifts))
        n_kept = int(changed[0]) if len(changed) else len(self.order)
        n_selected = int(np.count_nonzero(is_selected))
        if n_kept == n_selected == len(self.order):
            return
        # By the back end's cost model, a small factor is made afresh sooner than it is updated.
        saved_seconds = self._rates.flop_seconds * n_kept**3 / 3
        if saved_seconds < UPDATE_LAUNCHES * self._rates.launch_seconds:
            n_kept = 0
        if not n_kept:
            self._clear(shifts.dtype)

        is_appended = is_selected.copy()
        is_appended[self.order[:n_kept]] = False
        appended = np.flatnonzero(is_appended)
        appended = appended[np.argsort(-priority[appended])]
        G22 = gram_block(appended, appended)
        G22.reshape(-1)[:: len(appended) + 1] += shifts[appended]  # its diagonal
        # `alternating` tells the choice of threads that calls go to both NumPy's BLAS and SciPy's.
        # The first argument is a rough count of the flops, from which the number of threads is chosen.
        with blas_threads(len(appended) * n_selected**2 / 3, alternating=True):
            if n_kept:
                self._L = self._extended_factor(gram_block, n_kept, appended, G22, n_vectors=len(shifts))
            else:
                self._L = cholesky(G22)
        self.order = np.concatenate((self.order[:n_kept], appended))
        self._shifts = shifts[self.order]

    def _extended_factor(
        self, gram_block: GramBlock, n_kept: int, appended: Array, G22: Array, n_vectors: int
    ) -> Array:
        """Return the factor [L₁₁, 0; L₂₁, L₂₂] for the first `n_kept` vectors of `order`, followed by `appended`.

        L₁₁ is the leading block of the old factor, L₂₁ = G₂₁·L₁₁⁻ᵀ, and L₂₂ is the Cholesky factor of G₂₂ − L₂₁L₂₁'.
        `G22` is the Gram matrix of the appended vectors, with their shifts, and is overwritten. An appended vector that
        was in the old factor has its row of L₂₁ there already, so only the new ones need a triangular solve.
        `n_vectors` is n, and `n_kept` must be at least 1, so that the row 0 can mark the new vectors.
        """
        xp = self._xp
        old_L = self._L
        # A vector that was not in the old factor gets the row 0. All other appended ones have rows from n_kept on.
        old_row = xp.zeros(n_vectors, np.int64)
        old_row[self.order] = xp.arange(len(self.order))
        # L₂₁ does not depend on the shifts of the appended vectors, so a row holds even if its shift has changed.
        L21 = old_L[:, :n_kept][old_row[appended]]
        new = np.flatnonzero(old_row[appended] < n_kept)
        if len(new):
            # `triangular_solve` uses the leading square of old_L that matches the right-hand side, which is L₁₁.
            L21[new] = triangular_solve(old_L, gram_block(appended[new], self.order[:n_kept]).T).T
        G22 -= gram_of_rows(L21)
        L22 = cholesky(G22)
        size = n_kept + len(appended)
        L = xp.empty((size, size), old_L.dtype, order="F")
        L[:n_kept, :n_kept] = old_L[:n_kept, :n_kept]
        L[n_kept:, :n_kept] = L21
        L[n_kept:, n_kept:] = L22
        return L

    @property
    def pivots(self) -> Array:
        """The diagonal of L. Without shifts it is each vector's distance from the span of those before it."""
        return self._L.diagonal()

    def solve(self, rhs: Array) -> Array:
        """Return x in float64, which has the shape (n,) and is 0 outside the subset. `rhs` has the dtype of L."""
        x = self._xp.zeros(len(rhs))
        x[self.order] = triangular_solve(self._L, triangular_solve(self._L, rhs[self.order]), transposed=True)
        return x
