"""The Lasso and the square-root Lasso, and their paths."""

from __future__ import annotations

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ...algorithm.log import Log
from ...algorithm.working_set import ScanWatch, solve_by_working_set
from ...backends import explain_device_memory, on_device, place, select_backend
from ...linsys import Meter
from ...result import Status
from ...settings import make_settings
from ...sources.opening import check_matrix_shape, check_real, is_sparse, open_source
from ...validation import as_vector, is_operator
from ..bounded import common_fields
from .designs import Design, OperatorDesign, SparseDesign
from .model import LassoModel
from .restricted import Loss
from .result import LassoPath, LassoResult
from .tiled_design import TiledDesign

# The default path: this many values of α, evenly spaced in their logarithm, from α_max down to this share of it.
PATH_LENGTH, PATH_RANGE = 30, 1e-2
# A scan may gather the working set's columns for a whole strip, so strips are kept short.
STRIP_ROWS = 1 << 13


def _open_design(X: Any, y: Any, fit_intercept: bool, backend_name: str, watch: ScanWatch) -> tuple[Design, str]:
    if not isinstance(fit_intercept, bool | np.bool_):
        raise TypeError(f"fit_intercept must be True or False, not {fit_intercept!r}")
    if y is None:
        raise TypeError("y must be a vector, not None")
    if not (is_sparse(X) or is_operator(X)):
        source, backend, note = open_source(("X", "y"), X, y, backend_name, STRIP_ROWS)
        source.watch = watch
        return TiledDesign(source, backend, fit_intercept), note
    check_matrix_shape(X.shape, "X")
    check_real(np.dtype(getattr(X, "dtype", None)), "X")
    backend, note = select_backend(backend_name, X.nnz if is_sparse(X) else sum(X.shape), on_device(X))
    return (SparseDesign if is_sparse(X) else OperatorDesign)(X, y, backend, fit_intercept), note


def _checked_alpha(alpha: Any, name: str = "alpha") -> float:
    if getattr(alpha, "shape", None) == ():
        alpha = alpha.item()
    if not isinstance(alpha, Real) or isinstance(alpha, bool):
        raise TypeError(f"{name} must be a number, not {alpha!r}")
    if not 0 < float(alpha) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {alpha!r}")
    return float(alpha)


class _Regression:
    """One X and y, solved for one α after another. The time limit and an interruption apply to them all together."""

    def __init__(
        self, X: Any, y: Any, square_root: bool, fit_intercept: bool, warm_start: Any, settings: dict[str, Any]
    ) -> None:
        self._settings = make_settings(settings)
        self._meter = Meter(self._settings.time_limit)
        self._watch = ScanWatch(self._meter, Log(self._settings, self._meter))
        design, self._note = _open_design(X, y, fit_intercept, self._settings.backend, self._watch)
        if warm_start is not None:
            given = warm_start.coef if isinstance(warm_start, LassoResult) else warm_start
            warm_start = as_vector(given, "warm_start", design.shape[1])
        self.model = LassoModel(design, Loss(1.0, square_root), warm_start)
        self._earlier_scans, self._time_left = 0, self._settings.time_limit or math.inf
        self._interrupted = False

    def solve(self, alpha: float) -> LassoResult:
        model, design, meter = self.model, self.model.design, self._meter
        settings = replace(self._settings, max_iter=0) if self._interrupted else self._settings
        log = Log(settings, meter)
        model.loss = model.loss._replace(alpha=alpha)
        kind, (samples, features) = "square-root Lasso" if model.loss.square_root else "Lasso", design.shape
        log.say(
            f"gpusocp: {kind} of {samples} samples and {features} features, alpha {alpha:g}, on {design.backend.name}"
        )
        status = solve_by_working_set(model, settings, meter, log, self._watch)
        if self._interrupted and status != Status.optimal:
            status = Status.interrupted
        self._interrupted |= status == Status.interrupted
        coefficients = model.best.coefficients
        result = LassoResult(
            coef=place(coefficients.copy(), design.device_input),
            intercept=float(design.target_mean - design.means @ coefficients),
            objective=model.bounds.upper,
            alpha=alpha,
            **common_fields(status, model.bounds, design.scans - self._earlier_scans, log, design.backend, self._note),
        )
        self._earlier_scans = design.scans
        self._time_left -= meter.seconds
        meter.restart(self._time_left)
        return result


