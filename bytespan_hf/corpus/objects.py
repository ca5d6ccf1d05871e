"""Python's objects as a corpus: datasets, frames, tables, iterables of strings, rows or batches, and dicts of those."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, islice
from typing import Any, TypeAlias, cast

import pyarrow as pa

from ..core.errors import ByteSpanError, empty_corpus, warn
from ..core.libraries import is_instance
from ..core.memory import page_releaser
from ..core.parallel import batched
from .corpus import TABLE_BYTES, Columns, Corpus, Rows, documents_of, grouped, row_sizes, stored_bytes
from .fields import (
    LISTS,
    SHAPES,
    TEXT_NAMES,
    NoTextError,
    TextColumn,
    check_all_present,
    is_turn,
    list_names,
    named_fields,
    normal_name,
    real_text,
)
from .origin import Origin, add_accounts, origin_of, stored_origin
from .reading import PassLog, Reading
from .records import ColumnMap, Part, in_batches

# What `read_files` returns; a dataset of any kind, a frame or a table; strings or rows, singly or in batches; or a dict
# of those by label.
CorpusLike: TypeAlias = Corpus | pa.Table | Iterable[Any]
_FILE_NAME = re.compile(r"\S*\.(txt|md|jsonl?|[ct]sv|parquet|arrow|gz|zst|zip)", re.I)
_FILES_ADVICE = "Give file names to trainer.train(), or pass read_files(names) in place of the texts."
USUAL_SPLIT = re.compile(r"train(ing)?|valid(ation)?|dev|val|test(ing)?|eval(uation)?", re.I)


def as_corpus(data: Any, text_column: TextColumn = None, errors: str = "strict") -> Corpus:
    """Of a dataset's splits, it takes the one for training."""
    if isinstance(data, Corpus):
        if text_column or errors != "strict":
            warn(f"{'text_column' if text_column else 'errors'} has no effect on open files. Give it to read_files().")
        return data
    data, make = unframed(data), partial(of_parts, wanted=named_fields(text_column), log=PassLog(Reading(errors)))
    if isinstance(data, pa.Table):
        return make(data, lambda _: [data], stored_origin([data.schema]), stored_bytes(data))
    if is_instance(data, "datasets", "DatasetDict", "IterableDatasetDict"):
        if "train" not in data and len(data) != 1:
            raise ByteSpanError(
                f'There is no "train" split, only {list(data)}. Pass the one to use, as dataset["name"].'
            )
        return as_corpus(data["train"] if "train" in data else next(iter(data.values())), text_column, errors)
    if is_by_label(data):
        _check_are_not_columns(data)
        return grouped({str(label): as_corpus(each, text_column, errors) for label, each in data.items()})
    if is_instance(data, "datasets", "Dataset"):
        return _of_dataset(data, make)
    if is_instance(data, "ray.data", "Dataset"):
        from .cluster import of_ray_dataset

        return of_ray_dataset(data, named_fields(text_column), PassLog(Reading(errors)), of_parts)
    if isinstance(data, str | bytes | os.PathLike | Mapping) or not isinstance(data, Iterable):
        raise ByteSpanError(
            f"Expected a Dataset or an iterable of strings, but got {type(data).__name__}. "
            f"Put one text in a list, or use Dataset.from_dict() on columns. {_FILES_ADVICE}"
        )
    # A look at the first texts of a list would use up any generators or open files in it.
    if isinstance(data, list | tuple) and not any(issubclass(kind, Iterator) for kind in set(map(type, data))):
        if data and all(map(_is_file_name, data[:100])):
            warn(f"{data[0]!r} is read as a text, and not as the name of a file. {_FILES_ADVICE}")
        size = sum(len(item) for item in data if isinstance(item, str)) or None
        return make(next(_parts_of(data[:128])), lambda _: _parts_of(data), Origin(), size)
    is_dataset = is_instance(data, "datasets", "IterableDataset")
    parts = cast(Any, data).with_format("arrow").iter(batch_size=256) if is_dataset else _parts_of(data)
    first = next(parts, None)
    if first is None:
        raise empty_corpus(cause="the stream gave no rows, so it may have already been read")
    stream = chain([first], parts)
    return replace(make(first, lambda _: stream, origin_of(data) if is_dataset else Origin(), None), repeatable=False)


def held_out_corpus(data: CorpusLike, text_column: TextColumn = None, errors: str = "strict") -> Corpus:
    """For text to measure on, where taking the "train" split would be a mistake."""
    if isinstance(data, Mapping) and "train" in data and len(data) > 1:
        raise ByteSpanError(f'The data has the splits {list(data)}. Pass the held-out one, as dataset["name"].')
    return as_corpus(data, text_column, errors)


def of_parts(
    first: Part,
    parts: Callable[[list[str]], Iterable[Part]],
    origin: Origin,
    size: int | None,
    wanted: Sequence[str],
    log: PassLog,
) -> Corpus:
    """`first` holds the first rows. `parts` gives all of them, with at least the stored columns asked for."""
    columns = ColumnMap.find(first, wanted, "The data")
    check_all_present(wanted, [columns.text] if columns.text else [], "The data")

    def read(names: Columns) -> Iterator[Rows]:
        chosen = columns.select(names, "The data")
        looked_at = chosen.looked_at(first.schema) if isinstance(first, pa.Table) else chosen.needed
        narrowed = (_narrowed(part, looked_at, chosen.needed) for part in parts(looked_at))
        yield from chosen.rows(narrowed, log.start(), "row {}".format, None, takes_new_fields=names is None)
        log.finish()

    # Nothing was chosen if "text" is all the text that there is.
    fields = columns.text.account if columns.text and add_accounts(columns.text.account) != {"fields": ["text"]} else {}
    noted = lambda: replace(origin, reading=add_accounts(fields, log.account()))  # noqa: E731
    return Corpus(columns.columns, read, noted, size, signals=columns.signals)


