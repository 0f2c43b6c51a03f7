"""The datafits, or losses, of the Lassos: everything in which the Lasso and the square-root Lasso differ.

The problem is to minimise F(r) + penalty(w), where r = y − Xw is the residual, X has the shape (n, p), and F is the
datafit. Its dual is to maximise D(u) = y'u − F*(u) over dual points u of shape (n,), subject to the penalty's limits
on X'u. At the solution u is a subgradient of F at r, which here means r = ρ·u for a number ρ, the residual scale.

                  F(r)      D(u)                    ρ
    Quadratic     ½‖r‖²     y'u − ½‖u‖²             1
    SquareRoot    ‖r‖       y'u, with ‖u‖ ≤ 1       ‖r‖

The second is the loss of problem (6.13) in Liang, Sun and Toh. Another loss is another subclass of `Datafit`, whose
members are listed by the module that uses them. Both of these depend on r through ‖r‖ alone. The scans rely on that
when they reduce r and u to ‖r‖², ‖u‖² and y'u, and so do centring and the use of a Gram matrix. A loss without that
property must also extend `design.base.ScanProducts` and `duality`, keep the working set stored by its columns, and
bring its own steps for `subproblem`, whose cone program and Newton systems have no weight for each sample.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...backends import Array, Solve
from .working_set.restricted_design import RestrictedDesign

# A residual below this fraction of ‖y‖ is rounding error, and says nothing about u.
EXACT_FIT = 1e-13
# A step of this many times a direction is sure to change the sign of some coefficient.
UNBOUNDED_STEP = 1e30


class IdentityPlusRankOne(NamedTuple):
    """The (n, n) matrix diagonal·I + rank_one·axis·axis'. Without an axis it is a multiple of I."""

    diagonal: float
    rank_one: float = 0.0
    axis: Array | None = None


class SupportStep(NamedTuple):
    """The solution of the optimality conditions on a fixed support."""

    change: Array  # Δw, with an entry for each feature of the working set
    u: Array | None = None  # the dual point at w + Δw, if finding Δw gave it


class Datafit(ABC):
    """A loss F(r), with what each part of the solver needs to know about it.

    Attributes
    ----------
    name : the name of the model in the log.
    has_dual_quadratic, has_dual_ball : whether the dual has the term −½‖u‖², and whether it has the constraint
        ‖u‖ ≤ 1. `subproblem.conic_form` builds the cone program from these.
    dual_is_residual : whether u = r at the solution, so that even r = 0 determines u. For `subproblem.polish`.
    norm_weight, square_weight : a and c in F(r) = a·‖r‖ + ½·c·‖r‖², the form that `subproblem.barrier` needs.
    homogeneity : k in F(t·r) = tᵏ·F(r), from which the barrier method takes its scales.
    """

    name: str
    has_dual_quadratic: bool
    has_dual_ball: bool
    dual_is_residual: bool
    norm_weight: float
    square_weight: float
    homogeneity: int

    # For `duality` and `working_set.solver`.

    @abstractmethod
    def value(self, residual_norm2: float) -> float:
        """Return F(r), given ‖r‖²."""

    @abstractmethod
    def value_error(self, residual_norm2: float, residual_error: float) -> float:
        """Return a bound on the change in F(r) if r moves by a vector of norm `residual_error`."""

    @abstractmethod
    def residual_scale(self, residual_norm: float) -> float:
        """Return ρ > 0, such that r/ρ is a subgradient of F at a residual r of this norm."""

    @abstractmethod
    def dual_value(self, t: float, y_dot_u: float, u_norm2: float) -> float:
        """Return D(t·u), for t between 0 and `best_rescaling`."""

    @abstractmethod
    def dual_curvature(self, u_norm2: float) -> float:
        """Return the second derivative of −D(t·u) with respect to t."""

    @abstractmethod
    def best_rescaling(self, y_dot_u: float, u_norm2: float) -> float:
        """Return the t that maximises D(t·u) if the penalty is ignored. Both arguments are positive."""

    # For `subproblem.solve`, `subproblem.conic_form` and `subproblem.newton`.

    @abstractmethod
    def dual_point(self, residual: Array, Xtr: Array) -> tuple[Array, Array]:
        """Return u = r/ρ and X'u, given r and X'r."""

    @abstractmethod
    def dual_point_norm(self, residual_norm: float) -> float:
        """Return ‖r/ρ‖ for a residual of this positive norm."""

    @abstractmethod
    def max_dual_point_norm(self, objective_value: float) -> float:
        """Return a bound on ‖u‖ at the solution, given the objective at any w."""

    @abstractmethod
    def newton_term(self, curvature: float, ball: IdentityPlusRankOne, epsilon: float) -> IdentityPlusRankOne:
        """Return what the datafit adds to the block of u in the conic solver's Newton matrix.

        `curvature` is the Hessian of the scaled ½‖u‖², but at least the regularisation `epsilon`. `ball` is the term
        of the constraint ‖u‖ ≤ 1, which comes from the Jacobian of the projection onto its cone.
        """

    # For `subproblem.polish`.

    @abstractmethod
    def can_polish(self, ridge: float) -> bool:
        """Whether `support_step` solves the optimality conditions when the penalty has this ridge."""

    @abstractmethod
    def support_step(
        self, design: RestrictedDesign, solve: Solve, residual: Array, Xtr: Array, required_Xtu: Array
    ) -> SupportStep:
        """Return the Δw, zero outside a support S, after which X_S'u = `required_Xtu` + ridge·Δw holds on S.

        `design` has the working set's X and y, and `solve` applies (X_S'X_S + ridge·I)⁻¹, with zeros outside S.
        `residual` is r at the present w. `Xtr` = X'r and `required_Xtu` have an entry for each feature of `design`.
        `required_Xtu` is the penalty's gradient on S, α·v∘sign(w) + ridge·w, for the penalty weights v.
        """


