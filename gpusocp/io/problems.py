"""Reading a problem from a file of any supported format."""

from __future__ import annotations

from ..problem import Problem, StandardProblem
from .cbf import parse_cbf
from .content import read_bytes
from .mat_container import is_mat, load_variables
from .mat_layouts import problem_from_variables
from .mps import format_of, parse_mps
from .source import FilePath, decode, errors_name_file


def read(path: FilePath) -> Problem | StandardProblem:
    """Read a problem from a CBF, MPS, QPS, LP or MATLAB file. The contents decide which, not the name.

    Args:
        path: a file, plain, compressed or alone in an archive; or "-" for standard input.

    Returns:
        A `StandardProblem` for a SeDuMi file, and a `Problem` for any other. Results give x in the file's order and
        the objective in the file's sense. The variables of an MPS, QPS or LP file are in the problem's `names`.

    Raises:
        ValueError: for a fault in the file, with its line or field.
        ImportError: if the format needs an extra that is not installed.
    """
    with errors_name_file(path):
        content, limit = read_bytes(path)
        if is_mat(content):
            return problem_from_variables(load_variables(content, limit))
        text = decode(content)
        return parse_mps(text, kind) if (kind := format_of(text)) else parse_cbf(text)
