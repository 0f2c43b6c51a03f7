"""Turning a formula for one nonsymmetric cone into the body of a Numba or CUDA kernel.

A formula is a Python function formula(ops, *arguments) that computes on one cone without branching on a number (see
`protocols.py`). `trace` calls it once with symbols in place of numbers. Every operation on a symbol appends a line of
source code that defines a new variable, so `ops.sqrt(x * x)` becomes, in Python,

    v1 = v0 * v0
    v2 = sqrt_of(v1)

The `nonsymmetric.py` of the Numba and CuPy back ends wraps the lines in a loop or a kernel. It must define:

- `cone` and `column`, the cone and the problem of a batch to compute on, and `columns`, the number of such problems;
- `a<k>` for the formula's argument k, a float or a flattened array, and `out<k>` for the flattened output k;
- `index`, which converts an integer to an array index, and `<name>_of` for each elementary function of `ops`.

An array has the shape (n_cones, 3, columns) if it holds a 3-vector for each cone, and (n_cones, columns) if it holds a
number. An argument may have a single column that all problems share.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

from ..aliases import Formula
from .roots import MAX_STEPS, NO_STEP, bracketed_newton_step

# All that a kernel's source depends on in one argument: a module, `float` or a pair. See `argument_signature`.
ArgumentSignature = Hashable

_FUNCTIONS = "abs", "sqrt", "exp", "expm1", "log", "log1p", "maximum", "minimum", "where"
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&", "or": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}


class Language(NamedTuple):
    """The format strings in which Python and CUDA C++ differ. Expressions are written alike in both."""

    definition: str  # defines a variable, from its name and its value
    assignment: str  # overwrites a variable or an array's entry, from that target and its value
    loop: str  # opens a loop, from its largest number of iterations and its condition for continuing
    end: str  # closes a loop


class _TracedValue:
    """A variable of the kernel. Its operators, most of which are attached below, append a line to `writer`."""

    def __init__(self, writer: _Writer, name: str) -> None:
        self.writer = writer
        self.name = name

    def __neg__(self) -> _TracedValue:
        return self.writer.define(f"-{self.name}")


def _code(value: _TracedValue | float) -> str:
    """Return the source code of a variable or a constant."""
    return value.name if isinstance(value, _TracedValue) else f"({float(value)!r})"


def _operator(pattern: str) -> Callable[[_TracedValue, Any], _TracedValue]:
    """Return a binary method of `_TracedValue`. In `pattern`, {0} is the value itself and {1} the other operand."""
    return lambda symbol, other: symbol.writer.define(pattern.format(symbol.name, _code(other)))


for _name, _sign in (_OPERATORS | _COMPARISONS).items():
    setattr(_TracedValue, f"__{_name}__", _operator(f"{{0}} {_sign} {{1}}"))
for _name, _sign in _OPERATORS.items():
    setattr(_TracedValue, f"__r{_name}__", _operator(f"{{1}} {_sign} {{0}}"))


class _Writer:
    """The `ops` with which a formula is traced. It collects the kernel's source code in `lines`."""

    def __init__(self, language: Language) -> None:
        self.lines: list[str] = []
        self._language = language
        self._indent = ""
        for name in _FUNCTIONS:
            setattr(self, name, partial(self._call, name))

    def define(self, expression: str) -> _TracedValue:
        """Append a line that defines a new variable, which is named after the line's number, and return it."""
        symbol = _TracedValue(self, f"v{len(self.lines)}")
        self.lines.append(self._indent + self._language.definition.format(symbol.name, expression))
        return symbol

    def assign(self, target: str, value: _TracedValue | float) -> None:
        self.lines.append(self._indent + self._language.assignment.format(target, _code(value)))

    def _call(self, name: str, *operands: _TracedValue | float) -> _TracedValue:
        return self.define(f"{name}_of({', '.join(map(_code, operands))})")

    def _loop(self, step: Callable[[tuple], tuple], max_steps: int, start: tuple, condition: str) -> tuple:
        """Write a loop that repeats state = step(state) from `start`, and return the variables of its state.

        The loop runs at most `max_steps` times, and only while `condition` holds, in which {k} is item k of the state.
        `step` is traced once, and must not contain a loop.
        """
        # The loop overwrites its state, so that gets new variables: the formula may use those of `start` again.
        state = tuple(self.define(_code(value)) for value in start)
        opening = self._language.loop.format(max_steps, condition.format(*map(_code, state)))
        self.lines += opening.splitlines()
        self._indent = "    "
        # A step may return one of the state's own variables, so all results are copied before any is overwritten.
        next_state = [self.define(_code(value)) for value in step(state)]
        for variable, value in zip(state, next_state, strict=True):
            self.assign(variable.name, value)
        self._indent = ""
        self.lines.append(self._language.end)
        return state

    def root(self, function: Callable[..., tuple], start: Any, low: Any, high: Any, constants: tuple) -> _TracedValue:
        """Write the safeguarded Newton loop for a root in [low, high], and return the variable that holds the root.

        function(ops, x, constants) returns a value and its derivative. The loop's state is x, the two ends of the
        bracket, and the lengths of the last two steps, which begin as the huge `NO_STEP`. `bracketed_newton_step` takes
        a Newton or bisection step, and closes the bracket on convergence, which ends the loop.
        """
        ops: Any = self  # mypy cannot see the functions that `__init__` attaches

        def step(state: tuple) -> tuple:
            value, slope = function(ops, state[0], constants)
            return bracketed_newton_step(ops, value, slope, state)

        final_state = self._loop(step, MAX_STEPS, (start, low, high, NO_STEP, NO_STEP), condition="{1} < {2}")
        return final_state[0]

    def repeat(self, function: Callable[..., tuple], times: int, vectors: tuple) -> tuple:
        """Write a loop that repeats vectors = function(ops, vectors) on a tuple of 3-vectors, and return the result."""

        def step(state: tuple) -> tuple:
            return _flatten(function(self, _as_vectors(state)))

        return _as_vectors(self._loop(step, times, _flatten(vectors), condition="1"))


