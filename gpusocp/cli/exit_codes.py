"""The exit codes of the `gpusocp` command. docs/cli.md lists them for users."""

from enum import IntEnum


class ExitCode(IntEnum):
    """How a command ended.

    Each `Status` of a result has a member of the same name. The code 1 is not used, because Python exits with it after
    an uncaught exception, which here means a bug in gpusocp.
    """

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
    # These follow the shell's convention of 128 plus the number of the signal, for SIGINT and SIGPIPE.
    interrupted = 130
    closed_pipe = 141
