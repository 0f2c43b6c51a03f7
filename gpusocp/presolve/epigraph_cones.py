"""Leaving out the cones that only model the objective, for a test of feasibility.

CVXPY minimises f(x) as min t subject to f(x) ≤ t. Without its cost that constraint restricts x only to the domain of f,
yet its multiplier must be driven to 0 and its badly scaled slack can stall a run. Leaving out constraints is always
safe for such a test: a certificate that the others are infeasible is one for all, with zeros added.

The problem is min q'x subject to Ax + s = b with s in the cones, and A has shape (m, n). A constraint is a *block*: one
linear row or one cone. The `n_linear` linear rows come first, and `block_norms` takes the norm over each block.
"""

from __future__ import annotations

from dataclasses import replace

from ..algorithm.saddle import SaddleProblem
from ..backends import Array
from ..cones.jacobian import block_norms
from ..operators import StoredOperator

# Each round removes one level of an objective's nested atoms, and models seldom nest deeper than this.
MAX_DEPTH = 20


def find_epigraph_rows(problem: SaddleProblem) -> Array | None:
    """Mark, among the m rows, those of each constraint that holds the only use of a variable of the objective.

    The other variables of such a constraint then count as the objective's too. The result is None if no cone beyond
    the linear ones is marked, or if A is an operator, whose entries cannot be seen.

    Rotated cones must be in their rotated form. Written as (u + v, u − v, 2w), they would use each variable of u twice.
    """
    if not isinstance(problem.A, StoredOperator):
        return None
    cones = problem.cones
    # Products with the 0/1 pattern of A count the entries of each row or column that lie in a marked set. The
    # arithmetic with 1.0 turns a mask, or its complement, into the numbers that a product needs.
    pattern = problem.A.entrywise(lambda values: 1.0 * (values != 0))
    is_marked = problem.backend.xp.zeros(cones.size, bool)
    in_objective = problem.q != 0
    for _ in range(MAX_DEPTH):
        # The variables that occur in exactly one unmarked row, and then the unmarked rows with such a one of the
        # objective.
        is_used_once = pattern.transposed_times(1.0 - is_marked) == 1
        holds_one = pattern.times(1.0 * (in_objective & is_used_once)) * ~is_marked
        # A cone is one constraint, so all its rows are marked together.
        is_new = (block_norms(cones, holds_one) > 0)[cones.block_of_row]
        if not is_new.any():
            break
        is_marked |= is_new
        in_objective |= pattern.transposed_times(1.0 * is_new) > 0
    return is_marked if is_marked[cones.n_linear :].any() else None


def without_rows(problem: SaddleProblem, is_marked: Array) -> SaddleProblem:
    """Return the problem with each marked constraint replaced by a constant that lies inside its cone.

    `is_marked`, of shape (m,), must mark whole cones. The problem must have no term H, as in Ax + s = b + Hy, since
    the rows of H would not be cleared.
    """
    xp = problem.backend.xp
    A = problem.A.scaled(1.0 - is_marked, xp.ones(len(problem.q)))  # the marked rows become 0
    A.matvec_counter = problem.A.matvec_counter  # so that its products count towards the same total
    # `central_point` is inside the plain cones, and `rotation` takes it into those that are rotated.
    interior_point = problem.rotation(problem.cones.central_point())
    return replace(problem, A=A, b=xp.where(is_marked, interior_point, problem.b))
