"""Reading a problem from a file: recognising its format from the contents, and calling that format's parser."""

from __future__ import annotations

from ..problem import Problem, StandardProblem
from .cbf import parse_cbf
from .content import read_bytes
from .mat_container import is_mat, load_variables
from .mat_layouts import problem_from_variables
from .mps import detect_mps_or_lp, parse_mps_or_lp
from .source import FilePath, decode, errors_name_file


def read(path: FilePath) -> Problem | StandardProblem:
    r"""Read a problem from a CBF, MPS, QPS, LP or MATLAB file. The contents decide the format, not the name.

    Parameters
    ----------
    path : str or path-like
        A file, which may be compressed or alone in a zip or tar archive, or "-" for standard input.

    Returns
    -------
    Problem or StandardProblem
        A `StandardProblem` for a SeDuMi file, and a `Problem` for any other. Its results give x in the file's order,
        and the objective in the file's sense (minimum or maximum) with the file's constant term. For an MPS, QPS or LP
        file, its `names` are those of the variables.

    Raises
    ------
    ValueError
        For a fault in the file, or a feature that is not supported. The message gives the line or the field.
    ImportError
        If the format needs an extra that is not installed.

    Examples
    --------
    This CBF file maximises 3a + 4b subject to ‖(a, b)‖ ≤ t and t = 1.

    >>> import pathlib, tempfile, gpusocp
    >>> cones = "VER\n3\nOBJSENSE\nMAX\nVAR\n3 1\nQ 3\nCON\n1 1\nL= 1\n"
    >>> data = "OBJACOORD\n2\n1 3\n2 4\nACOORD\n1\n0 0 1\nBCOORD\n1\n0 -1\n"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "disc.cbf")
    ...     _ = path.write_text(cones + data)
    ...     problem = gpusocp.read(path)
    >>> gpusocp.solve(problem).x.round(4).tolist()
    [1.0, 0.6, 0.8]
    """
    with errors_name_file(path):
        # The limit is the number of bytes to which the compressed variables of a MATLAB file may expand.
        content, unpacked_limit = read_bytes(path)
        if is_mat(content):
            return problem_from_variables(load_variables(content, unpacked_limit))
        text = decode(content)
        file_format = detect_mps_or_lp(text)
        if file_format is not None:
            return parse_mps_or_lp(text, file_format)
        # The CBF parser also writes the error for a file of no known format.
        return parse_cbf(text)
