"""Pickles of these results may name this module, so it must stay."""

from .ball import BallResult
from .lasso import LassoPath, LassoResult

__all__ = ["BallResult", "LassoPath", "LassoResult"]
