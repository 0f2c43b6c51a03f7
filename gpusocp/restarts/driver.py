"""The outermost level of a solve: it starts the runs, handles a stop, and checks the answer on the caller's own data.

`Solver` calls `RestartDriver.solve`. The package's docstring lists the loops of restarts below it.

CVXPY writes a rotated cone 2uv ≥ ‖w‖² as a plain second-order cone. Presolve recognises these (`detected_rsoc`), and
all runs work on the rotated form. The orthogonal map between the two forms is its own inverse, and is applied here to
the start and to the answer. A point is *rounding-limited* if only rounding keeps one of its residuals above the
tolerance.

A `RunOutcome` has the `best` point with its termination check, the `checker` that made that check, and any `ray`: a
certificate of infeasibility or unboundedness. It `is_solved` if the point is optimal or rounding-limited, and
`as_unsolved` withdraws that. The runs may drop *large bounds*, which are far beyond all other data, and may *translate*
the origin to remove *offsets*: large constants, as in x − 1e9, beside which a wrong point can pass the check.
"""

from __future__ import annotations

from ..algorithm.log import IterationLog
from ..algorithm.saddle import Point
from ..algorithm.termination.messages import explain_failure
from ..algorithm.termination.rounding import verify_despite_rounding
from ..backends import HostArray
from ..backends.placement import check_same_gpu
from ..linsys import SolveStats
from ..presolve import OriginalProblem, PresolvePipeline
from ..presolve.offsets import OffsetCheck
from ..result import ROUNDING_LIMIT_UNPROVED_MESSAGE, UNRESOLVED_OBJECTIVE_MESSAGE, Status
from ..settings import Settings
from .feasibility import EpigraphFreeTest, diagnose_failure
from .large_bounds import check_on_full_problem
from .origin import demote_if_far_from_feasible, solve_at_any_origin
from .outcome import RunOutcome, SolveOutcome
from .runner import Runner
from .variants import ProblemVariant, RunProblem, make_run_problem


class RestartDriver:
    """Solves one problem as its vectors change, and keeps the presolved and factored set-up between solves."""

    def __init__(self, original: OriginalProblem, stats: SolveStats) -> None:
        self._original = original
        self._pipeline: PresolvePipeline | None = None
        original.attach_matvec_counter(stats.matvec_counter)

    def clear_setup(self) -> None:
        self._pipeline = None

    def solve(
        self, q: HostArray, b: HostArray, constant: float, start: Point | None, settings: Settings, log: IterationLog
    ) -> SolveOutcome:
        """Solve with the vectors q and b and the objective's `constant` term, from `start` if one is given.

        All of these, and the outcome, are unscaled and in the caller's form of the cones. A stop (a limit, a callback
        or Ctrl-C) unwinds from wherever it lands to here, so the loops below see only runs that ended by themselves.
        """
        check_same_gpu(self._original.given_form.q)  # the kept data cannot follow a change of the current GPU
        runner = Runner(self._original, settings, log, self._pipeline)
        # The runner takes the set-up (`_pipeline`) and returns it as `kept_pipeline`.
        # An exception can leave a factorisation half updated, so the set-up is taken back only after a clean end.
        self._pipeline = None
        # The loops below derive translations and tests of feasibility from this variant. `is_original` makes the runner
        # record each run in `runs_on_original`, from which a stop takes the best point.
        variant = ProblemVariant(q, b, constant, is_original=True)
        if start is not None:
            start = start.apply_rotation(self._original.detected_rsoc)

        outcome = None
        try:
            with log.stop.catching():
                outcome = _final_outcome(runner, variant, _solve_and_diagnose(runner, variant, start))
            if outcome is None:
                # `complete` starts this work again after a first Ctrl-C, since there is no result without it.
                outcome = log.stop.complete(lambda: _outcome_after_stop(runner, variant, start))
        finally:
            # These refer back to the runner, and such a cycle would hold device memory until a garbage collection.
            runner.runs_on_original.clear()
        if not log.stop.by_ctrl_c:  # which, unlike the other stops, can land in the middle of an update
            self._pipeline = runner.kept_pipeline
        return outcome


def _solve_and_diagnose(runner: Runner, variant: ProblemVariant, start: Point | None) -> RunOutcome:
    """Solve, and test feasibility if that fails or finds the objective unbounded."""
    # After a failed run, the loops below call this test. It seeks a certificate of infeasibility without the cones
    # that only model the objective, such as f(x) ≤ t in min t, and returns an outcome with one, or None.
    with_test = variant._replace(try_to_prove_infeasible=EpigraphFreeTest(runner, variant))
    outcome = solve_at_any_origin(runner, with_test, start)
    # `inaccurate` becomes `numerical_error` if some constraint is far from holding.
    outcome = demote_if_far_from_feasible(outcome, runner.settings.tol)
    if outcome.status in (Status.dual_infeasible, Status.numerical_error):
        # This solves for feasibility alone. A ray of descent means unbounded only if some point is feasible.
        return diagnose_failure(runner, variant, outcome)
    return outcome


