"""From the caller's problem to a well-scaled one, and back."""

from .convexity import check_convex
from .lopsided import balance_at
from .pipeline import Pipeline, Recipe
from .review import Review
from .statement import Statement

__all__ = ["Pipeline", "Recipe", "Review", "Statement", "balance_at", "check_convex"]
