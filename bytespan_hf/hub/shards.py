"""A stats dataset, in memory, streamed or on disk, becomes splits, and each of those a series of Parquet files."""

import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import datasets
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

# No public name does this without pushing or saving the whole dataset.
from datasets.table import embed_table_storage

from ..cards.manifest import new_manifest
from ..core import limits
from ..core.errors import ByteSpanError
from ..core.libraries import explained
from ..core.parallel import batched
from ..core.shard_folder import UNFINISHED
from ..corpus.origin import SHARD_KEY, mark_schema, record_of
from ..lm.shards import row_groups, stats_writer

# Before compression. A shard is made in memory, and streaming fetches a row group at a time.
SHARD_BYTES, ROW_GROUP_BYTES = 250 << 20, 32 << 20
_USUAL_SPLITS = {"train", "training", "validation", "valid", "dev", "val", "test", "testing", "eval", "evaluation"}


class ParquetFiles:
    def __init__(self, paths: list[Path]) -> None:
        self.paths = sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name))
        schemas = [pq.read_schema(path) for path in self.paths]
        if not all(schema.equals(schemas[0]) for schema in schemas):
            raise ByteSpanError(f"The files in {paths[0].parent} differ in their columns. Push each to its own config.")
        self.schema = mark_schema(schemas[0], record_of(*schemas))
        self.features = datasets.Features.from_arrow_schema(self.schema)


def open_stats(path: Path) -> Any:
    """The dataset at this path, or a dict of them if it has several splits."""
    if (path / UNFINISHED).exists():
        raise ByteSpanError(f"{path} is only partly scored. Run the same `bytespan score` command again to finish it.")
    entries = [each for each in sorted(path.iterdir()) if each.name[0] != "."] if path.is_dir() else [path]
    files = [each for each in entries if each.suffix.lower() == ".parquet"]
    if (path / "state.json").exists() or (path / "dataset_dict.json").exists():
        return datasets.load_from_disk(str(path))
    if files:
        return ParquetFiles(files)
    # What scoring a DatasetDict leaves and nothing looser, so that a mistaken "." publishes nothing.
    folders = {each.name: each for each in entries if each.is_dir()}
    if folders.keys() & _USUAL_SPLITS and all(map(_is_scored, folders.values())):
        return {name: open_stats(folder) for name, folder in folders.items()}
    raise ByteSpanError(
        f"{path} is nothing that can be pushed. Give a folder that holds tokenizer.json, config.json, checkpoint "
        "folders or Parquet files, and then the repository's name."
    )


def _is_scored(folder: Path) -> bool:
    footers = map(pq.read_metadata, folder.glob("*-000000.parquet"))
    return (folder / UNFINISHED).exists() or any(SHARD_KEY in (footer.metadata or {}) for footer in footers)


def splits_named(data: Any, path: Path | None) -> set[str]:
    """The splits that the files, or else the folder, or else the origin speak of."""
    stems = [file.stem for file in getattr(data, "paths", ())]
    names = {word for stem in stems for word in re.findall("[a-z]+", stem.lower())} & _USUAL_SPLITS
    if path:
        folder = (path if path.is_dir() else path.parent).resolve()
        if _is_scored(folder):
            names = {re.sub(r"-\d{6}$", "", stem) for stem in stems}
            # Scoring calls its shards "train" when it knows no better, so that name alone proves nothing.
            names = set() if names == {"train"} else names
        is_among_splits = (folder.parent / "dataset_dict.json").exists() or _is_scored(folder.parent / "train")
        if not names and (folder.name.lower() in _USUAL_SPLITS or is_among_splits):
            return {folder.name}
    origin = getattr(data, "split", None) or record_of(data).get("split") or "train"
    return names or set(re.sub(r"\[.*?\]", "", str(origin)).split("+"))


class Split:
    """The constructor refuses what cannot be pushed. Of a stream, it reads only the first rows."""

    def __init__(self, name: str, data: Any) -> None:
        self.name, self.rows, self.bytes = name, 0, 0
        tables = _tables(data)
        first = next(filter(len, tables), None)
        if first is None:
            raise ByteSpanError(f"The split {name!r} has no rows, so there is nothing to push.")
        self._tables = chain([first], tables)
        self.features = data.features or datasets.Features.from_arrow_schema(first.schema)
        self.signals = [column.name for column in self.features.arrow_schema if _holds_signal(column.type)]
        if not self.signals:
            raise ByteSpanError(
                f"The dataset has no per-byte signal among its columns {list(self.features)}. Add one with "
                "score_dataset, or send plain text with the dataset's own push_to_hub."
            )
        origin = record_of(data)
        self.provenance = new_manifest("dataset", {"data": origin})["data"]
        # Training makes tokens of the chats' roles, so they stay with the text, though no card names them.
        stored = dict(self.provenance)
        for account in stored.keys() & {"reading", "reading_for_scoring"}:
            roles = {key: origin[account][key] for key in ("roles", "role_documents") if key in origin[account]}
            stored[account] = stored[account] | roles
        self._schema = mark_schema(self.features.arrow_schema, stored)
        for table in [first] if isinstance(data, datasets.IterableDataset) else _tables(data):
            self._checked(table)

    def shards(self) -> Iterator[bytes]:
        for groups in batched(self._row_groups(), lambda group: group.nbytes, SHARD_BYTES):
            file = io.BytesIO()
            with stats_writer(file, self._schema, self.signals, write_page_index=True) as writer:
                for group in groups:
                    writer.write_table(group)
                    self.rows, self.bytes = self.rows + len(group), self.bytes + group.nbytes
            yield file.getvalue()

    def _row_groups(self) -> Iterator[pa.Table]:
        size = min(ROW_GROUP_BYTES, SHARD_BYTES)
        # An image or audio column may hold local paths, which become the files' content.
        tables = (embed_table_storage(self._checked(table)) for table in self._tables if len(table))
        pieces = (piece for table in tables for piece in table.to_batches(1 + len(table) * size // (4 * table.nbytes)))
        return map(pa.Table.from_batches, batched(pieces, lambda piece: piece.nbytes, size))

    def _checked(self, table: pa.Table) -> pa.Table:
        """A stream that declares no features has each batch's columns guessed afresh."""
        problem = f"Later rows of the split {self.name!r} do not fit the columns of its first"
        with explained(problem, "Give the dataset its features, with `cast`."):
            filled = pa.concat_tables([self._schema.empty_table(), table], promote_options="permissive")
            table = filled.cast(self._schema)
        for name in self.signals:
            longest = pc.max(pc.list_value_length(table[name])).as_py() or 0
            limit = limits.MAX_SCORED_BYTES * 32 // table[name].type.value_type.bit_width
            if longest > limit:
                raise ByteSpanError(
                    f"A row of the split {self.name!r} has {longest:,} values of {name!r}, and a Parquet page holds "
                    f"{limit:,}. Split that document into several."
                )
        return table


def _tables(data: Any) -> Iterator[pa.Table]:
    return row_groups(data.paths) if isinstance(data, ParquetFiles) else iter(data.with_format("arrow").iter(256))


def _holds_signal(column: pa.DataType) -> bool:
    is_list = isinstance(column, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    return is_list and pa.types.is_floating(column.value_type)
