"""Jordan algebra for the interior phase. Every operator in it has the form of V, so one kernel applies them all."""

from __future__ import annotations

from ..backends import Array, ConeKernels, Spectral
from ..cones.jacobian import map_eigenvalues, times


def _tail_norms(cones: ConeKernels, v: Array) -> tuple[Array, Array]:
    xp = cones.backend.xp
    norms = xp.sqrt(cones.tail_dots(v, v))
    return norms, (norms > 0) / xp.maximum(norms, 1e-300)


def arrow(cones: ConeKernels, v: Array) -> Spectral:
    """Return the Jordan product with v. Its `upper` and `lower` are the eigenvalues of v."""
    head, (norms, inverse_norms) = v[cones.heads], _tail_norms(cones, v)
    return Spectral(head, head + norms, head - norms, v, inverse_norms)


def least_eigenvalues(cones: ConeKernels, v: Array) -> Array:
    return v[cones.heads] - cones.backend.xp.sqrt(cones.tail_dots(v, v))


class NesterovTodd:
    """The W with Wy = W⁻¹s = λ, for s and y inside the cones."""

    def __init__(self, cones: ConeKernels, s: Array, y: Array) -> None:
        xp = cones.backend.xp
        self._cones = cones
        s_size, y_size = (xp.sqrt(v.upper * v.lower) for v in (arrow(cones, s), arrow(cones, y)))
        s_unit, y_unit = s / s_size[cones.owner], y / y_size[cones.owner]
        # This sign gives W⁻² the order upper ≥ bulk ≥ lower that V has, on which the sparse assembly relies.
        axis = y_unit - s_unit
        norms, inverse_norms = _tail_norms(cones, axis)
        cosine = s_unit[cones.heads] * y_unit[cones.heads] + cones.tail_dots(s_unit, y_unit)
        tail = norms / xp.sqrt(2.0 + 2.0 * cosine)
        stretch, bulk = tail + xp.sqrt(1.0 + tail * tail), xp.sqrt(s_size / y_size)
        self.W = Spectral(bulk, bulk / stretch, bulk * stretch, axis, inverse_norms)
        self.inverse = map_eigenvalues(self.W, xp.reciprocal)
        self.point = times(cones, self.W, y)
        self.product = product = arrow(cones, self.point)
        self.quotient = map_eigenvalues(product, xp.reciprocal)
        # The automorphism of the cones that takes λ to the identity.
        self._normaliser = self.quotient._replace(bulk=xp.sqrt(self.quotient.upper * self.quotient.lower))

    def steepest_exit(self, *directions: Array) -> float:
        """Return 1/α for the largest α that keeps λ + α·d in the cones for each d, or at most 0 if all do."""
        cones = self._cones
        if not cones.size:
            return 0.0
        least = [least_eigenvalues(cones, times(cones, self._normaliser, d)) for d in directions]
        return -float(cones.backend.xp.concatenate(least).min())
