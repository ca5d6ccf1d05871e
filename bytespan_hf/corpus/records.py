"""Stored rows, whether in Arrow or in Python values as JSON and CSV give them, become tables with a "text" column."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError
from ..core.limits import MAX_NESTING
from ..core.parallel import batched
from .batches import describe_fit, is_signal_name
from .fields import (
    LISTS,
    OPTION,
    TEXT_NAMES,
    NoTextError,
    TextFields,
    distinct_names,
    find_column,
    find_fields,
    holds_text,
    is_binary,
    is_missing,
    is_number,
    list_names,
    normal_name,
    string_fields,
    with_text_named,
)
from .reading import ERRORS_ADVICE, SURROGATE, Reading
from .source import TABLE_BYTES, check_document_size

# The line on which a record starts, or its row, and its fields.
Record = tuple[int, Mapping[str, Any]]
# Some consecutive rows.
Part: TypeAlias = pa.Table | list[Record]
# Names such a line or row in a message.
Where = Callable[[int], str]
_MAX_ROWS = 1 << 14
_TEXT_ROWS, _SIGNAL_ROWS = 128, 8
_UNFIT = (pa.ArrowException, OverflowError, UnicodeError, TypeError, RecursionError)


def in_batches(records: Iterable[Record], limit: int = TABLE_BYTES) -> Iterator[list[Record]]:
    return batched(records, _record_size, limit, _MAX_ROWS)


def _record_size(record: Record) -> int:
    size = 0
    for value in record[1].values():
        if isinstance(value, str):
            size += len(value)
        else:
            size += 8 if isinstance(value, (int, float)) else _size(value)
    return size


def _size(value: Any, depth: int = 0) -> int:
    if isinstance(value, str | bytes):
        return len(value)
    if depth < 8 and (isinstance(value, dict) or (isinstance(value, list) and value and type(value[0]) in (dict, str))):
        return sum(_size(item, depth + 1) for item in (value.values() if isinstance(value, dict) else value))
    # A list counts several times over, as each of its Python numbers takes 32 bytes.
    return 4 * len(value) if isinstance(value, list) else getattr(value, "nbytes", 8)


def field_names(batch: list[Record], where: Where) -> list[str]:
    first_lines: dict[tuple[str, ...], int] = {}
    for line, fields in batch:
        first_lines.setdefault(tuple(fields), line)
    for keys, line in first_lines.items():
        for key in keys:
            if not isinstance(key, str) or SURROGATE.search(key):
                fault = "has a lone surrogate" if isinstance(key, str) else "is not a string"
                raise ByteSpanError(f"{where(line)}: the name {key!a} {fault}. Rename the field.")
    return distinct_names(map(dict.fromkeys, first_lines))


def _values(batch: list[Record], name: str) -> list[Any]:
    return [fields[name] if name in fields else fields.get(find_column(name, fields) or name) for _, fields in batch]


@dataclass(frozen=True)
class ColumnMap:
    """Each column by the name that we give it, with the name that it is stored under. `text` fills "text"."""

    stored: dict[str, str]
    text: TextFields | None
    # As in `Source`.
    signals: Mapping[str, str]

    @classmethod
    def find(
        cls,
        first: Part,
        wanted: Sequence[str],
        subject: str,
        where: Where,
        read_first: Callable[[list[str]], list[Any]] | None = None,
    ) -> "ColumnMap":
        """`read_first` reads some columns of the first rows, if `first` is only a schema."""
        schema = first.schema if isinstance(first, pa.Table) else None
        names = field_names(first, where) if schema is None else schema.names
        read_first = read_first or partial(first_records, first)
        # A stats dataset may have ids in place of text, and its strings are then labels.
        may_lack_text = not wanted and find_column("input_ids", names) and not find_column("text", names)
        text = None
        if not (may_lack_text and any(map(is_signal_name, names))):
            read_strings = partial(read_first, string_columns(schema) if schema else [])
            try:
                text = find_fields(names, wanted, read_strings, schema, subject)
            except NoTextError:
                if not may_lack_text:
                    raise
        stored = with_text_named(names, text.column) if text else {name: name for name in names}
        return cls(stored, text, _find_signals(names, text, schema, read_first))

    def select(self, columns: Sequence[str], subject: str) -> "ColumnMap":
        selected = {}
        for column in columns:
            found = find_column(column, self.stored)
            if found is None:
                raise ByteSpanError(
                    f"{subject} has no column {column!r}, only {list_names(list(self.stored))}. "
                    "All of the files need the columns that are used."
                )
            selected[column] = self.stored[found]
        return ColumnMap(selected, self.text if "text" in selected else None, self.signals)

    def with_fields_of(self, part: Part, where: Where) -> "ColumnMap":
        """Records may have fields that the first ones lacked."""
        names = part.column_names if isinstance(part, pa.Table) else field_names(part, where)
        known = {*self.stored, *self.stored.values()}
        later = {name: name for name in names if not find_column(name, known)}
        return replace(self, stored=self.stored | later)

    @property
    def others(self) -> dict[str, str]:
        return {name: own for name, own in self.stored.items() if name != "text"}

    @property
    def needed(self) -> list[str]:
        """The stored columns that ours are made from."""
        return list(dict.fromkeys([*(self.text.roots if self.text else ()), *self.others.values()]))

    def looked_at(self, schema: pa.Schema) -> list[str]:
        """Those that are needed, and those in which the check looks for text that is passed over."""
        if self.text is None or self.text.wanted or self.signals:
            return self.needed
        strings = [name for name in string_columns(schema) if not is_binary(schema.field(name).type)]
        return list(dict.fromkeys([*self.needed, *strings]))

    def table(self, part: Part, reading: Reading, where: Where, first_row: int = 0) -> pa.Table:
        """Records carry their numbers, and Arrow's rows count from `first_row`. Sound text in Arrow is not copied."""
        arrays, skipped = {}, list[int]()
        for name, own in self.others.items():
            arrays[name] = part[own] if isinstance(part, pa.Table) else _array(part, own, where)
        if self.text:
            column = self.text.column
            if not isinstance(part, pa.Table):
                arrays["text"], skipped = _text_array(part, self.text, reading, where)
            elif column and is_valid_utf8(part[column]):
                arrays["text"] = part[column]
            else:
                records: list[Record] = list(enumerate(to_python(part.select(self.text.roots)), first_row))
                arrays["text"], skipped = _text_array(records, self.text, reading, where)
            if not self.signals and (not isinstance(part, pa.Table) or part.column_names != [column]):
                reading.check_records(arrays["text"], self.text, partial(_records_at, part, column))
        table = pa.Table.from_pydict({name: arrays[name] for name in self.stored})
        return table.take(np.delete(np.arange(table.num_rows), skipped)) if skipped else table


