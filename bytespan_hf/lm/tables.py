"""A corpus that is written out again with all of its columns, which first need one schema."""

import atexit
import hashlib
import os
import shutil
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.libraries import explained
from ..core.output import atomic_file, writing_scratch
from ..core.progress import SILENT, Progress
from ..corpus import Corpus, Rows, text_buffers
from ..corpus.corpus import DOCUMENT
from ..corpus.fields import find_column, require_text
from ..corpus.records import as_json_text

if TYPE_CHECKING:
    from datasets import Dataset

_IN_MEMORY_BYTES = 64 << 20


@dataclass(frozen=True)
class CheckedCorpus:
    """A repeatable corpus, its size, and one schema that fits all of its tables."""

    corpus: Corpus
    # It has the column `DOCUMENT` if any document is several rows.
    schema: pa.Schema
    rows: int
    empty_rows: int
    documents: int
    bytes: int
    # The size of the longest row, and where it is.
    longest: tuple[int, str]
    # A hash of every column, which does not depend on how rows are grouped into tables.
    digest: str

    def read(self) -> Iterator[Rows]:
        for rows in self.corpus.read():
            numbered = replace(rows, documents=rows.numbers).packed()
            yield replace(rows, table=_conform(numbered, self.schema), documents=None)


def check_corpus(corpus: Corpus, *, digest: bool = False, progress: Progress = SILENT) -> CheckedCorpus:
    require_text(corpus.columns)
    schema = pa.schema([(name, pa.null()) for name in corpus.columns])
    hashes: dict[tuple[str, int], Any] = defaultdict(hashlib.sha256)
    count = empty = continuing = size = 0
    longest, kinds = (0, ""), set()
    with progress.stage("Checking", corpus.size) as advance:
        for rows in corpus.read():
            sizes = np.diff(text_buffers(rows)[1])
            schema = _widen(schema, rows.packed().schema)
            kinds.add(tuple(str(field) for field in rows.table.schema if field.name != "text"))
            count += len(sizes)
            size += int(sizes.sum())
            empty += int((sizes == 0).sum())
            continuing += int((rows.numbers < 0).sum())
            if sizes.max(initial=0) > longest[0]:
                longest = int(sizes.max()), rows.where(int(sizes.argmax()))
            if digest:
                _add_to_digest(hashes, rows)
            advance(rows.input_bytes)
    if corpus.parts() or schema.field("text").type == pa.null():
        schema = schema.set(schema.get_field_index("text"), pa.field("text", pa.string()))
    schema = _storable(schema)
    checked = CheckedCorpus(corpus, schema, count, empty, count - empty - continuing, size, longest, digest="")
    # Files whose records differ are hashed as they will be written.
    if digest and len(kinds) > 1 and corpus.parts():
        hashes.clear()
        for rows in checked.read():
            _add_to_digest(hashes, rows)
    whole = hashlib.sha256(repr([(key, hashes[key].hexdigest()) for key in sorted(hashes)]).encode())
    return replace(checked, digest=whole.hexdigest())


def _add_to_digest(hashes: Mapping[tuple[str, int], Any], rows: Rows) -> None:
    data, offsets = text_buffers(rows)
    for name in set(rows.table.column_names) - {DOCUMENT}:
        for index, part in enumerate((data, np.diff(offsets)) if name == "text" else _content(rows.table[name])):
            hashes[name, index].update(part)


def _content(column: pa.ChunkedArray) -> Iterator[Any]:
    while pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        yield pc.list_value_length(column).fill_null(-1).to_numpy()
        column = pc.list_flatten(column)
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_temporal(column.type):
        yield column.is_null().to_numpy()
        yield column.drop_null().to_numpy().tobytes()
    else:
        yield "".join(f"{value!r}," for value in column.to_pylist()).encode()


def _widen(schema: pa.Schema, other: pa.Schema) -> pa.Schema:
    """The schema that holds both. A column whose types have nothing in common becomes text."""
    fields = {field.name: field for field in schema}
    for field in other:
        name = find_column(field.name, [name for name in schema.names if name == field.name or name not in other.names])
        if name is None:
            fields[field.name] = field.with_nullable(True)
        elif fields[name].type != field.type:
            try:
                pair = [pa.schema([fields[name]]), pa.schema([field.with_name(name)])]
                fields[name] = pa.unify_schemas(pair, promote_options="permissive").field(0)
            except pa.ArrowException:
                fields[name] = pa.field(name, pa.string())
    return pa.schema(fields.values())


def _storable(schema: pa.Schema) -> pa.Schema:
    """Parquet cannot store a struct with no fields, which is what JSON's {} gives."""
    return pa.schema(field.with_type(pa.string()) if "struct<>" in str(field.type) else field for field in schema)


def _conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = []
    for field in schema:
        name = find_column(field.name, [n for n in table.column_names if n == field.name or n not in schema.names])
        columns.append(pa.nulls(table.num_rows, field.type) if name is None else _cast(table[name], field.type))
    return pa.table(columns, schema=schema)


def _cast(column: pa.ChunkedArray, type: pa.DataType) -> pa.ChunkedArray | pa.Array:
    if column.type == type:
        return column
    if type == pa.string() and column.type != pa.large_string():
        return as_json_text(column.to_pylist())
    try:
        return column.cast(type, safe=False)
    except pa.ArrowException:
        return pa.array(column.to_pylist(), type)


def with_features(schema: pa.Schema, known: Mapping[str, Any]) -> pa.Schema:
    """The schema as `datasets` would store it, keeping the known columns' features, such as a ClassLabel's names."""
    from datasets import Features

    with explained("A Dataset cannot hold one of the columns", "Remove that column."):
        inferred = Features.from_arrow_schema(pa.schema(field for field in schema if field.name not in known))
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
    with atomic_file(path) as new, pa.OSFile(str(new), "wb") as file, pa.ipc.new_stream(file, schema) as writer:
        for table in chain(held, remaining):
            with writing_scratch():
                writer.write_table(table)
    return Dataset.from_file(path, info, split)


@cache
def _lasting_folder() -> str:
    folder = tempfile.mkdtemp(prefix="bytespan-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
