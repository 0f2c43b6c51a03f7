"""Solves with a positive definite matrix M to about ten digits, from a Cholesky factor in float32.

Most GPUs do float32 arithmetic 16 to 64 times as fast as float64, while a product with M is bound by memory in either.
So the Lasso forms and factors its Gram matrices in float32 there, and corrects each solution by iterative refinement:

    x ← x + M̃⁻¹(rhs − M·x),    with the factored float32 matrix M̃, and M·x computed in float64 from the data.

Each step multiplies the error by about 1e-7 times the condition number of M. If that is too large, the factor is of no
use, and all later systems are factored in float64. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..backends import Array, Solve

# Refinement ends once the next correction is predicted to be below this fraction of the solution. A well-conditioned
# system then takes one product with M.
REFINED_ERROR = 1e-10
# It has stalled if a correction is above this fraction of the one before. So it takes at most ten products.
MAX_CONTRACTION = 0.1


def _refined_solution(solve_float32: Solve, product: Solve, scales: Array | float, rhs: Array) -> Array | None:
    """Return M⁻¹·rhs, or None if refinement stalls.

    With D = diag(scales), `solve_float32` applies (D⁻¹M̃D⁻¹)⁻¹ to a float32 vector, and `product` is x ↦ M·x in float64.
    Corrections are measured as ‖D·Δx‖, so that the units of the variables do not matter.
    """

    def scaled_correction(residual: Array) -> tuple[Array, float]:
        """Return D·M̃⁻¹·residual in float64, and its norm."""
        scaled = residual / scales
        # The entries must be near 1 to be within the range of float32.
        # The floor avoids 0/0 for a residual of 0.
        largest = np.maximum(np.abs(scaled).max(), np.finfo(np.float64).tiny)
        correction = solve_float32((scaled / largest).astype(np.float32)).astype(np.float64, copy=False)
        return largest * correction, float(largest * np.sqrt(correction @ correction))

    correction, first_norm = scaled_correction(rhs)
    solution = correction / scales
    last_norm = first_norm
    # A zero `rhs` is solved already. A NaN enters the loop, to be caught there.
    while last_norm != 0:
        correction, norm = scaled_correction(rhs - product(solution))
        contraction = norm / last_norm
        if not contraction <= MAX_CONTRACTION:  # this also catches a NaN
            return None
        solution += correction / scales
        if contraction * norm <= REFINED_ERROR * first_norm:  # the left side predicts the next correction
            break
        last_norm = norm
    return solution


class Precision:
    """The precision in which a sequence of related systems is factored.

    Attributes
    ----------
    is_float32 : whether the next system is tried in float32. Once false, it stays so.
    """

    def __init__(self, is_float32: bool) -> None:
        self.is_float32 = is_float32

    def solver(
        self,
        factor_float32: Callable[[], Solve],
        factor_float64: Callable[[], Solve],
        product: Solve,
        scales: Array | float = 1.0,
    ) -> Solve:
        """Return rhs ↦ M⁻¹·rhs, in float64, from a float32 factor with refinement if that works, or else a float64 one.

        `factor_float32` returns a solver for D⁻¹MD⁻¹ on float32 vectors, where D = diag(scales), or raises
        `LinAlgError`. `product` is x ↦ M·x in float64. `factor_float64` returns a solver for M, and is called only
        once `is_float32` is false. That may be during a solve, which then raises whatever `factor_float64` does.
        """
        if self.is_float32:
            try:
                solve_float32 = factor_float32()
            except np.linalg.LinAlgError:
                self.is_float32 = False
        if not self.is_float32:
            return factor_float64()
        solve_float64: Solve | None = None

        def solve(rhs: Array) -> Array:
            nonlocal solve_float64
            # The flag is shared, so a stall in any system of the sequence moves this one to float64 too.
            if self.is_float32:
                solution = _refined_solution(solve_float32, product, scales, rhs)
                if solution is not None:
                    return solution
                self.is_float32 = False
            if solve_float64 is None:
                solve_float64 = factor_float64()
            return solve_float64(rhs)

        return solve
