"""Sparse symmetric factorisations on a GPU, by NVIDIA's cuDSS through nvmath-python. Both are optional.

`CupyBackend.sparse_factorisation` makes a `Cudss`. The Newton solver that uses it (`linsys/device_factor.py`) checks
the results, and handles any failure. cuDSS works in three phases: it plans, which orders and analyses a pattern once,
and then it factors and solves as often as needed.

nvmath allows a solver only in the thread that made it, so every call of it runs on the one thread of `library_thread`:
`run` waits for the result, on the caller's device and stream, and `submit` only queues the call. cuDSS allocates
outside CuPy's memory pool, so the pool's cached blocks are released before it plans, and before it first factors.
"""

from __future__ import annotations

import ctypes
import logging
import os
import platform
import sys
import weakref
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..aliases import Array
from ..calls import add_note
from . import library_thread
from .memory import release_cache
from .resident import make_compressed
from .transfers import upload

# cuDSS perturbs only pivots below this. It is so small because the entries span many orders of magnitude by design.
SMALLEST_PIVOT = 1e-30
# Patterns for the file names of cuDSS itself, and of the library through which it uses several host threads.
_LIBRARY = "cudss64_*.dll" if os.name == "nt" else "libcudss.so*"
_THREADING_LAYER = "*cudss_mtlayer*"
ONE_THREAD_NOTE = "cuDSS planned on one thread, which is slow; set CUDSS_THREADING_LIB to its threading library."
# nvmath gets a silent logger. Its only warning here repeats that note, and would reach the root logger for each matrix.
_LOGGER = logging.getLogger("gpusocp.cudss")
_LOGGER.addHandler(logging.NullHandler())
_LOGGER.propagate = False


def _library_folders() -> list[Path]:
    """Return the folders in which pip, conda, the loader's search path and the system may have cuDSS, in that order."""
    folders = []
    # NVIDIA's wheels all install into the namespace package `nvidia`. Without any, `find_spec` returns None.
    for root in getattr(find_spec("nvidia"), "submodule_search_locations", None) or ():
        for cuda_version in ("cu13", "cu12"):
            folders += [Path(root, cuda_version, "lib"), Path(root, cuda_version, "bin")]
    folders += [Path(sys.prefix, "lib"), Path(sys.prefix, "Library", "bin")]
    search_path = os.getenv("PATH" if os.name == "nt" else "LD_LIBRARY_PATH", "")
    folders += [Path(folder) for folder in search_path.split(os.pathsep) if folder]
    folders += [Path("/usr/local/cuda/lib64"), Path("/usr/lib64"), Path(f"/usr/lib/{platform.machine()}-linux-gnu")]
    return folders


def _find_library(pattern: str) -> Path | None:
    """Return the first library file whose name matches, or None. It is not loaded, which would take a second."""
    for folder in _library_folders():
        matches = sorted(folder.glob(pattern))
        if matches:
            return matches[0]
    return None


def is_installed() -> bool:
    """Return whether both nvmath-python and cuDSS are present. nvmath can be installed without the library."""
    try:
        return find_spec("nvmath") is not None and _find_library(_LIBRARY) is not None
    except (ImportError, ValueError):
        # The package is present but broken. Trying to use it will report what is wrong.
        return True


def _threading_library() -> str | None:
    """Return the path of the library that lets cuDSS plan on all the host's cores.

    If it is missing or cannot be loaded, return None and add a note to the message of the current call's result.
    """
    path = os.getenv("CUDSS_THREADING_LIB") or _find_library(_THREADING_LAYER)
    if path:
        with suppress(OSError):
            ctypes.CDLL(str(path))  # It needs an OpenMP library, which may be missing.
            return str(path)
    add_note(ONE_THREAD_NOTE)
    return None


def _allow_queries() -> None:
    """Let this thread read the results of cuDSS's phases, such as the status of a factorisation.

    nvmath makes the thread-local buffers for those queries only in the thread that imports it, so they raise in any
    other. This makes the buffers that are missing.
    """
    for module in ("cudss_data_ifc", "cudss_config_ifc"):
        # These are nvmath's private names. If it has not loaded such a module, or lacks `_tls`, nothing is done.
        thread_state = getattr(sys.modules.get(f"nvmath.sparse._internal.{module}"), "_tls", None)
        if thread_state is not None and not hasattr(thread_state, "size_written"):
            thread_state.size_written = np.zeros(1, np.uint64)


def _plan(solver: Any) -> int:
    """Plan the factorisation, and return cuDSS's estimate of the bytes that it will keep on the device."""
    solver.factorization_config.pivot_eps = SMALLEST_PIVOT
    return int(solver.plan().memory_estimates.permanent_device_memory)


def _factor(solver: Any) -> None:
    """Factor the solver's matrix, and raise `RuntimeError` if that fails. nvmath does not check the status itself."""
    status = int(solver.factorize().info)
    if status:
        raise RuntimeError(f"the factorisation ended with status {status}")


class Cudss:
    """Factors symmetric matrices that share one sparsity pattern, and solves with the latest factors.

    It checks no residual, and any call may raise any exception.

    Attributes
    ----------
    entries
        The size of the factors: cuDSS's estimate of the device memory that it keeps, counted in float64 numbers.
    """

    def __init__(self, cupy: Any, pattern: sp.csr_array) -> None:
        """Plan the factorisation. `pattern` is the upper triangle on the host, and its values are not read."""
        from nvmath.sparse.advanced import (
            DirectSolver,
            DirectSolverMatrixType,
            DirectSolverMatrixViewType,
            DirectSolverOptions,
        )

        index_dtype = sp.get_index_dtype(maxval=pattern.nnz)
        values = cupy.ones(pattern.nnz)  # placeholders until `factor` is called
        indices = upload(cupy, pattern.indices, index_dtype)
        indptr = upload(cupy, pattern.indptr, index_dtype)
        # The solver keeps pointers to the matrix and the right-hand side, and would need a new plan for another matrix,
        # so `factor` and `solve` overwrite them in place.
        self._matrix = make_compressed("csr", (values, indices, indptr), pattern.shape)
        self._rhs = cupy.zeros(pattern.shape[0])
        options = DirectSolverOptions(
            sparse_system_type=DirectSolverMatrixType.SYMMETRIC,
            sparse_system_view=DirectSolverMatrixViewType.UPPER,
            multithreading_lib=_threading_library(),
            logger=_LOGGER,
        )
        self._run = partial(library_thread.run, cupy)
        self._has_factors = False
        release_cache()
        self._run(_allow_queries)
        self._solver = self._run(partial(DirectSolver, self._matrix, self._rhs, options=options))
        # The solver's memory is not CuPy's, and nothing else would free it. The finaliser does not wait, since it may
        # have interrupted code that holds a lock which the other thread needs.
        finaliser = weakref.finalize(self, library_thread.submit, self._solver.free)
        # When the interpreter exits, the driver may be gone already.
        finaliser.atexit = False
        self.entries = self._run(partial(_plan, self._solver)) / np.float64().itemsize

    def factor(self, values: Array) -> None:
        """Factor the matrix whose upper triangle has these values, a device vector in the order of the pattern."""
        self._matrix.data[...] = values
        if not self._has_factors:  # cuDSS allocates the factors in its first factorisation, outside CuPy's pool
            release_cache()
        self._run(partial(_factor, self._solver))
        self._has_factors = True

    def solve(self, rhs: Array) -> Array:
        """Return the solution for a device vector `rhs`, as a new vector."""
        self._rhs[...] = rhs
        return self._run(self._solver.solve)
