"""Large second-order cone programs, linear or quadratic, on GPUs and CPUs."""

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
