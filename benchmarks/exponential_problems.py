"""Large generated models with exponential cones, in the form that CVXPY gives them. `size` 1 has about 3e5 nonzeros."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from gpusocp import Cones, Problem

eye = sp.eye_array


def _random(rng: np.random.Generator, rows: int, columns: int, per_row: int) -> sp.csr_array:
    places = np.repeat(np.arange(rows), per_row), rng.integers(columns, size=rows * per_row)
    return sp.csr_array((rng.standard_normal(rows * per_row), places), shape=(rows, columns))


def _problem(q: np.ndarray, rows: list[list], b: list[np.ndarray], **linear: int) -> Problem:
    """Return the `Problem` with these blocks of rows, reordered so that the three rows of each cone are adjacent.

    In `rows` and `b` the linear rows come first, then the first row of every cone, then the second, then the third.
    """
    A = sp.block_array(rows, format="csr")
    start = sum(linear.values())
    count = (A.shape[0] - start) // 3
    order = np.r_[np.arange(start), start + np.arange(3 * count).reshape(3, count).T.ravel()]
    return Problem(q, A[order], np.concatenate(b)[order], Cones(exp=count, **linear))


def logistic(size: float, seed: int = 0) -> Problem:
    """Minimise Σ log(1 + exp(−label·x'w)) + α‖w‖₁, with α a tenth of the least that gives w = 0."""
    rng = np.random.default_rng(seed)
    samples = int(5000 * size)
    features = int(2000 * size)
    X = _random(rng, samples, features, 50)
    truth = rng.standard_normal(features) * (rng.random(features) < 0.1)
    signed = sp.diags_array(np.sign(X @ truth + rng.logistic(size=samples))) @ X
    alpha = 0.05 * abs(signed.sum(axis=0)).max()
    # The variables are w, |w|, each loss t, and bounds on exp(−t) and exp(−margin − t), which add up to 1.
    both = sp.vstack([eye(samples)] * 2)
    no_w = sp.csr_array((samples, features))
    rows = [
        [eye(features), -eye(features), None, None],
        [-eye(features), -eye(features), None, None],
        [None, None, None, both.T],
        [sp.vstack([no_w, signed]), None, both, None],
        [sp.vstack([no_w, no_w]), None, None, None],
        [None, None, None, -eye(2 * samples)],
    ]
    b = [np.zeros(2 * features), np.ones(samples), *(np.full(2 * samples, value) for value in (0.0, 1.0, 0.0))]
    q = np.r_[np.zeros(features), np.full(features, alpha), np.ones(samples), np.zeros(2 * samples)]
    return _problem(q, rows, b, nonneg=2 * features + samples)


def entropy(size: float, seed: int = 0) -> Problem:
    """Find the distribution of most entropy that has given moments."""
    rng = np.random.default_rng(seed)
    outcomes = int(10000 * size)
    moments = int(1000 * size)
    F = sp.vstack([_random(rng, outcomes, moments, 28).T, np.ones((1, outcomes))], format="csr")
    truth = rng.exponential(size=outcomes)
    # The variables are the probabilities p, and each t ≤ −p·log p.
    rows = [[F, None], [None, -eye(outcomes)], [-eye(outcomes), None], [sp.csr_array((outcomes, outcomes)), None]]
    b = [F @ truth / truth.sum(), np.zeros(2 * outcomes), np.ones(outcomes)]
    return _problem(np.r_[np.zeros(outcomes), -np.ones(outcomes)], rows, b, zero=moments + 1)


MODELS = {"logistic": logistic, "entropy": entropy}
