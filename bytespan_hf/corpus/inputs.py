"""Datasets, tables and iterators as sources."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa

from ..core.errors import ByteSpanError
from .columns import find_column, with_text_named
from .mapped import page_releaser
from .provenance import read_provenance
from .source import TABLE_BYTES, Rows, Source


def as_source(data: Any, text_column: str | None = None) -> Source:
    """Wrap a Dataset, a DatasetDict, an IterableDataset, an Arrow table, or strings, singly or in lists."""
    if isinstance(data, Source):
        return data
    if isinstance(data, pa.Table):
        return _TableSource(data, text_column)
    # Importing `datasets` is slow, and whoever holds a Dataset has already done so.
    datasets = sys.modules.get("datasets")
    if datasets and isinstance(data, datasets.DatasetDict | datasets.IterableDatasetDict):
        return as_source(_training_split(data), text_column)
    if datasets and isinstance(data, datasets.Dataset):
        return _DatasetSource(data, text_column)
    if datasets and isinstance(data, datasets.IterableDataset):
        tables = data.with_format("arrow").iter(batch_size=256)
        return StreamSource(tables, text_column, _origin(data))
    if "ray.data" in sys.modules and isinstance(data, sys.modules["ray.data"].Dataset):
        return RaySource(data, text_column)
    if isinstance(data, str | bytes | os.PathLike | Mapping) or not isinstance(data, Iterable):
        raise ByteSpanError(
            f"Expected a Dataset or an iterable of strings, but got {type(data).__name__}. "
            "Put one text in a list, give file names to trainer.train(), or use Dataset.from_dict() on columns."
        )
    if isinstance(data, list | tuple):
        return _ListSource(data, text_column)
    return StreamSource(_tables_of(data), text_column)


def _training_split(splits: Mapping[str, Any]) -> Any:
    # Never all of the splits: evaluation data must not shape a vocabulary.
    if "train" in splits:
        return splits["train"]
    if len(splits) == 1:
        return next(iter(splits.values()))
    raise ByteSpanError(f'There is no "train" split, only {list(splits)}. Pass the one to use, as dataset["name"].')


def _origin(dataset: Any) -> dict[str, Any]:
    stored = {key: value for key, value in read_provenance(dataset).items() if key not in ("format_version", "signals")}
    return stored or _hub_origin(dataset)


def _hub_origin(dataset: Any) -> dict[str, Any]:
    """What `load_dataset` notes about a Hub dataset: its files' addresses hold its name."""
    info = getattr(dataset, "info", None)
    addresses = getattr(info, "download_checksums", None) or ()
    names = {match and match[1] for match in (re.match(r"hf://datasets/([^@]+)@", address) for address in addresses)}
    if len(names) != 1 or None in names:
        return {}
    origin = {"dataset": names.pop(), "config": dataset.config_name, "split": dataset.split and str(dataset.split)}
    return {key: value for key, value in origin.items() if value}


def _tables_of(items: Iterable[Any]) -> Iterator[pa.Table]:
    """Group strings, lists of strings or dicts of columns into tables."""
    pending: list[Any] = []
    size = first_row = 0
    for item in items:
        is_batch = not isinstance(item, str | bytes | Mapping) and isinstance(item, Iterable)
        for row in item if is_batch else (item,):
            pending.append(row)
            size += 16 + (len(row) if isinstance(row, str) else 1024)
            if size >= TABLE_BYTES:
                yield _table_of(pending, first_row)
                pending, size, first_row = [], 0, first_row + len(pending)
    if pending or not first_row:
        yield _table_of(pending, first_row)


def _table_of(rows: list[Any], first_row: int) -> pa.Table:
    are_records = bool(rows) and isinstance(rows[0], Mapping)
    try:
        return pa.Table.from_pylist(rows) if are_records else pa.table({"text": pa.array(rows, pa.large_string())})
    except (pa.ArrowException, UnicodeError, TypeError, AttributeError) as error:
        for number, row in enumerate(rows, first_row):
            _check_text(row.get("text") if are_records and isinstance(row, Mapping) else row, number)
        raise ByteSpanError(f"The rows from row {first_row} on do not form a table: {error}") from None


def _check_text(text: Any, number: int) -> None:
    try:
        if isinstance(text, str):
            text.encode()
        elif isinstance(text, bytes):
            text.decode()
        elif text is not None:
            raise ByteSpanError(f"row {number} is of type {type(text).__name__}. Each document must be a string.")
    except UnicodeError as error:
        fault = "a lone surrogate" if isinstance(text, str) else "invalid UTF-8"
        raise ByteSpanError(
            f"row {number} has {fault} at position {getattr(error, 'start', 0)}. "
            "Decode the text with the encoding that it was written in."
        ) from None


