"""Operators and Newton solvers against matrices formed in full."""

from types import SimpleNamespace

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.sparse.linalg import aslinearoperator

from gpusocp.backends import get_backend
from gpusocp.linsys import ProblemMatrices, SolveStats, cost, factorisation, make_newton_solver, sparse
from gpusocp.linsys.arrow import ArrowheadFactorisation
from gpusocp.linsys.dense import DenseLuSolver, DenseSolver
from gpusocp.linsys.krylov import KrylovSolver
from gpusocp.linsys.minres import minres
from gpusocp.linsys.sparse import SparseSolver
from gpusocp.linsys.sparse_lu import SparseLuSolver
from gpusocp.linsys.symbolic_fill import count_fill
from gpusocp.operators import CallerOperator, ScaledOperator, StackedIdentity, as_operator
from tests.support.checks import host, norm
from tests.support.spies import spy

EPSILON = 1e-2


def full_jacobian(w, free, nonneg, sizes):
    """Return the generalised Jacobian V of the projection at w as a dense matrix, by Proposition 2.3 of the paper."""
    blocks = [np.eye(free), np.diag(w[free : free + nonneg] > 0)]
    start = free + nonneg
    for size in sizes:
        head = w[start]
        tail = w[start + 1 : start + size]
        start += size
        if abs(head) >= norm(tail):
            blocks.append((head > 0) * np.eye(size))
            continue
        omega = tail[:, None] / norm(tail)
        rho = head / norm(tail)
        blocks.append(0.5 * np.block([[1, omega.T], [omega, (1 + rho) * np.eye(size - 1) - rho * omega @ omega.T]]))
    return block_diag(*blocks)


def linearised(backend, rng, free, nonneg, sizes):
    """Return cone kernels, and 3·V at a random point, both in its stored form and as a dense matrix."""
    cones = backend.cones(free, nonneg, np.array(sizes))
    w = rng.standard_normal(cones.size)
    w[cones.starts[:-1]] *= np.sqrt(sizes)
    jacobian = cones.empty_jacobian(backend.asarray(w))
    cones.project(jacobian.tail_vector, backend.xp.empty(cones.size), jacobian, 3.0)
    return cones, jacobian, 3.0 * full_jacobian(w, free, nonneg, sizes)


def case(name, kind, seed, columns=45):
    """Return an operator, its cones and V, with the operator and V in full. A has long rows and large cones."""
    backend = get_backend(name)
    rng = np.random.default_rng(seed)
    if kind == "stacked":
        full = -np.tile(np.eye(columns), (6, 1))
        return StackedIdentity(backend, 6, columns), *linearised(backend, rng, 0, 0, [columns] * 6), full
    cones, jacobian, V = linearised(backend, rng, 2, 5, [1, 2, 3, 3, 4, 3, 40])
    full = rng.standard_normal((cones.size, columns)) * (rng.random((cones.size, columns)) < 0.08)
    full[[1, 4, 11, 30]] = rng.standard_normal((4, columns))
    if kind == "operator":
        left = rng.uniform(1, 2, cones.size)
        right = rng.uniform(1, 2, columns)
        inner = CallerOperator(backend, aslinearoperator(full / left[:, None] / right), "A")
        return ScaledOperator(backend.asarray(left), inner, backend.asarray(right)), cones, jacobian, V, full
    return as_operator(backend, sp.csr_array(full) if kind == "sparse" else full), cones, jacobian, V, full


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["dense", "sparse", "stacked", "operator"])
def test_adjoint_product_diagonal_and_low_rank_form(backend, kind, seed):
    A, cones, jacobian, V, full = case(backend, kind, seed)
    rng = np.random.default_rng(seed)
    move = A.backend.asarray
    x = rng.standard_normal(A.shape[1])
    y = rng.standard_normal(A.shape[0])
    expected = full.T @ V @ full
    assert host(A.times(move(x))) == pytest.approx(full @ x)
    assert host(A.times(move(x))) @ y == pytest.approx(x @ host(A.transposed_times(move(y))))
    (product, shift), diagonal = A.normal_and_diagonal(cones, jacobian)
    out = move(np.empty(len(x)))
    product(move(x), out)
    assert host(out + shift * move(x)) == pytest.approx(expected @ x)
    if kind != "operator":
        assert host(diagonal) == pytest.approx(np.diag(expected))
    terms = A.normal_low_rank(cones, jacobian)
    added = host(terms.rows)[: terms.n_added]
    removed = host(terms.rows)[terms.n_added :]
    assert np.diag(host(terms.diagonal)) + added.T @ added - removed.T @ removed == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("columns", [45, 150], ids=["cholesky", "low rank"])
