"""The regressors on CuPy and cupyx data."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.base import clone

from gpusocp.interfaces.sklearn import ElasticNet, GroupLasso, Lasso, LassoCV, SqrtLasso
from tests.support.model_checks import regression

MODELS = [Lasso(0.05), ElasticNet(0.05), GroupLasso(2, 0.05), SqrtLasso(), LassoCV(alphas=[0.3, 0.01, 0.0], cv=2)]


def sent(cupy, X, layout):
    from cupyx.scipy import sparse

    if layout in ("float64", "float32"):
        return cupy.asarray(X, dtype=layout)
    return getattr(sparse, f"{layout}_matrix")(sp.csr_matrix(X).asformat(layout))


@pytest.mark.parametrize("layout", ["float64", "float32", "csr", "csc"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_fit_on_the_device_stays_there_and_agrees_with_the_host(cupy, model, layout):
    X, y = regression(60, 8, used=3)
    X = np.round(8 * X) / 8 * (X > -0.5)
    weights = np.arange(60) % 3 if layout in ("float32", "csc") else None
    expected = clone(model).fit(X, y, weights)
    given = sent(cupy, X, layout)
    fitted = clone(model).fit(given, cupy.asarray(y), None if weights is None else cupy.asarray(weights))
    assert isinstance(fitted.coef_, cupy.ndarray) and fitted.n_features_in_ == 8 and expected.coef_.any()
    assert_allclose(fitted.coef_.get(), expected.coef_, atol=1e-6)
    assert_allclose(getattr(fitted, "mse_path_", 0), getattr(expected, "mse_path_", 0), atol=1e-6)
    for predicted in (fitted.predict(given).get(), fitted.predict(X), expected.predict(given).get()):
        assert_allclose(predicted, expected.predict(X), atol=1e-5)
    assert fitted.score(given, cupy.asarray(y)) == pytest.approx(expected.score(X, y))
    assert fitted.sparse_coef_.nnz == expected.sparse_coef_.nnz


def test_coefficients_that_a_user_set_may_have_any_dtype_and_stride(cupy):
    X, y = regression(30, 5, used=2)
    model = Lasso(0.05, fit_intercept=False).fit(cupy.asarray(X), y)
    for coef in (cupy.arange(5, dtype="float32"), (0.5 * cupy.arange(10.0))[::2]):
        model.coef_ = coef
        assert_allclose(model.predict(cupy.asarray(X)).get(), X @ np.arange(5))


def test_several_targets_and_a_warm_start(cupy):
    X, y = regression(30, 5, used=2)
    targets = np.column_stack((y, 1 - y))
    model = Lasso(0.05, warm_start=True)
    predicted = model.fit(cupy.asarray(X), targets).fit(cupy.asarray(X), targets).predict(cupy.asarray(X))
    assert_allclose(predicted.get(), Lasso(0.05).fit(X, targets).predict(X), atol=1e-7)


@pytest.mark.parametrize("model", [Lasso(), SqrtLasso()], ids=lambda model: type(model).__name__)
def test_bad_device_data_is_refused(cupy, model):
    X, y = regression(30, 5, used=2)
    fitted = clone(model).fit(cupy.asarray(X), y)
    spoilt = cupy.asarray(np.where(X > 2, np.nan, X))
    for call, message in (
        (lambda: clone(model).fit(spoilt, y), "NaN"),
        (lambda: clone(model).fit(cupy.asarray(X), y[1:]), "inconsistent numbers of samples"),
        (lambda: clone(model).fit(cupy.asarray(y), y), "must be a matrix"),
        (lambda: fitted.predict(spoilt), "NaN"),
        (lambda: fitted.predict(cupy.asarray(X[:, 1:])), "has 4 features"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
