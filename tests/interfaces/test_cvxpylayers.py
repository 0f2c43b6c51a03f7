"""Our solver in a cvxpylayers layer, against its default solver and against differences."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.families.layers import MODELS, build

torch = pytest.importorskip("torch")
CvxpyLayer = pytest.importorskip("cvxpylayers.torch").CvxpyLayer
interface = pytest.importorskip("gpusocp.interfaces.cvxpylayers")


def solver():
    return interface.GPUSOCP(backend="numpy", tol=1e-10)


def values_and_gradients(layer, values, **solver_args):
    """Return a layer's output, and the gradients of a fixed linear loss in each parameter."""
    inputs = [torch.tensor(value, requires_grad=True) for value in values]
    (x,) = layer(*inputs, solver_args=solver_args)
    (x * torch.linspace(-1, 2, x.shape[-1])).sum().backward()
    return [x.detach().numpy(), *(value.grad.numpy() for value in inputs)]


@pytest.mark.parametrize("form", ["batch", "sparse batch", "shared", "single"])
@pytest.mark.parametrize("model", MODELS)
def test_values_and_gradients_are_those_of_the_default_solver(model, form, monkeypatch):
    problem, parameters, x, values = build(model, 4, 5)
    monkeypatch.setattr(interface, "DENSE_ENTRIES", 0 if form == "sparse batch" else 1e6)
    values = [v[0] if form == "single" or (form == "shared" and v.ndim == 3) else v for v in values]
    ours = values_and_gradients(CvxpyLayer(problem, parameters, [x], solver=solver()), values)
    default = values_and_gradients(CvxpyLayer(problem, parameters, [x]), values, eps=1e-11, mode="dense")
    for found, expected in zip(ours, default, strict=True):
        assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(), (3,)])
def test_duals_and_a_quadratic_form_against_differences(shape):
    x = cp.Variable(3)
    P = cp.Parameter((3, 3), PSD=True)
    c = cp.Parameter(3)
    budget = cp.sum(1000 * x) == 1000
    disc = cp.norm(x) <= 0.7
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) + c @ x), [budget, disc])
    layer = CvxpyLayer(problem, [P, c], [x, budget.dual_variables[0], disc.dual_variables[0]], solver=solver())
    rng = np.random.default_rng(0)
    inputs = [
        torch.tensor(size * rng.standard_normal(shape + part), requires_grad=True)
        for size, part in ((1, (3, 3)), (9, (3,)))
    ]
    assert torch.autograd.gradcheck(lambda F, c: layer(F @ F.mT, c), inputs, eps=1e-4, atol=1e-4, fast_mode=True)


def test_a_layer_of_entropy_is_the_softmax():
    p = cp.Variable(4)
    scores = cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    layer = CvxpyLayer(problem, [scores], [p], solver=solver())
    given = torch.tensor(np.random.default_rng(0).standard_normal((3, 4)), requires_grad=True)
    found, expected = (torch.autograd.grad(v[:, 0].sum(), given)[0] for v in (layer(given)[0], given.softmax(1)))
    assert_allclose(found, expected, atol=1e-6)


def test_one_solver_serves_several_layers():
    x = cp.Variable(2)
    c = cp.Parameter(2)
    shared = solver()
    free, boxed = (
        CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * c @ x), bounds), [c], [x], solver=shared)
        for bounds in ([], [x <= 1])
    )
    point = torch.tensor([[3.0, -1.0], [0.5, 2.0]], requires_grad=True)
    assert_allclose(free(point)[0].detach(), point.detach(), atol=1e-6)
    (clipped,) = boxed(point)
    clipped.sum().backward()
    assert_allclose(point.grad, [[0, 1], [1, 0]], atol=1e-6)


def test_a_problem_that_is_not_solved_is_named():
    x = cp.Variable()
    top = cp.Parameter()
    layer = CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= 0, x <= top]), [top], [x], solver=solver())
    with pytest.raises(cp.SolverError, match=r"problem 1 .* primal_infeasible"):
        layer(torch.tensor([1.0, -1.0]))
    with pytest.raises(cp.SolverError, match="iteration_limit"):
        layer(torch.tensor([1.0, 2.0]), solver_args={"max_iter": 1})
