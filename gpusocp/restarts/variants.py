"""The variants of the original problem that the restarts solve.

All of them are saddle problems min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy, with the caller's
matrices. A `ProblemVariant` says how one differs from the caller's, and `make_run_problem` builds it on the back end.

A *dropped* row is one that presolve removes. It either constrains nothing, or is a *large bound*: an inequality whose
bᵢ is so far beyond all other data that it would spoil the scaling, and is hardly ever active.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algorithm.saddle import Point, SaddleProblem
from ..backends import Array, HostArray
from ..presolve import OriginalProblem
from ..presolve.epigraph_cones import without_rows
from ..presolve.translation import Translation
from ..result import Status
from .outcome import RunOutcome

# A bound of this size usually stands for none.
NO_BOUND = 1e15


class ProblemVariant(NamedTuple):
    """The caller's problem, a translation of it, or a test of its feasibility.

    Attributes:
        q, b: the vectors, of shapes (n,) and (m,).
        constant: the constant term of the minimised objective.
        has_quadratic: whether P and H are kept.
        is_original: whether this is the caller's problem at some origin. Only then may its points be the answer
            of a solve that a limit or an interruption ends.
        is_omitted: marks the rows of constraints that a test of feasibility does without.
        translation: the change of origin that gave q and b, if any.
        try_to_prove_infeasible: given a failed outcome, returns one with a certificate of infeasibility, or None.
    """

    q: HostArray
    b: HostArray
    constant: float = 0.0
    has_quadratic: bool = True
    is_original: bool = False
    is_omitted: Array | None = None
    translation: Translation | None = None
    try_to_prove_infeasible: Callable[[RunOutcome], RunOutcome | None] = lambda failed: None


class RunProblem(NamedTuple):
    """A variant on the back end, with its dropped rows chosen.

    Attributes:
        variant: what it was made from.
        problem: the saddle problem, whose b is 0 on the dropped bounds.
        is_dropped: marks all the dropped rows, with shape (m,).
        bound_rows: the indices of the large bounds among them.
        bounds: the true values of b on `bound_rows`.
    """

    variant: ProblemVariant
    problem: SaddleProblem
    is_dropped: HostArray
    bound_rows: Array
    bounds: Array

    @property
    def has_dropped_bounds(self) -> bool:
        return len(self.bound_rows) > 0

    def violates_dropped_bounds(self, point: Point) -> bool:
        """Return whether (Ax − Hy)ᵢ > bᵢ for any large bound that was dropped."""
        if not self.has_dropped_bounds:
            return False
        # These rows were evaluated with b = 0, so s holds Hy − Ax.
        return bool((point.s[self.bound_rows] < -self.bounds).any())

    def may_need_dropped_bounds(self, outcome: RunOutcome) -> bool:
        """Return whether a run on this problem may have gone wrong because the large bounds were dropped.

        If so, the run is not repeated with another scaling, but with some of those bounds restored.
        """
        if not self.has_dropped_bounds:
            return False
        if outcome.ray is not None:
            # More constraints can make an unbounded problem bounded, but never an infeasible one feasible.
            return outcome.status == Status.dual_infeasible
        # The constant 1 in a rotated cone x² ≤ t·1 makes an ordinary bound on t look large. Without that bound a run
        # only creeps towards it, and may stall before it gets there.
        has_rotated_cones = self.problem.rotation.n_cones > 0
        if has_rotated_cones and not outcome.is_solved and float(self.bounds.min()) < NO_BOUND:
            return True
        # `scaling_point` is the iterate at which the run was given up, or else its best point.
        return self.violates_dropped_bounds(outcome.scaling_point)


def make_run_problem(
    original: OriginalProblem, variant: ProblemVariant, drop_large_bounds: bool, keep_up_to: float = 1.0
) -> RunProblem:
    """Build a variant on the back end.

    With `drop_large_bounds`, bounds are dropped if they are far beyond both `keep_up_to` and all other data. Each bound
    bᵢ is measured there relative to the size of row i of A. Rows that constrain nothing are always dropped.
    The restarts raise `keep_up_to` to restore bounds, from the least upwards.
    """
    q = variant.q
    b = variant.b
    is_dropped = original.dropped_row_mask(b, drop_large_bounds, keep_up_to)
    # Of the dropped rows only the large bounds could be violated, so only those are recorded for later checks.
    constrains_nothing = original.dropped_row_mask(b, drop_large_bounds=False)
    bound_rows = np.flatnonzero(is_dropped & ~constrains_nothing)

    problem = original.with_vectors(q, b, is_dropped)  # with b = 0 on the dropped bounds
    if variant.translation is not None:
        # `with_vectors` converts b for the cones that presolve recognised as rotated ones. A translated b was computed
        # after that conversion, so it is taken as given.
        problem = replace(problem, b=original.with_vectors(q, b, is_dropped, as_given=True).b)
    if not variant.has_quadratic:
        problem = replace(problem, P=None, H=None)
    if variant.is_omitted is not None:
        problem = without_rows(problem, variant.is_omitted)  # each becomes a constraint that always holds
    to_backend = original.backend.asarray
    return RunProblem(variant, problem, is_dropped, to_backend(bound_rows), to_backend(b[bound_rows]))