@explain_device_memory()
def _path(
    X: Any, y: Any, alphas: Any, square_root: bool, fit_intercept: bool, warm_start: Any, settings: dict[str, Any]
) -> LassoPath:
    if alphas is not None:
        alphas = np.array([_checked_alpha(alpha, "each of alphas") for alpha in as_vector(alphas, "alphas")])
        if not len(alphas):
            raise ValueError("alphas must not be empty")
    regression = _Regression(X, y, square_root, fit_intercept, warm_start, settings)
    if alphas is None:
        alphas = (regression.model.alpha_max or 1.0) * np.geomspace(1.0, PATH_RANGE, PATH_LENGTH)
    design = regression.model.design
    coefs = place(np.zeros((len(alphas), design.shape[1])), design.device_input)
    results = {}
    for position in np.argsort(-alphas).tolist():
        result = regression.solve(float(alphas[position]))
        coefs[position] = result.coef
        results[position] = replace(result, coef=coefs[position])
    return LassoPath(alphas, coefs, tuple(result for _, result in sorted(results.items())))


@explain_device_memory()
def lasso(
    X: Any, y: Any, alpha: float, fit_intercept: bool = False, warm_start: Any = None, **settings: Any
) -> LassoResult:
    """Minimise ½‖Xw + intercept − y‖² + α‖w‖₁.

    Args:
        X: samples by features. A NumPy, CuPy, memory-mapped, Zarr or Dask array, a sparse matrix or a `LinearOperator`.
        y: one value for each sample.
        alpha: the weight of the penalty, which must be positive. The loss is not divided by the number of samples.
        fit_intercept: whether to fit an unpenalised intercept. Otherwise it is 0.
        warm_start: an earlier result, or a guess at the coefficients.
        **settings: see `Settings`. `tol` bounds the relative duality gap, and `max_iter` the rounds.
    """
    alpha = _checked_alpha(alpha)
    return _Regression(X, y, False, fit_intercept, warm_start, settings).solve(alpha)


@explain_device_memory()
def sqrt_lasso(
    X: Any, y: Any, alpha: float, fit_intercept: bool = False, warm_start: Any = None, **settings: Any
) -> LassoResult:
    """Minimise ‖Xw + intercept − y‖ + α‖w‖₁. The arguments are those of `lasso`."""
    alpha = _checked_alpha(alpha)
    return _Regression(X, y, True, fit_intercept, warm_start, settings).solve(alpha)


def lasso_path(
    X: Any, y: Any, alphas: Any = None, fit_intercept: bool = False, warm_start: Any = None, **settings: Any
) -> LassoPath:
    """Solve `lasso` for each of `alphas`, from the largest down, starting each from the last.

    The results are in the order of `alphas`, which by default are 30 values from `alpha_max` down to a hundredth of
    it. `time_limit` is for the whole path.
    """
    return _path(X, y, alphas, False, fit_intercept, warm_start, settings)


def sqrt_lasso_path(
    X: Any, y: Any, alphas: Any = None, fit_intercept: bool = False, warm_start: Any = None, **settings: Any
) -> LassoPath:
    """Solve `sqrt_lasso` for each of `alphas`, as `lasso_path` does."""
    return _path(X, y, alphas, True, fit_intercept, warm_start, settings)


@explain_device_memory()
def alpha_max(X: Any, y: Any, square_root: bool = False, fit_intercept: bool = False, **settings: Any) -> float:
    """Return the least α at which all coefficients are 0: max|X'y|, divided by ‖y‖ for the square-root Lasso."""
    return _Regression(X, y, square_root, fit_intercept, None, settings).model.alpha_max
