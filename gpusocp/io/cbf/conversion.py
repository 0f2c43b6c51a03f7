"""Turning the sections of a CBF file, as `parser` has read them, into a `Problem`.

The file minimises or maximises c'x + c₀ subject to Gx + h ∈ K_con and x ∈ K_var, for two products of cones. (CBF itself
writes A and b for G and h.) A `Problem` minimises q'x subject to Ax + s = b with s ∈ K. With the same x,

    s = T·(Gx + h, x),    so that    A = −T·(G; I)    and    b = T·(h, 0).

The matrix T maps each of the file's cones to one that `Cones` has, sorts the cones by kind, and drops the free rows.
`Cones` takes a count of rows for `zero` and `nonneg`, each cone's size for `soc` and `rsoc` (rotated), a count of cones
for `exp`, and each cone's α for `power`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...backends.aliases import HostArray
from ...cones import Cones
from ...problem import Problem, report_objective_as

# The kinds of cone. Free rows sort first, so that they are easy to drop, and the others are in the order of `Cones`.
FREE, ZERO, NONNEG, SOC, RSOC, EXP, POWER = range(7)


class ConeList(NamedTuple):
    """A product of cones in the file's order. Each attribute has shape (n_cones,).

    Attributes:
        kinds: one of `FREE`, `ZERO`, `NONNEG`, `SOC`, `RSOC`, `EXP` and `POWER`.
        sizes: the number of entries.
        signs: −1 for a nonpositive cone (of kind `NONNEG`) and for the dual of an exponential or power cone, else 1.
        exponents: α for a power cone or its dual, and otherwise 0.
    """

    kinds: HostArray
    sizes: HostArray
    signs: HostArray
    exponents: HostArray


class SparseEntries(NamedTuple):
    """The nonzeros of a vector or a matrix: an array of `indices` for each axis and the `values`, all of one length."""

    indices: tuple[HostArray, ...]
    values: HostArray

    @classmethod
    def empty(cls, n_axes: int) -> SparseEntries:
        return cls((np.zeros(0, dtype=np.int64),) * n_axes, np.zeros(0))


def _cone_transform(cones: ConeList) -> sp.csr_array:
    """Return the square block-diagonal matrix that maps each of the file's cones onto one of `Cones`, in the same rows.

    `Cones` has the exponential cone v·exp(u/v) ≤ w and the power cone u^α·v^(1−α) ≥ |w|, both in the order (u, v, w).

        cone                the file's entries    are mapped to
        nonpositive         z                     −z
        exponential         (w, v, u)             (u, v, w)
        dual exponential    (w, v, u)             (u − v, −u, w)
        dual power          (u, v, w)             (u/α, v/(1 − α), w)

    All the other cones stay as they are.
    """
    kinds, sizes, signs, exponents = cones
    n_rows = int(sizes.sum())
    first_rows = np.cumsum(sizes) - sizes
    # Entry i of the result is factors[i] times entry sources[i] of the file, apart from the term −v that is added last.
    # Only on a linear cone is the sign a factor. On the others it marks the dual.
    factors = np.repeat(np.where(kinds == NONNEG, signs, 1.0), sizes)
    sources = np.arange(n_rows)

    is_dual_power = (kinds == POWER) & (signs < 0)
    dual_power_rows = first_rows[is_dual_power]
    factors[dual_power_rows] = 1 / exponents[is_dual_power]
    factors[dual_power_rows + 1] = 1 / (1 - exponents[is_dual_power])

    exp_rows = first_rows[kinds == EXP]
    sources[exp_rows] = exp_rows + 2
    sources[exp_rows + 2] = exp_rows

    dual_exp_rows = first_rows[(kinds == EXP) & (signs < 0)]
    sources[dual_exp_rows + 1] = dual_exp_rows + 2
    factors[dual_exp_rows + 1] = -1.0

    shape = (n_rows, n_rows)
    minus_v = sp.csr_array((-np.ones(len(dual_exp_rows)), (dual_exp_rows, dual_exp_rows + 1)), shape=shape)
    return sp.csr_array((factors, sources, np.arange(n_rows + 1)), shape=shape) + minus_v


def build_problem(
    cone_lists: dict[str, ConeList], entries: dict[str, SparseEntries], objective_sign: float, constant: float
) -> Problem:
    """Return the `Problem` of a file, by the formulas in the module's docstring.

    `cone_lists` holds K_var under "VAR" and perhaps K_con under "CON". `entries` may hold c under "OBJACOORD", G under
    "ACOORD" and h under "BCOORD", and what it lacks is zero. `objective_sign` is 1 to minimise and −1 to maximise, so
    q = objective_sign·c. `constant` is c₀.
    """
    # The cones of the stacked vector (Gx + h, x).
    sections = [cone_lists[keyword] for keyword in ("CON", "VAR") if keyword in cone_lists]
    file_cones = ConeList(*(np.concatenate(arrays) for arrays in zip(*sections, strict=True)))
    kinds, sizes, _, exponents = file_cones
    n_variables = int(cone_lists["VAR"].sizes.sum())
    n_constraints = int(sizes.sum()) - n_variables

    c = entries.get("OBJACOORD", SparseEntries.empty(n_axes=1))
    G = entries.get("ACOORD", SparseEntries.empty(n_axes=2))
    h = entries.get("BCOORD", SparseEntries.empty(n_axes=1))
    q = np.zeros(n_variables)
    # The parser has refused repeated positions, so assigning the values loses none.
    q[c.indices] = objective_sign * c.values
    stacked_offset = np.zeros(n_constraints + n_variables)
    stacked_offset[h.indices] = h.values
    stacked_matrix = sp.vstack(
        [sp.csr_array((G.values, G.indices), shape=(n_constraints, n_variables)), sp.eye_array(n_variables)],
        format="csr",
    )

    # The sort is stable, so each cone's rows stay together and cones of one kind keep the file's order.
    row_kinds = np.repeat(kinds, sizes)
    n_free_rows = np.count_nonzero(row_kinds == FREE)
    kept_rows = np.argsort(row_kinds, kind="stable")[n_free_rows:]
    T = _cone_transform(file_cones)[kept_rows]
    cones = Cones(
        zero=int(sizes[kinds == ZERO].sum()),
        nonneg=int(sizes[kinds == NONNEG].sum()),
        soc=sizes[kinds == SOC],
        rsoc=sizes[kinds == RSOC],
        exp=int((kinds == EXP).sum()),
        power=exponents[kinds == POWER],
    )
    problem = Problem(q, -(T @ stacked_matrix), T @ stacked_offset, cones)
    # Results then give the file's objective, objective_sign·q'x + c₀.
    report_objective_as(problem, sign=objective_sign, offset=constant)
    return problem
