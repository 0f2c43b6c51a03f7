"""Sparse symmetric factorisations on the GPU, by NVIDIA's cuDSS through nvmath-python."""

from __future__ import annotations

import ctypes
import logging
import os
import platform
import sys
import threading
import weakref
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..aliases import Array
from ..calls import add_note
from .transfers import upload

# Perturb only pivots below this: entries here span many orders of magnitude by design.
SMALLEST_PIVOT = 1e-30
_LIBRARY, _THREADING_LAYER = "cudss64_*.dll" if os.name == "nt" else "libcudss.so*", "*cudss_mtlayer*"
ONE_THREAD_NOTE = "cuDSS planned on one thread, which is slow; set CUDSS_THREADING_LIB to its threading library."
# nvmath's only warning here says the same, and would go to the root logger for every matrix.
_LOGGER = logging.getLogger("gpusocp.cudss")
_LOGGER.addHandler(logging.NullHandler())
_LOGGER.propagate = False
# cuDSS is not safe to call from two threads at once.
_LOCK = threading.RLock()


def _find(name: str) -> Path | None:
    """Look for a file of cuDSS where pip, conda and the system put it. Loading it would take a second."""
    wheels = getattr(find_spec("nvidia"), "submodule_search_locations", None) or ()
    folders = [Path(root, cuda, kind) for root in wheels for cuda in ("cu13", "cu12") for kind in ("lib", "bin")]
    folders += [Path(sys.prefix, "lib"), Path(sys.prefix, "Library", "bin")]
    folders += map(
        Path, filter(None, os.getenv("PATH" if os.name == "nt" else "LD_LIBRARY_PATH", "").split(os.pathsep))
    )
    folders += map(Path, ("/usr/local/cuda/lib64", "/usr/lib64", f"/usr/lib/{platform.machine()}-linux-gnu"))
    return next((path for folder in folders for path in sorted(folder.glob(name))), None)


def is_installed() -> bool:
    """Whether both nvmath-python and the library are there. nvmath can be installed without it."""
    try:
        return find_spec("nvmath") is not None and _find(_LIBRARY) is not None
    except (ImportError, ValueError):
        return True  # present but broken: using it will say how


def _threading_library() -> str | None:
    """Return the layer through which cuDSS orders a matrix on all the host's cores, if it can be loaded."""
    layer = os.getenv("CUDSS_THREADING_LIB") or _find(_THREADING_LAYER)
    if layer:
        with suppress(OSError):
            ctypes.CDLL(str(layer))  # it needs an OpenMP library, which may be missing
            return str(layer)
    add_note(ONE_THREAD_NOTE)
    return None


def _allow_queries() -> None:
    """nvmath 1.0 makes the buffer for its queries only in the thread that imports it, so they raise in any other."""
    state = getattr(sys.modules.get("nvmath.sparse._internal.cudss_data_ifc"), "_tls", None)
    if state is not None and not hasattr(state, "size_written"):
        state.size_written = np.zeros(1, np.uint64)


def _free(solver: Any) -> None:
    with _LOCK:
        solver.free()


class Cudss:
    """Factors matrices with this upper triangle. It checks no residual, and a call may raise any exception."""

    def __init__(self, cupy: Any, pattern: sp.csr_array) -> None:
        from cupyx.scipy.sparse import csr_matrix
        from nvmath.sparse.advanced import (
            DirectSolver,
            DirectSolverMatrixType,
            DirectSolverMatrixViewType,
            DirectSolverOptions,
        )

        index = sp.get_index_dtype(maxval=pattern.nnz)
        arrays = cupy.ones(pattern.nnz), upload(cupy, pattern.indices, index), upload(cupy, pattern.indptr, index)
        # The solver keeps pointers to these two, and would need a new plan for another matrix.
        self._matrix, self._rhs = csr_matrix(arrays, shape=pattern.shape), cupy.zeros(pattern.shape[0])
        options = DirectSolverOptions(
            sparse_system_type=DirectSolverMatrixType.SYMMETRIC,
            sparse_system_view=DirectSolverMatrixViewType.UPPER,
            multithreading_lib=_threading_library(),
            logger=_LOGGER,
        )
        _allow_queries()
        with _LOCK:
            self._solver = DirectSolver(self._matrix, self._rhs, options=options)
            # Its memory is not CuPy's, and nothing else would free it. At exit the driver may be gone already.
            weakref.finalize(self, _free, self._solver).atexit = False
            self._solver.factorization_config.pivot_eps = SMALLEST_PIVOT
            self.entries = int(self._solver.plan().memory_estimates.permanent_device_memory) / np.float64().itemsize

    def factor(self, values: Array) -> None:
        self._matrix.data[...] = values
        _allow_queries()
        with _LOCK:
            if status := int(self._solver.factorize().info):
                raise RuntimeError(f"the factorisation ended with status {status}")

    def solve(self, rhs: Array) -> Array:
        self._rhs[...] = rhs
        with _LOCK:
            return self._solver.solve()
