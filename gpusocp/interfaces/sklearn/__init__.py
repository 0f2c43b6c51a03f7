"""Regressors for scikit-learn. All but `SqrtLasso` replace the class of the same name in scikit-learn or celer."""

from .cross_validation import LassoCV
from .lasso import ElasticNet, GroupLasso, Lasso
from .sqrt_lasso import SqrtLasso

__all__ = ["ElasticNet", "GroupLasso", "Lasso", "LassoCV", "SqrtLasso"]
