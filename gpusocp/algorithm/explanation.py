"""Saying which test of the stopping rule a point fails, where, and by how much."""

from __future__ import annotations

import math

import numpy as np

from ..backends import Array
from . import rule
from .termination import Judge, Verdict

_ADVICE = {
    "rows": "Rescale or centre the variables in it, so that its terms are not far larger than its constant term.",
    "columns": "Rescale or centre that variable and the constraints that hold it, so that its terms are nearer 1.",
    "sums": "Rescale or centre the variables and the objective, so that the terms are nearer 1.",
}


def _largest(judge: Judge, values: Array) -> tuple[int, float]:
    on_host = np.abs(judge.problem.backend.to_host(values))
    return (int(on_host.argmax()), float(on_host.max())) if len(on_host) else (0, 0.0)


def _name(judge: Judge, side: str, index: int) -> str:
    """Name a row or column of the saddle problem in the caller's terms."""
    return f"row {index} of A" if (side == "rows") != judge.transposed else f"x[{index}]"


def _block_name(judge: Judge, block: int) -> str:
    cones = judge.problem.cones
    if block < cones.linear:
        return _name(judge, "rows", block)
    start, end = cones.starts[block - cones.linear : block - cones.linear + 2]
    return f"the cone of x[{start}:{end}]" if judge.transposed else f"the cone in rows {start} to {end - 1} of A"


def explain(judge: Judge, verdict: Verdict, tol: float) -> str:
    """Return a sentence or two on why a point is not optimal."""
    if not math.isfinite(verdict.error):
        return "The iterates overflowed."
    measured, terms = judge.measure(verdict.point), judge.terms(verdict.point)
    name, figure = max(verdict.residuals._asdict().items(), key=lambda item: item[1])
    if figure >= tol:
        text = f"The {name} residual is {figure:.1e}, above tol = {tol:g}"
        if name not in ("primal", "dual"):
            text += f", and the terms of the objective reach {terms.objective:.0e}."
            return f"{text} {_ADVICE['sums']}" if verdict.at_rounding else text
        on_rows = (name == "primal") != judge.transposed
        side, residual, sizes = (
            ("rows", measured.feasibility, terms.rows) if on_rows else ("columns", measured.stationarity, terms.columns)
        )
        index, _ = _largest(judge, residual)
        text += f", and is largest at {_name(judge, side, index)}, whose terms reach {float(sizes[index]):.0e}."
        return f"{text} {_ADVICE['rows' if name == 'primal' else 'columns']}" if verdict.at_rounding else text
    if verdict.at_rounding:
        return f"The residuals pass or fail with the order in which their terms are added. {_ADVICE['sums']}"
    limit = rule.SLACK * tol
    own, multipliers = (_largest(judge, errors) for errors in judge.constraint_errors(measured, tol, terms))
    if max(own[1], multipliers[1]) < limit:
        sums = judge.without_cancellation(measured)
        doubt, size = sums.doubt(), 0.5 * sums.objective_size
        return f"The objective may be off by {doubt:.1e}, which is too much beside its size of {size:.1e}."
    if own[1] >= multipliers[1]:
        where = _name(judge, "columns", own[0]) if judge.transposed else _block_name(judge, own[0])
        return f"The constraint test fails at {where}, which is off by {own[1]:.1e} of its size, above {limit:g}."
    where = _block_name(judge, multipliers[0]) if judge.transposed else _name(judge, "columns", multipliers[0])
    share = multipliers[1] / math.sqrt(tol)
    return f"The multipliers fail to balance the cost of {where}, by {share:.1e} of its terms."
