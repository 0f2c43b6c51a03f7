"""Two conveniences on top of the cone kernels: a product with a block matrix, and the norm of each block.

A block is one linear entry or one cone, whose first entry is its head and the rest its tail. A `SpectralMatrix` is a
symmetric block-diagonal matrix stored by its eigenvalues, such as the generalised Jacobian V of the projection.
"""

from __future__ import annotations

from ..backends import Array, ConeKernels, Operations, SpectralMatrix


def spectral_times(cones: ConeKernels, matrix: SpectralMatrix, v: Array) -> Array:
    """Return matrix·v as a new array."""
    out = cones.backend.xp.empty(v.shape)
    cones.apply(matrix, v, out)
    return out


def _norms(ops: Operations, v: Array, heads: Array, squared_tail_norms: Array) -> tuple:
    """The formula √(head² + ‖tail‖²) for `Backend.evaluate`, given the index of each block's head."""
    head = v[heads]
    return (ops.sqrt(head * head + squared_tail_norms),)


def block_norms(cones: ConeKernels, v: Array) -> Array:
    """Return the Euclidean norm of each block of v, shape (n_blocks, ...)."""
    return cones.backend.evaluate(_norms, v, cones.heads, cones.tail_dots(v, v))[0]
