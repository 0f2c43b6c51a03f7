"""The failures and the time limit of the host's sparse factorisation."""

import sys
import time

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import Cones, Problem, solve
from gpusocp.linsys import factorisation, minimum_degree
from tests.support.spies import spy


def test_a_zero_pivot_is_found_in_an_update():
    factors = factorisation.Qdldl(sp.csr_array(np.triu(np.ones((2, 2)))))
    for _ in range(2):  # an unchanged matrix is no failure
        factors.factor(np.array([1.0, 1.0, 2.0]))
    with pytest.raises(np.linalg.LinAlgError):
        factors.factor(np.ones(3))
    factors.factor(np.array([1.0, 1.0, -1.0]))
    assert factors.solve(np.array([3.0, -1.0])) == pytest.approx([1, 2])


@pytest.mark.parametrize("executable", [sys.executable, "/no/such/python", ""])
def test_the_ordering_is_the_same_in_another_process_or_without_one(monkeypatch, executable):
    graph = sp.random_array((60, 60), density=0.05, rng=np.random.default_rng(0), format="csr")
    graph = (graph + graph.T).astype(bool)
    expected = minimum_degree.order(graph)
    calls = []
    monkeypatch.setattr(minimum_degree, "order", spy(minimum_degree.order, calls))
    is_real = executable == sys.executable
    monkeypatch.setattr(sys, "executable", executable)
    assert np.array_equal(minimum_degree.order_within(graph, 100), expected)
    assert bool(calls) != is_real


def test_the_time_limit_holds_during_the_ordering(monkeypatch):
    """Ordering this matrix takes about a minute."""
    monkeypatch.setattr(factorisation, "_pardiso_class", lambda: None)
    size = 40_000
    A = sp.random_array((2 * size, size), density=3 / size, rng=np.random.default_rng(0), format="csr")
    problem = Problem(-A.T @ np.ones(2 * size), A, np.ones(2 * size), Cones(nonneg=2 * size))
    start = time.process_time()
    result = solve(problem, linear_solver="direct", time_limit=1, backend="numpy")
    assert result.status == "time_limit"
    assert time.process_time() - start < 10
