"""The exact finish: with the right support and signs, the optimality conditions are linear equations.

On the support Xⱼ'u = ±α·v + ridge·w, and y − Xw = ρ·u, where ρ is 1, or for the square root the residual's norm. These
are the core's Newton equations at an infinite penalty. They converge only from nearby, so a try is kept short.
"""

from __future__ import annotations

import math

import numpy as np

from ...backends import Array, Solve
from ...linsys import Meter
from .answer import Answer
from .frame import EXACT_ENTRIES, GRAM_FEATURES_PER_SAMPLE

# The most solves, and the most of them that may fail to lessen the number of features to add or drop.
MAX_STEPS, IDLE_STEPS = 15, 2
# A residual below this share of y is rounding, and says nothing of u.
EXACT_FIT = 1e-13
# This multiple of a direction is sure to change a sign.
ENDLESS = 1e30
# The careful finish may take this many steps for each feature that can be in use, and this many operations in all.
CAREFUL_STEPS_PER_FEATURE, CAREFUL_FLOPS = 20, 1e10


def can_finish(answer: Answer) -> bool:
    """Whether the equations are linear, and the features are at hand."""
    _, square_root, penalty = answer.objective
    return penalty.labels is None and not (square_root and penalty.ridge) and answer.frame.is_explicit


class _Support:
    """Coefficients that are 0 outside the members, each of which is assumed to have its entry of `signs`."""

    def __init__(self, answer: Answer, coefficients: Array, residual: Array, slopes: Array) -> None:
        self._frame, (alpha, self._square_root, self._penalty) = answer.frame, answer.objective
        self.coefficients, self.residual, self._slopes = coefficients, residual, slopes
        self._limits, self._signs = alpha * self._penalty.weights, np.sign(coefficients)
        self._has_sign = (self._limits > 0) | self._penalty.positive
        self.is_member = (self._signs != 0) | ~self._has_sign

    def _bounds(self) -> Array:
        """Return the slopes that the members must have."""
        bounds = self._limits * self._signs
        return bounds + self._penalty.ridge * self.coefficients if self._penalty.ridge else bounds

    def change(self, solve: Solve) -> tuple[Array, Array]:
        """Return the move to the solution of the equations, and for the square root u, unless the fit is then exact."""
        frame, bounds = self._frame, self._bounds()
        if not self._square_root:
            return solve(self._slopes - bounds), None
        # The new residual is outside + ρ·inside, and its norm must be ρ.
        norm = float(np.linalg.norm(self.residual))
        change, per_rho = solve(self._slopes - norm * bounds), solve(bounds)
        inside = frame.fitted(per_rho)
        outside = self.residual - frame.fitted(change) - norm * inside
        taken, cross, squared = frame.backend.dots((inside, inside), (outside, inside), (outside, outside))
        room = 1.0 - taken
        if room < -EXACT_FIT:
            return change - ENDLESS * (norm or 1.0) * per_rho, None  # the objective falls until a sign changes
        if not (room > 0 and squared > EXACT_FIT**2 * frame.target_squared):
            return change + norm * per_rho, None
        rho = (cross + math.sqrt(cross * cross + room * squared)) / room
        return change + (norm - rho) * per_rho, inside + outside / rho

    def flipped(self, coefficients: Array) -> Array:
        return self._has_sign & (coefficients * self._signs < 0)

    def move(self, coefficients: Array) -> None:
        self.coefficients, self.residual = coefficients, self._frame.target - self._frame.fitted(coefficients)
        self._slopes = self._frame.slopes(self.residual)

    def onto_bounds(self, solve: Solve, dual: Array) -> tuple[Array, Array]:
        """Return the nearest u that meets the members' equations, and its slopes."""
        dual = dual + self._frame.fitted(solve(self._bounds() - self._frame.slopes(dual)))
        return dual, self._frame.slopes(dual)

    def dual(self, solve: Solve, known: Array, guess: Array) -> tuple[Array, Array]:
        """Return u and its slopes after a move. An exact fit says nothing of u, so then it comes from the `guess`."""
        if not self._square_root:
            return self.residual, self._slopes
        if known is not None:
            return known, self._frame.slopes(known)
        return self.onto_bounds(solve, np.zeros_like(self.residual) if guess is None else guess)

    def excess(self, dual: Array, slopes: Array) -> Array:
        """Return how far each feature outside the support is beyond its limit and its rounding."""
        excess = self._penalty.pressures(slopes) - self._limits - np.sqrt(dual @ dual) * self._frame.rounding
        return np.where(self.is_member, 0.0, excess)

    def exchange(self, leaving: Array, joining: Array, slopes: Array) -> None:
        self._signs = np.where(joining, np.sign(slopes), self._signs * ~leaving)
        self.is_member = (self.is_member | joining) & ~leaving


