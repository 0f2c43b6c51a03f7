"""Many small problems of one shape, which the interior phase steps together.

- `driver` has the public `solve_batch`, and `result` what it returns.
- `data` and `arguments` check the caller's input. Its arrays have the problems along their first axis.
- `plan` cuts the batch into chunks, `chunk` loads and scales one, and `stepping` solves it. Within a chunk every array
  has the problems along its last axis, so that the algorithm's code for one vector serves them all.
- `algebra` has the products and the Newton systems of a chunk.
"""

from .driver import solve_batch
from .result import BatchResult

__all__ = ["BatchResult", "solve_batch"]
