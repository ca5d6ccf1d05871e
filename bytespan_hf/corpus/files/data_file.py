"""One file or pipe: its format and columns, found from its start, and then its rows."""

import json
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import tee
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, TextIO

import pyarrow as pa

from ...core.errors import ByteSpanError
from .. import records
from ..account import Damage
from ..columns import find_column, list_names, with_text_named
from ..fields import TEXT_NAMES, NoTextError, TextFields, find_fields
from ..provenance import read_provenance
from ..source import TABLE_BYTES
from ..spool import scratch_error
from . import columnar, formats
from .archives import Member
from .decoding import BinaryError, DecodingError, decode, refuse_other_kinds
from .delimited import read_delimited
from .entries import Entry
from .json_records import read_json
from .plain import read_pieces
from .streams import CHUNK_BYTES, as_stream, codec_of, inner_suffix, open_bytes, peek

# So much of a file that was found in a folder is tried before the file is accepted.
_TRIAL_BYTES = 4 << 20


@dataclass(frozen=True)
class Options:
    """The keywords of `read_files` that bear on each file."""

    fields: tuple[str, ...] = ()
    encoding: str | None = None
    format: str | None = None
    errors: str = "strict"


class DataFile:
    """Making one finds its format, and `with_columns` its columns. A file that was `found` is checked more closely."""

    def __init__(self, entry: Entry, options: Options, *, found: bool = False, format: str | None = None) -> None:
        self.entry, self.name, self._options = entry, entry.name, options
        self.schema: pa.Schema | None = None
        self.num_rows: int | None = None
        self.text: TextFields | None = None
        # Each column by the name that it has in our tables, with the file's own name for it. No records, no columns.
        self.columns: dict[str, str] = {}
        # How many of the file's own bytes the latest pass has read.
        self.position = 0
        self._pipe: Iterator[bytes] | None = None
        self._copy: IO[bytes] | None = None
        if entry.is_piped:
            self._held = ExitStack()
            weakref.finalize(self, self._held.close)
            self._pipe = self._held.enter_context(open_bytes(entry, self._advance))

        with self._open(rewind=True) as chunks:
            head, chunks = peek(chunks)
            refuse_other_kinds(head, self.name)
            suffix = inner_suffix(entry.base_name)
            self.format = format or options.format or formats.columnar_format(head, suffix) or ""
            if not self.format or (found and self.format == "text"):
                try:
                    self._try_as_text(self._decode(chunks, Damage(options.errors), found=found), suffix, found)
                except DecodingError as error:
                    if found and b"\0" in head:
                        raise BinaryError(f"{self.name} looks like a binary file.") from error
                    raise
        if self.format == "text" and head:
            self.columns = {"text": "text"}

    def _try_as_text(self, stream: TextIO, suffix: str, found: bool) -> None:
        start, fields = stream.read(CHUNK_BYTES // 4), self._options.fields
        self.format = self.format or formats.text_format(start, suffix, fields, piped=self.entry.is_piped)
        if found and self.format == "text":
            stream.read(_TRIAL_BYTES)

    def _advance(self, size: int) -> None:
        self.position += size

    @contextmanager
    def _open(self, *, rewind: bool = False) -> Iterator[Iterator[bytes]]:
        """With `rewind`, what is read from a pipe is kept, to be read again."""
        if not self.entry.is_piped:
            self.position = 0
            with open_bytes(self.entry, self._advance) as chunks:
                yield chunks
            return
        if self._pipe is None:
            raise ByteSpanError(f"{self.name} can be read only once. Save it to a file, and give that.")
        chunks, self._pipe = tee(self._pipe) if rewind else (self._pipe, None)
        yield chunks

    @contextmanager
    def _seekable(self) -> Iterator[IO[bytes]]:
        """Parquet and Arrow are not read from start to end, so what can only be read that way is copied first."""
        entry = self.entry
        # Arrow is mapped into memory.
        in_reach = entry.is_local or (self.format == "parquet" and not isinstance(entry, Member))
        if in_reach and not entry.is_piped and not codec_of(entry.read_start(16)):
            with entry.open() as file:
                yield file
            return
        with ExitStack() as stack:
            copy = self._copy or (self._held if entry.is_piped else stack).enter_context(tempfile.TemporaryFile())
            if self._copy is None:
                with self._open() as chunks:
                    try:
                        shutil.copyfileobj(as_stream(chunks), copy)
                        copy.flush()
                    except OSError as error:
                        raise scratch_error(error) from error
                self._copy = copy if entry.is_piped else None
            yield copy

    def _decode(self, chunks: Iterator[bytes], damage: Damage, *, found: bool = False) -> TextIO:
        surely_text = self._options.format is not None and not found
        return decode(chunks, self.name, self._options.encoding, surely_text=surely_text, strict=damage.strict)

    def _records(self, chunks: Iterator[bytes], damage: Damage) -> Iterator[records.Record]:
        stream, fields = self._decode(chunks, damage), self._options.fields
        if self.format in ("json", "jsonl"):
            return read_json(stream, self.name, fields, damage)
        return read_delimited(stream, self.name, self.format, next(iter(fields), None), damage)

    def _where(self, number: int) -> str:
        return f"{self.name}, {'row' if self.schema else 'line'} {number}"

    def with_columns(self) -> "DataFile":
        if self.format == "text":
            return self
        if self.format in formats.COLUMNAR:
            with self._seekable() as file:
                self.schema, self.num_rows = columnar.read_schema(file, self.name, self.format)
                self._name_columns(self.schema.names, lambda: columnar.first_records(file, self.name, self.format))
        else:
            with self._open(rewind=True) as chunks:
                filled = (record for record in self._records(chunks, Damage(self._options.errors)) if record[1])
                sample = next(records.in_batches(filled, 2 * CHUNK_BYTES), [])
            self._name_columns(records.field_names(sample, self._where), lambda: [fields for _, fields in sample])
        return self

    def _name_columns(self, names: list[str], sample: Any) -> None:
        wanted = self._options.fields
        self.columns = {name: name for name in names}
        if names and (wanted or find_column("text", names) or not find_column("input_ids", names)):
            try:
                self.text = find_fields(names, wanted, sample, self.schema, self.name)
            except NoTextError as error:
                other = "" if self.schema else " Or pass --format text to read the file as plain text."
                raise NoTextError(f"{error}{other}") from None
            self.columns = with_text_named(names, self.text.column)

    def holds_documents(self) -> bool:
        """Whether the start reads as records with text, rather than as settings that have one string."""
        if self.text is None:
            return False
        is_clear, rows, size = not self.text.guessed or bool(find_column(self.text.roots[0], TEXT_NAMES)), 0, 0
        try:
            for table in self.tables(self.select(["text"]), Damage(self._options.errors)):
                rows, size = rows + table.num_rows, size + table.nbytes
                if size > _TRIAL_BYTES:
                    break
        except ByteSpanError:
            if is_clear:
                raise
            return False
        return is_clear or (rows > 1 and self.text.is_prose)

    def select(self, wanted: Sequence[str]) -> dict[str, str]:
        """The file's own name for each of these columns."""
        selected = {}
        for column in wanted:
            if (found := find_column(column, self.columns)) is None:
                raise ByteSpanError(
                    f"{self.name} has no column {column!r}, only {list_names(list(self.columns))}. "
                    "All of the files need the columns that are used."
                )
            selected[column] = self.columns[found]
        return selected

    def provenance(self) -> dict[str, Any]:
        if self.schema is None:
            return {}
        # `save_to_disk` keeps the description, which holds the origin, in a file of its own.
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            description = json.loads(Path(self.entry.path).with_name("dataset_info.json").read_bytes())["description"]
            if origin := read_provenance(SimpleNamespace(info=SimpleNamespace(description=description))):
                return origin
        return read_provenance(self.schema)

    def pieces(self, damage: Damage) -> Iterator[bytes]:
        with self._open() as chunks:
            yield from read_pieces(self._decode(chunks, damage), self.name, damage)

    def tables(self, columns: Mapping[str, str] | None, damage: Damage) -> Iterator[pa.Table]:
        """Stream the columns from `select`, or else all of them, with the fields that only later records have."""
        known = dict(columns or self.columns)
        if self.format in formats.COLUMNAR:

            def reached(share: float) -> None:
                self.position = round(share * (self.entry.size or 0))

            with self._seekable() as file:
                tables = columnar.read_columns(file, self.name, self.format, known, self.text, damage, reached)
                yield from columnar.joined(tables)
            return
        with self._open() as chunks:
            for batch in records.in_batches(self._records(chunks, damage), TABLE_BYTES):
                if columns is None:
                    found = records.field_names(batch, self._where)
                    known |= {n: n for n in found if not find_column(n, [*known, *known.values()])}
                yield records.to_table(batch, known, self.text, damage, self._where)

    def schemas(self) -> Iterator[pa.Schema]:
        """The types of all columns. JSON declares none, so there it takes a pass over the file."""
        if self.schema:
            own = self.columns.items()
            yield pa.schema(
                pa.field(n, pa.string()) if n == "text" else self.schema.field(c).with_name(n) for n, c in own
            )
        elif self.format not in ("json", "jsonl"):
            yield pa.schema(dict.fromkeys(self.columns, pa.string()))
        elif not self.entry.is_piped:
            yield from (table.schema for table in self.tables(None, Damage(self._options.errors)))
