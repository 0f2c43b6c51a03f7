"""Kernels, devices, streams and pinned memory. Work runs at once, so streams only count and guard host buffers."""

import itertools
import math

import numpy as np

from ..emulator import load_kernel
from . import device as state
from .array import ndarray

MAX_GRID = (2**31 - 1, 65535, 65535)
MAX_THREADS = 1024
DEVICES = 2
_SCALAR_TYPES = {bool: np.dtype(bool), int: np.dtype(np.int64), float: np.dtype(np.float64)}


def _gpu():
    return state.Device.active


def _pointer(value, dtype, where):
    """Return the address of a kernel's array argument, after checking its type, layout and device."""
    if value is None:
        return 0
    if type(value) is not ndarray or value._host.dtype != dtype:
        raise TypeError(f"{where} must be a device array of {dtype}, not {getattr(value, 'dtype', '')} {type(value)}")
    if not value._host.flags.c_contiguous:
        raise TypeError(f"{where} is not C-contiguous, and a kernel ignores strides")
    if value._memory.device_id != _gpu().current_id:
        raise ValueError(f"{where} is on another device")
    return value._pointer()


def _scalar(value, dtype, where):
    """Return a kernel's scalar argument, after checking that it has exactly the parameter's type."""
    given = value.dtype if isinstance(value, np.generic) else _SCALAR_TYPES.get(type(value))
    if given is None or given != dtype:
        raise TypeError(f"{where} must be a scalar {dtype}, not {type(value)}")
    return value


class RawKernel:
    """Refuses what CuPy passes on unchecked: wrong argument types, strides, and grids that are empty or too large."""

    def __init__(self, code, name, options=()):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        self._code = code
        self._name = name
        self._compiled = None

    def __call__(self, grid, block, args):
        if not (isinstance(grid, tuple) and isinstance(block, tuple) and isinstance(args, tuple)):
            raise TypeError("grid, block and args must be tuples")
        gpu = _gpu()
        if self._compiled is None:
            self._compiled = load_kernel(self._code, self._name, gpu.build)
            self._labels = [f"argument {i} of {self._name}" for i in range(len(self._compiled.parameters))]
        kernel = self._compiled
        grid = (*grid, 1, 1)[:3]
        block = (*block, 1, 1)[:3]
        if min(grid + block) < 1 or math.prod(block) > MAX_THREADS or any(map(int.__lt__, MAX_GRID, map(int, grid))):
            raise ValueError(f"{self._name} cannot be launched on grid {grid} and block {block}")
        if len(args) != len(kernel.parameters):
            raise TypeError(f"{self._name} takes {len(kernel.parameters)} arguments, not {len(args)}")
        values = [
            (_scalar if passing == "=" else _pointer)(value, dtype, label)
            for value, (passing, dtype), label in zip(args, kernel.parameters, self._labels, strict=True)
        ]
        counted = gpu.build == "counted"
        if counted:
            kernel.watch([(a._pointer(), a._pointer() + a.nbytes) for a in args if type(a) is ndarray])
        kernel.run(grid, block, values, gpu.order)
        gpu.launch(self._name, kernel.bytes_moved() if counted else 0, self._code)


class RawModule:
    def __init__(self, *, code, options=()):
        self._code = code
        self._options = options

    def get_function(self, name):
        return RawKernel(self._code, name, self._options)


class _Current:
    """A context in which this object's `_value` is the thread's current `_setting`."""

    def __enter__(self):
        thread = vars(_gpu().thread)
        thread.setdefault("outer", []).append(thread.get(self._setting, self._default))
        thread[self._setting] = self._value
        return self

    def __exit__(self, *error):
        thread = vars(_gpu().thread)
        thread[self._setting] = thread["outer"].pop()

    def synchronize(self):
        _gpu().synchronise()
        _gpu().land(_gpu().started)


class Device(_Current):
    _setting = "device_id"
    _default = 0
    compute_capability = "80"

    def __init__(self, device=None):
        self.id = self._value = _gpu().current_id if device is None else int(device)

    @property
    def mem_info(self):
        return memGetInfo()


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._recorded = False

    def record(self, stream=None):
        self._recorded = True
        self._transfers = _gpu().started

    def synchronize(self):
        if self._recorded:
            _gpu().synchronise()
            _gpu().land(self._transfers)


class Stream(_Current):
    _setting = "stream"
    _default = None
    _handles = itertools.count(1)

    def __init__(self, null=False, non_blocking=False):
        self.ptr = 0 if null else next(self._handles)
        self._value = self

    @classmethod
    def from_external(cls, obj):
        stream = cls()
        version, stream.ptr = obj.__cuda_stream__()
        assert version == 0
        return stream

    def record(self, event=None):
        event = event or Event()
        event.record(self)
        return event

    def wait_event(self, event):
        if not event._recorded:
            raise RuntimeError("waiting for an event that was never recorded orders nothing")


Stream.null = Stream(null=True)


class MemoryPool:
    """Freed memory goes straight back to the device, so the pool holds only the device's `cached_bytes`."""

    def used_bytes(self):
        return _gpu().live_bytes

    def total_bytes(self):
        return _gpu().live_bytes + _gpu().cached_bytes

    def free_bytes(self):
        return _gpu().cached_bytes

    def get_limit(self):
        return 0

    def free_all_blocks(self):
        _gpu().cached_bytes = 0
        _gpu().synchronise()


def get_default_memory_pool():
    return MemoryPool()


def get_current_stream():
    return getattr(_gpu().thread, "stream", None) or Stream.null


def is_available():
    return True


def getDevice():
    return _gpu().current_id


def getDeviceCount():
    return DEVICES


def getDeviceProperties(device):
    return {"name": b"emulated GPU", "major": 8, "minor": 0, "totalGlobalMem": _gpu().memory_limit}


def memGetInfo():
    return max(_gpu().memory_limit - _gpu().live_bytes - _gpu().cached_bytes, 0), _gpu().memory_limit


def runtimeGetVersion():
    return 13000


def empty_pinned(shape, dtype=float, order="C"):
    buffer = np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 1, dtype, order)
    _gpu().largest_pinned = max(_gpu().largest_pinned, buffer.nbytes)
    return buffer
