"""Data on another GPU than the current one, and host buffers that are still being sent."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp import Solver, enclosing_ball
from gpusocp.backends import place, to_host
from gpusocp.backends.cupy import transfers
from tests.problems import disc

POINTS = np.random.default_rng(0).standard_normal((30, 4))


@pytest.fixture
def cupy(standin):
    import cupy

    return cupy


def as_dlpack(array):
    return SimpleNamespace(__dlpack__=array.__dlpack__, __dlpack_device__=array.__dlpack_device__)


@pytest.mark.parametrize("columns", [slice(None), slice(1, 3)], ids=["contiguous", "strided"])
@pytest.mark.parametrize("convert", [lambda array: array, as_dlpack], ids=["cupy", "dlpack"])
def test_input_on_another_gpu_is_solved_on_the_current_one(cupy, convert, columns):
    with cupy.cuda.Device(1):
        centers = convert(cupy.asarray(POINTS)[:, columns])
    result = enclosing_ball(centers)
    assert result.backend == "cupy" and result.center.device.id == 0
    assert_allclose(result.radius, enclosing_ball(POINTS[:, columns]).radius, rtol=1e-8)


def test_only_a_copy_between_gpus_waits_or_allocates(cupy, standin):
    here = cupy.asarray(POINTS)
    with cupy.cuda.Device(1):
        there = cupy.asarray(POINTS)
    with standin.counting() as counts:
        assert place(here, device=True) is here and counts.synchronisations == 0
        assert_array_equal(to_host(there), POINTS)
    assert counts.allocations == 0


def test_a_solver_refuses_to_run_on_another_gpu(cupy):
    with cupy.cuda.Device(1):
        solver = Solver(disc(), backend="cupy")
    with pytest.raises(ValueError, match="made on GPU 1"):
        solver.solve()


def test_a_pinned_buffer_is_refilled_only_once_it_has_been_sent(cupy, monkeypatch):
    monkeypatch.setattr(transfers, "STAGING_ENTRIES", 20)
    assert_array_equal(transfers.upload(cupy, POINTS).get(), POINTS)
    monkeypatch.setattr(cupy.cuda.Event, "synchronize", lambda self: None)
    with pytest.raises(RuntimeError, match="changed while it was being sent"):
        transfers.upload(cupy, POINTS)
