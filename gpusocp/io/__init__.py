"""Reading problems and data tables, and saving solutions."""

from .problems import read
from .solutions import load_warm_start, save_solution

__all__ = ["load_warm_start", "read", "save_solution"]
