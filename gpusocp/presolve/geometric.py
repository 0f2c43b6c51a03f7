"""Scaling that brings all the data as near to 1 as it can, in the sense of least squares on the logarithms.

This is the method of Curtis and Reid (1972), with the vectors and the quadratic's diagonal included. Unlike Ruiz's, its
result does not depend on the units in which the problem was written.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from ..algorithm.saddle import Saddle
from ..operators import Stored

# The factors need only be right to within a small multiple, and each step costs one pass over the pattern.
TOLERANCE, MAX_STEPS = 1e-5, 200
# A weak pull towards no scaling, which settles the factors that the data leaves open.
DAMPING = 1e-6


def geometric_factors(data: Saddle) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors of the rows, equal within each cone, and of the columns. The matrices must be explicit."""
    assert isinstance(data.A, Stored)
    blocks, owner, columns, to_host = data.cones.blocks, data.cones.layout.owner(), len(data.q), data.backend.to_host
    # The unknowns are the logarithms of the factors of the blocks, of the columns, and last of the objective.
    order, A = blocks + columns + 1, sp.coo_array(data.A.host)
    variables, objective = blocks + np.arange(columns), order - 1
    # Each datum is scaled by two factors, to these powers.
    groups = [(A.data, owner[A.row], 1, blocks + A.col, 1), (to_host(data.b), owner, 1, objective, 0)]
    groups.append((to_host(data.q), variables, 1, objective, 1))
    if data.P is not None:
        groups.append((to_host(data.P.diagonal()), variables, 2, objective, 1))
    if data.H is not None:
        groups.append((to_host(data.H.diagonal()), owner, 2, objective, -1))
    normal, rhs = DAMPING * sp.eye_array(order, format="csr"), np.zeros(order)
    for values, first, first_power, second, second_power in groups:
        kept = np.flatnonzero(values)
        indices = np.column_stack((first[kept], np.broadcast_to(second, values.shape)[kept])).reshape(-1)
        powers = np.tile([float(first_power), float(second_power)], len(kept))
        equations = sp.csr_array((powers, indices, np.arange(0, len(indices) + 1, 2)), shape=(len(kept), order))
        normal = normal + equations.T @ equations
        rhs -= equations.T @ np.log(np.abs(values[kept]))
    logs, _ = cg(normal, rhs, rtol=TOLERANCE, maxiter=MAX_STEPS, M=sp.diags_array(1.0 / normal.diagonal()))
    return np.exp(logs[owner]), np.exp(logs[variables])
