"""A formula for one exponential or power cone as a CUDA kernel, with a thread for each cone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

from ..aliases import Array, Formula
from ..nonsymmetric.tracing import Language, argument_signature, is_runtime_argument, trace
from .launcher import BLOCK, Launcher, ceil_div, expand_includes

_CUDA = Language("[[maybe_unused]] auto {} = {};", "{} = {};", "for (int step = 0; step < {} && {}; ++step) {{", "}")
_PROGRAM = """#include "nonsymmetric.cuh"
KERNEL {name}(Index cones, Index columns, {parameters}) {{
const Index place = (Index)blockIdx.x * BLOCK + threadIdx.x, cone = place / columns, column = place % columns;
if (cone >= cones) return;
{body}
}}
"""


@cache
def translate(formula: Formula, forms: tuple[Any, ...], output_axes: tuple[int, ...]) -> tuple[str, str]:
    """Return the kernel's name and its program."""
    types = {
        k: "double" if form is float else "const double*" for k, form in enumerate(forms) if is_runtime_argument(form)
    }
    parameters = [f"{kind} a{k}" for k, kind in types.items()] + [f"double* out{k}" for k in range(len(output_axes))]
    name, body = f"nonsymmetric_{formula.__name__}", "\n".join(trace(formula, forms, output_axes, _CUDA))
    return name, expand_includes(_PROGRAM.format(name=name, parameters=", ".join(parameters), body=body))


def map_nonsymmetric(launcher: Launcher, formula: Formula, arguments: Sequence[Any], outputs: Sequence[Array]) -> None:
    forms, cones, columns = tuple(map(argument_signature, arguments)), len(outputs[0]), outputs[0].shape[-1]
    name, program = translate(formula, forms, tuple(out.ndim for out in outputs))
    values = [value for value, form in zip(arguments, forms, strict=True) if is_runtime_argument(form)]
    launcher.launch(name, ceil_div(cones * columns, BLOCK), cones, columns, *values, *outputs, program=program)
