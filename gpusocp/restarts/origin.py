"""Solving again from another origin, so that the status does not depend on where the origin lies.

The termination check measures a constraint against its constant term, and the objective against its value. In a model
written in x − 1e9 both are about 1e9, so a point that is wrong by 1 can pass. `OffsetCheck` tells whether such
*offsets* put an answer in doubt, and proposes an origin next to it. A `Translation` is the problem measured from that
origin, whose constants are of ordinary size. A *ray* is a certificate of infeasibility or unboundedness.

A `ProblemVariant` gives the vectors q and b of the problem to solve, and `solve_with_large_bounds` solves it at one
origin, at first without bounds such as 1e20 that are far beyond all other data, and with them if they matter.
The outcome has the `best` point with its termination check, and the `checker` that made that check. It
`is_solved` if the point is optimal or `is_rounding_limited`, which means that only float64 keeps it from passing.
`as_unsolved` withdraws that and sets another status. `NEARLY_SOLVED_TOL` is the residual of a point that is still
usable.
"""

from __future__ import annotations

import numpy as np

from ..algorithm.driver import NEARLY_SOLVED_TOL
from ..algorithm.saddle import Point
from ..algorithm.termination.criteria import RELATIVE_ROUNDING
from ..backends import Array
from ..backends.batch_scalars import max_entry
from ..presolve.offsets import OffsetCheck
from ..presolve.translation import Translation
from ..result import UNSETTLED_ORIGIN_MESSAGE, WITHIN_ROUNDING_OF_INFEASIBLE_MESSAGE, Status
from .large_bounds import solve_with_large_bounds
from .outcome import RunOutcome
from .runner import Runner
from .variants import ProblemVariant, make_run_problem

# A solve leaves about 1e-8 of an offset, and one that stalls perhaps 1e-4, so this many remove any offset.
MAX_TRANSLATIONS = 4


def solve_at_any_origin(runner: Runner, variant: ProblemVariant, start: Point | None = None) -> RunOutcome:
    """Solve. While offsets may have spoilt the answer, move the origin next to it and solve again.

    The outcome is in the terms of `variant`, wherever the last origin lay.
    """
    original = runner.original
    tol = runner.settings.tol
    first = solve_with_large_bounds(runner, variant, start)
    # After a failure this may find a certificate from the constraints alone, which saves the translations.
    infeasible = variant.try_to_prove_infeasible(first)
    if infeasible is not None:
        return infeasible
    origin = _better_origin(first, variant.constant, tol, present_origin=None)
    if origin is None:
        return first

    # Each translation starts from the untranslated problem with all its bounds, checked at the first run's scales.
    # These are the equilibration scales, by which the check judges single rows. `is_dropped` marks the rows that
    # constrain nothing.
    full = make_run_problem(original, variant, drop_large_bounds=False)
    checker = original.make_checker(full.problem, full.is_dropped, first.checker.scales)
    for _ in range(MAX_TRANSLATIONS):
        runner.log.write_line("Large offsets may have misled that run; moving the origin to its answer.")
        translation = Translation(checker, origin)
        translated = solve_with_large_bounds(runner, _translated_variant(variant, translation))
        # `translation.constant` is the objective's value at the origin, which the translated objective lacks.
        origin = _better_origin(translated, variant.constant + translation.constant, tol, present_origin=origin)
        if origin is None:
            break
    else:
        translated = translated.as_unsolved(Status.numerical_error, UNSETTLED_ORIGIN_MESSAGE)
    return _translate_back(translated, translation, first, variant.constant, tol)


def demote_if_far_from_feasible(outcome: RunOutcome, tol: float) -> RunOutcome:
    """Turn `inaccurate` into `numerical_error` if some constraint is far from holding, relative to its own size.

    `inaccurate` rests on the norms of the residuals, in which one huge entry of b can hide such a constraint.
    """
    if outcome.status != Status.inaccurate:
        return outcome
    checker = outcome.checker
    point = outcome.best.point
    # The second result, for the dual equations, says nothing of feasibility.
    violations, _ = checker.relative_violations(checker.residual_vectors(point), tol, checker.summand_magnitudes(point))
    if max_entry(checker.problem.backend, violations) < NEARLY_SOLVED_TOL:
        return outcome
    return outcome.as_unsolved(Status.numerical_error, outcome.message)


