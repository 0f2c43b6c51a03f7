"""The public functions: the Lasso, the square-root Lasso, their regularisation paths, and `alpha_max`.

Each collects its keywords in `LassoOptions`, with the datafit (the loss) that it stands for, and leaves the work to a
`PathSolver`, which opens X and y once and solves for one α after another. Of the decorators, `with_progress_bar` serves
the setting `progress`, and `recover_from_full_device` repeats the call on the CPU if a GPU that "auto" chose for host
data runs out of memory.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ...backends import HostArray, recover_from_full_device, to_host_or_device
from ...backends.blas_threads import blas_threads
from ...backends.dense import array_namespace
from ...progress import each_with_progress, with_progress_bar
from ...validation import as_vector
from .datafits import Quadratic, SquareRoot
from .options import LassoOptions, checked_number
from .path import PathSolver
from .result import LassoPath, LassoResult

# The default path has this many values of α, evenly spaced in their logarithm...
PATH_LENGTH = 30
# ...from α_max down to this fraction of it.
PATH_RANGE = 1e-2


def _checked_alphas(alphas: Any, n_alphas: Any) -> HostArray | None:
    """Check both arguments of a path. Return `alphas` as a vector, or None if the default path is wanted.

    `as_vector` makes a single number a vector of one entry, and `checked_number` raises unless it is positive.
    """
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
        # scikit-learn reads an integer as the number of values. The stack level is that of the user's call, above
        # this function, the public path function and its `with_progress_bar`.
        warnings.warn(
            f"alphas={alphas} is the one value α = {alphas}. For a path of {alphas} values, pass n_alphas={alphas}; "
            f"to keep the one value, pass alphas=[{alphas}].",
            UserWarning,
            stacklevel=4,
        )
    return values


@recover_from_full_device()
def _solve_path(
    X: Any,
    y: Any,
    alphas: HostArray | None,
    n_alphas: int,
    options: LassoOptions,
    warm_start: Any,
    settings: dict[str, Any],
) -> LassoPath:
    """Solve for each of `alphas`, or for a default path of `n_alphas` values, and return the results in that order.

    The solves run from the largest α down, since each starts from the working set and coefficients of the last.
    The other arguments are those of `lasso`, still unchecked, with its `**settings` as a dictionary.
    The path functions leave `recover_from_full_device` to this one, so a repeat on the CPU gives no second warning
    about `alphas`.
    """
    # The solver weighs one-off costs, such as moving X to a GPU or forming a Gram matrix, against this many solves.
    n_solves = n_alphas if alphas is None else len(alphas)
    solver = PathSolver(X, y, options, warm_start, settings, n_solves)
    if alphas is None:
        largest = solver.alpha_max() or 1.0  # if α_max is 0, every α has the same solution
        alphas = largest * np.geomspace(1.0, PATH_RANGE, n_alphas)
    # The coefficients are returned where X came from, so `xp` is CuPy if X was on a GPU (`device_input`), else NumPy.
    xp = array_namespace(to_host_or_device(np.zeros(0), solver.design.device_input))
    coefs = xp.empty((len(alphas), solver.design.n_features))
    results = {}
    # Each solve limits BLAS to the threads that small calls need. Doing so here saves switching for each α.
    with blas_threads(0):
        # `each_with_progress` yields the same items, and divides the progress bar among them.
        for position in each_with_progress(np.argsort(-alphas).tolist(), "alpha"):
            result = solver.solve(float(alphas[position]))
            coefs[position] = result.coef
            results[position] = replace(result, coef=coefs[position])  # a view, so that no row is stored twice
    return LassoPath(alphas, coefs, tuple(results[position] for position in sorted(results)))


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

    With the defaults that is ½‖Xw − y‖² + α‖w‖₁. The loss is divided neither by the number of samples nor by the sum
    of their weights.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
        A NumPy, CuPy, memory-mapped, Zarr or Dask array, a sparse matrix or a `LinearOperator`.
    y : array of shape (n_samples,)
        The target.
    alpha : float
        The strength α of the penalty, which must be positive.
    fit_intercept : bool, default False
        Whether to fit an unpenalised intercept, of either sign. Otherwise it is 0.
    warm_start : LassoResult or array of shape (n_features,), optional
        An earlier result, or a guess at the coefficients.
    sample_weight : array of shape (n_samples,), optional
        The weights s ≥ 0, by default 1. A weight of 2 counts a row twice.
    penalty_weights : array of shape (n_groups,), optional
        The weights v ≥ 0, by default 1. A weight of 0 leaves its group out of the α term.
    groups : int or sequence, optional
        By default each feature is a group of its own. Otherwise one of:

        - the size of all groups, which are then consecutive;
        - the sizes of consecutive groups, which add up to the number of features;
        - lists of feature numbers that name each feature once;
        - a label for each feature. `penalty_weights` then follows the sorted labels.
    positive : bool, default False
        Whether to require w ≥ 0.
    ridge : float, default 0
        The weight of the squared norm, on all features.
    **settings
        See `Settings`. `tol` bounds the relative duality gap, and `max_iter` the rounds of the working-set method.

    Returns
    -------
    LassoResult
        Its `lower_bound` and `gap` are valid whatever its `status`.

    Raises
    ------
    TypeError, ValueError
        If an argument has the wrong kind, size or sign, or is not finite.

    Examples
    --------
    With orthonormal columns, the Lasso moves each entry of y towards 0 by α.

    >>> import numpy as np
    >>> import gpusocp
    >>> gpusocp.lasso(np.eye(3), [3.0, 0.5, -2.0], alpha=1.0).coef.round(6).tolist()
    [2.0, 0.0, -1.0]
    """
    alpha = checked_number(alpha, "alpha")
    options = LassoOptions(Quadratic(), fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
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

    With the defaults that is ‖Xw − y‖ + α‖w‖₁, problem (6.13) of Liang, Sun and Toh. A good α does not depend on the
    level of the noise, as the Lasso's does.

    Parameters
    ----------
    X, y, alpha, fit_intercept, warm_start, sample_weight, penalty_weights, groups, positive, ridge, **settings
        As for `lasso`, which also describes the errors.

    Returns
    -------
    LassoResult
        Its `lower_bound` and `gap` are valid whatever its `status`.

    Examples
    --------
    >>> import gpusocp
    >>> result = gpusocp.sqrt_lasso([[1.0], [0.0]], [5.0, 4.0], alpha=0.6)
    >>> result.coef.round(6).tolist(), round(result.objective, 6)
    ([2.0], 6.2)
    """
    alpha = checked_number(alpha, "alpha")
    options = LassoOptions(SquareRoot(), fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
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
    """Solve `lasso` for each of `alphas`, from the largest down, starting each solve from the last.

    Parameters
    ----------
    alphas : sequence of float, optional
        The values of α. A single number is one value, never a count, so an integer brings a warning.
    n_alphas : int, default 30
        Without `alphas`, how many values to take from `alpha_max` down to a hundredth of it.
    X, y, fit_intercept, warm_start, sample_weight, penalty_weights, groups, positive, ridge, **settings
        As for `lasso`, which also describes the errors. `ridge` is the same at each α, and `time_limit` is for the
        whole path.

    Returns
    -------
    LassoPath
        The results, in the order of `alphas`.

    Examples
    --------
    >>> import numpy as np
    >>> import gpusocp
    >>> gpusocp.lasso_path(np.eye(2), [3.0, 1.0], alphas=[2.0, 0.5]).coefs.round(6).tolist()
    [[1.0, 0.0], [2.5, 0.5]]
    """
    options = LassoOptions(Quadratic(), fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
    return _solve_path(X, y, _checked_alphas(alphas, n_alphas), n_alphas, options, warm_start, settings)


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
    """Solve `sqrt_lasso` for each of `alphas`, from the largest down, starting each solve from the last.

    Parameters
    ----------
    X, y, alphas, fit_intercept, warm_start, sample_weight, penalty_weights, groups, positive, ridge, n_alphas
        As for `lasso_path`, as are `**settings` and the errors.

    Returns
    -------
    LassoPath
        The results, in the order of `alphas`.

    Examples
    --------
    >>> import gpusocp
    >>> gpusocp.sqrt_lasso_path([[1.0], [0.0]], [5.0, 4.0], alphas=[0.9, 0.6]).coefs.round(6).tolist()
    [[0.0], [2.0]]
    """
    options = LassoOptions(SquareRoot(), fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
    return _solve_path(X, y, _checked_alphas(alphas, n_alphas), n_alphas, options, warm_start, settings)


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

    Parameters
    ----------
    square_root : bool, default False
        Whether the value is for `sqrt_lasso`. Otherwise it is for `lasso`.
    X, y, fit_intercept, sample_weight, penalty_weights, groups, positive, ridge, **settings
        As for `lasso`, which also describes their errors.

    Returns
    -------
    float
        With the defaults, max|X'y|, divided by ‖y‖ if `square_root`. Unpenalised features are fitted first.

    Raises
    ------
    TimeoutError
        If `time_limit` passes before the unpenalised features are fitted.

    Examples
    --------
    >>> import numpy as np
    >>> from gpusocp.models.lasso import alpha_max
    >>> alpha_max(np.eye(2), [3.0, -4.0]), alpha_max(np.eye(2), [3.0, -4.0], square_root=True)
    (4.0, 0.8)
    """
    datafit = SquareRoot() if square_root else Quadratic()
    options = LassoOptions(datafit, fit_intercept, sample_weight, penalty_weights, groups, positive, ridge)
    solver = PathSolver(X, y, options, warm_start=None, settings=settings)
    largest = solver.alpha_max()
    if solver.is_out_of_time:
        raise TimeoutError("time_limit passed before the unpenalised features were fitted, so alpha_max is not known")
    return largest
