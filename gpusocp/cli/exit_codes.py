"""What the command's exit code says."""

from enum import IntEnum


class ExitCode(IntEnum):
    """Each `Status` has a member of the same name. 1 is left to Python, for a bug in gpusocp."""

    optimal = 0
    bad_input = 2
    unavailable = 3
    primal_infeasible = 4
    dual_infeasible = 5
    inaccurate = 6
    iteration_limit = 7
    time_limit = 8
    numerical_error = 9
    check_failed = 10
    # A shell reports 128 plus the number of the signal.
    interrupted = 130
    closed_pipe = 141
