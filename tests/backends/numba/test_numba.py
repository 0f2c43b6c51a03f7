"""What is particular to the Numba back end: threads, read-only inputs and the compilation cache."""

import os
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import gpusocp
from gpusocp.backends import SpectralMatrix, get_backend
from gpusocp.backends.numba import matrices
from gpusocp.backends.numba import threads as numba_threads

LAYOUTS = {
    "tiny cones": (0, 0, [3] * 70),
    "mixed": (5, 40, [1, 2, 3, 17, 3, 9, 1, 30, 4] * 3),
    "one cone": (0, 0, [300]),
    "long among short": (2, 3, [3, 200, 150, 3, 5, 120]),
    "linear": (90, 110, []),
}


@pytest.fixture
def threaded(monkeypatch):
    """Make small inputs take the threaded paths, whatever the machine."""
    monkeypatch.setattr(numba_threads, "MIN_ENTRIES_PER_THREAD", 8)
    monkeypatch.setattr(numba_threads, "thread_count", lambda: 3)


def run_kernels(name, layout, sparse_format="csr", writeable=True, nan_at=None):
    """Run a back end's cone, matrix and vector kernels on fixed random data, and return all outputs as one vector."""
    backend = get_backend(name)
    rng = np.random.default_rng(0)
    cones = backend.cones(*layout[:2], np.array(layout[2], dtype=int))
    w, d = rng.standard_normal((2, cones.size))
    w[cones.starts[1:-1]] *= np.sqrt(cones.sizes[1:])  # so that cones fall in all three regions
    x = rng.standard_normal(12)
    A = sp.random_array((cones.size, 12), density=0.5, format=sparse_format, rng=rng)
    if nan_at is not None:
        w[nan_at] = np.nan
    for array in (w, d, x, A.data, A.indices, A.indptr):
        array.flags.writeable = writeable
    eig_mid, eig_plus, eig_minus, inverse_tail_norm = np.zeros((4, cones.n_blocks))
    jacobian = SpectralMatrix(eig_mid, eig_plus, eig_minus, w, inverse_tail_norm)
    matrix = backend.matrix(A)
    projected, applied, product, total = np.ones((4, cones.size))
    transposed, normal = np.ones((2, len(x)))
    cones.project(w, projected, jacobian, 2.0)
    cones.apply(jacobian, d, applied)
    matrix.matvec(x, product)
    matrix.rmatvec(d, transposed)
    backend.axpy(0.5, d, total)
    outputs = [
        projected,
        *jacobian.arrays,
        applied,
        cones.tail_dots(w, d),
        [cones.line_search_derivative(w, d)(0.7)],
        product,
        transposed,
        total,
    ]
    if nan_at is None:
        backend.normal_product(matrix, cones, jacobian)(x, normal)
        outputs.append(backend.normal_diagonal(matrix, cones)(jacobian))
    return np.concatenate([*outputs, normal])