class _NamedColumns(Source):
    """A source that presents the user's text column as "text"."""

    def _name_columns(self, names: Sequence[str], text_column: str | None) -> None:
        text = find_column(text_column or "text", names)
        if text is None and text_column is not None:
            raise ByteSpanError(f"There is no column {text_column!r}. The columns are: {', '.join(names)}.")
        self._stored = with_text_named(names, text)
        self.columns = list(self._stored)

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        names = list(self.columns if columns is None else columns)
        stored = [self._stored[name] for name in names]
        first_row = 0
        for table in self._tables(stored):
            if missing := set(stored) - set(table.column_names):
                raise ByteSpanError(f"row {first_row} lacks {sorted(missing)}. Give every row the same columns.")
            for part in _right_sized(table.select(stored).rename_columns(names)):
                yield Rows(part, first_row)
                first_row += part.num_rows

    def _tables(self, stored: list[str]) -> Iterator[pa.Table]:
        raise NotImplementedError


def _target_bytes(table: pa.Table) -> int:
    """The size of a table with TABLE_BYTES of text: a list column holds four bytes for each of those."""
    return TABLE_BYTES * (1 + 4 * sum(hasattr(field.type, "value_type") for field in table.schema))


def _right_sized(table: pa.Table) -> Iterator[pa.Table]:
    """Halve a table until its parts are small. Slices share the table's memory."""
    if table.num_rows > 1 and table.nbytes > 1.5 * _target_bytes(table):
        yield from _right_sized(table.slice(0, table.num_rows // 2))
        yield from _right_sized(table.slice(table.num_rows // 2))
    elif table.num_rows:
        yield table


class _TableSource(_NamedColumns):
    def __init__(self, table: pa.Table, text_column: str | None) -> None:
        self._name_columns(table.column_names, text_column)
        self._table, self.num_rows = table, table.num_rows

    def _tables(self, stored: list[str]) -> Iterator[pa.Table]:
        yield self._table

    def provenance(self) -> dict[str, Any]:
        return _origin(self._table.schema)


class _ListSource(_NamedColumns):
    def __init__(self, items: Sequence[Any], text_column: str | None) -> None:
        self._name_columns(next(_tables_of(items[:1])).column_names, text_column)
        self._items = items
        self.num_rows = len(items) if items and isinstance(items[0], str) else None

    def _tables(self, stored: list[str]) -> Iterator[pa.Table]:
        return _tables_of(self._items)


class _DatasetSource(_NamedColumns):
    def __init__(self, dataset: Any, text_column: str | None) -> None:
        self._name_columns(dataset.column_names, text_column)
        self._dataset, self.num_rows = dataset, len(dataset)

    def _tables(self, stored: list[str]) -> Iterator[pa.Table]:
        # Indexing, unlike `dataset.data`, follows a shuffle, a selection or a filter.
        view = self._dataset.with_format("arrow", columns=stored)
        release_pages = page_releaser([file["filename"] for file in self._dataset.cache_files])
        start, step = 0, 16
        while start < len(view):
            table = view[start : start + step].select(stored)
            yield table
            size = max(table.nbytes, 1)
            release_pages(size, table.num_rows)
            start += step
            step = max(1, min(4 * step, step * _target_bytes(table) // size))

    def provenance(self) -> dict[str, Any]:
        return _origin(self._dataset)


class RaySource(_NamedColumns):
    """A Ray dataset. The cluster can work on its `blocks`; `read` streams them through this process."""

    # Whether reading it runs a model, which should then happen only once.
    is_scored_lazily = False

    def __init__(self, dataset: Any, text_column: str | None = None) -> None:
        self._dataset, self._origin = dataset, getattr(dataset, "bytespan_origin", {})
        self.is_scored_lazily = bool(self._origin)
        self._name_columns(getattr(dataset, "bytespan_columns", None) or dataset.columns() or [], text_column)
        if not self.columns:
            raise ByteSpanError("The corpus is empty: the Ray dataset has no rows.")

    def blocks(self, columns: Sequence[str]) -> Any:
        selected = self._dataset.select_columns([self._stored[name] for name in columns])
        renamed = {self._stored[name]: name for name in columns if self._stored[name] != name}
        return selected.rename_columns(renamed) if renamed else selected

    def _tables(self, stored: list[str]) -> Iterator[pa.Table]:
        return iter(self._dataset.select_columns(stored).iter_batches(batch_size=None, batch_format="pyarrow"))

    def provenance(self) -> dict[str, Any]:
        return dict(self._origin)


class StreamSource(_NamedColumns):
    """Tables that may be had only once."""

    repeatable = False

    def __init__(
        self, tables: Iterable[pa.Table], text_column: str | None = None, origin: dict[str, Any] | None = None
    ) -> None:
        tables = iter(tables)
        first = next(tables, None)
        if first is None:
            raise ByteSpanError("The corpus is empty: the stream gave no rows. Has it already been read?")
        self._name_columns(first.column_names, text_column)
        self._stream, self._origin = chain([first], tables), origin or {}

    def _tables(self, stored: list[str]) -> Iterator[pa.Table]:
        return self._stream

    def provenance(self) -> dict[str, Any]:
        return self._origin
