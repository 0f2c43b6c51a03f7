"""The functions of `cupy`. To offer another, add its name and keywords to a table: a test checks them against CuPy."""

from types import SimpleNamespace

import numpy as np

from .array import check_keywords, check_operands, ndarray, run, wrap
from .device import Device

CONSTANTS = "bool_ int8 int32 int64 intp uint8 uint32 uint64 float32 float64 inf nan pi newaxis dtype finfo iinfo"
UFUNCS = """abs absolute add subtract multiply divide true_divide floor_divide remainder negative reciprocal power
    square sqrt hypot exp exp2 log log2 log10 floor ceil rint sign copysign maximum minimum fmax fmin isfinite isinf
    isnan equal not_equal less less_equal greater greater_equal logical_and logical_or logical_not"""
# Each takes a device array first.
FUNCTIONS = {
    **dict.fromkeys(("sum", "prod", "mean"), "axis dtype out keepdims"),
    **dict.fromkeys(("max", "min", "amax", "amin", "any", "all", "argmax", "argmin"), "axis out keepdims"),
    **dict.fromkeys(("sort", "argsort", "argpartition", "partition", "count_nonzero", "flip", "diff"), "axis"),
    **dict.fromkeys(("dot", "matmul", "outer", "clip"), "out"),
    **dict.fromkeys(("diag", "tril", "triu"), "k"),
    **dict.fromkeys(("zeros_like", "ones_like", "full_like", "ascontiguousarray", "asfortranarray"), "dtype"),
    **dict.fromkeys(("flatnonzero", "nonzero", "unique", "where", "trace", "diagonal", "transpose", "tile"), ""),
    **dict.fromkeys(("reshape", "ravel", "copy", "broadcast_to", "vdot", "isin", "array_equal", "atleast_1d"), ""),
    "append": "axis",
    "bincount": "weights minlength",
    "cumsum": "axis dtype out",
    "median": "axis",
    "nan_to_num": "nan posinf neginf",
    "repeat": "axis",
    "searchsorted": "side",
    "take": "axis out",
    "unpackbits": "",
}
# Each takes shapes, numbers, subscripts or a sequence of device arrays.
BUILDERS = {
    **dict.fromkeys(("zeros", "ones", "full"), "dtype order"),
    **dict.fromkeys(("hstack", "vstack", "column_stack", "einsum"), ""),
    **dict.fromkeys(("concatenate", "stack"), "axis out"),
    "arange": "dtype",
    "eye": "k dtype",
    "identity": "dtype",
    "linspace": "num",
}
LINALG = {"norm": "ord axis keepdims", "eigh": "UPLO", "eigvalsh": "UPLO", "qr": "mode", "solve": ""}
LINALG |= {"svd": "full_matrices compute_uv"}
# The size of the result depends on the data, so the host must wait for it.
SYNCHRONISING = {"flatnonzero", "nonzero", "unique", "bincount"}


def _function(function, name, offered, check):
    """Return a NumPy function for device arrays. It accepts the `offered` keywords, and what `check` lets pass."""

    def call(*args, **keywords):
        check_keywords(name, keywords, offered)
        check(args)
        if name == "bincount" and len(args) < 2 and keywords.get("weights") is None:
            raise NotImplementedError("without weights CuPy uses CUB's histogram, which is unsafe with many bins")
        if name in SYNCHRONISING:
            Device.active.synchronise()
        return run(function, args, keywords)

    call.keywords = offered
    return call


def _check_first(args):
    if type(args[0]) is not ndarray:
        raise TypeError(f"expected a cupy.ndarray, got {type(args[0])}")


def _check_sequence(args):
    if isinstance(args[0], tuple | list) and any(isinstance(part, tuple | list | float) for part in args[0]):
        raise TypeError("Only cupy arrays can be joined")


