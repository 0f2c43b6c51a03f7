"""Anderson acceleration of the outer iteration."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from ..backends import Array, Backend

# Each iterate kept costs three vectors, and more than this many gain nothing: the active cones change meanwhile.
MEMORY = 4
# Added to the steps' Gram matrix, relative to the last step's square. It keeps the weights below about 100.
DAMPING = 1e-4


class AndersonAcceleration:
    """Mixes the last iterates with the weights, of sum 1, that make the same mix of their steps shortest."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._past: deque[tuple[Array, Sequence[Array]]] = deque(maxlen=MEMORY)
        self._gram = np.zeros((MEMORY, MEMORY))  # of the steps, the newest first

    def restart(self) -> None:
        self._past.clear()

    def extrapolate(self, step: Array, iterate: Sequence[Array]) -> Sequence[Array]:
        """Take the vectors of an iterate and the step that led to it, and return the vectors to go on from."""
        self._past.appendleft((step, iterate))
        count, gram = len(self._past), self._gram
        gram[1:, 1:] = gram[:-1, :-1].copy()
        gram[0, :count] = gram[:count, 0] = self._backend.dots(*((step, earlier) for earlier, _ in self._past))
        if count == 1 or not gram[0, 0] > 0:
            return iterate
        weights = np.linalg.lstsq(gram[:count, :count] / gram[0, 0] + DAMPING * np.eye(count), np.ones(count))[0]
        histories = zip(*(vectors for _, vectors in self._past), strict=True)
        shares = (weights / weights.sum()).tolist()
        return self._backend.linear_combinations(*(list(zip(shares, history, strict=True)) for history in histories))
