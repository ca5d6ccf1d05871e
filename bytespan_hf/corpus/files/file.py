"""A file or folder: on this machine, at an address, or in an archive."""

import io
import os
import posixpath
import re
import sys
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby
from stat import S_ISDIR, S_ISREG
from typing import IO, Any

from xopen import xopen

from ...core.errors import ByteSpanError
from ...core.output import printable
from ...core.progress import Advance

STDIN = "-"
ARCHIVE_NAME = re.compile(r".*\.(zip|tar(\.\w+)?|tgz|tbz2?|txz)", re.IGNORECASE)
COMPRESSED_SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")
# A file's format, header and fields are judged from its first chunk, which is therefore small.
HEAD_BYTES, _CHUNK_BYTES = 1 << 17, 1 << 20
# Names are often wrong. The second start of zstd is that of a file that was packed in parallel.
_CODECS = re.compile(
    rb"(?P<gz>\x1f\x8b)|(?P<bz2>BZh[1-9])|(?P<xz>\xfd7zXZ)|(?P<zst>\x28\xb5\x2f\xfd|[P-_]\x2a\x4d\x18)"
)
# The user, the password and the query of an address may be secrets.
_SECRETS = re.compile(r"(?<=://)[^/@]*@|\?[^/]*=.*")
# These say how the files beside them are read. Those in an archive are kept when it is listed.
_GUIDES = (".gitignore", "README.md", "state.json", "dataset_dict.json")
Opener = Callable[[], AbstractContextManager[IO[bytes]]]


def no_progress(size: int) -> None:
    """For bytes that no one waits for."""


@dataclass(eq=False)
class File:
    path: str
    # None for a folder, a pipe and a broken link.
    size: int | None = None
    is_folder: bool = False
    # For an address, its fsspec file system.
    system: Any = None
    # For what is in an archive: that, its place there, and what it holds if it is a folder or a guide.
    archive: "File | None" = None
    index: int = 0
    content: Any = None
    inode: tuple[int, int] | None = None

    @classmethod
    def at(cls, path: str) -> "File":
        with suppress(OSError, ValueError):
            if path != STDIN:
                status = os.stat(path)
                size = status.st_size if S_ISREG(status.st_mode) else None
                inode = (status.st_dev, status.st_ino) if status.st_ino else None
                return cls(path, size, S_ISDIR(status.st_mode), inode=inode)
        return cls(path)

    def __post_init__(self) -> None:
        path = _SECRETS.sub("", self.path) if "://" in self.path else self.path
        # For messages.
        self.name = "standard input" if path == STDIN else printable(path)
        self.base_name = self.unpacked_name = os.path.basename(self.name.rstrip("/"))
        stem, suffix = os.path.splitext(self.base_name)
        if suffix.lower() in COMPRESSED_SUFFIXES:
            self.unpacked_name, suffix = stem, os.path.splitext(stem)[1]
        self.suffix = suffix.lower()

    @property
    def is_local(self) -> bool:
        return self.system is None and self.archive is None

    @property
    def identity(self) -> object:
        """The same for every path and link to one file."""
        if self.archive and not self.is_folder:
            return self.archive.identity, self.index
        return self.inode or self.path.rstrip("/")

    def __getstate__(self) -> dict[str, Any]:
        # Another process has another working directory.
        return vars(self) | ({"path": os.path.abspath(self.path)} if self.is_local else {})

    def children(self) -> list["File"]:
        if self.archive:
            return list(self.content.values())
        with self.reporting():
            if self.system is None:
                names = sorted(os.listdir(self.path))
                return [File.at(os.path.join(self.path, name).removeprefix("./")) for name in names]
            # An object store may list a folder as a child of itself, and a web page links to anything.
            inside = re.compile(re.escape(posixpath.join(self.path, "")) + "[^?]")
            found = [self.remote(details) for details in self.system.ls(self.path, detail=True)]
            return sorted((file for file in found if inside.match(file.path)), key=lambda file: file.path)

    def remote(self, details: dict[str, Any]) -> "File":
        """Another one on the same file system. A web server lists no sizes, and calls a folder's index a file."""
        name, is_folder = details["name"], details["type"] == "directory" or details["name"].endswith("/")
        size = None if is_folder else details.get("size") or self.system.size(name) or 0
        return File(self.system.unstrip_protocol(name), size, is_folder, self.system)

    def open(self) -> AbstractContextManager[IO[bytes]]:
        if self.path == STDIN:
            return nullcontext(sys.stdin.buffer)
        return self.system.open(self.path, "rb") if self.system else open(self.path, "rb")

    def read(self) -> bytes:
        if self.content is not None:
            return bytes(self.content)
        return b"".join(chunk for _, open_file in opened([self]) for chunk in self.chunks(open_file))

    def chunks(self, open_file: Opener, advance: Advance = no_progress) -> Iterator[bytes]:
        """Its bytes, decompressed. `advance` hears of those that are stored."""
        with self.reporting(), open_file() as file:
            rest = _chunks_of(file, advance)
            first = next(rest, b"")
            if len(first) < 6 and self.unpacked_name != self.base_name:
                raise EOFError("it is too short")
            codec = _CODECS.match(first)
            if codec is None:
                yield from chain([first], rest)
                return
            packed = as_stream(chain([first], rest))
            yield from _chunks_of(xopen(packed, "rb", threads=0, format=codec.lastgroup))  # type: ignore[call-overload]
            # Python's bz2 and lzma take a damaged part for the end.
            if packed.read(1).strip(b"\0"):
                raise EOFError("a part of it cannot be unpacked")

    @contextmanager
    def reporting(self) -> Iterator[None]:
        try:
            yield
        except (ByteSpanError, MemoryError):
            raise
        # Each file system, codec and parser raises errors of its own.
        except Exception as error:
            raise ByteSpanError(f"Cannot read {self.name}: {_cause_of(error)}.") from error

    def as_folder(self) -> "File":
        """What is in this archive."""
        root = File(self.name, is_folder=True, archive=self, content={})
        for index, (path, size, open_file) in enumerate(_entries(self)):
            folder, parts = root, [part for part in path.split("/") if part not in ("", ".")]
            for part in parts[:-1]:
                inner = File(f"{folder.path}/{part}", is_folder=True, archive=self, content={})
                folder = folder.content.setdefault(part + "/", inner)
            file = folder.content[index] = File(f"{folder.path}/{parts[-1]}", size, archive=self, index=index)
            if size and file.base_name in _GUIDES:
                file.content = b"".join(file.chunks(open_file))
        return root


