"""Many small problems of one shape, stepped together by the interior phase."""

from .driver import solve_batch
from .result import BatchResult

__all__ = ["BatchResult", "solve_batch"]