def _outcome_after_stop(runner: Runner, variant: ProblemVariant, start: Point | None) -> SolveOutcome:
    """Return the best point of all the runs on the caller's problem, or the start if there was none.

    No certificate is returned, since the stop may have cut its checks short.
    """
    tol = runner.settings.tol
    full = make_run_problem(runner.original, variant, drop_large_bounds=False)
    checker = runner.original.make_checker(full.problem, full.is_dropped)
    best = None
    for run_problem, outcome in runner.runs_on_original:
        outcome = _check_on_original(runner, outcome, run_problem, full)
        # Of two optimal points the later is taken, since its run was started to improve on the earlier.
        if best is None or outcome.best.optimal or outcome.best.is_better_than(best):
            best = outcome.best
            checker = outcome.checker

    if best is None:
        point = checker.problem.zero_point() if start is None else checker.project_start(start)
        best = checker(point, tol)
        # Without a run there are no equilibration scales, and the termination check is incomplete.
        is_optimal = False
    else:
        # Only a finished solve at another origin could clear a point that large offsets put in doubt.
        is_optimal = best.optimal and not OffsetCheck(checker, best, variant.constant, tol).is_suspect()

    # `scaling_point` is where a further run would take its scaling from. None follows, so it has no effect here.
    stopped = RunOutcome(Status.optimal, best, ray=None, checker=checker, scaling_point=best.point)
    if not is_optimal:
        stopped = stopped.as_unsolved(Status.numerical_error)
    final = _final_outcome(runner, variant, stopped, with_reason=False)
    # The stop's own status replaces the one above, except that a limit does not overrule `optimal`.
    return final._replace(status=runner.log.stop.outcome(final.status, is_optimal=final.status == Status.optimal))


def _check_on_original(runner: Runner, outcome: RunOutcome, run_problem: RunProblem, full: RunProblem) -> RunOutcome:
    """Return the outcome of a run with its best point checked at the caller's origin and with all bounds.

    The run was on `run_problem`, which may lack large bounds and may be translated. `full` is the caller's problem.
    """
    translation = run_problem.variant.translation
    if translation is not None:
        # The point is still in the translated variables, so the bounds are restored at that origin.
        full = make_run_problem(runner.original, run_problem.variant, drop_large_bounds=False)
    if run_problem.has_dropped_bounds:
        outcome = check_on_full_problem(runner, outcome, run_problem, full)
    if translation is None:
        return outcome
    restored = translation.restore_solution(outcome.best.point, runner.settings.tol)
    # It is optimal only if it passes at both origins, and a stopped solve makes no claim that rounding is the limit.
    restored = restored._replace(optimal=restored.optimal and outcome.best.optimal, is_rounding_limited=False)
    return outcome._replace(best=restored, checker=translation.checker)


def _demote_if_spoilt_by_rounding(outcome: RunOutcome, constant: float, tol: float) -> RunOutcome:
    """Turn a solved outcome into `inaccurate` if rounding leaves its objective or one of its constraints unproved."""
    if not outcome.is_solved:
        return outcome
    checker = outcome.checker
    best = outcome.best
    # This is the rounding error that offsets leave in the objective, or 0 if that is small enough for `optimal`.
    resolution = OffsetCheck(checker, best, constant, tol).unresolved_objective()
    if resolution:
        return outcome.as_unsolved(Status.inaccurate, UNRESOLVED_OBJECTIVE_MESSAGE.format(resolution=resolution))
    # The termination check skips the tests of relative accuracy while a residual is above tol, as it is here.
    if best.is_rounding_limited and not checker.passes_relative_tests(best.point, tol):
        message = f"{ROUNDING_LIMIT_UNPROVED_MESSAGE} {explain_failure(checker, best, tol)}"
        return outcome.as_unsolved(Status.inaccurate, message)
    return outcome


def _final_outcome(
    runner: Runner, variant: ProblemVariant, outcome: RunOutcome, with_reason: bool = True
) -> SolveOutcome:
    """Return the outcome in the caller's form of the cones. `optimal` stands only if the residuals pass there too.

    `with_reason` asks for the message that says why progress stopped, which costs several products.
    """
    original = runner.original
    rotation = original.detected_rsoc
    tol = runner.settings.tol
    outcome = _demote_if_spoilt_by_rounding(outcome, variant.constant, tol)
    best = outcome.best
    checker = outcome.checker
    if rotation.n_cones:
        # Measure the residuals again with the cones as the caller wrote them, and with every finite bound.
        is_dropped = original.dropped_row_mask(variant.b, drop_large_bounds=False)
        given_problem = original.with_vectors(variant.q, variant.b, is_dropped, as_given=True)
        # This checker has no equilibration scales, which belong to the rotated form. So only its residuals are taken,
        # and the verdict of the other tests stays that of the runs.
        checker = original.make_checker(given_problem, is_dropped)
        point = best.point.apply_rotation(rotation)
        best = best._replace(point=point, residuals=checker(point, tol).residuals)

    if outcome.status == Status.optimal:
        # Residuals near `tol` must pass in any order of summation. This may refine the last digits, or withdraw
        # `optimal`.
        best = verify_despite_rounding(best, checker, tol)
        if not best.optimal:
            outcome = outcome._replace(status=Status.inaccurate)
    if best.is_rounding_limited:
        # The rounding lies in the caller's own data, so the message must describe that form.
        outcome = outcome._replace(best=best, checker=checker)

    ray = None if outcome.ray is None else outcome.ray.apply_rotation(rotation)
    reason = outcome.stall_message(tol) if with_reason else ""
    return SolveOutcome(outcome.status, best, ray, reason)