def _cause_of(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return "there is no such file or folder"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    detail = printable(_SECRETS.sub("", " ".join(str(error).split())[:200]))
    return f"it is cut off, damaged or out of reach ({detail}). Download or write it again"


def _chunks_of(file: IO[bytes], advance: Advance = no_progress) -> Iterator[bytes]:
    size = HEAD_BYTES
    while chunk := file.read(size):
        advance(len(chunk))
        yield chunk
        # This spares each small file a second call, and its buffer.
        if len(chunk) < size and isinstance(file, io.BufferedReader):
            return
        size = _CHUNK_BYTES


def opened(files: Iterable[File]) -> Iterator[tuple[File, Opener]]:
    """Each file with what opens it. A compressed tar can only be read forwards, so its files must come in order."""
    for archive, run in groupby(files, lambda file: file.archive):
        if archive is None:
            yield from ((file, file.open) for file in run)
            continue
        entries = enumerate(_entries(archive))
        for file in run:
            yield file, next(open_file for index, (_, _, open_file) in entries if index == file.index)


def _entries(archive: File) -> Iterator[tuple[str, int | None, Opener]]:
    """The name, size and opener of each file in it. A link has no size."""
    if archive.path.lower().endswith(".zip"):
        with archive.reporting(), archive.open() as file, zipfile.ZipFile(file) as zipped:
            headers = [header for header in zipped.infolist() if not header.is_dir()]
            yield from ((header.filename, header.file_size, partial(zipped.open, header)) for header in headers)
        return
    stream = as_stream(archive.chunks(archive.open))
    with archive.reporting(), tarfile.open(fileobj=stream, mode="r|") as tar:
        for each in tar:
            if not each.isdir():
                yield each.name, each.size if each.isreg() else None, partial(tar.extractfile, each)  # type: ignore[misc]
        # `tarfile` takes a missing or damaged header for the end. Reading on also tests any checksum.
        if tar.fileobj.tell() < tar.offset + tarfile.BLOCKSIZE or any(line.strip(b"\0") for line in stream):  # type: ignore[union-attr]
            raise EOFError("it has no proper end")


class _ChunkReader(io.RawIOBase):
    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks, self._left = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        return size


def as_stream(chunks: Iterable[bytes]) -> io.BufferedReader:
    return io.BufferedReader(_ChunkReader(chunks), 1 << 16)
