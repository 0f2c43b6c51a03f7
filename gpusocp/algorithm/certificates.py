"""Rays that prove infeasibility, tested in a way that scaling A, b, q, P or H cannot change."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

from ..backends import Array
from ..backends.batch_scalars import BatchScalar, any_problem, scalar_not, scalar_sqrt, to_python_scalar
from ..operators import Operator
from ..operators.implicit import random_signs
from ..operators.magnitudes import product_magnitudes
from ..result import Status
from .saddle import Point, SaddleProblem
from .termination.check import TerminationChecker
from .termination.criteria import RELATIVE_ROUNDING

# An accepted ray proves that any solution would be 1/TOLERANCE times larger than the data can account for. It does not
# follow `tol`: asking for a rough optimum should not make a false verdict more likely.
TOLERANCE = 1e-8
# A ray that is exact to rounding cannot be improved, so it need only meet this. So must any ray in the caller's own
# units, where one row may dwarf the rest: the equilibrated problem decides, and those only confirm.
LOOSE_CERTIFICATE_TOL = 1e-6
# Progress below this share of the terms that were summed to give it may be rounding, as on a set with no interior.
LEAST_PROGRESS = 1e-11


class RaySums(NamedTuple):
    """Measurements of a ray r, as floats or with one value for each problem of a batch.

    For a ray y the cost is b, the error A'y and the quadratic H. For a ray x they are q, the part of Ax that leaves the
    cone, and P.
    """

    progress: Array  # −cost'r
    terms: Array  # |cost|'|r|
    ray: Array  # this and the next two are norms
    cost: Array
    error: Array
    A: Array  # the typical norm of A
    image: Array = 0.0  # ‖quadratic·r‖
    curvature: Array = 0.0  # r'·quadratic·r
    quadratic: Array = 0.0  # its typical norm


def is_ray(sums: RaySums, tolerance: float = TOLERANCE) -> Array:
    """Whether the measurements show that any solution would be 1/tolerance times larger than the data suggests."""
    error, allowed = sums.error * sums.cost, sums.progress * sums.A
    is_exact = sums.error <= RELATIVE_ROUNDING * sums.A * sums.ray
    holds = (error <= tolerance * allowed) | (is_exact & (error <= LOOSE_CERTIFICATE_TOL * allowed))
    # Along a true ray the curvature is of second order in the ray's error, so only rounding is left.
    is_flat = sums.curvature <= RELATIVE_ROUNDING * sums.quadratic * sums.ray * sums.ray
    is_flat &= sums.image * sums.cost <= tolerance * sums.progress * sums.quadratic
    return (sums.progress > LEAST_PROGRESS * sums.terms) & holds & is_flat


def _typical_norm(operator: Operator) -> BatchScalar:
    """Estimate the root mean square of the lengths along the longer side, which is at most the operator's norm."""
    if not min(operator.shape):
        return 0.0
    image = operator.times(random_signs(operator.backend, operator.shape[1], 1)[0] * 1.0)
    return scalar_sqrt(operator.backend.dots((image, image))[0] / max(operator.shape))


