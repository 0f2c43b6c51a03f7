"""Writing a file so that a reader sees either the old contents or the new, and never a part."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .source import FilePath


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """Yield a new binary file that takes the place of `path` once the block ends without an exception.

    The file is written beside its target, because a rename is atomic only within one file system. An existing target
    keeps its permissions, and a symbolic link is followed and not replaced.
    """
    target = Path(os.path.realpath(path))
    # The files of `tempfile` would ignore the umask and be private to their owner.
    temporary = target.with_name(f".gpusocp-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            # This comes before any data is written, so that a private file's new contents are private too.
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            # The data must reach the disk before the rename does, or a crash could leave an empty file.
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)  # after a successful rename there is nothing left to remove
