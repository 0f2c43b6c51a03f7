"""The Lasso and the square-root Lasso, and their paths."""

from __future__ import annotations

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ...backends import recover_from_full_device, to_host_or_device
from ...backends.blas_threads import blas_threads
from ...backends.dense import array_namespace
from ...progress import each_with_progress, with_progress_bar
from ...validation import as_vector
from .options import LassoOptions, checked_number
from .path import PathSolver
from .result import LassoPath, LassoResult

# The default path: this many values of α, evenly spaced in their logarithm, from α_max down to this share of it.
PATH_LENGTH, PATH_RANGE = 30, 1e-2


def _checked_alphas(alphas: Any, n_alphas: Any) -> np.ndarray | None:
    if not isinstance(n_alphas, Integral) or isinstance(n_alphas, bool):
        raise TypeError(f"n_alphas must be a whole number, not {n_alphas!r}")
    if int(n_alphas) < 1:
        raise ValueError(f"n_alphas must be at least 1, not {n_alphas}")
    if alphas is None:
        return None
    values = np.array([checked_number(alpha, "each of alphas") for alpha in as_vector(alphas, "alphas")])
    if not len(values):
        raise ValueError("alphas must not be empty")
    if isinstance(alphas, Integral):
        message = (
            f"alphas={alphas} is the one value α = {alphas}. For a path of {alphas} values, pass n_alphas={alphas}"
        )
        warnings.warn(f"{message}; to keep the one value, pass alphas=[{alphas}].", UserWarning, stacklevel=4)
    return values


@recover_from_full_device()
def _path(
    X: Any, y: Any, alphas: Any, n_alphas: int, options: LassoOptions, warm_start: Any, settings: dict[str, Any]
) -> LassoPath:
    regression = PathSolver(X, y, options, warm_start, settings, n_alphas if alphas is None else len(alphas))
    if alphas is None:
        alphas = (regression.alpha_max() or 1.0) * np.geomspace(1.0, PATH_RANGE, n_alphas)
    xp = array_namespace(to_host_or_device(np.zeros(0), regression.design.device_input))
    coefs = xp.empty((len(alphas), regression.design.shape[1]))
    results = {}
    with blas_threads(0):  # once, and not for each α
        for position in each_with_progress(np.argsort(-alphas).tolist(), "alpha"):
            result = regression.solve(float(alphas[position]))
            coefs[position] = result.coef
            results[position] = replace(result, coef=coefs[position])
    return LassoPath(alphas, coefs, tuple(result for _, result in sorted(results.items())))


