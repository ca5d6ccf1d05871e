"""What a format's reader is given: one open file, as UTF-8 if it is text."""

import codecs
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

from ...core.errors import ByteSpanError
from ..files.file import File
from ..reading import ERRORS_ADVICE, Reading
from ..records import ColumnMap

HEAD_BYTES = 1 << 17
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
# Bytes that are not in the encoding become one that UTF-8 never has. Whoever makes the documents finds it.
codecs.register_error("bytespan_hf.mark", lambda error: ("\udcff", error.end))  # type: ignore[attr-defined]


class BinaryError(ByteSpanError):
    """A file is not text."""


class DecodingError(ByteSpanError):
    """A file is not in the encoding that it is read in."""


@dataclass
class Stream:
    file: File
    format: str
    chunks: Iterator[bytes]
    # Their start.
    head: bytes
    # What the user gave as `text_column`.
    wanted: Sequence[str]
    reading: Reading
    # What is to be read. None while the columns are being found, and for all of them.
    columns: ColumnMap | None = None
    threads: int = 1
    # Hears of the bytes of the file that are done, if the reader does not take them from `chunks`.
    advance: Callable[[int], object] = lambda size: None


class Format(NamedTuple):
    # Gives Arrow tables or lists of records. For a format whose file is one document, it gives its UTF-8 in chunks.
    read: Callable[[Stream], Iterator[Any]]
    suffixes: tuple[str, ...] = ()
    # What a file of it starts with, whatever its name.
    magic: re.Pattern[bytes] | None = None
    is_document: bool = False
    is_text: bool = True
    # What the numbers of its records count.
    unit: str = "row"


def peek(chunks: Iterator[bytes], size: int = HEAD_BYTES) -> tuple[bytes, Iterator[bytes]]:
    """The first `size` bytes, and all of the chunks still to be read."""
    start = b""
    while len(start) < size and (chunk := next(chunks, None)) is not None:
        start += chunk
    return start[:size], chain([start], chunks)


def encoding_of(head: bytes, given: str | None) -> str:
    """A byte-order mark settles it. Without one, UTF-16 shows in the zeros of its first characters."""
    found = json.detect_encoding(head)
    return found if given is None or found in ("utf-8-sig", "utf-16", "utf-32") else codecs.lookup(given).name


def as_utf8(chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """It is not checked."""
    if encoding == "utf-8":
        return chunks
    return codecs.iterencode(codecs.iterdecode(chunks, encoding, "bytespan_hf.mark"), "utf-8", "surrogateescape")


def is_binary(stored: bytes, utf8: bytes) -> bool:
    """From a file's start. A stray NUL in real text does not make it binary."""
    if b"\0" not in stored:
        return False
    text = utf8[:8192].decode(errors="replace")
    return len(_CONTROL.findall(text)) + text.count("\ufffd") > max(1, len(text) // 100)


def decoding_error(name: str, utf8: bytes | memoryview, encoding: str, start: int = 0) -> DecodingError:
    """For a part of a file that is not valid, and that has `start` bytes before it."""
    text = str(utf8, "utf-8", "surrogateescape")
    first, *others = [found.start() for found in re.finditer(r"[\udc80-\udcff]", text)]
    line = "" if start else f", line {text.count(chr(10), 0, first) + 1}"
    byte = f", byte {start + len(text[:first].encode())}" if encoding == "utf-8" else ""
    fix = "If the file is in another encoding, name that, as in encoding='cp1252' (--encoding cp1252)."
    # No other encoding gives far more good characters beyond ASCII than bad ones.
    if len(text) - len(text.encode("ascii", "ignore")) >= 3 * (1 + len(others)):
        fix = "The text around it is, so mend the file."
    return DecodingError(f"{name}{line}{byte}: this is not valid {encoding.upper()}. {fix} {ERRORS_ADVICE}")
