"""The files in a zip or tar archive, streamed from it in the order in which it stores them."""

import lzma
import re
import tarfile
import weakref
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

from ...core.errors import ByteSpanError
from .decoding import TAR, ZIP
from .entries import Entry
from .streams import CHUNK_BYTES, as_chunks, as_stream, codec_of, open_bytes, peek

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
        self._idle: deque[tuple[Entry, int, Any, Iterator[Any]]] = deque(maxlen=6)
        # At the latest on exit, while the modules that close them are still there.
        weakref.finalize(self, self._idle.clear)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Archives, ()

    @contextmanager
    def reader(self, archive: Entry, is_zip: bool, offset: int = 0) -> Iterator[Any]:
        """A `ZipFile`, or else a tar's bytes from this offset on."""
        usable = [each for each in self._idle if each[0] is archive and each[1] <= offset]
        if usable:
            self._idle.remove(best := max(usable, key=lambda each: each[1]))
            _, _, reader, holder = best
        else:
            reader = next(holder := _opened(archive, is_zip))
        if not is_zip and reader.seekable():
            reader.seek(offset)
        while not is_zip and reader.tell() < offset and reader.read(min(offset - reader.tell(), CHUNK_BYTES)):
            pass
        try:
            yield reader
        finally:
            # A file that is turned down is no reason to start its archive again.
            self._idle.append((archive, 0 if is_zip else reader.tell(), reader, holder))

    def members(self, archive: Entry) -> list[Entry] | None:
        """None if this is no archive. A link in a tar has no size."""
        with open_bytes(archive) as chunks:
            head = peek(chunks, 512)[0]
        is_zip = bool(ZIP.match(head)) and not _DOCUMENT_NAME.fullmatch(archive.path)
        if not is_zip and not TAR.match(head):
            return None
        with _reporting(archive.name), self.reader(archive, is_zip) as reader:
            if is_zip:
                found = [(info.filename, info.file_size, info) for info in reader.infolist() if not info.is_dir()]
            else:
                with tarfile.open(fileobj=reader, mode="r:" if reader.seekable() else "r|") as tar:
                    files = [info for info in tar if not info.isdir()]
                    # `tarfile` takes a missing or damaged header for the end.
                    end = tar.offset
                found = [(i.name, i.size if i.isreg() and not i.issparse() else None, i.offset_data) for i in files]
                if reader.seekable():
                    reader.seek(end)
                # Reading on to the end also tests the checksum of the compression.
                if any(chunk.strip(b"\0") for chunk in as_chunks(reader)) or reader.tell() < end + tarfile.BLOCKSIZE:
                    raise EOFError("it has no proper end")
        return [
            Member(f"{archive.name}/{name.removeprefix('./')}", size, False, archive, self, place)
            for name, size, place in found
        ]


def _opened(archive: Entry, is_zip: bool) -> Iterator[Any]:
    """A generator, so that dropping it closes the file."""
    packed = not is_zip and codec_of(archive.read_start(16))
    with open_bytes(archive) if packed else archive.open() as file:
        yield zipfile.ZipFile(file) if is_zip else as_stream(file) if packed else file  # type: ignore[call-overload]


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
class Member(Entry):
    archive: Any = None
    archives: Any = None
    # Its `ZipInfo`, or its offset in a tar.
    place: Any = 0

    @contextmanager
    def reporting(self) -> Iterator[None]:
        with _reporting(self.name):
            yield

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        is_zip = isinstance(self.place, zipfile.ZipInfo)
        with self.archives.reader(self.archive, is_zip, 0 if is_zip else self.place) as reader:
            with self.reporting():
                file = reader.open(self.place) if is_zip else as_stream(self._chunks(reader))
            with file:
                yield file

    def _chunks(self, reader: IO[bytes]) -> Iterator[bytes]:
        size = self.size or 0
        for start in range(0, size, CHUNK_BYTES):
            if len(chunk := reader.read(wanted := min(CHUNK_BYTES, size - start))) < wanted:
                raise EOFError("the archive ends inside this file")
            yield chunk
