"""One module per family. Each has `TITLE`, `QUESTION`, `cases(quick)`, `targets(records)` and `section(records)`.

A section answers the question with a table against peers. The page adds where we lose, and leaves out the records of
earlier releases. Families and cases on real data come first. Our own case of a problem comes before the peers', whose
time limits may depend on it.
"""

from types import ModuleType

from . import (
    balls,
    batches,
    dimacs,
    exponential,
    grids,
    huge_lasso,
    kernels,
    large_data,
    lasso,
    lasso_speed,
    layers,
    matrix_free,
    modelling,
    public_sets,
    scaling,
    tables,
    trust_region,
)

FAMILIES: dict[str, ModuleType] = {
    "lasso": lasso,
    "dimacs": dimacs,
    "grids": grids,
    "public-sets": public_sets,
    "exponential": exponential,
    "balls": balls,
    "lasso-speed": lasso_speed,
    "huge-lasso": huge_lasso,
    "trust-region": trust_region,
    "matrix-free": matrix_free,
    "cvxpy": modelling,
    "batches": batches,
    "layers": layers,
    "large-data": large_data,
    "tables": tables,
    "scaling": scaling,
    "kernels": kernels,
}
