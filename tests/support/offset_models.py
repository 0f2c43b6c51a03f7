"""CVXPY models with closed forms, written about an origin that is 1e3 to 1e12 away from their features."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

import gpusocp.interfaces.cvxpy  # noqa: F401  (it registers the solver)
from tests.support.atom_models import ATOMS, FALLING, FALLING_NONSYMMETRIC, NONSYMMETRIC_ATOMS

EPSILON = np.finfo(float).eps
# Rounding the data and the answer moves each variable by a few units in the last place of its offset.
LAST_BITS = 4 * EPSILON
# Features are at least this many units in the last place of the offset, so that float64 can state the model.
LEAST_FEATURE = 1e3


def _linear(rng, x):
    c = rng.uniform(0.5, 2, x.size)
    return c @ x, c, c


def _largest_entry(rng, x):
    return cp.norm_inf(x), rng.uniform(0.5, 2, x.size), np.ones(x.size)


def _norm(rng, x):
    c = rng.uniform(0.5, 2, x.size)
    return cp.norm(x), c, c


OFFSET_ATOMS = ATOMS | {"linear": _linear, "norm_inf": _largest_entry, "norm": _norm}
ALL_ATOMS = OFFSET_ATOMS | NONSYMMETRIC_ATOMS


class OffsetModel(NamedTuple):
    name: str
    problem: cp.Problem
    value: float | None  # None where no point is feasible
    value_rounding: float  # how far the last bits of the offsets can move the objective
    c: np.ndarray
    local: cp.Expression  # the variables less their offsets
    bounds: tuple[float, float]  # c'local lies between these at every feasible point near the optimum
    bound_tolerance: float

    def outcome(self, **settings):
        """Solve, and return "right", "missed" for an honest failure, or "false"."""
        try:
            self.problem.solve(solver="GPUSOCP", **settings)
        except cp.SolverError:
            return "missed"
        status = self.problem.status
        if status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return "right" if status == cp.INFEASIBLE and self.value is None else "false"
        if self.value is not None:
            error = abs(self.problem.value - self.value)
            low, high = self.bounds
            is_feasible = low - self.bound_tolerance <= self.c @ self.local.value <= high + self.bound_tolerance
            if is_feasible and error <= 1e-6 * abs(self.value):
                return "right"
            if is_feasible and error <= self.value_rounding and status != cp.OPTIMAL:
                return "right"
        return "false" if status == cp.OPTIMAL else "missed"


def offset_model(seed, atoms=OFFSET_ATOMS):
    """An atom binds at a known size, with a linear bound just beyond or before it, as in `atom_model`.

    The offset is in the variables, in a variable that constraints fix, in the level of the atom, or in the objective.
    """
    rng = np.random.default_rng(seed)
    name = list(atoms)[seed % len(atoms)]
    count = rng.integers(2, 6)
    sign = -1 if name in FALLING | FALLING_NONSYMMETRIC else 1
    form = rng.choice(["constraint", "infeasible", "objective"], p=[0.5, 0.35, 0.15])
    place = rng.choice(["variables", "fixed variable", "level", "objective"], p=[0.55, 0.15, 0.15, 0.15])
    margin = 10 ** rng.uniform(-3, np.log10(0.5))
    atom_seed = rng.integers(2**32)

    # The closed form comes from the model without offsets.
    plain = cp.Variable(count)
    atom, c, direction, *own_size = atoms[name](np.random.default_rng(atom_seed), plain)
    size = own_size[0] if own_size else 10 ** rng.uniform(-3, 4)
    plain.value = size * direction / abs(direction).max()
    level = float(atom.value)
    reach = float(c @ plain.value)
    beyond = reach * (1 + sign * margin)

    feature = abs(level) if place == "level" else margin * min(size, abs(reach) / c.sum())
    largest = np.log10(feature * (margin if place == "level" else 1) / (LEAST_FEATURE * EPSILON))
    offset = 10 ** rng.uniform(3, np.clip(largest, 3, 12))
    offsets = offset * rng.uniform(0.5, 1, count) * rng.choice([-1, 1], count)
    x = cp.Variable(count)
    constraints = []
    local = x
    if place == "variables":
        local = x - offsets
    elif place == "fixed variable":
        origin = cp.Variable(count)
        constraints.append(origin == offsets)
        local = x - origin
    atom, *_ = atoms[name](np.random.default_rng(atom_seed), local)
    bound = level
    if place == "level":
        raised = cp.Variable()
        constraints.append(raised <= offset + level if atom.is_convex() else raised >= offset + level)
        bound = raised - offset

    sense = cp.Maximize if sign > 0 else cp.Minimize
    constraints.append(sign * c @ local >= sign * beyond if form == "infeasible" else sign * c @ local <= sign * beyond)
    if form == "objective":
        constraints.append(sign * c @ local >= sign * reach)
        sense = cp.Minimize if atom.is_convex() else cp.Maximize
        cost, value, limit = atom, level, beyond
    else:
        constraints.append(atom <= bound if atom.is_convex() else atom >= bound)
        cost, value, limit = c @ local, reach, reach
    if place == "objective":
        fixed = cp.Variable()
        constraints.append(fixed == offset)
        cost = cost + fixed - offset

    relative_rounding = LAST_BITS * offset / (feature if place == "level" else feature / margin)
    rounding = 30 * relative_rounding * abs(value) + (LAST_BITS * offset if place == "objective" else 0.0)
    bounds = (min(reach, beyond), max(reach, beyond)) if form == "objective" else sorted((limit, -sign * np.inf))
    return OffsetModel(
        f"{name}, {form} at {size:.0e}, offset {offset:.0e} in the {place}",
        cp.Problem(sense(cost), constraints),
        None if form == "infeasible" else value,
        rounding,
        c,
        local,
        bounds,
        (2e-6 + relative_rounding) * abs(reach),
    )
