import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from gpusocp import trust_region
from tests.checks import host, norm


def assert_global(H, g, radius, result):
    """The conditions of Moré and Sorensen, with the eigenvalue from LAPACK."""
    H = H.toarray() if sp.issparse(H) else np.asarray(H, float)
    x, multiplier, spectrum = host(result.x), result.multiplier, np.linalg.eigvalsh(H)
    assert result.status == "optimal"
    assert norm(x) <= radius * (1 + 1e-12)
    assert norm(H @ x + multiplier * x + g) <= 1e-8 * (norm(g) + norm(H @ x))
    assert multiplier >= 0
    assert spectrum[0] + multiplier >= -1e-8 * abs(spectrum).max()
    assert multiplier == 0 or norm(x) == pytest.approx(radius, rel=1e-8)
    assert result.objective == pytest.approx(0.5 * x @ H @ x + np.dot(g, x), rel=1e-9)


def with_spectrum(values, slopes, seed):
    vectors = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    return (vectors * values) @ vectors.T, vectors @ slopes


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
@pytest.mark.parametrize("first_slope", [1.0, 1e-4, 1e-9, 0.0])
def test_interior_boundary_and_nearly_hard_cases(order, lowest, first_slope):
    rng = np.random.default_rng(order)
    for seed, (scale, radius) in enumerate([(1, 0.1), (1, 100), (1e-8, 30), (1e8, 1e3)]):
        values, slopes = lowest + np.r_[0, rng.uniform(0.05, 3, order - 1)], rng.standard_normal(order)
        slopes[0] = first_slope
        if seed == 1 and order > 1:
            values[1], slopes[1] = lowest, 0.0
        H, g = with_spectrum(scale * values, scale * slopes, seed)
        assert_global(H, g, radius, trust_region(aslinearoperator(H) if seed % 2 else H, g, radius))


@pytest.mark.parametrize("convert", [sp.csr_array, aslinearoperator])
def test_the_core_takes_the_whole_space_when_the_basis_is_full(monkeypatch, convert):
    monkeypatch.setitem(trust_region.__globals__, "MAX_BASIS", 5)
    H = sp.diags_array([-1.0, 1.5, -1.0], offsets=[-1, 0, 1], shape=(80, 80), format="csr")
    for g in (np.random.default_rng(0).standard_normal(80), np.linspace(-1e-3, 1e-3, 80)):
        assert_global(H, g, 5.0, trust_region(convert(H), g, 5.0))


def test_limits_return_a_point_of_the_ball():
    H, g = with_spectrum(np.linspace(-1, 3, 60), np.ones(60), 0)
    limits = {"iteration_limit": {"max_iter": 2}, "time_limit": {"time_limit": 1e-9}, "interrupted": {"callback": bool}}
    for status, limit in limits.items():
        result = trust_region(H, g, **limit)
        assert result.status == status
        assert norm(result.x) <= 1 + 1e-12
        assert result.objective == pytest.approx(0.5 * result.x @ H @ result.x + g @ result.x)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.eye(2), [1, 1], 0), "radius"),
        ((np.eye(3), [1, 1]), "H must have shape"),
        ((np.tri(2), [1, 1]), "triangle"),
        ((np.eye(2), [1, np.nan]), "g must be finite"),
        ((np.diag([1, np.inf]), [1, 1]), "H must be finite"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        trust_region(*arguments)
