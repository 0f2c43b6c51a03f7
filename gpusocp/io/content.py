"""A file's bytes, out of whatever they are packed in."""

from __future__ import annotations

import re
import sys
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from io import BytesIO
from itertools import chain
from pathlib import Path, PurePosixPath
from tokenize import TokenError
from typing import Any, BinaryIO
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

from ..extras import require
from . import source
from .source import STANDARD_INPUT, FilePath, inflation_error, inflation_limit, quoted

ZIP_MAGIC = b"PK\x03\x04"
# A table in a tar archive in a compressed stream is two deep.
MAX_LAYERS = 3
# What `zipfile` and NumPy raise between them on a damaged archive.
DAMAGED_ARCHIVE = (BadZipFile, EOFError, OSError, zlib.error, RuntimeError, MemoryError, SyntaxError, TokenError)

# How each kind of packing starts.
_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": ZIP_MAGIC,
    "tar": rb"(?s).{257}ustar(\x00|  \x00)",
}
_UNREAD = {
    rb"7z\xbc\xaf|Rar!\x1a\x07": "a 7z or RAR archive; unpack it",
    rb"\x89HDF": "an HDF5 file; save the array as .npy or Zarr",
    rb"SQLite format 3\x00": "an SQLite database; export the table as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which could run any code; save the data as .npy or Parquet",
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password; save the table as CSV, .xlsx or .npy",
}


def checked_zip(content: bytes, limit: int) -> ZipFile:
    """Open a zip archive, unless its members claim to expand beyond the limit. None is read past its claim."""
    archive = ZipFile(BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise inflation_error(limit)
    # `zipfile` unpacks the other methods with no bound on a step's size.
    if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in archive.infolist()):
        raise ValueError("the zip archive is packed by another method than deflate; unpack it")
    return archive


def is_workbook(members: list[str]) -> bool:
    return any(name.startswith("xl/") and name.endswith(".xml") for name in members)


def _only_file(names: list[str], packing: str) -> str:
    """macOS adds hidden files of its own to an archive."""
    files = [name for name in names if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    if len(files) != 1:
        raise ValueError(f"the {packing} archive holds {len(files)} files, {quoted(', '.join(files), 100)}; unpack it")
    return files[0]


def _opened(packing: str, stored: bytes, limit: int) -> Any:
    """Return a stream of what is packed. A workbook or an .npz file is a format of its own, and gives None."""
    if packing == "zip":
        members = (archive := checked_zip(stored, limit)).namelist()
        is_format = is_workbook(members) or all(name.endswith(".npy") for name in members)
        return None if is_format else archive.open(_only_file(members, packing))
    if packing == "tar":
        tape = tarfile.TarFile(fileobj=BytesIO(stored))
        return tape.extractfile(_only_file([member.name for member in tape if member.isfile()], packing))
    if packing in ("zstd", "lz4"):
        arrow = require("pyarrow", "tables")
        return arrow.CompressedInputStream(arrow.BufferReader(stored), packing)
    return import_module("lzma" if packing == "xz" else packing).open(BytesIO(stored))  # Python may lack bz2 and lzma


@contextmanager
def _unpacking(packing: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own
        kind = "archive" if packing in ("zip", "tar") else "stream"
        raise ValueError(f"the {packing} {kind} is truncated or corrupt ({error})") from None


def _unpacked_chunks(packing: str, stream: Any, limit: int) -> Iterator[bytes]:
    size = 0
    with _unpacking(packing), stream:
        while chunk := stream.read(source.CHUNK_BYTES):
            if (size := size + len(chunk)) > limit:
                raise inflation_error(limit)
            yield chunk


class UnpackedFile:
    """The bytes of a file or a pipe, unpacked if they are compressed or alone in an archive. They can be read once.

    Attributes:
        start: the first chunk, which shows the format.
        path: where the same bytes can be opened again, or None for a pipe or a packed file.
    """

    def __init__(self, stream: BinaryIO, path: Path | None) -> None:
        self._stored_bytes = 0
        self._chunks = self._stored_chunks(stream)
        self.start, self.path = next(self._chunks, b""), path
        for _ in range(MAX_LAYERS):
            packing = next((name for name, magic in _PACKINGS.items() if re.match(magic, self.start)), None)
            if packing is None:
                break
            stored = self.read()
            with _unpacking(packing):
                inner = _opened(packing, stored, self.limit)
            if inner is None:
                self.start = stored
                break
            self._chunks = _unpacked_chunks(packing, inner, self.limit)
            self.start, self.path = next(self._chunks, b""), None
        for magic, what in _UNREAD.items():
            if re.match(magic, self.start):
                raise ValueError(f"this is {what}")

    def __iter__(self) -> Iterator[bytes]:
        return chain([self.start], self._chunks)

    def read(self) -> bytes:
        whole = BytesIO()
        whole.writelines(self)
        return whole.getvalue()

    @property
    def limit(self) -> int:
        """The size that anything packed inside may reach. Of a pipe, only what has been read counts."""
        return inflation_limit(self.path.stat().st_size if self.path else self._stored_bytes)

    def _stored_chunks(self, stream: BinaryIO) -> Iterator[bytes]:
        while chunk := stream.read(source.CHUNK_BYTES):
            self._stored_bytes += len(chunk)
            yield chunk


@contextmanager
def open_content(path: FilePath) -> Iterator[UnpackedFile]:
    """Open a file, or standard input if the path is the string "-"."""
    if path == STANDARD_INPUT:
        yield UnpackedFile(sys.stdin.buffer, None)
    else:
        with open(path, "rb") as stream:
            yield UnpackedFile(stream, Path(path) if Path(path).is_file() else None)


def read_bytes(path: FilePath) -> tuple[bytes, int]:
    """Return the whole unpacked contents, and the size that anything packed inside them may reach."""
    with open_content(path) as content:
        return content.read(), content.limit
