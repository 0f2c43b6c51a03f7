"""A Lasso's data when the caller's matrix X₀, of shape (n, p), is a `LinearOperator`, known only by its products.

The solver sees X = diag(√s)·(X₀ − 1·means'), where s are the sample weights (`row_scales` is √s) and the means are 0
without an intercept. A column costs one product with a unit vector. The working set stores its columns while they are
few, and after that works with the whole operator.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ....backends import Array, Backend
from ....backends.blas_threads import blas_threads
from ....operators import CallerOperator, Operator, ScaledOperator
from .base import UntiledDesign

# An operator's columns are computed and stored while they have no more entries than this.
OPERATOR_ENTRIES = 1 << 24


class OperatorDesign(UntiledDesign):
    """A caller's operator. All vectors are on the back end of the call, and `centred` asks for an intercept."""

    def __init__(self, X: Any, y: Any, backend: Backend, centred: bool) -> None:
        super().__init__(X, y, call_backend=backend, vector_backend=backend, centred=centred)
        self._transpose = CallerOperator(backend, X, "X", transposed=True)  # X₀'

    def _apply(self, vector: Array, transposed: bool) -> Array:
        """Return X₀·vector, or X₀'·vector, as a new array. The caller's code gets a copy, which it may overwrite."""
        # The caller's code runs with the BLAS threads that the caller set up, not the few that the solver uses.
        with blas_threads(math.inf):
            # The stored operator is X₀', so the flag is reversed.
            return self._transpose.product(vector.copy(), transposed=not transposed).astype(np.float64)

    def _raw_products(self, vector: Array) -> Array:
        return self._apply(vector, transposed=True)

    def _not_finite_error(self) -> ValueError:
        return ValueError("X must be finite, but its product with y is not")

    def columns(self, features: Array) -> Array:
        """Return these columns of X, centred and weighted, as the rows of a dense matrix, by one product for each.

        Column j is √s∘(X₀eⱼ − means[j]), for the unit vector eⱼ. The result has the shape (len(features), n).
        """
        xp = self.vector_backend.xp
        rows = xp.empty((len(features), self.n_samples))
        unit_vector = xp.zeros(self.n_features)
        for row, feature in zip(rows, features.tolist(), strict=True):
            unit_vector[feature] = 1.0
            row[:] = self._times_row_scales(self._apply(unit_vector, transposed=False) - self.means[feature])
            unit_vector[feature] = 0.0
        return rows

    def can_store_columns(self, n_columns: int) -> bool:
        return n_columns * self.n_samples <= OPERATOR_ENTRIES

    def transposed_operator(self) -> Operator:
        """Return X₀'·diag(√s), which is X' without the centring."""
        if self.row_scales is None:
            return self._transpose
        return ScaledOperator(self.vector_backend.xp.ones(self.n_features), self._transpose, self.row_scales)
