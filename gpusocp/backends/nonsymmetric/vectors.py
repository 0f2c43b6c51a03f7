"""Algebra on triples, which are tuples of numbers, of arrays or of symbols."""

from __future__ import annotations

from typing import Any

Number = Any
Vector3 = tuple[Any, Any, Any]
Matrix3 = tuple[Vector3, Vector3, Vector3]


def dot(u: Vector3, v: Vector3) -> Number:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def cross(u: Vector3, v: Vector3) -> Vector3:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


def scaled(factor: Number, v: Vector3) -> Vector3:
    return factor * v[0], factor * v[1], factor * v[2]


def add_scaled(u: Vector3, factor: Number, v: Vector3) -> Vector3:
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


def where3(ops: Any, condition: Number, u: Vector3, v: Vector3) -> Vector3:
    return ops.where(condition, u[0], v[0]), ops.where(condition, u[1], v[1]), ops.where(condition, u[2], v[2])


def normalised(ops: Any, v: Vector3) -> Vector3:
    return scaled(1.0 / ops.sqrt(dot(v, v)), v)


def matvec3(rows: Matrix3, v: Vector3) -> Vector3:
    return dot(rows[0], v), dot(rows[1], v), dot(rows[2], v)


def rmatvec3(rows: Matrix3, v: Vector3) -> Vector3:
    return add_scaled(add_scaled(scaled(v[0], rows[0]), v[1], rows[1]), v[2], rows[2])


def inverse_transpose(rows: Matrix3) -> Matrix3:
    first, second, third = cross(rows[1], rows[2]), cross(rows[2], rows[0]), cross(rows[0], rows[1])
    factor = 1.0 / dot(rows[0], first)
    return scaled(factor, first), scaled(factor, second), scaled(factor, third)
