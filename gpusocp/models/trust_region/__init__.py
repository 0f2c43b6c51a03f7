"""The trust-region subproblem."""

from .model import trust_region
from .result import TrustRegionResult

__all__ = ["TrustRegionResult", "trust_region"]
