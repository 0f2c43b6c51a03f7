"""The kernels of the exponential and power cones, against their definitions."""

from itertools import product

import numpy as np
import pytest

from gpusocp.backends import ConeLayout, get_backend
from tests.support.checks import host
from tests.support.nonsymmetric import is_member, is_near

norm = np.linalg.norm
EXPONENTS = np.array([0.01, 0.05, 0.3, 0.5, 0.83, 0.95, 0.99])
pytestmark = [pytest.mark.parametrize("dual", [False, True]), pytest.mark.parametrize("kind", ["exp", "power"])]


class Case:
    """Cones of one kind, whose vectors go in and come out as host arrays with a row for each cone."""

    def __init__(self, backend, kind, dual, count):
        self.backend = get_backend(backend)
        self.dual = dual
        self.alpha = None if kind == "exp" else np.random.default_rng(1).choice(EXPONENTS, count)
        sizes = {"exp": count} if kind == "exp" else {"power": self.alpha}
        self.cones = ConeLayout(0, 0, np.zeros(0, int), is_dual=dual, **sizes).kernels_on(self.backend)

    def vector(self, rows):
        return self.backend.asarray(np.ravel(rows))

    def project(self, rows):
        w = self.vector(rows)
        out = self.backend.xp.empty(len(w))
        jacobian = self.cones.empty_jacobian(w)
        self.cones.project(w, out, jacobian)
        return host(out).reshape(-1, 3), jacobian

    def times(self, matrix, rows):
        out = self.backend.xp.empty(self.cones.size)
        self.cones.apply(matrix, self.vector(rows), out)
        return host(out).reshape(-1, 3)

    def inside(self, rng, dual, depth):
        """Return points at about this relative depth in the cone or its dual."""
        u = np.exp(rng.normal(0, 2, len(depth)))
        v = np.exp(rng.normal(0, 2, len(depth)))
        fraction = 1 - depth
        if self.alpha is not None:
            mean = u**self.alpha * v ** (1 - self.alpha) * rng.choice([-1, 1], len(depth))
            return (
                np.c_[self.alpha * u, (1 - self.alpha) * v, fraction * mean] if dual else np.c_[u, v, fraction * mean]
            )
        return np.c_[-u, -u * (1 + np.log(fraction * v / u)), v] if dual else np.c_[u * np.log(fraction * v / u), u, v]


def hard_points(rng, count):
    """Return points with a row for each cone: a grid of extreme sizes and signs, and random ones over many scales."""
    sizes = [0.0, 1e-30, 1e-16, 1e-8, 0.04, 1.0, 3.0, 11.0, 1e8, 1e30]
    grid = list(product([*sizes, *(-size for size in sizes[1:])], repeat=3))
    spread = [rng.standard_normal((count, 3)) * 10 ** rng.uniform(-top, top, (count, 3)) for top in (0, 2, 8, 30)]
    return np.concatenate([grid, *spread])


def assert_moreau(case, w):
    """Check that p = Π(w) is in the cone, p − w is in its dual and orthogonal to p, and the Jacobian is consistent."""
    p, jacobian = case.project(w)
    size = norm(w, axis=1)
    assert is_near(p, case.alpha, case.dual, 1e-12 * size).all()
    assert is_near(p - w, case.alpha, not case.dual, 1e-12 * size).all()
    assert (abs((p * (p - w)).sum(axis=1)) <= 1e-12 * size**2).all()
    eig_mid, eig_plus, eig_minus = map(host, jacobian.eigenvalues)
    assert (
        (eig_minus >= 0)
        & (eig_minus <= eig_mid)
        & (eig_mid <= eig_plus)
        & (eig_plus <= 1)
        & ((eig_mid > 0) == (eig_plus > 0))
    ).all()
    assert (norm(case.times(jacobian, w) - p, axis=1) <= 1e-12 * size).all()  # the projection is homogeneous


def test_moreau_at_every_scale(backend, kind, dual):
    w = hard_points(np.random.default_rng(0), 2000)
    assert_moreau(Case(backend, kind, dual, len(w)), w)


def test_moreau_on_and_beside_the_boundaries(backend, kind, dual):
    rng = np.random.default_rng(0)
    case = Case(backend, kind, dual, 2000)
    depth = rng.choice([-1e-6, -1e-11, -1e-15, 0, 1e-15, 1e-11], 2000)
    assert_moreau(case, case.inside(rng, dual, depth))
    assert_moreau(case, -case.inside(rng, not dual, depth))


def test_jacobians_match_differences(backend, kind, dual):
    rng = np.random.default_rng(0)
    case = Case(backend, kind, dual, 1000)
    w, d = rng.standard_normal((2, 1000, 3))
    w *= 10 ** rng.uniform(-1, 1, w.shape)
    differences = (case.project(w + 1e-7 * d)[0] - case.project(w - 1e-7 * d)[0]) / 2e-7
    assert abs(case.times(case.project(w)[1], d) - differences).max() < 1e-6


def test_nan_propagates(backend, kind, dual):
    projected, _ = Case(backend, kind, dual, 4).project(np.r_[np.where(np.eye(3), np.nan, 1.0), [[0.0, 0, 0]]])
    assert np.isnan(projected[:3]).any(axis=1).all() and not projected[3].any()


def test_the_interior_scaling_maps_y_to_s_and_steps_end_near_the_boundary(backend, kind, dual):
    rng = np.random.default_rng(0)
    case = Case(backend, kind, dual, 500)
    y, s = (case.inside(rng, side, 10 ** rng.uniform(-5, -0.1, 500)) for side in (dual, not dual))
    kernels = case.cones.interior_kernels()
    scaling = kernels.nesterov_todd(case.vector(s), case.vector(y))
    forward = case.times(scaling.W, y)
    backward = case.times(scaling.W.map(lambda value: 1 / value), s)
    assert (norm(forward - backward, axis=1) <= 1e-6 * norm(forward, axis=1)).all()
    ds, dy = (v * rng.standard_normal(v.shape) for v in (s, y))
    steps = 1 / host(kernels.scale_step(scaling, case.vector(ds), case.vector(dy))[2])[:, None]

    def stays(fraction):
        return is_member(s + fraction * steps * ds, case.alpha, not dual) & is_member(
            y + fraction * steps * dy, case.alpha, dual
        )

    assert stays(0.999).all() and not stays(1.112)[steps[:, 0] < 0.9].any()


def test_the_centre_is_its_own_target(backend, kind, dual):
    case = Case(backend, kind, dual, 20)
    middle = case.cones.central_point()
    kernels = case.cones.interior_kernels()
    target = kernels.centring_correction(kernels.nesterov_todd(middle, middle), 0.0 * middle, 0.0 * middle, 1.0)
    np.testing.assert_allclose(host(target), host(middle), atol=1e-8)
