"""A file, wherever it is, as a stream of decompressed bytes or of checked text."""

import codecs
import io
import lzma
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, repeat
from typing import IO, TextIO

import numpy as np
import pyarrow as pa

from ...core.arrow import string_array
from ...core.errors import ByteSpanError, warn
from ...core.parallel import imap
from ...core.paths import PathLike
from ..path_info import PathInfo
from ..reading import ERRORS_ADVICE, SURROGATE

CHUNK_BYTES = 1 << 16
# After the first megabyte, chunks are this large, so that little Python runs for each byte.
_SMALL_CHUNKS, _LARGE_CHUNK_BYTES = 16, 1 << 20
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

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_HEAD_BYTES = 8192
_UNFINISHED_CHARACTER = re.compile(rb"([\xc0-\xff]|[\xe0-\xff][\x80-\xbf]|[\xf0-\xff][\x80-\xbf]{2})\Z")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
# So much after a bad byte is looked at, to tell a stray byte from another encoding.
_EVIDENCE_BYTES = 1 << 20
ZIP = re.compile(rb"PK\x03\x04|PK\x05\x06")
TAR = re.compile(rb".{257}ustar(\x00|  \x00)", re.DOTALL)
_PDF = re.compile(rb"%PDF-\d\.\d\s*[\r\n]")
_LFS_POINTER = re.compile(rb"version https://git-lfs\.github\.com/spec/v1\s+oid ")
# A decoder that goes on leaves a lone surrogate, which whoever makes the documents replaces or skips.
_MARK_DAMAGE = "bytespan_hf.mark"


def no_progress(size: int) -> None:
    pass


def inner_suffix(path: PathLike) -> str:
    """The extension in lower case, compression aside.

    >>> inner_suffix("DATA.JSON.GZ")
    '.json'
    """
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    return os.path.splitext(stem)[1] if suffix in COMPRESSED_SUFFIXES else suffix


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
    for size in chain(repeat(CHUNK_BYTES, _SMALL_CHUNKS), repeat(_LARGE_CHUNK_BYTES)):
        chunk = stream.read(size)
        if not chunk:
            return
        yield chunk


def peek(chunks: Iterator[bytes], size: int = CHUNK_BYTES) -> tuple[bytes, Iterator[bytes]]:
    """The first `size` bytes, and all of the chunks still to be read."""
    head = b""
    while len(head) < size and (chunk := next(chunks, None)) is not None:
        head += chunk
    return head[:size], chain([head], chunks)


def codec_of(head: bytes) -> str | None:
    return next((codec for codec, magic in _MAGIC.items() if magic.match(head)), None)


@contextmanager
def open_bytes(info: PathInfo, advance: Advance = no_progress) -> Iterator[Iterator[bytes]]:
    """Yield a file's bytes in chunks. Its content says how it is compressed, as names are often wrong."""

    def stored() -> Iterator[bytes]:
        with info.reporting():
            for chunk in as_chunks(stream):
                advance(len(chunk))
                yield chunk

    with info.open() as stream:
        head, chunks = peek(stored())
        codec = codec_of(head)
        if codec is None and len(head) < 4 and info.path.lower().endswith(COMPRESSED_SUFFIXES):
            raise ByteSpanError(f"{info.name} is cut off at byte {len(head)}. Download or write it again.")
        yield _decompress(chunks, codec, info.name) if codec else chunks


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
            if decoder is None:
                data = data.lstrip(b"\0")
                if not data:
                    break
                decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ)
            yield decoder.decompress(data, CHUNK_BYTES)
            data = b""
            if decoder.eof:
                data, decoder = decoder.unused_data, None
    if decoder:
        raise EOFError("Truncated compressed stream")


codecs.register_error(_MARK_DAMAGE, lambda error: ("\udcff", error.end))  # type: ignore[attr-defined]


class BinaryError(ByteSpanError):
    """A file is not text."""


class TarError(BinaryError):
    """A file is a tar archive, where text was expected."""


class ProgramError(BinaryError):
    """A file is a compiled program, whose name seldom says so."""


class DecodingError(ByteSpanError):
    """A file is not in the encoding that it is read in, or has a few stray bytes."""

    is_stray = False


@contextmanager
def open_text(path: PathLike, encoding: str | None = None) -> Iterator[TextIO]:
    r"""Open a text file as people have it: compressed, with a byte-order mark, or in UTF-16. Line ends are kept.

    >>> import gzip, pathlib
    >>> _ = pathlib.Path("words.txt.gz").write_bytes(gzip.compress("café\r\n".encode("utf-16")))
    >>> with open_text("words.txt.gz") as text:
    ...     text.read()
    'café\r\n'
    """
    check_encoding(encoding)
    info = PathInfo.at(os.fspath(path))
    info.protect()
    with open_bytes(info) as chunks:
        yield as_text(to_utf8(chunks, info.name, encoding, advice=""))


