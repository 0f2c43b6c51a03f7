"""Writing a formula out as the body of a kernel, by calling it once with symbols.

Each operation becomes a line with a name of its own. The lines suit both Python and C, given `index` and,
for each function of `ops`, one whose name ends in `_of`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

from ..aliases import Formula
from .roots import MAX_STEPS, NO_STEP, bracketed_newton_step

_FUNCTIONS = "abs", "sqrt", "exp", "expm1", "log", "log1p", "maximum", "minimum", "where"
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&", "or": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}


class Language(NamedTuple):
    definition: str  # of a name and a value
    assignment: str
    loop: str  # the opening of a loop, of its most steps and its condition
    end: str


class _TracedValue:
    def __init__(self, writer: _Writer, name: str) -> None:
        self.writer, self.name = writer, name

    def __neg__(self) -> _TracedValue:
        return self.writer.define(f"-{self.name}")


def _code(value: Any) -> str:
    return value.name if isinstance(value, _TracedValue) else f"({float(value)!r})"


def _operator(pattern: str) -> Callable[[_TracedValue, Any], _TracedValue]:
    return lambda symbol, other: symbol.writer.define(pattern.format(symbol.name, _code(other)))


for _name, _sign in (_OPERATORS | _COMPARISONS).items():
    setattr(_TracedValue, f"__{_name}__", _operator(f"{{0}} {_sign} {{1}}"))
for _name, _sign in _OPERATORS.items():
    setattr(_TracedValue, f"__r{_name}__", _operator(f"{{1}} {_sign} {{0}}"))


class _Writer:
    """The `ops` that collect the lines."""

    def __init__(self, language: Language) -> None:
        self.lines: list[str] = []
        self._language, self._indent = language, ""
        vars(self).update({name: partial(self._call, name) for name in _FUNCTIONS})

    def define(self, value: str) -> _TracedValue:
        symbol = _TracedValue(self, f"v{len(self.lines)}")
        self.lines.append(self._indent + self._language.definition.format(symbol.name, value))
        return symbol

    def assign(self, place: str, value: Any) -> None:
        self.lines.append(self._indent + self._language.assignment.format(place, _code(value)))

    def _call(self, name: str, *operands: Any) -> _TracedValue:
        return self.define(f"{name}_of({', '.join(map(_code, operands))})")

    def _loop(self, step: Callable[[tuple], tuple], times: int, start: tuple, condition: str) -> tuple:
        state = tuple(self.define(_code(value)) for value in start)
        self.lines += self._language.loop.format(times, condition.format(*map(_code, state))).splitlines()
        self._indent = "    "
        for old, new in zip(state, [self.define(_code(value)) for value in step(state)], strict=True):
            self.assign(old.name, new)
        self._indent = ""
        self.lines.append(self._language.end)
        return state

    def root(self, function: Callable[..., tuple], start: Any, low: Any, high: Any, constants: tuple) -> _TracedValue:
        def step(state: tuple) -> tuple:
            value, slope = function(self, state[0], constants)
            return bracketed_newton_step(self, value, slope, state)

        return self._loop(step, MAX_STEPS, (start, low, high, NO_STEP, NO_STEP), "{1} < {2}")[0]

    def repeat(self, function: Callable[..., tuple], times: int, triples: tuple) -> tuple:
        flat = self._loop(lambda state: sum(function(self, _threes(state)), ()), times, sum(triples, ()), "1")
        return _threes(flat)


def _threes(values: tuple) -> tuple:
    return tuple(values[k : k + 3] for k in range(0, len(values), 3))


def argument_signature(value: Any) -> Any:
    """A kind is fixed in a kernel. An array is known by its axes, and by whether its columns differ."""
    if isinstance(value, ModuleType):
        return value
    return (value.ndim, value.shape[-1] > 1) if getattr(value, "ndim", 0) else float


def is_runtime_argument(form: Any) -> bool:
    return form is float or isinstance(form, tuple)


def _entries(name: str, axes: int, has_columns: bool = True) -> list[str]:
    rows = [f"3 * cone + {k}" for k in range(3)] if axes == 3 else ["cone"]
    return [f"{name}[index(({row}) * columns + column)]" if has_columns else f"{name}[index({row})]" for row in rows]


def _argument(writer: _Writer, name: str, form: Any) -> Any:
    if not isinstance(form, tuple):
        return _TracedValue(writer, name) if form is float else form
    values = tuple(map(writer.define, _entries(name, *form)))
    return values if len(values) == 3 else values[0]


def trace(formula: Formula, forms: Sequence[Any], output_axes: Sequence[int], language: Language) -> list[str]:
    """Return the lines for one `cone` and `column`. Argument k is named `a<k>`, output k `out<k>`, and all are flat."""
    writer = _Writer(language)
    symbols = [_argument(writer, f"a{k}", form) for k, form in enumerate(forms)]
    for k, (result, axes) in enumerate(zip(formula(writer, *symbols), output_axes, strict=True)):
        for entry, value in zip(_entries(f"out{k}", axes), result if axes == 3 else (result,), strict=True):
            writer.assign(entry, value)
    return writer.lines
