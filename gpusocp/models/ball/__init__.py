"""The smallest ball that encloses given points or balls: section 6.3 of Liang, Sun and Toh.

- `api`: the public function `enclosing_ball`, and `result`: what it returns.
- `model`: the rounds of the working-set method, and `working_set`: the storage of that set.
- `scans`: the passes over all the data.
- `subproblem`: the smallest ball around the working set, and `conic_forms`: its forms for the conic solver.
- `iterative`: the same for a large set, by float32 products, and `newton_system`: its linear solves.
- `method_choice`: which of those two solves a round, and `cost`: the estimates of time and memory behind that.
- `sphere`: a better point from which to scan data that lies near a sphere.
"""

from .api import enclosing_ball
from .result import BallResult

__all__ = ["BallResult", "enclosing_ball"]
