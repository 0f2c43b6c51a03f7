"""The matrix, vector and Krylov kernels of every back end, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal

from gpusocp.backends import SpectralMatrix, get_backend
from gpusocp.backends.dense import pivoted_cholesky
from tests.support.checks import host

DENSE_SHAPES = [(0, 3), (3, 0), (1, 1), (33, 31), (20_000, 3), (2, 20_000), (1100, 70), (40, 1024), (40, 1025)]
ROW_LENGTHS = {
    "no rows": [],
    "empty rows": [0] * 2100,
    "short": [3, 0, 1] * 700,
    "one long": [6000],
    "mixed": [0, 1, 16, 17, 128, 129, 0, 512, 513, 1024, 1025, 5000, 2, 2049, *[5] * 300, 0],
}
STEPS = {"cg": ["cg_step"], "qmr": ["qmr_step"], "bicgstab": ["bicgstab_first_half", "bicgstab_second_half"]}


@pytest.fixture
def kernels(backend):
    return get_backend(backend)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def applied(kernels, product, x, size):
    """Return product(x) on the host. The output starts as NaN, so an entry that is not written shows."""
    out = kernels.xp.full(size, np.nan)
    product(kernels.asarray(x), out)
    return host(out)


def assert_products(kernels, rng, given, matrix):
    """Check the back end's products with `given`, and with its transpose, against those with `matrix`."""
    wrapped = kernels.matrix(given)
    rows, columns = matrix.shape
    x = rng.standard_normal(columns)
    y = rng.standard_normal(rows)
    forward = applied(kernels, wrapped.matvec, x, rows)
    backward = applied(kernels, wrapped.rmatvec, y, columns)
    assert tuple(wrapped.shape) == matrix.shape
    assert_allclose(forward, matrix @ x, atol=1e-11)
    assert_allclose(backward, matrix.T @ y, atol=1e-11)
    assert y @ forward == pytest.approx(backward @ x, rel=1e-10)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("shape", DENSE_SHAPES, ids=str)
def test_dense_products(kernels, to_backend, rng, shape, order):
    matrix = np.asarray(rng.standard_normal(shape), order=order)
    assert_products(kernels, rng, matrix, matrix)
    assert_products(kernels, rng, to_backend(matrix), matrix)


@pytest.mark.parametrize("transposed, index", [(False, np.int32), (True, np.int64)], ids=["csr32", "csc64"])
@pytest.mark.parametrize("pattern", ROW_LENGTHS)
def test_sparse_products(kernels, rng, pattern, transposed, index):
    lengths = ROW_LENGTHS[pattern]
    width = 6000
    columns = np.concatenate([[], *(np.sort(rng.choice(width, length, replace=False)) for length in lengths)])
    arrays = (rng.standard_normal(len(columns)), columns.astype(index), np.cumsum([0, *lengths]).astype(index))
    matrix = sp.csr_array(arrays, shape=(len(lengths), width))
    matrix = matrix.T if transposed else matrix
    assert_products(kernels, rng, matrix, matrix)


@pytest.mark.parametrize("layout", [sp.csr_array, np.ascontiguousarray, np.asfortranarray])
@pytest.mark.parametrize("heads", [[0.3, -2.0, 2.0], [-2.0, 0.3], [-2.0]], ids=["some", "others", "none"])
def test_normal_product(kernels, rng, layout, heads):
    sizes = np.array([3, 40, 1, 1500, 200, 2, 1100, *[3] * 50])
    cones = kernels.cones(0, 20, sizes)
    xp = kernels.xp
    w = -np.abs(rng.standard_normal(cones.size))
    w[:20] *= -np.resize(heads, 20)
    w[cones.starts[:-1]] = np.resize(heads, len(sizes)) * np.sqrt(sizes)
    eig_mid, eig_plus, eig_minus, inverse_tail_norm = (xp.zeros(cones.n_blocks) for _ in range(4))
    jacobian = SpectralMatrix(eig_mid, eig_plus, eig_minus, kernels.asarray(w), inverse_tail_norm)
    cones.project(jacobian.tail_vector, xp.empty(cones.size), jacobian, 2.0)
    matrix = rng.standard_normal((cones.size, 9)) * (rng.random((cones.size, 9)) < np.linspace(0, 1, 9))
    product = kernels.normal_product(kernels.matrix(layout(matrix)), cones, jacobian)
    for x in rng.standard_normal((2, 9)):
        weighted = applied(kernels, lambda v, out: cones.apply(jacobian, v, out), matrix @ x, cones.size)
        assert_allclose(applied(kernels, product, x, 9), matrix.T @ weighted, rtol=1e-12, atol=1e-11)


