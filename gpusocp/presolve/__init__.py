"""Presolve: from the caller's problem to the well-scaled one that the algorithm iterates on, and back.

- Before a solve, `convexity` refuses an indefinite quadratic term, and `backend_choice` picks the CPU or the GPU.
- `original` puts the caller's data on the back end, and `detect_rsoc` finds rotated cones written as plain ones.
- `pipeline` applies the stages `reduce_rows`, `dualise` and `scaling` in turn, and maps points through them.
- `offsets`, `translation` and `epigraph_cones` serve the restarts, which solve variants of the original problem.
"""

from .convexity import check_convex
from .original import OriginalProblem
from .pipeline import PresolvePipeline, ScalingOptions
from .scaling.cones import log_scale_at

__all__ = ["OriginalProblem", "PresolvePipeline", "ScalingOptions", "check_convex", "log_scale_at"]
