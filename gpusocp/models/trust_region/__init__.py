"""The trust-region subproblem."""

from .result import TrustRegionResult
from .search import trust_region

__all__ = ["TrustRegionResult", "trust_region"]
