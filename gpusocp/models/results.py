"""A released import path of the models' results. Pickles may name this module, so it must stay."""

from .ball import BallResult
from .lasso import LassoPath, LassoResult

__all__ = ["BallResult", "LassoPath", "LassoResult"]
