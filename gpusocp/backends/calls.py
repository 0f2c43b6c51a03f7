"""The state of one call of the public interface, and the retry on the CPU when the GPU runs out of memory.

Each public function that solves is wrapped by `recover_from_full_device`, which gives the outermost call a `CallState`.
`selection`, which chooses the back end for `backend="auto"`, reads and writes that state. There are two uses:

- If `auto` sent host data to a GPU whose memory then ran out, the whole call is repeated, and `auto` takes the CPU.
- While Numba's kernels are not compiled yet, `auto` runs small problems on NumPy. The time of such uncompiled calls is
  added up here, so that `auto` can tell when compiling has become worth its cost.
"""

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
# How the CUDA runtime, the driver, cuBLAS and cuSOLVER report a lack of memory. Only CuPy's pool raises a MemoryError.
_OUT_OF_MEMORY = re.compile("cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY|_STATUS_ALLOC_FAILED")
# Nothing times an uncompiled call outside `recover_from_full_device`, so it counts as a small solve of this length.
UNTIMED_CALL_SECONDS = 0.01


@dataclass
class CallState:
    """What is known about the public call in progress.

    Attributes:
        start: when the call began, by `time.perf_counter`.
        notes: sentences for the result's message.
        can_leave_device: whether `auto` sent host data to the GPU, so that the CPU could do the same work.
        device_is_full: whether the GPU ran out of memory, so that this is the repeat on the CPU.
        is_uncompiled: whether `auto` chose NumPy in order to put off compiling.
        lost_seconds: the time spent, compiling aside, before the GPU ran out of memory.
    """

    start: float = field(default_factory=time.perf_counter)
    notes: list[str] = field(default_factory=list)
    can_leave_device: bool = False
    device_is_full: bool = False
    is_uncompiled: bool = False
    lost_seconds: float = 0.0


_current: ContextVar[CallState | None] = ContextVar("gpusocp call", default=None)
_uncompiled_seconds = 0.0  # of the calls that have ended


def current_call() -> CallState:
    """Return the state of the call in progress. Outside any call it is a blank one, which is not kept."""
    return _current.get() or CallState()


def add_note(text: str) -> None:
    """Add a sentence to the result's message, unless it is there already."""
    if text not in current_call().notes:
        current_call().notes.append(text)


def take_lost_seconds() -> float:
    """Return the time that this call lost on a full GPU, and reset it, so that it is counted only once."""
    call = current_call()
    lost = call.lost_seconds
    call.lost_seconds = 0.0
    return lost


def run_uncompiled() -> None:
    """Count the call in progress towards `uncompiled_seconds`."""
    global _uncompiled_seconds
    call = _current.get()
    if call is None:
        _uncompiled_seconds += UNTIMED_CALL_SECONDS
    else:
        call.is_uncompiled = True


def uncompiled_seconds() -> float:
    """Return how long this process has run on NumPy in order not to compile, the call in progress included."""
    call = current_call()
    if call.is_uncompiled:
        return _uncompiled_seconds + (time.perf_counter() - call.start)
    return _uncompiled_seconds


def is_out_of_device_memory(error: Exception) -> bool:
    """Whether CuPy raised this error for lack of GPU memory. It is decided without importing CuPy."""
    from_cupy = type(error).__module__.startswith(("cupy.", "cupy_backends."))
    return from_cupy and (isinstance(error, MemoryError) or bool(_OUT_OF_MEMORY.search(str(error))))


def _run_with_retry(call: CallState, function: Callable[[], Any]) -> Any:
    """Return function(). If the GPU runs out of memory, repeat it once with `call.device_is_full` set.

    That flag makes `auto` choose the CPU. If the CPU cannot take over, a `MemoryError` with advice is raised instead.
    """
    compile_seconds_before = compiling.seconds
    try:
        return function()
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_device_memory(error):
            raise
        if call.device_is_full or not call.can_leave_device:
            remedy = "free device memory, or pass linear_solver='cg' to store less, or a CPU back end"
            raise MemoryError(f"the GPU is out of memory ({error}); {remedy}") from error
    # The repeat is outside the handler, whose traceback would keep the device arrays alive.
    call.device_is_full = True
    call.notes = []
    call.lost_seconds = time.perf_counter() - call.start - (compiling.seconds - compile_seconds_before)
    return _run_with_retry(call, function)


def recover_from_full_device() -> Callable[[Function], Function]:
    """Return the decorator that gives a public function its `CallState` and handles a GPU that runs out of memory.

    If `auto` chose the GPU for host data, the function then runs again on the CPU. Otherwise it raises a `MemoryError`
    that says whose memory ran out and what to do.
    """

    def decorate(function: Function) -> Function:
        """Wrap `function`, keeping its name, docstring and signature."""

        @wraps(function)
        def public(*arguments: Any, **keywords: Any) -> Any:
            """Run the function in a new `CallState`. A call within another shares its state, and leaves it to retry."""
            global _uncompiled_seconds
            if _current.get() is not None:
                return function(*arguments, **keywords)
            call = CallState()
            token = _current.set(call)
            try:
                return _run_with_retry(call, lambda: function(*arguments, **keywords))
            finally:
                # This adds the call's time to the process's total, if the call ran uncompiled.
                _uncompiled_seconds = uncompiled_seconds()
                _current.reset(token)

        return cast(Function, public)

    return decorate
