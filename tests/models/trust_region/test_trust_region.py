"""`trust_region`: global optimality in the easy and hard cases, on badly scaled data, at limits and on bad input."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from gpusocp import trust_region
from gpusocp.models.trust_region import krylov
from tests.support.checks import host, norm
from tests.support.planted_trust_region import FORMS, KINDS, planted


def assert_global(H, g, radius, result):
    """Check the conditions of Moré and Sorensen for a global minimiser, with H's eigenvalues from LAPACK."""
    H = H.toarray() if sp.issparse(H) else np.asarray(H, float)
    x = host(result.x)
    multiplier = result.multiplier
    spectrum = np.linalg.eigvalsh(H)
    assert result.status == "optimal"
    assert norm(x) <= radius * (1 + 1e-12)
    assert norm(H @ x + multiplier * x + g) <= 1e-8 * (norm(g) + norm(H @ x))
    assert multiplier >= 0
    assert spectrum[0] + multiplier >= -1e-8 * abs(spectrum).max()
    assert multiplier == 0 or norm(x) == pytest.approx(radius, rel=1e-8)
    assert result.objective == pytest.approx(0.5 * x @ H @ x + np.dot(g, x), rel=1e-9)


def with_spectrum(values, g_coordinates, seed):
    """Return H with these eigenvalues and random eigenvectors, and g with these coordinates in that basis."""
    vectors = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    return (vectors * values) @ vectors.T, vectors @ g_coordinates


def test_hard_case(backend):
    H = np.diag([-2.0, 2.0])
    result = trust_region(H, [0, 4], 2, backend=backend)
    assert [abs(result.x[0]), result.x[1]] == pytest.approx([np.sqrt(3), -1])
    assert (result.objective, result.multiplier, result.hard_case) == (pytest.approx(-6), pytest.approx(2), True)
    assert trust_region(H, [0, 0], 2, backend=backend).objective == pytest.approx(-4)
    assert trust_region([[0, 1], [1, 0]], [0, 0], backend=backend).objective == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("diagonal", "g"), [([1, 0], [1e-12, 0]), ([0, 0], [0, 0]), ([0, 0], [1e-12, 0]), ([1, 0], [0, 0])]
)
def test_flat_models(backend, diagonal, g):
    assert_global(np.diag(diagonal), g, 1.0, trust_region(np.diag(diagonal), g, backend=backend))


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_device_arrays_in_and_out(backend, to_backend, convert, linear_solver):
    H, g = with_spectrum(np.linspace(-1, 3, 12), np.ones(12), 0)
    result = trust_region(to_backend(convert(H)), to_backend(g), backend=backend, linear_solver=linear_solver)
    assert_global(H, g, 1.0, result)
    assert type(result.x) is type(to_backend(g))
    assert result.newton_steps > 0
    assert not result.hard_case


@pytest.mark.parametrize("order", [1, 3, 40, 250])
@pytest.mark.parametrize("lowest", [-1.0, -1e-4, 0.0, 1e-3, 0.5])
@pytest.mark.parametrize("first_coordinate", [1.0, 1e-4, 1e-9, 0.0])
def test_interior_boundary_and_nearly_hard_cases(order, lowest, first_coordinate):
    rng = np.random.default_rng(order)
    for seed, (scale, radius) in enumerate([(1, 0.1), (1, 100), (1e-8, 30), (1e8, 1e3)]):
        values = lowest + np.r_[0, rng.uniform(0.05, 3, order - 1)]
        g_coordinates = rng.standard_normal(order)
        g_coordinates[0] = first_coordinate
        if seed == 1 and order > 1:
            values[1] = lowest
            g_coordinates[1] = 0.0
        H, g = with_spectrum(scale * values, scale * g_coordinates, seed)
        assert_global(H, g, radius, trust_region(aslinearoperator(H) if seed % 2 else H, g, radius))


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
@pytest.mark.parametrize("convert", [sp.csr_array, aslinearoperator])
def test_solves_take_over_when_the_basis_is_full(monkeypatch, convert, linear_solver):
    monkeypatch.setattr(krylov, "MAX_BASIS", 5)
    H = sp.diags_array([-1.0, 1.5, -1.0], offsets=[-1, 0, 1], shape=(80, 80), format="csr")
    for g in (np.random.default_rng(0).standard_normal(80), np.linspace(-1e-3, 1e-3, 80)):
        assert_global(H, g, 5.0, trust_region(convert(H), g, 5.0, linear_solver=linear_solver))


def exact_objective(H, g, x):
    """Return ½x'Hx + g'x, computed in rational arithmetic."""
    x = [Fraction(value) for value in host(x).tolist()]
    rows = (sum(Fraction(entry) * value for entry, value in zip(row, x, strict=True)) for row in H.tolist())
    return float(
        sum(value * (row / 2 + Fraction(slope)) for value, row, slope in zip(x, rows, g.tolist(), strict=True))
    )


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
@pytest.mark.parametrize("convert", FORMS)
@pytest.mark.parametrize("unit", [1e7, 1e8, 1e20])
def test_one_unscaled_variable(backend, unit, convert, linear_solver):
    result = trust_region(convert(np.diag([unit**2, 1])), [unit, 1], 10, backend=backend, linear_solver=linear_solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1, rel=1e-8))
    assert host(result.x) == pytest.approx([-1 / unit, -1], rel=1e-6)


@pytest.mark.parametrize("convert", [sp.csr_array, aslinearoperator])
def test_unscaled_variables_among_many(cpu_backend, convert):
    """As an operator this is too large to form."""
    units = np.ones(6000)
    units[[7, 3000]] = 1e8, 1e6
    A = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(6000, 6000))
    H = sp.diags_array(units) @ A @ sp.diags_array(units)
    y = np.random.default_rng(0).standard_normal(6000)
    result = trust_region(convert(H), -units * (A @ y), 1000, backend=cpu_backend)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-0.5 * y @ A @ y, rel=1e-8))
    assert result.products < 2000


