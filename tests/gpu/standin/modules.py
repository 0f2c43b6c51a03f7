"""Assembling the stand-in's modules, and putting them in the place of CuPy's."""

import sys
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType

from gpusocp.backends.selection import forget_backends

from . import algebra, functions, runtime
from .device import Device, OutOfMemoryError


def _pick(module, names):
    return {name: getattr(module, name) for name in names.split()}


_CONTENTS = {
    "cupy": {
        **functions.cupy_names(),
        **_pick(runtime, "RawKernel RawModule get_default_memory_pool"),
        "__version__": "stand-in",
    },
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
    "cupyx.scipy.sparse": {**algebra.SPARSE_CLASSES, **_pick(algebra, "spmatrix issparse")},
    "cupyx.scipy.sparse.linalg": _pick(algebra, "LinearOperator"),
}


def _assemble():
    modules = {}
    for name, contents in _CONTENTS.items():
        module = modules[name] = ModuleType(name)
        vars(module).update(contents, __spec__=ModuleSpec(name, None, is_package=True), __path__=[])
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    return modules


MODULES = _assemble()


def _remove_cupy():
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in ("cupy", "cupyx")}


@contextmanager
def installed(build="plain"):
    """Make `import cupy` give the stand-in, on a fresh `Device`. Inside another such context, share its device."""
    if Device.active is not None:
        yield Device.active
        return
    real = _remove_cupy()
    sys.modules.update(MODULES)
    Device.active = Device(build)
    forget_backends()
    try:
        yield Device.active
    finally:
        forget_backends()
        Device.active = None
        _remove_cupy()
        sys.modules.update(real)
