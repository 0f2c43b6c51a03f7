"""Polishing: a Lasso's optimality conditions, solved exactly on a guessed support with guessed signs.

X (n, k) and y (n,) are those of the working set, w (k,) are coefficients with the residual r = y − Xw, and u (n,) is a
dual point. There are no groups here, so feature j has the limit α·vⱼ, where vⱼ is its penalty weight. w is optimal if

    Xⱼ'u = α·vⱼ·sign(wⱼ) + ridge·wⱼ  on the support S,    |Xⱼ'u| ≤ α·vⱼ  elsewhere,    and r = ρ·u,

where ρ is 1 for the Lasso and ‖r‖ for the square-root Lasso. For fixed S and signs the equations are linear but for ρ,
and the datafit's `support_step` solves them. They are the conic solver's Newton equations at an infinite penalty σ.
Features whose sign then flips leave S, and those beyond their limit join it. That converges only from nearby, so a try
is kept short. Points go to a `BestPrimalDual`, which keeps the best, and `is_accurate` once their gap is small enough.
Its `restricted_design` has X and y, with the columns' `norms` and the solvers on a support.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math

import numpy as np

from ....backends import Array, Solve
from ....linsys import SolveStats
from ..datafits import SupportStep
from ..working_set.gram_solvers import MAX_QR_ENTRIES, damped_gram_solver, gram_solver
from ..working_set.restricted_design import GRAM_FEATURES_PER_SAMPLE
from .best_iterate import BestPrimalDual

# The most solves in one try.
MAX_STEPS = 15
# The most of them that may fail to make progress.
MAX_IDLE_STEPS = 2
# At a new α or on a new working set, most violators are cured by a few of them. Each that joins needs its inner
# products and enlarges the factor, so only the worst dense ones join in one step: this fraction of the support...
JOINING_FRACTION = 0.2
# ...or this many.
MIN_JOINING = 50
# Monotone polishing may take this many steps for each feature that can be in the support...
MONOTONE_STEPS_PER_FEATURE = 20
# ...and this many operations in all.
MONOTONE_FLOPS = 1e10


def can_polish(best_pair: BestPrimalDual) -> bool:
    """Whether the equations on a support can be solved directly: there are no groups, and the columns are stored.

    Those stored for matrix-free steps are an operator, and do not count. The square-root Lasso must have no ridge.
    """
    _, datafit, penalty = best_pair.objective
    return penalty.labels is None and datafit.can_polish(penalty.ridge) and best_pair.restricted_design.is_explicit


class _Support:
    """A guess at the support S and its signs, with coefficients that are 0 outside it.

    A method's argument `solve` applies (X_S'X_S + ridge·I)⁻¹ to a vector of shape (k,), with zeros outside S.

    Attributes
    ----------
    mask : marks the features of S.
    coefficients, residual : w and y − Xw.
    """

    def __init__(self, best_pair: BestPrimalDual, coefficients: Array, residual: Array, Xtr: Array) -> None:
        """Take S and its signs from `coefficients`, whose residual r and X'r are given too."""
        self._design = best_pair.restricted_design
        self._datafit = best_pair.objective.datafit
        self._penalty = best_pair.objective.penalty
        self.coefficients = coefficients
        self.residual = residual
        self._Xtr = Xtr
        self._limits = best_pair.objective.alpha * self._penalty.weights
        self._signs = np.sign(coefficients)
        # An unpenalised coefficient is always in S, unless `positive` requires w ≥ 0.
        self._sign_matters = (self._limits > 0) | self._penalty.positive
        self.mask = (self._signs != 0) | ~self._sign_matters

    def _required_Xtu(self) -> Array:
        """Return α·v∘sign + ridge·w, which X'u must equal on S."""
        required = self._limits * self._signs
        return required + self._penalty.ridge * self.coefficients if self._penalty.ridge else required

    def step(self, solve: Solve) -> SupportStep:
        """Return the change in w that solves the equations on S, and u if finding that change gave it."""
        return self._datafit.support_step(self._design, solve, self.residual, self._Xtr, self._required_Xtu())

    def flipped(self, coefficients: Array) -> Array:
        """Return a mask of the features at which these coefficients contradict the guessed sign."""
        return self._sign_matters & (coefficients * self._signs < 0)

    def move_to(self, coefficients: Array) -> None:
        self.coefficients = coefficients
        self.residual, self._Xtr = self._design.residual_and_products(coefficients)

    def project_dual(self, solve: Solve, u: Array) -> tuple[Array, Array]:
        """Return the point nearest to u that satisfies the equations on S, exactly so without a ridge, and its X'u."""
        u = u + self._design.matvec(solve(self._required_Xtu() - self._design.rmatvec(u)))
        return u, self._design.rmatvec(u)

    def dual_point(self, solve: Solve, step: SupportStep, u_guess: Array | None) -> tuple[Array, Array]:
        """Return u and X'u once `step` has been taken.

        An exact fit of the square-root Lasso says nothing about u, so there it is the projection of `u_guess`, or of 0.
        """
        if self._datafit.dual_is_residual:  # the Lasso
            return self.residual, self._Xtr
        if step.u is not None:
            return step.u, self._design.rmatvec(step.u)
        return self.project_dual(solve, np.zeros_like(self.residual) if u_guess is None else u_guess)

    def violations(self, u: Array, Xtu: Array) -> Array:
        """Return by how much each |Xⱼ'u| outside S exceeds its limit plus its rounding error, and 0 on S."""
        # `product_rounding` is the error of each Xⱼ'u at ‖u‖ = 1. The dual norm is |Xⱼ'u|, or max(Xⱼ'u, 0) under w ≥ 0.
        rounding = np.sqrt(u @ u) * self._design.product_rounding
        excess = self._penalty.group_dual_norms(Xtu) - self._limits - rounding
        return np.where(self.mask, 0.0, excess)

    def add(self, joining: Array, Xtu: Array) -> None:
        """Add the features that the mask `joining` marks to S, each with the sign of its Xⱼ'u."""
        self._signs = np.where(joining, np.sign(Xtu), self._signs)
        self.mask = self.mask | joining

    def remove(self, leaving: Array) -> None:
        """Remove the features that the mask `leaving` marks from S."""
        is_staying = ~leaving
        self._signs = self._signs * is_staying
        self.mask = self.mask & is_staying


