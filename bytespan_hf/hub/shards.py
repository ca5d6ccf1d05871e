"""A stats dataset, in memory, streamed or on disk, becomes a series of Parquet shards on the Hub."""

import hashlib
import json
import re
import secrets
import tempfile
from bisect import bisect_right
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
from datasets import SplitInfo

# No public name does this without pushing or saving the whole dataset.
from datasets.table import embed_table_storage
from huggingface_hub import CommitOperationAdd

from ..cards.manifest import new_manifest
from ..core.errors import ByteSpanError
from ..core.parallel import batched
from ..corpus.provenance import UNFINISHED, mark_schema, origin_in, read_provenance
from ..corpus.splits import scored_split_folders, split_of_folder, split_of_parquet, splits_mentioned
from .layout import config_folder
from .remote import FOLDER_ENTRIES, EmptyRemote


@dataclass(frozen=True)
class ParquetFiles:
    """Shards that are sent as they are."""

    paths: list[Path]
    schema: pa.Schema


def open_stats(path: Path) -> Any:
    """The dataset at this path, a dict if it has several splits, or None if it does not look like one."""
    if (path / UNFINISHED).exists():
        raise ByteSpanError(f"{path} is only partly scored. Run the same `bytespan score` command again to finish it.")
    if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        try:
            return datasets.load_from_disk(str(path))
        except (OSError, ValueError, KeyError) as error:
            raise ByteSpanError(f"{path} is not a whole saved dataset ({error}). Save it again.") from error
    paths = _parquet_files(path)
    if not paths:
        return {folder.name: open_stats(folder) for folder in scored_split_folders(path)} or None
    named = set().union(*map(splits_mentioned, paths))
    if len(named) > 1:
        raise ByteSpanError(
            f"{path} seems to hold the splits {sorted(named)}, which would be mixed. Push each one's file or folder "
            "with split= (--split), or push a DatasetDict."
        )
    schemas = [_read_schema(file) for file in paths]
    for file, schema in zip(paths, schemas, strict=True):
        if not schema.equals(schemas[0]):
            raise ByteSpanError(f"{file} and {paths[0].name} differ in their columns. Push them to different configs.")
    origin = origin_in(json.dumps(read_provenance(schema)) for schema in schemas)
    return ParquetFiles(paths, mark_schema(schemas[0], origin))


def stored_split(path: Path, dataset: object) -> str | None:
    """The split that what `open_stats` gave for this path is, if anything says so."""
    if isinstance(dataset, ParquetFiles):
        return split_of_parquet(path, dataset.paths[0], read_provenance(dataset.schema).get("split"))
    return split_of_folder(path)


def _parquet_files(path: Path) -> list[Path]:
    candidates = path.iterdir() if path.is_dir() else [path]
    return sorted((p for p in candidates if p.suffix.lower() == ".parquet" and p.name[0] != "."), key=_natural_order)


def _natural_order(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)


def _read_schema(path: Path) -> pa.Schema:
    try:
        return pq.read_schema(path)
    except (pa.ArrowException, OSError) as error:
        raise ByteSpanError(f"{path} is not a whole Parquet file ({error}). Write it again.") from error


# Before compression.
SHARD_BYTES = 500 << 20
# Streaming fetches a row group at a time.
ROW_GROUP_BYTES = 32 << 20
BATCH_ROWS = 256


class Split:
    """One split to be pushed. The constructor reads no more than its first rows, and refuses what has no signal."""

    def __init__(self, name: str, data: Any) -> None:
        self.name, self._data = name, data
        if isinstance(data, ParquetFiles):
            self.features = datasets.Features.from_arrow_schema(data.schema)
            origin = data.schema
            empty = not any(pq.read_metadata(path).num_rows for path in data.paths)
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
        self.provenance = new_manifest("dataset", {"data": read_provenance(origin) | {"signals": signals}})["data"]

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
                    written = written + group.nbytes
                    if written >= SHARD_BYTES:
                        break
            yield path

    def _conformed(self, table: pa.Table, schema: pa.Schema) -> pa.Table:
        """A stream that declares no features has each batch's columns guessed afresh."""
        try:
            extra = set(table.column_names) - set(schema.names)
            if extra:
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
            table = table.slice(rows)
            waiting = []
            room = ROW_GROUP_BYTES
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


# Shards go up in groups, to save requests. The bytes bound what waits on the local disk.
GROUP_FILES, GROUP_BYTES = 50, 250 << 20


class Upload:
    """A split's shards, and the paths that they get. Once sent, they are in no revision until a commit names them."""

    def __init__(self, split: Split, config: str) -> None:
        self.split = split
        self.info = SplitInfo(split.name, num_bytes=0, num_examples=0)
        self.shards: list[CommitOperationAdd] = []
        self._stem = f"{config_folder(config)}/{split.name}"
        # As we name shards, and as `datasets` does.
        names = r"-\d{5,}(-of-\d{5,})?(-[0-9a-f]{16})?\.parquet$|/[0-9a-f]{12}-\d{3}/"
        self._shard = re.compile(f"{re.escape(self._stem)}({names})")
        self._digest = hashlib.sha256()

    def send(self, remote: EmptyRemote) -> None:
        """Write the shards and upload them, a group at a time."""
        with tempfile.TemporaryDirectory() as scratch:
            shards = map(self._add_shard, self.split.shards(Path(scratch)))
            for group in batched(shards, lambda shard: shard.upload_info.size, GROUP_BYTES, GROUP_FILES):
                remote.send_ahead(group)
                for written in list(Path(scratch).iterdir()):
                    written.unlink()

    def _add_shard(self, file: Path) -> CommitOperationAdd:
        footer = pq.read_metadata(file)
        self.info.num_examples += footer.num_rows
        self.info.num_bytes += sum(footer.row_group(index).total_byte_size for index in range(footer.num_row_groups))
        # The client remembers what is at this path now, and would leave an equal file out of a later commit.
        shard = CommitOperationAdd(f"{self._stem}-{secrets.token_hex(8)}.parquet", file)
        self._digest.update(shard.upload_info.sha256)
        self.shards.append(shard)
        return shard

    def pattern(self, apart: bool) -> str:
        """Shards are `apart` in folders named after their content, where no earlier pattern finds them."""
        return f"{self._stem}/{self._digest.hexdigest()[:12]}-*/*.parquet" if apart else f"{self._stem}-*"

    def paths(self, apart: bool) -> dict[str, CommitOperationAdd]:
        def path(index: int) -> str:
            if not apart:
                return f"{self._stem}-{index:05d}.parquet"
            return self.pattern(apart).replace("*/*", f"{index // (FOLDER_ENTRIES // 2):03d}/{index:06d}")

        return {path(index): shard for index, shard in enumerate(self.shards)}

    def replaced(self, files: Iterable[str], apart: bool) -> list[str]:
        """The earlier shards of this split among the files. A folder of shards counts as one, and ends in "/"."""
        own = self.paths(apart)
        kept = {*own, *(path.rpartition("/")[0] + "/" for path in own)}
        return sorted({match[0] for path in files if (match := self._shard.match(path))} - kept)

    def would_mix_with(self, files: Iterable[str], own_files: Collection[str]) -> bool:
        """Whether the split's plain pattern would find a file that is no shard of it."""
        found = [path for path in files if path.startswith(f"{self._stem}-")]
        return any(path not in own_files or not self._shard.match(path) for path in found)
