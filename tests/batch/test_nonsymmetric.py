"""Batches with exponential and power cones."""

import numpy as np
import pytest

import gpusocp
from gpusocp import Cones, Problem
from tests.support.checks import assert_optimal
from tests.support.problems import EVERY_KIND, ONLY_NONSYMMETRIC, planted_nonsymmetric


@pytest.mark.parametrize("cones", [EVERY_KIND, ONLY_NONSYMMETRIC], ids=["mixed", "alone"])
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_batch_is_stepped_together(backend, cones, is_shared):
    problems = [planted_nonsymmetric(cones, seed)[0] for seed in range(4)]
    if is_shared:
        problems = [Problem(k * problems[0].q, problems[0].A, problems[0].b / k, cones) for k in range(1, 5)]
    q, A, b = (np.array([getattr(problem, name) for problem in problems]) for name in "qAb")
    results = gpusocp.solve_batch(q, A[0] if is_shared else A, b, cones, backend=backend, tol=1e-6)
    for index, problem in enumerate(problems):
        assert_optimal(problem, results[index], 1e-6)
    assert len(results.solved_alone) == 0


def test_a_batch_of_softmaxes_is_stepped_together(backend):
    """With this many cones, refinement cannot hide a wrong factor."""
    size = 12
    entries = np.arange(12)
    scores = np.random.default_rng(0).standard_normal((3, size))
    A = np.zeros((1 + 3 * size, 2 * size))
    b = np.r_[1.0, np.tile([0.0, 0.0, 1.0], size)]
    A[0, size:] = 1.0
    A[1 + 3 * entries, entries] = -1.0
    A[2 + 3 * entries, size + entries] = -1.0
    results = gpusocp.solve_batch(-np.c_[np.ones((3, size)), scores], A, b, Cones(zero=1, exp=size), backend=backend)
    assert len(results.solved_alone) == 0
    assert np.allclose(results.x[:, size:], np.exp(scores) / np.exp(scores).sum(axis=1, keepdims=True), atol=1e-6)