@pytest.mark.parametrize("shape", [*DENSE_SHAPES, (0, 3000), (300, 257), (40, 2048), (40, 2049)], ids=str)
def test_low_rank_product(kernels, rng, shape):
    rows = rng.standard_normal(shape)
    weights = rng.standard_normal(shape[0])
    x = rng.standard_normal(shape[1])
    product = kernels.low_rank_product(kernels.asarray(rows), kernels.asarray(weights))
    assert_allclose(applied(kernels, product, x, shape[1]), rows.T @ (weights * (rows @ x)), rtol=1e-12, atol=1e-10)


@pytest.mark.parametrize("size", [0, 1, 1025, 1_100_000])
def test_axpy(kernels, size):
    out = kernels.xp.ones(size)
    kernels.axpy(-2, kernels.asarray(np.arange(size, dtype=float)), out)
    assert_array_equal(host(out), 1.0 - 2.0 * np.arange(size))


def test_dots_of_any_number_and_lengths(kernels, rng):
    pairs = [rng.standard_normal((2, size)) for size in (5, 0, 300_000, 1, 1025, 33)]
    pairs[3][0, 0] = np.nan
    for count in (0, 1, 4, 6):
        dots = kernels.dots(*(tuple(map(kernels.asarray, pair)) for pair in pairs[:count]))
        assert all(type(dot) is float for dot in dots)
        assert_allclose(dots, [u @ v for u, v in pairs[:count]], atol=1e-10)


class System:
    """A well-conditioned tridiagonal system, which is symmetric unless it is for BiCGSTAB."""

    def __init__(self, kernels, method, size):
        rng = np.random.default_rng(size)
        below = -0.5 if method == "bicgstab" else -1.0
        matrix = sp.csr_array(below * sp.eye_array(size, k=-1) + 2.0 * sp.eye_array(size) - sp.eye_array(size, k=1))
        self.rhs = rng.standard_normal(size)
        self.shift = rng.uniform(0.1, 3.0, size)
        self.inverse = 1.0 / (2.0 + self.shift)
        self.full = matrix + sp.diags_array(self.shift)
        self._kernels = kernels
        self._steps = STEPS[method]
        self.matrix = kernels.matrix(matrix)
        self.krylov = kernels.krylov(size)

    def run(self, tolerance, steps):
        self.krylov.start(*map(self._kernels.asarray, (self.rhs, self.shift, self.inverse)), tolerance)
        for step in self._steps * steps:
            self.matrix.matvec(self.krylov.direction, self.krylov.Ap)
            getattr(self.krylov, step)()
        return host(self.krylov.solution).copy(), self.krylov.poll()


@pytest.mark.parametrize("size", [1, 40, 2500])
@pytest.mark.parametrize("method", STEPS)
def test_krylov_solves_and_then_stands_still(kernels, method, size):
    system = System(kernels, method, size)
    x, (ended, steps, norm) = system.run(1e-10, 50)
    assert ended and 1 <= steps < 50
    assert norm == pytest.approx(np.linalg.norm(system.full @ x - system.rhs), abs=1e-13) and norm <= 1e-10
    again, state = system.run(1e-10, steps)
    assert state == (ended, steps, norm)
    assert_array_equal(again, x)


