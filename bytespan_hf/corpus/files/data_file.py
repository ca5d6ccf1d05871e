"""One file or pipe: its format and columns, found from its start, and then its rows."""

import json
import os
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import tee
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TextIO

import pyarrow as pa

from ...core.errors import ByteSpanError
from ..columns import find_column, list_names, with_text_named
from ..provenance import read_provenance
from . import columnar, formats, records
from .decoding import decode, refuse_other_kinds
from .delimited import read_delimited
from .json_records import read_json
from .plain import read_pieces
from .streams import CHUNK_BYTES, STDIN, display_name, inner_suffix, open_bytes, peek


class DataFile:
    def __init__(self, path: str, text_column: str | None, encoding: str | None, format: str | None) -> None:
        self.path, self.name = path, display_name(path)
        self.arguments = (os.path.abspath(path), text_column, encoding, format)
        self.piped = path == STDIN or not os.path.isfile(path)
        self.schema: pa.Schema | None = None
        self.num_rows: int | None = None
        self._text_column, self._encoding, self._surely_text = text_column, encoding, format is not None
        self._held = ExitStack()
        weakref.finalize(self, self._held.close)
        self._pipe = self._held.enter_context(open_bytes(path)) if self.piped else None

        with self._open(rewind=True) as chunks:
            head = peek(chunks)[0]
        refuse_other_kinds(head, self.name)
        self.format = format or formats.columnar_format(head, inner_suffix(path)) or self._text_format()
        # Each column by the name that it has in our tables, with the file's own name for it. No records, no columns.
        self.columns = self._find_columns(head)

    @contextmanager
    def _open(self, *, rewind: bool = False) -> Iterator[Iterator[bytes]]:
        """With `rewind`, what is read from a pipe is kept, to be read again."""
        if not self.piped:
            with open_bytes(self.path) as chunks:
                yield chunks
            return
        if self._pipe is None:
            raise ByteSpanError(f"{self.name} can be read only once. Save it to a file, and give that.")
        chunks, self._pipe = tee(self._pipe) if rewind else (self._pipe, None)
        yield chunks

    def _text_format(self) -> str:
        with self._open(rewind=True) as chunks:
            start = decode(chunks, self.name, self._encoding).read(CHUNK_BYTES // 4)
        return formats.text_format(start, inner_suffix(self.path), self._text_column, piped=self.piped)

    def _find_columns(self, head: bytes) -> dict[str, str]:
        if self.format == "text":
            return {"text": "text"} if head else {}
        if self.format in formats.COLUMNAR:
            self._seekable = self._seekable_path(head)
            self.schema, self.num_rows = columnar.read_schema(self._seekable, self.name, self.format)
            names = self.schema.names
            if not names and self.num_rows:
                raise ByteSpanError(
                    f"{self.name} has rows but no columns, so it is damaged. Download or write it again."
                )
            if len(set(names)) < len(names):
                raise ByteSpanError(f"{self.name}: two columns have the same name ({list_names(names)}). Rename one.")
            candidates = [field.name for field in self.schema if columnar.holds_text(field.type)]
        else:
            with self._open(rewind=True) as chunks:
                filled = (record for record in self._records(chunks) if record[1])
                sample = next(records.in_batches(filled, 2 * CHUNK_BYTES), [])
            names = records.field_names(sample, self.name)
            candidates = records.text_fields(sample, names)
        if not names:
            return {}
        return with_text_named(names, self._choose_text(names, candidates))

    def _choose_text(self, names: list[str], candidates: list[str]) -> str | None:
        text = find_column(self._text_column or "text", names)
        if text is None and self._text_column is not None:
            raise ByteSpanError(
                f"{self.name} has no column {self._text_column!r}. Give --text-column one of: {list_names(names)}."
            )
        if text is None and find_column("input_ids", names):
            return None
        if text is None and len(candidates) != 1:
            found = f"several could be it: {list_names(candidates)}" if candidates else f"has: {list_names(names)}"
            other = "" if self.schema else ", or pass --format text to read the file as plain text"
            raise ByteSpanError(
                f'{self.name} has no column "text", and {found}. Name the column of text with --text-column{other}.'
            )
        text = candidates[0] if text is None else text
        if self.schema and text not in candidates and self.schema.field(text).type != pa.null():
            raise ByteSpanError(
                f"{self.name}: column {text!r} holds {self.schema.field(text).type}, not strings. "
                f"Name another with --text-column. Columns of strings: {list_names(candidates)}."
            )
        return text

    def _seekable_path(self, head: bytes) -> str:
        """Parquet and Arrow are not read from start to end, so a pipe or a compressed file is copied first."""
        if not self.piped:
            with open(self.path, "rb") as file:
                if file.read(len(head)) == head:
                    return self.path
        folder = self._held.enter_context(tempfile.TemporaryDirectory(prefix="bytespan-", ignore_cleanup_errors=True))
        with self._open() as chunks, open(os.path.join(folder, "data"), "wb") as copy:
            copy.writelines(chunks)
        return copy.name

    def _decode(self, chunks: Iterator[bytes]) -> TextIO:
        return decode(chunks, self.name, self._encoding, surely_text=self._surely_text)

    def _records(self, chunks: Iterator[bytes]) -> Iterator[records.Record]:
        if self.format in ("json", "jsonl"):
            return read_json(self._decode(chunks), self.name, self._text_column)
        return read_delimited(self._decode(chunks), self.name, self.format, self._text_column)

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
            description = json.loads(Path(self.path).with_name("dataset_info.json").read_bytes())["description"]
            if origin := read_provenance(SimpleNamespace(info=SimpleNamespace(description=description))):
                return origin
        return read_provenance(self.schema)

    def pieces(self) -> Iterator[str]:
        with self._open() as chunks:
            yield from read_pieces(self._decode(chunks), self.name)

    def tables(self, columns: Mapping[str, str] | None = None) -> Iterator[pa.Table]:
        """Stream the columns from `select`, or else all of them, with the fields that only later records have."""
        if self.format in formats.COLUMNAR:
            tables = columnar.read_columns(self._seekable, self.name, self.format, columns or self.columns)
            yield from columnar.joined(tables)
            return
        with self._open() as chunks:
            known = dict(columns or self.columns)
            for batch in records.in_batches(self._records(chunks)):
                if columns is None:
                    found = records.field_names(batch, self.name)
                    known |= {n: n for n in found if not find_column(n, [*known, *known.values()])}
                yield records.to_table(batch, known, self.name)

    def schemas(self) -> Iterator[pa.Schema]:
        """The types of all columns. JSON declares none, so there it takes a pass over the file."""
        if self.schema:
            fields = [self.schema.field(own).with_name(name) for name, own in self.columns.items()]
            yield pa.schema([field.with_type(pa.string()) if field.name == "text" else field for field in fields])
        elif self.format not in ("json", "jsonl"):
            yield pa.schema(dict.fromkeys(self.columns, pa.string()))
        elif not self.piped:
            yield from (table.schema for table in self.tables())
