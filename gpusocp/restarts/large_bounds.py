"""Solving without the large bounds, and restoring those that turn out to matter.

A *large bound* is an inequality aᵢ'x ≤ bᵢ whose bᵢ is far beyond all other data, such as 1e20 for "no limit". It would
dominate ‖b‖ and so spoil the scaling, and it is hardly ever active. The *relaxed* problem drops these rows, and the
*full* problem has them all.

`make_run_problem` builds either, with the dropped bounds' indices in `bound_rows` and their bᵢ in `bounds`. An
outcome's `best` is its best point with the termination check of it, which `is_rounding_limited` if only float64 keeps
it from passing. The outcome `needs_large_bounds` if dropping them may be why the run went wrong, as when it violates
one.
"""

from __future__ import annotations

from ..algorithm.saddle import Point
from ..result import Status
from .outcome import RunOutcome
from .rescale import solve_with_rescaling
from .runner import Runner
from .variants import ProblemVariant, RunProblem, make_run_problem


def solve_with_large_bounds(runner: Runner, variant: ProblemVariant, start: Point | None = None) -> RunOutcome:
    """Solve the relaxed problem. While its outcome does not hold for the full one, restore the smallest bounds.

    `variant` has the q and b to solve with, and `runner` makes the runs. `solve_with_rescaling` makes one from `start`,
    and repeats it under other scalings if its outcome calls for them.
    """
    original = runner.original
    relaxed = make_run_problem(original, variant, drop_large_bounds=True)
    while True:
        outcome = solve_with_rescaling(runner, relaxed, start)
        if not relaxed.has_dropped_bounds:
            return outcome

        full = make_run_problem(original, variant, drop_large_bounds=False)
        checked = check_on_full_problem(runner, outcome, relaxed, full)
        if outcome.status == Status.optimal and checked.best.optimal:
            return checked
        # More bounds cannot make an infeasible problem feasible, and bounds that hold already cannot remove rounding.
        is_limited_by_rounding = outcome.best.is_rounding_limited and not outcome.needs_large_bounds
        if outcome.status == Status.primal_infeasible or is_limited_by_rounding:
            # Only the point is taken from the full check, for its true slacks on the dropped rows.
            return outcome._replace(best=outcome.best._replace(point=checked.best.point))

        # Keep the least of the dropped bounds, relative to the size of its row, and all that are not far beyond it.
        smallest = original.smallest_relative_bound(relaxed.bound_rows, relaxed.bounds)
        # Each round thus restores at least one bound, so the loop ends.
        relaxed = make_run_problem(original, variant, drop_large_bounds=True, keep_up_to=smallest)
        start = None  # the restored bounds change the scale of the answer, so the next run starts cold


def check_on_full_problem(runner: Runner, outcome: RunOutcome, relaxed: RunProblem, full: RunProblem) -> RunOutcome:
    """Return an outcome of the relaxed problem with its best point checked on the full one. The status is unchanged.

    Each dropped bound gets the slack sᵢ = max(bᵢ − aᵢ'x, 0), so that a violation shows in the primal residual.
    """
    x, y, s = outcome.best.point
    rows = relaxed.bound_rows
    # The outcome's own point must keep its slack. y needs no change, since it is 0 on the dropped rows.
    s = s.copy()
    # The relaxed problem evaluates these rows with b = 0, so s holds −aᵢ'x.
    s[rows] = runner.original.backend.xp.maximum(s[rows] + relaxed.bounds, 0.0)
    # No presolve was made of the full problem, so its check borrows the relaxed one's equilibration scales.
    checker = runner.original.make_checker(full.problem, full.is_dropped, outcome.checker.scales)
    return outcome._replace(best=checker(Point(x, y, s), runner.settings.tol), checker=checker)
