"""Certificates of infeasibility, called rays, tested in a way that scaling A, b, q, P or H cannot change.

The problem is min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy. There are two kinds of ray:

    no x is feasible if   y is in K*,   A'y = 0,   Hy = 0   and   b'y < 0;
    no y is feasible if   −Ax is in K,             Px = 0   and   q'x < 0.

Both are treated alike. A ray r has a *cost* vector (b or q), a *progress* −cost'r, a *quadratic* matrix (H or P), and a
*defect*: A'y, or the part of −Ax outside K, which is Π(Ax) for the projection Π onto K*. In floating point the defect
is not 0, so the ray proves only that a feasible point has a norm of at least progress/‖defect‖. The data suggests the
norm ‖cost‖/‖A‖, and a ray is accepted if it rules out 1/tolerance times that.

A `BatchScalar` is a number or a flag, or an array of them with one for each problem of a batch. `any_problem` says
whether a flag holds for any of them. `problem.project` is Π, and `backend.dots` returns the inner product of each pair.
`RELATIVE_ROUNDING` is the error of a computed sum, as a fraction of the size of its summands.
"""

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

# This does not follow the setting `tol`: asking for a rough optimum should not make a false certificate more likely.
CERTIFICATE_TOL = 1e-8
# A ray that is exact to rounding cannot be improved, so it need only meet this. So must any ray in the caller's own
# units, where one row may dwarf the rest: the equilibrated problem decides, and those units only confirm.
LOOSE_CERTIFICATE_TOL = 1e-6
# Progress below this fraction of |cost|'|r| may be rounding, as on a feasible set with no interior.
MIN_RELATIVE_PROGRESS = 1e-11


class RayMeasurements(NamedTuple):
    """The numbers that decide whether r is a ray. The defaults are those most favourable to it."""

    progress: BatchScalar  # −cost'r
    ray_norm: BatchScalar  # ‖r‖
    cost_norm: BatchScalar  # ‖cost‖
    defect_norm: BatchScalar  # ‖defect‖
    A_norm: BatchScalar  # the typical norm of A
    progress_magnitude: BatchScalar = 0.0  # |cost|'|r|
    quadratic_product_norm: BatchScalar = 0.0  # ‖quadratic·r‖
    curvature: BatchScalar = 0.0  # r'·quadratic·r
    quadratic_norm: BatchScalar = 0.0  # the typical norm of the quadratic matrix


def is_ray(measured: RayMeasurements, tolerance: float) -> BatchScalar:
    """Return whether the measurements are those of a ray r, which takes three things.

    1. ‖defect‖·‖cost‖ ≤ tolerance·progress·‖A‖, with `LOOSE_CERTIFICATE_TOL` if the defect is only rounding.
    2. For the quadratic matrix M, ‖Mr‖·‖cost‖ ≤ tolerance·progress·‖M‖, and r'Mr is only rounding.
    3. The progress is more than rounding.
    """
    # The tests are multiplied out, so that a norm or a progress of 0 needs no special case. Without a quadratic matrix
    # both of its tests read 0 ≤ 0. `&` and `|` let the same code serve a batch.
    defect = measured.defect_norm * measured.cost_norm
    reference = measured.progress * measured.A_norm
    is_exact = measured.defect_norm <= RELATIVE_ROUNDING * measured.A_norm * measured.ray_norm
    has_small_defect = (defect <= tolerance * reference) | (is_exact & (defect <= LOOSE_CERTIFICATE_TOL * reference))

    # Along a true ray the curvature is of second order in the ray's error, so only rounding is left of it.
    curvature_rounding = RELATIVE_ROUNDING * measured.quadratic_norm * measured.ray_norm * measured.ray_norm
    is_flat = measured.curvature <= curvature_rounding
    quadratic_defect = measured.quadratic_product_norm * measured.cost_norm
    is_flat &= quadratic_defect <= tolerance * measured.progress * measured.quadratic_norm

    has_progress = measured.progress > MIN_RELATIVE_PROGRESS * measured.progress_magnitude
    return has_progress & has_small_defect & is_flat


def _typical_norm(operator: Operator) -> BatchScalar:
    """Estimate ‖operator‖_F / √max(shape), which is at most its 2-norm, from one product with random signs.

    One product is enough, since the norm only scales the tolerances of `is_ray`, and too low a value tightens them.
    """
    if not min(operator.shape):
        return 0.0
    # This takes the one row of signs. They are int8, and the factor makes them float64 on any back end.
    signs = random_signs(operator.backend, operator.shape[1], 1)[0] * 1.0
    product = operator.times(signs)
    (squared_norm,) = operator.backend.dots((product, product))
    return scalar_sqrt(squared_norm / max(operator.shape))


