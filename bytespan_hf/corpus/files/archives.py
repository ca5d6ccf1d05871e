"""The files in a zip or tar archive, streamed from it in the order in which it stores them."""

import io
import lzma
import re
import tarfile
import weakref
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from typing import IO, Any

from ...core.errors import ByteSpanError
from ..path_info import PathInfo
from .streams import CHUNK_BYTES, TAR, ZIP, as_chunks, as_stream, codec_of, open_bytes, peek

ARCHIVE_NAME = re.compile(r".*\.(zip|tar(\.\w+)?|tgz|tbz2?|txz)", re.IGNORECASE)
_DOCUMENT_NAME = re.compile(r".*\.(docx|xlsx|pptx|od[tsp]|epub)", re.IGNORECASE)
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
)


class Archives:
    """Keeps the last few archives open where they were left, since a compressed tar can only be read forwards."""

    def __init__(self) -> None:
        # An archive, the position reached, its reader, and what holds its file open.
        self._idle: deque[tuple[PathInfo, int, Any, Iterator[Any]]] = deque(maxlen=6)
        # At the latest on exit, while the modules that close them are still there.
        weakref.finalize(self, self._idle.clear)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Archives, ()

    @contextmanager
    def reader(self, archive: PathInfo, is_zip: bool, offset: int = 0) -> Iterator[Any]:
        """A `ZipFile`, or else a `TarFile` that has not passed this offset."""
        usable = [each for each in self._idle if each[0] is archive and each[1] <= offset]
        if usable:
            best = max(usable, key=lambda each: each[1])
            self._idle.remove(best)
            _, _, reader, holder = best
        else:
            holder = _opened(archive, is_zip)
            reader = next(holder)
        try:
            yield reader
        finally:
            # A file that is turned down is no reason to start its archive again.
            self._idle.append((archive, 0 if is_zip else reader.fileobj.tell(), reader, holder))

    def members(self, archive: PathInfo) -> list[PathInfo] | None:
        """None if this is no archive. A link in a tar has no size."""
        with open_bytes(archive) as chunks:
            head = peek(chunks, 512)[0]
        is_zip = bool(ZIP.match(head)) and not _DOCUMENT_NAME.fullmatch(archive.path)
        if not is_zip and not TAR.match(head):
            return None
        with _reporting(archive.name), self.reader(archive, is_zip) as reader:
            if is_zip:
                found = [
                    (header.filename, header.file_size, header) for header in reader.infolist() if not header.is_dir()
                ]
            else:
                found = [
                    (header.name, header.size if header.isreg() else None, header)
                    for header in reader
                    if not header.isdir()
                ]
                # `tarfile` takes a missing or damaged header for the end. Reading on also tests any checksum.
                has_more = any(chunk.strip(b"\0") for chunk in as_chunks(reader.fileobj))
                if has_more or reader.fileobj.tell() < reader.offset + tarfile.BLOCKSIZE:
                    raise EOFError("it has no proper end")
        return [
            Member(f"{archive.name}/{name.removeprefix('./')}", size, archive=archive, archives=self, header=header)
            for name, size, header in found
        ]


class _Forwards(io.BufferedReader):
    """Decompressed bytes for `tarfile`, which seeks only forwards if members are taken in their order."""

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        while self.tell() < offset and self.read(min(offset - self.tell(), CHUNK_BYTES)):
            pass
        return self.tell()


def _opened(archive: PathInfo, is_zip: bool) -> Iterator[Any]:
    """A generator, so that dropping it closes the file."""
    packed = not is_zip and codec_of(archive.read_start(16))
    file: Any
    with open_bytes(archive) if packed else archive.open() as file:
        file = _Forwards(as_stream(file).detach()) if packed else file
        yield zipfile.ZipFile(file) if is_zip else tarfile.TarFile(fileobj=file)


@contextmanager
def _reporting(name: str) -> Iterator[None]:
    try:
        yield
    except ByteSpanError:
        raise
    except _DAMAGE as error:
        raise ByteSpanError(
            f"{name} cannot be unpacked: it is cut off, damaged or encrypted ({str(error)[:200]!a}). "
            "Download it again, or unpack it yourself."
        ) from error


@dataclass
class Member(PathInfo):
    """A file in an archive."""

    _: KW_ONLY
    archive: PathInfo
    archives: Archives
    # Its `ZipInfo` or `TarInfo`.
    header: Any

    def protect(self) -> None:
        self.archive.protect()

    @contextmanager
    def reporting(self) -> Iterator[None]:
        with _reporting(self.name):
            yield

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        is_zip = isinstance(self.header, zipfile.ZipInfo)
        with self.archives.reader(self.archive, is_zip, 0 if is_zip else self.header.offset_data) as reader:
            with self.reporting():
                file = reader.open(self.header) if is_zip else reader.extractfile(self.header)
            with file:
                yield file
