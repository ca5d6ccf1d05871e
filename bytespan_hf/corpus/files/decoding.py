"""Bytes in any encoding become checked UTF-8, or an error that gives the position."""

import codecs
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from typing import TextIO

from ...core.errors import ByteSpanError, warn
from ..account import ERRORS_ADVICE, SURROGATE
from .entries import Entry
from .streams import as_stream, open_bytes, peek

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_SAMPLE_BYTES = 8192
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
# So much after a bad byte is looked at, to tell a stray byte from another encoding.
_EVIDENCE_BYTES = 1 << 20
ZIP = re.compile(rb"PK\x03\x04|PK\x05\x06")
TAR = re.compile(rb".{257}ustar(\x00|  \x00)", re.DOTALL)
_OTHER_KINDS = {
    "a zip archive, as Office files are. Export it as CSV or text, or give an archive by its name": ZIP,
    "a tar archive. Give it by its name, or unpack it": TAR,
    "a PDF file. Extract its text first": re.compile(rb"%PDF-\d\.\d\s*[\r\n]"),
    "a Git LFS pointer, not the data. Run `git lfs pull` in its repository": re.compile(
        rb"version https://git-lfs\.github\.com/spec/v1\s+oid "
    ),
}
# A decoder that goes on leaves a lone surrogate, which whoever makes the documents replaces or skips.
_MARK_DAMAGE = "bytespan_hf.mark"
codecs.register_error(_MARK_DAMAGE, lambda error: ("\udcff", error.end))  # type: ignore[attr-defined]


class BinaryError(ByteSpanError):
    """A file is not text."""


class DecodingError(ByteSpanError):
    """A file is not in the encoding that it is read in, or has a few stray bytes."""

    is_stray = False


@contextmanager
def open_text(path: str | os.PathLike[str], encoding: str | None = None) -> Iterator[TextIO]:
    r"""Open a text file as people have it: compressed, with a byte-order mark, or in UTF-16. Line ends are kept.

    >>> import gzip, pathlib
    >>> _ = pathlib.Path("words.txt.gz").write_bytes(gzip.compress("café\r\n".encode("utf-16")))
    >>> with open_text("words.txt.gz") as text:
    ...     text.read()
    'café\r\n'
    """
    check_encoding(encoding)
    entry = Entry.at(os.fspath(path))
    with open_bytes(entry) as chunks:
        yield decode(chunks, entry.name, encoding, advice="")


def check_encoding(encoding: str | None) -> None:
    try:
        "a".encode("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError, ValueError):
        raise ByteSpanError(
            f"--encoding {encoding!r} is not known. Give one of Python's, such as cp1252, shift_jis or utf-16-le."
        ) from None


def decode(
    chunks: Iterator[bytes],
    name: str,
    encoding: str | None,
    *,
    surely_text: bool = False,
    strict: bool = True,
    advice: str = ERRORS_ADVICE,
) -> TextIO:
    """A text stream over a file's bytes. A byte-order mark settles the encoding, whatever `encoding` says."""
    head, chunks = peek(chunks, _SAMPLE_BYTES)
    refuse_other_kinds(head, name)
    mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
    encoding = _MARKS[mark] if mark else _unmarked_encoding(head, name, encoding)
    if not surely_text and (position := _binary_at(head, encoding)) is not None:
        raise BinaryError(
            f"{name} looks like a binary file: it has control characters, and a NUL near byte {position}. Leave it out "
            "(a glob such as 'data/**/*.txt' does that). If it is text, pass its --encoding, such as utf-16-le, "
            "or else its --format."
        )
    chunks = chain([next(chunks)[len(mark) :]], chunks)
    if strict:
        chunks = _checked(chunks, name, encoding, len(mark), advice)
    else:
        chunks = (text.encode(errors="surrogatepass") for text in codecs.iterdecode(chunks, encoding, _MARK_DAMAGE))
    return io.TextIOWrapper(as_stream(chunks), "utf-8", "surrogatepass", newline="")


def refuse_other_kinds(head: bytes, name: str) -> None:
    for kind, magic in _OTHER_KINDS.items():
        if magic.match(head):
            # What an LFS pointer stands for is missing, which is worse than its being binary.
            raise (ByteSpanError if "LFS" in kind else BinaryError)(f"{name} is {kind}.")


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
                warn(f"{name} looks like UTF-8, but is read as {given}, as --encoding asks.")
    return {"utf-16": utf16, "utf-8-sig": "utf-8"}.get(given, given)


def _binary_at(head: bytes, encoding: str) -> int | None:
    """Where the first NUL of a binary file is. A stray NUL in real text does not make it binary."""
    if b"\0" not in head:
        return None
    text = head.decode(encoding, "replace")
    return head.index(0) if "\0" in text and len(_CONTROL.findall(text)) > max(1, len(text) // 100) else None


def _checked(chunks: Iterator[bytes], name: str, encoding: str, position: int, advice: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    # The line that has been reached, and the bytes so far that continue a character.
    line, continuing = 1, 0
    for chunk in chain(filter(None, chunks), [b""]):
        position += len(chunk)
        try:
            text = decoder.decode(chunk, final=not chunk)
            yield chunk if encoding == "utf-8" else text.encode()
        except UnicodeDecodeError as error:
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
            where = f"{name}, line {line}, byte {position - len(error.object) + error.start}"
            strays = _stray_bytes(error.object, chunks, continuing) if encoding == "utf-8" else None
            fault = DecodingError(f"{where}: {_diagnosis(error, encoding, strays)} {advice}".rstrip())
            fault.is_stray = strays is not None
            raise fault from None
        except UnicodeError as error:
            raise DecodingError(f"{name}, after line {line - 1}: not {encoding} ({error}). Check --encoding.") from None
        line, continuing = line + text.count("\n"), continuing + len(chunk) - len(text)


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
    if (encoding == "utf-8" and re.match(rb"\xed[\xa0-\xbf][\x80-\xbf]", bad)) or (
        "illegal" in error.reason and (encoding.startswith("utf-16"))
    ):
        return "a lone surrogate, which is half of a character. Remove it, or write the file again as UTF-8."
    cause = f"0x{bad[:1].hex()} is not valid {encoding.upper()} here"
    if error.reason in ("unexpected end of data", "truncated data", "incomplete multibyte sequence"):
        cause = f"the file ends inside a {encoding.upper()} character, so it may be cut off"
    if strays:
        return f"{cause}. The file is UTF-8 but for {strays}. Mend it."
    return f"{cause}. If the file is in another encoding, name that with --encoding, such as --encoding cp1252."
