"""A stats dataset, in memory, streamed or on disk, as a series of Parquet files."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import datasets
import pyarrow as pa
import pyarrow.parquet as pq

# No public name does this without pushing or saving the whole dataset.
from datasets.table import embed_table_storage

from ..cards.record import new_record
from ..core.errors import ByteSpanError
from ..corpus.provenance import mark_schema, read_provenance
from .folders import ParquetFiles

# Before compression.
SHARD_BYTES = 500 << 20
# Streaming fetches a row group at a time.
ROW_GROUP_BYTES = 32 << 20
BATCH_ROWS = 256


class Split:
    """One split to be pushed. Making one reads no more than its first rows, and refuses what is not a stats dataset."""

    def __init__(self, name: str, data: Any) -> None:
        self.name, self._data = name, data
        if isinstance(data, ParquetFiles):
            self.features = datasets.Features.from_arrow_schema(data.schema)
            origin, empty = data.schema, not any(pq.read_metadata(path).num_rows for path in data.paths)
        else:
            tables = data.with_format("arrow").iter(BATCH_ROWS)
            first = next(tables, None)
            origin, empty = data, first is None
            if first is not None:
                self._tables = chain([first], tables)
                self.features = data.features or datasets.Features.from_arrow_schema(first.schema)
        if empty:
            raise ByteSpanError(f"The split {name!r} has no rows, so there is nothing to push.")
        signals = [column.name for column in self.features.arrow_schema if _holds_signal(column.type)]
        if not signals:
            raise ByteSpanError(
                f"The dataset has no per-byte signal among its columns {list(self.features)}. Add one with "
                "score_dataset, or send plain text with the dataset's own push_to_hub."
            )
        # Columns may have been dropped or renamed since scoring.
        self.provenance = new_record("dataset", {"data": read_provenance(origin) | {"signals": signals}})["data"]

    def shards(self, scratch: Path) -> Iterator[Path]:
        """Files that are written to `scratch` are the caller's to delete."""
        if isinstance(self._data, ParquetFiles):
            yield from self._data.paths
            return
        schema = mark_schema(self.features.arrow_schema, self.provenance)
        # An image or audio column may hold local paths, which become the files' content.
        groups = _row_groups(embed_table_storage(self._conformed(table, schema)) for table in self._tables)
        for index, first in enumerate(groups):
            path, written = scratch / f"{index}.parquet", 0
            with pq.ParquetWriter(path, schema, compression="zstd", write_page_index=True) as writer:
                for group in chain([first], groups):
                    writer.write_table(group)
                    if (written := written + group.nbytes) >= SHARD_BYTES:
                        break
            yield path

    def _conformed(self, table: pa.Table, schema: pa.Schema) -> pa.Table:
        """A stream that declares no features has each batch's columns guessed afresh."""
        try:
            if extra := set(table.column_names) - set(schema.names):
                raise ValueError(f"{min(extra)!r} is new")
            columns = [table[name] if name in table.column_names else pa.nulls(len(table)) for name in schema.names]
            return pa.table(columns, names=schema.names).cast(schema)
        except (ValueError, pa.ArrowException) as error:
            raise ByteSpanError(
                f"Later rows of the split {self.name!r} do not fit the columns of its first ({error}). "
                "Give the dataset its features, with `cast`."
            ) from error


def _row_groups(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """The same rows in tables of up to ROW_GROUP_BYTES. Only a row that is larger on its own makes a larger one."""
    waiting: list[pa.Table] = []
    room = ROW_GROUP_BYTES
    for table in tables:
        while table.num_rows and table.nbytes > room:
            rows = max(_rows_within(table, room), 0 if waiting else 1)
            yield pa.concat_tables([*waiting, table.slice(0, rows)])
            table, waiting, room = table.slice(rows), [], ROW_GROUP_BYTES
        if table.num_rows:
            waiting.append(table)
            room -= table.nbytes
    if waiting:
        yield pa.concat_tables(waiting)


def _rows_within(table: pa.Table, size: int) -> int:
    return bisect_right(range(1, table.num_rows + 1), size, key=lambda rows: table.slice(0, rows).nbytes)


def _holds_signal(column: pa.DataType) -> bool:
    is_list = pa.types.is_list(column) or pa.types.is_large_list(column) or pa.types.is_fixed_size_list(column)
    return is_list and pa.types.is_floating(column.value_type)
