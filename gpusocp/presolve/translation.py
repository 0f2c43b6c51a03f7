"""A problem with its origin moved, and the way back for its solutions and certificates.

The saddle problem is min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy. With x = x₀ + dx and
y = y₀ + dy, the problem in (dx, dy) has the same matrices and the vectors

    q + Px₀ + A'y₀   and   b − Ax₀ + Hy₀.

Only the caller's variables are moved: x in a `Problem`, and the free entries of y in a `StandardProblem`. The other of
the two vectors holds the *multipliers*. `restarts.origin` decides when to translate.

`checker(point, tol)` is the termination check of a point. The *dual residual* is Px + q + A'y (`stationarity`), or in
the standard form Ax + s − b − Hy (`feasibility`). `relative_correction` solves a least-squares problem by CGLS.
"""

from __future__ import annotations

from ..algorithm.saddle import Point
from ..algorithm.termination.check import TerminationChecker
from ..algorithm.termination.measurements import TerminationInfo
from ..algorithm.termination.rounding import LinearMap, fails_only_by_rounding, relative_correction
from ..backends import Array
from ..operators.magnitudes import product_magnitudes
from .offsets import LAST_BITS

# The residual that is removed from the multipliers starts at 1e-8 and must reach rounding, which takes many CGLS steps.
CORRECTION_STEPS = 50
# A certificate has b'y = −1 in the translated problem. It is trusted if the original b'y is at most this far from that.
MAX_CERTIFICATE_DISAGREEMENT = 0.5


class Translation:
    """The problem of `checker`, with the caller's variables measured from `origin`.

    Attributes:
        checker: the termination check of the untranslated problem.
        q, b: the translated vectors, on the back end.
        constant: the caller's objective at the origin, which the translated objective lacks.
    """

    def __init__(self, checker: TerminationChecker, origin: Array) -> None:
        problem = checker.problem
        self.checker = checker
        # It has the shape of x, or in the standard form that of y, with 0 outside the free entries.
        self._origin = origin
        self.q = problem.q
        self.b = problem.b
        # A quadratic changes by the mean of its gradients at two points, times the step between them. The gradient
        # of the caller's objective is the translated q, or in the standard form the translated b.
        if checker.is_standard_form:
            self.q = problem.q + problem.A.transposed_times(origin)
            if problem.H is not None:
                self.b = problem.b + problem.H.times(origin)
            mean_gradient = 0.5 * (problem.b + self.b)
        else:
            self.b = problem.b - problem.A.times(origin)
            if problem.P is not None:
                self.q = problem.q + problem.P.times(origin)
            mean_gradient = 0.5 * (problem.q + self.q)
        (self.constant,) = problem.backend.dots((mean_gradient, origin))

    def restore_solution(self, point: Point, tol: float, earlier: Point | None = None) -> TerminationInfo:
        """Move a point of the translated problem back, and return the untranslated problem's termination check of it.

        The untranslated duality gap is the translated one plus origin'(dual residual), so a residual that was harmless
        there can dominate here. Then the multipliers are corrected, or replaced by those of `earlier`, an answer to the
        untranslated problem. The caller's variables are kept in any case.
        """
        checker = self.checker
        if checker.is_standard_form:
            point = point._replace(y=self._origin + point.y)
        else:
            point = point._replace(x=self._origin + point.x)
        restored = checker(point, tol)
        if restored.optimal:
            return restored

        measured = checker.residual_vectors(point)
        dual_residual = measured.feasibility if checker.is_standard_form else measured.stationarity
        corrected = checker(self._with_corrected_multipliers(measured.point, dual_residual), tol)
        if corrected.optimal:
            return corrected

        if earlier is not None:
            # In the standard form s is the slack of the multipliers' constraints, so it goes with them.
            mixed = earlier._replace(y=point.y) if checker.is_standard_form else point._replace(y=earlier.y)
            with_earlier_multipliers = checker(mixed, tol)
            if with_earlier_multipliers.optimal:
                return with_earlier_multipliers

        # None passes. Prefer one whose residuals are within their rounding errors, and mark it so.
        for candidate in (corrected, restored):
            if fails_only_by_rounding(checker, candidate.point, tol):
                return candidate._replace(is_rounding_limited=True)
        return restored

    def restore_infeasibility_ray(self, ray: Point) -> Point | None:
        """Return a certificate that the translated constraints are infeasible as one for the untranslated constraints.

        For a `Problem` that is y in K* with A'y = 0 and b'y = −1. The translated b'y differs from the untranslated one
        by origin'A'y, so A'y is first reduced. The result is None if the contradiction is so slight that rounding in
        the translated b could explain it. In the standard form the certificate is x, with Ax + s = 0 and q'x = −1.
        """
        problem = self.checker.problem
        is_standard_form = self.checker.is_standard_form
        residual = problem.A.times(ray.x) + ray.s if is_standard_form else problem.A.transposed_times(ray.y)
        ray = self._with_corrected_multipliers(ray, residual)
        ray = ray._replace(y=problem.project(ray.y))  # the correction may have moved y just outside K*

        multipliers = ray.x if is_standard_form else ray.y
        rhs = problem.q if is_standard_form else problem.b
        # The size of the summands of each translated right-hand side, to which its rounding error is proportional.
        summands = abs(rhs) + product_magnitudes(problem.A, self._origin, transposed=is_standard_form)
        rhs_dot_multipliers, magnitude = problem.backend.dots((rhs, multipliers), (summands, abs(multipliers)))
        # `LAST_BITS` is the relative rounding of a sum, so the first test says that rounding could explain the −1.
        if LAST_BITS * magnitude > 1.0 or abs(rhs_dot_multipliers + 1.0) > MAX_CERTIFICATE_DISAGREEMENT:
            return None
        # This restores b'y = −1, or q'x = −1. The test above has kept the divisor away from 0.
        return Point(*(part / -rhs_dot_multipliers for part in ray))

    def _with_corrected_multipliers(self, point: Point, residual: Array) -> Point:
        """Return the point with multipliers y ∘ (1 − z), for the z that minimises ‖origin ∘ (residual − A'(y ∘ z))‖.

        A relative change keeps zeros and signs, so y stays in its cone but for the size of z. In the standard form x
        and A take the places of y and A'. The weights are those with which the residual enters the duality gap.
        """
        problem = self.checker.problem
        forward: LinearMap
        adjoint: LinearMap
        if self.checker.is_standard_form:
            multipliers = point.x
            forward = problem.A.times
            adjoint = problem.A.transposed_times
        else:
            multipliers = point.y
            forward = problem.A.transposed_times
            adjoint = problem.A.times
        weights = abs(self._origin)
        z = relative_correction(
            problem.backend,
            lambda v: weights * forward(v),
            lambda v: adjoint(weights * v),
            multipliers,
            weights * residual,
            CORRECTION_STEPS,
        )
        corrected = multipliers - z * multipliers
        return point._replace(x=corrected) if self.checker.is_standard_form else point._replace(y=corrected)
