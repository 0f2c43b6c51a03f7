"""The termination check of a problem, set up without a solve."""

import numpy as np

from gpusocp.algorithm.termination.measurements import EquilibrationScales
from gpusocp.backends import get_backend
from gpusocp.presolve import OriginalProblem


def checker_of(problem):
    """Return the `TerminationChecker` of a problem with two rows and two variables, with every scale equal to 1."""
    original = OriginalProblem(problem, get_backend("numpy"))
    return original.make_checker(
        original.given_form, np.zeros(2, bool), EquilibrationScales(np.ones(2), np.ones(2), 1.0)
    )
