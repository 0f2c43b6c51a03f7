"""The one problem that the algorithm solves, of which both public forms and all the models are cases."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend, Blocks, ConeKernels
from ..linsys import Matrices
from ..operators import Operator, as_operator


class Point(NamedTuple):
    """At a solution Px + q + A'y = 0 and Ax + s = b + Hy, with y in the cone, s in its dual, and s'y = 0."""

    x: Array
    y: Array
    s: Array


@dataclass(frozen=True)
class Saddle:
    """Minimise over x and maximise over y in `cones`: ½x'Px + q'x + y'(Ax − b) − ½y'Hy."""

    q: Array
    A: Operator
    b: Array
    cones: ConeKernels
    P: Operator | None = None
    H: Operator | None = None

    @property
    def backend(self) -> Backend:
        return self.A.backend

    @property
    def matrices(self) -> Matrices:
        return Matrices(self.A, self.cones, self.P, self.H)

    def project(self, w: Array) -> Array:
        """Return the nearest point of the cone that holds y."""
        out = self.backend.xp.empty(w.shape)
        self.cones.project(w, out)
        return out

    def origin(self) -> Point:
        xp = self.backend.xp
        return Point(xp.zeros(self.q.shape), xp.zeros(self.b.shape), xp.zeros(self.b.shape))


@dataclass(frozen=True)
class HostSaddle:
    """A `Saddle` while it is being reformulated. A matrix is a dense array, a SciPy array or an implicit `Operator`."""

    q: np.ndarray
    A: Any
    b: np.ndarray
    blocks: Blocks
    P: Any = None
    H: Any = None

    def on(self, backend: Backend) -> Saddle:
        P, H = (None if matrix is None else as_operator(backend, matrix) for matrix in (self.P, self.H))
        cones = self.blocks.on(backend)
        return Saddle(backend.asarray(self.q), as_operator(backend, self.A), backend.asarray(self.b), cones, P, H)
