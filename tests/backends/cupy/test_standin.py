"""The stand-in offers nothing that CuPy lacks, refuses what CuPy refuses, and counts correctly."""

import ast
import importlib
import inspect
import re
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp.backends import on_device, select_backend, to_host
from gpusocp.backends.cupy.launcher import BLOCK, programs
from tests.support.gpu.requirements import require
from tests.support.gpu.standin import MODULES, installed

# Importing these needs cuBLAS, so their source is read instead.
NEED_CUBLAS = ("cupy.cublas", "cupyx.lapack", "cupyx.scipy.linalg", "cupyx.scipy.sparse.linalg")
# The real class sets these on its instances.
INSTANCE_ATTRIBUTES = {"ptr", "id"}


@pytest.fixture
def real_cupy():
    require(find_spec("cupy"), "CuPy")
    return importlib.import_module("cupy")


@pytest.fixture
def cupy(standin):
    return importlib.import_module("cupy")


def public(namespace):
    return {name: value for name, value in vars(namespace).items() if not name.startswith("_")}


def offered_keywords(function):
    """Return the keywords that a function of the stand-in accepts."""
    if hasattr(function, "keywords"):
        return set(function.keywords)
    return {name for name, p in inspect.signature(function).parameters.items() if p.default is not p.empty}


def real_keywords(function, cupy):
    """Return the keywords of a CuPy function. A compiled one has no signature, so its docstring is read."""
    if isinstance(function, cupy.ufunc):
        return set(re.findall(r"^    (\w+)(?::| \()", cupy.ufunc.__call__.__doc__, re.MULTILINE))
    if inspect.isclass(function) and inspect.isfunction(function.__init__):
        return {name for base in function.__mro__ for name in inspect.signature(base.__init__).parameters}
    try:
        return set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return set(re.findall(r"\w+", (function.__doc__ or "").partition("\n")[0]))


def mismatches(ours, real, cupy, path):
    """Yield each name and keyword that the stand-in's module or class has, and that CuPy's lacks."""
    for name, value in public(ours).items():
        if name in INSTANCE_ATTRIBUTES or f"{path}.{name}" in MODULES:
            continue
        if not hasattr(real, name):
            yield f"{path}.{name}"
        elif inspect.isfunction(value) or (inspect.isclass(value) and value.__module__.startswith(("tests", "cupy"))):
            if name == "spmatrix":
                continue  # an abstract base, whose methods the next test compares
            extra = offered_keywords(value) - real_keywords(getattr(real, name), cupy)
            yield from (f"{path}.{name}({keyword}=)" for keyword in extra)
            if inspect.isclass(value):
                yield from mismatches(value, getattr(real, name), cupy, f"{path}.{name}")


@pytest.mark.parametrize("module", [name for name in MODULES if name not in NEED_CUBLAS])
def test_every_name_and_keyword_is_in_cupy(real_cupy, module):
    assert list(mismatches(MODULES[module], importlib.import_module(module), real_cupy, module)) == []


def test_sparse_methods_are_in_cupy(real_cupy):
    real = importlib.import_module("cupyx.scipy.sparse").csr_matrix
    assert list(mismatches(MODULES["cupyx.scipy.sparse"].spmatrix, real, real_cupy, "csr_matrix")) == []


