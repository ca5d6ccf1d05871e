"""Datasets, frames, tables and iterators as sources."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa

from ..core.errors import ByteSpanError
from .account import Damage, add_accounts
from .batches import signal_columns
from .columns import find_column, with_text_named
from .fields import NoTextError, TextColumn, TextFields, find_fields, named_fields
from .mapped import page_releaser
from .objects import FILES_ADVICE, Part, is_a, parts_of, rows_of, unframed, warn_of_file_names
from .origin import origin_of
from .records import field_names, first_records, in_batches, to_table, with_text
from .source import TABLE_BYTES, Rows, Source


def as_source(data: Any, text_column: TextColumn = None, errors: str = "strict") -> Source:
    """Wrap a dataset of any kind, a frame, an Arrow table, or strings or rows, singly or in batches."""
    if isinstance(data, Source):
        if text_column:
            warnings.warn("text_column has no effect on files that are open. Give it to read_files().", stacklevel=3)
        return data
    wanted, data = named_fields(text_column), unframed(data)
    if isinstance(data, pa.Table):
        return _TableSource(data, wanted, errors)
    if is_a(data, "datasets", "DatasetDict", "IterableDatasetDict"):
        return as_source(_training_split(data), wanted, errors)
    if is_a(data, "datasets", "Dataset"):
        return _dataset_source(data, wanted, errors)
    if is_a(data, "datasets", "IterableDataset"):
        return _StreamSource(data.with_format("arrow").iter(batch_size=256), wanted, errors, origin_of(data))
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
        return _ListSource(data, wanted, errors)
    return _StreamSource(parts_of(data), wanted, errors, {})


def _training_split(splits: Mapping[str, Any]) -> Any:
    # Never all of the splits: evaluation data must not shape a vocabulary.
    if "train" in splits:
        return splits["train"]
    if len(splits) == 1:
        return next(iter(splits.values()))
    raise ByteSpanError(f'There is no "train" split, only {list(splits)}. Pass the one to use, as dataset["name"].')


def _dataset_source(dataset: Any, wanted: Sequence[str], errors: str) -> Source:
    if dataset.format["type"] == "custom" and len(dataset):
        try:
            source = _TransformedSource(dataset, wanted, errors)
            if "text" in source.columns or signal_columns(source.columns):
                return source
        except NoTextError:
            pass
        warnings.warn("The dataset's transform gives no text, so the stored rows are read without it.", stacklevel=4)
    return _DatasetSource(dataset, wanted, errors)


def _row(number: int) -> str:
    return f"row {number}"


class NamedColumns(Source):
    """A source that presents the user's text, wherever it is in a row, as the column "text"."""

    def __init__(self, first: Part, wanted: Sequence[str], errors: str, origin: dict[str, Any]) -> None:
        """`first` holds the first rows."""
        self._damage, self._origin = Damage(errors), origin
        schema = first.schema if isinstance(first, pa.Table) else None
        names = field_names(first, _row) if schema is None else schema.names
        self._text: TextFields | None = None
        # Each column by the name that we give it, with the name that it is stored under.
        self.stored = {name: name for name in names}
        # A stats dataset may have ids in place of text, and its other strings are labels.
        if wanted or find_column("text", names) or not (find_column("input_ids", names) or signal_columns(names)):
            sample = (lambda: [row for _, row in first[:128]]) if schema is None else lambda: first_records(first)
            self._text = find_fields(names, wanted, sample, schema, "The data")
            self.stored = with_text_named(names, self._text.column)
        self.columns = list(self.stored)

    def _needed(self, columns: Sequence[str]) -> list[str]:
        """The stored columns that these are made from."""
        fields = (self._text.roots if name == "text" and self._text else [self.stored[name]] for name in columns)
        return list(dict.fromkeys(chain.from_iterable(fields)))

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        stored = {name: self.stored[name] for name in (self.columns if columns is None else columns)}
        needed, damage = self._needed(list(stored)), Damage(self._damage.errors)
        self._damage, row = damage, 0
        for whole in self._parts(needed):
            if isinstance(whole, pa.Table) and (missing := set(needed) - set(whole.column_names)):
                raise ByteSpanError(f"row {row} lacks {sorted(missing)}. Give every row the same columns.")
            for part in _right_sized(whole.select(needed)) if isinstance(whole, pa.Table) else [whole]:
                if isinstance(part, pa.Table):
                    table = with_text(part, stored, self._text, damage, row, _row)
                else:
                    table = to_table(part, stored, self._text, damage, _row)
                size = table["text"].nbytes if "text" in stored else table.nbytes
                if self.total_bytes is not None and self.num_rows:
                    before, after = (self.total_bytes * end // self.num_rows for end in (row, row + len(part)))
                    size = after - before
                yield Rows(table, row, None, size)
                row += len(part)

    def named(self, table: pa.Table, first_row: int) -> pa.Table:
        """Other rows of the same kind, as this source would present them."""
        return with_text(table, self.stored, self._text, self._damage, first_row, _row)

    def _parts(self, needed: list[str]) -> Iterable[Part]:
        raise NotImplementedError

    def _text_bytes(self, table: Any) -> int:
        return sum(table[name].nbytes for name in self._text.roots) if self._text else int(table.nbytes)

    def provenance(self) -> dict[str, Any]:
        fields = self._text.account if self._text else {}
        # Nothing was chosen if "text" is all the text that there is.
        account = add_accounts({} if add_accounts(fields) == {"fields": ["text"]} else fields, self._damage.account)
        return self._origin | ({"reading": account} if account else {})


def _target_bytes(table: pa.Table) -> int:
    """The size of a table with TABLE_BYTES of text: a list of numbers holds four bytes for each of those."""
    items = [field.type.value_type for field in table.schema if hasattr(field.type, "value_type")]
    return TABLE_BYTES * (1 + 4 * sum(map(pa.types.is_primitive, items)))


def _right_sized(table: pa.Table) -> Iterator[pa.Table]:
    """Halve a table until its parts are small. Slices share the table's memory."""
    if table.num_rows > 1 and table.nbytes > 1.5 * _target_bytes(table):
        yield from _right_sized(table.slice(0, table.num_rows // 2))
        yield from _right_sized(table.slice(table.num_rows // 2))
    elif table.num_rows:
        yield table


class _TableSource(NamedColumns):
    def __init__(self, table: pa.Table, wanted: Sequence[str], errors: str) -> None:
        super().__init__(table, wanted, errors, origin_of(table.schema))
        self._table, self.num_rows, self.total_bytes = table, table.num_rows, self._text_bytes(table)

    def _parts(self, needed: list[str]) -> Iterable[Part]:
        return [self._table]


class _ListSource(NamedColumns):
    def __init__(self, items: Sequence[Any], wanted: Sequence[str], errors: str) -> None:
        super().__init__(next(parts_of(items[:128])), wanted, errors, {})
        self._items = items
        if items and isinstance(items[0], str) and all(item is None or isinstance(item, str) for item in items):
            self.num_rows, self.total_bytes = len(items), sum(map(len, filter(None, items)))

    def _parts(self, needed: list[str]) -> Iterable[Part]:
        return parts_of(self._items)


class _DatasetSource(NamedColumns):
    def __init__(self, dataset: Any, wanted: Sequence[str], errors: str) -> None:
        super().__init__(dataset.with_format("arrow")[:128], wanted, errors, origin_of(dataset))
        self._dataset, self.num_rows = dataset, len(dataset)
        # From a sample, since asking every stored batch for its size takes long.
        rows = range(0, len(dataset), max(1, len(dataset) // 256))
        self.total_bytes = (
            self._text_bytes(dataset.with_format("arrow")[list(rows)]) * len(dataset) // max(1, len(rows))
        )

    def _parts(self, needed: list[str]) -> Iterable[Part]:
        # Indexing, unlike `dataset.data`, follows a shuffle, a selection or a filter.
        view = self._dataset.with_format("arrow", columns=needed)
        release_pages = page_releaser([file["filename"] for file in self._dataset.cache_files])
        start, step = 0, 16
        while start < len(view):
            table = view[start : start + step].select(needed)
            yield table
            size = max(table.nbytes, 1)
            release_pages(size, table.num_rows)
            start += step
            step = max(1, min(4 * step, step * _target_bytes(table) // size))


class _TransformedSource(NamedColumns):
    # A transform may be random, and two passes must see the same text.
    repeatable = False

    def __init__(self, dataset: Any, wanted: Sequence[str], errors: str) -> None:
        self._dataset, self.num_rows = dataset, len(dataset)
        super().__init__(next(self._parts([])), wanted, errors, origin_of(dataset))

    def _parts(self, needed: list[str]) -> Iterator[Part]:
        rows = (row for start in range(0, len(self._dataset), 64) for row in rows_of(self._dataset[start : start + 64]))
        return in_batches(enumerate(rows))


class _StreamSource(NamedColumns):
    """Rows that may be had only once."""

    repeatable = False

    def __init__(self, parts: Iterator[Part], wanted: Sequence[str], errors: str, origin: dict[str, Any]) -> None:
        if (first := next(parts, None)) is None:
            raise ByteSpanError("The corpus is empty: the stream gave no rows. Has it already been read?")
        super().__init__(first, wanted, errors, origin)
        self._stream = chain([first], parts)

    def _parts(self, needed: list[str]) -> Iterable[Part]:
        return self._stream


class RaySource(Source):
    """A corpus whose `blocks` a Ray cluster can work on. `read` streams it through this process."""

    # Whether reading it runs a model, which should then happen only once.
    is_scored_lazily = False

    def blocks(self, columns: Sequence[str]) -> Any:
        raise NotImplementedError