@pytest.mark.parametrize(
    ("solver", "kind"),
    [(DenseSolver, "dense"), (DenseSolver, "stacked"), (SparseSolver, "sparse"), (KrylovSolver, "sparse")],
)
def test_symmetric_systems(backend, solver, kind, columns):
    A, cones, jacobian, V, full = case(backend, kind, 3, columns)
    curvature, rhs = np.random.default_rng(0).random((2, columns))
    linear = solver(
        ProblemMatrices(A, cones, as_operator(A.backend, sp.diags_array(curvature, format="csr"))), SolveStats()
    )
    linear.prepare(jacobian, EPSILON)
    solution = host(linear.solve(A.backend.asarray(rhs), 1e-9))
    assert norm((full.T @ V @ full + np.diag(curvature + EPSILON)) @ solution - rhs) < 2e-9
    assert not linear.is_direct or linear.stats.krylov_steps == 0  # the factor is exact, so nothing is refined


@pytest.mark.parametrize("solver", [DenseLuSolver, SparseLuSolver, KrylovSolver])
def test_the_papers_nonsymmetric_system(backend, solver):
    A, cones, jacobian, V, full = case(backend, "sparse", 4, 12)
    factor = sp.random_array((10, cones.size), density=0.1, rng=0)
    H = (factor.T @ factor).tocsr()
    rhs = np.random.default_rng(1).standard_normal(sum(A.shape))
    linear = solver(ProblemMatrices(A, cones, H=as_operator(A.backend, H)), SolveStats())
    linear.prepare(jacobian, EPSILON)
    matrix = np.block(
        [[EPSILON * np.eye(12) + full.T @ V @ full, -full.T @ V @ H], [-V @ full, np.eye(len(V)) + V @ H]]
    )
    assert norm(matrix @ host(linear.solve(A.backend.asarray(rhs), 1e-9)) - rhs) < 1e-8


def test_what_does_not_fit_is_not_factored(monkeypatch):
    A, cones, *_ = case("numpy", "dense", 0)
    assert make_newton_solver(ProblemMatrices(A, cones), SolveStats(), "auto").is_direct
    monkeypatch.setattr(cost, "MEMORY_FRACTION", 0.0)
    assert not make_newton_solver(ProblemMatrices(A, cones), SolveStats(), "auto").is_direct
    with pytest.raises(MemoryError, match="linear_solver"):
        make_newton_solver(ProblemMatrices(A, cones), SolveStats(), "direct")


@pytest.fixture
def estimates(monkeypatch):
    """A list with an entry for each estimate of a factor's fill."""
    calls = []
    monkeypatch.setattr(sparse, "estimate_fill", spy(sparse.estimate_fill, calls))
    return calls


def test_a_band_is_estimated_once_and_factored_and_an_expander_is_neither(estimates):
    backend = get_backend("numpy")
    order = 40_000
    stats = SolveStats()
    cones = backend.cones(0, order, np.array([], int))
    expander = sp.random_array((order, order), density=5 / order, rng=0, format="csr")
    assert not make_newton_solver(ProblemMatrices(as_operator(backend, expander), cones), stats, "auto").is_direct
    assert not estimates
    band = sp.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(order, order), format="csr")
    for scale in (1.0, 2.0):
        assert make_newton_solver(ProblemMatrices(as_operator(backend, scale * band), cones), stats, "auto").is_direct
    assert len(estimates) == 1


