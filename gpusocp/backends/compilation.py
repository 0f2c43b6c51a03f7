"""Compiling kernels: whether it is still to be done, telling the user, and keeping it out of time limits."""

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
_KERNELS = Path(os.path.abspath(__file__)).parent / "numba"


def _user_cache() -> Path:
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA", ""), "numba", "Cache")
    if sys.platform == "darwin":
        return Path(os.path.expanduser("~/Library/Caches"), "numba")
    return Path(os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")), "numba")


def numba_cache_folders() -> list[Path]:
    """Return where Numba keeps our kernels, without importing it. It takes the first folder that it can write to."""
    own = f"{_KERNELS.name}_{hashlib.sha1(str(_KERNELS).encode(), usedforsecurity=False).hexdigest()}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, own)]
    return [_KERNELS / "__pycache__", _user_cache() / own]


def numba_cache_is_filled() -> bool:
    """Whether some solve has compiled the cone kernels for this version of Python."""
    pattern = f"cones.*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    try:
        return any(any(folder.glob(pattern)) for folder in numba_cache_folders())
    except OSError:
        return False


class _Clock:
    """A context that adds up the time in which any thread is compiling. Such contexts may nest and overlap."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth, self._total, self._start = 0, 0.0, 0.0

    def __enter__(self) -> None:
        with self._lock:
            self._start = self._start if self._depth else time.perf_counter()
            self._depth += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._total, self._depth = self._total if self._depth > 1 else self.seconds, self._depth - 1

    @property
    def seconds(self) -> float:
        return self._total + (time.perf_counter() - self._start if self._depth else 0.0)


compiling = _Clock()
verbose_logs: WeakSet[object] = WeakSet()  # of the solves in progress
_announced = threading.Event()


def announce() -> None:
    """Say, once in a process, why nothing seems to happen: in a verbose log, or else on a terminal."""
    if _announced.is_set():
        return
    _announced.set()
    if verbose_logs:
        progress.write(NOTICE, sys.stdout)
    elif sys.stderr is not None and sys.stderr.isatty():
        progress.write(NOTICE, sys.stderr)