@pytest.mark.parametrize("method", STEPS)
def test_krylov_iterates_are_the_textbook_ones(kernels, method):
    system = System(kernels, method, 60)
    steps = 5
    reference = scipy.sparse.linalg.bicgstab if method == "bicgstab" else scipy.sparse.linalg.cg
    iterates = [np.zeros(60)]
    options = {"M": sp.diags_array(system.inverse), "maxiter": steps, "callback": lambda x: iterates.append(x.copy())}
    reference(system.full, system.rhs, rtol=0.0, **options)
    expected = iterates[-1]
    if method == "qmr":  # the mean of the iterates of CG, weighted by their inverse squared residuals
        expected = np.average(iterates, 0, [np.linalg.norm(system.full @ x - system.rhs) ** -2 for x in iterates])
    x, state = system.run(0.0, steps)
    assert state[:2] == (False, steps)
    assert_allclose(x, expected, atol=1e-13)


@pytest.mark.parametrize("method", STEPS)
@pytest.mark.parametrize("trouble", ["zero rhs", "zero matrix", "nan"])
def test_krylov_ends_at_zero_when_it_cannot_step(kernels, method, trouble):
    system = System(kernels, method, 1)
    system.rhs[:], system.shift[:] = {"zero rhs": (0, 1), "zero matrix": (1, -2), "nan": (1, np.nan)}[trouble]
    system.inverse[:] = 1.0
    x, state = system.run(0.0, 3)
    assert state == (True, 0, system.rhs[0])
    assert_array_equal(x, [0.0])


@pytest.mark.parametrize("size", [0, 1, 40])
@pytest.mark.parametrize("factorisation", ["cholesky", "lu"])
def test_factorisations_solve_and_keep_the_right_hand_side(kernels, rng, factorisation, size):
    matrix = rng.standard_normal((size, size))
    matrix = matrix @ matrix.T + np.eye(size) if factorisation == "cholesky" else matrix
    solve = getattr(kernels, factorisation)(kernels.asarray(matrix.copy()))
    for rhs in rng.standard_normal((2, size)):
        given = kernels.asarray(rhs.copy())
        assert_allclose(matrix @ host(solve(given)), rhs, atol=1e-10)
        assert_array_equal(host(given), rhs)


@pytest.mark.parametrize(
    "factorisation, off_diagonal", [("cholesky", 2.0), ("cholesky", np.nan), ("lu", 1.0), ("lu", np.nan)]
)
def test_failed_factorisations_raise(kernels, factorisation, off_diagonal):
    with pytest.raises(np.linalg.LinAlgError):
        getattr(kernels, factorisation)(kernels.asarray(np.array([[1.0, off_diagonal], [off_diagonal, 1.0]])))


@pytest.mark.parametrize("method", ["cg", "qmr"])
def test_ill_conditioning_costs_no_more_steps_than_in_scipy(kernels, rng, method):
    """The GPU kernels expand some inner products rather than wait for the vectors, which must not slow convergence."""
    eigenvalues = np.geomspace(1e-8, 1.0, 20)
    rhs = rng.standard_normal(20)
    steps = []
    scipy.sparse.linalg.cg(np.diag(eigenvalues), rhs, rtol=0.0, atol=1e-8, callback=steps.append)
    krylov = kernels.krylov(20)
    krylov.start(kernels.asarray(rhs), kernels.asarray(eigenvalues), kernels.xp.ones(20), 1e-8)
    for _ in range(round(1.2 * len(steps))):
        krylov.Ap.fill(0.0)
        getattr(krylov, f"{method}_step")()
    assert krylov.poll()[0]
    assert np.linalg.norm(eigenvalues * host(krylov.solution) - rhs) <= 2e-8


def test_a_pivot_that_is_only_rounding_is_left_out(cupy):
    gram = cupy.asarray(np.array([[1.0, 1.0], [1.0, 1.0 + 1e-15]]))
    assert pivoted_cholesky(gram, 1e-14).factor.shape == (2, 1)
