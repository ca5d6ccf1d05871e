"""The rows of frames, batches and Python values, in parts that are Arrow tables or lists of records."""

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, groupby
from typing import Any

import pyarrow as pa

from ..core.errors import ByteSpanError, warn
from .fields import LISTS, TURN_KEYS
from .records import Part, in_batches
from .source import TABLE_BYTES

_FILE_ENDINGS = (".txt", ".md", ".json", ".jsonl", ".csv", ".tsv", ".parquet", ".arrow", ".gz", ".zst", ".zip")
FILES_ADVICE = "Give file names to trainer.train(), or pass read_files(names) in place of the texts."


def is_a(value: Any, module: str, *kinds: str) -> bool:
    """Importing these libraries is slow, and whoever holds one of their objects has already done so."""
    return isinstance(value, tuple(getattr(sys.modules.get(module), kind, ()) for kind in kinds))


def unframed(data: Any) -> Any:
    """A frame as an Arrow table, or as a list of rows if it fits none; a series as a list; all else as it is."""
    if isinstance(data, pa.RecordBatch):
        return pa.table(data)
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return pa.table({"text": data})
    if is_a(data, "polars", "DataFrame", "LazyFrame"):
        return data.lazy().collect().to_arrow()
    if not is_a(data, "pandas", "DataFrame", "Series"):
        return data
    if data.ndim == 2:
        data = data.rename(columns=str)
        if not data.columns.is_unique:
            raise ByteSpanError("Two columns of the frame have the same name. Rename one.")
        try:
            return pa.Table.from_pandas(data, preserve_index=False).replace_schema_metadata()
        except (pa.ArrowException, UnicodeError, OverflowError):
            pass
    values = data.astype(object).where(data.notna(), None)
    return values.to_dict("records") if data.ndim == 2 else values.tolist()


def warn_of_file_names(items: Sequence[Any]) -> None:
    def is_name(item: Any) -> bool:
        if not isinstance(item, str) or len(item) > 1024 or "\n" in item:
            return False
        return os.path.isfile(item) or (" " not in item and item.lower().endswith(_FILE_ENDINGS))

    if items and all(map(is_name, items[:100])):
        warn(f"{items[0]!r} is read as a text, and not as the name of a file. {FILES_ADVICE}")


def _is_batch(item: Mapping[str, Any]) -> bool:
    """Whether a dict holds columns, as from `Dataset.iter`, and is not one row of a chat or of numbers."""
    columns = list(item.values())
    if not all(isinstance(column, LISTS) or getattr(column, "ndim", 0) for column in columns):
        return False
    cells = [cell for column in columns for cell in column[:16]]
    is_turn = [
        not cell.keys().isdisjoint(TURN_KEYS) and not cell.keys().isdisjoint(("role", "from"))
        for cell in cells
        if isinstance(cell, Mapping)
    ]
    holds_rows = any(isinstance(cell, (str, bytes, Mapping, *LISTS)) for cell in cells)
    return len(set(map(len, columns))) == 1 and holds_rows and not any(is_turn)


def rows_of(batch: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    if not all(hasattr(column, "__len__") for column in batch.values()) or len(set(map(len, batch.values()))) > 1:
        raise ByteSpanError(f"The columns {list(batch)} of a batch differ in length. Give each one value a row.")
    columns = [column.tolist() if hasattr(column, "tolist") else column for column in batch.values()]
    return (dict(zip(batch, row, strict=True)) for row in zip(*columns, strict=True))


def _rows_and_tables(items: Iterable[Any]) -> Iterator[Any]:
    are_batches = None
    for item in items:
        if isinstance(item, str):
            yield item
        elif isinstance(item, Mapping):
            are_batches = _is_batch(item) if are_batches is None else are_batches
            yield from rows_of(item) if are_batches else [item]
        elif isinstance(item, os.PathLike):
            raise ByteSpanError(f"Expected texts, but got the path {os.fspath(item)!r}. {FILES_ADVICE}")
        elif isinstance(item := unframed(item), bytes | pa.Table) or not isinstance(item, Iterable):
            yield item
        else:
            yield from item


def parts_of(items: Iterable[Any]) -> Iterator[Part]:
    """Group strings, rows, and batches of either."""
    number = 0
    for are_tables, group in groupby(_rows_and_tables(items), lambda item: isinstance(item, pa.Table)):
        first = next(run := iter(group))
        rows = chain([first], run)
        parts: Iterable[Part]
        if are_tables:
            parts = rows
        elif isinstance(first, Mapping):
            parts = in_batches(enumerate(map(_as_record, rows), number))
        else:
            parts = _string_parts(rows, number)
        for part in parts:
            yield part
            number += len(part)
    if not number:
        yield pa.table({"text": pa.array([], pa.large_string())})


def _as_record(row: Any) -> Mapping[str, Any]:
    return row if isinstance(row, Mapping) else {"text": row}


def _string_parts(rows: Iterable[Any], number: int) -> Iterator[Part]:
    def part() -> Part:
        try:
            return pa.table({"text": pa.array(pending, pa.large_string())})
        except (pa.ArrowException, UnicodeError, TypeError):
            # The slow way names the row that is at fault, or mends it.
            return list(enumerate(map(_as_record, pending), number))

    pending: list[Any] = []
    size = 0
    for row in rows:
        pending.append(row)
        if (size := size + 16 + (len(row) if isinstance(row, str) else 1024)) >= TABLE_BYTES:
            yield part()
            pending, size, number = [], 0, number + len(pending)
    if pending:
        yield part()
