"""The device array: NumPy's arithmetic behind CuPy's restrictions."""

import operator
import sys
from types import SimpleNamespace

import numpy as np

from .device import Allocation, Device

_SCALARS = (bool, int, float, complex, np.generic)
_REDUCTIONS = {"sum", "mean", "prod", "max", "min", "amax", "amin", "argmax", "argmin"}
# The methods on offer, with the keywords that each takes.
METHODS = {
    **dict.fromkeys(("sum", "mean", "prod"), "axis dtype out keepdims"),
    **dict.fromkeys(("max", "min", "any", "all", "argmax", "argmin"), "axis out keepdims"),
    **dict.fromkeys(("copy", "ravel", "flatten", "reshape"), "order"),
    "argsort": "axis",
    "astype": "dtype order copy",
    "clip": "min max out",
    "cumsum": "axis dtype out",
    "diagonal": "offset",
    "dot": "out",
    "squeeze": "axis",
    "take": "axis out",
    "trace": "",
    "transpose": "",
    "view": "dtype",
}


def _owner(host):
    return host.base if isinstance(host.base, np.ndarray) else host


def wrap(host, sources=()):
    """Return a result as a device array: a view if it shares the memory of a source, else a new allocation."""
    if isinstance(host, tuple | list):
        return tuple(wrap(part, sources) for part in host)
    host = np.asarray(host)
    if host.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {host.dtype}")
    owner = _owner(host)
    for source in sources:
        # A view of what `as_strided` returned has that as its base, and not the owner of the memory.
        if source._memory.owner is owner or source._host is owner:
            return source if source._host is host else ndarray(host, source._memory)
    return ndarray(host, Allocation(owner, host.nbytes))


def unwrap(value, sources):
    """Return what NumPy should see of an argument, adding its device arrays to `sources`."""
    if type(value) is ndarray:
        if value._memory.device_id != Device.active.current_id:
            raise ValueError("The device where the array resides is different from the current device")
        sources.append(value)
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return type(value)(unwrap(part, sources) for part in value)
    return value


def run(function, args, keywords):
    """Apply a NumPy function to device arrays, silently as a GPU would, and count a launch unless it makes a view."""
    sources = []
    args = [unwrap(value, sources) for value in args]
    keywords = {name: unwrap(value, sources) for name, value in keywords.items()}
    with np.errstate(all="ignore"):
        result = wrap(function(*args, **keywords), sources)
    is_view = type(result) is ndarray and any(result._memory is source._memory for source in sources)
    if not is_view or keywords.get("out") is not None:
        Device.active.launch(program=(function.__name__, *((source.dtype, source.ndim) for source in sources)))
        Device.active.work_on_matrices(function.__name__, *sources, result)
    if is_view and function.__name__ in _REDUCTIONS:
        Allocation(None, 1)  # CUB's workspace, which `out` does not spare
    return result


def check_keywords(name, given, offered):
    """Refuse a keyword that NumPy accepts but the stand-in does not offer, since CuPy may lack it."""
    for keyword in given:
        if keyword not in offered:
            raise TypeError(f"{name}() got an unexpected keyword argument '{keyword}'")


def check_operands(operands):
    """Refuse anything but device arrays and scalars, as CuPy's arithmetic does."""
    for operand in operands:
        if type(operand) is not ndarray and not isinstance(operand, _SCALARS):
            raise TypeError(f"Unsupported type {type(operand)}")


def _index(key, sources):
    """Return an index as NumPy should see it, and count what CuPy does silently.

    CuPy uploads an index array that is on the host, and waits for the device to learn the size of a mask's result.
    """
    parts = []
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, list | np.ndarray):
            part = np.asarray(part)
            Device.active.upload(part.nbytes)
        elif isinstance(part, slice):
            part = slice(*(int(n) if type(n) is ndarray else n for n in (part.start, part.stop, part.step)))
        else:
            part = unwrap(part, sources)
        if isinstance(part, np.ndarray) and part.dtype == bool:
            Device.active.synchronise()
        parts.append(part)
    # The ellipsis makes x[3] a view.
    return tuple(parts) if any(part is Ellipsis for part in parts) else (*parts, Ellipsis)


class _Pointer:
    def __init__(self, array):
        self._array = array
        self.device_id = array._memory.device_id

    @property
    def ptr(self):
        return self._array._pointer()


