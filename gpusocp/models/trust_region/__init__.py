"""The trust-region subproblem, with any symmetric H: section 6.4 of Liang, Sun and Toh.

- `api`: the public function `trust_region`, which runs the two searches in turn, and `result`: what it returns.
- `state`: what the searches share, which is the problem, the evaluation of a point and the best point.
- `krylov`: the first search, which needs only products with H. It uses `relaxation`, the paper's cone program, and
  `curvature`, which bounds the least eigenvalue of H.
- `multiplier`: the second search, by solves with H + shift·I. It uses `shifted` for those solves, `refinement` to
  improve and bound each point, and `precise_product` where a plain product with H has too much rounding.
- `factoring`: the cost model that chooses between the searches, and between the ways to solve.
"""

from .api import trust_region
from .result import TrustRegionResult

__all__ = ["TrustRegionResult", "trust_region"]