def test_a_tree_that_looks_like_an_expander_is_factored_once_iterating_costs_more(estimates, monkeypatch):
    backend = get_backend("numpy")
    order = 60_000
    ends = np.column_stack((np.arange(1, order) // 8, np.arange(1, order))).ravel()
    tree = sp.csr_array((np.ones(len(ends)), ends, np.arange(0, len(ends) + 1, 2)))
    cones = backend.cones(0, order - 1, np.array([], int))
    stats = SolveStats()
    linear = make_newton_solver(ProblemMatrices(as_operator(backend, tree), cones), stats, "auto")

    def slow_solve(*_):
        stats.krylov_steps += 1000

    monkeypatch.setattr(linear, "_krylov", SimpleNamespace(solve=slow_solve))
    assert not estimates
    while not linear.is_direct and stats.krylov_steps < 100_000:
        linear.solve(None, 0.0)
    assert linear.is_direct and len(estimates) == 1


@pytest.mark.parametrize("sizes, renewals", [([], [1, 1, 2, 2]), ([3], [1, 2, 3, 4])])
def test_the_diagonal_is_kept_while_no_weight_moves_and_no_cone_can_turn(backend, sizes, renewals):
    kernels = get_backend(backend)
    rng = np.random.default_rng(0)
    cones, jacobian, V = linearised(kernels, rng, 2, 9, np.array(sizes, int))
    full = rng.standard_normal((cones.size, 4))
    rhs = np.ones(4)
    linear = KrylovSolver(ProblemMatrices(as_operator(kernels, sp.csr_array(full)), cones), SolveStats())
    for factor, expected in zip((1.0, 1.5, 10.0, 10.0), renewals, strict=True):
        linear.prepare(jacobian.map(lambda values, factor=factor: factor * values), EPSILON)
        solution = host(linear.solve(kernels.asarray(rhs), 1e-10))
        assert norm(factor * full.T @ V @ full @ solution + EPSILON * solution - rhs) < 1e-9
        assert linear.matrices.A.matvec_counter.diagonals == expected


@pytest.mark.parametrize("null", [0, 3])
def test_minres_gives_the_shortest_least_squares_solution_of_an_indefinite_system(backend, null):
    kernels = get_backend(backend)
    rng = np.random.default_rng(0)
    stats = SolveStats()
    basis = np.linalg.qr(rng.standard_normal((20, 20)))[0]
    values = np.resize([1.0, -2.0, 3.0, -0.5, 7.0], 20)
    values[:null] = 0.0
    matrix = basis * values @ basis.T
    rhs = rng.standard_normal(20)
    solution, is_exact = minres(kernels, as_operator(kernels, matrix).times, kernels.asarray(rhs), 1e-10, 50, stats)
    assert is_exact == (not null) and stats.krylov_steps < 10  # one for each distinct eigenvalue
    assert norm(host(solution) - np.linalg.pinv(matrix, 1e-10) @ rhs) < 1e-7


@pytest.mark.parametrize("piece", [1, 3])
def test_a_dense_block_is_factored_by_dense_algebra(piece):
    rng = np.random.default_rng(piece)
    pieces = 200
    dense_order = 60
    small = sp.block_diag([np.eye(piece + 1) + 0.1] * pieces).toarray()
    block = rng.standard_normal((len(small), dense_order))
    block[:: piece + 1] = 0.0  # one node of each piece is not linked to the dense block
    full = np.block([[small, block], [block.T, -np.eye(dense_order) - 0.01]])
    shuffle = rng.permutation(len(full))
    full = full[np.ix_(shuffle, shuffle)]
    upper = sp.csr_array(np.triu(full))
    rhs = rng.standard_normal(len(full))
    factors = factorisation.analyse(upper.astype(bool), 0.0)
    assert isinstance(factors, ArrowheadFactorisation)
    for scale in (1.0, 2.0):
        factors.factor(scale * upper.data)
        assert norm(scale * full @ factors.solve(rhs) - rhs) < 1e-10


def test_the_counted_fill_is_near_that_of_a_factor():
    line = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(60, 60))
    grid = sp.kronsum(line, line, format="csc")
    columns = np.diff(qdldl.Solver(grid).factors()[0].tocsc().indptr) + 1.0
    entries, flops = count_fill(sp.csr_array(sp.triu(grid)).astype(bool))
    assert 0.7 < entries / columns.sum() < 2
    assert 0.7 < flops / (columns @ columns) < 2


def test_without_pardiso_a_thin_factor_is_found_behind_a_wide_estimate(monkeypatch):
    monkeypatch.setattr(factorisation, "_pardiso_class", lambda: None)
    backend = get_backend("numpy")
    order = 20_000
    children = np.arange(1, order)
    ends = np.column_stack((children // 8, children)).ravel()
    tree = sp.csr_array((np.ones(len(ends)), ends, np.arange(0, len(ends) + 1, 2)))
    linear = SparseSolver(
        ProblemMatrices(as_operator(backend, tree), backend.cones(0, order - 1, np.array([], int))), SolveStats()
    )
    estimate = linear.step_seconds()
    linear.analyse()
    assert linear.step_seconds() < estimate / 1000


def test_what_would_fill_the_device_is_not_factored(standin):
    A, cones, *_ = case("cupy", "dense", 0, columns=150)
    assert make_newton_solver(ProblemMatrices(A, cones), SolveStats(), "auto").is_direct
    standin.memory_limit = standin.live_bytes + 2 * 8 * A.entries
    assert not make_newton_solver(ProblemMatrices(A, cones), SolveStats(), "auto").is_direct
