"""One file or pipe: its format and columns, found from its start, and then its rows."""

import io
import json
import re
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import tee
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, Literal, TextIO, get_args

import pyarrow as pa

from ...core.errors import ByteSpanError
from ..fields import AS_TEXT_ADVICE, NoTextError, normal_name
from ..path_info import PathInfo
from ..provenance import read_provenance
from ..reading import Reading
from ..records import ColumnMap, Record, in_batches
from ..source import TABLE_BYTES, stored_bytes, writing_scratch
from . import columnar
from .archives import Member
from .delimited import read_delimited, table_format
from .json_lines import read_json_lines
from .json_records import read_json, starts_with_records
from .notebook import read_notebook
from .plain import Section, mended, read_sections
from .streams import (
    CHUNK_BYTES,
    Advance,
    BinaryError,
    DecodingError,
    as_stream,
    as_text,
    codec_of,
    inner_suffix,
    is_plain_utf8,
    no_progress,
    open_bytes,
    peek,
    refuse_other_kinds,
    to_utf8,
)
from .wet import read_wet

FileFormat = Literal["text", "json", "jsonl", "csv", "tsv", "tsv-unquoted", "parquet", "arrow", "notebook", "wet"]
FORMATS = get_args(FileFormat)
# Each file of these formats is one document, and has no fields.
DOCUMENTS = ("text", "notebook")
JSON, COLUMNAR = ("json", "jsonl"), ("parquet", "arrow")
SUFFIXES = {
    ".txt": "text",
    ".text": "text",
    ".json": "json",
    ".jsonl": "json",
    ".ndjson": "json",
    ".jl": "json",
    ".ipynb": "notebook",
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".parquet": "parquet",
    ".parq": "parquet",
    ".pq": "parquet",
    ".arrow": "arrow",
    ".arrows": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
}

# So much of a file that was found in a folder is tried before the file is accepted.
_TRIAL_BYTES = 4 << 20
_START_CHARS = 1 << 14
_MAGIC = {
    "parquet": re.compile(rb"PAR1[\x00-\x08\x0e-\x1f]"),
    "arrow": re.compile(rb"ARROW1\0\0|\xff{4}...\0", re.DOTALL),
    "wet": re.compile(rb"WARC/\d+\.\d+\r?\n"),
    "notebook": re.compile(rb'\s*\{\s*"cells"\s*:\s*\[\s*\{\s*"(cell_type|attachments)"'),
}
_PLAIN_TYPES: dict[type | None, pa.DataType] = {str: pa.string(), int: pa.int64(), float: pa.float64()}
_NO_COLUMNS, _ONLY_TEXT = ColumnMap({}, None, {}), ColumnMap({"text": "text"}, None, {})


@dataclass(frozen=True)
class FileOptions:
    """The keywords of `read_files` that bear on each file."""

    fields: tuple[str, ...] = ()
    encoding: str | None = None
    format: str | None = None
    errors: str = "strict"
    # Small files with the same fields are read alike, which spares judging each of them.
    columns_by_fields: dict[tuple[str, ...], ColumnMap] = field(default_factory=dict)


