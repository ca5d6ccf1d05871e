"""Stored rows, whether in Arrow or in Python values as JSON and CSV give them, become tables with a "text" column."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError
from .account import ERRORS_ADVICE, SURROGATE, Damage
from .columns import find_column, fold, list_names, with_text_named
from .fields import OPTION, TEXT_NAMES, TextFields, find_fields, holds_text, is_missing, string_fields
from .sizes import check_document_size
from .source import TABLE_BYTES

# The line on which a record starts, or its row, and its fields.
Record = tuple[int, Mapping[str, Any]]
# Some consecutive rows.
Part: TypeAlias = pa.Table | list[Record]
# Names such a line or row in a message.
Where = Callable[[int], str]
_MAX_ROWS = 1 << 14
_SAMPLE_ROWS = 128
_UNFIT = (pa.ArrowException, OverflowError, UnicodeError, TypeError, RecursionError)


def in_batches(records: Iterable[Record], limit: int = TABLE_BYTES) -> Iterator[list[Record]]:
    batch, size = [], 0
    for record in records:
        batch.append(record)
        for value in record[1].values():
            size += len(value) if isinstance(value, str) else 8 if isinstance(value, (int, float)) else _size(value)
        if size >= limit or len(batch) == _MAX_ROWS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _size(value: Any, depth: int = 0) -> int:
    if isinstance(value, str | bytes):
        return len(value)
    if depth < 8 and (isinstance(value, dict) or (isinstance(value, list) and value and type(value[0]) in (dict, str))):
        return sum(_size(item, depth + 1) for item in (value.values() if isinstance(value, dict) else value))
    # A list counts several times over, as each of its Python numbers takes 32 bytes.
    return 4 * len(value) if isinstance(value, list) else getattr(value, "nbytes", 8)


def field_names(batch: list[Record], where: Where) -> list[str]:
    """The fields of these records, each as first spelled. Two spellings are one field unless a record has both."""
    names: list[str] = []
    first_lines: dict[tuple[str, ...], int] = {}
    for line, fields in batch:
        first_lines.setdefault(tuple(fields), line)
    for keys, line in first_lines.items():
        for key in keys:
            if not isinstance(key, str) or SURROGATE.search(key):
                fault = "has a lone surrogate" if isinstance(key, str) else "is not a string"
                raise ByteSpanError(f"{where(line)}: the name {key!a} {fault}. Rename the field.")
            known = find_column(key, names)
            if known is None or (known != key and known in keys):
                names.append(key)
    return names


def _values(batch: list[Record], name: str) -> list[Any]:
    return [fields[name] if name in fields else fields.get(find_column(name, fields) or name) for _, fields in batch]


@dataclass(frozen=True)
class ColumnMap:
    """Each column by the name that we give it, with the name that it is stored under. `text` fills "text"."""

    stored: dict[str, str]
    text: TextFields | None = None

    @classmethod
    def find(
        cls,
        first: Part,
        wanted: Sequence[str],
        subject: str,
        where: Where,
        instead: Iterable[str] = ("input_ids",),
        sample: Callable[[], list[Any]] | None = None,
    ) -> "ColumnMap":
        """With a column from `instead`, the rows need no text. `sample` reads rows, if `first` is only a schema."""
        schema = first.schema if isinstance(first, pa.Table) else None
        names = field_names(first, where) if schema is None else schema.names
        if not wanted and not find_column("text", names) and any(find_column(name, names) for name in instead):
            return cls({name: name for name in names})
        text = find_fields(names, wanted, sample or (lambda: first_records(first)), schema, subject)
        return cls(with_text_named(names, text.column), text)

    def select(self, columns: Sequence[str], subject: str) -> "ColumnMap":
        selected = {}
        for column in columns:
            if (found := find_column(column, self.stored)) is None:
                raise ByteSpanError(
                    f"{subject} has no column {column!r}, only {list_names(list(self.stored))}. "
                    "All of the files need the columns that are used."
                )
            selected[column] = self.stored[found]
        return ColumnMap(selected, self.text if "text" in selected else None)

    @property
    def others(self) -> dict[str, str]:
        return {name: own for name, own in self.stored.items() if name != "text"}

    @property
    def needed(self) -> list[str]:
        """The stored columns that ours are made from."""
        return list(dict.fromkeys([*(self.text.roots if self.text else ()), *self.others.values()]))

    def table(self, part: Part, damage: Damage, where: Where, first_row: int = 0) -> pa.Table:
        """Records carry their numbers, and Arrow's rows count from `first_row`. Sound text in Arrow is not copied."""
        stored, text = part if isinstance(part, pa.Table) else None, self.text
        arrays = {n: _array(_values(part, own)) if stored is None else stored[own] for n, own in self.others.items()}
        skipped: list[int] = []
        if text and text.column and stored is not None and is_sound(stored[text.column]):
            arrays["text"] = stored[text.column]
        elif text:
            if stored is not None:
                part = list(enumerate(to_python(stored.select(text.roots)), first_row))
            arrays["text"], skipped = _text_array(part, text, damage, where)
        table = pa.table({name: arrays[name] for name in self.stored})
        return table.take(np.delete(np.arange(table.num_rows), skipped)) if skipped else table


