"""The exact finish: with the right support and signs, the optimality conditions are linear equations.

On the support Xⱼ'u = ±α·v + ridge·w, and y − Xw = ρ·u, where ρ is 1, or for the square root the residual's norm. These
are the core's Newton equations at an infinite penalty. They converge only from nearby, so a try is kept short.
"""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np

from ...linsys import Meter
from .frame import Frame, Solve
from .objective import Objective

# The most solves, and the most of them that may fail to lessen the number of features to add or drop.
MAX_STEPS, IDLE_STEPS = 15, 2
# The support is corrected only while the changes are at most this share of the samples that it leaves unused.
CHANGE_SHARE = 0.5
# More features than samples need a pivoted factorisation, which is worth trying only up to this many.
DEPENDENT_COUNT = 500
# A residual below this share of y is rounding, and says nothing of u.
EXACT_FIT = 1e-13


class Answers(Protocol):
    """Where the candidates go."""

    objective: Objective
    frame: Frame
    meter: Meter
    accuracy: float
    is_rough: bool  # whether more rounds are expected

    @property
    def gap(self) -> float: ...

    def try_coefficients(self, coefficients: np.ndarray, residual: np.ndarray) -> None: ...

    def try_dual(self, dual: np.ndarray, slopes: np.ndarray) -> None: ...


def _root_step(
    frame: Frame, solve: Solve, residual: np.ndarray, slopes: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the change in w, and u unless the fit is exact. The residual is linear in ρ, and must have the norm ρ."""
    norm = float(np.linalg.norm(residual))
    change, per_rho = solve(slopes - norm * bounds), solve(bounds)
    inside = frame.fitted(per_rho)
    outside = residual - frame.fitted(change) - norm * inside
    room, cross, squared = 1.0 - inside @ inside, outside @ inside, outside @ outside
    if not (room > 0 and squared > EXACT_FIT**2 * (frame.target @ frame.target)):
        return change + norm * per_rho, None
    rho = (cross + math.sqrt(cross**2 + room * squared)) / room
    return change + (norm - rho) * per_rho, inside + outside / rho


def can_finish(objective: Objective, frame: Frame) -> bool:
    """Whether the equations are linear, and the features are at hand."""
    penalty = objective.penalty
    return penalty.labels is None and not (objective.square_root and penalty.ridge) and frame.is_explicit


def finish(
    answers: Answers, coefficients: np.ndarray, residual: np.ndarray, slopes: np.ndarray, guess: np.ndarray | None
) -> None:
    """Solve on the support of `coefficients`, then drop what changed sign, add what is violated, and solve again.

    `slopes` are those of the residual, and `guess` is a dual point, if there is one.
    """
    frame, (alpha, square_root, penalty) = answers.frame, answers.objective
    limits, signs = alpha * penalty.weights, np.sign(coefficients)
    has_sign = (limits > 0) | penalty.positive
    is_member = (signs != 0) | ~has_sign
    rank = frame.count if penalty.ridge and frame.count < 4 * frame.samples else frame.samples
    idle, fewest = 0, math.inf
    for step in range(MAX_STEPS):
        count = np.count_nonzero(is_member)
        if not 0 < count <= max(rank, min(2 * rank, DEPENDENT_COUNT)):
            return
        answers.meter.newton_steps += step > 0
        solve = frame.solver(is_member, penalty.ridge, np.abs(coefficients) * frame.norms, frame.support_factor)
        is_factored = frame.is_worth_factoring(count)
        if square_root:
            change, dual = _root_step(frame, solve, residual, slopes, limits * signs)
        else:
            change = solve(slopes - penalty.ridge * coefficients - limits * signs)
        coefficients = coefficients + change
        residual = frame.target - frame.fitted(coefficients)
        slopes = frame.slopes(residual)
        if not square_root:
            dual = residual
        bounds = limits * signs + penalty.ridge * coefficients

        def onto_bounds(dual: np.ndarray, solve: Solve = solve, bounds: np.ndarray = bounds) -> np.ndarray:
            return dual + frame.fitted(solve(bounds - frame.slopes(dual)))

        if dual is None:
            dual = onto_bounds(np.zeros(frame.samples) if guess is None else guess)
        dual_slopes = slopes if dual is residual else frame.slopes(dual)
        leaving = has_sign & (coefficients * signs < 0)
        joining = ~is_member & (penalty.pressures(dual_slopes) > limits + np.linalg.norm(dual) * frame.rounding)
        changes = np.count_nonzero(leaving | joining)
        if leaving.any():
            residual = residual + frame.fitted(coefficients * leaving)
            coefficients = np.where(leaving, 0.0, coefficients)
        answers.try_coefficients(coefficients, residual)
        idle, fewest = idle + (changes >= fewest and (changes or is_factored)), min(fewest, changes)
        is_last = idle > IDLE_STEPS or (changes > max(CHANGE_SHARE * (rank - count), 1) and rank < frame.count)
        if not changes or answers.is_rough:
            answers.try_dual(dual, dual_slopes)
        if not changes and is_factored:
            # A small residual has lost digits to cancellation, so u is also moved onto the bounds directly.
            for point in (dual, guess):
                if answers.gap > answers.accuracy and point is not None:
                    point = onto_bounds(point)
                    answers.try_dual(point, frame.slopes(point))
        if is_last or (answers.gap <= answers.accuracy and (answers.is_rough or not changes)):
            return
        signs = np.where(joining, np.sign(dual_slopes), signs * ~leaving)
        is_member = (is_member | joining) & ~leaving
        if leaving.any():
            slopes = frame.slopes(residual)
