"""What a format is, and what its reader is given: one open file, as UTF-8 if it is text."""

import codecs
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

from ...core.errors import ByteSpanError
from ...core.progress import Advance
from ..files.file import HEAD_BYTES, File, no_progress
from ..reading import ERRORS_ADVICE, Reading
from ..records import ColumnMap

BINARY = "binary files"
# Bytes that are not in the encoding become one that UTF-8 never has. Whoever makes the documents finds it.
codecs.register_error("bytespan_hf.mark", lambda error: ("\udcff", error.end))  # type: ignore[attr-defined]


class NotTextError(ByteSpanError):
    """A file is binary, or is not in its encoding. If it was found in a folder, it is counted under `reason`."""

    def __init__(self, message: str, reason: str = BINARY) -> None:
        super().__init__(message)
        self.reason = reason


@dataclass
class Stream:
    file: File
    format: str
    chunks: Iterator[bytes]
    # What the user gave as `text_column`.
    wanted: Sequence[str]
    reading: Reading
    # What is to be read. None for all of the columns.
    columns: ColumnMap | None = None
    threads: int = 1
    # Hears of the bytes of the file that are done, if the reader does not take them from `chunks`.
    advance: Advance = no_progress
    # Whether only the first rows are wanted, to find the columns.
    is_look: bool = False

    def head(self) -> bytes:
        """The start of the chunks, which are still to be read."""
        head, self.chunks = peek(self.chunks)
        return head

    def ended_chunks(self) -> Iterator[bytes]:
        """The chunks with a line end after them. A short file is still one chunk, so that all of it is judged."""
        head = self.head()
        return iter([head + b"\n"]) if len(head) < HEAD_BYTES else chain(self.chunks, [b"\n"])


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


def decoding_error(name: str, utf8: bytes, encoding: str, start: int = 0) -> NotTextError:
    """For a part of a file that is not valid, and that has `start` bytes before it."""
    text = utf8.decode(errors="surrogateescape")
    before, *others = re.split(r"[\udc80-\udcff]", text)
    line = "" if start else f", line {before.count(chr(10)) + 1}"
    byte = f", byte {start + len(before.encode())}" if encoding == "utf-8" else ""
    problem = f"{name}{line}{byte}: this is not valid {encoding.removesuffix('-sig').upper()}."
    # No other encoding gives far more good characters beyond ASCII than bad ones.
    if len(text) - len(text.encode("ascii", "ignore")) >= 3 * len(others):
        fix = "The text around it is, so mend the file."
        return NotTextError(f"{problem} {fix} {ERRORS_ADVICE}", "files with stray bytes (see --errors)")
    fix = "If the file is in another encoding, name that, as in encoding='cp1252' (--encoding cp1252)."
    return NotTextError(f"{problem} {fix} {ERRORS_ADVICE}", "files in another encoding")
