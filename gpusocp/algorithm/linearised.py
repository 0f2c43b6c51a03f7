"""The optimality conditions, linearised at a solution. Vectors may have a last axis of problems.

With V the Jacobian of the projection at y − s, a change (dq, db) of the data moves the solution by

    P·dx + A'dy = −dq   and   (I − V)·dy = V(A·dx − H·dy − db).

With R = V^½ and dy = R·t this is a symmetric system in (dx, t), whose entries stay bounded. Being symmetric, it is its
own adjoint: one solve gives the gradient of any linear function of x and y.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backends import Array, SpectralMatrix
from ..backends.batch_scalars import BatchScalar, to_backend_scalar
from ..cones.jacobian import block_norms, spectral_times
from ..linsys import NewtonSolver
from ..linsys.lanczos import random_vector
from .saddle import Point, SaddleProblem

# A cone is at a kink if an eigenvalue of V jumps when y − s moves by this many times its error: the solution's, or the
# part of y that is not complementary to s.
KINK_MARGIN = 100.0
LEAST_ERROR = 1e-13
# A random vector has less than this share of its typical entry along a given null direction once in 100 times.
PROBE_SHARE = 0.0125
# The factored matrix has entries up to 1/WEIGHT and eigenvalues down to WEIGHT, which leaves it four good digits.
KKT_REGULARISATION = 1e-6
# A factorisation without pivots may lose more than that, and is then polished to this share of the right-hand side.
FORCING = 1e-6


class KKTSolution(NamedTuple):
    unknown: Array
    is_regular: BatchScalar  # whether the system has one solution for every right-hand side


class LinearisedKKT:
    """The system at `point`, a solution of `problem`, which is scaled. Its unknown is dx followed by t."""

    def __init__(self, problem: SaddleProblem, point: Point) -> None:
        self.problem, self.backend, self.point = problem, problem.backend, point
        self.jacobian = self._jacobian_at(point.y - point.s)
        self.sqrt_jacobian = self.jacobian.map(self.backend.xp.sqrt)
        self._slack = self.jacobian.map(lambda value: 1.0 - value)
        self.n_variables = len(point.x)

    def _jacobian_at(self, w: Array) -> SpectralMatrix:
        jacobian = self.problem.cones.empty_jacobian(w)
        self.problem.cones.project(w, self.backend.xp.empty_like(w), jacobian)
        return jacobian

    def right_hand_side(self, dq: Array, db: Array) -> Array:
        return self.backend.xp.concatenate((-dq, spectral_times(self.problem.cones, self.sqrt_jacobian, db)))

    def image(self, dx: Array, dy: Array) -> Array:
        image, H = self.problem.A.times(dx), self.problem.H
        return image if H is None else image - H.times(dy)

    def product(self, unknown: Array) -> Array:
        problem, cones, dx, t = (
            self.problem,
            self.problem.cones,
            unknown[: self.n_variables],
            unknown[self.n_variables :],
        )
        dy = spectral_times(cones, self.sqrt_jacobian, t)
        top, bottom = problem.A.transposed_times(dy), spectral_times(cones, self.sqrt_jacobian, self.image(dx, dy))
        if problem.P is not None:
            top += problem.P.times(dx)
        bottom -= spectral_times(cones, self._slack, t)
        return self.backend.xp.concatenate((top, bottom))

    def solution_change(self, unknown: Array, db: Array) -> Point:
        """Return the change of x, y and s that a solution of the system stands for."""
        dx, dy = (
            unknown[: self.n_variables],
            spectral_times(self.problem.cones, self.sqrt_jacobian, unknown[self.n_variables :]),
        )
        return Point(dx, dy, db - self.image(dx, dy))

    def count_kinks(self, error: BatchScalar) -> np.ndarray:
        """Count the cones that are about to become active or inactive, as far as a solution with this error shows."""
        xp, cones, (_, y, s) = self.backend.xp, self.problem.cones, self.point
        # b and q have norm 1, so this is the error of a typical entry.
        floor = to_backend_scalar(self.backend, np.maximum(error, LEAST_ERROR) / math.sqrt(max(cones.size, 1)))
        w, inward = y - s, cones.central_point().reshape(-1, *[1] * (y.ndim - 1))
        margin = KINK_MARGIN * xp.maximum(block_norms(cones, y - self.problem.project(w)), floor)
        deeper, shallower = (self._jacobian_at(w + sign * margin[cones.block_of_row] * inward) for sign in (1.0, -1.0))
        is_kink: Array = False
        for first, second in zip(deeper.eigenvalues, shallower.eigenvalues, strict=True):
            is_kink = (abs(first - second) > 0.5) | is_kink
        return self.backend.to_host(is_kink[cones.free :].sum(axis=0))

    def regularity_probe(self) -> tuple[Array, float]:
        """Return a random right-hand side, and a relative residual that only a regular system can reach on it."""
        size, batch = self.n_variables + self.problem.cones.size, self.point.x.shape[1:]
        probe = random_vector(self.backend, size).reshape(size, *[1] * len(batch))
        return probe + self.backend.xp.zeros((size, *batch)), PROBE_SHARE / math.sqrt(max(size, 1))


class RegularisedKKTSolver:
    """The inverse of the system with `weight` added to its first diagonal block, and weight·V taken from its second.

    Eliminating t leaves a Newton system, with V·(I − V + weight·V)⁻¹ for its V.
    """

    def __init__(self, system: LinearisedKKT, newton_solver: NewtonSolver, weight: float = KKT_REGULARISATION) -> None:
        self._system, self._newton_solver = system, newton_solver
        self._inverse = system.jacobian.map(lambda value: 1.0 / (1.0 - value + weight * value))
        newton_solver.prepare(system.jacobian.map(lambda value: value / (1.0 - value + weight * value)), weight)

    def __call__(self, rhs: Array) -> Array:
        system, xp = self._system, self._system.backend.xp
        A, cones, H, columns = system.problem.A, system.problem.cones, system.problem.H, system.n_variables
        pull = spectral_times(cones, system.sqrt_jacobian, spectral_times(cones, self._inverse, rhs[columns:]))
        top = rhs[:columns] + A.transposed_times(pull)
        tolerance = FORCING * np.sqrt(system.backend.dots((rhs, rhs))[0])
        solution = self._newton_solver.solve(top if H is None else xp.concatenate((top, -pull)), tolerance)
        image = spectral_times(cones, system.sqrt_jacobian, system.image(solution[:columns], solution[columns:]))
        return xp.concatenate((solution[:columns], spectral_times(cones, self._inverse, image - rhs[columns:])))


def kkt_newton_step(problem: SaddleProblem, newton_solver: NewtonSolver, point: Point) -> Point:
    """Take one semismooth Newton step on the optimality conditions. Near a regular solution it squares the error."""
    x, w = point.x, point.y - point.s
    y = problem.project(w)
    stationarity, shortfall = problem.A.transposed_times(y) + problem.q, problem.b - problem.A.times(x) - (y - w)
    if problem.P is not None:
        stationarity += problem.P.times(x)
    system = LinearisedKKT(problem, point)
    dx, dy, ds = system.solution_change(
        RegularisedKKTSolver(system, newton_solver)(system.right_hand_side(stationarity, shortfall)), shortfall
    )
    w += dy - ds
    y = problem.project(w)
    return Point(x + dx, y, y - w)
