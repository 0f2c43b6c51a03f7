"""Linear solvers that fail, run out of steps, or find no room."""

import itertools
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import Cones, lasso, solve, trust_region
from gpusocp.backends import get_backend
from gpusocp.linsys import SolveStats, cost, factorisation, krylov
from gpusocp.linsys.arrow import ArrowheadFactorisation
from gpusocp.linsys.cg import conjugate_gradients
from gpusocp.linsys.direct import DirectSolver
from gpusocp.linsys.minres import minres
from gpusocp.linsys.symbolic_fill import count_fill
from tests.support.checks import assert_optimal
from tests.support.model_checks import regression
from tests.support.problems import disc, planted, planted_standard

NUMPY = get_backend("numpy")
SPECTRUM = np.geomspace(1, 100, 30)


def test_conjugate_gradients_say_how_they_ended():
    def ending(values, steps):
        return conjugate_gradients(NUMPY, values.__mul__, np.ones(30), 1e-10, steps)

    solution, *flags = ending(SPECTRUM, 200)
    assert solution == pytest.approx(1 / SPECTRUM) and flags == [True, True]
    assert ending(SPECTRUM, 3)[1:] == (False, True)
    assert ending(SPECTRUM - 2, 200)[1:] == (False, False)
    assert not minres(NUMPY, SPECTRUM.__mul__, np.ones(30), 1e-10, 3, SolveStats())[1]


def test_truncated_krylov_solves_still_descend(monkeypatch):
    monkeypatch.setattr(krylov, "STEPS_PER_UNKNOWN", 0)
    problem = planted(0, Cones(nonneg=40, soc=[4] * 10), 30, quadratic=True)[0]
    assert_optimal(problem, solve(problem, linear_solver="cg"))


def test_without_any_factorisation_the_gradient_is_followed(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(DirectSolver, "prepare", fail)
    assert_optimal(disc(), solve(disc(), method="alm", tol=1e-5), 1e-5)


def test_where_no_factor_fits_direct_says_so_and_auto_iterates(monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_FRACTION", 0.0)
    problem = planted_standard(1, quadratic=True)[0]
    X, y = regression(30, 60)
    for call in (
        lambda name: solve(problem, method="alm", linear_solver=name),
        lambda name: lasso(X, y, 1.0, groups=np.arange(60) // 3, linear_solver=name),
    ):
        with pytest.raises(MemoryError, match="use 'auto' or 'cg'"):
            call("direct")
        assert call("auto").status == "optimal"
    assert trust_region(np.diag(SPECTRUM - 2), np.ones(30)).status == "optimal"


def test_a_system_that_hides_its_memory_is_taken_to_have_some(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    assert cost.fits_in_memory(1e6) and not cost.fits_in_memory(1e10)


def test_without_pardiso_there_is_qdldl(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymklpardiso._mkl_pardiso", None)
    assert factorisation._pardiso_class.__wrapped__() is None


def test_a_zero_pivot_is_found_in_a_first_factorisation():
    with pytest.raises(np.linalg.LinAlgError):
        factorisation.Qdldl(sp.csr_array(np.triu(np.ones((2, 2))))).factor(np.ones(3))


def test_a_full_matrix_needs_no_ordering():
    entries, _ = count_fill(sp.csr_array(np.triu(np.ones((200, 200)))))
    assert 200 * 199 / 2 <= entries <= 200**2


@pytest.mark.parametrize("is_chain", [False, True])
def test_a_dense_block_is_set_apart_only_beside_small_pieces(is_chain):
    sparse = sp.eye_array(2000) + is_chain * sp.eye_array(2000, k=1)
    pattern = sp.block_array([[sparse, np.ones((2000, 60))], [None, sp.eye_array(60)]], format="csr")
    pattern.eliminate_zeros()
    assert (ArrowheadFactorisation.find(pattern, factorisation.Qdldl) is None) == is_chain


def test_a_direction_that_does_not_descend_lowers_the_penalty(monkeypatch):
    sound = DirectSolver.solve
    calls = itertools.count()
    monkeypatch.setattr(DirectSolver, "solve", lambda *arguments: sound(*arguments) * (1 if next(calls) else -1))
    result = solve(disc(), method="alm")
    assert_optimal(disc(), result)
    assert result.history[1].sigma < result.history[0].sigma


def test_a_library_s_failure_is_a_linalg_error(monkeypatch):
    def fail(*arguments):
        raise RuntimeError("singular")

    monkeypatch.setattr("gpusocp.linsys.sparse_lu.splu", fail)
    problem = planted_standard(1, Cones(nonneg=200), 60, True, 0.02)[0]
    assert solve(problem, method="alm", linear_solver="direct", max_iter=1).status == "iteration_limit"
    if factorisation._pardiso_class():
        factors = factorisation.Pardiso(sp.eye_array(3, format="csr"))
        factors._solver = SimpleNamespace(refactor_values=fail)
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            factors.factor(np.ones(3))


def test_a_threaded_blas_factors_alike(monkeypatch):
    monkeypatch.setattr("gpusocp.backends.numpy.backend.blas_is_threaded", lambda: True)
    assert NUMPY.cholesky(np.array([[2.0, 1.0], [1.0, 2.0]]))(np.array([4.0, 5.0])) == pytest.approx([1, 2])
