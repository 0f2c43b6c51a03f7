"""The exact finish: with the right support and signs, the optimality conditions are linear equations.

On the support Xⱼ'u = ±α·v + ridge·w, and y − Xw = ρ·u, where ρ is 1, or for the square root the residual's norm. These
are the core's Newton equations at an infinite penalty. They converge only from nearby, so a try is kept short.
"""

from __future__ import annotations

import math

import numpy as np

from ....backends import Array, Solve
from ....linsys import SolveStats
from ..working_set.restricted_design import GRAM_FEATURES_PER_SAMPLE, MAX_QR_ENTRIES
from .best_iterate import BestPrimalDual

# The most solves, and the most of them that may fail to lessen the number of features to add or drop.
MAX_STEPS, IDLE_STEPS = 15, 2
# A residual below this share of y is rounding, and says nothing of u.
EXACT_FIT = 1e-13
# This multiple of a direction is sure to change a sign.
ENDLESS = 1e30
# The careful finish may take this many steps for each feature that can be in use, and this many operations in all.
CAREFUL_STEPS_PER_FEATURE, CAREFUL_FLOPS = 20, 1e10


def can_polish(best_pair: BestPrimalDual) -> bool:
    """Whether the equations are linear, and the features are at hand."""
    _, square_root, penalty = best_pair.objective
    return penalty.labels is None and not (square_root and penalty.ridge) and best_pair.restricted_design.is_explicit


class _Support:
    """Coefficients that are 0 outside the members, each of which is assumed to have its entry of `signs`."""

    def __init__(self, best_pair: BestPrimalDual, coefficients: Array, residual: Array, Xtu: Array) -> None:
        self._restricted_design, (alpha, self._square_root, self._penalty) = (
            best_pair.restricted_design,
            best_pair.objective,
        )
        self.coefficients, self.residual, self._Xtu = coefficients, residual, Xtu
        self._limits, self._signs = alpha * self._penalty.weights, np.sign(coefficients)
        self._has_sign = (self._limits > 0) | self._penalty.positive
        self.in_set = (self._signs != 0) | ~self._has_sign

    def _bounds(self) -> Array:
        """Return the slopes that the members must have."""
        bounds = self._limits * self._signs
        return bounds + self._penalty.ridge * self.coefficients if self._penalty.ridge else bounds

    def change(self, solve: Solve) -> tuple[Array, Array]:
        """Return the move to the solution of the equations, and for the square root u, unless the fit is then exact."""
        restricted_design, bounds = self._restricted_design, self._bounds()
        if not self._square_root:
            return solve(self._Xtu - bounds), None
        # The new residual is outside + ρ·inside, and its norm must be ρ.
        norm = float(np.linalg.norm(self.residual))
        change, per_rho = solve(self._Xtu - norm * bounds), solve(bounds)
        inside = restricted_design.matvec(per_rho)
        outside = self.residual - restricted_design.matvec(change) - norm * inside
        taken, cross, squared = restricted_design.backend.dots((inside, inside), (outside, inside), (outside, outside))
        room = 1.0 - taken
        if room < -EXACT_FIT:
            return change - ENDLESS * (norm or 1.0) * per_rho, None  # the objective falls until a sign changes
        if not (room > 0 and squared > EXACT_FIT**2 * restricted_design.y_norm2):
            return change + norm * per_rho, None
        rho = (cross + math.sqrt(cross * cross + room * squared)) / room
        return change + (norm - rho) * per_rho, inside + outside / rho

    def flipped(self, coefficients: Array) -> Array:
        return self._has_sign & (coefficients * self._signs < 0)

    def move(self, coefficients: Array) -> None:
        self.coefficients, self.residual = (
            coefficients,
            self._restricted_design.y - self._restricted_design.matvec(coefficients),
        )
        self._Xtu = self._restricted_design.rmatvec(self.residual)

    def onto_bounds(self, solve: Solve, dual: Array) -> tuple[Array, Array]:
        """Return the nearest u that meets the members' equations, and its slopes."""
        dual = dual + self._restricted_design.matvec(solve(self._bounds() - self._restricted_design.rmatvec(dual)))
        return dual, self._restricted_design.rmatvec(dual)

    def dual(self, solve: Solve, known: Array, guess: Array) -> tuple[Array, Array]:
        """Return u and its slopes after a move. An exact fit says nothing of u, so then it comes from the `guess`."""
        if not self._square_root:
            return self.residual, self._Xtu
        if known is not None:
            return known, self._restricted_design.rmatvec(known)
        return self.onto_bounds(solve, np.zeros_like(self.residual) if guess is None else guess)

    def excess(self, dual: Array, Xtu: Array) -> Array:
        """Return how far each feature outside the support is beyond its limit and its rounding."""
        excess = (
            self._penalty.group_dual_norms(Xtu)
            - self._limits
            - np.sqrt(dual @ dual) * self._restricted_design.product_rounding
        )
        return np.where(self.in_set, 0.0, excess)

    def exchange(self, leaving: Array, joining: Array, Xtu: Array) -> None:
        self._signs = np.where(joining, np.sign(Xtu), self._signs * ~leaving)
        self.in_set = (self.in_set | joining) & ~leaving


