"""Turning a Python formula over vectors into one CUDA kernel, for `CupyBackend.evaluate`.

A formula is a function formula(ops, *arguments) that works entry by entry, such as

    def residual(ops, b, Ax, scale):
        r = b - scale * Ax
        return r, ops.dot(r, r)

Its arguments are vectors, numbers, booleans and None, and it may branch only on the last two. It may use arithmetic,
comparisons, `argument[indices]` and the functions of `ops`. It returns a tuple of vectors, which may differ in length,
and of totals, which are the sums and maxima from `ops.dot`, `ops.count` and `ops.largest`.

`translate` calls the formula once with a `Symbol` for each vector and number, which makes each result a C expression
for entry i. The kernel is one loop over i, followed by the reduction of the totals (cuda/formulas.cuh). In it, argument
k is `a<k>` and has `size<k>` entries, and result k goes to `out<k>` if it is a vector.

The kind of an argument is what the generated code depends on: the C type of a vector's entries, "number" for a number,
and the value itself for None or a boolean.

`FOR_EACH_ENTRY` is a loop in which the threads stride over the entries, `Index` is a 64-bit integer, and `LARGE_KERNEL`
declares a kernel. Totals are reduced over the grid in passes of `SUMS_PER_PASS`, by `write_totals`. It uses the scratch
arrays of `Launcher.reduction`: `partials` for each thread block's sums, and the counters `tickets`, by which the last
block to finish knows that it must add them up.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..aliases import Formula
from .launcher import FULL_GRID, SUMS_PER_PASS, Launcher, ceil_div, expand_includes, grid_for

_C_TYPES = {
    np.dtype(np.float64): "double",
    np.dtype(np.int64): "Index",
    np.dtype(np.int32): "int",
    np.dtype(bool): "bool",
}
# The names of Python's special methods, with their operators in C.
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&&", "or": "||"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


class Symbol:
    """A vector or a number in a formula that is being translated. Its operators are attached below the class.

    Attributes
    ----------
    code
        The C expression for its value at entry i.
    sized_like
        The position of an argument that has as many entries, or None for a number.
    """

    # This makes NumPy's scalars leave arithmetic with a symbol to this class.
    __array_ufunc__ = None

    def __init__(self, code: str, sized_like: int | None, array_name: str | None = None) -> None:
        self.code = code
        self.sized_like = sized_like
        # Only an argument is an array in the kernel, so only an argument can be indexed.
        self._array_name = array_name

    def __getitem__(self, indices: Symbol) -> Symbol:
        if self._array_name is None or not isinstance(indices, Symbol):
            raise TypeError("a formula can index only its arguments, and only by a vector of indices")
        return Symbol(f"{self._array_name}[{indices.code}]", indices.sized_like)

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on its numbers; use `where`")


def _code(value: Any) -> str:
    """Return the C expression for a symbol, or for a constant that is written in the formula."""
    if isinstance(value, Symbol):
        return value.code
    if math.isfinite(value):
        return f"({float(value)!r})"
    # CUDA's run-time compiler has no names for infinity and NaN, so they are given by their bits.
    return f"__longlong_as_double({np.float64(value).view(np.int64)}LL)"


def _operation(template: str) -> Callable[..., Symbol]:
    """Return the function on symbols and constants whose C code is `template`, with {0}, {1}, ... for the operands.

    Its result has the size of the first operand that is a vector.
    """

    def apply(*operands: Any) -> Symbol:
        vectors = [value for value in operands if isinstance(value, Symbol) and value.sized_like is not None]
        sized_like = vectors[0].sized_like if vectors else None
        return Symbol(template.format(*map(_code, operands)), sized_like)

    return apply


for _name, _sign in _OPERATORS.items():
    setattr(Symbol, f"__{_name}__", _operation(f"({{0}} {_sign} {{1}})"))
    setattr(Symbol, f"__r{_name}__", _operation(f"({{1}} {_sign} {{0}})"))
for _name, _sign in _COMPARISONS.items():
    setattr(Symbol, f"__{_name}__", _operation(f"({{0}} {_sign} {{1}})"))
setattr(Symbol, "__neg__", _operation("(-{0})"))  # noqa: B010


class Total(NamedTuple):
    """A result that is the sum of `term` over its entries, or the maximum of those entries and 0."""

    term: Symbol
    is_maximum: bool


class _CudaOperations:
    """The `ops` of a formula that is being translated. They compute what `NumpyOperations` does."""

    abs = staticmethod(_operation("fabs({0})"))
    sqrt = staticmethod(_operation("sqrt({0})"))
    maximum = staticmethod(_operation("max_keeping_nan({0}, {1})"))
    minimum = staticmethod(_operation("(-max_keeping_nan(-{0}, -{1}))"))
    where = staticmethod(_operation("({0} ? {1} : {2})"))

    @staticmethod
    def dot(u: Any, v: Any) -> Total:
        return Total(u * v, is_maximum=False)

    @staticmethod
    def count(mask: Symbol) -> Total:
        return Total(mask, is_maximum=False)

    @staticmethod
    def largest(v: Symbol) -> Total:
        return Total(v, is_maximum=True)


class FormulaKernel(NamedTuple):
    """A translated formula."""

    name: str
    source: str  # the whole program, with its headers
    sized_like: list[int | None]  # for each result, the position of an argument of its size, or None for a total


def _kind(value: Any) -> Any:
    """Return the kind of an argument. None and booleans are fixed in the kernel, so a formula can branch on them."""
    if value is None or isinstance(value, bool):
        return value
    return _C_TYPES[value.dtype] if getattr(value, "ndim", 0) else "number"


def _declare_arguments(kinds: tuple[Any, ...]) -> tuple[list[Any], list[str]]:
    """Return what to call the formula with in place of arguments of these kinds, and their C parameters."""
    symbols = []
    parameters = []
    for k, kind in enumerate(kinds):
        if kind == "number":
            symbols.append(Symbol(f"a{k}", sized_like=None))
            parameters.append(f"double a{k}")
        elif isinstance(kind, str):  # a vector, whose kind is its C type
            symbols.append(Symbol(f"a{k}[i]", sized_like=k, array_name=f"a{k}"))
            parameters.append(f"Index size{k}, const {kind}* __restrict__ a{k}")
        else:  # None or a boolean, which the formula sees as it is and the kernel does not take
            symbols.append(kind)
    return symbols, parameters


def _loop_lines(results: Sequence[Symbol | Total]) -> list[str]:
    """Return the C lines of the loop over i, which writes each vector's entry and adds each total's term.

    A thread accumulates the totals, in order, in its own array `sums`, which has rows of `SUMS_PER_PASS`. The loop
    runs up to the largest size of any argument, so each line tests i against its own result's size. Every result must
    therefore depend on some vector, or it would have no size.
    """
    lines = ["FOR_EACH_ENTRY(i, max_size) {"]
    n_totals = 0
    for k, result in enumerate(results):
        if isinstance(result, Total):
            row, column = divmod(n_totals, SUMS_PER_PASS)
            total = f"sums[{row}][{column}]"
            term = result.term
            updated = f"max_keeping_nan({total}, {term.code})" if result.is_maximum else f"{total} + {term.code}"
            lines.append(f"if (i < size{term.sized_like}) {total} = {updated};")
            n_totals += 1
        else:
            lines.append(f"if (i < size{result.sized_like}) out{k}[i] = {result.code};")
    lines.append("}")
    return lines


def _reduction_lines(totals: list[Total]) -> list[str]:
    """Return one C line for each pass, which reduces one row of `sums` over all threads and writes its totals."""
    lines = []
    for row, first in enumerate(range(0, len(totals), SUMS_PER_PASS)):
        # Bit k of the mask is set if the k-th total of this pass is a maximum.
        in_pass = totals[first : first + SUMS_PER_PASS]
        mask = sum(1 << bit for bit, total in enumerate(in_pass) if total.is_maximum)
        lines.append(f"write_totals(sums[{row}], {row}, {mask}u, totals, partials, tickets);")
    return lines


@cache
def translate(formula: Formula, kinds: tuple[Any, ...]) -> FormulaKernel:
    """Return the kernel for a formula with arguments of these kinds.

    Its parameters are, in order: the largest size of any argument; each number, and the size and the entries of each
    vector; an output for each result that is a vector; and, if there are totals, an output for them and the two
    scratch arrays of `Launcher.reduction`.
    """
    symbols, argument_parameters = _declare_arguments(kinds)
    results = formula(_CudaOperations, *symbols)
    parameters = ["Index max_size", *argument_parameters]
    totals = []
    sized_like: list[int | None] = []
    for k, result in enumerate(results):
        if isinstance(result, Total):
            totals.append(result)
            sized_like.append(None)
        else:
            parameters.append(f"double* __restrict__ out{k}")
            sized_like.append(result.sized_like)
    body = _loop_lines(results)
    if totals:
        parameters.append("double* totals, double* partials, unsigned* tickets")
        n_passes = ceil_div(len(totals), SUMS_PER_PASS)
        body = [f"double sums[{n_passes}][SUMS_PER_PASS] = {{}};", *body, *_reduction_lines(totals)]
    name = "formula_" + formula.__name__.strip("_")
    lines = ['#include "formulas.cuh"', f"LARGE_KERNEL {name}({', '.join(parameters)}) {{", *body, "}\n"]
    # `expand_includes` pastes in the header, and defines the constants that Python and CUDA share.
    return FormulaKernel(name, expand_includes("\n".join(lines)), sized_like)


def evaluate(launcher: Launcher, formula: Formula, arguments: tuple[Any, ...]) -> list[Any]:
    """Return the results of formula(ops, *arguments), in order: new float64 device vectors, and floats for totals.

    This is one launch, and one wait for the device if there are totals. The kernel reads raw memory, so the vectors
    must be contiguous and one-dimensional, and those that meet in one expression must have the same size.
    """
    kinds = tuple(map(_kind, arguments))
    kernel = translate(formula, kinds)
    inputs: list[Any] = []
    max_size = 0
    for value, kind in zip(arguments, kinds, strict=True):
        if kind == "number":
            inputs.append(float(value))
        elif isinstance(kind, str):  # a vector; None and booleans are fixed in the kernel, and are not passed
            inputs += [value.size, value]
            max_size = max(max_size, value.size)
    vectors = [launcher.cupy.empty(arguments[k].size) for k in kernel.sized_like if k is not None]
    grid = grid_for(max_size)  # the number of thread blocks, which is at most FULL_GRID
    n_totals = len(kernel.sized_like) - len(vectors)
    if not n_totals:
        launcher.launch(kernel.name, grid, max_size, *inputs, *vectors, program=kernel.source)
        return vectors

    # Every pass writes a full row of totals, and has a partial sum of each for every thread block.
    padded_size = ceil_div(n_totals, SUMS_PER_PASS) * SUMS_PER_PASS
    totals: Any = launcher.scratch("dots", padded_size)  # a reused device vector of at least this size
    reduction = launcher.reduction(n_partials=padded_size * FULL_GRID)
    launcher.launch(kernel.name, grid, max_size, *inputs, *vectors, totals, *reduction, program=kernel.source)
    remaining_totals = iter(totals[:n_totals].get().tolist())
    remaining_vectors = iter(vectors)
    return [next(remaining_totals) if k is None else next(remaining_vectors) for k in kernel.sized_like]