class CertificateTest:
    """Tests candidate rays of one problem. `dropped_rows` lists the rows that constrain nothing."""

    def __init__(
        self, problem: SaddleProblem, dropped_rows: Array | None = None, tolerance: float = CERTIFICATE_TOL
    ) -> None:
        self._problem = problem
        self._dropped_rows = dropped_rows
        self._tolerance = tolerance
        # A rotated cone such as x² ≤ t puts the sizes of two variables so far apart that the rounding in the entry of
        # A'y for one of them would decide the test. `problem.rotation` lists the rotated cones.
        self._discounts_rounding = problem.rotation.n_cones > 0

    @cached_property
    def _A_norm(self) -> BatchScalar:
        return _typical_norm(self._problem.A)

    def certifies_x_infeasible(self, y: Array) -> BatchScalar:
        """Return whether y, which must be in K*, has b'y < 0, A'y = 0 and Hy = 0, so that no x is feasible.

        y must be 0 on the dropped rows. They then add nothing to A'y, so unlike Π(Ax) this defect needs no mask.
        """
        problem = self._problem
        defect = problem.A.transposed_times(y)
        if self._discounts_rounding:
            # `product_magnitudes` estimates the size of the summands of each entry.
            rounding = RELATIVE_ROUNDING * product_magnitudes(problem.A, y, transposed=True)
            defect = problem.backend.xp.maximum(abs(defect) - rounding, 0.0)
        return self._is_ray(y, problem.b, defect, problem.H)

    def certifies_y_infeasible(self, x: Array) -> BatchScalar:
        """Return whether q'x < 0, Px = 0 and −Ax is in K, so that no y is feasible."""
        problem = self._problem
        # Unlike A'y, this defect is not lowered by its rounding, which can only make the test stricter.
        defect = problem.project(problem.A.times(x))
        if self._dropped_rows is not None:
            defect[self._dropped_rows] = 0.0
        return self._is_ray(x, problem.q, defect, problem.P)

    def _is_ray(self, ray: Array, cost: Array, defect: Array, quadratic: Operator | None) -> BatchScalar:
        """Measure a candidate and apply `is_ray`, taking the cheap measurements first since most candidates fail."""
        backend = self._problem.backend
        cost_dot_ray, *squares = backend.dots((cost, ray), (defect, defect), (cost, cost), (ray, ray))
        if not any_problem(cost_dot_ray < 0):
            return False
        defect_norm, cost_norm, ray_norm = map(scalar_sqrt, squares)
        measured = RayMeasurements(-cost_dot_ray, ray_norm, cost_norm, defect_norm, self._A_norm)
        # The remaining measurements can only count against a ray.
        if not any_problem(is_ray(measured, self._tolerance)):
            return False

        (progress_magnitude,) = backend.dots((backend.xp.abs(cost), backend.xp.abs(ray)))
        measured = measured._replace(progress_magnitude=progress_magnitude)
        if quadratic is not None:
            product = quadratic.times(ray)
            squared_norm, curvature = backend.dots((product, product), (product, ray))
            measured = measured._replace(
                quadratic_product_norm=scalar_sqrt(squared_norm),
                curvature=curvature,
                quadratic_norm=_typical_norm(quadratic),
            )
        return to_python_scalar(is_ray(measured, self._tolerance))


class Certificate(NamedTuple):
    status: Status  # `primal_infeasible` or `dual_infeasible`, as the caller's form of the problem has it
    holds: BatchScalar  # in a batch, for which problems
    ray: Point  # unscaled, and normalised to a progress of 1


class CertificateSearch:
    """Finds certificates among the iterates of the scaled `problem`.

    A ray counts only if it is also one of the unscaled problem, which `checker` holds. `postsolve_point` maps a
    direction of the scaled problem to one of the unscaled.
    """

    def __init__(
        self, problem: SaddleProblem, checker: TerminationChecker, postsolve_point: Callable[[Point], Point]
    ) -> None:
        self._problem = problem
        self._checker = checker
        self._postsolve_point = postsolve_point
        self._scaled_test = CertificateTest(problem)
        self._unscaled_test = CertificateTest(checker.problem, checker.dropped_rows, tolerance=LOOSE_CERTIFICATE_TOL)

    def _scaled_rays(self, x: Array, y: Array) -> Iterator[tuple[BatchScalar, Point]]:
        """Yield each of y and x that is a ray of the scaled problem: for which problems, and as a whole `Point`."""
        problem = self._problem
        y_is_ray = self._scaled_test.certifies_x_infeasible(y)
        if any_problem(y_is_ray):
            yield y_is_ray, problem.zero_point()._replace(y=y)
        x_is_ray = self._scaled_test.certifies_y_infeasible(x)
        if any_problem(x_is_ray):
            Ax = problem.A.times(x)
            # By Moreau's decomposition, Π(Ax) − Ax is the nearest point of K to −Ax.
            yield x_is_ray, Point(x, problem.zero_point().y, problem.project(Ax) - Ax)

    def __call__(self, x: Array, y: Array, is_sought: BatchScalar = True) -> Iterator[Certificate]:
        """Yield the certificates that the scaled y, which must be in K*, and x give.

        In a batch, `is_sought` marks the problems of interest, and each of them is certified at most once.
        """
        unscaled = self._checker.problem
        backend = self._problem.backend
        # The caller's primal variable is y in the standard form, and x otherwise.
        if self._checker.is_standard_form:
            x_infeasible = Status.dual_infeasible
            y_infeasible = Status.primal_infeasible
        else:
            x_infeasible = Status.primal_infeasible
            y_infeasible = Status.dual_infeasible

        for is_scaled_ray, scaled_ray in self._scaled_rays(x, y):
            ray = self._postsolve_point(scaled_ray)
            # Presolve may have dualised the problem, which turns a ray y into a ray x. So both kinds are tested.
            kinds = (
                (x_infeasible, self._unscaled_test.certifies_x_infeasible, unscaled.b, ray.y),
                (y_infeasible, self._unscaled_test.certifies_y_infeasible, unscaled.q, ray.x),
            )
            for status, certifies, cost, direction in kinds:
                is_candidate = is_sought & is_scaled_ray
                if not any_problem(is_candidate):
                    continue
                holds = is_candidate & certifies(direction)
                if not any_problem(holds):
                    continue
                (cost_dot_ray,) = backend.dots((cost, direction))
                # Each of the ray's x, y and s is divided by the progress.
                # In a batch that may be 0 for a problem outside `holds`, whose part of the ray has no meaning.
                normalised = backend.linear_combinations(*([(-1.0 / cost_dot_ray, part)] for part in ray))
                yield Certificate(status, holds, Point(*normalised))
                is_sought = is_sought & scalar_not(holds)
