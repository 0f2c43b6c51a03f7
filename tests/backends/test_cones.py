"""The cone kernels of every back end, against formulas written out one cone at a time."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp.backends import SpectralMatrix, get_backend
from gpusocp.backends.self_check import check_kernels
from tests.support.checks import host, project_soc

# Sizes on both sides of each point where a back end changes its method.
EDGE_SIZES = [1, 2, 3, 16, 17, 31, 32, 33, 128, 129, 512, 513, 1024, 1025, 2048, 2049]
LAYOUTS = {
    "empty": (0, 0, []),
    "linear": (1030, 1100, []),
    "one": (0, 0, [3]),
    "33": (0, 0, [3] * 33),
    "1025": (0, 0, [3] * 1025),
    "heads only": (0, 2, [1] * 1100),
    "pairs": (1, 0, [2, 1] * 40),
    "medium": (0, 0, [100] * 25),
    "huge": (0, 0, [50_000]),
    "mixed": (3, 7, [*np.random.default_rng(0).permutation(EDGE_SIZES * 3), *[4] * 300]),
}


class Case:
    """Cones on one back end, behind methods that take and return host arrays."""

    def __init__(self, backend, free, nonneg, sizes):
        self.backend = get_backend(backend)
        self.cones = self.backend.cones(free, nonneg, np.array(sizes, dtype=np.int64))
        self.free = free
        self.linear = free + nonneg
        self.size = free + nonneg + sum(sizes)
        self.bounds = list(pairwise(np.cumsum([self.linear, *sizes])))
        self.rng = np.random.default_rng(self.size)

    def vector(self):
        return self.rng.standard_normal(self.size)

    def point(self):
        """Return a point whose cones lie inside, in the polar cone and in neither, well away from the borders."""
        w = self.vector()
        w += 0.01 * np.sign(w)
        for k, (begin, end) in enumerate(self.bounds):
            w[begin] = [0.4, 1.5, -0.6, -1.5][k % 4] * (np.linalg.norm(w[begin + 1 : end]) or 1.0)
        return w

    def unset(self, size):
        return self.backend.xp.full(size, np.nan)

    def project(self, w, scale=1.0):
        w = self.backend.asarray(w)
        out = self.unset(self.size)
        eig_mid, eig_plus, eig_minus, inverse_tail_norm = (self.unset(self.cones.n_blocks) for _ in range(4))
        jacobian = SpectralMatrix(eig_mid, eig_plus, eig_minus, w, inverse_tail_norm)
        self.cones.project(w, out, jacobian, scale)
        return host(out), jacobian

    def apply(self, matrix, v):
        out = self.unset(self.size)
        self.cones.apply(matrix, self.backend.asarray(v), out)
        return host(out)

    def expected_projection(self, w):
        parts = [w[: self.free], np.maximum(w[self.free : self.linear], 0.0)]
        return np.concatenate(parts + [project_soc(w[begin:end]) for begin, end in self.bounds])


@pytest.fixture(params=LAYOUTS)
def case(backend, request):
    return Case(backend, *LAYOUTS[request.param])


def test_projection_matches_the_formula_with_and_without_a_jacobian(case):
    w = case.point()
    expected = case.expected_projection(w)
    assert_allclose(case.project(w)[0], expected, rtol=1e-12)
    out = case.unset(case.size)
    case.cones.project(case.backend.asarray(w), out)
    assert_allclose(host(out), expected, rtol=1e-12)


def test_moreau_decomposition(case):
    w = case.point() * 10.0 ** case.rng.integers(-6, 7)
    plus = case.project(w)[0]
    minus = case.project(-w)[0]
    minus[: case.free] = 0.0  # the dual of the free cone is {0}
    assert_allclose(plus - minus, w, rtol=1e-12)
    assert abs(plus @ minus) <= 1e-13 * (w @ w)


def test_jacobian_matches_finite_differences(case):
    w = case.point()
    v = case.vector()
    step = 1e-5
    scale = 2.5
    difference = (case.expected_projection(w + step * v) - case.expected_projection(w - step * v)) / (2 * step)
    assert_allclose(case.apply(case.project(w, scale)[1], v), scale * difference, atol=1e-6)


def test_apply_matches_the_eigenvectors_for_any_eigenvalues(case):
    tail_vector = case.vector()
    v = case.vector()
    eig_mid, eig_plus, eig_minus = case.rng.standard_normal((3, case.cones.n_blocks))
    eig_mid[::3] = 0.0  # which does not make a general block 0
    inverse_tail_norm = np.zeros_like(eig_mid)
    expected = np.zeros_like(v)
    expected[: case.linear] = eig_mid[: case.linear] * v[: case.linear]
    for k, (begin, end) in enumerate(case.bounds, case.linear):
        if end - begin == 1:
            expected[begin] = 0.5 * (eig_plus[k] + eig_minus[k]) * v[begin]
            continue
        inverse_tail_norm[k] = 1.0 / np.linalg.norm(tail_vector[begin + 1 : end])
        expected[begin:end] = eig_mid[k] * v[begin:end]
        for sign, eigenvalue in ((1.0, eig_plus[k]), (-1.0, eig_minus[k])):
            u = np.append(1.0, sign * inverse_tail_norm[k] * tail_vector[begin + 1 : end]) / np.sqrt(2)
            expected[begin:end] += (eigenvalue - eig_mid[k]) * (u @ v[begin:end]) * u
    matrix = SpectralMatrix(*map(case.backend.asarray, (eig_mid, eig_plus, eig_minus, tail_vector, inverse_tail_norm)))
    assert_allclose(case.apply(matrix, v), expected, atol=1e-12)


def test_tail_dots(case):
    u = case.vector()
    v = case.vector()
    expected = [0.0] * case.linear + [u[begin + 1 : end] @ v[begin + 1 : end] for begin, end in case.bounds]
    assert_allclose(host(case.cones.tail_dots(*map(case.backend.asarray, (u, v)))), expected, atol=1e-11)


@pytest.mark.parametrize("columns", [1, 5, 33])
def test_weighted_tail_sums(case, columns):
    weights = case.vector()
    rows = case.rng.standard_normal((case.size, columns))
    expected = np.reshape([weights[i + 1 : j] @ rows[i + 1 : j] for i, j in case.bounds], (-1, columns))
    assert_allclose(
        host(case.cones.weighted_tail_sums(*map(case.backend.asarray, (weights, rows)))), expected, atol=1e-11
    )


def test_the_line_search_derivative_matches_the_projections(case):
    w = case.point()
    d = case.vector()
    trial = case.cones.line_search_derivative(case.backend.asarray(w), case.backend.asarray(d))
    for t in (0.0, 1e-3, 1, 30.0):
        expected = (case.expected_projection(w + t * d) - case.expected_projection(w)) @ d
        assert trial(t) == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_100000_cones(backend):
    copies = 100_000
    case = Case(backend, 0, 0, [3] * copies)
    w = np.tile([0.0, 3.0, 4.0], copies)
    projection, jacobian = case.project(w)
    assert_allclose(projection, np.tile([2.5, 1.5, 2.0], copies), rtol=1e-14)
    assert_allclose(case.apply(jacobian, w), projection, rtol=1e-14)  # Π is homogeneous
    assert case.cones.line_search_derivative(jacobian.tail_vector, jacobian.tail_vector)(2.0) == pytest.approx(
        25.0 * copies, rel=1e-12
    )


@pytest.mark.parametrize("size", [3, 40, 300, 3000])
def test_tip_axis_and_borders(backend, size):
    w = np.zeros((5, size))
    w[:, :2] = [[0.0, 0.0], [2.0, 0.0], [-2.0, 0.0], [2.0, 2.0], [-2.0, 2.0]]
    projection, jacobian = Case(backend, 0, 0, [size] * 5).project(w.ravel(), scale=3)
    assert_array_equal(projection.reshape(5, size), w * np.array([[0], [1], [0], [1], [0]]))
    assert_array_equal(host(jacobian.eig_mid), [0, 3, 0, 3, 0])
    assert_array_equal(host(jacobian.eig_plus), [0, 3, 0, 3, 0])
    assert_array_equal(host(jacobian.eig_minus), [0, 3, 0, 0, 0])
    assert_array_equal(host(jacobian.inverse_tail_norm), [0, 0, 0, 0.5, 0.5])


@pytest.mark.parametrize("entry", [0, -1], ids=["head", "tail"])
@pytest.mark.parametrize("block", range(6))
def test_nan_spreads_through_its_own_block_and_no_further(backend, block, entry):
    case = Case(backend, 1, 1, [3, 40, 300, 3000])
    begin, end = [(0, 1), (1, 2), *case.bounds][block]
    inside = np.zeros(case.size, bool)
    inside[begin:end] = True
    clean = case.point()
    w = clean.copy()
    w[begin:end][entry] = np.nan
    assert_array_equal(np.isnan(case.project(w)[0]), inside)
    assert np.isnan(case.cones.line_search_derivative(case.backend.asarray(clean), case.backend.asarray(w))(1.0))


def test_self_check_passes(backend):
    checks = check_kernels(get_backend(backend))
    assert {"project", "sparse_products", "qmr"} <= {check.name for check in checks}
    assert [check for check in checks if not check.passed] == []


@pytest.mark.parametrize("fault", [1e-6, np.nan])
def test_self_check_names_a_wrong_kernel(fault):
    class Faulty(type(get_backend("numpy"))):
        def axpy(self, scale, x, out):
            out += (scale + fault) * x

    assert [check.name for check in check_kernels(Faulty()) if not check.passed] == ["vectors"]
