"""One file or pipe: its format and columns, found from its start, and then its rows."""

import codecs
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import tee
from pathlib import Path
from typing import Any

import pyarrow as pa

from ...core.errors import ByteSpanError
from ..fields import AS_TEXT_ADVICE, NoTextError, list_names, normal_name
from ..formats import FORMATS, SUFFIXES
from ..formats.stream import BinaryError, Stream, as_utf8, decoding_error, encoding_of, is_binary, peek
from ..origin import Origin, stored_origin
from ..reading import Reading
from ..records import ColumnMap
from .file import File, Opener

# So much of a file that was found in a folder must be in its encoding, or it is left out.
_TRIAL_BYTES = 4 << 20
_NO_COLUMNS, ONLY_TEXT = ColumnMap({}), ColumnMap({"text": "text"})
_OTHER_KINDS = {
    re.compile(rb"(?s:.{257})ustar[ \0]"): "is a tar archive. Give it by its name, or unpack it.",
    re.compile(rb"PK(\x03\x04|\x05\x06)"): "is a zip archive, as Office files are. Export it as CSV or text.",
    re.compile(rb"%PDF-\d\.\d\s*[\r\n]"): "is a PDF file. Extract its text first.",
}
_PROGRAM = re.compile(rb"\x7fELF|\xcf\xfa\xed\xfe|MZ\x90\0")
_LFS_POINTER = re.compile(rb"version https://git-lfs\.github\.com/spec/v1\s+oid ")


class ProgramError(BinaryError):
    """A file is a compiled program, whose name seldom says so."""


class NotDownloadedError(ByteSpanError):
    """A file stands for one that is missing, which is worse than its being binary."""


@dataclass(frozen=True)
class FileOptions:
    """The reader's options that bear on each file."""

    wanted: tuple[str, ...]
    encoding: str | None
    format: str | None
    errors: str
    # Files with the same fields are read alike, which spares judging each of them.
    known: dict[Any, ColumnMap] = field(default_factory=dict)


