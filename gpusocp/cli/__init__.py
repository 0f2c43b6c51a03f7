"""The `gpusocp` command."""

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
    """Run one command and return its exit code."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy console cannot show every column name
    try:
        args = build_parser().parse_args(argv)
        code = run_doctor(args) if args.command == "doctor" else run_solving_command(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # Otherwise the interpreter fails again, noisily, when it flushes at exit.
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
