"""What a call does and says when the GPU's memory is short, and what it leaves for other libraries."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import enclosing_ball, lasso
from gpusocp.backends import get_backend, scan_backend, selection, subproblem_backend
from gpusocp.backends.calls import FULL_DEVICE_NOTE, current_call, recover_from_full_device
from gpusocp.backends.cupy.backend import CupyBackend
from gpusocp.backends.selection import DATA_ON_HOST_NOTE, SUBPROBLEM_ON_HOST_NOTE
from gpusocp.sources.opening import open_source
from tests.support.model_checks import regression

MODELS = {
    "Lasso": lambda X, y, **settings: lasso(X, y, 5.0, **settings),
    "ball": lambda X, y, **settings: enclosing_ball(X, **settings),
}


@pytest.fixture
def gpu_always_wins(standin, monkeypatch):
    monkeypatch.setattr(selection, "_seconds_to_beat", lambda work: 1e3)


@pytest.fixture
def subproblems_never_fit(gpu_always_wins, monkeypatch):
    """Make the GPU run out of memory late in a call, after `auto` has placed the working set there."""
    xp = get_backend("cupy").xp

    def run_out(*arguments):
        raise xp.cuda.memory.OutOfMemoryError(8 * 10**10, 0)

    monkeypatch.setattr(CupyBackend, "dots", run_out)


@pytest.mark.parametrize("model", MODELS)
def test_only_host_data_starts_again_on_the_cpu(standin, subproblems_never_fit, model):
    X, y = regression(60, 30, used=10)
    assert FULL_DEVICE_NOTE in MODELS[model](X, y).message
    device_X = get_backend("cupy").asarray(X)
    sizes = r"80,000,000,000 bytes.*arrays take [\d.]+ .B, and 17.2 GB of the GPU's 17.2 GB are free"
    with pytest.raises(MemoryError, match=f"{sizes}.*backend='numba' or 'numpy'"):
        MODELS[model](device_X, y)
    # The advice works, even if there is hardly any room beside the data.
    standin.memory_limit = standin.live_bytes + X.nbytes // 4
    assert MODELS[model](device_X, y, backend="numpy").status == "optimal"


def test_a_kept_error_holds_no_device_memory(standin):
    xp = get_backend("cupy").xp
    held = standin.live_bytes
    standin.memory_limit = held + 10_000

    @recover_from_full_device()
    def allocate_twice():
        first = xp.zeros(1000)

        def closure():
            return first, xp.zeros(1000)

        return closure()

    with pytest.raises(MemoryError) as kept:
        allocate_twice()
    assert standin.live_bytes == held and "in closure" in kept.value.__cause__.__notes__[0]


@pytest.mark.parametrize("name", ["auto", "cupy"])
def test_a_subproblem_leaves_a_full_gpu_only_with_a_note(standin, gpu_always_wins, name):
    @recover_from_full_device()
    def place(**needs):
        scanning, _ = scan_backend(name, 10**9, device_input=True)
        return subproblem_backend(scanning, 10**6, **needs).on_device, current_call().notes

    standin.memory_limit = 8 * 10**6
    assert place() == (False, [SUBPROBLEM_ON_HOST_NOTE])
    assert place(needed_bytes=4 * 10**6) == (True, [])


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("name", ["auto", "cupy"])
def test_data_that_does_not_fit_is_scanned_on_the_host_with_a_note(
    standin, gpu_always_wins, monkeypatch, name, convert
):
    X, y = regression(400, 30, used=2)
    monkeypatch.setattr(CupyBackend, "free_bytes", lambda self: X.nbytes)
    monkeypatch.setattr("gpusocp.sources.arrays.ArraySource._host_outruns_link", lambda *arguments: True)
    result = lasso(convert(X), y, 50.0, backend=name)
    assert result.status == "optimal" and result.message.count(DATA_ON_HOST_NOTE) == 1


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16, np.int8, np.bool_])
def test_host_data_is_charged_its_own_size_and_uploaded_as_it_is(standin, gpu_always_wins, dtype):
    X = np.ones((1000, 300), dtype)
    get_backend("cupy")
    for copies, is_uploaded in ((1.9, False), (2.1, True)):
        standin.memory_limit = standin.live_bytes + int(copies * X.nbytes)
        source, backend, _ = open_source(("X", "y"), X, None, "auto", max_rows=1000, scans=10)
        assert backend.on_device == is_uploaded
    with standin.counting() as counts:
        for _ in range(2):
            tiles = [source.tile(rows, k) for rows in source.row_blocks for k in range(len(source.column_blocks))]
    assert {tile.dtype for tile in tiles} == {X.dtype} and sum(counts.uploads) == X.nbytes


def test_a_call_on_the_gpu_releases_a_large_cache_and_keeps_a_small_one(standin):
    large = standin.memory_limit // 8
    small = standin.memory_limit // 100
    get_backend("cupy")
    for backend, before, after in (("cupy", large, 0), ("cupy", small, small), ("numpy", large, large)):
        standin.cached_bytes = before
        enclosing_ball(np.eye(3), backend=backend)
        assert standin.cached_bytes == after
