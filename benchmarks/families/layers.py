"""A cvxpylayers layer with our solver and with its default one, forward and backward."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

import numpy as np

from ..harness import measure
from ..records import OURS, Case, Records, Target, at_most, peer_table

TITLE = "cvxpylayers"
QUESTION = "Does a layer written in CVXPY train faster on gpusocp than on its default solver?"
COUNT = 256
SIZE = 20
MODELS = ("portfolio", "Lasso", "softmax")
DEFAULT = "diffcp, default tolerance"
TIGHT = "diffcp at 1e-8"
_SOLVER_ARGS: dict[str, dict[str, Any]] = {OURS: {}, DEFAULT: {}, TIGHT: {"eps": 1e-8}}
# For the reference values, which come from diffcp's other solver.
REFERENCE_ARGS = {"solve_method": "Clarabel", "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}
CHECKED = 8


def build(model: str, count: int, size: int) -> tuple[Any, list[Any], Any, list[np.ndarray]]:
    """Return a problem, its parameters, its variable, and a batch of values for each parameter."""
    import cvxpy as cp

    rng = np.random.default_rng(0)
    x = cp.Variable(size)
    if model == "portfolio":
        parameters = returns, factor = [cp.Parameter(size), cp.Parameter((size, size))]
        risk = cp.sum_squares(factor @ x)
        problem = cp.Problem(cp.Maximize(returns @ x - risk), [cp.sum(x) == 1, x >= 0])
    elif model == "Lasso":
        parameters = X, y = [cp.Parameter((2 * size, size)), cp.Parameter(2 * size)]
        problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(X @ x - y) + size**0.5 * cp.norm1(x) / 2))
    else:
        parameters = [cp.Parameter(size)]
        problem = cp.Problem(cp.Maximize(parameters[0] @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    return problem, parameters, x, [rng.standard_normal((count, *parameter.shape)) for parameter in parameters]


def time_layer(model: str, count: int, solver: str) -> dict[str, Any]:
    """Time one forward and backward pass, and compare the first few outputs with an accurate reference."""
    import torch
    from cvxpylayers.torch import CvxpyLayer

    from gpusocp.interfaces.cvxpylayers import GPUSOCP

    problem, parameters, x, values = build(model, count, SIZE)
    layer = CvxpyLayer(problem, parameters, [x], solver=GPUSOCP(backend="numba") if solver == OURS else None)
    weights = torch.linspace(-1, 1, SIZE, dtype=torch.float64)

    def step(rows: int = count) -> Any:
        inputs = [torch.tensor(value[:rows], requires_grad=True) for value in values]
        (answer,) = layer(*inputs, solver_args=_SOLVER_ARGS[solver])
        (answer @ weights).sum().backward()
        return answer.detach()

    step(CHECKED)  # loads the compiled kernels
    answer, fields = measure(step)
    first = [torch.tensor(value[:CHECKED]) for value in values]
    (reference,) = CvxpyLayer(problem, parameters, [x])(*first, solver_args=REFERENCE_ARGS)
    status = "optimal" if solver == OURS else "done"  # our layer raises otherwise
    return fields | {"status": status, "residual": float((answer[:CHECKED] - reference).abs().max())}


def cases(quick: bool) -> list[Case]:
    if quick or not find_spec("cvxpylayers"):
        return []  # the tests' environment has no PyTorch
    return [Case(model, solver, time_layer, (model, COUNT, solver)) for model in MODELS for solver in _SOLVER_ARGS]


def targets(records: Records) -> list[Target]:
    ratios = {model: records.find(model)["seconds"] / records.find(model, DEFAULT)["seconds"] for model in MODELS}
    return [at_most(f"cvxpylayers, {model}, time against {DEFAULT}", ratio, 1, "×") for model, ratio in ratios.items()]


def section(records: Records) -> str:
    return (
        f"The time is that of one forward and one backward pass in float64, for a batch of {COUNT} problems in {SIZE} "
        f"variables. Each problem has its own vectors and matrices, and the Lasso has {2 * SIZE} rows. diffcp, the "
        f"default, runs SCS. The residual is the largest error of a variable in the first {CHECKED} problems, against "
        "Clarabel at 1e-13, and is in bold from 1e-5.\n\n" + peer_table(records, tolerance=1e-5)
    )
