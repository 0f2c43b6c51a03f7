"""The recurrences of CG, PSQMR and BiCGSTAB in NumPy: the reference for the fused kernels of the other back ends.

They solve (M + diag(shift))·x = rhs with a diagonal preconditioner D = diag(inverse_diagonal). The loop is in `linsys`,
which writes M·`direction` to `Ap` before each step and calls `poll` to learn when to stop. Below, A is the shifted
matrix, p the search direction and r = rhs − Ax the residual. All vectors have the shape (size,).

Once ‖r‖ is at most the tolerance, or the recurrence breaks down, the iteration has ended and steps change nothing.
"""

from __future__ import annotations

import math

import numpy as np

from ..aliases import Array

# The placeholder for a vector that `start` or a method's first step provides.
_UNSET: Array = np.zeros(0)


class NumpyKrylov:
    """The state of one Krylov solve, which `start` resets.

    Attributes:
        solution: the iterate x.
        direction: the vector that the caller must multiply by M next.
        Ap: where the caller writes that product. A step adds the shift to it.
    """

    def __init__(self, size: int) -> None:
        """Allocate the three vectors that the caller sees. The others are made only by the method that needs them."""
        self.solution, self.direction, self.Ap = np.zeros((3, size))
        self._rhs = self._shift = self._inverse_diagonal = _UNSET
        self._tolerance = 0.0
        self._residual = _UNSET  # r; in PSQMR, that of the underlying CG iteration
        self._rho = 0.0  # r'Dr in CG and PSQMR, and rhs'r in BiCGSTAB
        self._steps = 0
        self._norm = 0.0  # of the residual of `solution`
        self._ended = True
        # PSQMR: the scalars τ and θ, the last change of x, and the residual of x.
        self._tau = self._theta = 0.0
        self._update = self._smoothed = _UNSET
        # BiCGSTAB: the step length α, the direction p before preconditioning, and v = ADp.
        self._alpha = 0.0
        self._search = self._search_product = _UNSET

    def start(self, rhs: Array, shift: Array, inverse_diagonal: Array, tolerance: float) -> None:
        """Begin at x = 0, with r = rhs, p = Dr and ρ = r'Dr. The iteration ends when ‖r‖ ≤ `tolerance`.

        `rhs`, `shift` and `inverse_diagonal` are kept without a copy, and must not change during the solve.
        """
        self._rhs = rhs
        self._shift = shift
        self._inverse_diagonal = inverse_diagonal
        self._tolerance = tolerance
        self._residual = rhs.copy()
        self.solution[:] = 0.0
        np.multiply(inverse_diagonal, rhs, out=self.direction)
        self._rho = float(rhs @ self.direction)
        self._steps = 0
        self._record(float(np.linalg.norm(rhs)))
        self._tau = self._norm  # PSQMR begins with τ = ‖rhs‖ and θ = 0
        self._theta = 0.0

    def poll(self) -> tuple[bool, int, float]:
        """Return whether the iteration has ended, the number of steps that took effect, and the residual's norm."""
        return self._ended, self._steps, self._norm

    def _record(self, norm: float) -> None:
        """Store the residual's norm, and end the iteration if it is within the tolerance or is NaN."""
        self._norm = norm
        self._ended = not norm > self._tolerance

    def _shifted_product(self) -> Array:
        """Add the shift's part to the caller's product in `Ap`, and return `Ap`."""
        self.Ap += self._shift * self.direction
        return self.Ap

    def _quotient(self, numerator: float, denominator: float) -> float:
        """Return a step length. One that is 0 or not finite is a breakdown, which ends the iteration."""
        quotient = float(numerator) / float(denominator) if denominator else math.nan
        if not math.isfinite(quotient) or quotient == 0.0:
            self._ended = True
        return quotient

    def _advance_residual(self) -> float:
        """Set r ← r − α·Ap with α = ρ/p'Ap, as CG and PSQMR both do, and return α.

        This also adds the shift to `Ap` and counts the step, but leaves x and the recorded norm to the caller. If the
        iteration has ended, or ends here by a breakdown, r and the count stay as they are and α is of no use. So
        callers must then test `_ended`.
        """
        if self._ended:
            return 0.0
        alpha = self._quotient(self._rho, self.direction @ self._shifted_product())
        if not self._ended:
            self._residual -= alpha * self.Ap
            self._steps += 1
        return alpha

    def _next_direction(self) -> None:
        """Set p ← Dr + (ρ_new/ρ)·p and ρ ← ρ_new = r'Dr. ρ is not 0, or the step's α would have been a breakdown."""
        preconditioned = self._inverse_diagonal * self._residual
        rho = float(self._residual @ preconditioned)
        self.direction *= rho / self._rho
        self.direction += preconditioned
        self._rho = rho

    def cg_step(self) -> None:
        """Take a step of preconditioned conjugate gradients: update r, set x ← x + α·p, and choose the next p."""
        alpha = self._advance_residual()
        if self._ended:
            return
        self.solution += alpha * self.direction
        self._record(float(np.linalg.norm(self._residual)))
        self._next_direction()

    def qmr_step(self) -> None:
        """Take a step of PSQMR (Freund and Nachtigal, 1994), which suits symmetric matrices that may be indefinite.

        r, p and α are those of CG. The iterate x and its residual r̄ are running averages of CG's. With θ = ‖r‖/τ,
        the weight c = 1/(1 + θ²) and the previous step's θ₀:

            Δx ← c·θ₀²·Δx + c·α·p,   x ← x + Δx,   r̄ ← r̄ + c·(r − r̄),   τ ← τ·θ·√c.
        """
        if self._steps == 0:
            self._update = np.zeros_like(self._rhs)
            self._smoothed = self._rhs.copy()
        alpha = self._advance_residual()
        if self._ended:
            return
        theta = float(np.linalg.norm(self._residual)) / self._tau
        weight = 1.0 / (1.0 + theta * theta)
        self._update *= weight * self._theta**2
        self._update += (weight * alpha) * self.direction
        self.solution += self._update
        self._smoothed += weight * (self._residual - self._smoothed)
        self._tau = self._tau * theta * math.sqrt(weight)
        self._theta = theta
        self._record(float(np.linalg.norm(self._smoothed)))
        self._next_direction()

    def bicgstab_first_half(self) -> None:
        """Take the BiCG half of a step of right-preconditioned BiCGSTAB, whose shadow residual is `rhs`.

        On entry `direction` is Dp. With v = ADp and α = ρ/rhs'v, this sets x ← x + α·Dp and r ← r − α·v. It leaves Dr
        in `direction`, for the caller to multiply before the second half.
        """
        if self._ended:
            return
        if self._steps == 0:
            # `start` prepared CG's ρ. This method begins with p = rhs and ρ = rhs'rhs.
            self._search = self._rhs.copy()
            self._rho = self._norm**2
        # The caller's next product overwrites `Ap`, and the second half still needs v.
        self._search_product = self._shifted_product().copy()
        self._alpha = self._quotient(self._rho, self._rhs @ self._search_product)
        if self._ended:
            return
        self._steps += 1
        self.solution += self._alpha * self.direction
        self._residual -= self._alpha * self._search_product
        self._record(float(np.linalg.norm(self._residual)))
        np.multiply(self._inverse_diagonal, self._residual, out=self.direction)

    def bicgstab_second_half(self) -> None:
        """Take the stabilising half of a BiCGSTAB step, and choose the next search direction.

        On entry `direction` is Dr. With t = ADr, the step ω = t'r/t't minimises ‖r − ω·t‖, and this sets x ← x + ω·Dr
        and r ← r − ω·t. Then p ← r + β·(p − ω·v), with β = (ρ_new/ρ)·(α/ω), ρ_new = rhs'r, and v and α from the first
        half. It leaves Dp in `direction`.
        """
        if self._ended:
            return
        t = self._shifted_product()
        omega = self._quotient(t @ self._residual, t @ t)
        if self._ended:
            return
        self.solution += omega * self.direction
        self._residual -= omega * t
        self._record(float(np.linalg.norm(self._residual)))
        rho = float(self._rhs @ self._residual)
        # Neither divisor is 0, or `_quotient` would have ended the iteration.
        beta = (rho / self._rho) * (self._alpha / omega)
        self._search = self._residual + beta * (self._search - omega * self._search_product)
        self._rho = rho
        np.multiply(self._inverse_diagonal, self._search, out=self.direction)