def _translated_variant(variant: ProblemVariant, translation: Translation) -> ProblemVariant:
    """Return the variant with the translation's q and b. Infinite bounds stay infinite.

    It has no constant term, which the caller keeps track of, and does not repeat the test of infeasibility. Three
    fields are inherited: whether P and H are kept, whether a solve that is cut short may return this problem's points
    (`is_original`), and the mask of the rows that a test of feasibility does without (`is_omitted`).
    """
    to_host = translation.checker.problem.backend.to_host
    return ProblemVariant(
        q=to_host(translation.q),
        b=np.where(np.isinf(variant.b), variant.b, to_host(translation.b)),
        has_quadratic=variant.has_quadratic,
        is_original=variant.is_original,
        is_omitted=variant.is_omitted,
        translation=translation,
    )


def _better_origin(outcome: RunOutcome, constant: float, tol: float, present_origin: Array | None) -> Array | None:
    """Return the origin for another solve, or None if none is called for.

    `outcome` was found at `present_origin` (None for the caller's), where the objective has the constant term
    `constant`. A solved problem is solved again only if its answer is in doubt, and a stalled one whenever it has
    offsets.
    """
    # Offsets make up most of ‖b‖, so a run that stalls because of them still has a small relative residual.
    # A larger one, or NaN (hence the `not`), has another cause. A ray gives no point to move the origin to.
    if outcome.ray is not None or not outcome.best.residuals.primal < NEARLY_SOLVED_TOL:
        return None
    check = OffsetCheck(outcome.checker, outcome.best, constant, tol, present_origin)
    needs_translation = check.is_suspect() if outcome.is_solved else check.has_offsets()
    return check.new_origin() if needs_translation else None


def _translate_back(
    translated: RunOutcome, translation: Translation, first: RunOutcome, constant: float, tol: float
) -> RunOutcome:
    """Return the outcome of the `translated` problem in the terms of the untranslated one.

    It overrules `first`, the outcome at the caller's origin, unless both failed and `first` has the better point.
    `constant` is the constant term of the untranslated objective.
    """
    if translated.status == Status.dual_infeasible:
        # A direction of unbounded descent is the same from every origin.
        return first.as_unsolved(Status.dual_infeasible, ray=translated.ray)
    rows_clash = translated.status == Status.primal_infeasible
    # Unlike that direction, a certificate of infeasibility involves the constants that the translation has changed.
    if translated.ray is not None:
        # This gives None if rounding in the translated b could explain the contradiction.
        ray = translation.restore_infeasibility_ray(translated.ray)
        if ray is not None:
            return first.as_unsolved(Status.primal_infeasible, ray=ray)
        translated = translated.as_unsolved(Status.inaccurate, WITHIN_ROUNDING_OF_INFEASIBLE_MESSAGE)

    # Move the point back and check it. If its own multipliers fail there, those of the first answer are tried.
    best = translation.restore_solution(translated.best.point, tol, earlier=first.best.point)
    restored = RunOutcome(
        Status.optimal,
        best,
        ray=None,
        checker=translation.checker,
        # This is the point from which a further run would rescale.
        scaling_point=best.point,
        # A ray that was found but failed a further test is mentioned in the message of a failure.
        has_unconfirmed_ray=translated.has_unconfirmed_ray,
    )
    if translated.is_solved:
        if best.optimal:
            return restored
        # An origin that came from a diverging run can make a problem look solved, so both checks must agree.
        return restored._replace(status=Status.inaccurate if best.is_rounding_limited else Status.numerical_error)

    # Rounding in the translated b makes dependent equations clash, so there a run can fail at a good point. That
    # point stands if it passes at the caller's origin, and its errors are only rounding beside the offsets. After a
    # claim of infeasibility (`rows_clash`), each row is allowed the rounding of the largest.
    check = OffsetCheck(translation.checker, best, constant, tol)
    if best.optimal and not check.is_suspect(rounding=RELATIVE_ROUNDING, rows_clash=rows_clash):
        return restored
    # The failure stands. Whether it is `inaccurate` is judged at the new origin, where offsets excuse no violation.
    translated = demote_if_far_from_feasible(translated, tol)
    # `aggregate_error` is the measure of the termination check that can rank any two points.
    if not first.is_solved and first.best.aggregate_error < best.aggregate_error:
        return first
    return restored.as_unsolved(translated.status, translated.stall_message(tol))
