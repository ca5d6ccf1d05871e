"""One file or pipe: its format and columns, found from its start, and then its rows."""

import codecs
import json
import re
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from itertools import tee
from pathlib import Path
from typing import Any

import pyarrow as pa

from ...core.errors import ByteSpanError, warn
from ...core.progress import Advance
from ..fields import AS_TEXT_ADVICE, NoTextError, list_names, normal_name
from ..formats import FORMATS, SUFFIXES
from ..formats.stream import BINARY, NotTextError, Stream, as_utf8, decoding_error, encoding_of, peek
from ..origin import Origin, stored_origin
from ..reading import Reading
from ..records import ColumnMap, Part, names_in
from .file import HEAD_BYTES, File, Opener

PROGRAMS = "programs"
ONLY_TEXT, _NO_COLUMNS = ColumnMap({"text": "text"}), ColumnMap({})
LFS_POINTER = re.compile(rb"version https://git-lfs\.github\.com/spec/v1\s+oid ")
TAR = re.compile(rb"(?s:.{257})ustar[ \0]")
_OTHER_KINDS = {
    TAR: (BINARY, "is a tar archive. Give it by its name, or unpack it."),
    re.compile(rb"PK(\x03\x04|\x05\x06)"): (BINARY, "is a zip archive, as Office files are. Export it as CSV or text."),
    re.compile(rb"%PDF-\d\.\d\s*[\r\n]"): (BINARY, "is a PDF file. Extract its text first."),
    re.compile(rb"\x7fELF|\xcf\xfa\xed\xfe|MZ\x90\0"): (PROGRAMS, "is a compiled program. Leave it out."),
}
# So much of a file that was found in a folder must be in its encoding, or it is left out.
_TRIAL_BYTES = 4 << 20
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f\ufffd]")
# How any JSON records start, and how those start that stand one on a line, and so are no source code.
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_JSON_LINES = re.compile(rb'\s*\[?\{\s*"[^"\n]*"\s*:[^\n]*(\}\s*\n\s*\{|\Z|\}\]?\s*\Z)')
_CELL_OF_A_HEADER = re.compile(r"([\w.-]+( [\w.-]+)?)?")


class NotDownloadedError(NotTextError):
    """A file stands for one that is missing."""


@dataclass(frozen=True)
class FileOptions:
    """The reader's options that bear on each file."""

    wanted: tuple[str, ...]
    encoding: str | None
    format: str | None
    errors: str
    # Files with the same fields are read alike, which spares judging each of them.
    known: dict[str, ColumnMap] = field(default_factory=dict)


