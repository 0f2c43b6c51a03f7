"""Assembling the stand-in's modules, and putting them in the place of CuPy's."""

import sys
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType
from unittest.mock import patch

from gpusocp.backends.selection import forget_backends

from . import algebra, cudss, functions, runtime, sparse
from .device import Device, OutOfMemoryError


def _pick(module, names):
    return {name: getattr(module, name) for name in names.split()}


_CONTENTS = {
    "cupy": {
        **functions.cupy_names(),
        **_pick(runtime, "RawKernel RawModule get_default_memory_pool"),
        "__version__": "stand-in",
    },
    "cupy.cublas": _pick(algebra, "syrk"),
    "cupy.lib": {},
    "cupy.lib.stride_tricks": _pick(functions, "as_strided"),
    "cupy.linalg": functions.linalg_names(),
    "cupy.cuda": _pick(runtime, "Device Event Stream MemoryPool get_current_stream is_available"),
    "cupy.cuda.memory": {"OutOfMemoryError": OutOfMemoryError},
    "cupy.cuda.runtime": _pick(runtime, "getDevice getDeviceCount getDeviceProperties memGetInfo runtimeGetVersion"),
    "cupyx": {"errstate": algebra.errstate, "empty_pinned": runtime.empty_pinned},
    "cupyx.lapack": _pick(algebra, "potrs"),
    "cupyx.scipy": {},
    "cupyx.scipy.linalg": _pick(algebra, "lu_factor lu_solve solve_triangular"),
    "cupyx.scipy.sparse": {**sparse.SPARSE_CLASSES, **_pick(sparse, "spmatrix issparse")},
    "cupyx.scipy.sparse.linalg": _pick(algebra, "LinearOperator"),
}
_NVMATH = {
    "nvmath": {},
    "nvmath.sparse": {},
    "nvmath.sparse.advanced": {name: value for name, value in vars(cudss).items() if name.startswith("DirectSolver")},
}


def _assemble(packages):
    """Return a module for each dotted name in `packages`, with the given contents and linked to its parent."""
    modules = {}
    for name, contents in packages.items():
        module = modules[name] = ModuleType(name)
        vars(module).update(contents, __spec__=ModuleSpec(name, None, is_package=True), __path__=[])
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    return modules


MODULES = _assemble(_CONTENTS)


def _remove(packages):
    """Take these packages and their submodules out of `sys.modules`, and return them."""
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in packages}


@contextmanager
def _in_place(modules):
    """Put these modules in `sys.modules` in place of the real ones, and make gpusocp load its back ends again."""
    packages = {name.partition(".")[0] for name in modules}
    real = _remove(packages)
    sys.modules.update(modules)
    forget_backends()
    try:
        yield
    finally:
        forget_backends()
        _remove(packages)
        sys.modules.update(real)


@contextmanager
def installed(build="plain", with_cudss=False):
    """Make `import cupy` give the stand-in, on a fresh `Device`. Inside another such context, share its device."""
    with ExitStack() as stack:
        if Device.active is None:
            stack.enter_context(_in_place(MODULES | {"nvmath": None}))
            Device.active = Device(build)
            stack.callback(setattr, Device, "active", None)
        if with_cudss:
            stack.enter_context(_in_place(_assemble(_NVMATH)))
            stack.enter_context(patch("gpusocp.backends.cupy.cudss.is_installed", lambda: True))
        yield Device.active
