"""Reading problems and data tables from files, and saving solutions. docs/files.md describes the formats.

problems    `read`, which recognises the format of a problem file and calls one of:
  cbf/                         the Conic Benchmark Format
  mps                          MPS, QPS and CPLEX LP
  mat_container, mat_layouts   MATLAB files, and the problems that they hold
  ranged                       lower ≤ Ax ≤ upper as a `Problem`, for the last two
tables/     data tables for the commands `ball` and `lasso`
solutions   `save_solution` and `load_warm_start`
content     a file's bytes, out of any compression or archive
source      a file's text, the limits on its size, and the wording of messages
atomic      writing a file whole or not at all
"""

from .problems import read
from .solutions import load_warm_start, save_solution

__all__ = ["load_warm_start", "read", "save_solution"]
