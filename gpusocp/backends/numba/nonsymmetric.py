"""`Backend.map_nonsymmetric` in Numba: running a formula for one exponential or power cone on all of them.

A *formula* is a Python function formula(ops, *arguments) from `backends/nonsymmetric/` that computes on one cone.
`trace` calls it with symbols, and returns it as lines of Python with one operation each. Those lines become the body of
a loop over cones, which Numba compiles several times faster than it would the formula's own nested calls.

The traced lines call `index`, and a function `<name>_of` for each elementary function of `ops`. They find these among
the globals of this module. They name argument k `a<k>` and output k `out<k>`, and find their entries from the variables
`cone`, `column` and `columns`.

An array has the shape (n_cones, 3, columns) if it holds a 3-vector for each cone, and (n_cones, columns) if it holds a
number. `columns` is the number of problems in a batch or of vectors to multiply, and is usually 1.

An argument's *signature* is all that the traced lines depend on: `float` for a number, (ndim, has several columns) for
an array, and for a kind of cone the module `exponential` or `power` itself. `is_runtime_argument` is true for the first
two, which the kernel receives.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from numba.extending import intrinsic

from ..aliases import Formula, HostArray
from ..nonsymmetric.tracing import ArgumentSignature, Language, argument_signature, is_runtime_argument, trace
from .threads import even_ranges, kernel, run_ranges
from .vectors import index as index

# A cone's formula costs as much as streaming about this many entries.
ENTRIES_PER_CONE = 30
_PYTHON = Language(
    definition="{} = {}", assignment="{} = {}", loop="for step in range({}):\n    if not {}: break", end=""
)
_PROGRAM = """def {name}(first, last, columns, {parameters}):
    for cone in range(first, last):
        for column in range(columns):
            {body}
"""
_BODY_INDENT = 12 * " "

abs_of = math.fabs
sqrt_of = math.sqrt
exp_of = math.exp
expm1_of = math.expm1
log_of = math.log
log1p_of = math.log1p


# A Numba intrinsic receives the types of its arguments. It returns its signature, written as result_type(*argument
# types), and a function that emits its LLVM instructions. These emit a `select`, so a kernel has no branch for them.
@intrinsic
def where_of(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """In a kernel, return `if_true` if the condition holds and else `if_false`. Both must have the same type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*values)

    return if_true(condition, if_true, if_false), emit


def _extremum_intrinsic(comparison: str) -> Any:
    """Return the intrinsic for the maximum (">") or minimum ("<") of two floats.

    It selects the first if that wins the comparison or is NaN, and else the second. So a NaN in either propagates,
    unlike in `max` and `min`.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = values
        first_wins = builder.fcmp_ordered(comparison, first, second)
        # An ordered comparison is false if either value is NaN, and "uno" is true exactly then.
        first_is_nan = builder.fcmp_unordered("uno", first, first)
        return builder.select(builder.or_(first_wins, first_is_nan), first, second)

    def extremum(typing_context: Any, first: Any, second: Any) -> Any:
        return first(first, second), emit

    return intrinsic(extremum)


maximum_of = _extremum_intrinsic(">")
minimum_of = _extremum_intrinsic("<")


@cache
def _compiled(
    formula: Formula, signatures: tuple[ArgumentSignature, ...], output_axes: tuple[int, ...]
) -> Callable[..., None]:
    """Return kernel(first, last, columns, *arguments, *outputs), which runs a formula on the cones first ≤ c < last.

    `signatures` describes each argument of the formula, and `output_axes` has the number of axes of each output. The
    kernel takes arrays flattened. It does not take the kind of cone, a module whose functions are traced into it.
    """
    parameters = [f"a{k}" for k, signature in enumerate(signatures) if is_runtime_argument(signature)]
    parameters += [f"out{k}" for k in range(len(output_axes))]
    body = ("\n" + _BODY_INDENT).join(trace(formula, signatures, output_axes, _PYTHON))
    # Numba's cache is keyed by the source file and the function's name, so the name must identify the body.
    name = f"{formula.__name__}_{hashlib.sha256(body.encode()).hexdigest()[:16]}"
    source = _PROGRAM.format(name=name, parameters=", ".join(parameters), body=body)
    defined: dict[str, Any] = {}
    # Numba caches only functions that belong to a real file, so the code claims to be from this one.
    exec(compile(source, __file__, "exec"), globals(), defined)
    return kernel(defined[name])


def map_nonsymmetric(formula: Formula, arguments: Sequence[Any], outputs: Sequence[HostArray]) -> None:
    """Write the results of formula(ops, *arguments) to `outputs`, for each cone and column.

    An argument is an array, a float, or a kind of cone (a module). Outputs must be contiguous, so that flattening them
    gives views. They all have the same cones and columns. An argument with a single column serves every column.
    """
    signatures = tuple(map(argument_signature, arguments))
    n_cones = len(outputs[0])
    columns = outputs[0].shape[-1]
    loop = _compiled(formula, signatures, tuple(out.ndim for out in outputs))
    passed = [value for value, signature in zip(arguments, signatures, strict=True) if is_runtime_argument(signature)]
    flattened = [value if isinstance(value, float) else value.reshape(-1) for value in (*passed, *outputs)]
    # The cones are split evenly among as many threads as the work justifies, and each calls loop(first, last, ...).
    run_ranges(loop, even_ranges(n_cones, ENTRIES_PER_CONE * n_cones * columns), columns, *flattened)
