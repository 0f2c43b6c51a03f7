"""Anderson acceleration of the outer iteration of the augmented Lagrangian method, which is a fixed-point iteration."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from ..backends import Array, Backend

# Each iterate kept costs three vectors, and more than this many gain nothing, because the active cones change
# meanwhile.
MEMORY = 4
# This is added to the diagonal of the Gram matrix, relative to the last step's square. It keeps weights below about
# 100.
DAMPING = 1e-4


class AndersonAcceleration:
    """Replaces an iterate by Σ αᵢ·iterateᵢ over the last `MEMORY` iterates.

    The weights α have the sum 1 and minimise ‖Σ αᵢ·stepᵢ‖, where stepᵢ is the step that led to iterateᵢ. With the Gram
    matrix G of the steps, α is proportional to G⁻¹·1.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._history: deque[tuple[Array, Sequence[Array]]] = deque(maxlen=MEMORY)  # (step, iterate), newest first
        self._gram = np.zeros((MEMORY, MEMORY))  # on the host, in the same order

    def restart(self) -> None:
        self._history.clear()

    def extrapolate(self, step: Array, iterate: Sequence[Array]) -> Sequence[Array]:
        """Record an iterate, given as its vectors such as (x, y), and its step. Return the vectors to go on from.

        `step` may be that of one vector alone, such as y, and the weights fitted to it are then applied to all the
        vectors. That suffices because x enters the next subproblem only as its start and through the proximal term.
        The arrays are kept without a copy, so the caller must not change them.
        """
        self._history.appendleft((step, iterate))
        count = len(self._history)

        # The earlier steps move one place down, so only the first row and column are new.
        gram = self._gram
        gram[1:, 1:] = gram[:-1, :-1].copy()
        new_products = self._backend.dots(*((step, earlier) for earlier, _ in self._history))
        gram[0, :count] = new_products
        gram[:count, 0] = new_products
        # One iterate leaves nothing to combine, a step of 0 is at the fixed point already, and NaN gives no weights.
        if count == 1 or not gram[0, 0] > 0:
            return iterate

        damped_gram = gram[:count, :count] / gram[0, 0] + DAMPING * np.eye(count)
        # Beside much longer earlier steps the damping is lost to rounding, so the matrix can still be singular.
        unnormalised = np.linalg.lstsq(damped_gram, np.ones(count))[0]
        weights = (unnormalised / unnormalised.sum()).tolist()
        # One weighted sum for each of the iterate's vectors, over that vector's past values. `linear_combinations`
        # returns Σ weight·vector for each list of such pairs.
        past_values = zip(*(vectors for _, vectors in self._history), strict=True)
        sums = [list(zip(weights, values, strict=True)) for values in past_values]
        return self._backend.linear_combinations(*sums)
