"""Telling the user which test of the termination check a point fails, where, and by how much.

The saddle problem has *rows*, Ax + s = b + Hy, and *columns*, Px + q + A'y = 0. For a `Problem` these are the caller's
constraints and variables. In the standard form A is transposed, so the columns are the caller's constraints and the
rows the caller's variables. A *block* is one linear row or one cone. The *magnitude* of a sum is the size of its
summands, which the messages call its terms.

`measured` holds the residual of each row (`feasibility`) and of each column (`stationarity`), and `magnitudes` those of
the `rows`, the `columns` and the `objective`. A point `is_rounding_limited` if only float64 keeps it from passing.
"""

from __future__ import annotations

import math

import numpy as np

from ...backends import Array
from . import criteria
from .check import TerminationChecker
from .measurements import ResidualVectors, SummandMagnitudes, TerminationInfo

_CONSTRAINT_ADVICE = (
    "Rescale or centre the variables in it, so that its terms are not far larger than its constant term."
)
_VARIABLE_ADVICE = "Rescale or centre that variable and the constraints that hold it, so that its terms are nearer 1."
_GENERAL_ADVICE = "Rescale or centre the variables and the objective, so that the terms are nearer 1."


def _largest(checker: TerminationChecker, values: Array) -> tuple[int, float]:
    """Return the index and the absolute value of the largest entry."""
    sizes = np.abs(checker.problem.backend.to_host(values))
    if len(sizes) == 0:
        return 0, 0.0
    return int(sizes.argmax()), float(sizes.max())


def _row_name(checker: TerminationChecker, index: int) -> str:
    return f"x[{index}]" if checker.is_standard_form else f"row {index} of A"


def _column_name(checker: TerminationChecker, index: int) -> str:
    return f"row {index} of A" if checker.is_standard_form else f"x[{index}]"


def _block_name(checker: TerminationChecker, block: int) -> str:
    """Name a block in the caller's terms. The linear rows come first, and then the cones."""
    cones = checker.problem.cones
    if block < cones.n_linear:
        return _row_name(checker, block)
    cone = block - cones.n_linear
    start = cones.starts[cone]  # `starts` has the first row of each cone, and then the end of the last
    end = cones.starts[cone + 1]
    if checker.is_standard_form:
        return f"the cone of x[{start}:{end}]"
    return f"the cone in rows {start} to {end - 1} of A"


def explain_failure(checker: TerminationChecker, info: TerminationInfo, tol: float) -> str:
    """Return a sentence or two on why the point of `info` is not optimal, with advice if rounding is the cause."""
    if not math.isfinite(info.error):
        return "The iterates overflowed."
    measured = checker.residual_vectors(info.point)
    magnitudes = checker.summand_magnitudes(info.point)
    if max(info.residuals) >= tol:
        text, advice = _explain_residual(checker, info, measured, magnitudes, tol)
        return f"{text} {advice}" if info.is_rounding_limited else text
    if info.is_rounding_limited:
        # The residuals pass as the solver sums them, so the point must have failed in another order of summation.
        return f"The residuals pass or fail with the order in which their terms are added. {_GENERAL_ADVICE}"
    return _explain_relative_test(checker, measured, magnitudes, tol)


def _explain_residual(
    checker: TerminationChecker,
    info: TerminationInfo,
    measured: ResidualVectors,
    magnitudes: SummandMagnitudes,
    tol: float,
) -> tuple[str, str]:
    """Return a sentence on the largest of the four residuals, and the advice that applies if it is only rounding."""
    name, value = max(info.residuals._asdict().items(), key=lambda item: item[1])
    opening = f"The {name} residual is {value:.1e}, above tol = {tol:g}"
    # The other two, complementarity and the gap, are not traced to a single row or column.
    if name not in ("primal", "dual"):
        return f"{opening}, and the terms of the objective reach {magnitudes.objective:.0e}.", _GENERAL_ADVICE

    # The primal residual is that of the caller's constraints, which are the columns in the standard form.
    is_on_rows = (name == "primal") != checker.is_standard_form
    if is_on_rows:
        index, _ = _largest(checker, measured.feasibility)
        place = _row_name(checker, index)
        magnitude = float(magnitudes.rows[index])
    else:
        index, _ = _largest(checker, measured.stationarity)
        place = _column_name(checker, index)
        magnitude = float(magnitudes.columns[index])
    advice = _CONSTRAINT_ADVICE if name == "primal" else _VARIABLE_ADVICE
    return f"{opening}, and is largest at {place}, whose terms reach {magnitude:.0e}.", advice


def _explain_relative_test(
    checker: TerminationChecker, measured: ResidualVectors, magnitudes: SummandMagnitudes, tol: float
) -> str:
    """The four residuals pass, so name what else is inaccurate: the objective, a constraint or a dual equation."""
    limit = criteria.REDUCED_TOL_FACTOR * tol  # the relative error that is accepted once progress has stopped
    # Each is relative to its own size. For a `Problem` they have an entry for each block and for each column, and in
    # the standard form it is the other way round.
    constraint_errors, dual_errors = checker.relative_violations(measured, tol, magnitudes)
    constraint, constraint_error = _largest(checker, constraint_errors)
    variable, dual_error = _largest(checker, dual_errors)
    if max(constraint_error, dual_error) < limit:
        # Only the objective is left. Its error is the duality gap, or how far the residuals could move it.
        sums = checker.sums_without_cancellation(measured)
        size = 0.5 * sums.objective_magnitude  # the mean of |primal objective| and |dual objective|
        error = sums.objective_error()
        return f"The objective may be off by {error:.1e}, which is too much beside its size of {size:.1e}."
    if constraint_error >= dual_error:
        place = _column_name(checker, constraint) if checker.is_standard_form else _block_name(checker, constraint)
        amount = f"{constraint_error:.1e} of its size, above {limit:g}"
        return f"The constraint test fails at {place}, which is off by {amount}."
    place = _block_name(checker, variable) if checker.is_standard_form else _column_name(checker, variable)
    # The dual errors were multiplied by √tol, so that they could be compared with the same limit.
    relative_residual = dual_error / math.sqrt(tol)
    return f"The multipliers fail to balance the cost of {place}, by {relative_residual:.1e} of its terms."