@pytest.mark.parametrize("module", NEED_CUBLAS)
def test_every_name_and_keyword_is_in_the_source_of_cupy(real_cupy, module):
    stem = Path(real_cupy.__file__).parents[1].joinpath(*module.split("."))
    paths = [stem / "__init__.py", *stem.glob("*.py")] if stem.is_dir() else [stem.with_suffix(".py")]
    nodes = [node for path in paths for node in ast.parse(path.read_text(encoding="utf-8")).body]
    definitions = {node.name: node for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    for name, ours in public(MODULES[module]).items():
        assert re.search(rf"\b{name}\b", paths[0].read_text(encoding="utf-8"))
        real = definitions[name]
        if inspect.isclass(ours):
            assert set(public(ours)) <= {getattr(node, "name", None) for node in real.body}
            assert offered_keywords(ours) <= set(re.findall(r"\w+", ast.get_docstring(real).partition("\n")[0]))
        else:
            assert offered_keywords(ours) <= {argument.arg for argument in real.args.args}


def test_the_comparison_notices_what_cupy_lacks(real_cupy):
    class Generous:
        def insert(self): ...
        def sum(self, where=True): ...
        def add(self, where=True): ...

    assert set(mismatches(Generous, real_cupy, real_cupy, "")) == {".insert", ".sum(where=)", ".add(where=)"}


@pytest.mark.parametrize(
    "statement, error",
    [
        ("np.asarray(x)", TypeError),
        ("x + np.ones(3)", TypeError),
        ("np.ones(3) * x", TypeError),
        ("x * [1, 2, 3]", TypeError),
        ("x[:] = np.ones(3)", ValueError),
        ("range(x.sum().astype(int))", TypeError),
        ("cupy.sum(np.ones(3))", TypeError),
        ("cupy.concatenate((x, [1.0]))", TypeError),
        ("cupy.repeat(x, np.arange(3))", TypeError),
        ("cupy.divide(x, x, where=x > 0)", TypeError),
        ("x.max(initial=0)", TypeError),
        ("cupy.where(1.0, x, x)", TypeError),
        ("cupy.bincount(cupy.arange(3))", NotImplementedError),
        ("cupy.errstate", AttributeError),
        ("cupy.asarray(['a'])", ValueError),
        ("cupy.from_dlpack(np.ones(3))", BufferError),
        ("with cupy.cuda.Device(1): x + x", ValueError),
        ("with cupy.cuda.Device(1): cupy.asarray(x[::2])", NotImplementedError),
    ],
)
def test_refuses(cupy, statement, error):
    with pytest.raises(error):
        exec(statement, {"np": np, "cupy": cupy, "x": cupy.ones(3)})


@pytest.mark.parametrize(
    "arguments",
    [
        "3, 1, x, y",
        "3.0, 1.0, x, y",
        "np.int32(3), 1.0, x, y",
        "3, x[0], x, y",
        "3, 1.0, x.astype(np.float32), y",
        "3, 1.0, np.ones(3), y",
        "2, 1.0, x[::2], y",
        "3, 1.0, x",
    ],
)
def test_a_wrong_argument_is_caught(cupy, arguments):
    kernel = cupy.RawKernel(programs()["vectors.cu"], "vector_axpy")
    x = cupy.ones(3)
    y = cupy.ones(3)
    kernel((1,), (BLOCK,), (np.int64(3), 1.0, x, y))
    with pytest.raises(TypeError, match="vector_axpy"):
        kernel((1,), (BLOCK,), eval(arguments))
    assert y.tolist() == [2.0] * 3


@pytest.mark.parametrize("grid, block", [((0,), (32,)), ((1, 65536), (32,)), ((1,), (1025,))])
def test_an_impossible_launch_is_caught(cupy, grid, block):
    with pytest.raises(ValueError, match="cannot be launched"):
        cupy.RawKernel(programs()["vectors.cu"], "vector_axpy")(grid, block, (0, 1.0, None, None))


def test_keeps_the_traps_of_cupy(cupy):
    x = cupy.zeros(3)
    element = x[1]
    x += 1.0
    assert float(element) == 1.0 and isinstance(x.sum(), cupy.ndarray)
    assert np.isnan(cupy.empty(2).get()).all() and cupy.empty(1, int).item() > 2**31
    assert np.isfinite(cupy.linalg.cholesky(-cupy.eye(2)).get()).all()


def test_counts(cupy, standin):
    with standin.counting() as counts:
        x = cupy.asarray(np.arange(4.0))
        x[1:].reshape(3, 1).T.fill(2.0)
        x *= 2.0
        assert (counts.launches, counts.allocations, counts.synchronisations) == (2, 1, 0)
        chosen = x[x > 1.0]
        assert (counts.launches, counts.allocations, counts.synchronisations) == (4, 3, 1)
        assert float(chosen[[0, 1]].sum()) == 8.0
    assert (counts.uploads, counts.downloads, counts.synchronisations) == ([32, 16], [8], 2)


def test_a_reduction_allocates_even_with_out(cupy, standin):
    x = cupy.ones(3)
    out = cupy.empty(())
    with standin.counting() as counts:
        x.mean(out=out)
    assert counts.allocations == 1


def test_memory_is_capped_and_freed_with_the_last_view(cupy, standin):
    standin.memory_limit = 1000
    view = cupy.zeros(100)[:1]
    assert cupy.cuda.runtime.memGetInfo() == (200, 1000)
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        cupy.zeros(26)
    del view
    assert (standin.live_bytes, standin.peak_bytes) == (0, 800)


def test_device_matrices_and_operators_are_recognised(cupy):
    from cupyx.scipy.sparse import coo_matrix
    from cupyx.scipy.sparse.linalg import LinearOperator

    matrix = coo_matrix(sp.eye_array(3, format="coo"))
    operator = LinearOperator((3, 3), matvec=lambda x: 2.0 * (matrix @ x))
    assert on_device(matrix) and on_device(operator)
    assert (to_host(matrix) != sp.eye_array(3)).nnz == 0
    assert (operator @ cupy.ones(3)).tolist() == [2.0] * 3


def test_leaves_nothing_behind(real_cupy):
    with installed():
        emulated, _ = select_backend("auto", entries=10**9)
        assert emulated.xp is MODULES["cupy"]
    assert sys.modules["cupy"] is real_cupy
    assert select_backend("auto", entries=10**9)[0].xp is not MODULES["cupy"]
