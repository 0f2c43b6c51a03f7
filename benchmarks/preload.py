"""Imported once by the process from which all cases are forked. It must start no threads."""

import numpy as np

from gpusocp.backends import get_backend

from . import families  # noqa: F401

get_backend("numba").axpy(1.0, np.ones(1), np.ones(1))  # the first kernel call sets up Numba's compiler
