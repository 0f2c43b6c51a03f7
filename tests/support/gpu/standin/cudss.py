"""A strict stand-in for `nvmath.sparse.advanced`. QDLDL does the arithmetic, without pivoting."""

import enum
import threading
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import qdldl

from .array import ndarray, wrap
from .device import Allocation, Device
from .sparse import spmatrix

DirectSolverMatrixType = enum.IntEnum("DirectSolverMatrixType", "GENERAL SYMMETRIC", start=0)
DirectSolverMatrixViewType = enum.IntEnum("DirectSolverMatrixViewType", "FULL LOWER UPPER", start=0)


@dataclass
class DirectSolverOptions:
    sparse_system_type: int = DirectSolverMatrixType.GENERAL
    sparse_system_view: int = DirectSolverMatrixViewType.FULL
    multithreading_lib: str | None = None
    logger: object = None


class FactorizationConfig:
    __slots__ = ("pivot_eps",)


@dataclass
class PlanInfo:
    memory_estimates: object


@dataclass
class FactorizationInfo:
    info: int


class DirectSolver:
    """nvmath's solver. It keeps reading the arrays that it was made with, and only `free` releases its memory.

    It may be used only in the thread that made it.
    """

    def __init__(self, a, b, *, options=None):
        if not (isinstance(a, spmatrix) and a.format == "csr" and type(b) is ndarray and b.flags.c_contiguous):
            raise TypeError("the operands must be a CSR matrix and a vector on the device")
        if a.shape != (len(b), len(b)) or a.dtype != b.dtype or a.indices.dtype != a.indptr.dtype:
            raise TypeError("the operands do not match")
        if (options.sparse_system_type.name, options.sparse_system_view.name) != ("SYMMETRIC", "UPPER"):
            raise NotImplementedError("the stand-in solves only symmetric systems, given by their upper triangle")
        self._a = a.T.T
        self._b = b
        self._config = FactorizationConfig()
        self._device = Device.active
        self._stage = "made"
        self._thread = threading.current_thread()

    @property
    def factorization_config(self):
        return self._config

    def _check_thread(self):
        if threading.current_thread() is not self._thread:
            raise RuntimeError("a DirectSolver may be used only by the thread that made it")

    def _require(self, *stages):
        self._check_thread()
        if self._stage not in stages:
            raise RuntimeError(f"this call is out of order: the solver has been {self._stage}")
        Device.active.launch()

    def plan(self):
        self._require("made", "planned", "factored")
        upper = self._a._host
        if not upper.has_canonical_format or upper.tocoo().row.size != (upper.tocoo().row <= upper.tocoo().col).sum():
            raise ValueError("the matrix is not a sorted upper triangle")
        self._device.outside_pool[id(self)] = Allocation(None, 24 * upper.nnz)
        self._stage = "planned"
        return PlanInfo(SimpleNamespace(permanent_device_memory=np.array(24 * upper.nnz, np.uint64)))

    def factorize(self):
        """A zero pivot is reported only in `info`."""
        self._require("planned", "factored")
        Device.active.synchronise()
        self._stage = "factored"
        try:
            self._factor = qdldl.Solver(self._a._host.tocsc(), upper=True).solve
        except RuntimeError:
            self._factor = lambda rhs: np.nan * rhs
            return FactorizationInfo(1)
        return FactorizationInfo(0)

    def solve(self):
        self._require("factored")
        return wrap(self._factor(self._b._host.copy()))

    def free(self):
        self._check_thread()
        self._stage = "freed"
        self._device.outside_pool.pop(id(self), None)