class Quadratic(Datafit):
    """F(r) = ½‖r‖², with the dual objective D(u) = y'u − ½‖u‖² and u = r at the solution."""

    name = "Lasso"
    has_dual_quadratic = True
    has_dual_ball = False
    dual_is_residual = True
    norm_weight = 0.0
    square_weight = 1.0
    homogeneity = 2

    def value(self, residual_norm2: float) -> float:
        return 0.5 * residual_norm2

    def value_error(self, residual_norm2: float, residual_error: float) -> float:
        return residual_error * (math.sqrt(residual_norm2) + residual_error)

    def residual_scale(self, residual_norm: float) -> float:
        return 1.0

    def dual_value(self, t: float, y_dot_u: float, u_norm2: float) -> float:
        return t * (y_dot_u - 0.5 * t * u_norm2)

    def dual_curvature(self, u_norm2: float) -> float:
        return u_norm2

    def best_rescaling(self, y_dot_u: float, u_norm2: float) -> float:
        return y_dot_u / u_norm2

    def dual_point(self, residual: Array, Xtr: Array) -> tuple[Array, Array]:
        return residual, Xtr

    def dual_point_norm(self, residual_norm: float) -> float:
        return residual_norm

    def max_dual_point_norm(self, objective_value: float) -> float:
        """At the solution ½‖u‖² is the loss, which no objective value is below."""
        return math.sqrt(2 * objective_value)

    def newton_term(self, curvature: float, ball: IdentityPlusRankOne, epsilon: float) -> IdentityPlusRankOne:
        """Return curvature·I. It is definite without ε, and a diagonal that stays the same lets a factor be updated."""
        return IdentityPlusRankOne(curvature)

    def can_polish(self, ridge: float) -> bool:
        return True

    def support_step(
        self, design: RestrictedDesign, solve: Solve, residual: Array, Xtr: Array, required_Xtu: Array
    ) -> SupportStep:
        """With u = r − X·Δw, the conditions are (X_S'X_S + ridge·I)·Δw = X_S'r − `required_Xtu`."""
        return SupportStep(solve(Xtr - required_Xtu))


