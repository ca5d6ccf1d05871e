"""Files and pipes as streams of bytes, decompressed."""

import io
import lzma
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import PurePath
from typing import IO

import pyarrow as pa

from ...core.errors import ByteSpanError
from .entries import Entry

CHUNK_BYTES = 1 << 16
COMPRESSED_SUFFIXES = (".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz")
_MAGIC = {
    "gzip": re.compile(rb"\x1f\x8b"),
    # pzstd starts with a skippable frame.
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
    "bz2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90|.{0,5}\Z)", re.DOTALL),
    "xz": re.compile(rb"\xfd7zX"),
}
# Hears of a file's own bytes as they are read, before any decompression.
Advance = Callable[[int], object]


def no_progress(size: int) -> None:
    pass


def inner_suffix(path: str | os.PathLike[str]) -> str:
    """The extension in lower case, compression aside.

    >>> inner_suffix("DATA.JSON.GZ")
    '.json'
    """
    name = PurePath(os.fspath(path).lower())
    return (name.with_suffix("") if name.suffix in COMPRESSED_SUFFIXES else name).suffix


class _ChunkReader(io.RawIOBase):
    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._left = memoryview(b"")
        self._position = 0

    def tell(self) -> int:
        return self._position

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._left = self._left or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        self._position += size
        return size


def as_stream(chunks: Iterable[bytes]) -> io.BufferedReader:
    return io.BufferedReader(_ChunkReader(chunks), CHUNK_BYTES)


def as_chunks(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(stream.read, CHUNK_BYTES), b"")


def peek(chunks: Iterator[bytes], size: int = CHUNK_BYTES) -> tuple[bytes, Iterator[bytes]]:
    """The first `size` bytes, and all of the chunks still to be read."""
    head = b""
    while len(head) < size and (chunk := next(chunks, None)) is not None:
        head += chunk
    return head[:size], chain([head], chunks)


def codec_of(head: bytes) -> str | None:
    return next((codec for codec, magic in _MAGIC.items() if magic.match(head)), None)


@contextmanager
def open_bytes(entry: Entry, advance: Advance = no_progress) -> Iterator[Iterator[bytes]]:
    """Yield a file's bytes in chunks. Its content says how it is compressed, as names are often wrong."""

    def stored() -> Iterator[bytes]:
        with entry.reporting():
            for chunk in as_chunks(stream):
                advance(len(chunk))
                yield chunk

    with entry.open() as stream:
        head, chunks = peek(stored())
        codec = codec_of(head)
        if codec is None and len(head) < 4 and entry.path.lower().endswith(COMPRESSED_SUFFIXES):
            raise ByteSpanError(f"{entry.name} is cut off at byte {len(head)}. Download or write it again.")
        yield _decompress(chunks, codec, entry.name) if codec else chunks


def _decompress(chunks: Iterator[bytes], codec: str, name: str) -> Iterator[bytes]:
    done = 0
    try:
        for chunk in _unxz(chunks) if codec == "xz" else as_chunks(pa.CompressedInputStream(as_stream(chunks), codec)):
            done += len(chunk)
            yield chunk
    except (OSError, EOFError, lzma.LZMAError, pa.ArrowException) as error:
        if "too much memory" in str(error):
            raise ByteSpanError(
                f"{name} needs a window of over 128 MB. Pipe it in: zstd -dc --long=31 FILE | bytespan ... -"
            ) from error
        raise ByteSpanError(
            f"{name}: the {codec} data is cut off or damaged after {done:,} decompressed bytes ({str(error).strip()}). "
            "Download or write it again."
        ) from error


def _unxz(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Not `lzma.open`, which stops without a word at padding or damage between the streams of a file."""
    decoder = None
    for data in chunks:
        while data or (decoder and not decoder.needs_input):
            if decoder is None and not (data := data.lstrip(b"\0")):
                break
            decoder = decoder or lzma.LZMADecompressor(lzma.FORMAT_XZ)
            yield decoder.decompress(data, CHUNK_BYTES)
            data, decoder = (decoder.unused_data, None) if decoder.eof else (b"", decoder)
    if decoder:
        raise EOFError("Truncated compressed stream")
