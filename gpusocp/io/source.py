"""A file's text, and the limits on what a small file may make us allocate."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain

FilePath = str | os.PathLike[str]
STANDARD_INPUT = "-"

# Real problems and tables shrink by a factor of 3 to 20; a stream of one repeated byte shrinks by 1000.
MAX_EXPANSION = 100
# Small files may expand by any factor up to this size, which takes a fraction of a second to reach.
ALWAYS_INFLATED_BYTES = 128 << 20
MAX_INFLATED_BYTES = 4 << 30
# A row or column that matters takes at least a byte of the file. Up to this many are accepted however short it is.
ALWAYS_ALLOWED_DIMENSION = 1_000_000
# Large enough to spread a parser's cost for each column, small enough to stay in cache.
CHUNK_BYTES = 1 << 20

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


@contextmanager
def errors_name_file(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any complaint about its contents."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{shown_name(path)}: {error}") from None


def shown_name(path: FilePath) -> str:
    return "standard input" if path == STANDARD_INPUT else os.fspath(path)


def inflation_limit(stored_bytes: int) -> int:
    return min(max(ALWAYS_INFLATED_BYTES, MAX_EXPANSION * stored_bytes), MAX_INFLATED_BYTES)


def inflation_error(limit: int) -> ValueError:
    return ValueError(
        f"the compressed data expands beyond {limit >> 20} MiB, the limit for a file of this size; "
        "if the file is genuine, store it uncompressed"
    )


def check_dimension(size: int, what: str, content_bytes: int) -> None:
    limit = max(ALWAYS_ALLOWED_DIMENSION, content_bytes)
    if size > limit:
        raise ValueError(f"{what} claims a size of {size}; the limit for a file of this length is {limit}")


def decode(content: bytes, encoding: str | None = None) -> str:
    """Return the whole text, with "\\n" ending every line."""
    return "".join(text_blocks([content], encoding))


def text_blocks(chunks: Iterable[bytes], encoding: str | None = None) -> Iterator[str]:
    """Yield the text in blocks of whole lines, each of which ends with "\\n", unless it is the file's last."""
    unfinished: list[str] = []
    for text in _decoded(iter(chunks), encoding):
        if "\0" in text:
            raise ValueError("the file holds binary data where text was expected")
        # A carriage return at the very end may be the first half of a line ending.
        end = text.rfind("\n") + 1 or text.rstrip("\r").rfind("\r") + 1
        if end:
            yield _with_plain_line_ends("".join([*unfinished, text[:end]]))
            unfinished = []
        unfinished.append(text[end:])
    # Old DOS programs end a file with Ctrl-Z.
    if last := "".join(unfinished).removesuffix("\x1a"):
        yield _with_plain_line_ends(last)


def _with_plain_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _decoded(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """Digits are the same in every legacy code page, so taking one for Windows-1252 can only misspell a name."""
    start = next(chunks, b"")
    encoding = next((name for marks, name in _MARKS if start.startswith(marks)), encoding) or _bare_utf16(start)
    try:
        "".encode(encoding or "utf-8")  # unlike a look-up, this refuses codecs that are not for text
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known text encoding") from None
    decoder, position = codecs.getincrementaldecoder(encoding or "utf-8")(), 0
    for chunk in chain([start], chunks, [b""]):
        position += len(chunk)
        try:
            yield decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            if encoding:
                raise ValueError(f"byte {position - len(error.object) + error.start} is not valid {encoding}") from None
            decoder = codecs.getincrementaldecoder("cp1252")("replace")
            yield decoder.decode(error.object)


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
