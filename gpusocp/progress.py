"""One progress bar for a whole call, however many solves it is made of.

The outermost `progress_bar` of a call owns the display, and those inside it do nothing. A solve calls `report` to say
how far it has come. A call of several solves divides the bar among them, with `each_with_progress` if they run in turn,
or with `with_progress_fraction` if they run in threads.

A *task* is one thread's part of a call. The current task is in a context variable, so no function needs an argument for
it. Outside any call there is no task, and a task without a display is silent.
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

# By default the bar appears only after this time, so that short calls print nothing.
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
    """The bar of one call, which any thread may advance. It imports tqdm only once there is something to draw.

    Attributes:
        fraction: how much of the call is done, from 0 to 1.
        text: what is shown beside the bar.
        context: the caller's context variables, from which a notebook knows the cell that output belongs to.
    """

    def __init__(self, stream: TextIO, delay: float) -> None:
        self.fraction = 0.0
        self.text = ""
        self.context = copy_context()
        self._stream = stream
        self._start_time = time.monotonic()
        self._next_draw_time: float = self._start_time + delay
        self._bar: Any = None  # the tqdm bar, once it has been drawn
        self._lock = threading.RLock()

    def advance(self, gain: float, text: str) -> None:
        with self._lock:
            self.fraction += gain
            self.text = text
        self.draw()

    def draw(self) -> None:
        """Draw the bar, unless it is too early or the bar is closed."""
        with self._lock:
            if time.monotonic() >= self._next_draw_time:
                self._draw(min(self.fraction, NEARLY_DONE))

    def _draw(self, fraction: float) -> None:
        """Show this fraction with the elapsed time and the text, creating the bar if need be. The lock must be held."""
        from tqdm import tqdm

        self._next_draw_time = time.monotonic() + REDRAW_SECONDS
        elapsed = tqdm.format_interval(time.monotonic() - self._start_time)
        text = f"{elapsed}  {self.text}".rstrip()
        if self._bar is not None:
            self._bar.n = fraction
            self._bar.set_description_str(text)  # which redraws it
            return
        # Only a real terminal has a width, and can erase the bar at the end.
        is_real_terminal = not _is_notebook(self._stream) and _is_terminal(self._stream)
        self._bar = tqdm(
            total=1.0,
            initial=fraction,
            desc=text,
            file=self._stream,
            bar_format=_FORMAT,
            leave=not is_real_terminal,
            dynamic_ncols=is_real_terminal,
        )

    def write(self, text: str, stream: TextIO) -> None:
        """Erase the bar and print a line. The next draw puts the bar below it."""
        with self._lock:
            if self._bar is not None:
                self._bar.clear()
            print(text, file=stream, flush=True)

    def close(self) -> None:
        """Draw the final state if the bar was ever shown, and ignore any later `draw` from another thread."""
        with self._lock:
            if self._bar is not None:
                self._draw(min(self.fraction, 1.0))
                self._bar.close()
                self._stream.flush()
            self._next_draw_time = float("inf")


class _Ticker:
    """Redraws the open bars during a long step. Calls share its thread, since starting one would slow a short call."""

    def __init__(self) -> None:
        self.displays: set[_Display] = set()
        self._thread: threading.Thread | None = None

    def wake(self) -> None:
        """Start the thread unless it is running."""
        if self._thread is None or not self._thread.is_alive():
            self._thread = threading.Thread(target=self._run, name="gpusocp progress", daemon=True)
            self._thread.start()

    def _run(self) -> None:
        """Redraw each open bar at intervals, in the context of its own call, until none is open."""
        while True:
            time.sleep(REDRAW_SECONDS)
            # Other threads add and remove displays meanwhile.
            displays = self.displays.copy()
            if not displays:
                return
            for display in displays:
                display.context.copy().run(display.draw)


@dataclass
class _ProgressTask:
    """One thread's part of a call.

    Attributes:
        display: the call's bar, or None if it shows none.
        weight: the fraction of the bar that belongs to this task.
        done: the fraction of the task that is done.
        span: the values of `done` at which the current solve starts and ends.
        label: a prefix for the text, such as "alpha 3/10  ".
    """

    display: _Display | None
    weight: float = 1.0
    done: float = 0.0
    span: tuple[float, float] = (0.0, 1.0)
    label: str = ""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a silent task, since another process cannot reach the display."""
        return _ProgressTask, (None,)


_ticker = _Ticker()
_task: ContextVar[_ProgressTask | None] = ContextVar("gpusocp progress", default=None)


@contextmanager
def _working_on(task: _ProgressTask) -> Iterator[None]:
    """Make this the current task within the block."""
    token = _task.set(task)
    try:
        yield
    finally:
        _task.reset(token)


@contextmanager
def progress_bar(progress: bool | None, verbose: bool = False) -> Iterator[None]:
    """Show a bar on stderr during the block, unless the block is part of a larger call.

    With `progress` True the bar appears at once. With None it appears after `DELAY_SECONDS`, and only on a terminal or
    in a notebook, and not if the solve is `verbose`.
    """
    stream = sys.stderr
    shows_by_default = progress is None and not verbose and (_is_terminal(stream) or _is_notebook(stream))
    if _task.get() is not None:  # an outer call owns the bar
        yield
    elif stream is None or not (shows_by_default or progress is True):
        # Without a console, as under pythonw, stderr is None.
        # The silent task keeps the calls inside this one from opening bars of their own.
        with _working_on(_ProgressTask(None)):
            yield
    else:
        display = _Display(stream, delay=0.0 if progress else DELAY_SECONDS)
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
    """Make a public function run inside `progress_bar`, as its keywords `progress` and `verbose` ask."""

    @wraps(function)
    def public(*arguments: Any, **keywords: Any) -> Any:
        with progress_bar(keywords.get("progress"), keywords.get("verbose", False)):
            return function(*arguments, **keywords)

    return cast(Function, public)


def report(text: str, fraction: float = 0.0) -> None:
    """Say what the current solve is doing, and what fraction of it is done.

    The bar never moves back, so the default fraction changes only the text, once the bar has reached this solve's span.
    """
    task = _task.get()
    if task is None or task.display is None:
        return
    start, end = task.span
    gain = max(start + fraction * (end - start) - task.done, 0.0)
    task.done += gain
    task.display.advance(task.weight * gain, task.label + text)


def each_with_progress(items: Collection[Item], noun: str) -> Iterator[Item]:
    """Yield the items, and give the work on each an equal part of what is left of the current span.

    If there are several, the bar's text says which is in hand, as in "`noun` 3/10". These loops may be nested.
    """
    task = _task.get() or _ProgressTask(None)
    # Outside any call that task is a silent stand-in. A loop that ends or fails gives back the span and the label.
    outer_span = task.span
    outer_label = task.label
    start = max(outer_span[0], task.done)
    width = (outer_span[1] - start) / max(len(items), 1)
    try:
        for index, item in enumerate(items):
            task.span = (start + index * width, start + (index + 1) * width)
            task.label = f"{outer_label}{noun} {index + 1}/{len(items)}  " if len(items) > 1 else outer_label
            report("")  # which moves the bar to the start of the new span
            yield item
    finally:
        task.span = outer_span
        task.label = outer_label


def with_progress_fraction(function: Callable[..., Item], fraction: float, label: str) -> Callable[..., Item]:
    """Return `function` as a task of its own, for another thread. It takes this fraction of the bar from this task."""
    task = _task.get() or _ProgressTask(None)
    task.weight -= fraction
    return partial(_run_as, _ProgressTask(task.display, weight=fraction, label=f"{label}  "), function)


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
