"""The exact finish: with the right support and signs, the optimality conditions are linear equations.

On the support Xⱼ'u = ±α·v + ridge·w, and y − Xw = ρ·u, where ρ is 1, or for the square root the residual's norm. These
are the core's Newton equations at an infinite penalty. They converge only from nearby, so a try is kept short.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ...linsys import Meter
from .frame import EXACT_ENTRIES, GRAM_FEATURES_PER_SAMPLE, Frame, Solve
from .objective import Objective

# The most solves, and the most of them that may fail to lessen the number of features to add or drop.
MAX_STEPS, IDLE_STEPS = 15, 2
# The support is corrected only while the changes are at most this share of the samples that it leaves unused.
CHANGE_SHARE = 0.5
# More features than samples need a pivoted factorisation, which is worth trying only up to this many.
DEPENDENT_COUNT = 500
# A residual below this share of y is rounding, and says nothing of u.
EXACT_FIT = 1e-13
# This multiple of a direction is sure to change a sign.
ENDLESS = 1e30
# The careful finish may take this many steps for each feature that can be in use, and this many operations in all.
CAREFUL_STEPS_PER_FEATURE, CAREFUL_FLOPS = 20, 1e10


class Answers(Protocol):
    """Where the candidates go."""

    objective: Objective
    frame: Frame
    meter: Meter
    accuracy: float
    is_rough: bool  # whether to stop at `accuracy` even if the support is still changing

    @property
    def gap(self) -> float: ...

    def try_coefficients(self, coefficients: np.ndarray, residual: np.ndarray) -> None: ...

    def try_dual(self, dual: np.ndarray, slopes: np.ndarray) -> None: ...


def can_finish(objective: Objective, frame: Frame) -> bool:
    """Whether the equations are linear, and the features are at hand."""
    penalty = objective.penalty
    return penalty.labels is None and not (objective.square_root and penalty.ridge) and frame.is_explicit


class _Support:
    """Coefficients that are 0 outside the members, each of which is assumed to have its entry of `signs`."""

    def __init__(self, answers: Answers, coefficients: np.ndarray, residual: np.ndarray, slopes: np.ndarray) -> None:
        self._answers, self._frame = answers, answers.frame
        alpha, self._square_root, self._penalty = answers.objective
        self.coefficients, self._residual, self._slopes = coefficients, residual, slopes
        self._limits, self.signs = alpha * self._penalty.weights, np.sign(coefficients)
        self._has_sign = (self._limits > 0) | self._penalty.positive
        self.is_member = (self.signs != 0) | ~self._has_sign
        self.solve: Solve

    def change(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the move to the solution of the equations, and for the square root u, unless the fit is then exact."""
        frame, solve, bounds = self._frame, self.solve, self._limits * self.signs
        if not self._square_root:
            return solve(self._slopes - self._penalty.ridge * self.coefficients - bounds), None
        # The new residual is outside + ρ·inside, and its norm must be ρ.
        norm = float(np.linalg.norm(self._residual))
        change, per_rho = solve(self._slopes - norm * bounds), solve(bounds)
        inside = frame.fitted(per_rho)
        outside = self._residual - frame.fitted(change) - norm * inside
        room, cross, squared = 1.0 - inside @ inside, outside @ inside, outside @ outside
        if room < -EXACT_FIT:
            return change - ENDLESS * (norm or 1.0) * per_rho, None  # the objective falls until a sign changes
        if not (room > 0 and squared > EXACT_FIT**2 * (frame.target @ frame.target)):
            return change + norm * per_rho, None
        rho = (cross + math.sqrt(cross**2 + room * squared)) / room
        return change + (norm - rho) * per_rho, inside + outside / rho

    def flipped(self, coefficients: np.ndarray) -> np.ndarray:
        return self._has_sign & (coefficients * self.signs < 0)

    def move(self, coefficients: np.ndarray) -> None:
        self.coefficients, self._residual = coefficients, self._frame.target - self._frame.fitted(coefficients)
        self._slopes = self._frame.slopes(self._residual)

    def offer(self) -> None:
        self._answers.try_coefficients(self.coefficients, self._residual)

    def onto_bounds(self, dual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest u that meets the members' equations, and its slopes."""
        bounds = self._limits * self.signs + self._penalty.ridge * self.coefficients
        dual = dual + self._frame.fitted(self.solve(bounds - self._frame.slopes(dual)))
        return dual, self._frame.slopes(dual)

    def dual(self, known: np.ndarray | None, guess: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return u and its slopes after a move. An exact fit says nothing of u, so then it comes from the `guess`."""
        if not self._square_root:
            return self._residual, self._slopes
        if known is not None:
            return known, self._frame.slopes(known)
        return self.onto_bounds(np.zeros(self._frame.samples) if guess is None else guess)

    def excess(self, dual: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return how far each feature outside the support is beyond its limit and its rounding."""
        excess = self._penalty.pressures(slopes) - self._limits - np.linalg.norm(dual) * self._frame.rounding
        return np.where(self.is_member, 0.0, excess)

    def exchange(self, leaving: np.ndarray, joining: np.ndarray, slopes: np.ndarray) -> None:
        self.signs = np.where(joining, np.sign(slopes), self.signs * ~leaving)
        self.is_member = (self.is_member | joining) & ~leaving


def finish(
    answers: Answers, coefficients: np.ndarray, residual: np.ndarray, slopes: np.ndarray, guess: np.ndarray | None
) -> None:
    """Solve on the support of `coefficients`, then drop what changed sign, add what is violated, and solve again.

    `slopes` are those of the residual, and `guess` is a dual point, if there is one.
    """
    frame, ridge = answers.frame, answers.objective.penalty.ridge
    support = _Support(answers, coefficients, residual, slopes)
    rank = frame.count if ridge and frame.count < GRAM_FEATURES_PER_SAMPLE * frame.samples else frame.samples
    idle, fewest = 0, math.inf
    for step in range(MAX_STEPS):
        count = int(np.count_nonzero(support.is_member))
        if not 0 < count <= max(rank, min(2 * rank, DEPENDENT_COUNT)):
            return
        answers.meter.newton_steps += step > 0
        firmness, is_factored = np.abs(support.coefficients) * frame.norms, frame.is_worth_factoring(count)
        support.solve = frame.solver(support.is_member, ridge, firmness, frame.support_factor)
        change, known = support.change()
        support.move(support.coefficients + change)
        dual, slopes = support.dual(known, guess)
        leaving, joining = support.flipped(support.coefficients), support.excess(dual, slopes) > 0
        if leaving.any():
            support.move(np.where(leaving, 0.0, support.coefficients))
        support.offer()
        changes = int(np.count_nonzero(leaving | joining))
        if not changes or answers.is_rough:
            answers.try_dual(dual, slopes)
        # A small residual has lost digits to cancellation, so u is also moved onto the bounds directly.
        for point in (dual, guess) if is_factored and not changes else ():
            if point is not None and answers.gap > answers.accuracy:
                answers.try_dual(*support.onto_bounds(point))
        idle, fewest = idle + (changes >= fewest and (changes > 0 or is_factored)), min(fewest, changes)
        is_far = rank < frame.count and changes > max(CHANGE_SHARE * (rank - count), 1)
        if is_far or idle > IDLE_STEPS or (answers.gap <= answers.accuracy and (answers.is_rough or not changes)):
            return
        support.exchange(leaving, joining, slopes)


def finish_with_care(answers: Answers, coefficients: np.ndarray, guess: np.ndarray | None) -> None:
    """As `finish`, but one feature at a time and never past a change of sign, so that the objective keeps falling.

    This is for features so nearly dependent that the core, whose systems square their condition number, has stalled.
    """
    frame, residual = answers.frame, answers.frame.target - answers.frame.fitted(coefficients)
    support = _Support(answers, coefficients, residual, frame.slopes(residual))
    nobody, flops, settled = np.zeros(frame.count, bool), 0.0, 0
    for _ in range(CAREFUL_STEPS_PER_FEATURE * min(frame.count, frame.samples)):
        count = int(np.count_nonzero(support.is_member))
        flops += count**2 * (count + frame.samples)
        if flops > CAREFUL_FLOPS or count * frame.samples > EXACT_ENTRIES or answers.meter.seconds_left < 0:
            return
        answers.meter.newton_steps += 1
        support.solve = frame.damped_solver(support.is_member, answers.objective.penalty.ridge)
        change, known = support.change()
        if (flipped := support.flipped(support.coefficients + change)).any():
            reach = np.where(flipped, -support.coefficients / change, math.inf)
            leaving = reach == reach.min()
            support.move(np.where(leaving, 0.0, support.coefficients + reach.min() * change))
            support.exchange(leaving, nobody, change)
            support.offer()
            continue
        support.move(support.coefficients + change)
        support.offer()
        dual, slopes = support.onto_bounds(support.onto_bounds(support.dual(known, guess)[0])[0])
        answers.try_dual(dual, slopes)
        excess = support.excess(dual, slopes) / np.where(frame.norms > 0, frame.norms, 1.0)
        settled += excess.max() <= 0
        if answers.gap <= answers.accuracy or settled > IDLE_STEPS:
            return
        support.exchange(nobody, (excess > 0) & (np.arange(frame.count) == excess.argmax()), slopes)