def _max_support_size(best_pair: BestPrimalDual) -> int:
    """Return the largest support worth solving on.

    More than n columns are dependent. A ridge makes their system regular, so then any number will do, provided that the
    design keeps the Gram matrix of all its features.
    """
    design = best_pair.restricted_design
    if best_pair.objective.penalty.ridge and design.n_features < GRAM_FEATURES_PER_SAMPLE * design.n_samples:
        return design.n_features
    return design.n_samples


def _worst_violators(violations: Array, norms: Array, count: int) -> Array:
    """Return a mask of the `count` largest positive `violations`, each relative to its column's norm, with any ties."""
    relative = violations / np.where(norms > 0, norms, 1.0)
    return (violations > 0) & (relative >= np.sort(relative)[-count])


def polish(
    best_pair: BestPrimalDual,
    stats: SolveStats,
    coefficients: Array,
    residual: Array,
    Xtr: Array,
    u_guess: Array | None,
    may_stop_early: bool,
) -> None:
    """Improve `best_pair`: solve on the support of `coefficients`, correct the support, and solve again.

    `residual` and `Xtr` are r and X'r for those coefficients. The try ends when the gap is small and the support no
    longer changes, or, if `may_stop_early`, as soon as the gap is small. It is given up when the number of changes
    stops falling. Each solve after the first counts as a Newton step. `u_guess` is a dual point from elsewhere, or
    None. It stands in for u where an exact fit does not determine that, and is projected onto the final equations.
    """
    design = best_pair.restricted_design
    ridge = best_pair.objective.penalty.ridge
    support = _Support(best_pair, coefficients, residual, Xtr)
    max_size = _max_support_size(best_pair)
    idle_steps = 0
    fewest_changes = math.inf
    for n_solves in range(MAX_STEPS):
        size = int(np.count_nonzero(support.mask))
        # An empty support has no equations to solve, and too large a one has singular or expensive ones.
        if not 0 < size <= max_size:
            return
        if n_solves > 0:
            stats.newton_steps += 1
        # The features with the largest part in the fit are the least likely to leave, so the factor puts them first.
        priority = np.abs(support.coefficients) * design.norms
        # `support_factor` is a Cholesky factor that the design keeps between solves, and that this call updates.
        solve = gram_solver(design, support.mask, size, ridge, priority, design.support_factor)
        is_exact_solve = design.is_worth_factoring(size)  # or else it is a rough one by CG
        step = support.step(solve)
        support.move_to(support.coefficients + step.change)
        u, Xtu = support.dual_point(solve, step, u_guess)

        leaving = support.flipped(support.coefficients)
        violations = support.violations(u, Xtu)
        joining = violations > 0
        n_changes = int(np.count_nonzero(leaving | joining))
        # `n_changes` is tested first because it is on the host, whereas `any` would wait for a device.
        if n_changes and leaving.any():
            support.move_to(np.where(leaving, 0.0, support.coefficients))

        best_pair.try_coefficients(support.coefficients, support.residual)
        # A dual point serves here only to show that the gap is small, so it is not valued while the try must go on.
        may_stop = may_stop_early or not n_changes
        if may_stop:
            best_pair.try_dual(u, Xtu)
        if is_exact_solve and not n_changes:
            # A small residual has lost digits to cancellation, so dual points are also projected onto the equations.
            for candidate in (u, u_guess):
                if candidate is not None and not best_pair.is_accurate:
                    best_pair.try_dual(*support.project_dual(solve, candidate))

        # A rough solve on an unchanged support still makes progress, since it refines the last one.
        if n_changes >= fewest_changes and (n_changes > 0 or is_exact_solve):
            idle_steps += 1
        fewest_changes = min(fewest_changes, n_changes)
        if idle_steps > MAX_IDLE_STEPS or (may_stop and best_pair.is_accurate):
            return
        # Sparse features are exempt from this limit, since their inner products are all formed at once. The test on
        # `n_changes` also ensures that there are at least `max_joining` features to rank.
        max_joining = max(int(JOINING_FRACTION * size), MIN_JOINING)
        if n_changes > max_joining and design.is_dense:
            joining = _worst_violators(violations, design.norms, max_joining)
        support.remove(leaving)
        support.add(joining, Xtu)


