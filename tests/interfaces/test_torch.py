"""The PyTorch layer. `make test` does not install PyTorch, so `.ci/run` runs these in a step of its own."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import Cones
from tests.support.problems import DISC_A, planted

torch = pytest.importorskip("torch", reason="needs the 'torch' extra")
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

from gpusocp.interfaces.torch import NotDifferentiableWarning, solve  # noqa: E402

pytestmark = [
    pytest.mark.filterwarnings("error::gpusocp.interfaces.torch.NotDifferentiableWarning"),
    pytest.mark.filterwarnings("ignore:Sparse"),
]
CONES = Cones(zero=1, free=1, nonneg=1, soc=[3], rsoc=[3])
DISC = DISC_A, [1, 0, 0], Cones(soc=[3])


def data(batched=""):
    """Return q, A, b and P as leaf tensors. Those whose letters are in `batched` hold a batch of two."""
    problem, _ = planted(0, CONES, 6, quadratic=True, density=0.8)
    arrays = problem.q, problem.A.toarray(), problem.b, problem.P.toarray() + np.eye(6)
    arrays = (np.stack([v, 1.1 * v]) if name in batched else v for name, v in zip("qAbP", arrays, strict=True))
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def layer(q, A, b, P, **settings):
    return solve(q, A, b, CONES, P, **settings)


@pytest.mark.parametrize("batched", ["", "qAbP", "q", "A"])
def test_gradcheck(batched):
    assert layer(*data(batched)).shape == ((2, 6) if batched else (6,))
    assert torch.autograd.gradcheck(layer, data(batched), fast_mode=batched != "")


def test_gradcheck_with_exponential_and_power_cones():
    cones = Cones(nonneg=1, exp=2, power=[0.3, 0.8])
    rng = np.random.default_rng(0)
    b = np.r_[1.0, -1, 1, 1, -1, 1, 1, 1, 1, 0, 1, 1, 0]  # so that x = 0 is feasible
    arrays = 5 * rng.standard_normal((2, 5)), rng.standard_normal((13, 5)), b, np.eye(5)
    tensors = [torch.tensor(array, requires_grad=True) for array in arrays]
    assert torch.autograd.gradcheck(lambda q, A, b, P: solve(q, A, b, cones, P, tol=1e-11), tensors, fast_mode=True)


def test_gradcheck_matrix_free():
    assert torch.autograd.gradcheck(lambda *v: layer(*v, linear_solver="cg", tol=1e-11), data("q"), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
@pytest.mark.parametrize("shape", [(2,), (1, 2), (3, 2)])
def test_the_disc_in_the_type_of_the_input(dtype, shape):
    q = torch.tensor([-3, -4], dtype=dtype).expand(shape).clone().requires_grad_()
    x = solve(q, *DISC)
    x[..., 0].sum().backward()
    assert (x.dtype, x.shape, x.device, q.grad.dtype) == (dtype, shape, q.device, dtype)
    torch.testing.assert_close(q.grad, torch.tensor([-0.128, 0.096], dtype=dtype).expand(shape))


@pytest.mark.parametrize(
    ("batched", "layout"), [("q", torch.sparse_coo), ("", torch.sparse_csr), ("AP", torch.sparse_coo)]
)
def test_sparse_tensors_get_gradients_on_their_entries(batched, layout):
    q, A, b, P = data(batched)
    sparse_A, sparse_P = (matrix.detach().to_sparse(layout=layout).requires_grad_() for matrix in (A, P))
    for x in (layer(q, A, b, P), layer(q, sparse_A, b, sparse_P)):
        x.square().sum().backward()
    for sparse, dense in ((sparse_A, A), (sparse_P, P)):
        assert sparse.grad.layout == layout
        torch.testing.assert_close(sparse.grad.to_dense(), dense.grad * (dense != 0))


def test_constants_and_infinite_bounds():
    b = torch.tensor([[np.inf, 1, 0, 0], [0.5, 1, 0, 0]], requires_grad=True)
    x = solve([-3, -4], sp.csr_array(np.vstack([[1, 0], DISC_A])), b, Cones(nonneg=1, soc=[3]))
    x[:, 0].sum().backward()
    torch.testing.assert_close(b.grad, torch.tensor([[0, 0.6, -1, 0], [1, 0, 0, 0]], dtype=b.dtype))


def test_a_problem_that_is_not_solved_raises():
    with pytest.raises(ValueError, match="problem 1 was not solved: its status is primal_infeasible"):
        solve(torch.ones(2), DISC_A, torch.tensor([[1.0, 0, 0], [-1, 0, 0]]), DISC[2])


def test_a_kink_warns():
    q = torch.tensor([[-1.0, 1.0], [-1.0, 0.0]], requires_grad=True)
    x = solve(q, -np.eye(2), np.zeros(2), Cones(nonneg=2), np.eye(2))
    with pytest.warns(NotDifferentiableWarning, match="In 1 of 2 problems, the first being 1"):
        x.sum().backward()
    torch.testing.assert_close(q.grad[0], torch.tensor([-1.0, 0.0]))


def test_a_gradient_that_is_not_finite_stays_in_its_problem():
    q = torch.tensor([[-3.0, -4.0]] * 3, requires_grad=True)
    solve(q, *DISC).backward(torch.tensor([[1, 0], [np.inf, 0], [0, 0]]))
    torch.testing.assert_close(q.grad, torch.tensor([[-0.128, 0.096], [np.nan] * 2, [0, 0]]), equal_nan=True)


def test_changes_in_place():
    q = torch.tensor([-3.0, -4.0], dtype=torch.float64, requires_grad=True)
    solve(q, *DISC).mul_(2)[0].backward()
    assert q.grad.numpy() == pytest.approx([-0.256, 0.192])
    cost = 1.0 * q
    x = solve(cost, *DISC)
    cost += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        x.sum().backward()


def test_a_list_of_tensors_would_lose_its_gradients():
    with pytest.raises(TypeError, match=r"torch\.stack"):
        solve([torch.ones(2, requires_grad=True)] * 2, *DISC)


@pytest.mark.parametrize("batched", ["", "q"])
def test_jacrev_gives_the_jacobian_of_autograd(batched):
    tensors = data(batched)
    found = torch.func.jacrev(layer, argnums=(0, 1, 2, 3))(*tensors)
    torch.testing.assert_close(found, torch.autograd.functional.jacobian(layer, tuple(tensors)))


def test_a_second_derivative_raises():
    q = torch.tensor([-3.0, -4.0], requires_grad=True)
    (gradient,) = torch.autograd.grad(solve(q, *DISC)[0] + q @ q, q, create_graph=True)
    with pytest.raises(RuntimeError, match="twice"):
        gradient.sum().backward()


@pytest.mark.parametrize("batched", ["", "q"])
def test_ctrl_c_is_not_taken_for_a_problem_without_a_solution(batched):
    def interrupt(iteration):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        layer(*data(batched), callback=interrupt)
    with pytest.raises(ValueError, match="its status is interrupted"):
        layer(*data(batched), callback=lambda iteration: True)


@pytest.mark.parametrize("settings", [{}, {"method": "alm"}], ids=["together", "one by one"])
def test_a_float32_batch_is_never_copied_whole_to_float64(settings):
    q, A, b, P = (torch.cat([tensor.detach().float()] * 4) for tensor in data("qAbP"))
    P += torch.ones(6, 6).triu(1) - torch.ones(6, 6).tril(-1)  # only the symmetric part counts
    narrow = [tensor.requires_grad_() for tensor in (q, A, b, P)]
    wide = [tensor.detach().double().requires_grad_() for tensor in (q, A, b, 0.5 * (P.double() + P.double().mT))]
    wide_shapes = set()

    class RecordWideTensors(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **keywords or {})
            if getattr(result, "dtype", None) == torch.float64:
                wide_shapes.add(result.shape)
            return result

    with RecordWideTensors():
        found = loss_gradients(narrow, **settings)
    assert q.shape in wide_shapes and not wide_shapes & {A.shape, P.shape}
    torch.testing.assert_close(found, loss_gradients(wide, **settings), rtol=1e-5, atol=1e-5, check_dtype=False)
    assert torch.equal(layer(*narrow, **settings), layer(*wide, **settings).float())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int32])
def test_a_batch_of_matrices_in_another_type(dtype):
    A = torch.tensor(np.stack([DISC_A] * 8)).to(dtype)
    P = torch.tensor([[[1, 1], [-1, 1]]] * 8).to(dtype)
    x = solve(torch.tensor([-3.0, -4.0]), A, *DISC[1:], P)
    torch.testing.assert_close(x, torch.tensor([[0.6, 0.8]] * 8))


def loss_gradients(tensors, **settings):
    layer(*tensors, **settings).square().sum().backward()
    return [tensor.grad.to_dense().cpu() for tensor in tensors]


def leaves(batched, sparse, device="cpu"):
    """Return `data(batched)` on this device, with the tensors whose letters are in `sparse` made sparse."""
    tensors = (tensor.detach().to(device) for tensor in data(batched))
    return [(v.to_sparse() if name in sparse else v).requires_grad_() for name, v in zip("qAbP", tensors, strict=True)]


CASES = [("qAbP", ""), ("q", "AP"), ("", "A")]


@pytest.mark.parametrize("batched, sparse", CASES)
def test_a_gpu_call_keeps_to_the_stream_of_pytorch(standin, monkeypatch, batched, sparse):
    """PyTorch has no GPU here, so the exchange of arrays is by copies."""
    import cupy

    expected = loss_gradients(leaves(batched, sparse))
    streams = set()
    monkeypatch.setattr("gpusocp.interfaces.torch._is_cuda", lambda device: True)
    monkeypatch.setattr(
        "gpusocp.interfaces.torch.to_host_or_device", lambda tensor, device: cupy.asarray(tensor.numpy())
    )
    monkeypatch.setattr(torch.cuda, "device", nullcontext)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: SimpleNamespace(cuda_stream=77))

    def from_dlpack(array):
        streams.add(cupy.cuda.get_current_stream().ptr)
        return torch.from_numpy(array.get())

    monkeypatch.setattr(torch, "from_dlpack", from_dlpack)
    torch.testing.assert_close(loss_gradients(leaves(batched, sparse)), expected, rtol=1e-5, atol=1e-6)
    assert streams == {77} and cupy.cuda.get_current_stream().ptr == 0


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs PyTorch with CUDA")
@pytest.mark.parametrize("batched, sparse", CASES)
def test_cuda_tensors_on_a_stream_of_their_own(batched, sparse):
    with torch.cuda.stream(torch.cuda.Stream()):
        found = loss_gradients(leaves(batched, sparse, "cuda"))
    torch.testing.assert_close(found, loss_gradients(leaves(batched, sparse)), rtol=1e-5, atol=1e-6)
