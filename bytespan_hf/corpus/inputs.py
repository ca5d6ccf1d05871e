"""Whatever a user passes as a corpus becomes a `Source`."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import pyarrow as pa

from ..core.errors import ByteSpanError, warn
from ..core.libraries import is_instance
from .fields import TextColumn, named_fields
from .mixture import Grouped, ParallelTexts, check_are_not_columns, is_by_label
from .objects import (
    FILES_ADVICE,
    dataset_source,
    list_source,
    parts_of,
    stream_source,
    table_source,
    unframed,
    warn_of_file_names,
)
from .provenance import origin_of
from .source import Source
from .splits import check_is_held_out, training_split

# What `read_files` returns; a dataset of any kind, a frame or a table; strings or rows, singly or in batches; or a dict
# of those by label.
Corpus: TypeAlias = Source | pa.Table | Iterable[Any]


def as_source(data: Any, text_column: TextColumn = None, errors: str = "strict") -> Source:
    """Wrap a dataset of any kind, a frame, an Arrow table, or strings or rows, singly or in batches."""
    if isinstance(data, Source):
        if text_column or errors != "strict":
            option = "text_column" if text_column else "errors"
            warn(f"{option} has no effect on files that are open. Give it to read_files().")
        return data
    wanted = named_fields(text_column)
    data = unframed(data)
    if isinstance(data, pa.Table):
        return table_source(data, wanted, errors)
    if is_instance(data, "datasets", "DatasetDict", "IterableDatasetDict"):
        return as_source(training_split(data), wanted, errors)
    if is_by_label(data):
        check_are_not_columns(data)
        return _by_label(data, wanted, errors)
    if is_instance(data, "datasets", "Dataset"):
        return dataset_source(data, wanted, errors)
    if is_instance(data, "datasets", "IterableDataset"):
        return stream_source(data.with_format("arrow").iter(batch_size=256), wanted, errors, origin_of(data))
    if is_instance(data, "ray.data", "Dataset"):
        from .cluster import RayDataset

        return RayDataset(data, wanted, errors)
    if isinstance(data, str | bytes | os.PathLike | Mapping) or not isinstance(data, Iterable):
        raise ByteSpanError(
            f"Expected a Dataset or an iterable of strings, but got {type(data).__name__}. "
            f"Put one text in a list, or use Dataset.from_dict() on columns. {FILES_ADVICE}"
        )
    # A look at the first texts of a list would use up any generators or open files in it.
    if isinstance(data, list | tuple) and not any(issubclass(kind, Iterator) for kind in set(map(type, data))):
        warn_of_file_names(data)
        return list_source(data, wanted, errors)
    return stream_source(parts_of(data), wanted, errors, {})


def _by_label(data: Mapping[Any, Any], text_column: TextColumn, errors: str) -> Source:
    return Grouped({str(label): as_source(each, text_column, errors) for label, each in data.items()})


def held_out_source(data: Corpus, text_column: TextColumn, errors: str) -> Source:
    check_is_held_out(data)
    return as_source(data, text_column, errors)


def read_parallel_texts(
    data: Any, column: str | None, argument: str, text_column: TextColumn = None, errors: str = "strict"
) -> ParallelTexts:
    """From `{label: texts}`, rows with a column of labels, or files named for their labels. `argument` names them."""
    if isinstance(data, ParallelTexts):
        return data
    source = _by_label(data, text_column, errors) if is_by_label(data) else as_source(data, text_column, errors)
    files = source.by_file_name() if source.columns == ["text"] else None
    return ParallelTexts.read(Grouped(files) if files else source, column, argument)
