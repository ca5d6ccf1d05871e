"""A corpus that is written out again: as a checked `Dataset`, or as the paper's three disjoint subsets."""

import atexit
import hashlib
import math
import os
import shutil
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.errors import ByteSpanError, check_integer, warn
from ..core.progress import SILENT, Progress
from .batches import group_labels, text_buffers
from .fields import TextColumn, group_column, require_text
from .inputs import Corpus, as_source
from .reading import ErrorHandling
from .records import conform, widen
from .source import Rows, Source, repeatable, writing_scratch
from .splits import training_split

if TYPE_CHECKING:
    from datasets import Dataset, DatasetDict

SUBSETS = ("model", "tokenizer", "evaluation")

_IN_MEMORY_BYTES = 64 << 20


def split_corpus(
    dataset: Corpus,
    *,
    max_bytes: int | Mapping[str, int] | None = None,
    balance_by: str | None = None,
    text_column: TextColumn = None,
    errors: ErrorHandling = "strict",
    seed: int = 0,
) -> "DatasetDict":
    """Deal documents into three equal subsets, as the paper does.

    Copies of one text never land in two subsets, empty rows are left out, and the deal does not depend on row order.

    Args:
        dataset: A Dataset or any iterable of strings. A stream is read to its end: limit a huge one with `take`.
        max_bytes: The most text that each subset may hold. With `balance_by` it applies to each group, and may be
            a dict by group, which leaves out the groups that it does not name.
        balance_by: A column, such as "language", each of whose groups is dealt evenly.
        text_column, errors: As in `read_files`. Unless it is strict, the rows are copied, with their text named "text".
        seed: Chooses another deal.

    Returns:
        The splits "model", "tokenizer" and "evaluation".

    Raises:
        ByteSpanError: If fewer than three different documents fit.

    >>> split_corpus([f"Document {number}" for number in range(9)], max_bytes=20).num_rows
    {'model': 2, 'tokenizer': 2, 'evaluation': 2}
    """
    from datasets import Dataset, DatasetDict

    check_integer("seed", seed, 0, 2**64 - 1)
    if isinstance(max_bytes, Mapping):
        if balance_by is None:
            raise ByteSpanError("max_bytes is given by group, so balance_by must name the column of groups.")
        max_bytes = {str(group): check_integer("max_bytes", size, 0) for group, size in max_bytes.items()}
    elif max_bytes is not None:
        check_integer("max_bytes", max_bytes, 1)

    if isinstance(dataset, DatasetDict) and ("train" in dataset or len(dataset) == 1):
        dataset = training_split(dataset)
    with repeatable(as_source(dataset, text_column, errors)) as source:
        documents = _documents(source, group_column(source.columns, balance_by), seed)
        rows_to_deal: Dataset = dataset
        if not isinstance(dataset, Dataset) or errors != "strict":
            found = check_corpus(source)
            rows_to_deal = build_dataset((rows.table for rows in found.read()), with_features(found.schema, {}))

    dealt = _deal(documents, _budgets(max_bytes, {group for _, group, _, _ in documents}))
    if not all(dealt):
        raise ByteSpanError("Fewer than three different documents fit. Give more documents, or a larger max_bytes.")
    return DatasetDict({name: rows_to_deal.select(sorted(rows)) for name, rows in zip(SUBSETS, dealt, strict=True)})


def _documents(source: Source, column: str | None, seed: int) -> list[tuple[bytes, str, int, int]]:
    """Each document's hash, group, size and row, in the order of the hashes."""
    documents = []
    first_row = 0
    salt = int(seed).to_bytes(8, "little")
    for rows in source.read(list(dict.fromkeys(["text", column or "text"]))):
        data, offsets = text_buffers(rows)
        filled = np.flatnonzero(np.diff(offsets))
        labels, indices = group_labels(rows, column, filled) if column else ([""], np.zeros_like(filled))
        bounds = list(pairwise(offsets.tolist()))
        for row, index in zip(filled.tolist(), indices.tolist(), strict=True):
            text = data[slice(*bounds[row])]
            digest = hashlib.blake2b(text.data, digest_size=8, salt=salt).digest()
            documents.append((digest, labels[index], len(text), first_row + row))
        first_row += rows.table.num_rows
    return sorted(documents)


def _budgets(max_bytes: int | Mapping[str, int] | None, groups: set[str]) -> Mapping[str, float]:
    if not isinstance(max_bytes, Mapping):
        return dict.fromkeys(groups, math.inf if max_bytes is None else max_bytes)
    absent = sorted(max_bytes.keys() - groups)
    if absent:
        warn(f"max_bytes names groups that have no documents: {', '.join(absent)}.")
    return max_bytes


