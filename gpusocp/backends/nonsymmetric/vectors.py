"""Linear algebra in three dimensions, for the formulas of the nonsymmetric cones.

A vector is a tuple of three numbers, and a matrix is a tuple of three rows. A number may be a float, an array with an
entry for each cone, or a symbol that is being traced into a kernel. `ops` supplies the functions of such numbers.
"""

from __future__ import annotations

from .protocols import Matrix3, Number, ScalarOps, Vector3


def dot(u: Vector3, v: Vector3) -> Number:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def cross(u: Vector3, v: Vector3) -> Vector3:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


def scaled(factor: Number, v: Vector3) -> Vector3:
    return factor * v[0], factor * v[1], factor * v[2]


def add_scaled(u: Vector3, factor: Number, v: Vector3) -> Vector3:
    """Return u + factor·v."""
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


def where3(ops: ScalarOps, condition: Number, u: Vector3, v: Vector3) -> Vector3:
    """Return u where the condition holds, and v elsewhere."""
    return ops.where(condition, u[0], v[0]), ops.where(condition, u[1], v[1]), ops.where(condition, u[2], v[2])


def normalised(ops: ScalarOps, v: Vector3) -> Vector3:
    """Return v/‖v‖."""
    return scaled(1.0 / ops.sqrt(dot(v, v)), v)


def matvec3(rows: Matrix3, v: Vector3) -> Vector3:
    """Return Mv for the matrix M with these rows."""
    return dot(rows[0], v), dot(rows[1], v), dot(rows[2], v)


def rmatvec3(rows: Matrix3, v: Vector3) -> Vector3:
    """Return M'v for the matrix M with these rows."""
    return add_scaled(add_scaled(scaled(v[0], rows[0]), v[1], rows[1]), v[2], rows[2])


def inverse_transpose(rows: Matrix3) -> Matrix3:
    """Return the transpose of M⁻¹, which is the matrix of cofactors of M divided by its determinant."""
    first = cross(rows[1], rows[2])
    second = cross(rows[2], rows[0])
    third = cross(rows[0], rows[1])
    factor = 1.0 / dot(rows[0], first)
    return scaled(factor, first), scaled(factor, second), scaled(factor, third)
