"""The variables of two small MATLAB files: a SeDuMi problem and a Maros-Mészáros quadratic program."""

import numpy as np
import scipy.sparse as sp

A = np.arange(16.0).reshape(2, 8)


SEDUMI = {"A": sp.csc_array(A), "b": [1.0, 2.0], "c": np.arange(8.0), "K": {"f": 1, "l": 1, "q": [3], "r": [3], "s": 0}}


# min x₀² + x₁² + 5 with x₀ + x₁ = 2, x₀ ≥ 1.5, −3 ≤ x₁ ≤ 3 and one unbounded row.
QP = {
    "P": 2 * sp.eye_array(2, format="csc"),
    "q": [0, 0],
    "r": 5,
    "A": sp.csc_array([[1.0, 1], [1, 0], [0, 1], [1, -1]]),
    "l": [2, 1.5, -3, -np.inf],
    "u": [2, np.nextafter(1e20, 0), 3, 1e20],
}
