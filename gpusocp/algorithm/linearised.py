"""The optimality conditions of the saddle problem, linearised at a solution. `derivative` and `batch` use them.

With the projection Π onto the cone of y, the conditions are Px + q + A'y = 0, Ax + s = b + Hy and y = Π(y − s). Let V
be the Jacobian of Π at y − s, whose eigenvalues lie in [0, 1]. P and H are the positive semidefinite quadratic terms in
x and in y, and None stands for 0. A change (dq, db) of the data moves the solution by

    P·dx + A'dy = −dq   and   (I − V)·dy = V(A·dx − H·dy − db).

With R = V^½ and dy = R·t this becomes a symmetric system in (dx, t), whose entries stay bounded:

    [P    A'R            ] [dx]   [ −dq ]
    [RA   −(I − V) − RHR ] [t ] = [R·db ].

Being symmetric, it is its own adjoint, so one solve gives the gradient of any linear function of x and y.

dx has shape (n,), and dy and t have shape (m,). In a batch they have a further last axis, and a `BatchScalar` has a
number for each problem. V is a `SpectralMatrix`: `map` applies a function to its eigenvalues, and `spectral_times`
multiplies a vector by it. A *block* is one linear row or one cone, and V has three `eigenvalues` arrays with an entry
for each block. `problem.project` is Π, and `cones.project(w, out, jacobian)` also fills in the Jacobian at w.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backends import Array, HostArray, SpectralMatrix
from ..backends.batch_scalars import BatchScalar, to_backend_scalar
from ..cones.jacobian import block_norms, spectral_times
from ..linsys import NewtonSolver
from ..linsys.lanczos import random_vector
from .saddle import Point, SaddleProblem

# A cone is at a kink of Π if an eigenvalue of V jumps when y − s moves by this many times its error.
KINK_MARGIN = 100.0
# No solution is taken to be more accurate than this, whatever its residuals say.
MIN_SOLUTION_ERROR = 1e-13
# A random vector has less than this fraction of its typical entry along a given null direction once in 100 times.
PROBE_FRACTION = 0.0125
# The factored matrix has entries up to the inverse of this and eigenvalues down to it, which leaves four good digits.
KKT_REGULARISATION = 1e-6
# A factorisation without pivots may lose more than that, and is then refined to this fraction of the right-hand side.
FORCING = 1e-6


class KKTSolution(NamedTuple):
    unknown: Array  # dx followed by t
    is_regular: BatchScalar  # whether the system has one solution for every right-hand side


class LinearisedKKT:
    """The symmetric system at `point`, a solution of the scaled `problem`. Its unknown is dx followed by t.

    Attributes:
        jacobian, sqrt_jacobian: V and R.
        n_variables: n, the length of dx.
    """

    def __init__(self, problem: SaddleProblem, point: Point) -> None:
        self.problem = problem
        self.backend = problem.backend
        self.point = point
        self.n_variables = len(point.x)
        self.jacobian = self._jacobian_at(point.y - point.s)
        self.sqrt_jacobian = self.jacobian.map(self.backend.xp.sqrt)
        self._identity_minus_jacobian = self.jacobian.map(lambda eigenvalue: 1.0 - eigenvalue)

    def _jacobian_at(self, w: Array) -> SpectralMatrix:
        jacobian = self.problem.cones.empty_jacobian(w)
        self.problem.cones.project(w, self.backend.xp.empty_like(w), jacobian)
        return jacobian

    def times_R(self, v: Array) -> Array:
        return spectral_times(self.problem.cones, self.sqrt_jacobian, v)

    def right_hand_side(self, dq: Array, db: Array) -> Array:
        """Return (−dq, R·db)."""
        return self.backend.xp.concatenate((-dq, self.times_R(db)))

    def constraint_change(self, dx: Array, dy: Array) -> Array:
        """Return A·dx − H·dy."""
        A_dx = self.problem.A.times(dx)
        return A_dx if self.problem.H is None else A_dx - self.problem.H.times(dy)

    def product(self, unknown: Array) -> Array:
        """Return the matrix times (dx, t), which with dy = R·t is (P·dx + A'dy, R(A·dx − H·dy) − (I − V)·t)."""
        problem = self.problem
        dx = unknown[: self.n_variables]
        t = unknown[self.n_variables :]
        dy = self.times_R(t)
        top = problem.A.transposed_times(dy)
        bottom = self.times_R(self.constraint_change(dx, dy))
        if problem.P is not None:
            top += problem.P.times(dx)
        bottom -= spectral_times(problem.cones, self._identity_minus_jacobian, t)
        return self.backend.xp.concatenate((top, bottom))

    def solution_change(self, unknown: Array, db: Array) -> Point:
        """Return the change (dx, dy, ds) that a solution (dx, t) of the system stands for."""
        dx = unknown[: self.n_variables]
        dy = self.times_R(unknown[self.n_variables :])
        return Point(dx, dy, db - self.constraint_change(dx, dy))

    def count_kinks(self, error: BatchScalar) -> HostArray:
        """Count, for each problem, the cones at which the solution may not be differentiable.

        Such a cone is about to become active or inactive. It is found by moving w = y − s into the cone and out of it,
        by a multiple of the uncertainty of w, and seeing whether an eigenvalue of V jumps. That uncertainty is the
        cone's part of ‖y − Π(w)‖, or the share of one entry in the relative `error` of the solution if that is larger.
        """
        cones = self.problem.cones
        _, y, s = self.point
        w = y - s
        # The scaled b and q have the norm 1, so this is the error of a typical entry.
        entry_error = np.maximum(error, MIN_SOLUTION_ERROR) / math.sqrt(max(cones.size, 1))
        complementarity = block_norms(cones, y - self.problem.project(w))
        margins = KINK_MARGIN * self.backend.xp.maximum(complementarity, to_backend_scalar(self.backend, entry_error))

        # `central_point` lies well inside each cone, so it points inwards. Each row takes the margin of its block.
        batch_axes = [1] * (y.ndim - 1)
        inward = margins[cones.block_of_row] * cones.central_point().reshape(-1, *batch_axes)
        inside = self._jacobian_at(w + inward)
        outside = self._jacobian_at(w - inward)
        # At a kink an eigenvalue jumps between 0 and 1. Elsewhere so small a move hardly changes it.
        jumps = [
            abs(first - second) > 0.5 for first, second in zip(inside.eigenvalues, outside.eigenvalues, strict=True)
        ]
        is_kink = jumps[0] | jumps[1] | jumps[2]
        # Π is the identity on the free entries, which come first.
        return self.backend.to_host(is_kink[cones.free :].sum(axis=0))

    def regularity_probe(self) -> tuple[Array, float]:
        """Return a random right-hand side, and a relative residual that only a regular system can reach on it.

        A singular symmetric system cannot remove the part of a right-hand side along its null space.
        """
        size = self.n_variables + self.problem.cones.size
        batch_shape = self.point.x.shape[1:]
        probe = random_vector(self.backend, size).reshape(size, *[1] * len(batch_shape))
        # Every problem gets the same vector, so that its verdict does not depend on its place in a batch.
        probe_for_each_problem = probe + self.backend.xp.zeros((size, *batch_shape))
        return probe_for_each_problem, PROBE_FRACTION / math.sqrt(max(size, 1))


class RegularisedKKTSolver:
    """The inverse of the system with ε = `weight` added to its first diagonal block, and εV taken from its second.

    With D = (I − V + εV)⁻¹, eliminating t leaves a Newton system of the augmented Lagrangian method, with VD for its V.
    So `newton_solver` can factor it. Its `prepare(V, ε)` factors P + εI + A'VA, or the larger system that H calls for.
    """

    def __init__(self, system: LinearisedKKT, newton_solver: NewtonSolver, weight: float = KKT_REGULARISATION) -> None:
        self._system = system
        self._newton_solver = newton_solver
        self._D = system.jacobian.map(lambda eigenvalue: 1.0 / (1.0 - eigenvalue + weight * eigenvalue))
        VD = system.jacobian.map(lambda eigenvalue: eigenvalue / (1.0 - eigenvalue + weight * eigenvalue))
        newton_solver.prepare(VD, weight)

    def __call__(self, rhs: Array) -> Array:
        """Return (dx, t) for the right-hand side (r₁, r₂).

        The second block row gives t = D(R(A·dx − H·dy) − r₂). Without H the first then becomes
        (P + εI + A'VDA)·dx = r₁ + A'RD·r₂. With H the Newton solver takes −RD·r₂ as a second block, and returns dy too.
        """
        system = self._system
        problem = system.problem
        xp = system.backend.xp
        n = system.n_variables
        r2 = rhs[n:]
        RDr2 = system.times_R(spectral_times(problem.cones, self._D, r2))
        reduced_rhs = rhs[:n] + problem.A.transposed_times(RDr2)
        if problem.H is not None:
            reduced_rhs = xp.concatenate((reduced_rhs, -RDr2))
        # The tolerance is absolute, and goes by the full right-hand side, since D can make the reduced one 1/ε larger.
        tolerance = FORCING * np.sqrt(system.backend.dots((rhs, rhs))[0])
        solution = self._newton_solver.solve(reduced_rhs, tolerance)

        dx = solution[:n]
        dy = solution[n:]  # empty, and unused, without H
        t = spectral_times(problem.cones, self._D, system.times_R(system.constraint_change(dx, dy)) - r2)
        return xp.concatenate((dx, t))


def kkt_newton_step(problem: SaddleProblem, newton_solver: NewtonSolver, point: Point) -> Point:
    """Take one semismooth Newton step on the optimality conditions of a problem without H.

    The unknowns are x and w = y − s, from which y = Π(w) and s = Π(w) − w are complementary. The residuals of the two
    equations enter as a change of the data. Near a regular solution the step squares the error, apart from a
    relative error of the order of `KKT_REGULARISATION`, since the regularised solve is not refined.
    """
    x = point.x
    w = point.y - point.s
    y = problem.project(w)
    dual_residual = problem.A.transposed_times(y) + problem.q
    # y − w is s. The signs make these dq and db: the step then has P·dx + A'dy = −dq and A·dx + ds = db.
    primal_residual = problem.b - problem.A.times(x) - (y - w)
    if problem.P is not None:
        dual_residual += problem.P.times(x)

    system = LinearisedKKT(problem, point)
    solve = RegularisedKKTSolver(system, newton_solver)
    unknown = solve(system.right_hand_side(dual_residual, primal_residual))
    dx, dy, ds = system.solution_change(unknown, primal_residual)
    # y + dy and s + ds need not lie in their cones, so only w is moved, and is then split again.
    w += dy - ds
    y = problem.project(w)
    return Point(x + dx, y, y - w)