def _deal(documents: list[tuple[bytes, str, int, int]], budgets: Mapping[str, float]) -> list[list[int]]:
    """Each document goes to the subset with the least of its group so far, and a copy follows the one before it."""
    dealt: list[list[int]] = [[] for _ in SUBSETS]
    sizes: dict[str, list[int]] = defaultdict(lambda: [0] * len(SUBSETS))
    last_dealt, subset = b"", 0
    for digest, group, size, row in documents:
        if digest != last_dealt:
            subset = min(range(len(SUBSETS)), key=lambda index: (sizes[group][index], len(dealt[index])))
        if sizes[group][subset] + size <= budgets.get(group, 0):
            sizes[group][subset] += size
            dealt[subset].append(row)
            last_dealt = digest
    return dealt


@dataclass(frozen=True)
class CheckedCorpus:
    """A repeatable source, its size, and one schema that fits all of its tables."""

    source: Source
    schema: pa.Schema
    rows: int
    empty_rows: int
    bytes: int
    digest: str | None
    # The size of the longest document, and where it is.
    longest: tuple[int, str]

    def read(self) -> Iterator[Rows]:
        for rows in self.source.read():
            yield replace(rows, table=conform(rows.table, self.schema))


def check_corpus(source: Source, *, digest: bool = False, progress: Progress = SILENT) -> CheckedCorpus:
    """With `digest`, also hash every column, in a way that does not depend on how rows are grouped into tables."""
    require_text(source.columns)
    schema = pa.schema([(name, pa.null()) for name in source.columns])
    hashes: dict[tuple[str, int], Any] = defaultdict(hashlib.sha256)
    count = empty = size = 0
    longest = 0, ""
    with progress.stage("Checking", source.total_bytes) as advance:
        for rows in source.read():
            data, offsets = text_buffers(rows)
            schema = widen(schema, rows.table.schema)
            count += rows.table.num_rows
            empty += int(np.count_nonzero(np.diff(offsets) == 0))
            size += len(data)
            if len(data) > longest[0]:
                sizes = np.diff(offsets)
                longest = max(longest, (int(sizes.max()), rows.where(int(sizes.argmax()))))
            for name in rows.table.column_names if digest else ():
                parts = (data, np.diff(offsets)) if name == "text" else _content(rows.table[name])
                for index, part in enumerate(parts):
                    hashes[name, index].update(part)
            advance(rows.input_bytes)
    whole = hashlib.sha256(repr([(key, hashes[key].hexdigest()) for key in sorted(hashes)]).encode()).hexdigest()
    return CheckedCorpus(
        source, conform(schema.empty_table(), schema).schema, count, empty, size, whole if digest else None, longest
    )


def _content(column: pa.ChunkedArray) -> Iterator[Any]:
    while pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        yield pc.list_value_length(column).fill_null(-1).to_numpy()
        column = pc.list_flatten(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_temporal(column.type):
        yield column.is_null().to_numpy()
        yield column.drop_null().to_numpy().tobytes()
    else:
        yield "".join(f"{value!r}," for value in column.to_pylist()).encode()


def with_features(schema: pa.Schema, known: Mapping[str, Any]) -> pa.Schema:
    """The schema as `datasets` would store it, keeping the known columns' features, such as a ClassLabel's names."""
    from datasets import Features

    try:
        inferred = Features.from_arrow_schema(pa.schema(field for field in schema if field.name not in known))
    except ValueError as error:
        raise ByteSpanError(f"A Dataset cannot hold one of the columns: {error} Remove that column.") from error
    return Features({name: known[name] if name in known else inferred[name] for name in schema.names}).arrow_schema


def build_dataset(tables: Iterable[pa.Table], schema: pa.Schema, info: Any = None, split: Any = None) -> "Dataset":
    """A small result is held in memory. A large one is mapped from a temporary file that lasts until Python exits."""
    from datasets import Dataset

    # Without a fingerprint, `datasets` would hash the whole table.
    fingerprint = uuid.uuid4().hex[:16]
    remaining = (table.cast(schema) for table in tables)
    held, size = [], 0
    for table in remaining:
        held.append(table)
        size += table.nbytes
        if size > _IN_MEMORY_BYTES:
            break
    else:
        return Dataset(pa.concat_tables(held or [schema.empty_table()]), info, split, fingerprint=fingerprint)

    path = os.path.join(_lasting_folder(), f"bytespan-{fingerprint}.arrow")
    try:
        with pa.OSFile(path, "wb") as file, pa.ipc.new_stream(file, schema) as writer:
            for table in chain(held, remaining):
                with writing_scratch():
                    writer.write_table(table)
    except BaseException:
        with suppress(OSError):
            os.remove(path)
        raise
    return Dataset.from_file(path, info, split)


@cache
def _lasting_folder() -> str:
    folder = tempfile.mkdtemp(prefix="bytespan-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