def empty(shape, dtype=float, order="C"):
    """The pool hands back used memory, so it is filled with NaN, or with an index that is far out of range."""
    array = wrap(np.empty(shape, dtype, order))
    array._host.fill({"f": np.nan, "c": np.nan, "b": True}.get(array.dtype.kind) or np.iinfo(dtype).max // 2)
    return array


def empty_like(prototype, dtype=None):
    _check_first((prototype,))
    return empty(prototype.shape, dtype or prototype.dtype, "F" if prototype._host.flags.fnc else "C")


def asarray(a, dtype=None, order=None):
    """Return a device array, counting an upload if the data is on the host."""
    if type(a) is not ndarray and hasattr(a, "__cuda_array_interface__"):
        shared = np.asarray(SimpleNamespace(__array_interface__=a.__cuda_array_interface__, owner=a))
        a = ndarray(shared, SimpleNamespace(owner=shared, device_id=Device.active.current_id))
    if type(a) is ndarray and a._memory.device_id != Device.active.current_id:
        if order is None and not a._host.flags.forc:
            raise NotImplementedError("CuPy cannot copy non-contiguous array between devices.")
        return wrap(np.array(a._host, dtype, order=order or "K"))
    if type(a) is ndarray or (isinstance(a, list | tuple) and a and all(type(part) is ndarray for part in a)):
        return run(np.asarray, (a,), {"dtype": dtype, "order": order})
    host = np.array(a, dtype, order=order or "K")
    result = wrap(host.astype(host.dtype.newbyteorder("="), copy=False))
    Device.active.upload(result.nbytes)
    Device.active.largest_pinned = max(Device.active.largest_pinned, result.nbytes)  # CuPy stages it whole
    return result


def array(obj, dtype=None, order="K"):
    result = asarray(obj, dtype, order)
    return result.copy(order) if result is obj else result


def asnumpy(a):
    return a.get() if type(a) is ndarray else np.asarray(a)


def from_dlpack(array):
    if array.__dlpack_device__()[0] != 2:
        raise BufferError("CPU arrays cannot be directly imported to CuPy")
    return array.__dlpack__().tensor


def as_strided(x, shape=None, strides=None):
    _check_first((x,))
    return ndarray(np.lib.stride_tricks.as_strided(x._host, shape, strides), x._memory)


def copyto(dst, src):
    check_operands((dst, src))
    dst[...] = src


def fill_diagonal(a, val):
    check_operands((a, val))
    np.fill_diagonal(a._host, val._host if type(val) is ndarray else val)
    Device.active.launch()


def cholesky(a):
    """A matrix that is not positive definite gives a plausible, wrong factor unless `cupyx.errstate` says to raise."""
    _check_first((a,))
    raising = getattr(Device.active.thread, "linalg", None) == "raise"
    if raising:
        Device.active.synchronise()
    try:
        return run(np.linalg.cholesky, (a,), {})
    except np.linalg.LinAlgError:
        if raising:
            raise
        return wrap(np.eye(len(a)))


def _maximum_at(a, indices, b):
    raise NotImplementedError("CuPy computes this in float32, and by a loop in which equal indices take turns")


def cupy_names():
    """Return the contents of the module `cupy`."""
    names = {name: getattr(np, name) for name in CONSTANTS.split()}
    for table, check in (
        (dict.fromkeys(UFUNCS.split(), "out dtype"), check_operands),
        (FUNCTIONS, _check_first),
        (BUILDERS, _check_sequence),
    ):
        names |= {name: _function(getattr(np, name), name, words.split(), check) for name, words in table.items()}
    special = (ndarray, empty, empty_like, asarray, array, asnumpy, from_dlpack, copyto, fill_diagonal)
    names["maximum"].at = _maximum_at
    return names | {function.__name__: function for function in special}


def linalg_names():
    """Return the contents of the module `cupy.linalg`."""
    names = {name: _function(getattr(np.linalg, name), name, LINALG[name].split(), _check_first) for name in LINALG}
    return names | {"cholesky": cholesky, "LinAlgError": np.linalg.LinAlgError}
