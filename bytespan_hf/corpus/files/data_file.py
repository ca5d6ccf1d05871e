"""One file or pipe: its format and columns, found from its start, and then its rows."""

import json
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import tee
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, TextIO

import pyarrow as pa

from ...core.errors import ByteSpanError
from .. import records
from ..account import Damage
from ..columns import find_column
from ..fields import TEXT_NAMES, NoTextError
from ..provenance import read_provenance
from ..records import ColumnMap
from ..sizes import stored_bytes
from ..spool import scratch_error
from . import columnar, formats
from .archives import Member
from .decoding import BinaryError, DecodingError, decode, refuse_other_kinds
from .delimited import read_delimited
from .entries import Entry
from .json_records import read_json
from .plain import read_pieces
from .streams import CHUNK_BYTES, Advance, codec_of, inner_suffix, no_progress, open_bytes, peek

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
        # No records, no columns.
        self.columns = ColumnMap({})
        self._pipe: Iterator[bytes] | None = None
        self._copy: IO[bytes] | None = None
        if entry.is_piped:
            self._held = ExitStack()
            weakref.finalize(self, self._held.close)
            self._pipe = self._held.enter_context(open_bytes(entry))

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
            self.columns = ColumnMap({"text": "text"})

    def _try_as_text(self, stream: TextIO, suffix: str, found: bool) -> None:
        start, fields = stream.read(CHUNK_BYTES // 4), self._options.fields
        self.format = self.format or formats.text_format(start, suffix, fields, piped=self.entry.is_piped)
        if found and self.format == "text":
            stream.read(_TRIAL_BYTES)

    @contextmanager
    def _open(self, advance: Advance = no_progress, *, rewind: bool = False) -> Iterator[Iterator[bytes]]:
        """With `rewind`, what is read from a pipe is kept, to be read again."""
        if not self.entry.is_piped:
            with open_bytes(self.entry, advance) as chunks:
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
                        copy.writelines(chunks)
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
        return f"{self.name}, line {number}"

    def with_columns(self) -> "DataFile":
        fields = self._options.fields
        if self.format in formats.COLUMNAR:
            with self._seekable() as file:
                self.schema, self.num_rows = columnar.read_schema(file, self.name, self.format)
                sample = partial(columnar.first_records, file, self.name, self.format, self.schema)
                if self.schema:
                    empty = pa.Table.from_batches([], self.schema)
                    self.columns = ColumnMap.find(empty, fields, self.name, self._where, sample=sample)
        elif self.format != "text":
            with self._open(rewind=True) as chunks:
                filled = (record for record in self._records(chunks, Damage(self._options.errors)) if record[1])
                first = next(records.in_batches(filled, 2 * CHUNK_BYTES), None)
            try:
                self.columns = ColumnMap.find(first, fields, self.name, self._where) if first else self.columns
            except NoTextError as error:
                raise NoTextError(f"{error} Or pass --format text to read the file as plain text.") from None
        return self

    def holds_documents(self) -> bool:
        """Whether the start reads as records with text, rather than as settings that have one string."""
        if (text := self.columns.text) is None:
            return False
        is_clear, rows, size = not text.guessed or bool(find_column(text.roots[0], TEXT_NAMES)), 0, 0
        try:
            for table in self.tables(self.columns.select(["text"], self.name), Damage(self._options.errors)):
                rows, size = rows + table.num_rows, size + stored_bytes(table)
                if size > _TRIAL_BYTES:
                    break
        except ByteSpanError:
            if is_clear:
                raise
            return False
        return is_clear or (rows > 1 and text.is_prose)

    def provenance(self) -> dict[str, Any]:
        if self.schema is None:
            return {}
        # `save_to_disk` keeps the description, which holds the origin, in a file of its own.
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            description = json.loads(Path(self.entry.path).with_name("dataset_info.json").read_bytes())["description"]
            if origin := read_provenance(SimpleNamespace(info=SimpleNamespace(description=description))):
                return origin
        return read_provenance(self.schema)

    def pieces(self, damage: Damage, advance: Advance) -> Iterator[bytes]:
        with self._open(advance) as chunks:
            yield from read_pieces(self._decode(chunks, damage), self.name, damage)

    def tables(self, columns: ColumnMap | None, damage: Damage, advance: Advance = no_progress) -> Iterator[pa.Table]:
        """Stream these columns, or else all of them, with the fields that only later records have."""
        known, size = columns or self.columns, self.entry.size or 0
        if self.format in formats.COLUMNAR:
            with self._seekable() as file:
                tables = columnar.read_columns(
                    file, self.name, self.format, known, damage, lambda share: advance(round(share * size))
                )
                yield from columnar.joined(tables)
            return
        with self._open(advance) as chunks:
            for batch in records.in_batches(self._records(chunks, damage)):
                if columns is None:
                    names, stored = records.field_names(batch, self._where), known.stored
                    later = {name: name for name in names if not find_column(name, [*stored, *stored.values()])}
                    known = replace(known, stored=stored | later)
                yield known.table(batch, damage, self._where)

    def schemas(self) -> Iterator[pa.Schema]:
        """The types of all columns. JSON declares none, so there it takes a pass over the file."""
        if self.schema:
            own = self.columns.stored.items()
            yield pa.schema(
                pa.field(n, pa.string()) if n == "text" else self.schema.field(c).with_name(n) for n, c in own
            )
        elif self.format not in ("json", "jsonl"):
            yield pa.schema(dict.fromkeys(self.columns.stored, pa.string()))
        elif not self.entry.is_piped:
            yield from (table.schema for table in self.tables(None, Damage(self._options.errors)))
