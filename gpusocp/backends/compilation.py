"""Bookkeeping for the compilation of kernels, which Numba and CuPy do on first use.

`selection` asks whether Numba's kernels are in its disk cache already. The back ends compile inside the context
`compiling`, whose time is left out of time limits, and call `announce` to tell the user why nothing seems to happen.
"""

from __future__ import annotations

import hashlib
import os
import sys
import threading
import time
from pathlib import Path
from weakref import WeakSet

from .. import progress

NOTICE = "gpusocp: compiling kernels, which takes some seconds. They are kept for later runs."
_KERNEL_FOLDER = Path(os.path.abspath(__file__)).parent / "numba"


def _user_cache() -> Path:
    """Return the folder that Numba falls back on, on this platform, when it cannot write beside the sources."""
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA", ""), "numba", "Cache")
    if sys.platform == "darwin":
        return Path(os.path.expanduser("~/Library/Caches"), "numba")
    return Path(os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")), "numba")


def numba_cache_folders() -> list[Path]:
    """Return the folders where Numba may cache our kernels. It takes the first one that it can write to.

    This repeats Numba's own rules, so that Numba need not be imported. In a shared cache, the subfolder for some
    sources is named by their folder's name and the SHA-1 of its path.
    """
    path_hash = hashlib.sha1(str(_KERNEL_FOLDER).encode(), usedforsecurity=False).hexdigest()
    subfolder = f"{_KERNEL_FOLDER.name}_{path_hash}"
    chosen_cache = os.environ.get("NUMBA_CACHE_DIR")
    if chosen_cache:
        return [Path(chosen_cache, subfolder)]
    return [_KERNEL_FOLDER / "__pycache__", _user_cache() / subfolder]


def numba_cache_is_filled() -> bool:
    """Whether Numba's cache has an index file (.nbi) for a kernel of `numba/cones.py` on this version of Python."""
    pattern = f"cones.*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    try:
        return any(any(folder.glob(pattern)) for folder in numba_cache_folders())
    except OSError:
        return False


class _CompilationClock:
    """A context that adds up the time in which any thread is compiling. Its uses may nest and overlap."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0  # how many uses are open, over all threads
        self._start = 0.0  # when `_depth` last rose from 0
        self._total = 0.0  # of the periods that have ended

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._start = time.perf_counter()
            self._depth += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            if self._depth == 1:
                self._total = self.seconds
            self._depth -= 1

    @property
    def seconds(self) -> float:
        """The time that this process has spent compiling, a compilation in progress included."""
        if self._depth:
            return self._total + (time.perf_counter() - self._start)
        return self._total


compiling = _CompilationClock()
# The logs of the verbose solves in progress, each of which adds itself.
verbose_logs: WeakSet[object] = WeakSet()
_announced = threading.Event()


def announce() -> None:
    """Print `NOTICE`, at most once in a process: in the log of a verbose solve, or else on stderr if it is a terminal.

    `progress.write` prints a line without disturbing a progress bar.
    """
    if _announced.is_set():
        return
    # Only the first call counts, even if it finds nowhere to print.
    _announced.set()
    if verbose_logs:
        progress.write(NOTICE, sys.stdout)
    elif sys.stderr is not None and sys.stderr.isatty():
        progress.write(NOTICE, sys.stderr)