class DataFile:
    """The constructor finds the file's format from its start, and `with_columns` then finds its columns.

    A file that was `found` in a folder, and not named by the user, is checked more closely.
    """

    def __init__(self, info: PathInfo, options: FileOptions, *, found: bool = False, format: str | None = None) -> None:
        self.info = info
        self.name = info.name
        self._options = options
        self._found = found
        self.schema: pa.Schema | None = None
        self.num_rows: int | None = None
        self._pipe: Iterator[bytes] | None = None
        self._copy: IO[bytes] | None = None
        # Of the first record, if there are several and it has lines of its own.
        self.first_types: dict[str, type] = {}
        if info.is_piped:
            self._held = ExitStack()
            weakref.finalize(self, self._held.close)
            self._pipe = self._held.enter_context(open_bytes(info))
        self.format = format or options.format or ""
        self._is_guess = False
        self._is_simple = info.size is not None and info.size < TABLE_BYTES and options.encoding is None
        head = self._simple_bytes() or b""
        if head:
            self._find_format(head, lambda: head[:_START_CHARS].decode(errors="ignore"))
        else:
            self._is_simple = False
            with self._open(rewind=True) as chunks:
                head, chunks = peek(chunks)
                self._find_format(head, partial(self._try_as_text, head, chunks))
        self.columns = _ONLY_TEXT if self.format in DOCUMENTS and head else _NO_COLUMNS

    def _find_format(self, head: bytes, start_as_text: Callable[[], str]) -> None:
        """Content counts first, and then a name that says "records". Others are text, unless they look like records."""
        refuse_other_kinds(head, self.name)
        suffix = inner_suffix(self.info.base_name)
        fields = self._options.fields
        by_content = next((format for format, magic in _MAGIC.items() if magic.match(head)), None)
        by_name = SUFFIXES.get(suffix, "text")
        is_given, self.format = bool(self.format), self.format or by_content or by_name
        if self.format in (*COLUMNAR, "wet") or (is_given and not (self._found and self.format == "text")):
            return
        start = start_as_text()
        if self.format == "text" and not is_given:
            # A pipe has no name to go by, and a user who names a column expects records.
            is_expected = self.info.is_piped or bool(fields)
            if starts_with_records(start, suffix, is_expected):
                # With an extension such as .log, it is JSON only if that gives text.
                self.format, self._is_guess = "json", not is_expected and bool(re.search("[a-z]", suffix))
            else:
                self.format = (
                    table_format(start.lstrip(), normal_name(next(iter(fields), "text")), is_expected) or "text"
                )

    def _try_as_text(self, head: bytes, chunks: Iterator[bytes]) -> str:
        try:
            stream = as_text(self._to_utf8(chunks, Reading(self._options.errors), is_trial=True))
            start = stream.read(_START_CHARS)
            stream.read(_TRIAL_BYTES if self._found and self.format == "text" else 0)
        except DecodingError as error:
            if self._found and b"\0" in head:
                raise BinaryError(f"{self.name} looks like a binary file.") from error
            raise
        return start

    def _simple_bytes(self, advance: Advance = no_progress) -> bytes | None:
        """All of a small file of plain UTF-8, which needs none of the layers of a stream. None for any other."""
        data = self.info.read_start(TABLE_BYTES) if self._is_simple else b""
        if not 3 < len(data) < TABLE_BYTES or not is_plain_utf8(data):
            return None
        advance(len(data))
        return data

    @contextmanager
    def _open(self, advance: Advance = no_progress, *, rewind: bool = False) -> Iterator[Iterator[bytes]]:
        """With `rewind`, what is read from a pipe is kept, to be read again."""
        if not self.info.is_piped:
            with open_bytes(self.info, advance) as chunks:
                yield chunks
            return
        if self._pipe is None:
            raise ByteSpanError(f"{self.name} can be read only once. Save it to a file, and give that.")
        chunks, self._pipe = tee(self._pipe) if rewind else (self._pipe, None)
        yield chunks

    @contextmanager
    def _seekable(self) -> Iterator[IO[bytes]]:
        """Parquet and Arrow are not read from start to end, so what can only be read that way is copied first."""
        info = self.info
        # Arrow is mapped into memory.
        in_reach = info.is_local or (self.format == "parquet" and not isinstance(info, Member))
        if in_reach and not info.is_piped and not codec_of(info.read_start(16)):
            with info.open() as file:
                yield file
            return
        with ExitStack() as stack:
            # A pipe's copy is kept for as long as this object, since the pipe cannot be read again.
            owner = self._held if info.is_piped else stack
            copy = self._copy or owner.enter_context(tempfile.TemporaryFile())
            if self._copy is None:
                with self._open() as chunks, writing_scratch():
                    copy.writelines(chunks)
                    copy.flush()
                self._copy = copy if info.is_piped else None
            yield copy

    def _to_utf8(self, chunks: Iterator[bytes], reading: Reading, *, is_trial: bool = False) -> Iterator[bytes]:
        surely_text = self._options.format is not None and not is_trial
        encoding, strict = self._options.encoding, reading.strict
        return to_utf8(chunks, self.name, encoding, surely_text=surely_text, strict=strict, threads=reading.threads)

    def records(self, reading: Reading, advance: Advance = no_progress, *, rewind: bool = False) -> Iterator[Record]:
        fields = self._options.fields
        with ExitStack() as stack:
            if self.format == "wet":
                yield from read_wet(
                    as_stream(stack.enter_context(self._open(advance, rewind=rewind))), self.name, reading
                )
                return
            data = self._simple_bytes(advance)
            if data is not None:
                stream: TextIO = io.StringIO(data.decode(), newline="")
            else:
                stream = as_text(self._to_utf8(stack.enter_context(self._open(advance, rewind=rewind)), reading))
            if self.format in JSON:
                yield from read_json(stream, self.name, fields, reading)
            else:
                yield from read_delimited(stream, self.name, self.format, next(iter(fields), None), reading)

    def where(self, number: int) -> str:
        return f"{self.name}, {'record' if self.format == 'wet' else 'line'} {number}"

    def with_columns(self) -> "DataFile":
        if self.format in COLUMNAR:
            with self._seekable() as file:
                self.schema, self.num_rows = columnar.read_schema(file, self.name, self.format)
                read_first = partial(columnar.first_records, file, self.name, self.format)
                if self.schema:
                    empty = pa.Table.from_batches([], self.schema)
                    self.columns = ColumnMap.find(empty, self._options.fields, self.name, self.where, read_first)
        elif self.format not in DOCUMENTS:
            try:
                self.columns = self._columns_of_records()
            except ByteSpanError as error:
                if self._is_guess:
                    return self.as_plain_text()
                if isinstance(error, NoTextError):
                    error.args = (f"{error} Or {AS_TEXT_ADVICE}.",)
                raise
            text = self.columns.text
            if self._is_guess and not (text and (text.is_expected or text.has_prose)):
                return self.as_plain_text()
        return self

    def _columns_of_records(self) -> ColumnMap:
        filled = (record for record in self.records(Reading(self._options.errors), rewind=True) if record[1])
        first = next(in_batches(filled, 2 * CHUNK_BYTES), None)
        if first is None:
            return _NO_COLUMNS
        if len(first) > 1 and first[0][0] < first[1][0]:
            self.first_types = {name: type(value) for name, value in first[0][1].items()}
        is_one_small_record = len(first) == 1 and self._is_simple and (self.info.size or 0) < CHUNK_BYTES
        known = self._options.columns_by_fields if is_one_small_record else {}
        key = tuple(f"{name}: {type(value).__name__}" for name, value in first[0][1].items())
        if key not in known:
            known[key] = ColumnMap.find(first, self._options.fields, self.name, self.where)
        return known[key]

    def as_plain_text(self) -> "DataFile":
        return DataFile(self.info, self._options, found=self._found, format="text")

    def holds_documents(self) -> bool:
        """Whether the start reads as records with text, rather than as settings that have a string."""
        text = self.columns.text
        if text is None:
            return False
        rows = size = 0
        try:
            for table in self.tables(self.columns.select(["text"], self.name), Reading(self._options.errors)):
                rows = rows + table.num_rows
                size = size + stored_bytes(table)
                if size > _TRIAL_BYTES:
                    break
        except ByteSpanError:
            if text.is_expected:
                raise
            return False
        return text.is_expected or (rows > 1 and text.has_prose and not text.has_rivals and text.column is not None)

    def provenance(self) -> dict[str, Any]:
        if self.schema is None:
            return {}
        # `save_to_disk` keeps the description, which holds the origin, in a file of its own.
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            description = json.loads(Path(self.info.path).with_name("dataset_info.json").read_bytes())["description"]
            origin = read_provenance(SimpleNamespace(info=SimpleNamespace(description=description)))
            if origin:
                return origin
        return read_provenance(self.schema)

    def documents(self, reading: Reading, advance: Advance) -> Iterator[Section]:
        """Of a file that is one document: its UTF-8, in sections if it is long."""
        data = self._simple_bytes(advance) if self.format == "text" else None
        if data is not None:
            yield data
            return
        with self._open(advance) as chunks:
            utf8 = self._to_utf8(chunks, reading)
            if self.format == "text":
                yield from read_sections(utf8, self.name, reading)
            else:
                source = read_notebook(as_text(utf8), self.name)
                yield mended(source.encode(errors="backslashreplace" if reading.strict else "surrogatepass"), reading)

    def tables(self, columns: ColumnMap | None, reading: Reading, advance: Advance = no_progress) -> Iterator[pa.Table]:
        """Stream these columns, or else all of them, with the fields that only later records have."""
        known = columns or self.columns
        size = self.info.size or 0
        if self.schema is not None:

            def advance_by(share: float) -> None:
                advance(round(share * size))

            with self._seekable() as file:
                tables = columnar.read_columns(file, self.name, self.format, self.schema, known, reading, advance_by)
                yield from columnar.joined(tables)
            return
        plain = self._plain_fields(columns) if columns and self.format in JSON and not self._is_simple else None
        if columns and plain:
            with self._open(advance) as chunks:
                utf8 = self._to_utf8(chunks, reading)
                yield from read_json_lines(utf8, self.name, self._options.fields, plain, columns, reading)
            return
        for batch in in_batches(self.records(reading, advance)):
            known = known if columns else known.with_fields_of(batch, self.where)
            yield known.table(batch, reading, self.where)

    def _plain_fields(self, columns: ColumnMap) -> pa.Schema | None:
        """The types of the fields to read, if the first record has a string or a number in each."""
        if columns.text is None or columns.text.column is None:
            return None
        types = [_PLAIN_TYPES.get(self.first_types.get(name)) for name in columns.needed]
        if None in types or types[0] != pa.string():
            return None
        return pa.schema(zip(columns.needed, types, strict=True))

    def declared_schema(self) -> pa.Schema:
        """The types of all columns, as far as the file says them."""
        if self.schema is None:
            return pa.schema(dict.fromkeys(self.columns.stored, pa.null() if self.format in JSON else pa.string()))
        return pa.schema(
            pa.field(name, pa.string()) if name == "text" else self.schema.field(own).with_name(name)
            for name, own in self.columns.stored.items()
        )