class ndarray:
    """A pretend device array: a NumPy array `_host`, and the `Allocation` that it shares with its views."""

    __slots__ = ("__weakref__", "_address", "_host", "_memory")
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, host, memory):
        self._host = host
        self._memory = memory
        self._address = None

    def _pointer(self):
        if self._address is None:
            self._address = self._host.ctypes.data if self._host.size else 0
        return self._address

    @property
    def T(self):
        return ndarray(self._host.T, self._memory)

    @property
    def flags(self):
        flags = self._host.flags
        c = flags.c_contiguous
        f = flags.f_contiguous
        return SimpleNamespace(c_contiguous=c, f_contiguous=f, forc=c or f)

    @property
    def data(self):
        return _Pointer(self)

    @property
    def device(self):
        return sys.modules["cupy"].cuda.Device(self._memory.device_id)

    def get(self, stream=None, order="C", out=None, blocking=True):
        Device.active.download(self._host.nbytes, blocking)
        if not self._host.flags.forc:
            Device.active.launch(program=("assign", self.dtype, self.ndim))  # CuPy packs it first
        if out is None:
            return self._host.copy(order)
        _check_transfer(out, self._host)
        out[...] = self._host
        return out

    def set(self, arr, stream=None):
        _check_transfer(arr, self._host)
        if not self._host.flags.forc:
            raise RuntimeError("Cannot set to non-contiguous array")
        Device.active.upload(arr.nbytes)
        Device.active.in_flight.append((arr, arr.tobytes()))
        self._host[...] = arr

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def fill(self, value):
        self[...] = value

    def __getitem__(self, key):
        if type(key) is slice and type(key.start) is not ndarray and type(key.stop) is not ndarray:
            return ndarray(self._host[key], self._memory)
        result = wrap(self._host[_index(key, [])], (self,))
        if result._memory is not self._memory:
            Device.active.launch(program=("gather", self.dtype, self.ndim))
            Device.active.work_on_matrices("gather", result, result)
        return result

    def __setitem__(self, key, value):
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            raise ValueError("non-scalar numpy.ndarray cannot be used for fill")
        with np.errstate(all="ignore"):
            unwrap(self, [])[_index(key, [])] = value._host if type(value) is ndarray else value
        Device.active.launch(program=("assign", self.dtype, self.ndim))
        Device.active.work_on_matrices("assign", value, value)

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __format__(self, spec):
        return format(self.get(), spec)

    def __copy__(self):
        return self.copy()

    def __deepcopy__(self, memo):
        return self.copy()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
        function = getattr(sys.modules["cupy"], ufunc.__name__, None)
        if method != "__call__" or function is None:
            return NotImplemented
        if "out" in keywords:
            (keywords["out"],) = keywords["out"]
        return function(*inputs, **keywords)

    def __array_function__(self, function, types, args, keywords):
        module = sys.modules.get(function.__module__.replace("numpy", "cupy", 1))
        ours = getattr(module, function.__name__, None)
        return NotImplemented if ours is None else ours(*args, **keywords)

    def __dlpack_device__(self):
        return (2, self._memory.device_id)

    def __dlpack__(self, **options):
        return SimpleNamespace(tensor=self)

    @property
    def __cuda_array_interface__(self):
        return {**self._host.__array_interface__, "version": 3}


def _check_transfer(host, device):
    if not isinstance(host, np.ndarray) or host.dtype != device.dtype:
        raise TypeError("a transfer needs a numpy.ndarray of the same dtype")
    if host.shape != device.shape:
        raise ValueError(f"Shape mismatch: {host.shape} and {device.shape}")


def _method(name, offered):
    """Return an array method that runs NumPy's, and accepts only the `offered` keywords."""

    def method(self, *args, **keywords):
        check_keywords(name, keywords, offered)
        return run(getattr(np.ndarray, name), (self, *args), keywords)

    method.keywords = offered
    return method


def _operator(function, reflected=False, in_place=False):
    """Return a special method, such as `__add__`, that applies `function` to device arrays and scalars."""

    def method(*operands):
        other = operands[-1]
        if type(other) is not ndarray and not isinstance(other, (*_SCALARS, np.ndarray, list, tuple)):
            return NotImplemented
        check_operands(operands)
        return run(function, operands[::-1] if reflected else operands, {"out": operands[0]} if in_place else {})

    return method


def _complete_class():
    """Give `ndarray` its attributes, the `METHODS`, its conversions and its operators."""
    for name in ("shape", "dtype", "size", "ndim", "nbytes", "itemsize", "strides"):
        setattr(ndarray, name, property(operator.attrgetter(f"_host.{name}")))
    for name, keywords in METHODS.items():
        setattr(ndarray, name, _method(name, keywords.split()))
    for convert in (bool, int, float, str, repr):
        setattr(ndarray, f"__{convert.__name__}__", lambda self, convert=convert: convert(self.get()))
    for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"):
        setattr(ndarray, f"__{name}__", _operator(getattr(operator, name)))
    binary = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power}
    binary |= {"floordiv": np.floor_divide, "mod": np.remainder, "matmul": np.matmul}
    binary |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "rshift": np.right_shift}
    for name, function in binary.items():
        setattr(ndarray, f"__{name}__", _operator(function))
        setattr(ndarray, f"__r{name}__", _operator(function, reflected=True))
        setattr(ndarray, f"__i{name}__", _operator(function, in_place=True))


_complete_class()
