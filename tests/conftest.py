"""Fixtures that run one test on every back end, and the rule for which of those cases run by default."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp.backends import compilation, get_backend, selection
from tests.support.gpu.emulator import compiler_found
from tests.support.gpu.requirements import require
from tests.support.gpu.standin import installed

# With this, "auto" takes Numba whether or not its cache is filled. The tests of the first call use fresh processes.
selection.PATIENT_SECONDS = -1.0
TESTS = Path(__file__).parent
# These folders test the mathematics on hard inputs, which is the same on every back end.
NUMPY_SUFFICES = [TESTS / "algorithm", TESTS / "presolve" / "scaling"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as `repeat` the Numba and CuPy cases that the default run leaves out.

    Outside `backends/`, all back ends run the same code above their kernels. So the first case of each test on each
    back end is kept, and the others are marked. In the folders of `NUMPY_SUFFICES` all are marked. A case that needs a
    GPU is never a repeat, since `-m repeat` must pass on a machine without one.
    """
    seen = set()
    for item in items:
        if item.get_closest_marker("gpu"):
            item.own_markers[:] = [marker for marker in item.own_markers if marker.name != "repeat"]
        given = getattr(getattr(item, "callspec", None), "params", {})
        name = given.get("backend") or given.get("cpu_backend")
        if name in ("numba", "cupy") and item.path.relative_to(TESTS).parts[0] != "backends":
            if (item.function, name) in seen or any(item.path.is_relative_to(f) for f in NUMPY_SUFFICES):
                item.add_marker(pytest.mark.repeat)
            seen.add((item.function, name))


@pytest.fixture(scope="session", autouse=True)
def _no_compile_notice():
    """Suppress the notice about compiling, which would land in the output of whichever test compiles first."""
    compilation._announced.set()


def _cpu_backend(name):
    if name == "numba":
        require(find_spec("numba"), "Numba")
    return name


@pytest.fixture
def standin():
    """The stand-in's `Device`, with its counters. During the test, `import cupy` gives the stand-in."""
    require(compiler_found(), "a C++ compiler")
    with installed() as device:
        yield device


@pytest.fixture(params=["numpy", "numba", "cupy", pytest.param("hardware", marks=pytest.mark.gpu)])
def backend(request):
    """The name of a back end. "cupy" comes twice: on the stand-in, and under `-m gpu` on a real device."""
    if request.param == "cupy":
        request.getfixturevalue("standin")
    elif request.param == "hardware":
        return get_backend("cupy").name
    return _cpu_backend(request.param)


@pytest.fixture(params=["stand-in", pytest.param("hardware", marks=pytest.mark.gpu)])
def cupy(request):
    """The `cupy` module: the stand-in, and under `-m gpu` the real one."""
    if request.param == "stand-in":
        request.getfixturevalue("standin")
    return get_backend("cupy").xp


@pytest.fixture(params=["numpy", "numba"])
def cpu_backend(request):
    """The name of a CPU back end, for problems too large to emulate."""
    return _cpu_backend(request.param)


@pytest.fixture
def to_backend(backend):
    """A function that moves a NumPy array or a SciPy sparse matrix to where `backend` lives."""

    def move(array):
        if backend != "cupy":
            return array
        import cupy
        import cupyx.scipy.sparse

        if sp.issparse(array):
            layout = array.format if array.format in ("csc", "coo") else "csr"
            return getattr(cupyx.scipy.sparse, f"{layout}_matrix")(array.asformat(layout).astype(np.float64))
        return cupy.asarray(array)

    return move


@pytest.fixture
def one_run(monkeypatch):
    """Turn off the restarts that rescale the problem, so that the first run must solve it."""
    monkeypatch.setattr("gpusocp.restarts.rescale.MAX_RESCALINGS", 0)


@pytest.fixture
def interior_phase_comes_first(monkeypatch):
    """Make `method="auto"` start tiny problems with the interior phase, as it does large ones."""
    monkeypatch.setattr("gpusocp.linsys.direct.DirectSolver.is_tiny", False)