def _move_to_first_sign_change(support: _Support, change: Array, flipped: Array) -> None:
    """Move w along `change` until one of the coefficients that `flipped` marks reaches 0, and remove it from S."""
    # The quotient may be 0/0 on the other features, where it is discarded.
    step_lengths = np.where(flipped, -support.coefficients / change, math.inf)
    shortest = step_lengths.min()
    leaving = step_lengths == shortest
    support.move_to(np.where(leaving, 0.0, support.coefficients + shortest * change))
    support.remove(leaving)


def polish_monotone(best_pair: BestPrimalDual, stats: SolveStats, u_guess: Array | None) -> None:
    """Improve `best_pair` by an active-set method that starts from its best w, and never lets the objective rise.

    Unlike `polish`, it stops each step at the first change of sign, adds one feature at a time, and solves by QR. It is
    for features so nearly dependent that the conic solver, whose systems square their condition number, has stalled.
    `u_guess` stands in for u where an exact fit does not determine it.
    """
    design = best_pair.restricted_design
    positions = design.xp.arange(design.n_features)
    support = _Support(best_pair, best_pair.primal.coefficients, best_pair.residual, design.rmatvec(best_pair.residual))
    flops = 0.0
    steps_without_violator = 0
    for _ in range(MONOTONE_STEPS_PER_FEATURE * min(design.n_features, design.n_samples)):
        size = int(np.count_nonzero(support.mask))
        # This is the order of the work of one QR factorisation of X_S, with `size` more rows for the damping.
        flops += size**2 * (size + design.n_samples)
        if flops > MONOTONE_FLOPS or size * design.n_samples > MAX_QR_ENTRIES or stats.seconds_left < 0:
            return
        stats.newton_steps += 1
        # Where dependent columns leave the equations without a solution, this goes far along a null direction of X_S,
        # so that a sign changes and a feature leaves.
        solve = damped_gram_solver(design, support.mask, best_pair.objective.penalty.ridge)
        step = support.step(solve)
        flipped = support.flipped(support.coefficients + step.change)
        if flipped.any():
            _move_to_first_sign_change(support, step.change, flipped)
            best_pair.try_coefficients(support.coefficients, support.residual)
            continue

        support.move_to(support.coefficients + step.change)
        best_pair.try_coefficients(support.coefficients, support.residual)
        u, Xtu = support.dual_point(solve, step, u_guess)
        for _ in range(2):  # the second projection corrects the rounding of the first
            u, Xtu = support.project_dual(solve, u)
        best_pair.try_dual(u, Xtu)

        # The feature that joins is the one with the largest violation relative to its column's norm.
        violations = support.violations(u, Xtu) / np.where(design.norms > 0, design.norms, 1.0)
        # S is then right, and further steps on it can only refine the solve, so few are allowed.
        if violations.max() <= 0:
            steps_without_violator += 1
        if best_pair.is_accurate or steps_without_violator > MAX_IDLE_STEPS:
            return
        support.add((violations > 0) & (positions == violations.argmax()), Xtu)
