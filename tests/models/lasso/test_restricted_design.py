"""Linear algebra on the features of the working set, at the limits of each method."""

import numpy as np
import pytest

from gpusocp import lasso
from gpusocp.backends import get_backend
from gpusocp.models.lasso.working_set import gram_solvers, restricted_design
from tests.support.model_checks import assert_lasso_optimal, regression


def restricted_design_of(rows):
    """Return the `RestrictedDesign` whose features are these rows."""
    norms = np.linalg.norm(rows, axis=1)
    return restricted_design.RestrictedDesign(get_backend("numpy"), rows, norms, 0 * norms, np.ones(rows.shape[1]))


@pytest.mark.parametrize("exact_flops", [0, 1e9])
def test_dependent_features_are_solved_for_with_or_without_qr(monkeypatch, exact_flops):
    monkeypatch.setattr(gram_solvers, "MAX_QR_FLOPS", exact_flops)
    rows = np.array([[1.0, 2, 0, 1], [0, 1, 1, 3], [1, 3, 1, 4]])
    everyone = np.ones(3, bool)
    features = restricted_design_of(rows)
    rhs = rows.sum(axis=1)
    solve = gram_solvers.gram_solver(features, everyone, 3, 0.0, np.ones(3), features.support_factor)
    assert rows @ rows.T @ solve(rhs) == pytest.approx(rhs)
    assert not gram_solvers.are_nearly_dependent(features, np.arange(3) < 2)
    assert gram_solvers.are_nearly_dependent(restricted_design_of(rows + 1e-9 * np.eye(3, 4)), everyone) == bool(
        exact_flops
    )


def test_an_iterative_solve_that_is_cut_short_still_descends(monkeypatch):
    monkeypatch.setattr(gram_solvers, "CG_STEPS", 1)
    features = restricted_design_of(regression(8, 20)[0])
    rhs = np.ones(8)
    assert rhs @ gram_solvers._iterative_solver(features, np.arange(8), features.norms, 0.0)(rhs) > 0


def test_sparse_features_too_many_to_make_dense(monkeypatch):
    monkeypatch.setattr("gpusocp.backends.compressed.MOST_DENSE_ENTRIES", 0)
    X, y = regression(300, 900, used=30, density=0.01)
    assert_lasso_optimal(lasso(X, y, 0.1), X, y, False)
