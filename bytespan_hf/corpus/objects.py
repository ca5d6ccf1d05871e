"""Python objects as sources: datasets, frames, tables, and iterables of strings, rows or batches."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, groupby
from typing import Any

import pyarrow as pa

from ..core.errors import ByteSpanError, empty_corpus, warn
from ..core.libraries import is_instance
from ..core.memory import page_releaser
from ..core.parallel import batched
from .fields import LISTS, NoTextError, check_all_present, is_turn, list_names
from .provenance import add_accounts, origin_of
from .reading import Reading
from .records import ColumnMap, Part, Where, in_batches
from .source import TABLE_BYTES, Rows, Source, document_sizes, split_table, stored_bytes

_FILE_ENDINGS = (".txt", ".md", ".json", ".jsonl", ".csv", ".tsv", ".parquet", ".arrow", ".gz", ".zst", ".zip")
FILES_ADVICE = "Give file names to trainer.train(), or pass read_files(names) in place of the texts."


def table_source(table: pa.Table, wanted: Sequence[str] = (), errors: str = "strict") -> "NamedColumns":
    return NamedColumns(table, lambda _: [table], wanted, errors, origin_of(table.schema)).sized(len(table), table)


def list_source(items: Sequence[Any], wanted: Sequence[str], errors: str) -> "NamedColumns":
    source = NamedColumns(next(parts_of(items[:128])), lambda _: parts_of(items), wanted, errors, {})
    if items and isinstance(items[0], str) and all(item is None or isinstance(item, str) for item in items):
        source.num_rows, source.total_bytes = len(items), sum(map(len, filter(None, items)))
    return source


def stream_source(parts: Iterator[Part], wanted: Sequence[str], errors: str, origin: dict[str, Any]) -> "NamedColumns":
    first = next(parts, None)
    if first is None:
        raise empty_corpus(cause="the stream gave no rows, so it may have already been read")
    stream = chain([first], parts)
    source = NamedColumns(first, lambda _: stream, wanted, errors, origin)
    source.repeatable = False
    return source


def dataset_source(dataset: Any, wanted: Sequence[str], errors: str) -> "NamedColumns":
    def transformed(needed: list[str]) -> Iterator[Part]:
        return in_batches(enumerate(row for batch in dataset.iter(64) for row in rows_of(batch)))

    if dataset.format["type"] == "custom" and len(dataset):
        with suppress(NoTextError):
            source = NamedColumns(next(transformed([])), transformed, wanted, errors, origin_of(dataset))
            # A transform may be random, and two passes must see the same text.
            source.num_rows = len(dataset)
            source.repeatable = False
            if "text" in source.columns or source.signals:
                return source
        warn("The dataset's transform gives no text, so the stored rows are read without it.")
    view = dataset.with_format("arrow")
    source = NamedColumns(view[:128], partial(_stored_tables, dataset), wanted, errors, origin_of(dataset))
    # From a sample, since asking every stored batch for its size takes long.
    return source.sized(len(view), view[list(range(0, len(view), max(1, len(view) // 256)))])


def _stored_tables(dataset: Any, needed: list[str]) -> Iterator[pa.Table]:
    # Indexing, unlike `dataset.data`, follows a shuffle, a selection or a filter.
    view = dataset.with_format("arrow", columns=needed)
    release_pages = page_releaser([file["filename"] for file in dataset.cache_files])
    start, step = 0, 16
    while start < len(view):
        table = view[start : start + step].select(needed)
        yield table
        release_pages(stored_bytes(table), table.num_rows)
        start += step
        step = max(1, min(4 * step, step * TABLE_BYTES // int(document_sizes(table).sum())))


def row_name(number: int) -> str:
    return f"row {number}"


class NamedColumns(Source):
    """A source that presents the user's text, wherever it is in a row, as the column "text"."""

    def __init__(
        self,
        first: Part,
        parts: Callable[[list[str]], Iterable[Part]],
        wanted: Sequence[str],
        errors: str,
        origin: dict[str, Any],
    ) -> None:
        """`first` holds the first rows. `parts` gives all of them, with at least the stored columns asked for."""
        self._parts = parts
        self.reading = Reading(errors)
        self.origin = origin
        self.column_map = ColumnMap.find(first, wanted, "The data", row_name)
        self._schema = first.schema if isinstance(first, pa.Table) else None
        self.columns = list(self.column_map.stored)
        self.signals = self.column_map.signals
        check_all_present(wanted, [self.column_map.text] if self.column_map.text else [], "The data")

    def sized(self, num_rows: int, sample: pa.Table) -> "NamedColumns":
        size = stored_bytes(sample.select(self.column_map.text.roots) if self.column_map.text else sample)
        self.num_rows, self.total_bytes = num_rows, size * num_rows // max(1, len(sample))
        return self

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        chosen = self.column_map if columns is None else self.column_map.select(columns, "The data")
        looked_at = chosen.looked_at(self._schema) if self._schema else chosen.needed
        self.reading.start()
        row = 0
        for whole in self._parts(looked_at):
            parts: Iterable[Part] = [whole]
            if isinstance(whole, pa.Table):
                missing = set(chosen.needed) - set(whole.column_names)
                if missing:
                    raise ByteSpanError(f"row {row} lacks {sorted(missing)}. Give every row the same columns.")
                parts = split_table(
                    whole.select([name for name in looked_at if name in whole.column_names]), TABLE_BYTES
                )
            elif columns is None:
                chosen = chosen.with_fields_of(whole, row_name)
            for part in parts:
                table = checked_table(chosen, part, self.reading, row_name, row)
                size = stored_bytes(table["text"] if chosen.text else table)
                if self.total_bytes is not None and self.num_rows:
                    before, after = (self.total_bytes * end // self.num_rows for end in (row, row + len(part)))
                    size = after - before
                yield Rows(table, row, None, size)
                row += len(part)
        self.reading.finish()

    def provenance(self) -> dict[str, Any]:
        fields = self.column_map.text.account if self.column_map.text else {}
        # Nothing was chosen if "text" is all the text that there is.
        account = add_accounts({} if add_accounts(fields) == {"fields": ["text"]} else fields, self.reading.account())
        return self.origin | ({"reading": account} if account else {})


def checked_table(columns: ColumnMap, part: Part, reading: Reading, where: Where, first_row: int = 0) -> pa.Table:
    table = columns.table(part, reading, where, first_row)
    text = columns.text
    if text:
        reading.check_documents(table, lambda _: list_names(text.account["fields"]))
    return table


def unframed(data: Any) -> Any:
    """A frame as an Arrow table, or as a list of rows if it fits none; a series as a list; all else as it is."""
    if isinstance(data, pa.RecordBatch):
        return pa.table(data)
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return pa.table({"text": data})
    if is_instance(data, "polars", "DataFrame", "LazyFrame"):
        return data.lazy().collect().to_arrow()
    if not is_instance(data, "pandas", "DataFrame", "Series"):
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
    """Whether a dict holds columns, as from `Dataset.iter`, and is not one row of a chat, of words or of numbers."""
    columns = list(item.values())
    if not all(isinstance(column, LISTS) or getattr(column, "ndim", 0) for column in columns):
        return False
    cells = [cell for column in columns for cell in column[:16]]
    holds_rows = any(isinstance(cell, (str, bytes, Mapping, *LISTS)) for cell in cells)
    is_sentence = any(isinstance(word, str) and " " not in word for word in item.get("tokens", ())[:1])
    return len(set(map(len, columns))) == 1 and holds_rows and not is_sentence and not any(map(is_turn, cells))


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
        else:
            item = unframed(item)
            is_batch = isinstance(item, Iterable) and not isinstance(item, bytes | pa.Table)
            yield from item if is_batch else [item]


def parts_of(items: Iterable[Any]) -> Iterator[Part]:
    """Group strings, rows, and batches of either."""
    number = 0
    for are_tables, group in groupby(_rows_and_tables(items), lambda item: isinstance(item, pa.Table)):
        run = iter(group)
        first = next(run)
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


def _string_parts(rows: Iterable[Any], first_row: int) -> Iterator[Part]:
    for batch in batched(rows, lambda row: 16 + (len(row) if isinstance(row, str) else 1024), TABLE_BYTES):
        try:
            part = pa.table({"text": pa.array(batch, pa.large_string())})
        except (pa.ArrowException, UnicodeError, TypeError):
            # As records, the row that is at fault gets named or mended.
            part = list(enumerate(map(_as_record, batch), first_row))
        yield part
        first_row += len(batch)