@pytest.mark.parametrize("convert", FORMS)
def test_an_ill_conditioned_diagonal(backend, convert):
    H = np.diag(np.geomspace(1, 1e6, 150))
    result = trust_region(convert(H), np.ones(150), backend=backend)
    assert_global(H, np.ones(150), 1.0, result)
    assert result.objective == pytest.approx(-4.02342297, abs=1e-8)


@pytest.mark.parametrize("radius", [0.1, 100])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_dense_matrix_is_factored_once_products_are_slow(cpu_backend, sign, radius):
    H, g = with_spectrum(np.geomspace(1, 1e7, 500) * np.r_[sign, np.ones(499)], np.ones(500), 0)
    result = trust_region(H, g, radius, backend=cpu_backend)
    assert_global(0.5 * (H + H.T), g, radius, result)
    assert result.products < 60 and result.newton_steps < 15


@pytest.mark.parametrize("convert", FORMS)
@pytest.mark.parametrize("condition", [1e10, 1e13])
def test_where_rounding_is_the_limit_the_value_is_right_and_the_message_says_so(backend, convert, condition):
    H = np.array([[condition + 1, condition - 1], [condition - 1, condition + 1]]) / 2
    g = np.array([1.0, 0.0])
    result = trust_region(convert(H), g, backend=backend)
    assert result.objective == pytest.approx(-0.25, rel=1e-8)
    assert result.objective == pytest.approx(exact_objective(H, g, result.x), rel=1e-8)
    assert result.status == "inaccurate" and result.residuals.dual > 1e-8
    assert "float64 is the limit" in result.message and "Rescale" in result.message


@pytest.mark.parametrize("convert", FORMS)
def test_a_step_is_never_uphill_even_where_rounding_hides_the_curvature(convert):
    for seed in range(10):
        H, g = with_spectrum(np.array([1.0, 3.0, 1e17, 1e18]), np.array([1.0, 1.0, 1e8, 1e9]), seed)
        H = 0.5 * (H + H.T)
        result = trust_region(convert(H), g, 10)
        assert exact_objective(H, g, result.x) <= 0 and result.objective <= 0
        assert result.status == "inaccurate" and "float64" in result.message


@pytest.mark.parametrize("convert", FORMS)
def test_curvature_within_rounding_of_zero_counts_as_zero(convert):
    J = np.random.default_rng(0).standard_normal((5, 12))
    result = trust_region(convert(J.T @ J), 1e-6 * J.T @ np.ones(5))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-2.5e-12, rel=1e-8))


@pytest.mark.parametrize(("linear_solver", "count"), [("cg", 54), ("auto", 270)])
def test_planted_minima_in_awkward_units(cpu_backend, linear_solver, count):
    optimal = 0
    for seed in range(count):
        H, g, radius, minimum = planted(seed)
        convert = FORMS[seed // len(KINDS) % len(FORMS)]
        result = trust_region(convert(H), g, radius, backend=cpu_backend, linear_solver=linear_solver)
        assert result.objective == pytest.approx(minimum, rel=1e-6, abs=0), seed
        assert norm(result.x) <= radius * (1 + 1e-12)
        assert result.status == "optimal" or "float64" in result.message, seed
        optimal += result.status == "optimal"
    assert optimal >= 0.95 * count


def test_the_radius_may_be_an_array_of_no_dimensions(backend, to_backend):
    assert trust_region([[0.0]], [1.0], to_backend(np.array(2.0)), backend=backend).objective == pytest.approx(-2)
    for radius in (np.array(True), np.array(1j), np.ones(2)):
        with pytest.raises(TypeError, match="radius must be a number"):
            trust_region([[0.0]], [1.0], radius)


@pytest.mark.parametrize("convert", FORMS)
@pytest.mark.parametrize(("scale", "radius"), [(1e-100, 1e3), (1e100, 1e3), (1, 1e300)])
def test_extreme_units(convert, scale, radius):
    assert trust_region(convert(np.diag([-1e-200, 1e-200])), [0, 0]).objective / 1e-200 == pytest.approx(-0.5)
    H, g = with_spectrum(scale * np.array([1.0, 2.0, 4.0]), scale * np.ones(3), 0)
    result = trust_region(convert(H), g, radius)
    assert (result.status, result.objective / scale) == ("optimal", pytest.approx(-0.875, rel=1e-8))


@pytest.mark.parametrize("method", ["auto", "alm"])
def test_limits_return_a_point_of_the_ball(method):
    H, g = with_spectrum(np.linspace(-1, 3, 60), np.ones(60), 0)
    limits = {"iteration_limit": {"max_iter": 2}, "time_limit": {"time_limit": 1e-9}, "interrupted": {"callback": bool}}
    for status, limit in limits.items():
        result = trust_region(H, g, method=method, **limit)
        assert result.status == status
        assert norm(result.x) <= 1 + 1e-12
        assert result.objective == pytest.approx(0.5 * result.x @ H @ result.x + g @ result.x)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.eye(2), [1, 1], 0), "radius"),
        ((np.eye(2), [1e-200, 0]), "underflow"),
        ((np.eye(2), [1, 1], 1e-200), "underflow"),
        ((np.eye(3), [1, 1]), "H must have shape"),
        ((np.tri(2), [1, 1]), "triangle"),
        ((np.eye(2), [1, np.nan]), "g must be finite"),
        ((np.diag([1, np.inf]), [1, 1]), "H must be finite"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        trust_region(*arguments)
