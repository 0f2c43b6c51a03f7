"""Algebra on triples, which are tuples of numbers, of arrays or of symbols."""

from __future__ import annotations

from typing import Any

Number = Any
Triple = tuple[Any, Any, Any]
Matrix = tuple[Triple, Triple, Triple]


def dot(u: Triple, v: Triple) -> Number:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def cross(u: Triple, v: Triple) -> Triple:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


def scaled(factor: Number, v: Triple) -> Triple:
    return factor * v[0], factor * v[1], factor * v[2]


def plus(u: Triple, factor: Number, v: Triple) -> Triple:
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


def either(ops: Any, condition: Number, u: Triple, v: Triple) -> Triple:
    return ops.where(condition, u[0], v[0]), ops.where(condition, u[1], v[1]), ops.where(condition, u[2], v[2])


def unit(ops: Any, v: Triple) -> Triple:
    return scaled(1.0 / ops.sqrt(dot(v, v)), v)


def times(rows: Matrix, v: Triple) -> Triple:
    return dot(rows[0], v), dot(rows[1], v), dot(rows[2], v)


def transposed_times(rows: Matrix, v: Triple) -> Triple:
    return plus(plus(scaled(v[0], rows[0]), v[1], rows[1]), v[2], rows[2])


def inverse_transpose(rows: Matrix) -> Matrix:
    first, second, third = cross(rows[1], rows[2]), cross(rows[2], rows[0]), cross(rows[0], rows[1])
    factor = 1.0 / dot(rows[0], first)
    return scaled(factor, first), scaled(factor, second), scaled(factor, third)
