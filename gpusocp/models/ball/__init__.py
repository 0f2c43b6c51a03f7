"""The smallest ball that encloses points or balls."""

from .model import enclosing_ball
from .result import BallResult

__all__ = ["BallResult", "enclosing_ball"]
