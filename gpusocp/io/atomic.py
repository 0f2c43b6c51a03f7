"""Writing a file so that a reader sees the old contents or the new, never a part."""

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
    """Yield a new file that takes the place of `path` once the block ends without an exception."""
    target = Path(os.path.realpath(path))
    # Not `tempfile`, whose files ignore the umask and are private to their owner.
    temporary = target.with_name(f".gpusocp-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
