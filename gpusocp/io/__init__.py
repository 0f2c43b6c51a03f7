"""Reading problems and data tables, and saving solutions."""

from .problems import read

__all__ = ["read"]