def is_sound(column: pa.ChunkedArray) -> bool:
    """Whether a column holds nothing but valid UTF-8 and nulls."""
    try:
        is_string = column.type in (pa.string(), pa.large_string())
        column.validate(full=True) if is_string else column.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowException:
        return False
    return True


def first_records(part: Part) -> list[Any]:
    """A sample for `find_fields`."""
    if not isinstance(part, pa.Table):
        return [fields for _, fields in part]
    return to_python(part.select(string_columns(part.schema)).slice(0, _SAMPLE_ROWS))


def string_columns(schema: pa.Schema) -> list[str]:
    return [field.name for field in schema if string_fields(field.type, (field.name,))]


def to_python(table: pa.Table) -> list[dict[str, Any]]:
    columns = []
    for column in table.columns:
        # As bytes only if need be, so that the damage can be named or mended.
        damaged = holds_text(column.type) and not is_sound(column)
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


def _text_array(batch: list[Record], text: TextFields, damage: Damage, where: Where) -> tuple[pa.Array, list[int]]:
    """The documents, and the places of those that are to be left out."""
    label = text.column or ", ".join(map(".".join, text.paths))
    values = _values(batch, text.column) if text.column else [None] * len(batch)
    if all(isinstance(value, str) and len(value) < TABLE_BYTES // 4 for value in values):
        with suppress(UnicodeError):
            return pa.array(values, pa.string()), []
    encoded: list[bytes | None] = []
    skipped = []
    for value, (line, fields) in zip(values, batch, strict=True):
        data = None
        try:
            value = value if text.column else text.join(fields)
            if isinstance(value, str):
                data = value.encode()
            elif isinstance(value, bytes):
                data = value.decode().encode()
            elif not is_missing(value):
                raise TypeError(type(value).__name__)
            else:
                _check_absence(fields, text, where, line)
        except UnicodeError as error:
            if damage.strict:
                raise ByteSpanError(f"{where(line)}{_describe(error, label)} {ERRORS_ADVICE}") from None
            if (data := damage.mend(value or "", "records")) is None:
                skipped.append(len(encoded))
        except (TypeError, RecursionError) as error:
            if damage.strict:
                raise ByteSpanError(
                    f"{where(line)}: {label!r} holds {error}, and it must be a string. "
                    f"Mend the record, name another field with {OPTION}, or leave it out with --errors skip."
                ) from None
            damage.skip("records")
            skipped.append(len(encoded))
        if data and len(data) > TABLE_BYTES:
            check_document_size(len(data), where(line))
        encoded.append(data)
    return pa.array(encoded, pa.binary()).view(pa.string()), skipped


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
    other = next((key for key in fields if fold(key) in TEXT_NAMES and fields[key]), None)
    if other and not any(find_column(root, fields) for root in text.roots):
        raise ByteSpanError(
            f"{where(line)}: this record has {other!r} but no {text.roots[0]!r}. "
            f"Give the text the same name in every record, or give both names to {OPTION}."
        )


def _array(values: list[Any]) -> pa.Array:
    """JSON lets a field change its type from record to record. Such a field is kept, as JSON text."""
    try:
        return pa.array(values)
    except _UNFIT:
        return as_json_text(values)


def as_json_text(values: list[Any]) -> pa.Array:
    texts = [v if v is None or isinstance(v, str) else json.dumps(v, ensure_ascii=False, default=str) for v in values]
    return pa.array([text and text.encode(errors="backslashreplace").decode() for text in texts], pa.string())
