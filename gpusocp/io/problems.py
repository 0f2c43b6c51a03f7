"""Reading a problem from a file of any supported format."""

from __future__ import annotations

from ..problem import Problem, StandardProblem
from .cbf import parse_cbf
from .mat_container import is_mat, load_variables
from .mat_layouts import problem_from_variables
from .source import FilePath, decode, naming, read_bytes


def read(path: FilePath) -> Problem | StandardProblem:
    """Read a problem in Conic Benchmark Format or from a MATLAB file. The contents decide which, not the name.

    Args:
        path: a file, plain or packed with gzip, bz2 or xz; or "-" for standard input.

    Returns:
        A `StandardProblem` for a SeDuMi file, and a `Problem` for any other. Results give x in the file's order and
        the objective in the file's sense.

    Raises:
        ValueError: for a fault in the file, with its line or field.
    """
    with naming(path):
        content, limit = read_bytes(path)
        if is_mat(content):
            return problem_from_variables(load_variables(content, limit))
        return parse_cbf(decode(content))
