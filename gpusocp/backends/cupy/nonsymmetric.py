"""Running a formula for one exponential or power cone on all such cones, as a CUDA kernel that is generated from it.

A formula is a Python function formula(ops, *arguments) of `gpusocp.backends.nonsymmetric`, which computes on the
numbers of one cone. `trace` calls it with symbols and returns its operations as lines of C, in which argument k is
named `a<k>` and output k `out<k>`. This module wraps those lines in a kernel, for `CupyBackend.map_nonsymmetric`.

An array has shape (n_cones, 3, n_columns) if it holds each cone's three entries, and (n_cones, n_columns) if it holds
one number for each cone. The columns are independent, such as the problems of a batch, and an argument may have one
column that serves them all. There is one thread for each cone and column.

The signature of an argument is what the generated code depends on. It is (ndim, has several columns) for an array,
and `float` for a number. For a kind of cone, which is the module `exponential` or `power`, it is that module.
`is_runtime_argument` is true for the first two, which the kernel receives.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

from ..aliases import Array, Formula
from ..nonsymmetric.tracing import ArgumentSignature, Language, argument_signature, is_runtime_argument, trace
from .launcher import BLOCK, Launcher, ceil_div, expand_includes

# How CUDA writes a definition, an assignment, the opening of a loop and its end.
_CUDA = Language(
    definition="[[maybe_unused]] auto {} = {};",
    assignment="{} = {};",
    loop="for (int step = 0; step < {} && {}; ++step) {{",
    end="}",
)
# The traced lines find their entries from the variables `cone`, `column` and `columns`.
_KERNEL_TEMPLATE = """#include "nonsymmetric.cuh"
KERNEL {name}(Index cones, Index columns, {parameters}) {{
const Index thread = (Index)blockIdx.x * BLOCK + threadIdx.x;
const Index cone = thread / columns;
const Index column = thread % columns;
if (cone >= cones) return;
{body}
}}
"""


@cache
def translate(
    formula: Formula, signatures: tuple[ArgumentSignature, ...], output_ndims: tuple[int, ...]
) -> tuple[str, str]:
    """Return the name and the program of the kernel for a formula with such arguments and outputs.

    The kernel takes the numbers of cones and of columns, then the arguments that are arrays or numbers, and then the
    outputs. A kind of cone is not passed, because its code is traced into the kernel. `output_ndims` has the number of
    axes of each output. The program is the source with its header pasted in, ready to compile.
    """
    parameters = []
    for k, signature in enumerate(signatures):
        if is_runtime_argument(signature):
            c_type = "double" if signature is float else "const double*"
            parameters.append(f"{c_type} a{k}")
    parameters += [f"double* out{k}" for k in range(len(output_ndims))]
    name = f"nonsymmetric_{formula.__name__}"
    body = "\n".join(trace(formula, signatures, output_ndims, _CUDA))
    source = _KERNEL_TEMPLATE.format(name=name, parameters=", ".join(parameters), body=body)
    return name, expand_includes(source)


def map_nonsymmetric(launcher: Launcher, formula: Formula, arguments: Sequence[Any], outputs: Sequence[Array]) -> None:
    """Write the results of formula(ops, *arguments) to `outputs`, for every cone and column, in one launch.

    The kernel indexes raw memory, so every array must be C-ordered float64 on the device. There must be at least one
    output, and all must have every cone and every column.
    """
    signatures = tuple(map(argument_signature, arguments))
    name, program = translate(formula, signatures, tuple(out.ndim for out in outputs))
    passed = [value for value, signature in zip(arguments, signatures, strict=True) if is_runtime_argument(signature)]
    n_cones = len(outputs[0])
    n_columns = outputs[0].shape[-1]
    grid = ceil_div(n_cones * n_columns, BLOCK)  # the number of thread blocks, each of BLOCK threads
    launcher.launch(name, grid, n_cones, n_columns, *passed, *outputs, program=program)
