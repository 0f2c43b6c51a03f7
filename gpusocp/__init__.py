"""Large second-order cone programs, linear or quadratic, on GPUs and CPUs.

>>> import gpusocp
>>> ball = gpusocp.enclosing_ball([[0, 0], [6, 8], [3, 3]])
>>> print(ball.status, round(ball.radius, 6))
optimal 5.0

Entry points, which take the keywords of `Settings`:

- `enclosing_ball`, `lasso`, `sqrt_lasso`, `lasso_path`, `sqrt_lasso_path` and `trust_region` take your data as it is.
- `solve` takes a `Problem` over `Cones`, which `read` can load from a file. A `Solver` solves it again as it changes.
- `solve_batch` solves many small problems at once, and `gradients` differentiates a solution.

A solve that fails raises nothing, so read its `status` and `message`. `gpusocp.interfaces` has the modules `cvxpy`,
`cvxpylayers`, `sklearn`, `torch` and `plots`. In the shell, try `gpusocp --help`.
"""

from .backends import BackendUnavailable
from .batch import BatchResult, solve_batch
from .cones import Cones
from .derivative import Gradients, gradients
from .io import read
from .models.ball import BallResult, enclosing_ball
from .models.lasso import LassoPath, LassoResult, lasso, lasso_path, sqrt_lasso, sqrt_lasso_path
from .models.trust_region import TrustRegionResult, trust_region
from .problem import Problem, StandardProblem
from .result import Result, Status
from .settings import Settings
from .solver import Solver, solve

__version__ = "0.1.0"
__all__ = [
    "BackendUnavailable",
    "BallResult",
    "BatchResult",
    "Cones",
    "Gradients",
    "LassoPath",
    "LassoResult",
    "Problem",
    "Result",
    "Settings",
    "Solver",
    "StandardProblem",
    "Status",
    "TrustRegionResult",
    "enclosing_ball",
    "gradients",
    "lasso",
    "lasso_path",
    "read",
    "solve",
    "solve_batch",
    "sqrt_lasso",
    "sqrt_lasso_path",
    "trust_region",
]
