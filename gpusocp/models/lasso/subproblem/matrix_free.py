"""The matrix-free solve of a Lasso on its working set: cycles of rough steps on an int16 copy, refined in float64.

X (n, k) and y (n,) are those of the set, and w (k,) are coefficients with the residual r = y − Xw. A *cycle* computes r
and X'r exactly, and then has a `ChangeProblem` find the change of w roughly, with products on the narrow (int16) copy
of X. It stops once the *violation* of the optimality conditions, which is the length of a proximal gradient step, has
fallen by a given factor. The errors of the products are relative to the change, so the cycles refine w to full
accuracy, as in iterative refinement.

Each cycle's w and r go to a `BestPrimalDual`, which values them in float64, and `is_accurate` once their duality gap is
small enough. So no result rests on the narrow copy. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math

from ....backends import Array
from .best_iterate import BestPrimalDual
from .change_problem import ChangeProblem
from .narrow_products import NarrowProducts

# An early round cuts the violation of its optimality conditions to this fraction. The violators that the next scan
# finds would undo any more, and with less that scan finds false ones.
EARLY_ROUND_REDUCTION = 0.1
# No cycle aims below this fraction of its first violation, which is about the error of the narrow copy.
MIN_REDUCTION = 1e-3
# The gap is only roughly proportional to the violation, so a cycle aims this much lower, to save another.
AIM_MARGIN = 0.3
# The solve is given up after this many cycles in a row that do not halve the gap.
MAX_IDLE_CYCLES = 3


def _try_point(best_pair: BestPrimalDual, coefficients: Array) -> tuple[Array, Array]:
    """Offer w, and the dual point that its residual gives, to `best_pair`. Return r and X'r."""
    design = best_pair.restricted_design
    residual = design.residual(coefficients)
    Xtr = design.rmatvec(residual)
    best_pair.try_coefficients(coefficients, residual)
    best_pair.try_dual(*best_pair.objective.datafit.dual_point(residual, Xtr))
    return residual, Xtr


def solve_matrix_free(
    best_pair: BestPrimalDual, products: NarrowProducts, coefficients: Array, is_early_round: bool
) -> None:
    """Improve `best_pair` from `coefficients`, until it is accurate, the gap stalls, or `products` is over budget.

    An early round, which more violators are likely to follow, takes one cycle, and whatever gap that gives is accepted,
    by raising `best_pair.accuracy` to it. The budget is the time that factored steps would take, by the cost model. A
    cycle that runs over budget is not accepted in that way. If `best_pair` is left inaccurate, by that or by a stall,
    the caller goes on from it with factored steps, where they fit in memory. The time limit raises `OutOfTime`.
    """
    least_gap = math.inf
    idle_cycles = 0
    residual, Xtr = _try_point(best_pair, coefficients)
    while not (best_pair.is_accurate or products.is_over_budget):
        idle_cycles = 0 if best_pair.gap < 0.5 * least_gap else idle_cycles + 1
        least_gap = min(least_gap, best_pair.gap)
        if idle_cycles == MAX_IDLE_CYCLES:
            return

        # `accuracy` is the relative gap that is asked for. A reduction is the fraction that remains, so `max` takes the
        # more modest aim.
        needed_reduction = AIM_MARGIN * best_pair.accuracy / best_pair.gap
        reduction = max(needed_reduction, EARLY_ROUND_REDUCTION if is_early_round else MIN_REDUCTION)
        coefficients = ChangeProblem(products, best_pair.objective, coefficients, residual, Xtr).solve(reduction)
        residual, Xtr = _try_point(best_pair, coefficients)
        if is_early_round and not products.is_over_budget:
            best_pair.accuracy = max(best_pair.accuracy, best_pair.gap)  # this ends the loop