def check_encoding(encoding: str | None) -> None:
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError, ValueError):
        raise ByteSpanError(
            f"The encoding (--encoding) {encoding!r} is not known. "
            "Give one of Python's, such as cp1252, shift_jis or utf-16-le."
        ) from None


def as_text(utf8: Iterable[bytes]) -> TextIO:
    return io.TextIOWrapper(as_stream(utf8), "utf-8", "surrogatepass", newline="")


def to_utf8(
    chunks: Iterator[bytes],
    name: str,
    encoding: str | None,
    *,
    surely_text: bool = False,
    strict: bool = True,
    advice: str = ERRORS_ADVICE,
    threads: int = 1,
) -> Iterator[bytes]:
    """A file's text in chunks of UTF-8, which may part inside a character. A byte-order mark settles the encoding."""
    head, chunks = peek(chunks, _HEAD_BYTES)
    refuse_other_kinds(head, name)
    mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
    encoding = _MARKS[mark] if mark else _unmarked_encoding(head, name, encoding)
    position = None if surely_text else _binary_at(head, encoding)
    if position is not None:
        raise BinaryError(
            f"{name} looks like a binary file: it has control characters, and a NUL near byte {position}. Leave it out "
            "(a glob such as 'data/**/*.txt' does that). If it is text, pass its encoding (--encoding), such as "
            "utf-16-le, or else its format (--format)."
        )
    chunks = chain([next(chunks)[len(mark) :]], chunks)
    place = _Place(name, len(mark))
    if encoding == "utf-8":
        return _checked_utf8(chunks, place, strict, advice, threads)
    return _decoded(chunks, encoding, place, advice) if strict else _with_damage_marked(chunks, encoding)


def is_plain_utf8(data: bytes) -> bool:
    """Whether `to_utf8` would give these very bytes, with nothing to say about them. Most files are like that."""
    if data.startswith(codecs.BOM_UTF8) or b"\0" in data[:_HEAD_BYTES] or codec_of(data[:16]):
        return False
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def refuse_other_kinds(head: bytes, name: str) -> None:
    if TAR.match(head):
        raise TarError(f"{name} is a tar archive. Give it by its name, or unpack it.")
    if ZIP.match(head):
        raise BinaryError(
            f"{name} is a zip archive, as Office files are. Export it as CSV or text, or give an archive by its name."
        )
    if head.startswith((b"\x7fELF", b"\xcf\xfa\xed\xfe", b"MZ\x90\0")):
        raise ProgramError(f"{name} is a compiled program. Leave it out.")
    if _PDF.match(head):
        raise BinaryError(f"{name} is a PDF file. Extract its text first.")
    # What such a pointer stands for is missing, which is worse than its being binary.
    if _LFS_POINTER.match(head):
        raise ByteSpanError(f"{name} is a Git LFS pointer, not the data. Run `git lfs pull` in its repository.")


