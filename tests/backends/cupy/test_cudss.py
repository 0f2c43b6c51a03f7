"""Sparse factorisation on the device: on a stand-in for cuDSS, whose names are checked against nvmath."""

import gc
import importlib
import inspect
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.gpu_counts import sparse_factors, sparse_problem
from gpusocp import Cones, Solver, solve
from gpusocp.backends import get_backend
from gpusocp.backends.cupy import cudss as binding
from gpusocp.backends.cupy import library_thread
from gpusocp.backends.cupy.cudss import _allow_queries
from gpusocp.linsys import SolveStats
from gpusocp.linsys.device_factor import DeviceFactorisation
from tests.support.checks import assert_optimal
from tests.support.gpu.requirements import require
from tests.support.gpu.standin import cudss, installed
from tests.support.problems import planted

FALLBACK = "Factored on the CPU because cuDSS failed"
PROBLEMS = {
    "small cones and long rows": sparse_problem,
    "no added columns": lambda: planted(1, Cones(nonneg=100, soc=[3] * 60), variables=90, density=0.02)[0],
    "equalities, P and a large cone": lambda: planted(
        2, Cones(zero=10, nonneg=100, soc=[3] * 20 + [90]), variables=90, density=0.05, quadratic=True
    )[0],
}


@pytest.fixture(autouse=True)
def _sparse_factors():
    with sparse_factors():
        yield


@pytest.fixture
def device(standin):
    with installed(with_cudss=True):
        yield standin


def assert_all_freed(device):
    library_thread.wait_until_idle()  # its last job may still refer to a solver
    gc.collect()
    library_thread.wait_until_idle()
    assert device.outside_pool == {}


def in_new_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_a_solver_is_made_used_and_freed_in_different_threads(device):
    problem = sparse_problem()
    solvers = [Solver(problem, backend="cupy", linear_solver="direct")]
    in_new_thread(lambda: solvers[0].solve(max_iter=2))
    result = solvers[0].solve(max_iter=200)
    assert_optimal(problem, result)
    assert FALLBACK not in result.message and len(device.outside_pool) == 1
    in_new_thread(solvers.clear)
    assert_all_freed(device)


def test_cudss_runs_on_the_device_and_stream_of_its_caller(device):
    xp = get_backend("cupy").xp
    with xp.cuda.Device(1), xp.cuda.Stream() as stream:
        assert library_thread.run(xp, xp.cuda.runtime.getDevice) == 1
        assert library_thread.run(xp, xp.cuda.get_current_stream) is stream
    assert library_thread.run(xp, xp.cuda.get_current_stream).ptr == 0


def test_cached_blocks_are_released_before_cudss_allocates(device):
    gpu = get_backend("cupy")
    device.cached_bytes = 1000
    factors = gpu.sparse_factorisation(sp.eye_array(3, format="csr"))
    assert device.cached_bytes == 0
    # Only the first factorisation allocates.
    for kept in (0, 1000):
        device.cached_bytes = 1000
        factors.factor(gpu.xp.ones(3))
        assert device.cached_bytes == kept


@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_only_scalars_cross_the_link_between_steps(device, name, method):
    problem = PROBLEMS[name]()
    marks = []

    def mark(iteration):
        marks.append((len(device.counts.uploads), len(device.counts.downloads)))

    result = solve(problem, backend="cupy", linear_solver="direct", method=method, callback=mark)
    assert_optimal(problem, result)
    assert FALLBACK not in result.message
    first_up, first_down = marks[0]
    last_up, last_down = marks[-2]
    assert device.counts.uploads[first_up:last_up] == []
    assert max(device.counts.downloads[first_down:last_down]) <= 16 * 8
    assert_all_freed(device)


class LibraryError(Exception):
    """An error that, like `cuDSSError`, is not a `RuntimeError`."""


def fail(*arguments, **keywords):
    raise LibraryError("no such luck")


