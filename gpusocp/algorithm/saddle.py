"""The one problem that the algorithm solves, of which both public forms and all the models are cases:

    min over x, max over y in K*, of  ½x'Px + q'x + y'(Ax − b) − ½y'Hy.

A has shape (m, n), P and H are positive semidefinite, and K* is the dual of a product of cones K. Without H this is
min ½x'Px + q'x subject to Ax + s = b with s in K, which is a `Problem`. Without P it is min ½y'Hy + b'y subject to
A'y = −q with y in K*, which is a `StandardProblem` and problem (D) of Liang, Sun and Toh.

In a batch of problems every vector has a further last axis, with a column for each problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..backends import Array, Backend, ConeKernels
from ..cones.automorphism import ConeAutomorphism
from ..cones.rotation import NO_ROTATION, Rotation
from ..linsys import ProblemMatrices
from ..operators import Operator


class Point(NamedTuple):
    """At a solution Px + q + A'y = 0 and Ax + s = b + Hy, with y in K*, s in K, and s'y = 0."""

    x: Array  # shape (n,)
    y: Array  # shape (m,)
    s: Array  # shape (m,). In a caller's warm start it may be None

    def apply_rotation(self, rotation: Rotation) -> Point:
        """Return the point with y and s mapped between the plain and the rotated form of some second-order cones."""
        s = self.s if self.s is None else rotation(self.s)
        return Point(self.x, rotation(self.y), s)


@dataclass(frozen=True)
class SaddleProblem:
    """The data of the saddle problem, on one back end.

    Attributes:
        q, A, b, P, H: as in the module's docstring. None stands for a zero P or H.
        cones: the kernels of K*, which treat every second-order cone as a plain one, v₀ ≥ ‖(v₁, …)‖.
        rotation: names the cones that are really rotated ones, 2uv ≥ ‖w‖², and maps (u, v) to (u + v, u − v)/√2 and
            back. Presolve removes it from the problem that is iterated on.
    """

    q: Array
    A: Operator
    b: Array
    cones: ConeKernels
    P: Operator | None = None
    H: Operator | None = None
    rotation: Rotation = NO_ROTATION

    @property
    def backend(self) -> Backend:
        return self.A.backend

    @property
    def matrices(self) -> ProblemMatrices:
        return ProblemMatrices(self.A, self.cones, self.P, self.H)

    @cached_property
    def automorphism(self) -> ConeAutomorphism:
        """The maps that rescale the entries of each rotated, exponential or power cone and leave the cone as it is."""
        return ConeAutomorphism(self.cones, self.rotation)

    def project(self, w: Array) -> Array:
        """Return Π(w), the nearest point of K*."""
        out = self.backend.xp.empty(w.shape)
        self.cones.project(self.rotation(w), out)
        return self.rotation(out)

    def zero_point(self) -> Point:
        xp = self.backend.xp
        return Point(xp.zeros(self.q.shape), xp.zeros(self.b.shape), xp.zeros(self.b.shape))
