"""Solves on a GPU that is broken or full."""

import gc
import sys
from importlib.util import find_spec
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import gpusocp
from gpusocp import Cones, Problem, Solver, solve
from gpusocp.backends import BackendUnavailable, get_backend, selection
from gpusocp.backends.calls import recover_from_full_device
from gpusocp.backends.compressed import csr_to_backend
from gpusocp.backends.cupy import resident
from gpusocp.backends.cupy.launcher import programs
from tests.support.checks import assert_optimal
from tests.support.gpu.requirements import require


def discs(copies=1, index=np.int32):
    """Return independent copies of the disc problem, each of value −5, with sparse indices of this type."""
    A = sp.kron(sp.eye_array(copies), [[0.0, 0.0], [-1.0, 0.0], [0.0, -1.0]], format="csr")
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return Problem(np.tile([-3.0, -4.0], copies), A, np.tile([1.0, 0.0, 0.0], copies), Cones(soc=[3] * copies))


@pytest.fixture(params=["cupy", "allocation", "compilation", "cupyx.lapack", "cupyx.scipy.linalg", "wrong answer"])
def symptom(request, standin, monkeypatch):
    """Break the GPU in one way, and return words that the explanation must contain."""
    monkeypatch.setattr(selection, "_seconds_to_beat", lambda work: 1e3)
    if request.param == "allocation":
        standin.memory_limit = 0
        return "OutOfMemoryError"
    if request.param in ("cupy", "cupyx.lapack", "cupyx.scipy.linalg"):
        monkeypatch.setitem(sys.modules, request.param, None)
        monkeypatch.setattr(selection, "_cupy_installed", lambda: True)
        return f"import of {request.param}"
    broken = "out[k] = missing" if request.param == "compilation" else "out[k] = 0.0"
    monkeypatch.setitem(programs(), "vectors.cu", programs()["vectors.cu"].replace("out[k] = sums[k]", broken))
    return "do not compile" if request.param == "compilation" else "trial computation"


def test_auto_leaves_a_broken_gpu_and_says_why(symptom):
    result = solve(discs(), linear_solver="cg")
    assert_optimal(discs(), result)
    assert result.backend != "cupy" and symptom in result.message


def test_asking_for_a_broken_gpu_raises_with_the_remedy(symptom):
    with pytest.raises(BackendUnavailable, match=rf"(?s){symptom}.*gpusocp doctor"):
        solve(discs(), backend="cupy")
    report = {report.name: report for report in selection.describe_backends()}
    assert not report["cupy"].available and symptom in report["cupy"].reason
    assert report["numpy"].available and np.__version__ in report["numpy"].description


def test_auto_takes_a_working_gpu_only_for_large_problems(standin):
    """The time to start CUDA counts against the GPU only until some call has started it."""
    sizes = 10**6, 10**7, 10**6, 10**4
    assert [selection.select_backend("auto", size)[0].on_device for size in sizes] == [False, True, True, False]
    assert "emulated GPU (sm_80" in selection.describe_backends()[-1].description


def test_a_gpu_that_was_full_is_tried_again(standin):
    limit = standin.memory_limit
    standin.memory_limit = 0
    with pytest.raises(BackendUnavailable):
        get_backend("cupy")
    standin.memory_limit = limit
    assert get_backend("cupy").name == "cupy"


@pytest.mark.parametrize("linear_solver", ["direct", "cg"])
def test_repeated_solves_hold_no_device_memory(standin, linear_solver):
    """The count is exact, so a few solves show any leak.

    The garbage collector is off, because a shortage of device memory would not trigger it.
    """
    held = []
    gc.disable()
    try:
        for _ in range(4):
            assert solve(discs(), backend="cupy", linear_solver=linear_solver).status == "optimal"
            held.append(standin.live_bytes)
    finally:
        gc.enable()
    assert len(set(held)) == 1


@pytest.mark.parametrize("fraction", [0.5, 0.95])
def test_the_next_solve_works_after_running_out_of_memory(standin, fraction):
    problem = discs(300)
    limit = standin.memory_limit
    solve(problem, backend="cupy", linear_solver="cg")
    gc.collect()
    solver = Solver(problem, backend="cupy", linear_solver="cg")
    standin.memory_limit = int(standin.live_bytes + fraction * (standin.peak_bytes - standin.live_bytes))
    with pytest.raises(MemoryError, match=r"[Oo]ut of memory"):
        solver.solve()
    standin.memory_limit = limit
    assert_optimal(problem, solver.solve())


@pytest.mark.parametrize(
    "model", ["enclosing_ball", "trust_region", "lasso", "sqrt_lasso", "lasso_path", "sqrt_lasso_path"]
)
def test_every_model_explains_a_full_device(standin, model):
    xp = get_backend("cupy").xp
    arguments = (xp.eye(4), xp.ones(4), *([0.1] if model.endswith("lasso") else []))
    standin.memory_limit = standin.live_bytes
    with pytest.raises(MemoryError, match="the GPU is out of memory"):
        getattr(gpusocp, model)(*arguments)


@recover_from_full_device()
def fail_with(error):
    raise error


def test_only_device_memory_errors_are_reworded(standin):
    xp = get_backend("cupy").xp
    standin.memory_limit = 0
    with pytest.raises(MemoryError, match=r"the GPU is out of memory .*800 bytes"):
        recover_from_full_device()(xp.zeros)(100)
    with pytest.raises(MemoryError, match=r"^host$"):
        fail_with(MemoryError("host"))


def test_cuda_s_own_memory_error_is_reworded_and_not_remembered(monkeypatch):
    require(find_spec("cupy"), "CuPy")
    from cupy.cuda.runtime import CUDARuntimeError

    full = CUDARuntimeError(2)
    no_driver = CUDARuntimeError(35)
    with pytest.raises(MemoryError, match="the GPU is out of memory"):
        fail_with(full)
    with pytest.raises(CUDARuntimeError):
        fail_with(no_driver)
    monkeypatch.setattr(selection, "_probed", {})
    monkeypatch.setattr(selection, "_construct", Mock(side_effect=[full, no_driver]))
    for reason in ("MemoryAllocation", "InsufficientDriver", "InsufficientDriver"):
        with pytest.raises(BackendUnavailable, match=reason):
            get_backend("cupy")


def test_64_bit_indices(backend, to_backend):
    plain = discs(3, np.int64)
    result = solve(Problem(plain.q, to_backend(discs(3, np.int64).A), plain.b, plain.cones), backend=backend)
    assert_optimal(plain, result)
    assert_allclose(result.objective, -15.0, rtol=1e-7)


def test_offsets_that_cupy_cuts_to_32_bits_are_refused(standin, monkeypatch):
    """The stand-in casts offsets to int32, as CuPy 14.0 does. The limit is lowered to a size that can be run."""
    gpu = get_backend("cupy")
    full = sp.csr_array(np.ones((4, 4)))
    monkeypatch.setattr(resident, "MAX_INT32", 15)
    assert resident.as_sparse(gpu.xp.eye(4)).nnz == 4
    for make in (
        lambda: csr_to_backend(full, gpu),
        lambda: resident.as_sparse(full),
        lambda: resident.as_sparse(gpu.xp.ones((4, 4))),
        lambda: resident.as_sparse(sp.csr_array((1, 16))),
    ):
        with pytest.raises(ValueError, match=r"needs CuPy 14\.1"):
            make()
