"""What a formula for one nonsymmetric cone may use, and what each kind of cone provides.

A formula is a function formula(ops, ...) that computes on one exponential or power cone, and returns a tuple with an
item for each output array. Its numbers are NumPy arrays with an entry for each cone, or the symbols of `tracing.py`.
So it may use +, −, *, /, <, <=, >, >=, & and | and the methods of `ops`, but no `if`, `**`, `==` or `~` on a number.
Both arguments of `ops.where` are computed, and the one that is not chosen may be NaN. Loops cannot be nested.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

Number = Any  # a float, a NumPy array with an entry for each cone, or a traced symbol; also the result of a comparison
Vector3 = tuple[Number, Number, Number]
Matrix3 = tuple[Vector3, Vector3, Vector3]  # by rows


class ScalarOps(Protocol):
    """The `ops` of a formula. The functions of numbers mean what they do in NumPy, and propagate NaN."""

    def abs(self, x: Number) -> Number: ...

    def sqrt(self, x: Number) -> Number: ...

    def exp(self, x: Number) -> Number: ...

    def expm1(self, x: Number) -> Number: ...

    def log(self, x: Number) -> Number: ...

    def log1p(self, x: Number) -> Number: ...

    def maximum(self, x: Number, y: Number) -> Number: ...

    def minimum(self, x: Number, y: Number) -> Number: ...

    def where(self, condition: Number, if_true: Number, if_false: Number) -> Number: ...

    def repeat(self, function: Callable[..., tuple], times: int, vectors: tuple) -> tuple:
        """Return the result of `times` repetitions of vectors = function(ops, vectors), for a tuple of 3-vectors."""

    def root(self, function: Callable[..., tuple], start: Number, low: Number, high: Number, constants: tuple) -> Any:
        """Return the x in [low, high] at which f turns from negative to positive, or the nearer end if it does not.

        function(ops, x, constants) returns f(x) and f'(x). If low ≥ high it is not called, and `start` is returned.
        """


class MoreauDecomposition(NamedTuple):
    """w = p + d with p in a cone K, d in its polar −K*, and p'd = 0, for a point w that is in neither.

    p is the projection of w onto K. The projection's Jacobian has the eigenvalue 1 along p, 0 along d, and
    γ = mid_weight/(mid_weight + mid_complement) along p × d. The two weights are kept apart so that γ and 1 − γ can
    both be computed without cancellation.
    """

    cone_part: Vector3  # p
    polar_part: Vector3  # d
    cone_direction: Vector3  # the eigenvector along p, of any length, which is not 0 even if p is
    polar_direction: Vector3  # the same for d
    mid_weight: Number
    mid_complement: Number


class BarrierChart(NamedTuple):
    """A barrier's first three derivatives at a point, in the local coordinates (p, q, δ) that `barrier.py` defines."""

    to_local: Matrix3  # maps a direction to its coordinates
    weights: Vector3  # c₁, c₂ and c₃
    extra_form: Vector3  # the coefficients of ℓ₃
    curvature: Number  # κ
    cubic_form: Vector3  # the coefficients of τ


class ConeKind(Protocol):
    """A module with the functions of one kind of cone K, whose parameter is `alpha` and whose barrier is F."""

    def contains(self, ops: ScalarOps, alpha: Number, w: Vector3) -> Number:
        """Return whether w is in the interior of K."""

    def dual_to_primal_cone(self, alpha: Number, w: Vector3) -> Vector3:
        """Apply a linear map that takes the dual cone K* onto K."""

    def moreau_decomposition(self, ops: ScalarOps, alpha: Number, w: Vector3, is_needed: Number) -> MoreauDecomposition:
        """Decompose w, whose largest entry is ±1. Unless `is_needed`, no root is sought and the result is arbitrary."""

    def central_point(self, ops: ScalarOps, alpha: Number) -> Vector3:
        """Return the point w with −F'(w) = w."""

    def positive_entries(self, w: Vector3) -> tuple[Number, Number]:
        """Return the two entries that are positive in the interior of K."""

    def boundary_function(self, ops: ScalarOps, step: Number, constants: tuple) -> tuple[Number, Number]:
        """Return a convex function of `step` that is negative where w + step·d is inside K, and its derivative.

        `constants` is (alpha, *w, *d). The two positive entries must be positive at w + step·d.
        """

    def barrier_chart(self, ops: ScalarOps, alpha: Number, w: Vector3) -> BarrierChart:
        """Return the derivatives of F at a point inside K."""

    def shadow_point(self, ops: ScalarOps, alpha: Number, dual: Vector3) -> Vector3:
        """Return the point w inside K with −F'(w) = `dual`, for a point inside K*."""
