"""The state of one call of the public interface, and the retry on the CPU when the GPU runs out of memory.

Each public function that solves is wrapped by `recover_from_full_device`, which gives the outermost call a `CallState`.
`selection`, which chooses the back end for `backend="auto"`, reads and writes that state. There are three uses:

- If `auto` sent host data to a GPU whose memory then ran out, the whole call is repeated, and `auto` takes the CPU.
  A call whose data is on the GPU is never repeated: it raises a `MemoryError`.
- When a call that used the GPU ends, the memory that CuPy has cached is released for other libraries, if it is much.
- While Numba's kernels are not compiled yet, `auto` runs small problems on NumPy. The time of such uncompiled calls is
  added up here, so that `auto` can tell when compiling has become worth its cost.
"""

from __future__ import annotations

import re
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar, cast

from .compilation import compiling
from .cupy.memory import describe_memory, release_large_cache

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
        uses_device: whether the call has asked for the GPU's back end, and got it.
        has_device_data: whether the caller's data is on the GPU.
        can_leave_device: whether `auto` chose the GPU for some part of the work, which the CPU could do as well.
        device_is_full: whether the GPU ran out of memory, so that this is the repeat on the CPU.
        is_uncompiled: whether `auto` chose NumPy in order to put off compiling.
        lost_seconds: the time spent, compiling aside, before the GPU ran out of memory.
    """

    start: float = field(default_factory=time.perf_counter)
    notes: list[str] = field(default_factory=list)
    uses_device: bool = False
    has_device_data: bool = False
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


def _full_device_error(error: Exception) -> MemoryError:
    """Return the error for a call that cannot go on after CuPy's `error`, with the sizes and advice.

    CuPy's own text has the size of the allocation that failed, and the memory in use at that moment. `error` itself
    loses its traceback and context.
    """
    # A notebook keeps the last traceback, whose frames would hold the call's arrays and so fail the next call too.
    # Clearing the frames would not do, since they keep their closures. So only the traceback's text is kept.
    error.add_note("It was raised at:\n" + "".join(traceback.format_tb(error.__traceback__)).rstrip())
    error.__traceback__ = None
    error.__context__ = None
    sentences = [f"the GPU is out of memory ({str(error).rstrip('.')})."]
    # `describe_memory` says how much of the GPU's memory CuPy's arrays take, and how much is free.
    with suppress(RuntimeError):  # CUDA itself may have had no room to start
        sentences.append(f"Now that the call has ended, {describe_memory()}.")
    sentences.append("Make more room on the GPU, or pass backend='numba' or 'numpy' to solve on the CPU.")
    return MemoryError(" ".join(sentences))


def _run_with_retry(call: CallState, function: Callable[[], Any]) -> Any:
    """Return function(). If the GPU runs out of memory, repeat it once with `call.device_is_full` set.

    That flag makes `auto` choose the CPU. If the caller chose the GPU, by naming it or by putting the data there, a
    `MemoryError` is raised instead, as it is if the repeat runs out too.
    """
    # `compiling.seconds` is the process's total time spent compiling kernels, which time limits leave out.
    compile_seconds_before = compiling.seconds
    try:
        return function()
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_device_memory(error):
            raise
        if call.device_is_full or call.has_device_data or not call.can_leave_device:
            raise _full_device_error(error) from error
    # The repeat is outside the handler, whose traceback would keep the device arrays alive.
    call.device_is_full = True
    call.notes = []  # they describe the work that was abandoned
    call.lost_seconds = time.perf_counter() - call.start - (compiling.seconds - compile_seconds_before)
    return _run_with_retry(call, function)


def recover_from_full_device() -> Callable[[Function], Function]:
    """Return the decorator that gives a public function its `CallState` and handles a GPU that runs out of memory.

    If `auto` chose the GPU for host data, the function then runs again on the CPU. Otherwise it raises a `MemoryError`
    that gives the sizes and says what to do.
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
                # This adds the call's time to the process's total, if the call ran uncompiled. It reads the current
                # call, so it must precede the reset.
                _uncompiled_seconds = uncompiled_seconds()
                _current.reset(token)
                if call.uses_device:
                    with suppress(RuntimeError):  # a GPU that has failed must not hide the call's own outcome
                        release_large_cache()

        return cast(Function, public)

    return decorate