def finish(
    answer: Answer, meter: Meter, coefficients: Array, residual: Array, slopes: Array, guess: Array, is_rough: bool
) -> None:
    """Solve on the support of `coefficients`, then drop what changed sign, add what is violated, and solve again.

    `slopes` are those of the residual, and `guess` is a dual point or None. If `is_rough`, an accurate answer ends the
    try even while the support is still changing.
    """
    frame, ridge = answer.frame, answer.objective.penalty.ridge
    support = _Support(answer, coefficients, residual, slopes)
    rank = frame.count if ridge and frame.count < GRAM_FEATURES_PER_SAMPLE * frame.samples else frame.samples
    idle, fewest = 0, math.inf
    for step in range(MAX_STEPS):
        count = int(np.count_nonzero(support.is_member))
        if not 0 < count <= rank:
            return
        meter.newton_steps += step > 0
        firmness, is_factored = np.abs(support.coefficients) * frame.norms, frame.is_worth_factoring(count)
        solve = frame.solver(support.is_member, count, ridge, firmness, frame.support_factor)
        change, known = support.change(solve)
        support.move(support.coefficients + change)
        dual, slopes = support.dual(solve, known, guess)
        leaving, joining = support.flipped(support.coefficients), support.excess(dual, slopes) > 0
        changes = int(np.count_nonzero(leaving | joining))
        if changes and leaving.any():
            support.move(np.where(leaving, 0.0, support.coefficients))
        answer.try_coefficients(support.coefficients, support.residual)
        if not changes or is_rough:
            answer.try_dual(dual, slopes)
        # A small residual has lost digits to cancellation, so u is also moved onto the bounds directly.
        for point in (dual, guess) if is_factored and not changes else ():
            if point is not None and not answer.is_accurate:
                answer.try_dual(*support.onto_bounds(solve, point))
        idle, fewest = idle + (changes >= fewest and (changes > 0 or is_factored)), min(fewest, changes)
        if idle > IDLE_STEPS or (answer.is_accurate and (is_rough or not changes)):
            return
        support.exchange(leaving, joining, slopes)


def finish_with_care(answer: Answer, meter: Meter, guess: Array) -> None:
    """As `finish`, but one feature at a time and never past a change of sign, so that the objective keeps falling.

    This is for features so nearly dependent that the core, whose systems square their condition number, has stalled.
    """
    frame, positions = answer.frame, answer.frame.xp.arange(answer.frame.count)
    support = _Support(answer, answer.fit.coefficients, answer.residual, frame.slopes(answer.residual))
    nobody, flops, settled = positions < 0, 0.0, 0
    for _ in range(CAREFUL_STEPS_PER_FEATURE * min(frame.count, frame.samples)):
        count = int(np.count_nonzero(support.is_member))
        flops += count**2 * (count + frame.samples)
        if flops > CAREFUL_FLOPS or count * frame.samples > EXACT_ENTRIES or meter.seconds_left < 0:
            return
        meter.newton_steps += 1
        solve = frame.damped_solver(support.is_member, answer.objective.penalty.ridge)
        change, known = support.change(solve)
        if (flipped := support.flipped(support.coefficients + change)).any():
            reach = np.where(flipped, -support.coefficients / change, math.inf)
            leaving = reach == reach.min()
            support.move(np.where(leaving, 0.0, support.coefficients + reach.min() * change))
            support.exchange(leaving, nobody, change)
            answer.try_coefficients(support.coefficients, support.residual)
            continue
        support.move(support.coefficients + change)
        answer.try_coefficients(support.coefficients, support.residual)
        dual, slopes = support.dual(solve, known, guess)
        for _ in range(2):
            dual, slopes = support.onto_bounds(solve, dual)
        answer.try_dual(dual, slopes)
        excess = support.excess(dual, slopes) / np.where(frame.norms > 0, frame.norms, 1.0)
        settled += bool(excess.max() <= 0)
        if answer.is_accurate or settled > IDLE_STEPS:
            return
        support.exchange(nobody, (excess > 0) & (positions == excess.argmax()), slopes)
