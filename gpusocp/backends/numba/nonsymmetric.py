"""A formula for one exponential or power cone as a Numba loop over all of them.

Written out as one function, it compiles several times sooner than its own nested calls would.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from numba.extending import intrinsic

from ..aliases import Array, Formula
from ..nonsymmetric.tracing import Language, argument_signature, is_runtime_argument, trace
from .threads import even_ranges, kernel, run_ranges
from .vectors import index as index

# A cone's formula costs as much as streaming about this many entries.
ENTRIES_PER_CONE = 30
_PYTHON = Language("{} = {}", "{} = {}", "for step in range({}):\n    if not {}: break", "")
_PROGRAM = """def {name}(first, last, columns, {parameters}):
    for cone in range(first, last):
        for column in range(columns):
            {body}
"""

abs_of, sqrt_of, exp_of, expm1_of, log_of, log1p_of = math.fabs, math.sqrt, math.exp, math.expm1, math.log, math.log1p


@intrinsic
def where_of(typing: Any, condition: Any, first: Any, second: Any) -> Any:
    return first(condition, first, second), lambda context, builder, signature, values: builder.select(*values)


def _extreme(comparison: str) -> Any:
    """Unlike `max` and `min`, these keep a NaN."""

    def choose(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = values
        is_first = builder.or_(
            builder.fcmp_ordered(comparison, first, second), builder.fcmp_unordered("uno", first, first)
        )
        return builder.select(is_first, first, second)

    return intrinsic(lambda typing, first, second: (first(first, second), choose))


maximum_of, minimum_of = _extreme(">"), _extreme("<")


@cache
def _compiled(formula: Formula, forms: tuple[Any, ...], output_axes: tuple[int, ...]) -> Callable[..., None]:
    names = [f"a{k}" for k, form in enumerate(forms) if is_runtime_argument(form)] + [
        f"out{k}" for k in range(len(output_axes))
    ]
    body = ("\n" + 12 * " ").join(trace(formula, forms, output_axes, _PYTHON))
    # Numba files what it compiles under the source file and the function's name, so the name must tell the text.
    name = f"{formula.__name__}_{hashlib.sha256(body.encode()).hexdigest()[:16]}"
    defined: dict[str, Any] = {}
    exec(
        compile(_PROGRAM.format(name=name, parameters=", ".join(names), body=body), __file__, "exec"),
        globals(),
        defined,
    )
    return kernel(defined[name])


def map_nonsymmetric(formula: Formula, arguments: Sequence[Any], outputs: Sequence[Array]) -> None:
    forms, cones, columns = tuple(map(argument_signature, arguments)), len(outputs[0]), outputs[0].shape[-1]
    loop = _compiled(formula, forms, tuple(out.ndim for out in outputs))
    passed = (value for value, form in zip(arguments, forms, strict=True) if is_runtime_argument(form))
    flat = (value if isinstance(value, float) else value.reshape(-1) for value in (*passed, *outputs))
    run_ranges(loop, even_ranges(cones, ENTRIES_PER_CONE * cones * columns), columns, *flat)
