"""One progress bar for a whole call, however many solves it is made of.

The outermost `progress_bar` of a call owns the display, and those inside it do nothing. A solve says how near
it is through
`report`. A call of several solves gives each its stretch of the bar through `each_with_progress`, or in
threads through `with_progress_fraction`.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, TextIO, TypeVar, cast

Item = TypeVar("Item")
Function = TypeVar("Function", bound=Callable[..., Any])

# A call that ends sooner has kept nobody waiting.
DELAY_SECONDS = 3.0
# Often enough to look alive, and seldom enough not to flood a notebook's connection.
REDRAW_SECONDS = 0.25
# A solve may go on after its residuals are small, so only the end of the call shows more.
NEARLY_DONE = 0.99
_FORMAT = "gpusocp {percentage:3.0f}%|{bar:20}| {desc}"


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


def _is_notebook(stream: Any) -> bool:
    return type(stream).__module__.startswith("ipykernel.")


class _Display:
    """It imports tqdm only once there is something to draw."""

    def __init__(self, stream: TextIO, delay: float) -> None:
        self.share, self.text = 0.0, ""
        self._stream, self._start = stream, time.monotonic()
        self._due: float = self._start + delay
        self._line: Any = None
        self._lock = threading.RLock()
        self.context = copy_context()  # which tells a notebook the cell that the output belongs to

    def advance(self, share: float, text: str) -> None:
        with self._lock:
            self.share, self.text = self.share + share, text
        self.draw()

    def draw(self) -> None:
        with self._lock:
            if time.monotonic() >= self._due:
                self._draw(min(self.share, NEARLY_DONE))

    def _draw(self, share: float) -> None:
        from tqdm import tqdm

        self._due = time.monotonic() + REDRAW_SECONDS
        text = f"{tqdm.format_interval(time.monotonic() - self._start)}  {self.text}".rstrip()
        if self._line is None:
            # Only a terminal can take a line back.
            stays = _is_notebook(self._stream) or not _is_terminal(self._stream)
            shape = {"bar_format": _FORMAT, "leave": stays, "dynamic_ncols": not stays}
            self._line = tqdm(total=1.0, initial=share, desc=text, file=self._stream, **shape)
        else:
            self._line.n = share
            self._line.set_description_str(text)

    def write(self, text: str, stream: TextIO) -> None:
        with self._lock:
            if self._line is not None:
                self._line.clear()
            print(text, file=stream, flush=True)

    def close(self) -> None:
        with self._lock:
            if self._line is not None:
                self._draw(min(self.share, 1.0))
                self._line.close()
                self._stream.flush()
            self._due = float("inf")


class _Ticker:
    """Redraws the open bars during a long step. Calls share its thread, since starting one would slow a short call."""

    def __init__(self) -> None:
        self.displays: set[_Display] = set()
        self._thread: threading.Thread | None = None

    def wake(self) -> None:
        if self._thread is None or not self._thread.is_alive():
            self._thread = threading.Thread(target=self._run, name="gpusocp progress", daemon=True)
            self._thread.start()

    def _run(self) -> None:
        while True:
            time.sleep(REDRAW_SECONDS)
            if not (displays := self.displays.copy()):
                return
            for display in displays:
                display.context.copy().run(display.draw)


@dataclass
class _ProgressTask:
    """What one thread does of a call. It is worth `weight` of the bar, and the solve in hand has `span` of it."""

    display: _Display | None
    weight: float = 1.0
    done: float = 0.0
    span: tuple[float, float] = (0.0, 1.0)
    label: str = ""

    def __reduce__(self) -> tuple[Any, ...]:
        return _ProgressTask, (None,)  # in another process it is silent


_ticker = _Ticker()
_task: ContextVar[_ProgressTask | None] = ContextVar("gpusocp progress", default=None)


@contextmanager
def _working_on(task: _ProgressTask) -> Iterator[None]:
    token = _task.set(task)
    try:
        yield
    finally:
        _task.reset(token)


@contextmanager
def progress_bar(progress: bool | None, verbose: bool = False) -> Iterator[None]:
    """Show a bar for the block, as these two settings ask, unless the block is part of a larger call."""
    stream = sys.stderr
    is_watched = progress is None and not verbose and (_is_terminal(stream) or _is_notebook(stream))
    if _task.get() is not None:
        yield
    elif stream is None or not (is_watched or progress is True):
        with _working_on(_ProgressTask(None)):
            yield
    else:
        display = _Display(stream, 0.0 if progress else DELAY_SECONDS)
        try:
            _ticker.displays.add(display)
            _ticker.wake()
            display.draw()
            with _working_on(_ProgressTask(display)):
                yield
        finally:
            _ticker.displays.discard(display)
            display.close()


def with_progress_bar(function: Function) -> Function:
    """Decorate a public function that takes the settings as keywords."""

    @wraps(function)
    def public(*arguments: Any, **keywords: Any) -> Any:
        with progress_bar(keywords.get("progress"), keywords.get("verbose", False)):
            return function(*arguments, **keywords)

    return cast(Function, public)


def report(text: str, share: float = 0.0) -> None:
    """Say what the solve in hand is doing, and what share of it is done. The bar never moves back."""
    task = _task.get()
    if task is not None and task.display is not None:
        low, high = task.span
        gain = max(low + share * (high - low) - task.done, 0.0)
        task.done += gain
        task.display.advance(task.weight * gain, task.label + text)


def each_with_progress(items: Collection[Item], noun: str) -> Iterator[Item]:
    """Yield the items, giving each an equal stretch of what is left of the solve in hand."""
    task = _task.get() or _ProgressTask(None)
    span, label = task.span, task.label
    start = max(span[0], task.done)
    width = (span[1] - start) / max(len(items), 1)
    try:
        for index, item in enumerate(items):
            task.span = (start + index * width, start + (index + 1) * width)
            task.label = f"{label}{noun} {index + 1}/{len(items)}  " if len(items) > 1 else label
            report("")
            yield item
    finally:
        task.span, task.label = span, label


def with_progress_fraction(function: Callable[..., Item], share: float, label: str) -> Callable[..., Item]:
    """Return `function` with this share of the bar set aside for it, so that it can run in another thread."""
    task = _task.get() or _ProgressTask(None)
    task.weight -= share
    return partial(_run_as, _ProgressTask(task.display, share, label=f"{label}  "), function)


def _run_as(task: _ProgressTask, function: Callable[..., Item], *arguments: Any) -> Item:
    with _working_on(task):
        return function(*arguments)


def write(text: str, stream: TextIO) -> None:
    """Print a line, above the bar if there is one."""
    task = _task.get()
    if task is not None and task.display is not None:
        task.display.write(text, stream)
    else:
        print(text, file=stream, flush=True)