# Each fault is the `DirectSolver` method that fails, the number of calls that work first, and what spoils its result.
FAULTS = {
    "no library": ("__init__", 0, fail),
    "no plan": ("plan", 0, fail),
    "an error": ("factorize", 3, fail),
    "a status": ("factorize", 3, lambda info: cudss.FactorizationInfo(7)),
    "an error in a solve": ("solve", 8, fail),
    "NaN": ("solve", 8, lambda solution: np.nan * solution),
    "a wrong scale": ("solve", 8, lambda solution: 1.1 * solution),
    "zeros": ("solve", 40, lambda solution: 0.0 * solution),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_any_failure_goes_on_with_the_host_and_says_so(device, monkeypatch, fault):
    method, sound_calls, spoil = FAULTS[fault]
    sound = getattr(cudss.DirectSolver, method)
    calls = []

    def faulty(*arguments, **keywords):
        calls.append(None)
        result = sound(*arguments, **keywords)
        return result if len(calls) <= sound_calls else spoil(result)

    monkeypatch.setattr(cudss.DirectSolver, method, faulty)
    result = solve(sparse_problem(), backend="cupy", linear_solver="direct")
    assert_optimal(sparse_problem(), result)
    assert result.message.count(FALLBACK) == 1 and len(calls) == sound_calls + 1
    assert_all_freed(device)


def test_nvmath_without_the_library_does_not_count_as_installed(monkeypatch, tmp_path):
    monkeypatch.setattr(binding, "find_spec", lambda name: SimpleNamespace(submodule_search_locations=[tmp_path]))
    monkeypatch.setattr(binding, "_LIBRARY", "libonly_here.so*")
    assert not binding.is_installed()
    (tmp_path / "cu13" / "lib").mkdir(parents=True)
    (tmp_path / "cu13" / "lib" / "libonly_here.so.0").touch()
    assert binding.is_installed()


@pytest.mark.parametrize("can_load", [True, False])
def test_cudss_gets_its_threading_layer_or_the_result_says_so(device, monkeypatch, can_load):
    layer = np._core._multiarray_umath.__file__ if can_load else __file__
    given = []
    make = cudss.DirectSolver.__init__
    monkeypatch.setenv("CUDSS_THREADING_LIB", layer)

    def recording_init(*arguments, options):
        given.append(options)
        make(*arguments, options=options)

    monkeypatch.setattr(cudss.DirectSolver, "__init__", recording_init)
    result = solve(sparse_problem(), backend="cupy", linear_solver="direct", max_iter=1)
    assert [options.multithreading_lib for options in given] == [layer if can_load else None]
    assert (binding.ONE_THREAD_NOTE in result.message) != can_load


def test_the_stand_in_offers_nothing_that_nvmath_lacks():
    require(find_spec("nvmath"), "nvmath-python")
    real = importlib.import_module("nvmath.sparse.advanced")
    for name in ("DirectSolverMatrixType", "DirectSolverMatrixViewType"):
        assert all(getattr(real, name)[member.name] == member for member in getattr(cudss, name))
    for name in ("DirectSolver", "DirectSolverOptions"):
        ours, theirs = (inspect.signature(getattr(module, name)).parameters for module in (cudss, real))
        assert all(theirs[key].kind == parameter.kind for key, parameter in ours.items())
    for name, value in vars(cudss.DirectSolver).items():
        assert name.startswith("_") or type(getattr(real.DirectSolver, name)) is type(value)
    assert real.DirectSolverFactorizationConfig.pivot_eps.fset
    assert real.DirectSolverPlanInfo.memory_estimates.fget and real.DirectSolverFactorizationInfo.info.fget
    assert "permanent_device_memory" in real.memory_estimates_dtype.names


@pytest.mark.gpu
@pytest.mark.parametrize("name", PROBLEMS)
def test_on_hardware(name, monkeypatch):
    pytest.importorskip("nvmath")
    # If cuDSS is not found, this makes the test fail instead of passing on the host's factorisation.
    monkeypatch.setattr(get_backend("cupy"), "has_sparse_factorisation", True)
    result = solve(PROBLEMS[name](), backend="cupy", linear_solver="direct")
    assert_optimal(PROBLEMS[name](), result)
    assert FALLBACK not in result.message


def test_the_real_nvmath_answers_queries_in_a_thread_that_did_not_import_it(monkeypatch):
    require(find_spec("nvmath"), "nvmath")
    queries = importlib.import_module("nvmath.sparse._internal.cudss_data_ifc")
    asked = []
    monkeypatch.setattr(queries.cudss, "data_get", lambda *arguments: asked.append(arguments[2]))

    def query():
        _allow_queries()
        queries._get_attribute(0, 0, queries.DataParamEnum.INFO, np.zeros(1, np.int32))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(query).result()
    assert asked == [queries.DataParamEnum.INFO]


def test_a_right_hand_side_that_has_overflowed_is_not_blamed_on_cudss(device):
    gpu = get_backend("cupy")
    factors = DeviceFactorisation(gpu, sp.eye_array(3, format="csr"), 1.0, SolveStats())
    factors.factor(gpu.xp.ones(3))
    factors.solve(gpu.xp.full(3, np.inf))
    assert factors.on_device
