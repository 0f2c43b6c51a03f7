"""The emulator catches the faults it is there for, and finds none in the shipped kernels."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpusocp.backends import get_backend, to_host
from gpusocp.backends.cupy import launcher as cupy_launcher
from gpusocp.backends.cupy.launcher import expand_includes, kernel_names, programs
from gpusocp.backends.self_check import check_kernels
from tests.support.gpu.emulator import COMPILER, ORDERS, KernelFault, compiler_found, load_kernel
from tests.support.gpu.requirements import require

SAMPLES = expand_includes("""#include "common.cuh"
KERNEL exchange(double* out) {
    __shared__ double shared[BLOCK];
    const int i = threadIdx.x;
    shared[i] = i;
    __syncthreads();
    out[i] = shared[BLOCK - 1 - i];
    out[BLOCK + i] = __shfl_down_sync(ALL_LANES, i, 3, 8);
    out[2 * BLOCK + i] = __shfl_sync(ALL_LANES, i, 5);
    out[3 * BLOCK + i] = __ballot_sync(ALL_LANES, i % 2);
    out[4 * BLOCK + i] = __syncthreads_count(i < 7);
    atomicAdd(out + 5 * BLOCK, 1.0);
}
KERNEL unwritten(double* out) { __shared__ double shared[BLOCK]; out[0] = ((volatile double*)shared)[3]; }
KERNEL early_return(double* out) { if (threadIdx.x == 9) return; __syncthreads(); }
KERNEL two_barriers(double* out) {
    if (threadIdx.x < 32) __syncthreads();
    else __syncthreads();
}
KERNEL absent_lane(double* out) { if (threadIdx.x % WARP) out[0] = __shfl_xor_sync(ALL_LANES, 1.0, 1); }
KERNEL masked_source(double* out) { if (threadIdx.x == 0) out[0] = __shfl_xor_sync(1u, 1.0, 1); }
""")


def run_sample(name):
    """Launch one of the `SAMPLES` on two blocks, and return its output."""
    import cupy

    out = cupy.zeros((6, cupy_launcher.BLOCK))
    cupy.RawKernel(SAMPLES, name)((2,), (cupy_launcher.BLOCK,), (out,))
    return out.get()


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("build", ["plain", "portable"])
def test_barriers_shuffles_votes_and_atomics(standin, build, order):
    standin.build = build
    standin.order = order
    out = run_sample("exchange")
    i = np.arange(cupy_launcher.BLOCK)
    assert_array_equal(out[:3], [i[::-1], np.where(i % 8 < 5, i + 3, i), i - i % 32 + 5])
    assert (out[3] == 0xAAAAAAAA).all() and (out[4] == 7).all() and out[5, 0] == 2 * len(i)


@pytest.mark.skipif(sys.platform != "linux", reason="shared memory is poisoned through an ELF section")
def test_shared_memory_starts_poisoned(standin):
    assert np.isnan(run_sample("unwritten")[0, 0])


@pytest.mark.parametrize(
    "name, complaint",
    [
        ("early_return", "without reaching it"),
        ("two_barriers", "different barriers"),
        ("absent_lane", "never arrives"),
        ("masked_source", "outside its mask"),
    ],
)
def test_divergence_is_caught(standin, name, complaint):
    with pytest.raises(KernelFault, match=complaint):
        run_sample(name)


@pytest.mark.parametrize("file", programs())
def test_every_kernel_builds_for_the_host(standin, file):
    assert all(load_kernel(programs()[file], name, "plain").parameters for name in kernel_names(programs()[file]))


def test_results_are_the_same_to_the_bit_in_every_order(standin, monkeypatch):
    gpu = get_backend("cupy")
    results = {order: [] for order in ORDERS}

    def record(array):
        results[standin.order].append(to_host(array).tobytes())
        return to_host(array)

    monkeypatch.setattr(gpu, "to_host", record)
    for order in ORDERS:
        standin.order = order
        assert [check for check in check_kernels(gpu) if not check.passed] == []
    assert results["forward"] == results["backward"] == results["shuffled"] != []


@pytest.mark.parametrize("order", ORDERS)
def test_a_removed_barrier_is_caught(standin, monkeypatch, order):
    head, barrier, tail = programs()["sparse.cu"].rpartition("__syncthreads();")
    assert barrier
    monkeypatch.setitem(programs(), "sparse.cu", head + tail)
    standin.order = order
    assert not check_kernels(get_backend("cupy"), only=["sparse_scaling"], runs=1)[0].passed


def run_sanitized(code):
    """Run Python code in a new process that has AddressSanitizer loaded, and return the finished process."""
    require(compiler_found(), "a C++ compiler")
    # The sanitizer looks up C++ exception routines as it starts, so their library must be loaded with it.
    libraries = [
        subprocess.check_output([COMPILER, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    require(all(map(os.path.isabs, libraries)), "AddressSanitizer")
    preamble = """
import os
del os.environ["LD_PRELOAD"]  # the compiler need not run under it
from gpusocp.backends import get_backend
from gpusocp.backends.cupy.launcher import programs
from gpusocp.backends.self_check import check_kernels
from tests.support.gpu.standin import installed
"""
    environment = {**os.environ, "LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-c", preamble + code]
    return subprocess.run(command, env=environment, cwd=Path(__file__).parents[3], capture_output=True, text=True)


@pytest.mark.repeat
def test_kernels_are_clean_under_address_sanitizer():
    done = run_sanitized("""
with installed("sanitized") as device:
    assert all(check.passed for check in check_kernels(get_backend("cupy")))
    print(*device.counts.kernels)
""")
    assert done.returncode == 0, done.stderr
    launched = {
        name for name in done.stdout.split() if not name.startswith(("formula_", "nonsymmetric_"))
    }  # generated ones
    assert {"nonsymmetric_project", "nonsymmetric_apply", "nonsymmetric_inverse_max_step"} <= set(done.stdout.split())
    assert launched == {name for program in programs().values() for name in kernel_names(program)}


@pytest.mark.repeat
def test_an_index_out_of_range_is_caught():
    done = run_sanitized("""
programs()["vectors.cu"] = programs()["vectors.cu"].replace("scale * x[i]", "scale * x[i + 1]")
with installed("sanitized"):
    backend = get_backend("cupy")
    backend.axpy(1.0, backend.xp.ones(300), backend.xp.ones(300))
""")
    assert done.returncode != 0
    assert "heap-buffer-overflow" in done.stderr and "vector_axpy" in done.stderr
