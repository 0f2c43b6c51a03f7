"""What `auto` must remember during one call of the public interface, and what it does when the GPU is full."""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar, cast

from .compilation import compiling

Function = TypeVar("Function", bound=Callable[..., Any])

FULL_DEVICE_NOTE = "Ran on the CPU because the GPU is out of memory."
# How the runtime, the driver, cuBLAS and cuSOLVER say so. Only CuPy's own pool raises a MemoryError.
_OUT_OF_MEMORY = re.compile("cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY|_STATUS_ALLOC_FAILED")
# Added to a call that runs uncompiled outside `recover_from_full_device`, where no clock sees it: a small solve's time.
UNTIMED_CALL_SECONDS = 0.01


@dataclass
class CallState:
    start: float = field(default_factory=time.perf_counter)
    notes: list[str] = field(default_factory=list)  # for the result's message
    can_leave_device: bool = False  # `auto` sent host data to the GPU, so the CPU could do the same work
    device_is_full: bool = False
    is_uncompiled: bool = False  # `auto` chose NumPy to put off compiling
    lost_seconds: float = 0.0  # on a GPU that turned out to be full


_current: ContextVar[CallState | None] = ContextVar("gpusocp call", default=None)
_uncompiled_seconds = 0.0


def current_call() -> CallState:
    """Return the state of the call in progress, or outside any a blank one."""
    return _current.get() or CallState()


def add_note(text: str) -> None:
    """Have the result's message say this, once."""
    if text not in current_call().notes:
        current_call().notes.append(text)


def take_lost_seconds() -> float:
    """Return the time that the call in progress lost on a full GPU, the first time that a clock asks."""
    call = current_call()
    lost, call.lost_seconds = call.lost_seconds, 0.0
    return lost


def run_uncompiled() -> None:
    """Count the call in progress towards `uncompiled_seconds`."""
    global _uncompiled_seconds
    current_call().is_uncompiled = True
    _uncompiled_seconds += 0.0 if _current.get() else UNTIMED_CALL_SECONDS


def uncompiled_seconds() -> float:
    """Return how long this process has run on NumPy in order not to compile, the call in progress included."""
    call = current_call()
    return _uncompiled_seconds + (time.perf_counter() - call.start if call.is_uncompiled else 0.0)


def is_out_of_device_memory(error: Exception) -> bool:
    from_cupy = type(error).__module__.startswith(("cupy.", "cupy_backends."))
    return from_cupy and (isinstance(error, MemoryError) or bool(_OUT_OF_MEMORY.search(str(error))))


def _run(call: CallState, function: Callable[[], Any]) -> Any:
    compiled = compiling.seconds
    try:
        return function()
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_device_memory(error):
            raise
        if call.device_is_full or not call.can_leave_device:
            remedy = "free device memory, or pass linear_solver='cg' to store less, or a CPU back end"
            raise MemoryError(f"the GPU is out of memory ({error}); {remedy}") from error
    # Outside the handler, whose traceback would keep the device arrays alive.
    call.device_is_full, call.notes = True, []
    call.lost_seconds = time.perf_counter() - call.start - (compiling.seconds - compiled)
    return _run(call, function)


def recover_from_full_device() -> Callable[[Function], Function]:
    """Decorate a public function. If the GPU fills up, it runs again on the CPU where `auto` chose the GPU for host
    data, and otherwise raises a `MemoryError` that says whose memory ran out and what to do.
    """

    def decorate(function: Function) -> Function:
        @wraps(function)
        def public(*arguments: Any, **keywords: Any) -> Any:
            global _uncompiled_seconds
            if _current.get() is not None:
                return function(*arguments, **keywords)
            call = CallState()
            token = _current.set(call)
            try:
                return _run(call, lambda: function(*arguments, **keywords))
            finally:
                _uncompiled_seconds = uncompiled_seconds()
                _current.reset(token)

        return cast(Function, public)

    return decorate