class SquareRoot(Datafit):
    """F(r) = ‖r‖, with the dual objective D(u) = y'u on ‖u‖ ≤ 1, and u = r/‖r‖ at the solution unless r = 0."""

    name = "square-root Lasso"
    has_dual_quadratic = False
    has_dual_ball = True
    dual_is_residual = False
    norm_weight = 1.0
    square_weight = 0.0
    homogeneity = 1

    def value(self, residual_norm2: float) -> float:
        return math.sqrt(residual_norm2)

    def value_error(self, residual_norm2: float, residual_error: float) -> float:
        return residual_error

    def residual_scale(self, residual_norm: float) -> float:
        return residual_norm or 1.0

    def dual_value(self, t: float, y_dot_u: float, u_norm2: float) -> float:
        return t * y_dot_u

    def dual_curvature(self, u_norm2: float) -> float:
        return 0.0

    def best_rescaling(self, y_dot_u: float, u_norm2: float) -> float:
        """D(t·u) grows with t, so the best multiple lies on the boundary of the ball."""
        return u_norm2**-0.5

    def dual_point(self, residual: Array, Xtr: Array) -> tuple[Array, Array]:
        rho = self.residual_scale(float(np.linalg.norm(residual)))
        return residual / rho, Xtr / rho

    def dual_point_norm(self, residual_norm: float) -> float:
        return 1.0

    def max_dual_point_norm(self, objective_value: float) -> float:
        return 1.0

    def newton_term(self, curvature: float, ball: IdentityPlusRankOne, epsilon: float) -> IdentityPlusRankOne:
        """Return the ball's term plus εI, since that term is 0 while u is inside the ball."""
        return ball._replace(diagonal=ball.diagonal + epsilon)

    def can_polish(self, ridge: float) -> bool:
        """A ridge would put the unknown ρ into the matrix, as X_S'X_S + ρ·ridge·I."""
        return not ridge

    def support_step(
        self, design: RestrictedDesign, solve: Solve, residual: Array, Xtr: Array, required_Xtu: Array
    ) -> SupportStep:
        """Return Δw, zero outside the support S, such that the new residual is ρ·u with X_S'u = b and ‖u‖ = 1.

        Here b is `required_Xtu`, the penalty's gradient on S, `Xtr` is X'r for the present `residual` r, `solve`
        applies G⁻¹ = (X_S'X_S)⁻¹, and `design.matvec` multiplies by the working set's X.
        For a given ρ the equations are linear, with Δw(ρ) = G⁻¹(X_S'r − ρ·b). The new residual is then

            outside + ρ·inside,    inside = X_S·G⁻¹b,    outside = the part of r orthogonal to X_S,

        and that its norm must be ρ is a quadratic equation. u is returned too, unless the fit becomes exact or the
        equation has no root.
        """
        # Δw is computed at ρ = ‖r‖ and then corrected, because near the solution both of those parts are small.
        norm = float(np.linalg.norm(residual))
        change = solve(Xtr - norm * required_Xtu)
        change_per_rho = solve(required_Xtu)
        inside = design.matvec(change_per_rho)
        outside = residual - design.matvec(change) - norm * inside

        # The equation is leading·ρ² − 2·cross·ρ − outside_norm2 = 0. An exact `solve` would make `cross` 0.
        inside_norm2, cross, outside_norm2 = design.backend.dots(
            (inside, inside), (outside, inside), (outside, outside)
        )
        leading = 1.0 - inside_norm2
        # `inside` is the shortest u with X_S'u = b. It counts as outside the ball only if it is so beyond rounding.
        if leading < -EXACT_FIT:
            # No u in the ball has X_S'u = b. The objective falls as ρ grows, until a coefficient changes sign.
            # So this is Δw(ρ) for a huge ρ, in units of ‖r‖, or of 1 if r = 0, where the step would otherwise vanish.
            # The caller then removes from S a coefficient that has changed sign, and solves again.
            return SupportStep(change - UNBOUNDED_STEP * (norm or 1.0) * change_per_rho)
        if not (leading > 0 and outside_norm2 > EXACT_FIT**2 * design.y_norm2):
            # The fit is exact, or ‖inside‖ = 1 to rounding. Take ρ = 0, which is the least-squares fit on the support.
            return SupportStep(change + norm * change_per_rho)
        rho = (cross + math.sqrt(cross * cross + leading * outside_norm2)) / leading
        return SupportStep(change + (norm - rho) * change_per_rho, inside + outside / rho)
