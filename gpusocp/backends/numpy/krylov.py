"""Krylov recurrences in NumPy: the reference for the fused kernels."""

from __future__ import annotations

import math

import numpy as np

from ..aliases import Array


class NumpyKrylov:
    def __init__(self, size: int) -> None:
        self.solution, self.direction, self.Ap = np.zeros((3, size))

    def start(self, rhs: Array, shift: Array, inverse_diagonal: Array, tolerance: float) -> None:
        self._shift, self._inverse_diagonal, self._tolerance = shift, inverse_diagonal, tolerance
        self._rhs = rhs
        self._residual = rhs.copy()
        self.solution[:] = 0.0
        np.multiply(inverse_diagonal, rhs, out=self.direction)
        self._rho = float(rhs @ self.direction)
        self._steps = 0
        self._record(float(np.linalg.norm(rhs)))
        self._tau, self._theta = self._norm, 0.0

    def poll(self) -> tuple[bool, int, float]:
        return self._ended, self._steps, self._norm

    def _record(self, norm: float) -> None:
        self._norm = norm
        self._ended = not norm > self._tolerance

    def _shifted_image(self) -> Array:
        self.Ap += self._shift * self.direction
        return self.Ap

    def _quotient(self, numerator: float, denominator: float) -> float:
        """Divide, ending the iteration on a breakdown."""
        quotient = float(numerator) / float(denominator) if denominator else math.nan
        if not math.isfinite(quotient) or quotient == 0.0:
            self._ended = True
        return quotient

    def _conjugate_step(self) -> float:
        """Move the residual along the image, as CG and PSQMR both do, and return the step length."""
        if self._ended:
            return 0.0
        alpha = self._quotient(self._rho, self.direction @ self._shifted_image())
        if not self._ended:
            self._residual -= alpha * self.Ap
            self._steps += 1
        return alpha

    def _next_direction(self) -> None:
        preconditioned = self._inverse_diagonal * self._residual
        rho = float(self._residual @ preconditioned)
        self.direction *= rho / self._rho
        self.direction += preconditioned
        self._rho = rho

    def cg_step(self) -> None:
        alpha = self._conjugate_step()
        if self._ended:
            return
        self.solution += alpha * self.direction
        self._record(float(np.linalg.norm(self._residual)))
        self._next_direction()

    def qmr_step(self) -> None:
        """PSQMR (Freund and Nachtigal, 1994). Its iterate and residual are running averages of those of CG."""
        if self._steps == 0:
            self._update, self._smoothed = np.zeros_like(self._rhs), self._rhs.copy()
        alpha = self._conjugate_step()
        if self._ended:
            return
        theta = float(np.linalg.norm(self._residual)) / self._tau
        weight = 1.0 / (1.0 + theta * theta)
        self._update *= weight * self._theta**2
        self._update += (weight * alpha) * self.direction
        self.solution += self._update
        self._smoothed += weight * (self._residual - self._smoothed)
        self._tau, self._theta = self._tau * theta * math.sqrt(weight), theta
        self._record(float(np.linalg.norm(self._smoothed)))
        self._next_direction()

    def bicgstab_first_half(self) -> None:
        """Right-preconditioned, with the right-hand side as the shadow residual."""
        if self._ended:
            return
        if self._steps == 0:
            self._search, self._rho = self._rhs.copy(), self._norm**2
        self._search_image = self._shifted_image().copy()
        self._alpha = self._quotient(self._rho, self._rhs @ self._search_image)
        if self._ended:
            return
        self._steps += 1
        self.solution += self._alpha * self.direction
        self._residual -= self._alpha * self._search_image
        self._record(float(np.linalg.norm(self._residual)))
        np.multiply(self._inverse_diagonal, self._residual, out=self.direction)

    def bicgstab_second_half(self) -> None:
        if self._ended:
            return
        image = self._shifted_image()
        omega = self._quotient(image @ self._residual, image @ image)
        if self._ended:
            return
        self.solution += omega * self.direction
        self._residual -= omega * image
        self._record(float(np.linalg.norm(self._residual)))
        rho = float(self._rhs @ self._residual)
        beta = (rho / self._rho) * (self._alpha / omega)
        self._search = self._residual + beta * (self._search - omega * self._search_image)
        self._rho = rho
        np.multiply(self._inverse_diagonal, self._search, out=self.direction)
