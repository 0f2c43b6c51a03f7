"""Large second-order cone programs, linear or quadratic, on GPUs and CPUs."""

from .cones import Cones
from .problem import Problem, StandardProblem
from .result import Result, Status
from .settings import Settings

__version__ = "0.1.0"
__all__ = ["Cones", "Problem", "Result", "Settings", "StandardProblem", "Status"]
