"""The augmented Lagrangian where its Newton systems are iterated."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from benchmarks.large_problems import make
from gpusocp import Problem, Solver


@pytest.mark.parametrize("linear_solver", ["cg", "direct"])
def test_products_are_those_that_an_operator_sees(cpu_backend, linear_solver):
    data, calls = make("svm", 0.005), []
    A = LinearOperator(
        data.A.shape, lambda x: calls.append(1) or data.A @ x, lambda y: calls.append(1) or y @ data.A, np.float64
    )
    problem = Problem(data.q, A, data.b, data.cones, data.P)
    calls.clear()
    solver = Solver(problem, backend=cpu_backend, linear_solver=linear_solver)
    for _ in range(2):
        assert solver.solve().products == (len(calls) + 1) // 2 > 0
        calls.clear()
