"""A file's bytes, out of any compression or archive that they are packed in. Every reader opens its file here.

A *packing* is a compressed stream (gzip, bz2, xz, zstd or lz4), or a zip or tar archive with one file in it. It is
recognised by its first bytes and never by the file's name. `limit` is the number of bytes to which packed data may
expand, so that a small damaged or hostile file cannot fill the memory. It grows with the size of the stored file.
"""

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
from typing import IO, BinaryIO
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

from ..extras import require
from . import source
from .source import STANDARD_INPUT, FilePath, quoted, unpacked_size_error, unpacked_size_limit

ZIP_MAGIC = b"PK\x03\x04"
# At most this many packings are removed. A .tar.gz file has two.
MAX_PACKINGS = 3
# The exceptions that `zipfile` and NumPy raise on a damaged zip or .npz archive.
DAMAGED_ARCHIVE_ERRORS = (
    BadZipFile,
    EOFError,
    OSError,
    zlib.error,
    RuntimeError,
    MemoryError,
    SyntaxError,
    TokenError,
)

# A pattern for the first bytes of each packing.
_PACKING_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "lz4": rb"\x04\x22\x4d\x18",
    "zip": ZIP_MAGIC,
    "tar": rb"(?s).{257}ustar(\x00|  \x00)",
}
# The first bytes of formats that users may try but that are not read, with what to tell them.
_UNSUPPORTED_FORMATS = {
    rb"7z\xbc\xaf|Rar!\x1a\x07": "a 7z or RAR archive; unpack it",
    rb"\x89HDF": "an HDF5 file; save the array as .npy or Zarr",
    rb"SQLite format 3\x00": "an SQLite database; export the table as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which could run any code; save the data as .npy or Parquet",
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password; save the table as CSV, .xlsx or .npy",
}