def _unmarked_encoding(head: bytes, name: str, given: str | None) -> str:
    given = given and codecs.lookup(given).name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    utf16 = "utf-16-be" if even > odd else "utf-16-le"
    if given is None:
        # Spaces and ASCII letters leave a zero in every second place, which no other text does.
        lopsided = max(even, odd) > max(1, len(head) // 20, 10 * min(even, odd))
        return utf16 if lopsided and not _CONTROL.search(head.decode(utf16, "ignore")) else "utf-8"
    if not given.startswith("utf") and not head.isascii():
        with suppress(UnicodeDecodeError):
            if not codecs.getincrementaldecoder("utf-8")().decode(head).isascii():
                warn(f"{name} looks like UTF-8, but is read as {given}, as encoding (--encoding) asks.")
    return {"utf-16": utf16, "utf-8-sig": "utf-8"}.get(given, given)


def _binary_at(head: bytes, encoding: str) -> int | None:
    """Where the first NUL of a binary file is. A stray NUL in real text does not make it binary."""
    if b"\0" not in head:
        return None
    text = head.decode(encoding, "replace")
    return head.index(0) if "\0" in text and len(_CONTROL.findall(text)) > max(1, len(text) // 100) else None


@dataclass
class _Place:
    """How far a file has been found sound."""

    name: str
    byte: int
    line: int = 1
    # The bytes so far that continue a character.
    continuing: int = 0


def _checked_utf8(chunks: Iterator[bytes], place: _Place, strict: bool, advice: str, threads: int) -> Iterator[bytes]:
    """Threads check the chunks, and make no strings. Only a damaged chunk goes through Python's decoder."""
    checks = imap(_check_chunk, _whole_characters(chunks), threads)
    for chunk, counts in checks:
        if counts is not None:
            place.byte += len(chunk)
            place.line += counts[0]
            place.continuing += counts[1]
            yield chunk
        elif strict:
            yield from _decoded(chain([chunk], (later for later, _ in checks)), "utf-8", place, advice)
        else:
            yield from _with_damage_marked([chunk], "utf-8")


def _whole_characters(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Move the start of a character from the end of each chunk to the next one."""
    started = b""
    for chunk in chunks:
        chunk = started + chunk
        unfinished = _UNFINISHED_CHARACTER.search(chunk[-3:])
        started = unfinished.group() if unfinished else b""
        yield chunk[: len(chunk) - len(started)]
    yield started


def _check_chunk(chunk: bytes) -> tuple[bytes, tuple[int, int] | None]:
    """The chunk and, if it is valid UTF-8, its numbers of line ends and of bytes that continue a character."""
    data, continuing = np.frombuffer(chunk, np.uint8), 0
    if data.max(initial=0) >= 0x80:
        try:
            string_array(data, np.array([0, len(data)])).validate(full=True)
        except pa.ArrowInvalid:
            return chunk, None
        continuing = len(data) - count_characters(data)
    return chunk, (int(np.count_nonzero(data == ord("\n"))), continuing)


def count_characters(utf8: np.ndarray) -> int:
    # As signed numbers, the bytes that continue a character are the lowest.
    return int(np.count_nonzero(utf8.view(np.int8) >= -0x40))


def _with_damage_marked(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    return (text.encode(errors="surrogatepass") for text in codecs.iterdecode(chunks, encoding, _MARK_DAMAGE))


def _decoded(chunks: Iterator[bytes], encoding: str, place: _Place, advice: str) -> Iterator[bytes]:
    """The text as UTF-8, or an error that says where it is damaged."""
    decoder = codecs.getincrementaldecoder(encoding)()
    for chunk in chain(filter(None, chunks), [b""]):
        place.byte += len(chunk)
        try:
            text = decoder.decode(chunk, final=not chunk)
            yield text.encode()
        except UnicodeDecodeError as error:
            line = place.line + error.object[: error.start].decode(encoding, "replace").count("\n")
            where = f"{place.name}, line {line}, byte {place.byte - len(error.object) + error.start}"
            strays = _stray_bytes(error.object, chunks, place.continuing) if encoding == "utf-8" else None
            fault = DecodingError(f"{where}: {_diagnosis(error, encoding, strays)} {advice}".rstrip())
            fault.is_stray = strays is not None
            raise fault from None
        except UnicodeError as error:
            raise DecodingError(
                f"{place.name}, after line {place.line - 1}: not {encoding} ({error}). Check encoding (--encoding)."
            ) from None
        place.line += text.count("\n")
        place.continuing += len(chunk) - len(text)


def _stray_bytes(data: bytes, chunks: Iterator[bytes], continuing: int) -> str | None:
    """How many bytes are bad, in words, if far more characters beyond ASCII are good. No other encoding gives that."""
    more = peek(chunks, _EVIDENCE_BYTES)[0]
    whole = len(more) < _EVIDENCE_BYTES
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(data + more, final=whole)
    bad = len(SURROGATE.findall(text))
    good = continuing // 2 + len(text) - len(text.encode("ascii", "ignore")) - bad
    if good < 2 * bad:
        return None
    return ("one byte" if bad == 1 else f"{bad:,} bytes") + ("" if whole else " in the megabyte from here")


def _diagnosis(error: UnicodeDecodeError, encoding: str, strays: str | None) -> str:
    bad = error.object[error.start :]
    is_utf8_surrogate = encoding == "utf-8" and re.match(rb"\xed[\xa0-\xbf][\x80-\xbf]", bad)
    is_utf16_surrogate = encoding.startswith("utf-16") and "illegal" in error.reason
    if is_utf8_surrogate or is_utf16_surrogate:
        return "a lone surrogate, which is half of a character. Remove it, or write the file again as UTF-8."
    cause = f"0x{bad[:1].hex()} is not valid {encoding.upper()} here"
    if error.reason in ("unexpected end of data", "truncated data", "incomplete multibyte sequence"):
        cause = f"the file ends inside a {encoding.upper()} character, so it may be cut off"
    if strays:
        return f"{cause}. The file is UTF-8 but for {strays}. Mend it."
    return f"{cause}. If the file is in another encoding, name that, as in encoding='cp1252' (--encoding cp1252)."
