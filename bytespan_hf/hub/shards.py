"""A stats dataset, in memory, streamed or on disk, as a series of Parquet files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
from datasets.table import embed_table_storage, table_cast

from ..cards.record import new_record
from ..core.errors import ByteSpanError
from ..corpus.files.folders import splits_named
from ..corpus.provenance import UNFINISHED, mark_schema, read_provenance

# Before compression. Only one shard at a time is on the local disk.
SHARD_BYTES = 500 << 20
# Streaming fetches a row group at a time.
ROW_GROUP_BYTES = 32 << 20
BATCH_ROWS = 256


@dataclass(frozen=True)
class ParquetFiles:
    """Shards that are sent as they are."""

    paths: list[Path]
    schema: pa.Schema


def open_stats(path: Path) -> Any:
    """The dataset at this path, or None if it does not look like one."""
    if (path / UNFINISHED).exists():
        raise ByteSpanError(f"{path} is only partly scored. Run the same `bytespan score` command again to finish it.")
    if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        try:
            return datasets.load_from_disk(str(path))
        except (OSError, ValueError, KeyError) as error:
            raise ByteSpanError(f"{path} is not a whole saved dataset ({error}). Save it again.") from error
    candidates = path.iterdir() if path.is_dir() else [path]
    paths = sorted((p for p in candidates if p.suffix.lower() == ".parquet" and p.name[0] != "."), key=_natural_order)
    if not paths:
        return None
    if len(named := {name for file in paths for name in splits_named(file.stem)}) > 1:
        raise ByteSpanError(
            f"{path} seems to hold the splits {sorted(named)}, which would be mixed. Push each one's file or folder "
            "with split= (--split), or push a DatasetDict."
        )
    schemas = [_read_schema(file) for file in paths]
    for file, schema in zip(paths, schemas, strict=True):
        if not schema.equals(schemas[0]):
            raise ByteSpanError(f"{file} and {paths[0].name} differ in their columns. Push them to different configs.")
    same_origin = all(read_provenance(schema) == read_provenance(schemas[0]) for schema in schemas)
    return ParquetFiles(paths, schemas[0] if same_origin else mark_schema(schemas[0], {}))


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


def _read_schema(path: Path) -> pa.Schema:
    try:
        return pq.read_schema(path)
    except (pa.ArrowException, OSError) as error:
        raise ByteSpanError(f"{path} is not a whole Parquet file ({error}). Write it again.") from error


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
        """Each file may be overwritten by the next."""
        if isinstance(self._data, ParquetFiles):
            yield from self._data.paths
            return
        schema = mark_schema(self.features.arrow_schema, self.provenance)
        path, groups = scratch / "shard.parquet", self._row_groups(schema)
        for first in groups:
            written = 0
            with pq.ParquetWriter(path, schema, compression="zstd", write_page_index=True) as writer:
                for group in chain([first], groups):
                    writer.write_table(group)
                    if (written := written + group.nbytes) >= SHARD_BYTES:
                        break
            yield path

    def _row_groups(self, schema: pa.Schema) -> Iterator[pa.Table]:
        waiting, size = [], 0
        for table in self._tables:
            # An image or audio column may hold local paths, which become the files' content.
            waiting.append(embed_table_storage(table_cast(table, schema)))
            if (size := size + table.nbytes) >= ROW_GROUP_BYTES:
                yield pa.concat_tables(waiting)
                waiting, size = [], 0
        if waiting:
            yield pa.concat_tables(waiting)


def _holds_signal(column: pa.DataType) -> bool:
    is_list = pa.types.is_list(column) or pa.types.is_large_list(column) or pa.types.is_fixed_size_list(column)
    return is_list and pa.types.is_floating(column.value_type)
