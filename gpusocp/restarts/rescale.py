"""Repeating a run with a better scaling: to mend a failure, to confirm a certificate, or to resolve a tiny objective.

A rotated, exponential or power cone has two sign-constrained entries u and v. Dividing one and multiplying the other by
e^t maps the cone onto itself, and the algorithm does best with the t, called `log_scale`, that makes them alike at the
solution. The data only hints at that t, but the iterates of a run show it. A repeated run also uses the *aggressive*
scaling: geometric means before Ruiz equilibration, and a search of all columns for near dependence.

A *ray* is a certificate of infeasibility or unboundedness. Under a bad scaling a very large solution looks like one.

A `RunProblem` is the problem before scaling, and a *run* is one call of the algorithm on it.
A `PresolvePipeline` is the scaled set-up of a run, and `runner.kept_pipeline` is the one that the next solve may reuse.
An outcome `is_solved` if its point is optimal up to rounding, and its `scaling_point` is the iterate or ray to take t
from. It `needs_large_bounds` if the run may have failed because bounds far beyond all other data were dropped.
"""

from __future__ import annotations

import math

from ..algorithm.saddle import Point
from ..algorithm.termination.check import TerminationChecker
from ..algorithm.termination.criteria import NEGLIGIBLE_FRACTION, REDUCED_TOL_FACTOR
from ..algorithm.termination.measurements import TerminationInfo
from ..backends.batch_scalars import BatchScalar, any_problem
from ..presolve import PresolvePipeline, ScalingOptions
from .outcome import RunOutcome
from .runner import Runner
from .variants import RunProblem

# Each rescaling can gain several digits on a badly scaled cone, so this many cover the range of float64.
MAX_RESCALINGS = 5
# Where there is no solution, each run finds a larger scale than the last. So none starts after this many Newton steps.
RESCALING_NEWTON_STEPS = 400
# An objective is clearly not 0 if its estimated error is below this fraction of it.
CLEARLY_NONZERO_FRACTION = 0.1


def is_objective_unresolved(checker: TerminationChecker, info: TerminationInfo, tol: float) -> BatchScalar:
    """Return whether an optimal point has a small objective that is not 0, and yet is not accurate for its size.

    Such an objective passed the termination check only through the allowance for rounding, and a rescaled run may
    resolve it. Small means below √tol of the objective's equilibration scale. The result is one flag for each problem
    of a batch, or a single one.
    """
    assert checker.scales is not None
    scale = checker.scales.objective
    is_small = info.optimal & (abs(info.objective) <= math.sqrt(tol) * scale)
    if not any_problem(is_small):
        return is_small  # all False, which saves the products for the residuals
    sums = checker.residual_vectors(info.point).sums
    error = sums.objective_error()  # the duality gap, or how far the residuals could move the objective
    size = sums.objective_magnitude  # |primal objective| + |dual objective|
    # The termination check accepts this relative error, and takes `NEGLIGIBLE_FRACTION` of the scale for 0.
    is_inaccurate = error > REDUCED_TOL_FACTOR * tol * size
    is_nonzero = (error < CLEARLY_NONZERO_FRACTION * size) | (size > NEGLIGIBLE_FRACTION * scale)
    return is_small & is_inaccurate & is_nonzero


def next_scaling_options(outcome: RunOutcome, pipeline: PresolvePipeline, tol: float) -> ScalingOptions | None:
    """Return the scaling for another run after one with `pipeline`, or None if none is needed or none could help."""
    if outcome.needs_large_bounds:
        return None  # the remedy is to restore the dropped bounds, which the caller does
    if outcome.is_solved and not is_objective_unresolved(outcome.checker, outcome.best, tol):
        return None
    # This says whether the point calls for a t that is far from the present one in some cone.
    cones_need_rescaling = pipeline.is_badly_scaled_at(outcome.scaling_point)
    # The aggressive scaling reads the entries of the matrices, which an operator does not show.
    has_entries = outcome.checker.problem.matrices.is_explicit
    can_try_aggressive = has_entries and not pipeline.scaling_options.is_aggressive
    if not (cones_need_rescaling or can_try_aggressive):
        return None
    # Both remedies are applied, whichever of them called for the run.
    return ScalingOptions(pipeline.log_scale_at(outcome.scaling_point), is_aggressive=True)


def solve_with_rescaling(
    runner: Runner, run_problem: RunProblem, start: Point | None = None, certificate_only: bool = False
) -> RunOutcome:
    """Run, and while `next_scaling_options` offers a scaling, run again with it from a cold start.

    A ray is returned only if it is also one under the scaling that it calls for. With `certificate_only` the caller
    has no use for a solution, so a run that finds no ray is not repeated. `may_rescale_cones` tells a run that another
    would follow, so that it may give up early on badly scaled cones.
    """
    stats = runner.log.stats
    pipeline = runner.first_pipeline(run_problem)
    # That is the kept pipeline, updated to this q and b, or else a new one with the default scaling. So it is
    # aggressive only after an earlier solve's restart, and is then kept again only if it solves this problem too.
    if not pipeline.scaling_options.is_aggressive:
        runner.kept_pipeline = pipeline  # so that a solve that is stopped can go on without another set-up
    outcome = runner.run(run_problem, pipeline, start, may_rescale_cones=not certificate_only)

    # Only the repeated runs count against this allowance.
    step_limit = stats.newton_steps + RESCALING_NEWTON_STEPS
    rescalings = 0
    while outcome.ray is not None or not certificate_only:
        options = next_scaling_options(outcome, pipeline, runner.settings.tol)
        if options is None:
            break
        runner.kept_pipeline = None  # the old scaling is now in doubt
        rescaled = runner.new_pipeline(run_problem, options)
        if outcome.ray is not None and rescaled.confirms_certificate(outcome.ray):
            return outcome
        outcome = outcome.without_ray()  # a ray that fails under the new scaling is withdrawn
        # The limits come after the test of the ray, so that even the last run cannot return one unconfirmed.
        if rescalings == MAX_RESCALINGS or stats.newton_steps > step_limit:
            return outcome
        if rescalings > 0:
            # One rescaling mends most problems that have a solution, and further ones could use up `max_iter`. So
            # first look for a certificate of infeasibility from the constraints alone.
            infeasible = run_problem.variant.try_to_prove_infeasible(outcome)
            if infeasible is not None:
                return infeasible

        runner.log.write_line("Rescaling the problem by what that run found, and starting again.")
        pipeline = rescaled
        rescalings += 1
        may_rescale_again = rescalings < MAX_RESCALINGS and not certificate_only
        later = runner.run(run_problem, pipeline, start=None, may_rescale_cones=may_rescale_again)
        outcome = outcome.followed_by(later)  # which keeps the better point

    # A scaling that was taken from a failure, and did not mend it, would mislead the next solve.
    is_worth_keeping = outcome.is_solved or not pipeline.scaling_options.is_aggressive
    runner.kept_pipeline = pipeline if is_worth_keeping else None
    return outcome
