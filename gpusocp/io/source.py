"""A file's bytes and text, with limits on what a small file may make us allocate."""

from __future__ import annotations

import codecs
import gzip
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

FilePath = str | os.PathLike[str]

# Real problems and tables shrink by a factor of 3 to 20; a stream of one repeated byte shrinks by 1000.
MAX_EXPANSION = 100
# Small files may expand by any factor up to this size, which takes a fraction of a second to reach.
ALWAYS_INFLATED_BYTES = 128 << 20
MAX_INFLATED_BYTES = 4 << 30
# A row or column that matters takes at least a byte of the file. Up to this many are accepted however short it is.
ALWAYS_ALLOWED_DIMENSION = 1_000_000
_CHUNK_BYTES = 1 << 20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any complaint about its contents."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def inflation_limit(stored_bytes: int) -> int:
    return min(max(ALWAYS_INFLATED_BYTES, MAX_EXPANSION * stored_bytes), MAX_INFLATED_BYTES)


def too_inflated(limit: int) -> ValueError:
    return ValueError(
        f"the compressed data expands beyond {limit >> 20} MiB, the limit for a file of this size; "
        "if the file is genuine, store it uncompressed"
    )


def check_dimension(size: int, what: str, content_bytes: int) -> None:
    limit = max(ALWAYS_ALLOWED_DIMENSION, content_bytes)
    if size > limit:
        raise ValueError(f"{what} claims a size of {size}; the limit for a file of this length is {limit}")


def read_bytes(path: FilePath) -> tuple[bytes, int]:
    """Return the contents, unpacked if they are gzip, and the size that anything packed inside them may reach."""
    stored = Path(path).read_bytes()
    limit = inflation_limit(len(stored))
    if not stored.startswith(b"\x1f\x8b"):
        return stored, limit
    content = BytesIO()
    try:
        with gzip.open(BytesIO(stored)) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                content.write(chunk)
                if content.tell() > limit:
                    raise too_inflated(limit)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"the gzip stream is truncated or corrupt ({error})") from None
    return content.getvalue(), limit


def decode(content: bytes, encoding: str | None = None) -> str:
    """Return the text, with "\\n" ending every line.

    Digits are the same in every legacy code page, so reading an unknown one as Windows-1252 can only misspell a name.
    """
    encoding = next((name for marks, name in _MARKS if content.startswith(marks)), encoding) or _bare_utf16(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"byte {error.start} is not valid {encoding}") from None
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("the file holds binary data where text was expected")
    # Old DOS programs end a file with Ctrl-Z.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _bare_utf16(content: bytes) -> str | None:
    """Recognise UTF-16 that has no mark by the zero in every other byte of mostly ASCII text."""
    start = content[:1024]
    for half, name in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if 2 * half.count(0) > len(half) and 2 * (start.count(0) - half.count(0)) < half.count(0):
            return name
    return None


def quoted(text: str, width: int = 40) -> str:
    """Return a piece of a file in a form that is short and safe to print."""
    return repr(text if len(text) <= width else text[:width] + "…")