def polish(
    best_pair: BestPrimalDual,
    stats: SolveStats,
    coefficients: Array,
    residual: Array,
    Xtu: Array,
    guess: Array,
    is_rough: bool,
) -> None:
    """Solve on the support of `coefficients`, then drop what changed sign, add what is violated, and solve again.

    `slopes` are those of the residual, and `guess` is a dual point or None. If `is_rough`, an accurate answer ends the
    try even while the support is still changing.
    """
    restricted_design, ridge = best_pair.restricted_design, best_pair.objective.penalty.ridge
    support = _Support(best_pair, coefficients, residual, Xtu)
    rank = (
        restricted_design.n_features
        if ridge and restricted_design.n_features < GRAM_FEATURES_PER_SAMPLE * restricted_design.n_samples
        else restricted_design.n_samples
    )
    idle, fewest = 0, math.inf
    for step in range(MAX_STEPS):
        count = int(np.count_nonzero(support.in_set))
        if not 0 < count <= rank:
            return
        stats.newton_steps += step > 0
        priority, is_factored = (
            np.abs(support.coefficients) * restricted_design.norms,
            restricted_design.is_worth_factoring(count),
        )
        solve = restricted_design.gram_solver(support.in_set, count, ridge, priority, restricted_design.support_factor)
        change, known = support.change(solve)
        support.move(support.coefficients + change)
        dual, Xtu = support.dual(solve, known, guess)
        leaving, joining = support.flipped(support.coefficients), support.excess(dual, Xtu) > 0
        changes = int(np.count_nonzero(leaving | joining))
        if changes and leaving.any():
            support.move(np.where(leaving, 0.0, support.coefficients))
        best_pair.try_coefficients(support.coefficients, support.residual)
        if not changes or is_rough:
            best_pair.try_dual(dual, Xtu)
        # A small residual has lost digits to cancellation, so u is also moved onto the bounds directly.
        for point in (dual, guess) if is_factored and not changes else ():
            if point is not None and not best_pair.is_accurate:
                best_pair.try_dual(*support.onto_bounds(solve, point))
        idle, fewest = idle + (changes >= fewest and (changes > 0 or is_factored)), min(fewest, changes)
        if idle > IDLE_STEPS or (best_pair.is_accurate and (is_rough or not changes)):
            return
        support.exchange(leaving, joining, Xtu)


def polish_monotone(best_pair: BestPrimalDual, stats: SolveStats, guess: Array) -> None:
    """As `polish`, but one feature at a time and never past a change of sign, so that the objective keeps falling.

    This is for features so nearly dependent that the core, whose systems square their condition number, has stalled.
    """
    restricted_design, positions = (
        best_pair.restricted_design,
        best_pair.restricted_design.xp.arange(best_pair.restricted_design.n_features),
    )
    support = _Support(
        best_pair, best_pair.primal.coefficients, best_pair.residual, restricted_design.rmatvec(best_pair.residual)
    )
    nobody, flops, settled = positions < 0, 0.0, 0
    for _ in range(CAREFUL_STEPS_PER_FEATURE * min(restricted_design.n_features, restricted_design.n_samples)):
        count = int(np.count_nonzero(support.in_set))
        flops += count**2 * (count + restricted_design.n_samples)
        if flops > CAREFUL_FLOPS or count * restricted_design.n_samples > MAX_QR_ENTRIES or stats.seconds_left < 0:
            return
        stats.newton_steps += 1
        solve = restricted_design.damped_gram_solver(support.in_set, best_pair.objective.penalty.ridge)
        change, known = support.change(solve)
        if (flipped := support.flipped(support.coefficients + change)).any():
            reach = np.where(flipped, -support.coefficients / change, math.inf)
            leaving = reach == reach.min()
            support.move(np.where(leaving, 0.0, support.coefficients + reach.min() * change))
            support.exchange(leaving, nobody, change)
            best_pair.try_coefficients(support.coefficients, support.residual)
            continue
        support.move(support.coefficients + change)
        best_pair.try_coefficients(support.coefficients, support.residual)
        dual, Xtu = support.dual(solve, known, guess)
        for _ in range(2):
            dual, Xtu = support.onto_bounds(solve, dual)
        best_pair.try_dual(dual, Xtu)
        excess = support.excess(dual, Xtu) / np.where(restricted_design.norms > 0, restricted_design.norms, 1.0)
        settled += bool(excess.max() <= 0)
        if best_pair.is_accurate or settled > IDLE_STEPS:
            return
        support.exchange(nobody, (excess > 0) & (positions == excess.argmax()), Xtu)
