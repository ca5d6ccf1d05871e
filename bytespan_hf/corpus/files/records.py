"""Records of Python values, as JSON and CSV give them, become Arrow tables."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa

from ...core.errors import ByteSpanError
from ..columns import find_column, fold
from ..source import TABLE_BYTES
from .sizes import check_document_size

# The line on which a record starts, and its fields.
Record = tuple[int, dict[str, Any]]
_MAX_ROWS = 1 << 14
# A record with no text is an empty row, unless it seems to have its text under one of these names.
_TEXT_NAMES = ("text", "content", "contents", "body", "document", "sentence")
_NUMBER = re.compile(r"\s*[-+]?\d[\d.,]*\s*")
_UNFIT = (pa.ArrowException, OverflowError, UnicodeError, TypeError, RecursionError)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def in_batches(records: Iterable[Record], limit: int = TABLE_BYTES) -> Iterator[list[Record]]:
    batch, size = [], 0
    for record in records:
        batch.append(record)
        # A list counts several times over, as each of its Python numbers takes 32 bytes.
        for value in record[1].values():
            size += len(value) if isinstance(value, str) else 4 * len(value) if isinstance(value, list) else 8
        if size >= limit or len(batch) == _MAX_ROWS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def field_names(batch: list[Record], file: str) -> list[str]:
    """The fields of these records, each as first spelled. Two spellings are one field unless a record has both."""
    names: list[str] = []
    first_lines: dict[tuple[str, ...], int] = {}
    for line, fields in batch:
        first_lines.setdefault(tuple(fields), line)
    for keys, line in first_lines.items():
        for key in keys:
            if re.search(r"[\ud800-\udfff]", key):
                raise ByteSpanError(f"{file}, line {line}: the name {key!a} has a lone surrogate. Rename the field.")
            known = find_column(key, names)
            if known is None or (known != key and known in keys):
                names.append(key)
    return names


def text_fields(batch: list[Record], names: list[str]) -> list[str]:
    """The fields that could be the text. Numbers in strings do not count, since CSV has nothing else."""
    strings = {name: [value for value in _values(batch, name) if isinstance(value, str)] for name in names}
    wordy = [name for name, values in strings.items() if any(value and not is_number(value) for value in values)]
    return wordy or [name for name, values in strings.items() if values]


def _values(batch: list[Record], name: str) -> list[Any]:
    return [fields[name] if name in fields else fields.get(find_column(name, fields) or name) for _, fields in batch]


def to_table(batch: list[Record], columns: Mapping[str, str], name: str) -> pa.Table:
    """`columns` maps each name in the table to the field that fills it."""
    arrays = {}
    for column, field in columns.items():
        values = _values(batch, field)
        arrays[column] = _text_array(values, batch, field, name) if column == "text" else _array(values)
    return pa.table(arrays)


def _text_array(values: list[Any], batch: list[Record], field: str, name: str) -> pa.Array:
    encoded: list[bytes | None] = []
    for value, (line, fields) in zip(values, batch, strict=True):
        if isinstance(value, str):
            try:
                encoded.append(data := value.encode())
            except UnicodeEncodeError as error:
                raise ByteSpanError(
                    f"{name}, line {line}: character {error.start} of {field!r} is a lone surrogate "
                    f"({value[error.start]!a}), which is half of a character. Remove it, or restore its other half."
                ) from None
            if len(data) > TABLE_BYTES:
                check_document_size(len(data), f"{name}, line {line}")
        # Python's own writer spells a missing value of pandas as NaN.
        elif value is None or value != value:
            other = next((key for key in fields if fold(key) in _TEXT_NAMES and fields[key]), None)
            if other and find_column(field, fields) is None:
                raise ByteSpanError(
                    f"{name}, line {line}: this record has {other!r} but no {field!r}. "
                    "Give the text the same name in every record of a file."
                )
            encoded.append(None)
        else:
            raise ByteSpanError(
                f"{name}, line {line}: {field!r} holds {type(value).__name__}, not a string. "
                "Mend the record, or name another column with --text-column."
            )
    return pa.array(encoded, pa.binary()).view(pa.string())


def _array(values: list[Any]) -> pa.Array:
    """JSON lets a field change its type from record to record. Such a field is kept, as JSON text."""
    try:
        return pa.array(values)
    except _UNFIT:
        return as_json_text(values)


def as_json_text(values: list[Any]) -> pa.Array:
    texts = [v if v is None or isinstance(v, str) else json.dumps(v, ensure_ascii=False, default=str) for v in values]
    return pa.array([text and text.encode(errors="backslashreplace").decode() for text in texts], pa.string())