@with_progress_bar
@recover_from_full_device()
def lasso(
    X: Any,
    y: Any,
    alpha: float,
    fit_intercept: bool = False,
    warm_start: Any = None,
    *,
    sample_weight: Any = None,
    penalty_weights: Any = None,
    groups: Any = None,
    positive: bool = False,
    ridge: float = 0.0,
    **settings: Any,
) -> LassoResult:
    """Minimise ½·Σᵢ sᵢ·(Xᵢw + intercept − yᵢ)² + α·Σ_g v_g·‖w_g‖₂ + ½·ridge·‖w‖².

    With the defaults that is ½‖Xw + intercept − y‖² + α‖w‖₁. The loss is divided neither by the number of samples nor
    by the sum of their weights.

    Args:
        X: samples by features. A NumPy, CuPy, memory-mapped, Zarr or Dask array, a sparse matrix or a `LinearOperator`.
        y: one value for each sample.
        alpha: the weight of the penalty, which must be positive.
        fit_intercept: whether to fit an unpenalised intercept, of either sign. Otherwise it is 0.
        warm_start: an earlier result, or a guess at the coefficients.
        sample_weight: s, one for each sample, by default 1. Each is 0 or more, and 2 counts a row twice.
        penalty_weights: v, one for each group, by default 1. Each is 0 or more, and 0 drops the group's α term.
        groups: by default each feature is a group of its own. Otherwise one of: the size of all groups, which are then
            consecutive; the sizes of consecutive groups, which add up to the number of features; lists of feature
            numbers that name each feature once; a label for each feature, with `penalty_weights` in sorted order.
        positive: whether to require w ≥ 0.
        ridge: the weight of the squared norm, on all features.
        **settings: see `Settings`. `tol` bounds the relative duality gap, and `max_iter` the rounds.

    Returns:
        A `LassoResult`, whose `lower_bound` and `gap` hold whatever its `status`.

    Raises:
        TypeError, ValueError: if an argument has the wrong kind, size or sign, or is not finite.
    """
    alpha = checked_number(alpha, "alpha")
    options = LassoOptions(False, fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
    return PathSolver(X, y, options, warm_start, settings).solve(alpha)


@with_progress_bar
@recover_from_full_device()
def sqrt_lasso(
    X: Any,
    y: Any,
    alpha: float,
    fit_intercept: bool = False,
    warm_start: Any = None,
    *,
    sample_weight: Any = None,
    penalty_weights: Any = None,
    groups: Any = None,
    positive: bool = False,
    ridge: float = 0.0,
    **settings: Any,
) -> LassoResult:
    """Minimise √(Σᵢ sᵢ·(Xᵢw + intercept − yᵢ)²) + α·Σ_g v_g·‖w_g‖₂ + ½·ridge·‖w‖².

    With the defaults that is ‖Xw + intercept − y‖ + α‖w‖₁. The arguments, result and errors are those of `lasso`.
    """
    alpha = checked_number(alpha, "alpha")
    options = LassoOptions(True, fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
    return PathSolver(X, y, options, warm_start, settings).solve(alpha)


@with_progress_bar
def lasso_path(
    X: Any,
    y: Any,
    alphas: Any = None,
    fit_intercept: bool = False,
    warm_start: Any = None,
    *,
    sample_weight: Any = None,
    penalty_weights: Any = None,
    groups: Any = None,
    positive: bool = False,
    ridge: float = 0.0,
    n_alphas: int = PATH_LENGTH,
    **settings: Any,
) -> LassoPath:
    """Solve `lasso` for each of `alphas`, from the largest down, starting each from the last.

    Args:
        alphas: the values of α. A single number is one value, never a count, so an integer brings a warning.
        n_alphas: without `alphas`, how many values to take from `alpha_max` down to a hundredth of it.
        The others, and the errors, are those of `lasso`. `ridge` is the same at each α, and `time_limit` is for all.

    Returns:
        A `LassoPath`, in the order of `alphas`.
    """
    options = LassoOptions(False, fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
    return _path(X, y, _checked_alphas(alphas, n_alphas), n_alphas, options, warm_start, settings)


@with_progress_bar
def sqrt_lasso_path(
    X: Any,
    y: Any,
    alphas: Any = None,
    fit_intercept: bool = False,
    warm_start: Any = None,
    *,
    sample_weight: Any = None,
    penalty_weights: Any = None,
    groups: Any = None,
    positive: bool = False,
    ridge: float = 0.0,
    n_alphas: int = PATH_LENGTH,
    **settings: Any,
) -> LassoPath:
    """Solve `sqrt_lasso` for each of `alphas`. The arguments, result and errors are those of `lasso_path`."""
    options = LassoOptions(True, fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
    return _path(X, y, _checked_alphas(alphas, n_alphas), n_alphas, options, warm_start, settings)


@with_progress_bar
@recover_from_full_device()
def alpha_max(
    X: Any,
    y: Any,
    square_root: bool = False,
    fit_intercept: bool = False,
    *,
    sample_weight: Any = None,
    penalty_weights: Any = None,
    groups: Any = None,
    positive: bool = False,
    ridge: float = 0.0,
    **settings: Any,
) -> float:
    """Return the least α at which all penalised coefficients are 0.

    With the defaults that is max|X'y|, divided by ‖y‖ if `square_root`. Unpenalised features are fitted first, and
    `TimeoutError` is raised if `time_limit` cuts that short. The other arguments and errors are those of `lasso`.
    """
    options = LassoOptions(square_root, fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
    regression = PathSolver(X, y, options, None, settings)
    largest = regression.alpha_max()
    if regression.is_out_of_time:
        raise TimeoutError("time_limit passed before the unpenalised features were fitted, so alpha_max is not known")
    return largest
