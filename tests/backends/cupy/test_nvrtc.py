"""Every shipped kernel compiles to machine code, with no warning and nothing outside registers."""

import pytest

from gpusocp.backends.cupy.launcher import expand_includes, kernel_names, programs
from gpusocp.backends.cupy.nonsymmetric import translate
from gpusocp.backends.nonsymmetric import barrier, exponential, power, projection
from tests.support.gpu.nvrtc import architectures, compile_program
from tests.support.gpu.requirements import require


@pytest.fixture
def targets():
    found = architectures()
    require(found, "NVRTC")
    return found


@pytest.mark.parametrize(
    "target",
    [0, *(pytest.param(later, marks=pytest.mark.repeat) for later in (1, 2, 3))],
    ids=["sm_75", "sm_80", "sm_90", "newest"],
)
@pytest.mark.parametrize("file", programs())
def test_compiles_without_spills(targets, file, target):
    resources, warnings = compile_program(programs()[file], targets[target])
    assert warnings == []
    assert resources and set(resources) == set(kernel_names(programs()[file]))
    assert {name for name, used in resources.items() if used.local_bytes} == set()


@pytest.mark.parametrize("kind", [exponential, power])
def test_the_longest_nonsymmetric_formulas_compile_without_spills(targets, kind):
    number = (2, False)
    three_entries = (3, False)
    for formula, forms, outputs in (
        (projection.project_with_jacobian, (three_entries, float, float), (3, 2, 2, 2, 3, 3)),
        (barrier.primal_dual_scaling, (three_entries, three_entries), (2, 2, 2, 3, 3)),
    ):
        name, program = translate(formula, (kind, number, *forms), outputs)
        resources, warnings = compile_program(program, targets[0])
        assert (warnings, resources[name].local_bytes) == ([], 0)


def test_local_memory_is_noticed(targets):
    source = """#include "common.cuh"
KERNEL indexed(double* x, const Index* at) {
    double copy[200];
    for (int i = 0; i < 200; ++i) copy[at[i]] = x[i];
    x[0] = copy[at[200]];
}"""
    assert compile_program(expand_includes(source), targets[0])[0]["indexed"].local_bytes >= 200 * 8


def test_kernel_names_are_distinct():
    names = [name for program in programs().values() for name in kernel_names(program)]
    assert len(names) == len(set(names)) > 0