def _records_at(part: Part, without: str | None, rows: list[int]) -> Sequence[Mapping[str, Any]]:
    if not isinstance(part, pa.Table):
        return [part[row][1] for row in rows]
    strings = part.select([name for name in string_columns(part.schema) if name != without])
    # `take` does not know every type of string.
    return to_python(pa.concat_tables(strings.slice(row, 1) for row in rows).combine_chunks())


def _find_signals(
    names: list[str], text: TextFields | None, schema: pa.Schema | None, read_first: Callable[[list[str]], list[Any]]
) -> dict[str, str]:
    """A column with the name of a signal is one, unless it has one number a row. Any other must fit the text."""
    if schema is not None:
        names = [name for name in names if is_signal_name(name) or _is_list_of_floats(schema.field(name).type)]
        if all(is_signal_name(name) and _is_list_of_floats(schema.field(name).type) for name in names):
            return dict.fromkeys(names, "")
    records = read_first([*names, *(text.roots if text else ())])[:_SIGNAL_ROWS]
    signals = {}
    for name in names:
        values = [record.get(name) for record in records]
        if is_signal_name(name):
            if not any(isinstance(value, str | int | float) and is_number(f"{value}"[:8]) for value in values):
                signals[name] = ""
        elif text and any(isinstance(value, LISTS) and float in map(type, value[:8]) for value in values):
            with suppress(TypeError, UnicodeError):
                pairs = [
                    (value, text.join(record, set())) for value, record in zip(values, records, strict=True) if value
                ]
                texts = [each.encode() if isinstance(each, str) else each or b"" for _, each in pairs]
                signals[name] = describe_fit([len(value) for value, _ in pairs], texts)
    return {name: fit for name, fit in signals.items() if fit or is_signal_name(name)}


