"""Turning a formula over vectors into one kernel. See `Backend.evaluate`.

The formula is called once with symbols in place of its arguments, and each of its results is then a C expression.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..aliases import Formula
from .launcher import FULL_GRID, SUMS_PER_PASS, Launcher, ceil_div, expand_includes, grid_for

_POINTEES = {
    np.dtype(np.float64): "double",
    np.dtype(np.int64): "Index",
    np.dtype(np.int32): "int",
    np.dtype(bool): "bool",
}


class Symbol:
    """`code` is the value at entry i. `length` is the argument whose length it has, or None for a number."""

    __array_ufunc__ = None  # so that NumPy's scalars leave the arithmetic to this class

    def __init__(self, code: str, length: int | None, array: str | None = None) -> None:
        self.code, self.length, self._array = code, length, array

    def __getitem__(self, indices: Symbol) -> Symbol:
        if self._array is None or not isinstance(indices, Symbol):
            raise TypeError("a formula can index only its arguments, and only by a vector of indices")
        return Symbol(f"{self._array}[{indices.code}]", indices.length)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on its numbers; use `where`")


def _code(value: Any) -> str:
    if isinstance(value, Symbol):
        return value.code
    return (
        f"({float(value)!r})" if math.isfinite(value) else f"__longlong_as_double({np.float64(value).view(np.int64)}LL)"
    )


def _operation(pattern: str) -> Callable[..., Symbol]:
    def apply(*operands: Any) -> Symbol:
        lengths = [value.length for value in operands if isinstance(value, Symbol) and value.length is not None]
        return Symbol(pattern.format(*map(_code, operands)), lengths[0] if lengths else None)

    return apply


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&&", "or": "||"}.items():
    setattr(Symbol, f"__{_name}__", _operation(f"({{0}} {_sign} {{1}})"))
    setattr(Symbol, f"__r{_name}__", _operation(f"({{1}} {_sign} {{0}})"))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    setattr(Symbol, f"__{_name}__", _operation(f"({{0}} {_sign} {{1}})"))
setattr(Symbol, "__neg__", _operation("(-{0})"))  # noqa: B010


class Total(NamedTuple):
    term: Symbol
    is_maximum: bool


class _CudaOperations:
    abs, sqrt = staticmethod(_operation("fabs({0})")), staticmethod(_operation("sqrt({0})"))
    maximum, minimum = staticmethod(_operation("larger({0}, {1})")), staticmethod(_operation("(-larger(-{0}, -{1}))"))
    where = staticmethod(_operation("({0} ? {1} : {2})"))

    @staticmethod
    def dot(u: Any, v: Any) -> Total:
        return Total(u * v, False)

    @staticmethod
    def count(mask: Symbol) -> Total:
        return Total(mask, False)

    @staticmethod
    def largest(v: Symbol) -> Total:
        return Total(v, True)


class Program(NamedTuple):
    name: str
    source: str
    lengths: list[int | None]  # for each result, the argument whose length it has; None for a total


def _kind(value: Any) -> Any:
    """None and booleans are fixed in the kernel, so that a formula can branch on them."""
    if value is None or isinstance(value, bool):
        return value
    return _POINTEES[value.dtype] if getattr(value, "ndim", 0) else "number"


@cache
def translate(formula: Formula, kinds: tuple[Any, ...]) -> Program:
    symbols, parameters = [], ["Index longest"]
    for k, kind in enumerate(kinds):
        if kind == "number":
            symbols.append(Symbol(f"a{k}", None))
            parameters.append(f"double a{k}")
        elif isinstance(kind, str):
            symbols.append(Symbol(f"a{k}[i]", k, f"a{k}"))
            parameters.append(f"Index size{k}, const {kind}* __restrict__ a{k}")
        else:
            symbols.append(kind)
    results, lines = formula(_CudaOperations, *symbols), []
    maxima: list[bool] = []
    for k, result in enumerate(results):
        if isinstance(result, Total):
            total = "sums[{}][{}]".format(*divmod(len(maxima), SUMS_PER_PASS))
            value = f"larger({total}, {result.term.code})" if result.is_maximum else f"{total} + {result.term.code}"
            lines.append(f"if (i < size{result.term.length}) {total} = {value};")
            maxima.append(result.is_maximum)
        else:
            parameters.append(f"double* __restrict__ out{k}")
            lines.append(f"if (i < size{result.length}) out{k}[i] = {result.code};")
    passes = ceil_div(len(maxima), SUMS_PER_PASS)
    body = ["FOR_EACH_ENTRY(i, longest) {", *lines, "}"]
    if maxima:
        parameters.append("double* totals, double* partials, unsigned* tickets")
        body.insert(0, f"double sums[{passes}][SUMS_PER_PASS] = {{}};")
    for k in range(passes):
        mask = sum(is_maximum << bit for bit, is_maximum in enumerate(maxima[k * SUMS_PER_PASS :][:SUMS_PER_PASS]))
        body.append(f"write_totals(sums[{k}], {k}, {mask}u, totals, partials, tickets);")
    name = "formula_" + formula.__name__.strip("_")
    source = "\n".join(('#include "formulas.cuh"', f"LARGE_KERNEL {name}({', '.join(parameters)}) {{", *body, "}\n"))
    return Program(
        name, expand_includes(source), [None if isinstance(result, Total) else result.length for result in results]
    )


def evaluate(launcher: Launcher, formula: Formula, arguments: tuple[Any, ...]) -> list[Any]:
    kinds = tuple(map(_kind, arguments))
    program, values, longest = translate(formula, kinds), [], 0
    for value, kind in zip(arguments, kinds, strict=True):
        if kind == "number":
            values.append(float(value))
        elif isinstance(kind, str):
            values += value.size, value
            longest = max(longest, value.size)
    vectors = [launcher.cupy.empty(arguments[length].size) for length in program.lengths if length is not None]
    count = len(program.lengths) - len(vectors)
    room = ceil_div(count, SUMS_PER_PASS) * SUMS_PER_PASS
    totals: tuple[Any, ...] = (launcher.scratch("dots", room), *launcher.reduction(room * FULL_GRID)) if count else ()
    launcher.launch(program.name, grid_for(longest), longest, *values, *vectors, *totals, program=program.source)
    numbers, remaining = iter(totals[0][:count].get().tolist() if count else ()), iter(vectors)
    return [next(numbers if length is None else remaining) for length in program.lengths]
