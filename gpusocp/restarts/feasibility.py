"""After a failure, testing the primal and the dual constraints each on their own, which is easier than both together.

The saddle problem is min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy. Setting q = 0 leaves only the
question whether some x is feasible, and setting b = 0 whether some y is. The caller's primal variable is x in a
`Problem`, and y in a `StandardProblem`. A *ray* is a certificate of infeasibility or unboundedness.

A `ProblemVariant` is the caller's problem with other vectors (q, b). `solve_with_rescaling` solves one, and starts
again with a new scaling where a run calls for it. `solve_at_any_origin` also starts again with very large bounds
restored, or with the origin moved next to the answer. An outcome `is_solved` if its point is optimal up to rounding.
`without_ray` turns a claim of infeasibility or unboundedness into a numerical error.
"""

from __future__ import annotations

import numpy as np

from ..presolve.epigraph_cones import find_epigraph_rows
from ..result import Status
from .origin import solve_at_any_origin
from .outcome import RunOutcome
from .rescale import solve_with_rescaling
from .runner import Runner
from .variants import ProblemVariant, make_run_problem


def diagnose_failure(runner: Runner, variant: ProblemVariant, failed: RunOutcome) -> RunOutcome:
    """Return `failed`, a numerical error or a claim of unboundedness, with a certificate if one can be confirmed.

    The primal constraints go first, because a ray of descent means unbounded only if some point is feasible.
    """
    without_q = ProblemVariant(0.0 * variant.q, variant.b)
    # An infinite bᵢ stays, since it marks a row that constrains nothing.
    without_b = ProblemVariant(variant.q, np.where(np.isinf(variant.b), variant.b, 0.0))
    if runner.original.is_standard_form:
        primal_test = without_b
        dual_test = without_q
    else:
        primal_test = without_q
        dual_test = without_b

    runner.log.write_line("No solution was found; testing whether any point is feasible.")
    # The quadratic term is part of the objective, so it has no bearing on the primal constraints.
    primal = solve_at_any_origin(runner, primal_test._replace(has_quadratic=False))
    if primal.status == Status.primal_infeasible:
        return failed._replace(status=primal.status, ray=primal.ray)
    if not primal.is_solved:
        return failed.without_ray()  # with feasibility unknown, a ray of descent proves nothing
    if failed.ray is not None:
        return failed  # it is feasible and has a ray of descent, so it is unbounded

    runner.log.write_line("Some point is feasible; testing whether the objective is unbounded.")
    # A ray of descent must respect even a very large bound, so none is dropped. Only a ray is of use from this solve,
    # so it needs no change of origin, and with `certificate_only` a run that finds no ray is not repeated.
    # The quadratic term stays, because a ray must also lie in its null space.
    dual_problem = make_run_problem(runner.original, dual_test, drop_large_bounds=False)
    dual = solve_with_rescaling(runner, dual_problem, certificate_only=True)
    if dual.status == Status.dual_infeasible:
        return failed._replace(status=dual.status, ray=dual.ray)
    return failed


class EpigraphFreeTest:
    """A test of feasibility without the constraints f(x) ≤ t that only serve to write min f(x) as min t.

    Those cones are often what makes a run on an infeasible model stall. The test is made at most once in a solve.
    """

    def __init__(self, runner: Runner, variant: ProblemVariant) -> None:
        self._runner = runner
        self._variant = variant
        self._has_run = False

    def __call__(self, failed: RunOutcome) -> RunOutcome | None:
        """Return `failed` with a certificate y in K*, A'y = 0, b'y = −1, or None if it is not proved infeasible.

        The restarts call this between runs, whether or not the last one failed. A certificate ends them, and None lets
        them go on.
        """
        runner = self._runner
        variant = self._variant
        # A standard form has no such constraints: its cones hold the variables themselves.
        if self._has_run or failed.status != Status.numerical_error or runner.original.is_standard_form:
            return None
        self._has_run = True
        # No bound is dropped, since that would put a 0 in the b by which the certificate is normalised below.
        problem = make_run_problem(runner.original, variant, drop_large_bounds=False).problem
        is_omitted = find_epigraph_rows(problem)  # a mask of the rows of those constraints, or None without any
        if is_omitted is None:
            return None

        runner.log.write_line("Testing whether any point is feasible, without the cones of the objective.")
        test = ProblemVariant(0.0 * variant.q, variant.b, has_quadratic=False, is_omitted=is_omitted)
        ray = solve_at_any_origin(runner, test).ray  # with no objective, a ray can only show infeasibility
        if ray is None:
            return None
        # With zeros on the omitted rows, it is a certificate for all the constraints. In the test those rows had A = 0
        # and b inside the cone, so zeroing y there can only lower b'y, which is then scaled back to −1.
        y = ray.y * ~is_omitted
        (b_dot_y,) = problem.backend.dots((problem.b, y))
        return failed._replace(status=Status.primal_infeasible, ray=ray._replace(y=y / -b_dot_y))