def checked_zip(content: bytes, limit: int) -> ZipFile:
    """Open a zip archive, or raise `ValueError` if its members could expand to more than `limit` bytes in all.

    It is enough to check the sizes that they declare, because `zipfile` reads no member beyond its declared size.
    """
    archive = ZipFile(BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > limit:
        raise unpacked_size_error(limit)
    # With the other methods, `zipfile` puts no bound on the output of a single step of decompression.
    if any(member.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for member in archive.infolist()):
        raise ValueError("the zip archive is packed by another method than deflate; unpack it")
    return archive


def is_workbook(member_names: list[str]) -> bool:
    """Return whether a zip archive with these members is an .xlsx file."""
    return any(name.startswith("xl/") and name.endswith(".xml") for name in member_names)


def _only_file(member_names: list[str], packing: str) -> str:
    """Return the name of an archive's one file. Folders do not count, nor do hidden files such as macOS adds."""
    files = [name for name in member_names if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    if len(files) != 1:
        raise ValueError(f"the {packing} archive holds {len(files)} files, {quoted(', '.join(files), 100)}; unpack it")
    return files[0]


def _open_packed(packing: str, packed: bytes, limit: int) -> IO[bytes] | None:
    """Return a stream of the unpacked bytes, or None for an .xlsx or .npz file, which has a reader of its own.

    `packing` is a key of `_PACKING_SIGNATURES`. Only a zip archive is checked against `limit` here, by the sizes that
    it declares. The caller must count the bytes that it reads.
    """
    if packing == "zip":
        zip_archive = checked_zip(packed, limit)
        names = zip_archive.namelist()
        # An .npz file is a zip archive of nothing but .npy files.
        if is_workbook(names) or all(name.endswith(".npy") for name in names):
            return None
        return zip_archive.open(_only_file(names, packing))
    if packing == "tar":
        # Unlike `tarfile.open`, this decompresses nothing, so it cannot expand past `limit` unnoticed.
        tar_archive = tarfile.TarFile(fileobj=BytesIO(packed))
        names = [member.name for member in tar_archive if member.isfile()]
        return tar_archive.extractfile(_only_file(names, packing))
    if packing in ("zstd", "lz4"):
        # Python's own library lacks these two, so they need pyarrow, from the extra "tables".
        arrow = require("pyarrow", "tables")
        return arrow.CompressedInputStream(arrow.BufferReader(packed), packing)
    # These modules are imported on use, because Python may have been built without bz2 and lzma.
    module = import_module("lzma" if packing == "xz" else packing)
    return module.open(BytesIO(packed))


@contextmanager
def _unpacking_errors(packing: str) -> Iterator[None]:
    """Turn whatever a decompressor raises within the block into a `ValueError` about a damaged file."""
    try:
        yield
    except (ValueError, ImportError, MemoryError):
        # These already explain themselves, or are no fault of the file.
        raise
    except Exception as error:  # Each library raises errors of its own.
        kind = "archive" if packing in ("zip", "tar") else "stream"
        raise ValueError(f"the {packing} {kind} is truncated or corrupt ({error})") from None


def _unpacked_chunks(packing: str, stream: IO[bytes], limit: int) -> Iterator[bytes]:
    """Yield a decompressor's output in chunks and then close it. More than `limit` bytes raise `ValueError`."""
    unpacked_bytes = 0
    with _unpacking_errors(packing), stream:
        while chunk := stream.read(source.CHUNK_BYTES):
            unpacked_bytes += len(chunk)
            if unpacked_bytes > limit:
                raise unpacked_size_error(limit)
            yield chunk


class UnpackedFile:
    """The bytes of a file or a pipe, with all packings removed.

    They can be read once, either in chunks by iterating or whole by `read`. A packed file is held in memory in its
    packed form, and unpacked as it is read.

    Attributes:
        start: the first chunk, from which callers recognise the format.
        path: a file that holds these same bytes and can be opened again, or None for a pipe or a packed file.
    """

    def __init__(self, stream: BinaryIO, path: Path | None) -> None:
        """Read the start of the stream, and raise `ValueError` if it is in a format that is known but not supported.

        `path` is the regular file that `stream` reads, or None for a pipe.
        """
        self._stored_bytes_read = 0  # taken from `stream` so far, before any unpacking
        self._later_chunks = self._stored_chunks(stream)
        self.start = next(self._later_chunks, b"")
        self.path = path
        self._remove_packings()
        for signature, description in _UNSUPPORTED_FORMATS.items():
            if re.match(signature, self.start):
                raise ValueError(f"this is {description}")

    def _remove_packings(self) -> None:
        """Replace `start` and the later chunks by what is packed in them, for as long as `start` shows a packing."""
        for _ in range(MAX_PACKINGS):
            packings = (name for name, signature in _PACKING_SIGNATURES.items() if re.match(signature, self.start))
            packing = next(packings, None)
            if packing is None:
                return
            packed = self.read()
            with _unpacking_errors(packing):
                stream = _open_packed(packing, packed, self.limit)
            if stream is None:
                # The archive stays packed. Reading it has used up the later chunks, so `start` now holds all of it.
                self.start = packed
                return
            self._later_chunks = _unpacked_chunks(packing, stream, self.limit)
            self.start = next(self._later_chunks, b"")
            # The stored file has been read whole, so `limit` stays the same without its path.
            self.path = None

    def __iter__(self) -> Iterator[bytes]:
        return chain([self.start], self._later_chunks)

    def read(self) -> bytes:
        # Unlike `b"".join`, this does not hold all the chunks and their concatenation at the same time.
        whole = BytesIO()
        whole.writelines(self)
        return whole.getvalue()

    @property
    def limit(self) -> int:
        """The number of bytes to which anything packed inside may expand. Of a pipe, only what has been read counts."""
        return unpacked_size_limit(self.path.stat().st_size if self.path else self._stored_bytes_read)

    def _stored_chunks(self, stream: BinaryIO) -> Iterator[bytes]:
        while chunk := stream.read(source.CHUNK_BYTES):
            self._stored_bytes_read += len(chunk)
            yield chunk


@contextmanager
def open_content(path: FilePath) -> Iterator[UnpackedFile]:
    """Yield the unpacked bytes of a file, or of standard input if the path is the string "-"."""
    if path == STANDARD_INPUT:
        yield UnpackedFile(sys.stdin.buffer, None)
    else:
        with open(path, "rb") as stream:
            # A named pipe has a path, but cannot be read a second time.
            yield UnpackedFile(stream, Path(path) if Path(path).is_file() else None)


def read_bytes(path: FilePath) -> tuple[bytes, int]:
    """Return a file's whole unpacked contents, and the number of bytes to which anything inside them may expand."""
    with open_content(path) as content:
        return content.read(), content.limit
