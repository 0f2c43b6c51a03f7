"""The termination check of a problem, set up without a solve."""

import numpy as np

from gpusocp.algorithm.termination.check import EquilibrationScales
from gpusocp.backends import get_backend
from gpusocp.presolve import OriginalProblem


def judge_of(problem):
    statement = OriginalProblem(problem, get_backend("numpy"))
    return statement.make_checker(
        statement.given_form, np.zeros(2, bool), EquilibrationScales(np.ones(2), np.ones(2), 1.0)
    )
