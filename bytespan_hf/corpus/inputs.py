"""Datasets, frames, tables and iterators as sources."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa

from ..core.errors import ByteSpanError, warn
from .account import Damage, add_accounts
from .batches import signal_columns
from .columns import AUTHORS_SIGNALS, SIGNALS
from .fields import NoTextError, TextColumn, named_fields
from .mapped import page_releaser
from .objects import FILES_ADVICE, is_a, parts_of, rows_of, unframed, warn_of_file_names
from .origin import origin_of
from .records import ColumnMap, Part, in_batches
from .sizes import document_sizes, slices, stored_bytes
from .source import TABLE_BYTES, Rows, Source

# A stats dataset may have ids in place of text, and its other strings are labels.
_IN_PLACE_OF_TEXT = ("input_ids", *SIGNALS, *AUTHORS_SIGNALS)


def as_source(data: Any, text_column: TextColumn = None, errors: str = "strict") -> Source:
    """Wrap a dataset of any kind, a frame, an Arrow table, or strings or rows, singly or in batches."""
    if isinstance(data, Source):
        if text_column or errors != "strict":
            option = "text_column" if text_column else "errors"
            warn(f"{option} has no effect on files that are open. Give it to read_files().")
        return data
    wanted, data = named_fields(text_column), unframed(data)
    if isinstance(data, pa.Table):
        return table_source(data, wanted, errors)
    if is_a(data, "datasets", "DatasetDict", "IterableDatasetDict"):
        return as_source(_training_split(data), wanted, errors)
    if is_a(data, "datasets", "Dataset"):
        return _dataset_source(data, wanted, errors)
    if is_a(data, "datasets", "IterableDataset"):
        return _stream_source(data.with_format("arrow").iter(batch_size=256), wanted, errors, origin_of(data))
    if is_a(data, "ray.data", "Dataset"):
        from .cluster import RayDataset

        return RayDataset(data, wanted, errors)
    if isinstance(data, str | bytes | os.PathLike | Mapping) or not isinstance(data, Iterable):
        raise ByteSpanError(
            f"Expected a Dataset or an iterable of strings, but got {type(data).__name__}. "
            f"Put one text in a list, or use Dataset.from_dict() on columns. {FILES_ADVICE}"
        )
    if isinstance(data, list | tuple):
        warn_of_file_names(data)
        return _list_source(data, wanted, errors)
    return _stream_source(parts_of(data), wanted, errors, {})


def _training_split(splits: Mapping[str, Any]) -> Any:
    # Never all of the splits: evaluation data must not shape a vocabulary.
    if "train" in splits:
        return splits["train"]
    if len(splits) == 1:
        return next(iter(splits.values()))
    raise ByteSpanError(f'There is no "train" split, only {list(splits)}. Pass the one to use, as dataset["name"].')


def table_source(table: pa.Table, wanted: Sequence[str] = (), errors: str = "strict") -> "NamedColumns":
    return NamedColumns(table, lambda _: [table], wanted, errors, origin_of(table.schema)).sized(len(table), table)


def _list_source(items: Sequence[Any], wanted: Sequence[str], errors: str) -> Source:
    source = NamedColumns(next(parts_of(items[:128])), lambda _: parts_of(items), wanted, errors, {})
    if items and isinstance(items[0], str) and all(item is None or isinstance(item, str) for item in items):
        source.num_rows, source.total_bytes = len(items), sum(map(len, filter(None, items)))
    return source


def _stream_source(parts: Iterator[Part], wanted: Sequence[str], errors: str, origin: dict[str, Any]) -> Source:
    if (first := next(parts, None)) is None:
        raise ByteSpanError("The corpus is empty: the stream gave no rows. Has it already been read?")
    stream = chain([first], parts)
    source = NamedColumns(first, lambda _: stream, wanted, errors, origin)
    source.repeatable = False
    return source


def _dataset_source(dataset: Any, wanted: Sequence[str], errors: str) -> Source:
    def transformed(needed: list[str]) -> Iterator[Part]:
        return in_batches(enumerate(row for batch in dataset.iter(64) for row in rows_of(batch)))

    if dataset.format["type"] == "custom" and len(dataset):
        with suppress(NoTextError):
            source = NamedColumns(next(transformed([])), transformed, wanted, errors, origin_of(dataset))
            # A transform may be random, and two passes must see the same text.
            source.num_rows, source.repeatable = len(dataset), False
            if "text" in source.columns or signal_columns(source.columns):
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


def _row(number: int) -> str:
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
        self._parts, self._damage, self.origin = parts, Damage(errors), origin
        self._map = ColumnMap.find(first, wanted, "The data", _row, _IN_PLACE_OF_TEXT)
        self.stored, self.columns = self._map.stored, list(self._map.stored)

    def sized(self, num_rows: int, sample: pa.Table) -> "NamedColumns":
        size = stored_bytes(sample.select(self._map.text.roots) if self._map.text else sample)
        self.num_rows, self.total_bytes = num_rows, size * num_rows // max(1, len(sample))
        return self

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        chosen = self._map if columns is None else self._map.select(columns, "The data")
        needed, damage = chosen.needed, Damage(self._damage.errors)
        self._damage, row = damage, 0
        for whole in self._parts(needed):
            if isinstance(whole, pa.Table) and (missing := set(needed) - set(whole.column_names)):
                raise ByteSpanError(f"row {row} lacks {sorted(missing)}. Give every row the same columns.")
            for part in slices(whole.select(needed), TABLE_BYTES) if isinstance(whole, pa.Table) else [whole]:
                table = chosen.table(part, damage, _row, row)
                size = stored_bytes(table["text"] if chosen.text else table)
                if self.total_bytes is not None and self.num_rows:
                    before, after = (self.total_bytes * end // self.num_rows for end in (row, row + len(part)))
                    size = after - before
                yield Rows(table, row, None, size)
                row += len(part)

    def named(self, table: pa.Table, first_row: int) -> pa.Table:
        """Other rows of the same kind, as this source would present them."""
        return self._map.table(table, self._damage, _row, first_row)

    def provenance(self) -> dict[str, Any]:
        fields = self._map.text.account if self._map.text else {}
        # Nothing was chosen if "text" is all the text that there is.
        account = add_accounts({} if add_accounts(fields) == {"fields": ["text"]} else fields, self._damage.account)
        return self.origin | ({"reading": account} if account else {})


class RaySource(Source):
    """A corpus whose `blocks` a Ray cluster can work on. `read` streams it through this process."""

    # Whether reading it runs a model, which should then happen only once.
    is_scored_lazily = False

    def blocks(self, columns: Sequence[str]) -> Any:
        raise NotImplementedError
