"""The cone kernels of a product that has exponential or power cones, on any back end.

`Backend.mixed_cones` returns a `MixedCones`. Each of its methods gives the symmetric blocks (free and nonnegative
entries, and second-order cones) to the back end's own kernels, `self.symmetric`. The nonsymmetric cones, whose three
entries each end the vector, go to a formula of `projection.py`, which computes on one cone.

A *block* is one free or nonnegative entry, or one cone. A vector has the shape (size,), or (size, n_problems) in a
batch. Π is the projection onto the product of cones, and V is its generalised Jacobian. A `SpectralMatrix` such as V is
block diagonal, and is stored as the eigenvalues `eig_plus`, `eig_minus` and `eig_mid` of each block, with the unit
eigenvectors u₊ and u₋ of the first two. A second-order cone's eigenvectors follow from its tail of `tail_vector` and
from `inverse_tail_norm`. Those of the nonsymmetric cones are the two rows of `nonsymmetric_eigenvectors`.

The base class `SplitCones` provides the views that formulas take (`nonsymmetric_entries` of a vector, and
`nonsymmetric_fields` of a matrix), a matrix's `symmetric_part`, and the method
`map_each_kind(formula, inputs, outputs, *scalars)`, which runs a formula on all nonsymmetric cones. Its
`apply_nonsymmetric(matrix, v, out)` writes matrix·v on those cones alone. That method and `nonsymmetric_entries` use
the last 3·n_nonsymmetric entries of an array, so they take either a whole vector or only that end.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..aliases import Array, Product
from ..cone_layout import ConeLayout
from ..protocol import ConeKernels, MatrixKernels
from ..spectral import InteriorKernels, SpectralMatrix
from ..unfused import unfused_normal_product
from . import barrier, projection
from .interior import MixedInterior
from .split import SplitCones


def _slope(ops: Any, moved: Array, projected: Array, d: Array) -> tuple:
    """Return ⟨moved − projected, d⟩. `Backend.evaluate` makes this one kernel."""
    return (ops.dot(moved - projected, d),)


class MixedCones(SplitCones):
    """The `ConeKernels` of a product of symmetric and nonsymmetric cones."""

    def __init__(self, backend: Any, layout: ConeLayout) -> None:
        super().__init__(backend, layout)
        # The formulas project onto the cones themselves for 1, and onto their duals for −1. `layout.is_dual` says that
        # this product has the duals of the exponential and power cones.
        self._sign = -1.0 if layout.is_dual else 1.0

    @cached_property
    def _as_second_order(self) -> ConeKernels:
        """Kernels that treat every cone as a second-order one, for operations that depend only on the blocks' sizes."""
        return self.backend.cones(self.free, self.nonneg, self.sizes)

    @property
    def heads(self) -> Array:
        return self._as_second_order.heads

    @property
    def block_of_row(self) -> Array:
        return self._as_second_order.block_of_row

    def tail_dots(self, u: Array, v: Array) -> Array:
        return self._as_second_order.tail_dots(u, v)

    def broadcast_block_max(self, sizes: Array) -> Array:
        return self._as_second_order.broadcast_block_max(sizes)

    def _project_nonsymmetric(self, w: Array, out: Array) -> None:
        """Write Π(w) on the nonsymmetric cones to the end of `out`."""
        inputs = [self.nonsymmetric_entries(w)]
        self.map_each_kind(projection.project, inputs, [self.nonsymmetric_entries(out)], self._sign)

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        """Write Π(w) to `out`. A `jacobian`, which must come from `empty_jacobian(w)`, receives scale·V.

        `empty_jacobian` makes w its `tail_vector`, and gives it room for the nonsymmetric cones' eigenvectors.
        """
        end = self.symmetric.size
        if end:
            symmetric_jacobian = None if jacobian is None else self.symmetric_part(jacobian)
            self.symmetric.project(w[:end], out[:end], symmetric_jacobian, scale)
        if jacobian is None:
            self._project_nonsymmetric(w, out)
        else:
            inputs = [self.nonsymmetric_entries(w)]
            outputs = [self.nonsymmetric_entries(out), *self.nonsymmetric_fields(jacobian)]
            self.map_each_kind(projection.project_with_jacobian, inputs, outputs, self._sign, float(scale))

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        """Write matrix·v to `out`."""
        end = self.symmetric.size
        if end:
            self.symmetric.apply(self.symmetric_part(matrix), v[:end], out[:end])
        self.apply_nonsymmetric(matrix, v, out)

    def apply_rows(self, matrix: SpectralMatrix, rows: Array) -> Array:
        """Return matrix·rows, for a dense C-ordered `rows` of shape (size, n_columns)."""
        out = self.backend.xp.empty(rows.shape)
        end = self.symmetric.size
        if end:
            out[:end] = self.symmetric.apply_rows(self.symmetric_part(matrix), rows[:end])
        if out.size:  # `rows` may have no columns
            self.apply_nonsymmetric(matrix, rows, out)
        return out

    def apply_stacked(self, matrix: SpectralMatrix, stack: Array) -> Array:
        """For a batch, return out[k] = (problem k's `matrix`)·stack[k], of shape (n_problems, size, n_columns).

        `stack` has that shape too, or a first axis of length 1 if all problems share one dense matrix.
        """
        xp = self.backend.xp
        end = self.symmetric.size
        n_problems = matrix.eig_mid.shape[1]
        out = xp.empty((n_problems, *stack.shape[1:]))
        batch_kernels: Any = self.symmetric  # only the kernels of a batch have `apply_stacked`
        # Without symmetric blocks these slices are empty, which this plain array code allows.
        out[:, :end] = batch_kernels.apply_stacked(self.symmetric_part(matrix), stack[:, :end])
        # A formula needs the problems along the last axis, so the stack is transposed and multiplied column by column.
        # A shared stack then has a last axis of length 1, which a formula takes to stand for all problems.
        columns = xp.ascontiguousarray(stack[:, end:].T)
        products = xp.empty((stack.shape[2], self.size - end, n_problems))
        for column, product in zip(columns, products, strict=True):
            self.apply_nonsymmetric(matrix, column, product)
        out[:, end:] = products.T
        return out

    def eigenvectors(self, matrix: SpectralMatrix) -> tuple[Array, Array]:
        """Return √2·u₊ and √2·u₋ of all cones, each as one vector of shape (size,).

        The factor √2 is the convention of the second-order cones, on which these vectors are (1, ±tail/‖tail‖).
        """
        xp = self.backend.xp
        plus, minus = self.symmetric.eigenvectors(self.symmetric_part(matrix))
        assert matrix.nonsymmetric_eigenvectors is not None
        nonsymmetric = math.sqrt(2.0) * matrix.nonsymmetric_eigenvectors
        return xp.concatenate((plus, nonsymmetric[0])), xp.concatenate((minus, nonsymmetric[1]))

    def line_search_derivative(self, w: Array, d: Array) -> Callable[[float], float]:
        """Return t ↦ ⟨Π(w + t·d) − Π(w), d⟩, the cones' part of the derivative in the Newton method's line search.

        The nonsymmetric cones have no closed form, so they are projected again for each t.
        """
        backend = self.backend
        end = self.symmetric.size
        symmetric_derivative = self.symmetric.line_search_derivative(w[:end], d[:end]) if end else None
        nonsymmetric_w = w[end:]
        nonsymmetric_d = d[end:]
        projected_at_0, projected_at_t = backend.xp.empty((2, self.size - end))
        # Both buffers hold only the nonsymmetric end of a vector, and every call of `derivative` reuses the second.
        self._project_nonsymmetric(nonsymmetric_w, projected_at_0)

        def derivative(t: float) -> float:
            """Return ⟨Π(w + t·d) − Π(w), d⟩."""
            # `linear_combinations` returns Σ weight·vector for each list of pairs, so this is w + t·d.
            (point,) = backend.linear_combinations([(1.0, nonsymmetric_w), (t, nonsymmetric_d)])
            self._project_nonsymmetric(point, projected_at_t)
            symmetric_term = 0.0 if symmetric_derivative is None else symmetric_derivative(t)
            (nonsymmetric_term,) = backend.evaluate(_slope, projected_at_t, projected_at_0, nonsymmetric_d)
            return symmetric_term + nonsymmetric_term

        return derivative

    def normal_product(self, matrix: MatrixKernels, jacobian: SpectralMatrix) -> Product:
        """Return x ↦ A'VAx for A = `matrix`, as three products. The fused kernels know only symmetric cones."""
        return unfused_normal_product(matrix, self, jacobian)

    def normal_diagonal(self, matrix: Any) -> Callable[[SpectralMatrix], Array]:
        """Return V ↦ the diagonal of A'VA for the sparse A = `matrix`, which serves as a preconditioner.

        On the nonsymmetric cones V is replaced by its diagonal, which is exact unless a column of A has two entries in
        one such cone. Each of their rows then acts as a second-order cone of size 1, so the back end's kernel for
        symmetric cones does the work.
        """
        xp = self.backend.xp
        n_rows = 3 * self.n_nonsymmetric
        sizes = np.concatenate((self.layout.soc, np.ones(n_rows, np.int64)))
        # The same map for the product that has the second-order cones `layout.soc`, and then these cones of size 1.
        symmetric_diagonal = ConeLayout(self.free, self.nonneg, sizes).kernels_on(self.backend).normal_diagonal(matrix)

        def diagonal(jacobian: SpectralMatrix) -> Array:
            """Return the diagonal of A'VA, with each nonsymmetric row i as a cone whose eigenvalues are all V[i, i]."""
            v_diagonal = xp.empty(n_rows)  # receives V[i, i], by one formula for both kinds of cone
            outputs = [self.nonsymmetric_entries(v_diagonal)]
            self.backend.map_nonsymmetric(projection.diagonal, self.nonsymmetric_fields(jacobian), outputs)
            symmetric = self.symmetric_part(jacobian)
            # A cone of size 1 has no tail. So its `inverse_tail_norm` is 0, and its entry of `tail_vector` has no
            # effect.
            row_by_row = SpectralMatrix(
                eig_mid=xp.concatenate((symmetric.eig_mid, v_diagonal)),
                eig_plus=xp.concatenate((symmetric.eig_plus, v_diagonal)),
                eig_minus=xp.concatenate((symmetric.eig_minus, v_diagonal)),
                tail_vector=jacobian.tail_vector,
                inverse_tail_norm=xp.concatenate((symmetric.inverse_tail_norm, xp.zeros(n_rows))),
            )
            return symmetric_diagonal(row_by_row)

        return diagonal

    def central_point(self) -> Array:
        """Return the point s = y of the central path for μ = 1."""
        point = self.backend.xp.empty(self.size)
        point[: self.symmetric.size] = self.symmetric.central_point()
        self.map_each_kind(barrier.central_point, [], [self.nonsymmetric_entries(point)])
        return point

    def interior_kernels(self) -> InteriorKernels:
        # Its scaling is a `MixedScaling`, which has the fields of a `NesterovToddScaling` that callers read.
        return cast(InteriorKernels, MixedInterior(self))
