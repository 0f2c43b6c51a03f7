"""CVXPY models in which one atom binds at a known size, with a linear bound just beyond it or just before it."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np


def _covariance(rng, count):
    factor = rng.standard_normal((count, count)) * rng.uniform(0.01, 0.3, count)
    return factor @ factor.T + 1e-4 * np.eye(count)


# Each gives an atom of x, a vector c, and a direction d such that c'x is extreme on the atom's level set at each
# multiple of d. `rising` atoms are convex and grow along d, so they bound c'x above. The others bound it below.
def _scalar(atom):
    return lambda rng, x: (atom(rng, x[0]), np.eye(x.size)[0], np.eye(x.size)[0])


def _sum_squares(rng, x):
    c = rng.uniform(0.5, 2, x.size)
    return cp.sum_squares(x), c, c


def _quad_form(rng, x):
    c, covariance = rng.uniform(0.02, 0.1, x.size), _covariance(rng, x.size)
    return cp.quad_form(x, covariance), c, np.linalg.solve(covariance, c)


def _quad_over_lin(rng, x):
    c = rng.uniform(0.5, 2, x.size)
    return cp.quad_over_lin(x, 10 ** rng.uniform(-3, 3)), c, c


def _pnorm(rng, x):
    c, p = rng.uniform(0.5, 2, x.size), rng.choice([1.5, 3, 4])
    return cp.pnorm(x, p), c, c ** (1 / (p - 1))


def _geo_mean(rng, x):
    c = rng.uniform(0.5, 2, x.size)
    return cp.geo_mean(x), c, 1 / c


def _sum_of_roots(rng, x):
    c = rng.uniform(0.5, 2, x.size)
    return cp.sum(cp.sqrt(x)), c, c**-2


def _sum_of_reciprocals(rng, x):
    c = rng.uniform(0.5, 2, x.size)
    return cp.sum(cp.inv_pos(x)), c, c**-0.5


RISING = {
    "square": _scalar(lambda rng, x: cp.square(x)),
    "sum_squares": _sum_squares,
    "quad_form": _quad_form,
    "quad_over_lin": _quad_over_lin,
    "power": _scalar(lambda rng, x: cp.power(x, rng.choice([1.5, 2.5, 3, 4]))),
    "huber": _scalar(lambda rng, x: cp.huber(x, 10 ** rng.uniform(-2, 2))),
    "pnorm": _pnorm,
}
FALLING = {
    "sqrt": _scalar(lambda rng, x: cp.sqrt(x)),
    "inv_pos": _scalar(lambda rng, x: cp.inv_pos(x)),
    "low power": _scalar(lambda rng, x: cp.power(x, rng.choice([-2, -0.5, 0.25, 0.75]))),
    "geo_mean": _geo_mean,
    "roots": _sum_of_roots,
    "reciprocals": _sum_of_reciprocals,
}
ATOMS = RISING | FALLING


def _of_ratio(atom, low, high):
    """The atom is given a unit for x, of any size, and binds where x is between these multiples of it."""

    def make(rng, x):
        unit, axis = 10 ** rng.uniform(-6, 8), np.eye(x.size)[0]
        return atom(x[0], unit), axis, axis, unit * rng.uniform(low, high)

    return make


def _sum_of_logs(rng, x):
    c = rng.uniform(0.5, 2, x.size)
    return cp.sum(cp.log(x)), c, 1 / c


def _log_sum_exp(rng, x):
    unit, c = 10 ** rng.uniform(-6, 8), np.ones(x.size)
    return cp.log_sum_exp(x / unit), c, c, unit * rng.uniform(1, 20)


def _exact_pnorm(rng, x):
    c, p = rng.uniform(0.5, 2, x.size), rng.uniform(1.3, 5)
    return cp.pnorm(x, p, approx=False), c, c ** (1 / (p - 1))


def _exact_geo_mean(rng, x):
    c = rng.uniform(0.5, 2, x.size)
    return cp.geo_mean(x, approx=False), c, 1 / c


# These become exponential and power cones. Some choose the size of x themselves, as a fourth result.
RISING_TRIPLES = {
    "exp": _of_ratio(lambda x, unit: cp.exp(x / unit), 1, 21),
    "logistic": _of_ratio(lambda x, unit: cp.logistic(x / unit), 1, 30),
    "rel_entr": _of_ratio(cp.rel_entr, 2, 1000),
    "kl_div": _of_ratio(cp.kl_div, 2, 1000),
    "log_sum_exp": _log_sum_exp,
    "exact power": _scalar(lambda rng, x: cp.power(x, rng.uniform(1.1, 4), approx=False)),
    "exact pnorm": _exact_pnorm,
}
FALLING_NONSYMMETRIC = {
    "log": _scalar(lambda rng, x: cp.log(x)),
    "logs": _sum_of_logs,
    "decay": _of_ratio(lambda x, unit: cp.exp(-x / unit), 1, 14),
    "logistic tail": _of_ratio(lambda x, unit: cp.logistic(-x / unit), 1, 8),
    "exact low power": _scalar(lambda rng, x: cp.power(x, rng.choice([-2, -0.37, 0.2, 0.71]), approx=False)),
    "exact geo_mean": _exact_geo_mean,
}
NONSYMMETRIC_ATOMS = RISING_TRIPLES | FALLING_NONSYMMETRIC


class Model(NamedTuple):
    name: str
    problem: cp.Problem
    value: float | None  # None where no point is feasible

    def violation(self):
        """Return the largest amount by which a constraint, as the user wrote it, is broken, beside its constant."""
        sides = ((rule.args[0].value, rule.args[1].value) for rule in self.problem.constraints)
        return max(np.max((low - high) / np.maximum(abs(low), abs(high))) for low, high in sides)

    def outcome(self, **settings):
        """Solve, and return "right", "missed" for an honest failure, or "false"."""
        try:
            self.problem.solve(solver="GPUSOCP", **settings)
        except cp.SolverError:
            return "missed"
        status = self.problem.status
        if status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return "right" if status == cp.INFEASIBLE and self.value is None else "false"
        if self.value is None and status != cp.OPTIMAL_INACCURATE:
            return "false" if status == cp.OPTIMAL else "missed"
        violation = self.violation()
        if (
            self.value is not None
            and abs(self.problem.value - self.value) <= 1e-6 * abs(self.value)
            and violation < 2e-6
        ):
            return "right"
        return "false" if status == cp.OPTIMAL or (status == cp.OPTIMAL_INACCURATE and violation > 0.01) else "missed"


def atom_model(seed, atoms=ATOMS):
    """The atom binds at a size from 1e-6 to 1e9. It is a constraint, feasible or not, or the objective."""
    rng, name = np.random.default_rng(seed), list(atoms)[seed % len(atoms)]
    x = cp.Variable(rng.integers(2, 6))
    atom, c, direction, *own_size = atoms[name](rng, x)
    size, margin = 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-3, np.log10(0.5))
    size = own_size[0] if own_size else size
    x.value = size * direction / abs(direction).max()
    level, reach, sign = float(atom.value), float(c @ x.value), -1 if name in FALLING | FALLING_NONSYMMETRIC else 1
    x.value, form = None, rng.choice(["constraint", "infeasible", "objective"], p=[0.55, 0.3, 0.15])
    curved = atom <= level if atom.is_convex() else atom >= level

    def at_most(bound):
        return c @ x <= bound if sign > 0 else c @ x >= bound

    def at_least(bound):
        return c @ x >= bound if sign > 0 else c @ x <= bound

    label, beyond = f"{name}, {form} at {size:.0e}", reach * (1 + sign * margin)
    if form == "objective":
        objective = cp.Minimize(atom) if atom.is_convex() else cp.Maximize(atom)
        return Model(label, cp.Problem(objective, [at_least(reach), at_most(beyond)]), level)
    objective = cp.Maximize(c @ x) if sign > 0 else cp.Minimize(c @ x)
    if form == "infeasible":
        return Model(label, cp.Problem(objective, [curved, at_least(beyond)]), None)
    return Model(label, cp.Problem(objective, [curved, at_most(beyond)]), reach)


# Objectives to minimise, each given x and its size.
CURVED_COSTS = {
    "entropy": lambda x, size: -cp.sum(cp.entr(x)),
    "logarithms": lambda x, size: -cp.sum(cp.log(x)),
    "divergence": lambda x, size: cp.sum(cp.kl_div(x, size)),
    "log_sum_exp": lambda x, size: cp.log_sum_exp(x / size),
    "cubes": lambda x, size: cp.sum(cp.power(x, 3)),
    "roots": lambda x, size: -cp.sum(cp.sqrt(x)),
    "reciprocals": lambda x, size: cp.sum(cp.inv_pos(x)),
}


def infeasible_with_curved_cost(seed):
    """Bounds of unequal sizes keep a concave function of x just below a required level."""
    rng = np.random.default_rng(seed)
    name = list(CURVED_COSTS)[seed % len(CURVED_COSTS)]
    bounds = 10 ** (rng.uniform(-3, 6) + rng.uniform(-1.5, 1.5, rng.integers(2, 5)))
    x = cp.Variable(len(bounds), value=bounds)
    concave = [cp.sum(cp.log(x)), cp.geo_mean(x), cp.sum(cp.sqrt(x)), -cp.sum(cp.inv_pos(x))][rng.integers(4)]
    level = concave.value + 10 ** rng.uniform(-3.5, -1) * max(abs(concave.value), 1e-300)
    x.value = None
    cost = 10 ** rng.uniform(-4, 2) * CURVED_COSTS[name](x, bounds.mean())
    return Model(f"{name} at {bounds.max():.0e}", cp.Problem(cp.Minimize(cost), [x <= bounds, concave >= level]), None)
