"""Linear solvers, above all for the Newton system (P + εI + A'VA)·dx = r, which `base` defines.

- `choice` picks the Newton solver for a problem.
- `krylov` solves the Newton system matrix-free, and `epigraph` first eliminates auxiliary variables from it.
- `direct` is the base of the solvers that factor it: `dense`, `sparse` and `sparse_lu`.
- `assembly` builds the sparse matrix, and `factorisation`, `arrow` and `device_factor` factor it.
- `cost`, `fill`, `symbolic_fill` and `minimum_degree` predict what a factorisation will cost.
- `augmented` solves the two-block system of the interior phase with the same factorisations.
- `cg`, `minres`, `lanczos`, `gram_factor` and `span` are general tools for presolve, the models and the gradients.
"""

from .base import NewtonSolver, OutOfTime, ProblemMatrices, SolveStats
from .choice import AdaptiveSolver, make_newton_solver

__all__ = ["AdaptiveSolver", "NewtonSolver", "OutOfTime", "ProblemMatrices", "SolveStats", "make_newton_solver"]