def _narrowed(part: Part, names: list[str], needed: list[str]) -> Part:
    if not isinstance(part, pa.Table):
        return part
    for name in set(needed) & set(names) - set(part.column_names):
        raise ByteSpanError(f"A batch lacks the column {name!r}. Give every row the same columns.")
    return part.select([name for name in names if name in part.column_names])


def _of_dataset(dataset: Any, make: Callable[..., Corpus]) -> Corpus:
    def transformed(needed: list[str]) -> Iterator[Part]:
        return in_batches(enumerate(row for batch in dataset.iter(64) for row in _rows_of(batch)))

    def stored(needed: list[str]) -> Iterator[pa.Table]:
        # Indexing, unlike `dataset.data`, follows a shuffle, a selection or a filter.
        view = dataset.with_format("arrow", columns=needed)
        release_pages = page_releaser([file["filename"] for file in dataset.cache_files])
        start, step = 0, 16
        while start < len(view):
            yield (table := view[start : start + step].select(needed))
            release_pages(stored_bytes(table), table.num_rows)
            start, step = start + step, max(1, min(4 * step, step * TABLE_BYTES // int(row_sizes(table).sum())))

    if dataset.format["type"] == "custom" and len(dataset):
        with suppress(NoTextError):
            corpus = make(next(transformed([])), transformed, origin_of(dataset), None)
            if "text" in corpus.columns or corpus.signals:
                # A transform may be random, and two passes must see the same text.
                return replace(corpus, repeatable=False)
        warn("The dataset's transform gives no text, so the stored rows are read without it.")
    view = dataset.with_format("arrow")
    # From a sample, since asking every stored batch for its size takes long.
    sample = view[list(range(0, len(view), max(1, len(view) // 256)))]
    size = stored_bytes(sample) * len(view) // max(1, len(sample))
    return make(view[:128], stored, _with_roles(origin_of(dataset), view), size)


def _with_roles(origin: Origin, scored: Any) -> Origin:
    """A card on the Hub names no roles. But scoring keeps the chats beside their text, so they are found there."""
    shapes = [name for name in scored.column_names if normal_name(name) in SHAPES]
    if not (origin.lm and shapes and "text" in scored.column_names) or "roles" in origin.reading_for_scoring:
        return origin
    with suppress(NoTextError):
        first_text = documents_of(Rows(scored[:1]))
        chats = as_corpus(scored.select_columns(shapes), errors="skip")
        for rows in chats.read(["text"]):
            # Chats may also have been carried along beside a text of their own.
            if rows.first_row == 0 and not origin.normalizer and documents_of(rows.slice(0, 1)) != first_text:
                return origin
        roles = {key: value for key, value in chats.origin().reading.items() if key.startswith("role")}
        return replace(origin, reading_for_scoring=add_accounts(origin.reading_for_scoring, roles))
    return origin


def is_by_label(data: Any) -> bool:
    """Whether this is a dict of corpora, and neither a dataset's splits nor its columns."""
    if not isinstance(data, Mapping) or not data or hasattr(data, "column_names"):
        return False
    is_text = [normal_name(str(key)) in TEXT_NAMES and not _has_fields(value) for key, value in data.items()]
    return not any(is_text) and not any(USUAL_SPLIT.fullmatch(str(key)) for key in data)


def _has_fields(value: Any) -> bool:
    return hasattr(value, "columns") or hasattr(value, "column_names")


def _check_are_not_columns(data: Mapping[Any, Any]) -> None:
    """Lists of one length may be the columns of a table. If one of them holds labels, they are."""
    are_lists = all(isinstance(each, Collection) and not _has_fields(each) for each in data.values())
    if len(data) < 2 or not are_lists or len(set(map(len, data.values()))) > 1:
        return
    fix = "For columns, give Dataset.from_dict(data). For groups, give each list as iter(texts)."
    for key, column in data.items():
        if isinstance(next(iter(column), ""), Mapping):
            return
        if not real_text((str(key),), list(map(str, islice(column, 1000)))):
            raise ByteSpanError(f"The dict looks like a table's columns, since {key!r} holds labels or numbers. {fix}")
    names = list_names(list(map(str, data)))
    warn(f"{names} are taken for groups of equal weight, but are as long as one another. {fix}")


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


def _is_file_name(item: Any) -> bool:
    return isinstance(item, str) and len(item) < 1024 and bool(_FILE_NAME.fullmatch(item) or os.path.isfile(item))


def _is_batch(item: Mapping[str, Any]) -> bool:
    """Whether a dict holds columns, as from `Dataset.iter`, and is not one row of a chat, of words or of numbers."""
    columns = list(item.values())
    if not all(isinstance(column, LISTS) or getattr(column, "ndim", 0) for column in columns):
        return False
    cells = [cell for column in columns for cell in column[:16]]
    holds_rows = any(isinstance(cell, (str, bytes, Mapping, *LISTS)) for cell in cells)
    is_sentence = any(isinstance(word, str) and " " not in word for word in item.get("tokens", ())[:1])
    return len(set(map(len, columns))) == 1 and holds_rows and not is_sentence and not any(map(is_turn, cells))


def _rows_of(batch: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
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
            yield from _rows_of(item) if are_batches else [item]
        elif isinstance(item, os.PathLike):
            raise ByteSpanError(f"Expected texts, but got the path {os.fspath(item)!r}. {_FILES_ADVICE}")
        else:
            item = unframed(item)
            is_batch = isinstance(item, Iterable) and not isinstance(item, bytes | pa.Table)
            yield from item if is_batch else [item]


def _parts_of(items: Iterable[Any]) -> Iterator[Part]:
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
