"""Faults that the emulator would miss, since it runs one block at a time on small arrays.

Each check runs on the shipped kernels, and also on a copy with the fault put in, to show that it is detected.
"""

import re
from functools import cache

import numpy as np
import pytest

from benchmarks.gpu_counts import hinge_problem, sparse_factors, sparse_problem
from gpusocp import solve
from gpusocp.backends import get_backend
from gpusocp.backends.cupy.formulas import translate
from gpusocp.backends.cupy.launcher import Launcher, kernel_names, programs
from gpusocp.backends.repeat_check import check_repeats
from gpusocp.backends.self_check import _sample_formula, check_kernels
from tests.support.gpu.emulator import compiler_found, load_kernel
from tests.support.gpu.nvrtc import architectures, compile_program, to_ptx
from tests.support.gpu.ordering import ordering_faults
from tests.support.gpu.requirements import require
from tests.support.gpu.standin import installed

FORMULA = translate(_sample_formula, ("double", "double", "Index", "number")).source
SOURCES = {**programs(), "a formula": FORMULA}


@cache
def ticketed(file):
    """Return the names of the kernels that take an atomic ticket.

    Only a ticket is passed as a pointer to `unsigned`.
    """
    kernels = (load_kernel(SOURCES[file], name, "plain") for name in kernel_names(SOURCES[file]))
    return {kernel.name for kernel in kernels if ("*", "uint32") in kernel.parameters}


def faults(file, source):
    require(architectures() and compiler_found(), "NVRTC or a C++ compiler")
    return list(ordering_faults(source, to_ptx(source), ticketed(file)))


@pytest.mark.parametrize("file", SOURCES)
def test_memory_is_ordered_between_blocks_and_lanes(file):
    assert faults(file, SOURCES[file]) == []


def test_the_formulas_of_whole_solves_compile_without_spills():
    require(architectures() and compiler_found(), "NVRTC or a C++ compiler")
    with installed(with_cudss=True) as device, sparse_factors():
        for make, linear_solver in ((sparse_problem, "direct"), (hinge_problem, "cg")):
            solve(make(), backend="cupy", linear_solver=linear_solver, max_iter=2)
    written = {source for source in device.counts.programs if isinstance(source, str)} - set(programs().values())
    assert len(written) > 15
    for source in (FORMULA, *written):
        resources, warnings = compile_program(source, architectures()[0])
        assert warnings == [] and [used.local_bytes for used in resources.values()] == [0]


@pytest.mark.parametrize(
    "file, sound, planted, complaint",
    [
        ("vectors.cu", "__threadfence();\n    __syncthreads();", "__syncthreads();", "without a fence"),
        ("vectors.cu", "__threadfence();\n    return", "return", "without a fence"),
        ("vectors.cu", "Index pieces, volatile double*", "Index pieces, double*", "may cache"),
        (
            "vectors.cu",
            "atomicInc(ticket, last) == last",
            "!(*ticket = *ticket == last ? 0 : *ticket + 1)",
            "no atomic",
        ),
        ("cones.cu", "__syncwarp(mask);", "", "without a warp barrier"),
    ],
)
def test_a_fault_of_ordering_is_caught(file, sound, planted, complaint):
    assert sound in SOURCES[file]
    assert any(complaint in fault for fault in faults(file, SOURCES[file].replace(sound, planted)))


def narrowed(source):
    """Halve the width of 32-bit variables and casts, so that an offset held in one overflows at a size we can run."""
    source = re.sub(r"\bint\b(?! ?\*| [A-Z]+\b)", "short", source)
    return re.sub(r"\bunsigned\b(?! ?\*| (?:char|short|mask|maxima|ALL_LANES)\b)", "unsigned short", source)


def failures_with_narrow_integers(monkeypatch, sources, only=None):
    """Return the names of the self-checks that fail once these sources are `narrowed`."""
    for file, source in sources.items():
        monkeypatch.setitem(programs(), file, narrowed(source))
    return [check.name for check in check_kernels(get_backend("cupy"), scale=14, only=only, runs=1) if not check.passed]


