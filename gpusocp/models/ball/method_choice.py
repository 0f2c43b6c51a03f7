"""Which of two methods solves on the working set in a round of `BallModel`, and how accurately the iterative one does.

The dense method (`subproblem`) factors float64 matrices and is exact. The iterative one (`iterative`) takes products
with a float32 copy of the centres. A round ends with a scan: one pass over all the data, which finds the violators, the
balls that stick out. The gap is the relative difference between the bounds on the radius, and the support is the balls
of positive weight.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import numpy as np

from ...algorithm.working_set import ObjectiveBounds
from ...backends import Array, Backend
from ...linsys import SolveStats
from ..ranking import median
from .cost import dense_method_fits, dense_seconds, iterative_seconds
from .iterative import IterativeSolution, solve_iteratively
from .subproblem import Balls

# A round solves to this fraction of the whole problem's gap. The next violators would undo any further accuracy.
ROUND_GAP_FRACTION = 0.05
# That gap counts as at most this multiple of the spread of the set's distances, unless the spread is below this
# fraction of it.
SPREAD_MULTIPLE = 2.0
TIED_SPREAD_FRACTION = 1e-5
# The last digits cost the iterative method most, so it stops at up to this multiple of the accuracy that the dense one
# is asked for. That is still below the tolerance.
ACCURACY_SLACK = 4.0
# The iterative method's rough rounds need this many more scans each than exact ones.
EXTRA_SCANS = 0.5
# Below this many dimensions or balls in the support, dense matrices are so small that exact rounds always pay.
MIN_ITERATIVE_ORDER = 192


def _expected_gap(balls: Balls, centre: Array, gap: float) -> float:
    """Return the gap by which to measure a round that starts at `centre` (n,), given the whole problem's `gap`.

    Near a sphere's centre, `gap` comes from a lower bound that the first steps will raise. What decides the support is
    then the spread of the set's farthest distances. A spread far below `gap` shows ties, which say nothing.
    """
    distances = balls.farthest_distances(centre)
    spread = ObjectiveBounds(float(distances.max()), median(distances)).gap  # (largest − median)/largest
    return min(gap, SPREAD_MULTIPLE * spread) if spread > TIED_SPREAD_FRACTION * gap else gap


class IterativeRounds:
    """Runs the iterative method in the rounds where it is the cheaper one, until it stalls.

    Attributes
    ----------
    was_used
        Whether it solved the last round.
    """

    def __init__(self, stats: SolveStats, linear_solver: str, scan_seconds: float, has_expensive_scans: bool) -> None:
        """`linear_solver` is the user's setting, and `scan_seconds` the estimated time of a scan of data in memory."""
        self._stats = stats
        self._linear_solver = linear_solver
        self._scan_seconds = scan_seconds
        self._has_expensive_scans = has_expensive_scans
        self._has_stalled = False
        self.was_used = False

    def is_chosen(self, backend: Backend, balls: Balls, centre: Array, weights: Array, n_new: int) -> bool:
        """Whether to use it on `balls`, of which `n_new` have just joined, given the last `centre` and `weights`.

        `centre` is (n,), and `weights` (k,) is 0 on the new balls. This is called at the start of every round, so it
        also clears `was_used`, which only `solve` sets.
        """
        self.was_used = False
        set_size, dimension = balls.centres.shape
        # It solves by CG, which "direct" and "qmr" rule out. A small set goes to the dense method even under "cg".
        if self._linear_solver not in ("auto", "cg") or min(set_size, dimension) < MIN_ITERATIVE_ORDER:
            return False
        # Memory is tested before a stall, since there is then no other method to turn to.
        if not dense_method_fits(backend, set_size, dimension):
            return True
        if self._has_stalled:
            return False
        support_size = int(np.count_nonzero(weights))
        # The first round has no weights yet. Its support is small, and solving it exactly often ends an easy problem.
        # A small support stays with the dense method only while, with the new balls, it is within the dimension. The
        # dense method can then try linear equations on that support, in place of a full conic solve.
        if support_size == 0 or (support_size < MIN_ITERATIVE_ORDER and support_size + n_new <= dimension):
            return False
        if self._linear_solver == "cg":
            return True
        # The new support is mostly among the last one and the balls that stick out of the last solution.
        distances = balls.farthest_distances(centre)
        # That solution's radius is the weighted mean of the distances, since its support touches the boundary.
        support_bound = int(np.count_nonzero((weights > 0) | (distances > weights @ distances)))
        seconds = iterative_seconds(backend.rates, set_size, dimension, support_bound)
        seconds += EXTRA_SCANS * self._scan_seconds
        return seconds < dense_seconds(backend.rates, set_size, dimension, n_new, support_bound)

    def solve(
        self, backend: Backend, balls: Balls, centre: Array, weights: Array, gap: float, accuracy: float, is_last: bool
    ) -> IterativeSolution:
        """Solve on `balls` from the last `centre` and `weights`. Set `was_used` unless the dense method must go on.

        `gap` is that of the whole problem, and `accuracy` is what the dense method would be asked for. `is_last` says
        that the last scan found no violator, so that this round can end the solve.
        """
        gap = _expected_gap(balls, centre, gap)
        target_gap = ROUND_GAP_FRACTION * gap
        # If this round may be the last, or a further scan would be dear, it is solved fully: to between `accuracy` and
        # ACCURACY_SLACK times that. Any other round may be rough, and is never finer than the upper end of that range.
        if is_last or self._has_expensive_scans:
            target_gap = min(max(target_gap, accuracy), ACCURACY_SLACK * accuracy)
        else:
            target_gap = max(target_gap, ACCURACY_SLACK * accuracy)
        start = IterativeSolution(centre, weights, gap)
        may_factor = self._linear_solver == "auto"  # "cg" rules out the Cholesky preconditioner
        solution = solve_iteratively(backend, balls, start, target_gap, self._stats, may_factor)
        self._has_stalled = solution.gap > target_gap
        # A stalled answer stands if the dense method has no time or no memory to improve on it.
        can_fall_back = self._stats.seconds_left > 0 and dense_method_fits(backend, *balls.centres.shape)
        self.was_used = not (self._has_stalled and can_fall_back)
        return solution