def _is_list_of_floats(type: pa.DataType) -> bool:
    return hasattr(type, "value_type") and pa.types.is_floating(type.value_type)


def is_valid_utf8(column: pa.ChunkedArray) -> bool:
    """Whether a column holds nothing but valid UTF-8 and nulls."""
    try:
        if column.type in (pa.string(), pa.large_string()):
            column.validate(full=True)
        else:
            column.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowException:
        return False
    return True


def first_records(part: Part, columns: list[str]) -> list[Any]:
    """Enough records for `ColumnMap.find` to judge these columns by."""
    if not isinstance(part, pa.Table):
        return [fields for _, fields in part]
    rows = _TEXT_ROWS if set(columns) <= set(string_columns(part.schema)) else _SIGNAL_ROWS
    return to_python(part.select(list(dict.fromkeys(columns))).slice(0, rows))


def string_columns(schema: pa.Schema) -> list[str]:
    return [field.name for field in schema if string_fields(field.type, (field.name,))]


def to_python(table: pa.Table) -> list[dict[str, Any]]:
    columns = []
    for column in table.columns:
        # As bytes only if need be, so that the damage can be named or mended.
        damaged = holds_text(column.type) and not is_valid_utf8(column)
        values = (column.cast(pa.large_binary()) if damaged else column).to_pylist(maps_as_pydicts="lossy")
        columns.append([_parsed(value, column.type) for value in values] if "json" in str(column.type) else values)
    return [dict(zip(table.column_names, row, strict=True)) for row in zip(*columns, strict=True)]


def _parsed(value: Any, type: pa.DataType) -> Any:
    """`datasets` stores a field whose type changes from row to row as JSON text."""
    if isinstance(value, list):
        return [_parsed(item, type.value_type) for item in value]
    if isinstance(value, dict) and pa.types.is_struct(type):
        return {field.name: _parsed(value[field.name], field.type) for field in type}
    return json.loads(value) if value and isinstance(type, pa.JsonType) else value


def _text_array(batch: list[Record], text: TextFields, reading: Reading, where: Where) -> tuple[pa.Array, list[int]]:
    """The documents, and the places of those that are to be left out."""
    values = _values(batch, text.column) if text.column else [None] * len(batch)
    if all(isinstance(value, str) and len(value) < TABLE_BYTES // 4 for value in values):
        with suppress(UnicodeError):
            return pa.array(values, pa.string()), []

    label = text.column or ", ".join(map(".".join, text.paths))
    documents: list[bytes | None] = []
    skipped = []
    roles = set[str]()
    for index, (value, (line, fields)) in enumerate(zip(values, batch, strict=True)):
        document = None
        try:
            value = value if text.column else text.join(fields, roles)
            document = _as_utf8(value)
            if document is None:
                _check_absence(fields, text, where, line)
        except UnicodeError as error:
            if reading.strict:
                raise ByteSpanError(f"{where(line)}{_describe(error, label)} {ERRORS_ADVICE}") from None
            document = reading.mend(value or "", "records")
            if document is None:
                skipped.append(index)
        except (TypeError, RecursionError) as error:
            if reading.strict:
                raise ByteSpanError(
                    f"{where(line)}: {label!r} holds {error}, and it must be a string. Mend the record, name another "
                    f'field with {OPTION}, or leave it out with errors="skip" (--errors skip).'
                ) from None
            reading.skip("records")
            skipped.append(index)
        if document and len(document) > TABLE_BYTES:
            check_document_size(len(document), where(line))
        documents.append(document)
    reading.note_roles(roles)
    return pa.array(documents, pa.binary()).view(pa.string()), skipped


def _as_utf8(value: object) -> bytes | None:
    """Raises UnicodeError for damaged text, and TypeError, with the name of the type, for a value that is not text."""
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, bytes):
        return value.decode().encode()
    if not is_missing(value):
        raise TypeError(type(value).__name__)
    return None