@pytest.mark.repeat
def test_no_offset_is_held_in_32_bits(standin, monkeypatch):
    assert failures_with_narrow_integers(monkeypatch, dict(programs())) == []


@pytest.mark.repeat
@pytest.mark.parametrize("cast", ["(int)", "(unsigned)"])
def test_an_offset_cut_to_32_bits_is_caught(standin, monkeypatch, cast):
    """The faulty offset stays within the array, so that it gives a wrong result and not a crash."""
    sound = "values[tile.begin + slot]"
    assert sound in SOURCES["sparse.cu"]
    planted = SOURCES["sparse.cu"].replace(sound, f"values[llabs({cast}(tile.begin + slot))]")
    assert failures_with_narrow_integers(monkeypatch, {"sparse.cu": planted}, ["sparse_products"]) == [
        "sparse_products"
    ]


def narrow_generated_kernels(monkeypatch, sound="", planted=""):
    """Make every generated kernel, which is in no file, run `narrowed`, with the text `sound` replaced by `planted`."""
    launch = Launcher.launch

    def narrowed_launch(*arguments, program=None):
        launch(*arguments, program=program and narrowed(program.replace(sound, planted)))

    monkeypatch.setattr(Launcher, "launch", narrowed_launch)


def _reverse_and_sum(ops, vector, number):
    return vector[::-1], vector[0] + number


def maps_cones_correctly(n_cones, n_columns):
    """Return whether a generated kernel for nonsymmetric cones reads and writes the right entries."""
    gpu = get_backend("cupy")
    # Each array is the last part of a longer one, so that a negative offset gives a wrong result and not a crash.
    vectors, reversed_vectors = gpu.asarray(np.random.default_rng(0).random((2, 2, n_cones, 3, n_columns)))[:, 1]
    numbers, sums = gpu.asarray(np.random.default_rng(1).random((2, 2, n_cones, n_columns)))[:, 1]
    gpu.map_nonsymmetric(_reverse_and_sum, [vectors, numbers], [reversed_vectors, sums])
    return bool((reversed_vectors == vectors[:, ::-1]).all()) and bool((sums == vectors[:, 0] + numbers).all())


@pytest.mark.parametrize("shape", [(70_000, 1), (2, 70_000)])
def test_no_offset_of_a_nonsymmetric_kernel_is_held_in_32_bits(standin, monkeypatch, shape):
    narrow_generated_kernels(monkeypatch)
    assert maps_cones_correctly(*shape)


@pytest.mark.repeat
@pytest.mark.parametrize("name, shape", [("thread", (70_000, 1)), ("cone", (70_000, 1)), ("column", (2, 70_000))])
def test_an_int_index_in_a_nonsymmetric_kernel_is_caught(standin, monkeypatch, name, shape):
    narrow_generated_kernels(monkeypatch, f"const Index {name} =", f"const int {name} =")
    assert not maps_cones_correctly(*shape)


def _double_and_count(ops, x):
    return 2.0 * x, ops.count(x > 0)


def test_no_offset_of_an_entrywise_formula_is_held_in_32_bits(standin, monkeypatch):
    narrow_generated_kernels(monkeypatch)
    gpu = get_backend("cupy")
    x = np.arange(70_000.0)
    doubled, total = gpu.evaluate(_double_and_count, gpu.asarray(x))
    assert np.array_equal(doubled.get(), 2 * x) and total == len(x) - 1


def test_a_stale_partial_sum_shows_in_the_repeats(standin, monkeypatch):
    assert all(check.passed for check in check_repeats(get_backend("cupy"), blocks=3))
    gpu = get_backend("cupy")
    launches = []
    sound = gpu.dots

    def stale_once(*pairs):
        launches.append(sound(*pairs))
        return [launches[-1][0] * (1 + 3e-16)] if len(launches) == 3 else launches[-1]

    monkeypatch.setattr(gpu, "dots", stale_once)
    assert [check.name for check in check_repeats(gpu, blocks=3) if not check.passed] == ["inner products"]


@pytest.mark.gpu
def test_reductions_repeat_on_hardware():
    assert [check for check in check_repeats(get_backend("cupy")) if not check.passed] == []