def _flatten(vectors: tuple) -> tuple:
    return tuple(entry for vector in vectors for entry in vector)


def _as_vectors(entries: tuple) -> tuple:
    return tuple(entries[k : k + 3] for k in range(0, len(entries), 3))


def argument_signature(value: Any) -> ArgumentSignature:
    """Return what a kernel's source depends on in this argument. Calls with equal signatures share a kernel.

    A kind of cone, which is a module, is its own signature, since its functions are traced into the kernel. An array
    has (number of axes, whether it has several columns), and a number has `float`.
    """
    if isinstance(value, ModuleType):
        return value
    if getattr(value, "ndim", 0):  # a Python number has no `ndim`, and a NumPy scalar has 0
        return value.ndim, value.shape[-1] > 1
    return float


def is_runtime_argument(signature: ArgumentSignature) -> bool:
    """Return whether the compiled kernel takes this argument, as it does numbers and arrays but not a kind of cone."""
    return signature is float or isinstance(signature, tuple)


def _entry_codes(name: str, n_axes: int, has_columns: bool = True) -> list[str]:
    """Return the source code of the three entries, or the one, that a flattened array holds for `cone` and `column`."""
    rows = [f"3 * cone + {k}" for k in range(3)] if n_axes == 3 else ["cone"]
    if has_columns:
        return [f"{name}[index(({row}) * columns + column)]" for row in rows]
    return [f"{name}[index({row})]" for row in rows]


def _traced_argument(writer: _Writer, name: str, signature: ArgumentSignature) -> Any:
    """Return what the formula receives for the argument `name`: a symbol, a tuple of three, or a kind of cone."""
    if signature is float:
        return _TracedValue(writer, name)
    if not isinstance(signature, tuple):  # a kind of cone is its own signature
        return signature
    n_axes, has_columns = signature
    entries = tuple(writer.define(code) for code in _entry_codes(name, n_axes, has_columns))
    return entries if n_axes == 3 else entries[0]


def trace(
    formula: Formula, signatures: Sequence[ArgumentSignature], output_axes: Sequence[int], language: Language
) -> list[str]:
    """Return the lines that read the arguments of one `cone` and `column`, evaluate `formula`, and store its results.

    `signatures` has an item for each argument after `ops`. `output_axes` has the number of axes of each output array,
    which is 3 for a result that is a 3-vector and 2 for a number.
    """
    writer = _Writer(language)
    arguments = [_traced_argument(writer, f"a{k}", signature) for k, signature in enumerate(signatures)]
    results = formula(writer, *arguments)
    for k, (result, n_axes) in enumerate(zip(results, output_axes, strict=True)):
        values = result if n_axes == 3 else (result,)
        # Unlike an argument, an output always has a column for each problem.
        for target, value in zip(_entry_codes(f"out{k}", n_axes), values, strict=True):
            writer.assign(target, value)
    return writer.lines