def _describe(error: Any, label: str) -> str:
    if isinstance(error, UnicodeDecodeError):
        return (
            f" is not valid UTF-8 at byte {error.start} of {label!r} "
            f"({error.object[error.start : error.start + 3].hex(' ')}). Convert the text to UTF-8."
        )
    return (
        f" has a lone surrogate at position {error.start} of {label!r} ({error.object[error.start]!a}), "
        "which is half of a character. Remove it, or restore its other half."
    )


def _check_absence(fields: Mapping[str, Any], text: TextFields, where: Where, line: int) -> None:
    """A record with no text is an empty row, unless it seems to have its text under another name."""
    other = next((key for key in fields if normal_name(key) in TEXT_NAMES and fields[key]), None)
    if other and not any(find_column(root, fields) for root in text.roots):
        raise ByteSpanError(
            f"{where(line)}: this record has {other!r} but no {text.roots[0]!r}. "
            f"Give the text the same name in every record, or give both names to {OPTION}."
        )


def _array(batch: list[Record], name: str, where: Where) -> pa.Array:
    """JSON lets a field change its type from record to record. Such a field is kept, as JSON text."""
    values = _values(batch, name)
    for (line, _), value in zip(batch, values, strict=True):
        if isinstance(value, dict | list) and _is_too_deep(value, MAX_NESTING):
            raise ByteSpanError(
                f"{where(line)}: {name!r} is nested more than {MAX_NESTING} levels deep, which is the limit for a "
                "field that is copied. Remove the field, or store it as a string."
            )
    try:
        return pa.array(values)
    except _UNFIT:
        return as_json_text(values)


def _is_too_deep(value: dict[str, Any] | list[Any], levels: int) -> bool:
    if isinstance(value, list) and value and isinstance(value[0], float):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_too_deep(item, levels - 1) for item in items if isinstance(item, dict | list))


def as_json_text(values: list[Any]) -> pa.Array:
    texts = []
    for value in values:
        if not isinstance(value, str | None):
            value = json.dumps(value, ensure_ascii=False, default=str)
        texts.append(value and value.encode(errors="backslashreplace").decode())
    return pa.array(texts, pa.string())


def widen(schema: pa.Schema, other: pa.Schema) -> pa.Schema:
    """The schema that holds both. A column whose types have nothing in common becomes text."""
    fields = {field.name: field for field in schema}
    for field in other:
        name = find_column(field.name, [name for name in schema.names if name == field.name or name not in other.names])
        if name is None:
            fields[field.name] = field.with_nullable(True)
        elif fields[name].type != field.type:
            try:
                pair = [pa.schema([fields[name]]), pa.schema([field.with_name(name)])]
                fields[name] = pa.unify_schemas(pair, promote_options="permissive").field(0)
            except pa.ArrowException:
                fields[name] = pa.field(name, pa.string())
    return pa.schema(fields.values())


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    # Parquet cannot store a struct with no fields, which is what JSON's {} gives.
    schema = pa.schema([field.with_type(pa.string()) if "struct<>" in str(field.type) else field for field in schema])
    columns = []
    for field in schema:
        name = find_column(field.name, [n for n in table.column_names if n == field.name or n not in schema.names])
        columns.append(pa.nulls(table.num_rows, field.type) if name is None else _cast(table[name], field.type))
    return pa.table(columns, schema=schema)


def _cast(column: pa.ChunkedArray, type: pa.DataType) -> pa.ChunkedArray | pa.Array:
    if column.type == type:
        return column
    if type == pa.string():
        return as_json_text(column.to_pylist())
    try:
        return column.cast(type, safe=False)
    except pa.ArrowException:
        return pa.array(column.to_pylist(), type)
