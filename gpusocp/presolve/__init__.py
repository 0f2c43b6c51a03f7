"""From the caller's problem to a well-scaled one, and back."""

from .convexity import check_convex
from .pipeline import Pipeline
from .review import Review
from .statement import Statement

__all__ = ["Pipeline", "Review", "Statement", "check_convex"]
