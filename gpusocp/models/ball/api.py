"""The public function `enclosing_ball`: it opens the data, runs the working-set method and builds the result.

The problem is (6.8) of Liang, Sun and Toh. `BallModel` supplies the steps of the method, and `solve_by_working_set`
alternates them: a solve on a small set of balls, and a scan, which is one pass over all the data.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...algorithm.log import IterationLog
from ...algorithm.working_set import ScanProgress, solve_by_working_set
from ...backends import recover_from_full_device, to_host, to_host_or_device
from ...linsys import SolveStats
from ...progress import with_progress_bar
from ...result import Status
from ...settings import make_settings
from ...sources.opening import open_source
from ..bounded import model_result_fields
from .model import BallModel, BestBall
from .result import BallResult

# Most problems take at most this many scans. The choice of back end weighs their cost against that of an upload.
TYPICAL_SCANS = 3
# A scan reads at most this many rows at a time. It holds a few numbers for each of them, which should stay in cache.
ROWS_PER_BLOCK = 1 << 17

_ROUNDING_MESSAGE = (
    "float64 is the limit: the gap is the rounding of the centre. Subtract the data's offset to close it."
)


def _is_gap_within_rounding(best: BestBall) -> bool:
    """Whether radius − lower bound is less than the distance that the centre moves if each last digit changes."""
    return bool(best.radius - best.lower_bound < np.linalg.norm(np.spacing(to_host(best.centre))))


@with_progress_bar
@recover_from_full_device()
def enclosing_ball(centers: Any, radii: Any = None, warm_start: Any = None, **settings: Any) -> BallResult:
    """Return the smallest ball that holds the given balls, or the given points if `radii` is None.

    It minimises max(‖z − cᵢ‖ + rᵢ) over the centre z, where ball i has centre cᵢ and radius rᵢ.

    Parameters
    ----------
    centers : array of shape (m, d)
        A row for each ball, in a NumPy, CuPy, memory-mapped, Zarr or Dask array. It is never copied whole.
    radii : array of shape (m,), optional
        The nonnegative radii. By default they are 0.
    warm_start : BallResult or array of shape (d,), optional
        An earlier result, for any data of this dimension, or a guess at the centre.
    **settings
        See `Settings`. `tol` bounds (radius − lower_bound)/radius, and `max_iter` the rounds of the working-set method.

    Returns
    -------
    BallResult
        A ball that holds every input, whatever the status, with a proven lower bound on the least radius. Its arrays
        are on a GPU if `centers` is.

    Raises
    ------
    ValueError
        If the shapes do not match, an entry is not finite, a radius is negative, or squares overflow or underflow.
    TypeError
        If the data is sparse or does not hold real numbers, or a setting is unknown.

    Examples
    --------
    >>> import gpusocp
    >>> ball = gpusocp.enclosing_ball([[0.0, 0.0], [6.0, 8.0], [3.0, 3.0]])
    >>> print(ball.status, round(ball.radius, 6), ball.center.round(6), ball.support)
    optimal 5.0 [3. 4.] [0 1]
    """
    options = make_settings(settings)
    stats = SolveStats(options.time_limit)
    log = IterationLog(options, stats)
    # The source serves the data a block at a time, wherever it is stored. The note may explain the choice of back end.
    source, backend, note = open_source(
        ("centers", "radii"), centers, radii, options.backend, ROWS_PER_BLOCK, TYPICAL_SCANS
    )
    n_balls, dimension = source.shape
    log.write_line(f"gpusocp: enclosing ball of {n_balls} balls in {dimension} dimensions on {backend.name}")
    scan_progress = ScanProgress(stats, log)
    source.scan_progress = scan_progress  # a long scan calls it to report progress and to check the time limit

    # The model keeps the answer in `best`, and the driver returns only the status.
    model = BallModel(source, backend, warm_start, stats, options.linear_solver)
    status = solve_by_working_set(model, options, stats, log, scan_progress)

    best = model.best
    reason = ""
    # Both statuses mean that the rounds stopped making progress. If the gap left is only the rounding of the centre, as
    # for data far from 0, the method has not failed, so the status is the milder one and the message gives the remedy.
    has_stalled = status in (Status.inaccurate, Status.numerical_error)
    if has_stalled and _is_gap_within_rounding(best):
        status = Status.inaccurate
        reason = _ROUNDING_MESSAGE
    # `support` indexes the balls that prove the lower bound, and `weights` are their multipliers. The shared fields are
    # the status, the bound, the gap, the counts of work and the message: `reason` or the status's own, and then `note`.
    return BallResult(
        center=to_host_or_device(best.centre, source.device_input),
        radius=best.radius,
        support=to_host_or_device(best.support, source.device_input),
        weights=to_host_or_device(best.weights, source.device_input),
        **model_result_fields(status, model.bounds, source.scans, log, backend, note, reason),
    )