@pytest.mark.parametrize("sparse_format", ["csr", "csc"])
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_threaded_kernels_match_numpy(threaded, layout, sparse_format):
    expected = run_kernels("numpy", layout, sparse_format)
    np.testing.assert_allclose(run_kernels("numba", layout, sparse_format), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("active", [0.1, 1.0])
def test_a_wide_matrix_in_heavy_use_is_multiplied_by_columns(threaded, monkeypatch, active):
    monkeypatch.setattr(matrices, "CACHED_ENTRIES", 50)
    backend = get_backend("numba")
    rng = np.random.default_rng(0)
    A = sp.random_array((20, 400), density=0.3, format="csr", rng=rng)
    x = rng.standard_normal(400)
    out = np.empty(400)
    matrix = backend.matrix(A)
    cones = backend.cones(0, 20, np.array([], int))
    weights = 1.0 * (np.arange(20) < 20 * active)
    jacobian = SpectralMatrix(*[weights] * 5)
    for _ in range(matrices.PRODUCTS_PER_COPY):
        backend.normal_product(matrix, cones, jacobian)(x, out)
        np.testing.assert_allclose(out, A.T @ (weights * (A @ x)), atol=1e-12)
    np.testing.assert_allclose(backend.normal_diagonal(matrix, cones)(jacobian), weights @ (A * A), atol=1e-12)
    assert matrix._column_form.data.format == "csc" and backend.matrix(A.T.tocsr())._column_form is None


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_threaded_kernels_propagate_nan_as_numpy_does(threaded, layout):
    expected = np.isnan(run_kernels("numpy", layout, nan_at=-1))
    np.testing.assert_array_equal(np.isnan(run_kernels("numba", layout, nan_at=-1)), expected)


@pytest.mark.parametrize("step", ["cg_step", "qmr_step"])
def test_threaded_krylov_steps_match_numpy(threaded, step):
    rng = np.random.default_rng(1)
    root = rng.standard_normal((60, 60))
    rhs, shift, inverse_diagonal = rng.uniform(1, 2, (3, 60))
    outcomes = []
    for name in ("numpy", "numba"):
        work = get_backend(name).krylov(60)
        work.start(rhs, shift, inverse_diagonal, 0.0)
        for _ in range(6):
            work.Ap[:] = root.T @ (root @ work.direction)
            getattr(work, step)()
        outcomes.append([*work.solution, *work.poll()])
    np.testing.assert_allclose(*outcomes, rtol=1e-9)


def test_read_only_inputs():
    layout = LAYOUTS["mixed"]
    np.testing.assert_array_equal(run_kernels("numba", layout, writeable=False), run_kernels("numba", layout))


def test_concurrent_callers_get_identical_bits(threaded):
    layout = LAYOUTS["long among short"]
    expected = run_kernels("numba", layout)
    with ThreadPoolExecutor(4) as callers:
        for outcome in callers.map(lambda _: run_kernels("numba", layout), range(20)):
            np.testing.assert_array_equal(outcome, expected)


def test_nested_use_keeps_order_and_errors_reach_the_caller(threaded):
    def squares(first, last):
        return numba_threads.run_each(pow, [(value, 2) for value in range(first, last)])

    assert numba_threads.run_ranges(squares, [(0, 2), (2, 4), (4, 6)]) == [[0, 1], [4, 9], [16, 25]]
    with pytest.raises(ZeroDivisionError):
        numba_threads.run_each(divmod, [(1, 1), (1, 0), (1, 1)])


def run_python(code, cwd=None, **environment):
    """Run code in a new process, where `add()` runs a threaded kernel, and return the words that it prints."""
    prelude = """
        import os, threading
        import numpy as np
        from gpusocp.backends import get_backend
        from gpusocp.backends.numba import threads as numba_threads

        def add():
            out = np.zeros(1_000_000)
            get_backend("numba").axpy(2.0, np.ones(len(out)), out)
            return out.mean()
    """
    command = [sys.executable, "-c", textwrap.dedent(prelude) + textwrap.dedent(code)]
    done = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_one_numba_thread_starts_no_pool():
    assert run_python("print(add(), threading.active_count())", NUMBA_NUM_THREADS="1") == ["2.0", "1"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_work_in_a_forked_child_and_after_the_main_thread_ends():
    code = """
        numba_threads.thread_count = lambda: 2
        add()
        if os.fork() == 0:
            print(add(), threading.active_count(), flush=True)
            os._exit(0)
        os.wait()
        threading.Thread(target=lambda: (threading.main_thread().join(), print(add()))).start()
    """
    assert run_python(code) == ["2.0", "2", "2.0"]


def test_kernels_run_where_no_cache_folder_can_be_made(tmp_path):
    package = tmp_path / "gpusocp"
    shutil.copytree(Path(gpusocp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "backends" / "numba" / "__pycache__"
    blocked.touch()  # a file in the way stops even the superuser
    code = "from gpusocp.backends.numba.vectors import add_range; print(add(), add_range.stats.cache_path)"
    folders = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked))
    assert run_python(code, cwd=tmp_path, **folders) == ["2.0", "None"]


def test_a_long_cone_without_a_jacobian_and_columns_of_which_few_rows_are_active(threaded):
    backend = get_backend("numba")
    rng = np.random.default_rng(0)
    w = np.r_[0.0, rng.standard_normal(99)]
    out = np.empty(100)
    backend.cones(0, 0, np.array([100])).project(w, out)
    np.testing.assert_allclose(out, 0.5 * np.r_[np.linalg.norm(w), w[1:]])
    cones = backend.cones(0, 100, np.empty(0, int))
    A = sp.random_array((100, 12), density=0.5, format="csc", rng=rng)
    jacobian = cones.empty_jacobian(w)
    cones.project(w - 1, out, jacobian)
    product = np.empty(12)
    backend.normal_product(backend.matrix(A), cones, jacobian)(np.ones(12), product)
    np.testing.assert_allclose(product, A.T @ ((w > 1) * (A @ np.ones(12))))
