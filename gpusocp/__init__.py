"""Large second-order cone programs, linear or quadratic, on GPUs and CPUs."""

from .cones import Cones
from .io import read
from .problem import Problem, StandardProblem
from .result import Result, Status
from .settings import Settings
from .solver import Solver, solve

__version__ = "0.1.0"
__all__ = ["Cones", "Problem", "Result", "Settings", "Solver", "StandardProblem", "Status", "read", "solve"]
