"""Saying which test of the stopping rule a point fails, where, and by how much."""

from __future__ import annotations

import math

import numpy as np

from ...backends import Array
from . import criteria
from .check import TerminationChecker, TerminationInfo

_ADVICE = {
    "rows": "Rescale or centre the variables in it, so that its terms are not far larger than its constant term.",
    "columns": "Rescale or centre that variable and the constraints that hold it, so that its terms are nearer 1.",
    "sums": "Rescale or centre the variables and the objective, so that the terms are nearer 1.",
}


def _largest(checker: TerminationChecker, values: Array) -> tuple[int, float]:
    on_host = np.abs(checker.problem.backend.to_host(values))
    return (int(on_host.argmax()), float(on_host.max())) if len(on_host) else (0, 0.0)


def _name(checker: TerminationChecker, side: str, index: int) -> str:
    """Name a row or column of the saddle problem in the caller's terms."""
    return f"row {index} of A" if (side == "rows") != checker.is_standard_form else f"x[{index}]"


def _block_name(checker: TerminationChecker, block: int) -> str:
    cones = checker.problem.cones
    if block < cones.n_linear:
        return _name(checker, "rows", block)
    start, end = cones.starts[block - cones.n_linear : block - cones.n_linear + 2]
    return (
        f"the cone of x[{start}:{end}]" if checker.is_standard_form else f"the cone in rows {start} to {end - 1} of A"
    )


def explain_failure(checker: TerminationChecker, info: TerminationInfo, tol: float) -> str:
    """Return a sentence or two on why a point is not optimal."""
    if not math.isfinite(info.error):
        return "The iterates overflowed."
    measured, magnitudes = checker.residual_vectors(info.point), checker.summand_magnitudes(info.point)
    name, figure = max(info.residuals._asdict().items(), key=lambda item: item[1])
    if figure >= tol:
        text = f"The {name} residual is {figure:.1e}, above tol = {tol:g}"
        if name not in ("primal", "dual"):
            text += f", and the terms of the objective reach {magnitudes.objective:.0e}."
            return f"{text} {_ADVICE['sums']}" if info.is_rounding_limited else text
        on_rows = (name == "primal") != checker.is_standard_form
        side, residual, sizes = (
            ("rows", measured.feasibility, magnitudes.rows)
            if on_rows
            else ("columns", measured.stationarity, magnitudes.columns)
        )
        index, _ = _largest(checker, residual)
        text += f", and is largest at {_name(checker, side, index)}, whose terms reach {float(sizes[index]):.0e}."
        return f"{text} {_ADVICE['rows' if name == 'primal' else 'columns']}" if info.is_rounding_limited else text
    if info.is_rounding_limited:
        return f"The residuals pass or fail with the order in which their terms are added. {_ADVICE['sums']}"
    limit = criteria.REDUCED_TOL_FACTOR * tol
    own, multipliers = (_largest(checker, errors) for errors in checker.relative_violations(measured, tol, magnitudes))
    if max(own[1], multipliers[1]) < limit:
        sums = checker.sums_without_cancellation(measured)
        objective_error, size = sums.objective_error(), 0.5 * sums.objective_magnitude
        return f"The objective may be off by {objective_error:.1e}, which is too much beside its size of {size:.1e}."
    if own[1] >= multipliers[1]:
        where = _name(checker, "columns", own[0]) if checker.is_standard_form else _block_name(checker, own[0])
        return f"The constraint test fails at {where}, which is off by {own[1]:.1e} of its size, above {limit:g}."
    where = (
        _block_name(checker, multipliers[0]) if checker.is_standard_form else _name(checker, "columns", multipliers[0])
    )
    share = multipliers[1] / math.sqrt(tol)
    return f"The multipliers fail to balance the cost of {where}, by {share:.1e} of its terms."
