"""The `gpusocp` command. docs/cli.md describes it for users.

arguments    the commands and their options
commands     solve, ball, lasso and demo, with `inputs` for their tables and `outputs` for the files they write
doctor       the check of the back ends, with `timings` for its comparison of a GPU with the CPU
report       the text that is printed
exit_codes   the exit codes
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from io import TextIOWrapper

from ..backends import BackendUnavailable
from .arguments import build_parser
from .commands import run_solving_command
from .doctor import run_doctor
from .exit_codes import ExitCode
from .report import printable

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the process's own arguments, and return its exit code.

    An error that the user can put right becomes one line on standard error. Any other exception is a bug, and is left
    to give a traceback.
    """
    if isinstance(sys.stdout, TextIOWrapper):
        # A legacy console cannot show every character of a column's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args = build_parser().parse_args(argv)
        code = run_doctor(args) if args.command == "doctor" else run_solving_command(args)
        # A closed pipe shows only when the output is flushed.
        sys.stdout.flush()
    # This and `TimeoutError` are kinds of `OSError`, so both must be caught before it.
    except BrokenPipeError:
        # Without this redirection, the interpreter prints an error when it flushes again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ExitCode.closed_pipe
    except KeyboardInterrupt:
        return _fail("interrupted", ExitCode.interrupted)
    except TimeoutError as error:
        # A file system's timeout has an error number, and the solver's own has none.
        return _fail(str(error), ExitCode.time_limit if error.errno is None else ExitCode.bad_input)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), ExitCode.bad_input)
    except ValueError as error:
        return _fail(str(error), ExitCode.bad_input)
    except (BackendUnavailable, ImportError) as error:
        return _fail(str(error), ExitCode.unavailable)
    except MemoryError as error:
        return _fail(f"out of memory: {error}", ExitCode.unavailable)
    return code


def _fail(message: str, code: ExitCode) -> ExitCode:
    print(f"gpusocp: {printable(message)}", file=sys.stderr)
    return code