@dataclass(eq=False)
class DataFile:
    file: File
    options: FileOptions
    format: str
    encoding: str = "utf-8"
    columns: ColumnMap = ONLY_TEXT
    # Why it cannot be read in its format, and whether it could be read as plain text all the same.
    fault: ByteSpanError | None = None
    is_text: bool = False
    # A hash of the ends of its first chunk, and whether that chunk is all of it.
    start: tuple[int, bool] = (0, False)
    schema: pa.Schema | None = None
    _pipe: Iterator[bytes] | None = None

    @classmethod
    def of(cls, file: File, open_file: Opener, options: FileOptions, *, is_named: bool) -> "DataFile":
        """Look at its start. What is wrong with it becomes its `fault`."""
        found = cls(file, options, options.format or SUFFIXES.get(file.suffix, "text"))
        chunks = file.chunks(open_file)
        if file.size is None:
            chunks, found._pipe = tee(chunks)
        try:
            found._look(chunks, is_named)
        except ByteSpanError as error:
            if isinstance(error, NoTextError) and found.is_text:
                error.args = (f"{error} Or {AS_TEXT_ADVICE}.",)
            found.fault, found.columns = error.with_traceback(None), _NO_COLUMNS
        return found

    def _look(self, chunks: Iterator[bytes], is_named: bool) -> None:
        head, chunks = peek(chunks)
        _refuse_other_kinds(head, self.file.name)
        self.start = hash((head[:2048], head[-2048:], len(head))), len(head) < HEAD_BYTES
        if not self.options.format:
            by_content = (name for name, each in FORMATS.items() if each.magic and each.magic.match(head))
            self.format = next(by_content, self.format)
        if FORMATS[self.format].is_text:
            self.encoding = encoding_of(head, self.options.encoding)
            size = _TRIAL_BYTES if self.format == "text" and not is_named else HEAD_BYTES
            utf8, chunks = peek(as_utf8(chunks, self.encoding), size)
            if not (is_named and self.options.format) and _is_binary(head, utf8):
                raise NotTextError(
                    f"{self.file.name} looks like a binary file. Leave it out. If it is text, pass its encoding "
                    "(--encoding), such as utf-16-le, or else its format (--format)."
                )
            self._check_encoding(head, utf8, is_all=len(utf8) < size)
            self.is_text = True
            if self.format == "text" and not self.options.format and self._holds_records(utf8, chunks):
                return
        if not FORMATS[self.format].is_document:
            self._find_columns(chunks)
        elif not head:
            self.columns = _NO_COLUMNS

    def _check_encoding(self, head: bytes, utf8: bytes, is_all: bool) -> None:
        if utf8.isascii():
            return
        if not self.encoding.startswith("utf") and not head.isascii() and _is_utf8(head, self.start[1]):
            warn(f"{self.file.name} looks like UTF-8, but is read as {self.encoding}, as encoding (--encoding) says.")
        if self.options.errors == "strict" and not _is_utf8(utf8, is_all):
            raise decoding_error(self.file.name, utf8, self.encoding)

    def _holds_records(self, utf8: bytes, chunks: Iterator[bytes]) -> bool:
        """For a file whose name does not say so. If it does, this finds its format and its columns."""
        guess = _guess_format(utf8[: 1 << 14], self.options.wanted, is_pipe=self.file.size is None)
        if guess is None:
            return False
        self.format, is_sure = guess, self.options.wanted or not re.search("[a-z]", self.file.suffix)
        # With an extension such as .log, it holds records only if that gives text.
        with nullcontext() if is_sure else suppress(ByteSpanError):
            self._find_columns(chunks)
        if not is_sure and not self.gives_plain_field:
            self.format, self.columns = "text", ONLY_TEXT
        return self.format != "text"

    @property
    def gives_plain_field(self) -> bool:
        return self.columns.text is not None and self.columns.text.is_plainly_text

    def _find_columns(self, chunks: Iterator[bytes]) -> None:
        reading = Reading(self.options.errors)
        parts = self._read(Stream(self.file, self.format, chunks, self.options.wanted, reading, is_look=True))
        first = next(parts, None)
        if first is None:
            self.columns = _NO_COLUMNS
            return
        names, shape = names_in(first), _shape_of(first)
        if len(set(names)) < len(names):
            raise ByteSpanError(f"{self.file.name}: two columns have one name ({list_names(names)}). Rename one.")
        self.schema = first.schema if isinstance(first, pa.Table) else None
        if shape in self.options.known:
            self.columns = self.options.known[shape]
            return
        first = first if len(first) else next(filter(len, parts), first)
        self.columns = ColumnMap.find(first, self.options.wanted, self.file.name)
        if len(first):
            self.options.known[shape] = self.columns

    def _read(self, stream: Stream) -> Iterator[Any]:
        with self.file.reporting():
            yield from FORMATS[self.format].read(stream)

    def parts(
        self, open_file: Opener, columns: ColumnMap | None, reading: Reading, threads: int, advance: Advance
    ) -> Iterator[Any]:
        """What its format's reader gives."""
        chunks = self.file.chunks(open_file, advance)
        if self.file.size is None:
            if self._pipe is None:
                raise ByteSpanError(f"{self.file.name} can be read only once. Save it to a file, and give that.")
            chunks, self._pipe = self._pipe, None
        utf8 = as_utf8(chunks, self.encoding)
        return self._read(Stream(self.file, self.format, utf8, self.options.wanted, reading, columns, threads, advance))

    def where(self, number: int) -> str:
        return f"{self.file.name}, {FORMATS[self.format].unit} {number}"

    def origin(self) -> Origin:
        description = None
        # `save_to_disk` keeps the description, which holds the origin, in a file of its own.
        if self.format == "arrow":
            with suppress(OSError, ValueError, LookupError, TypeError):
                info = Path(self.file.path).with_name("dataset_info.json")
                description = json.loads(info.read_bytes())["description"]
        return stored_origin([self.schema], description)


def _refuse_other_kinds(head: bytes, name: str) -> None:
    for magic, (reason, problem) in _OTHER_KINDS.items():
        if magic.match(head):
            raise NotTextError(f"{name} {problem}", reason)
    if LFS_POINTER.match(head):
        raise NotDownloadedError(f"{name} is a Git LFS pointer, not the data. Run `git lfs pull` in its repository.")


def _is_binary(head: bytes, utf8: bytes) -> bool:
    """A stray NUL in real text does not make it binary."""
    if b"\0" not in head:
        return False
    text = utf8[:8192].decode(errors="replace")
    return len(_CONTROL.findall(text)) > max(1, len(text) // 100)


def _is_utf8(start: bytes, is_all: bool) -> bool:
    try:
        codecs.utf_8_decode(start, "strict", is_all)
    except UnicodeDecodeError:
        return False
    return True


def _shape_of(first: Part) -> str:
    """What files have in common if their text is in the same fields."""
    if isinstance(first, pa.Table):
        return str(first.schema.to_string(show_schema_metadata=False))
    return repr([names_in(first), list(map(type, first[0][1].values())), len(first) > 1])


def _guess_format(start: bytes, wanted: tuple[str, ...], is_pipe: bool) -> str | None:
    """Records are expected in a pipe, and where a column is named. Elsewhere they must be unmistakable."""
    is_expected = is_pipe or bool(wanted)
    if (_JSON if is_expected else _JSON_LINES).match(start):
        return "json"
    line = start.partition(b"\n")[0].decode(errors="replace")
    for separator in "\t,;" if is_expected else "\t":
        cells = [cell.strip('"\r') for cell in line.split(separator)] if separator in line else []
        if cells and all(map(_CELL_OF_A_HEADER.fullmatch, cells)):
            has_name = normal_name(next(iter(wanted), "text")) in map(normal_name, cells)
            are_as_wide = {row.count(separator.encode()) >= len(cells) - 1 for row in start.splitlines()[1:-1]}
            if has_name or (is_expected and are_as_wide == {True}):
                return "tsv" if separator == "\t" else "csv"
    return None
