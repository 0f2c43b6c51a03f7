"""What all readers share: the limits on what a small file may allocate, text decoding, and the wording of messages.

Bytes arrive in *chunks* of `CHUNK_BYTES`, which may end anywhere, even inside a character. Text leaves in *blocks* of
whole lines.
"""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

FilePath = str | os.PathLike[str]
STANDARD_INPUT = "-"

# Compressed data may expand by this factor. Real problems and tables expand by 3 to 20, and one repeated byte by 1000.
MAX_EXPANSION = 100
# A small file may expand by any factor up to this size, which takes a fraction of a second to reach.
ALWAYS_ALLOWED_UNPACKED_BYTES = 128 << 20
MAX_UNPACKED_BYTES = 4 << 30
# A file may declare this many rows or columns however short it is.
ALWAYS_ALLOWED_DIMENSION = 1_000_000
# A chunk is large enough to spread a parser's overhead for each column, and small enough to stay in cache.
CHUNK_BYTES = 1 << 20

# UTF-32 comes first because its little-endian byte-order mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
# This many bytes are examined to recognise UTF-16 that has no byte-order mark.
_UTF16_SAMPLE_BYTES = 1024


def unpacked_size_limit(stored_bytes: int) -> int:
    """Return the number of bytes to which a compressed file of this size may expand."""
    return min(max(ALWAYS_ALLOWED_UNPACKED_BYTES, MAX_EXPANSION * stored_bytes), MAX_UNPACKED_BYTES)


def unpacked_size_error(limit: int) -> ValueError:
    return ValueError(
        f"the compressed data expands beyond {limit >> 20} MiB, the limit for a file of this size; "
        "if the file is genuine, store it uncompressed"
    )


def check_dimension(size: int, what: str, content_bytes: int) -> None:
    """Raise `ValueError` if `what` declares more rows, columns or entries than a file of this length can plausibly use.

    A row or a column that matters takes at least one byte of the file.
    """
    limit = max(ALWAYS_ALLOWED_DIMENSION, content_bytes)
    if size > limit:
        raise ValueError(f"{what} claims a size of {size}; the limit for a file of this length is {limit}")


def decode(content: bytes, encoding: str | None = None) -> str:
    """Return the whole text of a file, decoded as `text_blocks` does it."""
    return "".join(text_blocks([content], encoding))


def text_blocks(chunks: Iterable[bytes], encoding: str | None = None) -> Iterator[str]:
    """Yield the decoded text in blocks of whole lines, with every kind of line ending turned into "\\n".

    Each block ends with "\\n", unless the file's last line has no ending. The encoding is detected if `encoding` is
    None, and a byte-order mark overrides it. A zero character, which no text has, raises `ValueError`.
    """
    unfinished_line: list[str] = []
    for text in _decode_chunks(iter(chunks), encoding):
        if "\0" in text:
            raise ValueError("the file holds binary data where text was expected")
        end = text.rfind("\n") + 1
        if end == 0:
            # Lines may end with "\r" alone. Those at the very end do not count, as they may be the start of "\r\n"
            # or "\r\r\n". If the text has a "\n", any later "\r" simply waits for the next block.
            end = text.rstrip("\r").rfind("\r") + 1
        if end > 0:
            yield _with_plain_line_ends("".join([*unfinished_line, text[:end]]))
            unfinished_line = []
        unfinished_line.append(text[end:])
    # Old DOS programs end a file with Ctrl-Z.
    last_line = "".join(unfinished_line).removesuffix("\x1a")
    if last_line:
        yield _with_plain_line_ends(last_line)


def _with_plain_line_ends(text: str) -> str:
    if "\r" not in text:
        return text
    # A program on Windows that writes "\r\n" to a file in text mode produces "\r\r\n".
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode_chunks(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """Yield the text of each chunk. An empty one marks the end, and only the first is used to detect the encoding.

    The encoding is that of a byte-order mark, or else the given one, or else UTF-16 if the bytes look like it. In those
    cases an invalid byte raises `ValueError`. Otherwise UTF-8 is tried, and Windows-1252 takes over from the first
    chunk that is not valid UTF-8. Digits are the same in every legacy code page, so a wrong guess only misspells names.
    """
    first_chunk = next(chunks, b"")
    encoding = _marked_encoding(first_chunk) or encoding or _unmarked_utf16(first_chunk)
    try:
        # Unlike `codecs.lookup`, this also refuses codecs that are not for text, such as "zlib".
        "".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known text encoding") from None
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
    bytes_read = 0
    # The empty chunk at the end makes the decoder report a character that was cut off.
    for chunk in chain([first_chunk], chunks, [b""]):
        bytes_read += len(chunk)
        try:
            yield decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            # `error.object` is this chunk, preceded by any bytes that the decoder held back from the last one.
            if encoding:  # It was marked, given or recognised as UTF-16, so there is no other to try.
                position = bytes_read - len(error.object) + error.start
                raise ValueError(f"byte {position} is not valid {encoding}") from None
            # Windows-1252 leaves five bytes undefined. With "replace" they become U+FFFD, so this decoder never raises.
            decoder = codecs.getincrementaldecoder("cp1252")("replace")
            yield decoder.decode(error.object)


def _marked_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark at the start announces, or None."""
    return next((name for marks, name in _BYTE_ORDER_MARKS if content.startswith(marks)), None)


def _unmarked_utf16(content: bytes) -> str | None:
    """Return the variant of UTF-16 that bytes without a byte-order mark appear to be in, or None.

    The high byte of an ASCII character is zero. So most high bytes must be zero, and fewer than half as many low bytes.
    """
    sample = content[:_UTF16_SAMPLE_BYTES]
    for high_bytes, name in ((sample[1::2], "utf-16-le"), (sample[::2], "utf-16-be")):
        high_zeros = high_bytes.count(0)
        low_zeros = sample.count(0) - high_zeros
        if 2 * high_zeros > len(high_bytes) and 2 * low_zeros < high_zeros:
            return name
    return None


@contextmanager
def errors_name_file(path: FilePath) -> Iterator[None]:
    """Turn a `ValueError` or `TypeError` within the block into a `ValueError` that starts with the file's name."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{shown_name(path)}: {error}") from None


def shown_name(path: FilePath) -> str:
    return "standard input" if path == STANDARD_INPUT else os.fspath(path)


def quoted(text: str, width: int = 40) -> str:
    """Return text from a file in quotation marks, cut to `width` characters and with control characters escaped."""
    return repr(text if len(text) <= width else text[:width] + "…")


def format_list(items: Sequence[str]) -> str:
    """Return "a", "a and b" or "a, b and c"."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def format_count(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
