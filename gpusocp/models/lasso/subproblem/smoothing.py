"""A sum of norms under linear equations, smoothed by its logarithmic barrier, and Newton's equations for it.

The problem is to minimise f(v) = Σ_g λ_g·‖v_g‖ + ½·Σⱼ cⱼ·vⱼ² subject to C·v = b, with vⱼ ≥ 0 for some j. Write each
norm as the least τ with τ ≥ λ·‖v_g‖, add the barrier −μ·log(τ² − λ²·‖v_g‖²), and minimise over τ. That gives τ = μ + q
with q = √(μ² + λ²·‖v_g‖²), and a smooth function f_μ(v). On a group, with κ = λ²/τ, the smoothed norm has

    the gradient κ·v_g    and    the Hessian κ·I − (κ²/q)·v_g·v_g'.

Newton's method on f_μ does not depend on the units of v. The multiplier u of the equations has C'u = ∇f_μ(v).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....backends import Array
from ....backends.blas_threads import blas_threads
from ....backends.compressed import make_csr
from ....backends.dense import array_namespace, triangular_solve

# Each pass of iterative refinement gains the digits that the condition number of the QR factors leaves.
REFINEMENTS = 3


class SumOfNorms(NamedTuple):
    """The function f. Each field but `limits` has an entry for each variable."""

    labels: Array  # the group of each variable, in increasing order and with no number left out
    limits: Array  # λ, one for each group, which may be 0
    curvatures: Array  # c
    is_positive: Array  # whether vⱼ ≥ 0 is required
    # The barrier of vⱼ ≥ 0 is μ·(vⱼ/sizeⱼ − log vⱼ). Without its first term, columns that cancel would grow for ever.
    sizes: Array

    def sums(self, vector: Array) -> Array:
        """Return the sum of each group's entries."""
        return np.bincount(self.labels, weights=vector)

    def smoothed_norms(self, v: Array, mu: float) -> tuple[Array, Array]:
        """Return q and κ, with an entry for each group."""
        q = np.hypot(self.limits * np.sqrt(self.sums(v * v)), mu)
        return q, self.limits * (self.limits / (mu + q))

    def _sign_gradient(self, v: Array) -> Array:
        """Return the gradient of the barrier of the signs, for μ = 1."""
        return np.where(self.is_positive, 1.0 / self.sizes - 1.0 / v, 0.0)

    def gradient(self, v: Array, mu: float) -> Array:
        _, kappa = self.smoothed_norms(v, mu)
        return (kappa[self.labels] + self.curvatures) * v + mu * self._sign_gradient(v)

    def gradient_by_mu(self, v: Array, mu: float) -> Array:
        """Return the derivative of the gradient with respect to μ."""
        q, kappa = self.smoothed_norms(v, mu)
        return self._sign_gradient(v) - (kappa / q)[self.labels] * v

    def inverse_hessian(self, v: Array, mu: float, damping: Array) -> tuple[Array, Array]:
        """Return d and a, such that the Hessian plus diag(damping) has the inverse diag(d²) + Σ_g a_g·a_g'.

        An infinite damping holds a variable fixed, if it is 0.
        """
        kappa = self.smoothed_norms(v, mu)[1][self.labels]
        others = self.curvatures + damping + np.where(self.is_positive, mu / (v * v), 0.0)
        inverse = 1.0 / (kappa + others)
        # This is the Sherman-Morrison denominator, in a form that cannot cancel.
        denominators = mu + self.sums(np.where(v != 0, kappa * v * v * others * inverse, 0.0))
        return np.sqrt(inverse), kappa * inverse * v / np.sqrt(denominators)[self.labels]


class BarrierStep(NamedTuple):
    primal: Array  # Δv
    dual: Array  # u + Δu
    squared_norm: float  # Δv'·H·Δv, which is μ times the square of Newton's decrement


class BarrierNewtonSystem:
    """The equations H·Δv − C'u = −g and C·Δv = e, for H the damped Hessian of f_μ at v.

    With H⁻¹ = F·F' and Δv = F·ξ they ask for the ξ nearest to −F'g that has B'ξ = e, where B = F'C'. The QR factors of
    B solve that. The normal equations B'B would square a condition number that may be 1e12 already.
    """

    def __init__(self, function: SumOfNorms, columns: Array, v: Array, mu: float, damping: Array) -> None:
        """`columns` is C', with a row for each variable."""
        xp = array_namespace(v)
        self._function = function
        self._columns = columns
        self._diagonal, self._axes = function.inverse_hessian(v, mu, damping)
        starts = np.searchsorted(function.labels, xp.arange(len(function.limits) + 1))
        group_rows = make_csr(self._axes, xp.arange(len(v)), starts, len(v)) @ columns
        matrix = np.concatenate((self._diagonal[:, None] * columns, group_rows))
        # Householder's method keeps the digits of the short rows only if the long ones come first.
        self._order = np.argsort(-np.abs(matrix).max(axis=1))
        with blas_threads(2.0 * matrix.size * matrix.shape[1], alternating=True):
            self._Q, upper = np.linalg.qr(matrix[self._order])
        self._lower = xp.asfortranarray(upper.T)

    def _to_scaled(self, vector: Array) -> Array:
        """Return F'·vector, in the order of the rows of Q."""
        return np.concatenate((self._diagonal * vector, self._function.sums(self._axes * vector)))[self._order]

    def _from_scaled(self, scaled: Array) -> Array:
        """Return F·scaled."""
        xi = np.zeros_like(scaled)
        xi[self._order] = scaled
        count = len(self._diagonal)
        return self._diagonal * xi[:count] + self._axes * xi[count:][self._function.labels]

    def solve(self, gradient: Array, error: Array, dual: Array) -> BarrierStep:
        """Solve for g = `gradient` and e = `error`, by refinement from Δv = 0 and u = `dual`."""
        xi = np.zeros_like(self._Q[:, 0])
        primal = np.zeros_like(gradient)
        for _ in range(REFINEMENTS):
            residual = self._to_scaled(self._columns @ dual - gradient) - xi
            coordinates = triangular_solve(self._lower, error - primal @ self._columns) - residual @ self._Q
            correction = residual + self._Q @ coordinates
            xi = xi + correction
            primal = primal + self._from_scaled(correction)
            dual = dual + triangular_solve(self._lower, coordinates, transposed=True)
        return BarrierStep(primal, dual, float(xi @ xi))
