"""A sum of norms under linear equations, smoothed by its logarithmic barrier, and Newton's equations for it.

`barrier` writes a Lasso in this form, and follows the minimiser as μ falls. With N variables z, which are split into
groups g, and m equations, the problem is

    minimise f(z) = Σ_g λ_g·‖z_g‖ + ½·Σⱼ cⱼ·zⱼ²    subject to C·z = b, and zⱼ ≥ 0 for some j.

Write each norm as the least τ with τ ≥ λ·‖z_g‖, add the barrier −μ·log(τ² − λ²·‖z_g‖²), and minimise over τ. That gives
τ = μ + q with q = √(μ² + λ²·‖z_g‖²). On a group, with κ = λ²/τ, the smoothed norm has

    the gradient κ·z_g    and    the Hessian κ·I − (κ²/q)·z_g·z_g'.

Each zⱼ ≥ 0 gets the barrier μ·(zⱼ/sizeⱼ − log zⱼ). The sum of all terms is the smooth function f_μ(z). Newton's method
on it does not depend on the units of z. The multiplier u of the equations, of shape (m,), has C'u = ∇f_μ(z).

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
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
    """The function f, with the derivatives of f_μ. Each field but `norm_weights` has the shape (N,)."""

    labels: Array  # the group of each variable, in increasing order and with no number left out
    norm_weights: Array  # λ, one for each group, which may be 0
    curvatures: Array  # c
    is_positive: Array  # whether zⱼ ≥ 0 is required
    sizes: Array  # sizeⱼ, the zⱼ at which its barrier is least. It keeps variables whose columns cancel bounded

    def group_sums(self, vector: Array) -> Array:
        """Return the sum of each group's entries."""
        return np.bincount(self.labels, weights=vector)

    def _q_and_kappa(self, z: Array, mu: float) -> tuple[Array, Array]:
        """Return q = √(μ² + λ²·‖z_g‖²) and κ = λ²/(μ + q), with an entry for each group."""
        q = np.hypot(self.norm_weights * np.sqrt(self.group_sums(z * z)), mu)
        return q, self.norm_weights * (self.norm_weights / (mu + q))

    def _sign_gradient(self, z: Array) -> Array:
        """Return the gradient of the barriers of zⱼ ≥ 0, for μ = 1."""
        return np.where(self.is_positive, 1.0 / self.sizes - 1.0 / z, 0.0)

    def gradient(self, z: Array, mu: float) -> Array:
        """Return ∇f_μ(z)."""
        _, kappa = self._q_and_kappa(z, mu)
        return (kappa[self.labels] + self.curvatures) * z + mu * self._sign_gradient(z)

    def gradient_by_mu(self, z: Array, mu: float) -> Array:
        """Return the derivative of ∇f_μ(z) with respect to μ, using dκ/dμ = −κ/q."""
        q, kappa = self._q_and_kappa(z, mu)
        return self._sign_gradient(z) - (kappa / q)[self.labels] * z

    def inverse_hessian(self, z: Array, mu: float, damping: Array) -> tuple[Array, Array]:
        """Return d and a, of shape (N,), such that (∇²f_μ(z) + diag(damping))⁻¹ = diag(d²) + Σ_g a_g·a_g'.

        On a group that matrix is diag(κ + h) − (κ²/q)·z_g·z_g', where h has the curvature, the damping and the barrier
        of the sign, and the Sherman-Morrison formula inverts it. An infinite damping holds a variable fixed at 0.
        The test z ≠ 0 below keeps that variable's 0·∞ out of the sum.
        """
        _, group_kappa = self._q_and_kappa(z, mu)
        kappa = group_kappa[self.labels]
        # `where` discards the division by a z of 0 that has no sign constraint. The solver runs with such warnings off.
        h = self.curvatures + damping + np.where(self.is_positive, mu / (z * z), 0.0)
        inverse = 1.0 / (kappa + h)
        # The denominator is q − Σ κ²·zⱼ²/(κ + hⱼ). As κ·‖z_g‖² = q − μ, it equals this sum, which cannot cancel.
        denominators = mu + self.group_sums(np.where(z != 0, kappa * z * z * h * inverse, 0.0))
        return np.sqrt(inverse), kappa * inverse * z / np.sqrt(denominators)[self.labels]