@dataclass(eq=False)
class DataFile:
    file: File
    format: str
    encoding: str
    options: FileOptions
    # A hash of its start, and whether that is all of it.
    start: tuple[int, bool]
    columns: ColumnMap = ONLY_TEXT
    # Why it cannot be read as records, though its format says so.
    fault: ByteSpanError | None = None
    schema: pa.Schema | None = None
    _pipe: Iterator[bytes] | None = None

    @classmethod
    def of(cls, file: File, open_file: Opener, options: FileOptions, *, is_named: bool) -> "DataFile":
        chunks, again = file.chunks(open_file), None
        if file.size is None:
            chunks, again = tee(chunks)
        stored, chunks = peek(chunks)
        _refuse_other_kinds(stored, file.name)
        by_content = next((name for name, each in FORMATS.items() if each.magic and each.magic.match(stored)), None)
        format = options.format or by_content or SUFFIXES.get(file.suffix, "text")
        encoding = encoding_of(stored, options.encoding) if FORMATS[format].is_text else "utf-8"
        start, chunks = peek(
            as_utf8(chunks, encoding), _TRIAL_BYTES if format == "text" and not is_named else len(stored)
        )
        found = cls(file, format, encoding, options, (hash(stored), len(stored) == file.size), _pipe=again)
        if FORMATS[format].is_text:
            if not (is_named and options.format) and is_binary(stored, start):
                raise BinaryError(
                    f"{file.name} looks like a binary file. Leave it out. If it is text, pass its encoding "
                    "(--encoding), such as utf-16-le, or else its format (--format)."
                )
            try:
                if options.errors == "strict" and not start.isascii():
                    codecs.utf_8_decode(start, "strict", len(start) == file.size)
            except UnicodeDecodeError:
                raise decoding_error(file.name, start, encoding) from None
        guess = _guess_format(start[: 1 << 14], file, options) if format == "text" and not options.format else None
        if guess or not FORMATS[format].is_document:
            records = replace(found, format=guess or format)
            records._find_columns(
                Stream(file, records.format, chunks, start[: len(stored)], options.wanted, Reading(options.errors))
            )
            text = records.columns.text
            # With an extension such as .log, it holds records only if that gives text.
            is_sure = not guess or options.wanted or not re.search("[a-z]", file.suffix)
            if is_sure or (text and text.is_plainly_text):
                return records
        return found if stored else replace(found, columns=_NO_COLUMNS)

    def _find_columns(self, stream: Stream) -> None:
        self.columns, parts = _NO_COLUMNS, self._parts(stream)
        try:
            first = next(parts, None)
            if isinstance(first, pa.Table) and not FORMATS[self.format].is_text:
                self.schema, key = first.schema, first.schema.to_string(show_schema_metadata=False)
                if len(set(first.schema.names)) < len(first.schema.names):
                    raise ByteSpanError(
                        f"{self.file.name}: two columns have one name ({list_names(first.schema.names)})."
                    )
            else:
                if isinstance(first, list):
                    first = [record for record in first[:1024] if any(record[1].values())] or first
                key = self
                if isinstance(first, list) and len(first) == 1:
                    key = repr({name: type(value) for name, value in first[0][1].items()})
            if first is not None:
                if key not in self.options.known:
                    self.options.known[key] = ColumnMap.find(first, stream.wanted, self.file.name, parts)
                self.columns = self.options.known.pop(key) if key is self else self.options.known[key]
        except ByteSpanError as error:
            if isinstance(error, NoTextError) and FORMATS[self.format].is_text:
                error.args = (f"{error} Or {AS_TEXT_ADVICE}.",)
            self.fault = error.with_traceback(None)

    def _parts(self, stream: Stream) -> Iterator[Any]:
        with self.file.reporting():
            yield from FORMATS[self.format].read(stream)

    def parts(
        self,
        open_file: Opener,
        columns: ColumnMap | None,
        reading: Reading,
        threads: int,
        advance: Callable[[int], object],
    ) -> Iterator[Any]:
        """What its format's reader gives."""
        chunks = self.file.chunks(open_file, advance)
        if self.file.size is None:
            if self._pipe is None:
                raise ByteSpanError(f"{self.file.name} can be read only once. Save it to a file, and give that.")
            chunks, self._pipe = self._pipe, None
        head, chunks = peek(as_utf8(chunks, self.encoding))
        return self._parts(
            Stream(self.file, self.format, chunks, head, self.options.wanted, reading, columns, threads, advance)
        )

    def where(self, number: int) -> str:
        return f"{self.file.name}, {FORMATS[self.format].unit} {number}"

    def origin(self) -> Origin:
        description = None
        # `save_to_disk` keeps the description, which holds the origin, in a file of its own.
        with suppress(OSError, ValueError, LookupError, TypeError):
            if self.format == "arrow":
                description = json.loads(Path(self.file.path).with_name("dataset_info.json").read_bytes())[
                    "description"
                ]
        return stored_origin([self.schema], description)


def _refuse_other_kinds(head: bytes, name: str) -> None:
    for magic, problem in _OTHER_KINDS.items():
        if magic.match(head):
            raise BinaryError(f"{name} {problem}")
    if _PROGRAM.match(head):
        raise ProgramError(f"{name} is a compiled program. Leave it out.")
    if _LFS_POINTER.match(head):
        raise NotDownloadedError(f"{name} is a Git LFS pointer, not the data. Run `git lfs pull` in its repository.")


def _guess_format(start: bytes, file: File, options: FileOptions) -> str | None:
    """For a file whose name does not say that it holds records. A pipe may, and so may one whose column is named."""
    is_expected = file.size is None or bool(options.wanted)
    if re.match(
        rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:'
        if is_expected
        else rb'\s*\[?\{\s*"[^"\n]*"\s*:[^\n]*(\}\s*\n\s*\{|\Z|\}\]?\s*\Z)',
        start,
    ):
        return "json"
    first_line = start.partition(b"\n")[0].decode(errors="replace").rstrip("\r")
    for separator, format in {"\t": "tsv", ",": "csv", ";": "csv"}.items():
        cells = [cell.strip('"') for cell in first_line.split(separator)] if separator in first_line else []
        if (
            cells
            and (is_expected or format == "tsv")
            and all(re.fullmatch(r"([\w.-]+( [\w.-]+)?)?", cell) for cell in cells)
        ):
            widths = {line.count(separator.encode()) >= len(cells) - 1 for line in start.splitlines()[1:-1]}
            if normal_name(next(iter(options.wanted), "text")) in map(normal_name, cells) or (
                is_expected and widths == {True}
            ):
                return format
    return None
