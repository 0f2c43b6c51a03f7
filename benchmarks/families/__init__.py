"""One module per family. Each has `TITLE`, `cases(quick)`, `targets(records)` and `section(records)`."""

from types import ModuleType

from . import (
    balls,
    batches,
    dimacs,
    kernels,
    large_data,
    lasso,
    lasso_speed,
    matrix_free,
    modelling,
    public_sets,
    scaling,
    tables,
    trust_region,
)

FAMILIES: dict[str, ModuleType] = {
    "balls": balls,
    "lasso": lasso,
    "lasso-speed": lasso_speed,
    "trust-region": trust_region,
    "batches": batches,
    "matrix-free": matrix_free,
    "dimacs": dimacs,
    "public-sets": public_sets,
    "cvxpy": modelling,
    "large-data": large_data,
    "tables": tables,
    "scaling": scaling,
    "kernels": kernels,
}
