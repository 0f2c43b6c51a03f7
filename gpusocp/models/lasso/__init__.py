"""The Lasso, the square-root Lasso and their paths."""

from .api import alpha_max, lasso, lasso_path, sqrt_lasso, sqrt_lasso_path
from .result import LassoPath, LassoResult

__all__ = ["LassoPath", "LassoResult", "alpha_max", "lasso", "lasso_path", "sqrt_lasso", "sqrt_lasso_path"]
