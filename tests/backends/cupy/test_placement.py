"""Data on another GPU than the current one, and host buffers that are still being sent."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp import Solver, enclosing_ball
from gpusocp.backends import get_backend, to_host, to_host_or_device
from gpusocp.backends.cupy import transfers
from tests.support.problems import disc

POINTS = np.random.default_rng(0).standard_normal((30, 4))


@pytest.fixture
def emulated(standin):
    import cupy

    return cupy


def as_dlpack(array):
    return SimpleNamespace(__dlpack__=array.__dlpack__, __dlpack_device__=array.__dlpack_device__)


@pytest.mark.parametrize("columns", [slice(None), slice(1, 3)], ids=["contiguous", "strided"])
@pytest.mark.parametrize("convert", [lambda array: array, as_dlpack], ids=["cupy", "dlpack"])
def test_input_on_another_gpu_is_solved_on_the_current_one(emulated, convert, columns):
    with emulated.cuda.Device(1):
        centers = convert(emulated.asarray(POINTS)[:, columns])
    result = enclosing_ball(centers)
    assert result.backend == "cupy" and result.center.device.id == 0
    assert_allclose(result.radius, enclosing_ball(POINTS[:, columns]).radius, rtol=1e-8)


def test_only_a_copy_between_gpus_waits_or_allocates(emulated, standin):
    here = emulated.asarray(POINTS)
    with emulated.cuda.Device(1):
        there = emulated.asarray(POINTS)
    with standin.counting() as counts:
        assert to_host_or_device(here, device=True) is here and counts.synchronisations == 0
        assert_array_equal(to_host(there), POINTS)
    assert counts.allocations == 0


def test_a_solver_refuses_to_run_on_another_gpu(emulated):
    with emulated.cuda.Device(1):
        solver = Solver(disc(), backend="cupy")
    with pytest.raises(ValueError, match="made on GPU 1"):
        solver.solve()


def test_a_pinned_buffer_is_refilled_only_once_it_has_been_sent(emulated, monkeypatch):
    monkeypatch.setattr(transfers, "STAGING_ENTRIES", 20)
    assert_array_equal(transfers.upload(emulated, POINTS).get(), POINTS)
    monkeypatch.setattr(emulated.cuda.Event, "synchronize", lambda self: None)
    with pytest.raises(RuntimeError, match="changed while it was being sent"):
        transfers.upload(emulated, POINTS)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, ">f8", np.int32])
@pytest.mark.parametrize("view", [np.s_[0, :], np.s_[:, :], np.s_[::-1, ::3], np.s_[:, :7]])
@pytest.mark.parametrize("order", "CF")
def test_any_layout_arrives_whole(cupy, monkeypatch, order, view, dtype):
    monkeypatch.setattr(transfers, "STAGING_ENTRIES", 100)
    array = np.arange(60 * 250).reshape((60, 250), order=order).astype(dtype)[view]
    sent = get_backend("cupy").asarray(array)
    assert sent.flags.c_contiguous and sent.dtype.itemsize == array.itemsize
    assert_array_equal(sent.get(), array)


def test_a_large_matrix_pins_only_small_buffers(standin):
    gpu = get_backend("cupy")
    dense = np.ones((1000, 1000))
    for matrix in (dense, dense.T, sp.csr_array(dense)):
        gpu.matrix(matrix).prepare()
    assert sum(standin.counts.uploads) > 3.5 * dense.nbytes > 13 * standin.largest_pinned
