"""Splitting vectors and block matrices between the symmetric cones and the nonsymmetric (exponential and power) ones.

`SplitCones` is the base of `MixedCones` in `cones.py`, and is all that `interior.py` needs of it.

A *block* is one free or nonnegative entry, or one cone. A vector has the entries of the symmetric blocks (free,
nonnegative, second-order) first, and then three for each exponential cone and each power cone. Its shape is (size,),
or (size, n_problems) in a batch. Below, `columns` is 1 for a vector, and otherwise the length of its second axis.

A `SpectralMatrix` is block diagonal and symmetric, with three eigenvalues for each block. For the nonsymmetric cones it
stores the unit eigenvectors u₊ of `eig_plus` and u₋ of `eig_minus`, as the two rows of `nonsymmetric_eigenvectors`.

A *formula* is a function of `projection.py` or `barrier.py` that computes on one cone. `Backend.map_nonsymmetric` runs
it on many, with arrays of shape (n_cones, 3, columns) for its 3-vectors and (n_cones, columns) for its numbers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..aliases import Array, Formula
from ..cone_layout import ConeLayout
from ..protocol import ConeKernels
from ..spectral import SpectralMatrix
from . import exponential, power, projection
from .protocols import ConeKind


class _ConeGroup(NamedTuple):
    """The nonsymmetric cones of one kind."""

    kind: ConeKind  # the module with their functions
    alpha: Array | float  # the power cones' exponents, of shape (n_cones, 1); the exponential cones ignore theirs
    cones: slice  # their positions among the nonsymmetric cones


class SplitCones(ConeKernels):
    """A product of cones, as its symmetric part and views of its nonsymmetric part.

    `backend` is a `Backend`, or the object that replaces one for a batch.

    Attributes
    ----------
    layout : ConeLayout
        The whole product.
    symmetric : ConeKernels
        The back end's own kernels for the symmetric blocks, which are the first `symmetric.size` entries.
    n_nonsymmetric : int
        The number of exponential and power cones.
    """

    def __init__(self, backend: Any, layout: ConeLayout) -> None:
        """Set up the symmetric kernels, and group the nonsymmetric cones by kind, with the exponential ones first.

        `layout.soc` has the sizes of the second-order cones, and `layout.sizes` those of all cones. `layout.exp` is the
        number of exponential cones, and `layout.power` has the exponent of each power cone.
        """
        # The base class only lays out the blocks, and counts each nonsymmetric cone as one of size 3.
        super().__init__(backend, layout.free, layout.nonneg, layout.sizes)
        self.layout = layout
        self.symmetric: ConeKernels = backend.cones(layout.free, layout.nonneg, layout.soc)
        self.n_nonsymmetric = layout.n_nonsymmetric
        self._groups: list[_ConeGroup] = []
        if layout.exp:
            self._groups.append(_ConeGroup(exponential, alpha=0.0, cones=slice(layout.exp)))
        if len(layout.power):
            # The single column serves every problem of a batch.
            exponents = backend.asarray(layout.power.reshape(-1, 1).copy())
            self._groups.append(_ConeGroup(power, alpha=exponents, cones=slice(layout.exp, None)))

    def nonsymmetric_entries(self, v: Array) -> Array:
        """Return a view of the last 3·n_nonsymmetric entries of v, of shape (n_nonsymmetric, 3, columns)."""
        count = self.n_nonsymmetric
        return v[len(v) - 3 * count :].reshape(count, 3, math.prod(v.shape[1:]))

    def nonsymmetric_blocks(self, v: Array) -> Array:
        """Return a view of shape (n_nonsymmetric, columns) of the end of v, which has a value for each block."""
        count = self.n_nonsymmetric
        return v[len(v) - count :].reshape(count, math.prod(v.shape[1:]))

    def nonsymmetric_fields(self, matrix: SpectralMatrix) -> list[Array]:
        """Return views of eig_mid, eig_plus, eig_minus, u₊ and u₋ on the nonsymmetric cones, shaped for a formula."""
        eigenvectors = matrix.nonsymmetric_eigenvectors
        assert eigenvectors is not None
        return [
            *map(self.nonsymmetric_blocks, matrix.eigenvalues),
            self.nonsymmetric_entries(eigenvectors[0]),
            self.nonsymmetric_entries(eigenvectors[1]),
        ]

    def symmetric_part(self, matrix: SpectralMatrix) -> SpectralMatrix:
        """Return a view of the symmetric blocks of a matrix, as the kernels of `symmetric` take it.

        A second-order cone's eigenvectors follow from its entries of `tail_vector`, which has the shape of a vector,
        and from `inverse_tail_norm`, which like the eigenvalues has a value for each block.
        """
        n_blocks = self.symmetric.n_blocks
        return SpectralMatrix(
            eig_mid=matrix.eig_mid[:n_blocks],
            eig_plus=matrix.eig_plus[:n_blocks],
            eig_minus=matrix.eig_minus[:n_blocks],
            tail_vector=matrix.tail_vector[: self.symmetric.size],
            inverse_tail_norm=matrix.inverse_tail_norm[:n_blocks],
        )

    def empty_jacobian(self, w: Array) -> SpectralMatrix:
        """Return storage for a matrix whose `tail_vector` is w, with room for the nonsymmetric cones' eigenvectors."""
        matrix = super().empty_jacobian(w)
        eigenvectors = self.backend.xp.empty((2, 3 * self.n_nonsymmetric, *w.shape[1:]))
        return matrix._replace(nonsymmetric_eigenvectors=eigenvectors)

    def map_each_kind(
        self, formula: Formula, inputs: Sequence[Array], outputs: Sequence[Array], *scalars: float
    ) -> None:
        """Write formula(ops, kind, alpha, *inputs, *scalars) to `outputs`, by one kernel for each kind of cone.

        The first axis of each input and output runs over all nonsymmetric cones.
        """
        for kind, alpha, cones in self._groups:
            arguments = (kind, alpha, *(array[cones] for array in inputs), *scalars)
            self.backend.map_nonsymmetric(formula, arguments, [out[cones] for out in outputs])

    def apply_nonsymmetric(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        """Write matrix·v on the nonsymmetric cones to the end of `out`. The product is the same for both kinds."""
        arguments = (*self.nonsymmetric_fields(matrix), self.nonsymmetric_entries(v))
        self.backend.map_nonsymmetric(projection.apply, arguments, [self.nonsymmetric_entries(out)])
