"""From the caller's problem to a well-scaled one, and back."""

from .convexity import check_convex
from .pipeline import Pipeline
from .statement import Statement

__all__ = ["Pipeline", "Statement", "check_convex"]