class CertificateTest:
    def __init__(self, problem: SaddleProblem, dropped_rows: Array | None = None, tolerance: float = TOLERANCE) -> None:
        self._problem, self._dropped_rows, self._tolerance = problem, dropped_rows, tolerance
        # A square puts the units of two variables so far apart that the rounding of one would decide.
        self._forgives_rounding = problem.rotation.n_cones > 0

    @cached_property
    def _A_norm(self) -> BatchScalar:
        return _typical_norm(self._problem.A)

    def certifies_x_infeasible(self, y: Array) -> BatchScalar:
        """Whether y, which must be in the cone, has b'y < 0, A'y = 0 and Hy = 0, so that no x is feasible."""
        problem, xp = self._problem, self._problem.backend.xp
        error = problem.A.transposed_times(y)
        if self._forgives_rounding:
            error = xp.maximum(abs(error) - RELATIVE_ROUNDING * product_magnitudes(problem.A, y, transposed=True), 0.0)
        return self._is_ray(y, problem.b, error, problem.H)

    def certifies_y_infeasible(self, x: Array) -> BatchScalar:
        """Whether q'x < 0, Px = 0 and −Ax is in the dual cone, so that no y is feasible."""
        problem = self._problem
        excess = problem.project(problem.A.times(x))
        if self._dropped_rows is not None:
            excess[self._dropped_rows] = 0.0
        return self._is_ray(x, problem.q, excess, problem.P)

    def _is_ray(self, ray: Array, cost: Array, error: Array, quadratic: Operator | None) -> BatchScalar:
        backend, xp = self._problem.backend, self._problem.backend.xp
        slope, *squares = backend.dots((cost, ray), (error, error), (cost, cost), (ray, ray))
        if not any_problem(slope < 0):
            return False
        error_norm, cost_norm, ray_norm = map(scalar_sqrt, squares)
        sums = RaySums(-slope, 0.0, ray_norm, cost_norm, error_norm, self._A_norm)
        # The other measurements can only count against a ray, so most candidates do not need them.
        if not any_problem(is_ray(sums, self._tolerance)):
            return False
        sums = sums._replace(terms=backend.dots((xp.abs(cost), xp.abs(ray)))[0])
        if quadratic is not None:
            image = quadratic.times(ray)
            squared, curvature = backend.dots((image, image), (image, ray))
            sums = sums._replace(image=scalar_sqrt(squared), curvature=curvature, quadratic=_typical_norm(quadratic))
        return to_python_scalar(is_ray(sums, self._tolerance))


class Certificate(NamedTuple):
    status: Status
    holds: BatchScalar  # in a batch, for which problems
    ray: Point  # in the judge's terms, with a slope of −1


class CertificateSearch:
    """A ray of the scaled `problem` counts if it is still one of the judge's, to which `postsolve_point` maps
    directions."""

    def __init__(
        self, problem: SaddleProblem, checker: TerminationChecker, postsolve_point: Callable[[Point], Point]
    ) -> None:
        self._problem, self._checker, self._postsolve_point = problem, checker, postsolve_point
        self._scaled, self._stated = (
            CertificateTest(problem),
            CertificateTest(checker.problem, checker.dropped_rows, LOOSE_CERTIFICATE_TOL),
        )

    def _candidates(self, x: Array, y: Array) -> Iterator[tuple[BatchScalar, Point]]:
        problem = self._problem
        if any_problem(is_ray := self._scaled.certifies_x_infeasible(y)):
            yield is_ray, problem.zero_point()._replace(y=y)
        if any_problem(is_ray := self._scaled.certifies_y_infeasible(x)):
            image = problem.A.times(x)
            yield is_ray, Point(x, problem.zero_point().y, problem.project(image) - image)

    def __call__(self, x: Array, y: Array, is_sought: BatchScalar = True) -> Iterator[Certificate]:
        """Yield what y, which must be in the cone, or x proves, once for each problem."""
        stated, backend = self._checker.problem, self._problem.backend
        statuses = Status.primal_infeasible, Status.dual_infeasible
        no_x, no_y = statuses[::-1] if self._checker.is_standard_form else statuses
        for is_ray, candidate in self._candidates(x, y):
            ray = self._postsolve_point(candidate)  # where the sides were exchanged, this turns a y into an x
            sides = (
                (no_x, self._stated.certifies_x_infeasible, stated.b, ray.y),
                (no_y, self._stated.certifies_y_infeasible, stated.q, ray.x),
            )
            for status, blocks, cost, direction in sides:
                if any_problem(is_sought & is_ray) and any_problem(holds := is_sought & is_ray & blocks(direction)):
                    (slope,) = backend.dots((cost, direction))
                    yield Certificate(
                        status, holds, Point(*backend.linear_combinations(*([(-1.0 / slope, v)] for v in ray)))
                    )
                    is_sought = is_sought & scalar_not(holds)
