"""Reading a problem from a file of any supported format."""

from __future__ import annotations

from ..problem import Problem, StandardProblem
from .cbf import parse_cbf
from .mat_container import is_mat, load_variables
from .mat_layouts import problem_from_variables
from .source import FilePath, decode, naming, read_bytes


def read(path: FilePath) -> Problem | StandardProblem:
    """Read a problem in Conic Benchmark Format or from a MATLAB file, plain or packed with gzip, bz2 or xz.

    The contents decide the format, not the name; the path "-" is standard input.
    A SeDuMi file gives a `StandardProblem`, any other a `Problem`.
    Results give x in the file's order and the objective in the file's sense. A fault in the file raises `ValueError`.
    """
    with naming(path):
        content, limit = read_bytes(path)
        if is_mat(content):
            return problem_from_variables(load_variables(content, limit))
        return parse_cbf(decode(content))
