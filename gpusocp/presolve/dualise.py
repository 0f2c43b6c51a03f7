"""The presolve stages that exchange a problem for its dual, so that the constraints become the unknowns.

Both map one saddle problem, min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy, to another. A has shape
(m, n), and a point (x, y, s) has the slack s = b + Hy − Ax in K. Without H that is min ½x'Px + q'x subject to
Ax + s = b. Without P it is the *standard form*, min ½y'Hy + b'y subject to A'y = −q and y in K*. The first `free` rows
are equalities, where y is unconstrained and s is 0. The Newton matrix has the order of x.

A hat marks the new problem, which a stage holds in `data`. `PresolvePipeline` calls `find`, and then maps vectors and
points through the stage. `layout.dual_layout(k)` is the cone K of the slacks s[free:], with k free entries before it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import Point, SaddleProblem
from ..backends import Array, HostArray
from ..operators import SparseOperator, StoredOperator, as_sparse

# The dual is taken only if it has clearly fewer unknowns: less than this fraction of the present number.
MAX_DUAL_SIZE_FRACTION = 0.9


class SlackDualisation:
    """Turns a linear `Problem` whose cones mostly just hold its variables into the standard form that it really is.

    A cone row with one entry, g·xⱼ + sᵢ = bᵢ, *defines* xⱼ = (bᵢ − sᵢ)/g. Let v be the variables that no row defines,
    followed by all the slacks s[free:]. Then x = x₀ + Fv, where F has one entry in each row, −1/g or 1, and x₀ is bᵢ/g
    or 0. The rows E that define nothing remain as equations, and with S picking their slacks from v the problem is

        min (F'q)'v   subject to   (A_E·F + S)v = b_E − A_E·x₀,   with the slacks in K.

    So Â = (A_E·F + S)', q̂ = A_E·x₀ − b_E and b̂ = F'q. Points correspond by x̂ = −y_E, ŷ = v and ŝ = (0, y[free:]).
    """

    @classmethod
    def find(cls, data: SaddleProblem) -> SlackDualisation | None:
        """Return the stage if A is sparse, the objective is linear, and clearly fewer than n equations remain."""
        A = data.A
        if data.P is not None or data.H is not None or not isinstance(A, SparseOperator):
            return None
        m, n = A.shape
        free = data.cones.free
        # The cone rows with a single entry. Each could define a variable.
        candidates = free + data.backend.xp.flatnonzero(A.row_nnz()[free:] == 1)
        max_equations = MAX_DUAL_SIZE_FRACTION * n
        # This bound on the number of equations needs no download from a GPU.
        if m - min(len(candidates), n) >= max_equations:
            return None
        # Of several rows that could define a variable, the last is taken. Second-order cones come after the linear
        # rows and so get first choice, since a cone with only some of its variables replaced gains nothing.
        # `singleton_rows` gives those rows with the column and the value of their entry, and `unique` finds the first.
        rows, columns, entries = (part[::-1] for part in A.singleton_rows(candidates))
        defined_variables, chosen = np.unique(columns, return_index=True)
        # The equations become the unknowns, so with none the new problem would be empty.
        if not 0 < m - len(defined_variables) < max_equations:
            return None
        return cls(data, A, rows[chosen], defined_variables, entries[chosen])

    def __init__(
        self,
        data: SaddleProblem,
        A: SparseOperator,
        defining_rows: HostArray,
        defined_variables: HostArray,
        entries: HostArray,
    ) -> None:
        """Build the new problem, where row `defining_rows[k]` is g·xⱼ for g = `entries[k]`, j = `defined_variables[k]`.

        `A` is `data.A`, which is known to be sparse.
        """
        backend = data.backend
        m, n = A.shape
        free = data.cones.free
        kept_variables = np.delete(np.arange(n), defined_variables)
        equations = np.delete(np.arange(m), defining_rows)
        self._A = A
        self._xp = backend.xp
        self._free = free
        self._n_kept = len(kept_variables)
        self._v_size = self._n_kept + m - free
        slack_shift = self._n_kept - free  # sᵢ is v[i + slack_shift]

        # F is stored by rows: (Fv)ⱼ = factor[j]·v[index_in_v[j]].
        index_in_v = np.empty(n, np.int64)
        index_in_v[kept_variables] = np.arange(self._n_kept)
        index_in_v[defined_variables] = defining_rows + slack_shift
        factor = np.ones(n)
        factor[defined_variables] = -1.0 / entries
        self._index_in_v = backend.asarray(index_in_v)
        self._factor = backend.asarray(factor)
        self._kept_variables = backend.asarray(kept_variables)
        self._equations = backend.asarray(equations)
        self._defining_rows = backend.asarray(defining_rows)
        self._defined_variables = backend.asarray(defined_variables)

        # Â is A_E' stacked above a row of the identity for each equation that has a slack. `to_v_order` then moves
        # each of these rows to its place in v, and applies the factors of F.
        n_equalities = int(np.searchsorted(equations, free))  # these come first, and have no slack
        n_slacks = len(equations) - n_equalities
        slack_rows = sp.eye_array(n_slacks, len(equations), k=n_equalities, format="csr")
        places = np.append(index_in_v, equations[n_equalities:] + slack_shift)
        values = np.append(factor, np.ones(n_slacks))
        to_v_order = sp.csr_array((values, (places, np.arange(self._v_size))), shape=(self._v_size, self._v_size))
        new_A = A.take_rows(self._equations).transposed().stacked_above(slack_rows).left_multiplied(to_v_order)

        self._offset: Array  # x₀, which depends on b and so is set by `presolve_vectors`
        q, b = self.presolve_vectors(data.q, data.b)
        self.data = SaddleProblem(q, new_A, b, data.cones.layout.dual_layout(self._n_kept).kernels_on(backend))

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Return q̂ = (Ax₀ − b)_E and b̂ = F'q, and keep the x₀ of this b for `postsolve_point`."""
        defined = self._defined_variables
        self._offset = self._xp.zeros(len(q))
        self._offset[defined] = -self._factor[defined] * b[self._defining_rows]
        cost = self._xp.zeros(self._v_size)
        cost[self._index_in_v] = self._factor * q
        return (self._A.times(self._offset) - b)[self._equations], cost

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        """Return x = x₀ + Fŷ, y = (−x̂[:free], ŝ[n_kept:]) and s = (0, ŷ[n_kept:]). A direction (`ray`) omits x₀."""
        xp = self._xp
        x = self._factor * point.y[self._index_in_v]
        if not ray:
            x = x + self._offset
        # No equality defines a variable, so they are the first rows of E. The other rows of E have their y in both −x̂
        # and ŝ, which agree at a solution, but only ŝ lies exactly in the cone.
        y = xp.concatenate((-point.x[: self._free], point.s[self._n_kept :]))
        s = xp.concatenate((xp.zeros(self._free), point.y[self._n_kept :]))
        return Point(x, y, s)

    def presolve_point(self, point: Point) -> Point:
        """Return x̂ = −y_E, ŷ = v = (the kept variables, s[free:]) and ŝ = (0, y[free:])."""
        xp = self._xp
        v = xp.concatenate((point.x[self._kept_variables], point.s[self._free :]))
        s = xp.concatenate((xp.zeros(self._n_kept), point.y[self._free :]))
        return Point(-point.y[self._equations], v, s)


class QuadraticDualisation:
    """Restates a standard form with H as a problem with P̂ = H, for symmetric Newton systems and an interior phase.

    The old y becomes the variable x̂. Its constraints are n equations and then its membership of the cone:

        min ½x̂'Hx̂ + b'x̂   subject to   A'x̂ = −q,   −x̂[free:] + ŝ[n:] = 0,   with ŝ[n:] in K*.

    So Â stacks A' above −[0 I], q̂ = b and b̂ = (−q, 0).
    """

    @classmethod
    def find(cls, data: SaddleProblem) -> QuadraticDualisation | None:
        """Return the stage if there is an H, and both it and A have known entries."""
        if isinstance(data.A, StoredOperator) and isinstance(data.H, StoredOperator):
            return cls(data, data.A)
        return None

    def __init__(self, data: SaddleProblem, A: StoredOperator) -> None:
        """Build the new problem. `A` is `data.A`, which is known to be stored."""
        m, n = A.shape
        self._xp = data.backend.xp
        self._free = data.cones.free
        self._n_equations = n
        membership_rows = -sp.eye_array(m - self._free, m, k=self._free, format="csr")
        cones = data.cones.layout.dual_layout(n).kernels_on(data.backend)
        q, b = self.presolve_vectors(data.q, data.b)
        self.data = SaddleProblem(q, as_sparse(A.transposed()).stacked_above(membership_rows), b, cones, P=data.H)

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Return q̂ = b and b̂ = (−q, 0)."""
        return b, self._xp.concatenate((-q, self._xp.zeros(len(b) - self._free)))

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        """Return x = −ŷ[:n], y = (x̂[:free], ŝ[n:]) and s = (0, ŷ[n:]), for a point and a direction alike."""
        xp = self._xp
        n = self._n_equations
        # ŝ[n:] equals x̂[free:] at a solution, but only the slack lies exactly in the cone.
        y = xp.concatenate((point.x[: self._free], point.s[n:]))
        s = xp.concatenate((xp.zeros(self._free), point.y[n:]))
        return Point(-point.y[:n], y, s)

    def presolve_point(self, point: Point) -> Point:
        """Return x̂ = y, ŷ = (−x, s[free:]) and ŝ = (0, y[free:])."""
        xp = self._xp
        y = xp.concatenate((-point.x, point.s[self._free :]))
        s = xp.concatenate((xp.zeros(self._n_equations), point.y[self._free :]))
        return Point(point.y, y, s)
