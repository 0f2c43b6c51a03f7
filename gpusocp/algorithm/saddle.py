"""The one problem that the algorithm solves, of which both public forms and all the models are cases."""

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
    """At a solution Px + q + A'y = 0 and Ax + s = b + Hy, with y in the cone, s in its dual, and s'y = 0."""

    x: Array
    y: Array
    s: Array

    def apply_rotation(self, rotation: Rotation) -> Point:
        return Point(self.x, rotation(self.y), None if self.s is None else rotation(self.s))


@dataclass(frozen=True)
class SaddleProblem:
    """Minimise over x and maximise over y in `cones`: ½x'Px + q'x + y'(Ax − b) − ½y'Hy."""

    q: Array
    A: Operator
    b: Array
    cones: ConeKernels
    P: Operator | None = None
    H: Operator | None = None
    rotation: Rotation = NO_ROTATION  # the cones that are rotated ones. The algorithm itself needs plain ones

    @property
    def backend(self) -> Backend:
        return self.A.backend

    @property
    def matrices(self) -> ProblemMatrices:
        return ProblemMatrices(self.A, self.cones, self.P, self.H)

    @cached_property
    def automorphism(self) -> ConeAutomorphism:
        return ConeAutomorphism(self.cones, self.rotation)

    def project(self, w: Array) -> Array:
        """Return the nearest point of the cone that holds y."""
        out = self.backend.xp.empty(w.shape)
        self.cones.project(self.rotation(w), out)
        return self.rotation(out)

    def zero_point(self) -> Point:
        xp = self.backend.xp
        return Point(xp.zeros(self.q.shape), xp.zeros(self.b.shape), xp.zeros(self.b.shape))
