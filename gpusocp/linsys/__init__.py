"""Solvers for the Newton systems: matrix-free, dense, low-rank and sparse."""

from .base import Matrices, Meter, NewtonSolver, OutOfTime
from .choice import AdaptiveSolver, make_solver

__all__ = ["AdaptiveSolver", "Matrices", "Meter", "NewtonSolver", "OutOfTime", "make_solver"]
