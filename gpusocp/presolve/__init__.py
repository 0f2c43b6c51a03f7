"""From the caller's problem to a well-scaled one, and back."""

from .convexity import check_convex
from .original import OriginalProblem
from .pipeline import PresolvePipeline, ScalingOptions
from .scaling.cones import log_scale_at

__all__ = ["OriginalProblem", "PresolvePipeline", "ScalingOptions", "check_convex", "log_scale_at"]
