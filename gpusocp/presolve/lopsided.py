"""Rebalancing cones whose two halves differ by many orders.

A rotated cone says u·v ≥ ‖w‖², so dividing u and multiplying v by one factor leaves it unchanged. CVXPY writes squares,
roots, powers and reciprocals as plain cones with the head u + v and one more entry u − v. Where u is far larger than v,
as in x² ≤ t·1 at a large x, those two entries are nearly equal, and the Newton systems lose v.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import Point, Saddle
from ..backends import Array
from ..operators import Operator, Stored
from ..operators.terms import term_sizes

# Factors below this are not worth applying, and two balances that differ by less count as the same.
LEAST_FACTOR = 10.0
# A half that tends to exactly 0 would ask for any factor.
LARGEST_FACTOR = 1e50


class Balance(NamedTuple):
    """For each lopsided cone: its head's row, the row that pairs with it, and the logarithm of √(u/v)."""

    heads: np.ndarray
    partners: np.ndarray
    logs: np.ndarray
    is_plain: np.ndarray  # whether the two rows hold u + v and u − v, rather than u and v

    def differs_from(self, other: Balance | None, factor: float = LEAST_FACTOR) -> bool:
        if other is None:
            return bool((np.abs(self.logs) > np.log(factor)).any())
        rows, logs = np.concatenate((self.partners, other.partners)), np.concatenate((self.logs, -other.logs))
        return bool((np.abs(np.bincount(rows, logs)) > np.log(factor)).any())


def _share_a_variable(A: Operator, heads: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Tell u + v and u − v from a norm whose vector happens to lie along an axis."""
    if not isinstance(A, Stored):
        return A.backend.to_host(term_sizes(A, A.backend.xp.ones(A.shape[1])))[heads] > 0
    first, second = (abs(A.take_rows(A.backend.asarray(rows)).host) for rows in (heads, partners))
    return np.asarray((first * second).sum(axis=1)) > 0


def find_balance(data: Saddle, rotated: int, y: np.ndarray, s: np.ndarray) -> Balance:
    """Measure the cones, of which the last `rotated` are rotated ones, at a point or a ray."""
    linear, sizes, count = data.cones.linear, data.cones.layout.soc, len(data.cones.layout.soc)
    starts, owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(count), sizes)
    is_plain = np.arange(count) < count - rotated
    y, s = y[linear : linear + len(owner)], s[linear : linear + len(owner)]
    if not count:
        return Balance(starts, starts, np.zeros(0), is_plain)
    with np.errstate(all="ignore"):
        shares = np.add(*(np.nan_to_num(np.abs(v / v[starts][owner]), posinf=0.0) for v in (s, y)))
        shares[starts] = -1.0
        largest = np.flatnonzero(shares == np.maximum.reduceat(shares, starts)[owner])
        partners = np.where(is_plain, largest[np.searchsorted(largest, starts)], starts + 1)

        def log_ratios(v: np.ndarray) -> np.ndarray:
            head, partner, squares = v[starts], v[partners], v * v
            squares[starts] = squares[partners] = 0.0
            u, w = np.where(is_plain, head + partner, 2 * head), np.where(is_plain, head - partner, partner)
            # The smaller half may be lost to rounding, but the cone gives a bound on it, which is tight where it binds.
            larger = np.maximum(u, w)
            smaller = np.maximum(np.minimum(u, w), np.add.reduceat(squares, starts) / larger)
            return 0.5 * np.sign(u - w) * np.log(larger / smaller)

        # At a solution the halves of y are in the inverse ratio to those of s, so either tells, unless it is 0.
        estimates = np.array([log_ratios(s), -log_ratios(y)])
        is_known = np.isfinite(estimates)
        logs = np.where(is_known, estimates, 0.0).sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
    chosen = np.flatnonzero((np.abs(logs) > np.log(LEAST_FACTOR)) & (sizes > 2))
    if len(chosen):
        chosen = chosen[
            ~is_plain[chosen] | _share_a_variable(data.A, linear + starts[chosen], linear + partners[chosen])
        ]
    logs = np.clip(logs[chosen], -np.log(LARGEST_FACTOR), np.log(LARGEST_FACTOR))
    return Balance(linear + starts[chosen], linear + partners[chosen], logs, is_plain[chosen])


class Rebalancing:
    """The stage that applies a `Balance`. The halves are separated before they are scaled, so none is lost."""

    def __init__(self, data: Saddle, balance: Balance) -> None:
        backend = data.backend
        heads, partners, size = balance.heads[balance.is_plain], balance.partners[balance.is_plain], len(data.b)
        diagonal, weights, factors = np.ones((3, size))
        diagonal[partners], weights[heads], weights[partners] = -1.0, 0.5, 0.5
        pairs = sp.csr_array((np.ones(len(heads)), (heads, partners)), shape=(size, size))
        # Sums and differences, which applied twice give 1/weights. Powers of two scale without rounding.
        self._mix = sp.csr_array(sp.diags_array(diagonal) + pairs + pairs.T)
        factors[balance.partners] = np.exp2(np.rint(balance.logs / np.log(2)))
        factors[balance.heads] = 1.0 / factors[balance.partners]
        self._scale = sp.csr_array(self._mix @ sp.diags_array(weights * factors))
        self._mixer = backend.matrix(self._mix)
        self._forward, self._backward = backend.asarray(weights * factors), backend.asarray(weights / factors)
        self._xp = backend.xp

        def mapped(matrix: Operator, both_sides: bool) -> Operator:
            return matrix.mapped(self._mix, both_sides).mapped(self._scale, both_sides)

        H = None if data.H is None else mapped(data.H, True)
        self.data = replace(data, A=mapped(data.A, False), b=self.vectors(data.q, data.b)[1], H=H)

    def vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        return q, self._apply(self._forward, b)

    def _apply(self, factors: Array, v: Array) -> Array:
        halves, out = self._xp.empty(len(v)), self._xp.empty(len(v))
        self._mixer.matvec(v, halves)
        self._mixer.matvec(factors * halves, out)
        return out

    def lift(self, point: Point, ray: bool) -> Point:
        return Point(point.x, self._apply(self._forward, point.y), self._apply(self._backward, point.s))

    def lower(self, point: Point) -> Point:
        return Point(point.x, self._apply(self._backward, point.y), self._apply(self._forward, point.s))
