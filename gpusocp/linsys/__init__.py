"""Solvers for the Newton systems: matrix-free, dense, low-rank and sparse."""

from .base import NewtonSolver, OutOfTime, ProblemMatrices, SolveStats
from .choice import AdaptiveSolver, make_newton_solver

__all__ = ["AdaptiveSolver", "NewtonSolver", "OutOfTime", "ProblemMatrices", "SolveStats", "make_newton_solver"]