class BarrierStep(NamedTuple):
    """A solution of Newton's equations."""

    primal: Array  # Δz
    dual: Array  # the new u, and not its change
    squared_norm: float  # Δz'·H·Δz, which is μ times the square of Newton's decrement


class BarrierNewtonSystem:
    """The equations H·Δz − C'u = −g and C·Δz = e, for H the damped Hessian of f_μ at z.

    H⁻¹ = F·F', where F = [diag(d), a column a_g for each group] comes from `SumOfNorms.inverse_hessian`. With Δz = F·ξ
    the equations ask for the ξ nearest to −F'g that has B'ξ = e, where B = F'C'. The factors B = Q·R solve that. The
    normal equations B'B would square a condition number that may be 1e12 already.
    """

    def __init__(self, function: SumOfNorms, Ct: Array, z: Array, mu: float, damping: Array) -> None:
        """Form B, with a row for each variable and then for each group, and factor it. `Ct` is C', of shape (N, m).

        C must have full row rank, so that R is invertible. `damping` (N,) is added to the diagonal of the Hessian, so
        that rounding cannot drive the variables of dependent columns apart.
        """
        xp = array_namespace(z)
        self._function = function
        self._Ct = Ct
        self._d, self._a = function.inverse_hessian(z, mu, damping)
        group_starts = np.searchsorted(function.labels, xp.arange(len(function.norm_weights) + 1))
        # Row g of this sparse matrix is a_g', since the variables of each group are consecutive.
        group_rows = make_csr(self._a, columns=xp.arange(len(z)), starts=group_starts, width=len(z)) @ Ct
        B = np.concatenate((self._d[:, None] * Ct, group_rows))
        # Householder's method keeps the digits of the short rows only if the long ones come first.
        self._row_order = np.argsort(-np.abs(B).max(axis=1))
        # BLAS gets threads only if this many operations pay for them, in large calls that alternate with small ones.
        with blas_threads(2.0 * B.size * B.shape[1], alternating=True):
            self._Q, R = np.linalg.qr(B[self._row_order])
        self._Rt = xp.asfortranarray(R.T)  # `triangular_solve` takes a lower triangle in Fortran order

    def _times_Ft(self, vector: Array) -> Array:
        """Return F'·vector, in the order of the rows of Q."""
        return np.concatenate((self._d * vector, self._function.group_sums(self._a * vector)))[self._row_order]

    def _times_F(self, ordered_xi: Array) -> Array:
        """Return F·ξ, for ξ in the order of the rows of Q."""
        xi = np.zeros_like(ordered_xi)
        xi[self._row_order] = ordered_xi
        n_variables = len(self._d)
        return self._d * xi[:n_variables] + self._a * xi[n_variables:][self._function.labels]

    def solve(self, gradient: Array, error: Array, u: Array) -> BarrierStep:
        """Solve for g = `gradient` (N,) and e = `error` (m,), by iterative refinement from Δz = 0 and the given u.

        In terms of ξ the equations are ξ = F'(C'u − g) and B'ξ = e. If their residuals are r₁ and r₂, the corrections
        are δξ = r₁ + Q·t and δu = R⁻¹t, where t = R'⁻¹r₂ − Q'r₁.
        """
        xi = np.zeros_like(self._Q[:, 0])
        dz = np.zeros_like(gradient)
        for _ in range(REFINEMENTS):
            r1 = self._times_Ft(self._Ct @ u - gradient) - xi
            # This is e − B'ξ, but taken from the accumulated Δz itself, so that the rounding in F·ξ is corrected too.
            r2 = error - dz @ self._Ct
            t = triangular_solve(self._Rt, r2) - r1 @ self._Q
            correction = r1 + self._Q @ t
            xi = xi + correction
            dz = dz + self._times_F(correction)
            u = u + triangular_solve(self._Rt, t, transposed=True)
        return BarrierStep(dz, u, float(xi @ xi))
