"""A stats dataset as Parquet shards, each of which says which rows it holds and how they were scored."""

import json
import math
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..cards import write_dataset_card
from ..core import limits
from ..core.errors import ByteSpanError, check_format_version, check_integer, empty_corpus
from ..core.memory import heap_trimmer
from ..core.output import atomic_file, atomic_folder
from ..core.paths import PathLike
from ..core.progress import Progress
from ..core.shard_folder import ShardFolder, split_name
from ..corpus import Rows, text_buffers
from ..corpus.origin import SHARD_KEY, SHARD_NAME, mark_schema
from .base import ByteLM
from .signals import FORMAT_VERSION, is_slow, score_each, stats_record
from .tables import CheckedCorpus

# Text in a shard. An interruption loses up to one shard, so a slow model writes small ones.
_SHARD_BYTES, _TRANSFORMER_SHARD_BYTES = 64 << 20, 4 << 20
_JOB = {"model": "another model or window", "input": "other input", "signals": "other signals"}


class Totals(NamedTuple):
    """What a folder holds so far. `rows` counts rows of the input, whether kept or skipped."""

    shards: int = 0
    rows: int = 0
    bytes: int = 0
    nats: float = 0.0


class StatsFolder(ShardFolder):
    def __init__(self, path: PathLike, split: Any) -> None:
        super().__init__(path, "scored")
        shards = self.shards()
        # A folder that has been started keeps its name, which version 0.1 always made "train".
        self._split = shards[0].name.rpartition("-")[0] if shards else split_name(split)
        self.totals, self._notes = Totals(), []
        for shard in shards:
            with self.reading(shard, "If this job wrote it, move it and any later shards away to score them again."):
                note = json.loads(pq.read_metadata(shard).metadata[SHARD_KEY])
                check_format_version(self.name, note["format_version"], FORMAT_VERSION)
                if shard != self._next_shard() or note["first_row"] != self.totals.rows:
                    raise ValueError("the shard before it is missing")
                self.totals = Totals(self.totals.shards + 1, int(note["rows"]), int(note["bytes"]), float(note["nats"]))
                self._notes.append(note)
        self.check_holds_nothing_else(bool(shards), SHARD_NAME.pattern)

    def shards(self) -> list[Path]:
        return sorted(path for path in self.path.glob("*.parquet") if SHARD_NAME.fullmatch(path.name))

    def _next_shard(self) -> Path:
        return self.path / f"{self._split}-{self.totals.shards:06d}.parquet"

    def describe_shards(self) -> str:
        kept = f" ({len(self._notes):,} from an earlier run)" if self._notes else ""
        return f"Shards: {self.totals.shards:,}{kept} in {self.name}"

    def fill(
        self,
        corpus: CheckedCorpus,
        lm: ByteLM,
        signals: Sequence[str],
        schema: pa.Schema,
        progress: Progress,
        *,
        skip_empty: bool = False,
        shard_bytes: int | None = None,
        num_threads: int | None = None,
    ) -> None:
        """Score the rows that no shard holds yet. `corpus` must have a digest."""
        if shard_bytes is None:
            shard_bytes = _TRANSFORMER_SHARD_BYTES if is_slow(lm) else _SHARD_BYTES
        check_integer("shard_bytes", shard_bytes, 1)
        if not corpus.bytes:
            raise empty_corpus()
        job = {"model": lm.fingerprint(), "input": corpus.digest, "signals": list(signals)}
        for note in self._notes:
            self.check_is_same_job(note, job, _JOB)
        if self.totals.rows == corpus.rows and not self.mark:
            return
        if self._notes:
            # Shards of an earlier release have no numbers of documents, and all must have the same columns.
            schema = pa.schema(field for field in schema if field.name in pq.read_schema(self.shards()[0]).names)
        record = stats_record(lm, signals, corpus.corpus.origin())
        self.mark_unfinished(rows=corpus.rows)
        with progress.stage("Scoring", corpus.bytes - self.totals.bytes) as advance:
            shard_bytes = min(shard_bytes, corpus.bytes)
            parts = score_each(self._parts(corpus, shard_bytes), lm, signals, num_threads, advance)
            for first in parts:
                # The last shard also takes any empty rows at the end, so that no shard is without text.
                end = (self.totals.bytes // shard_bytes + 1) * shard_bytes
                full = range(end, corpus.bytes)
                self._write_shard(chain([first], parts), full, mark_schema(schema, record), job, skip_empty)
        if (self.totals.rows, self.totals.bytes) != (corpus.rows, corpus.bytes):
            raise ByteSpanError("The input changed while it was being scored. Start again in another folder.")
        with atomic_folder(self.path) as folder:
            write_dataset_card(folder, record, destination=self.path, documents=corpus.documents, bytes=corpus.bytes)
        self.mark_finished()

    def _parts(self, corpus: CheckedCorpus, shard_bytes: int) -> Iterator[Rows]:
        """The rows that are left, cut after each one that fills a shard."""
        skip, position, trim_heap = self.totals.rows, self.totals.bytes, heap_trimmer()
        for whole in corpus.read():
            rows = whole.slice(skip, len(whole.table))
            skip = max(0, skip - len(whole.table))
            offsets = text_buffers(rows)[1]
            cuts = 1 + np.flatnonzero(np.diff((position + offsets) // shard_bytes))
            position += int(offsets[-1])
            trim_heap(int(offsets[-1]))
            for start, stop in pairwise(sorted({0, *cuts.tolist(), len(rows.table)})):
                yield rows.slice(start, stop)

    def _write_shard(
        self, parts: Iterator[Rows], full: range, schema: pa.Schema, job: dict[str, Any], skip_empty: bool
    ) -> None:
        """Take parts until the folder's size is in `full`, and no further, so that it is saved before the next."""
        _, rows, size, nats = self.totals
        with atomic_file(self._next_shard()) as file, stats_writer(file, schema, job["signals"]) as writer:
            for part in parts:
                table, sizes = part.table, np.diff(text_buffers(part)[1])
                rows, size = rows + len(sizes), size + int(sizes.sum())
                if "surprisal" in job["signals"]:
                    nats += pc.sum(pc.list_flatten(table["surprisal"]), min_count=0).as_py()
                kept = table.filter(sizes > 0) if skip_empty and not sizes.all() else table
                if kept.num_rows:
                    writer.write_table(kept.select(schema.names).cast(schema))
                if size in full:
                    break
            note = {"first_row": self.totals.rows, "rows": rows, "bytes": size, "nats": nats}
            writer.add_key_value_metadata({SHARD_KEY: json.dumps({"format_version": FORMAT_VERSION, **job, **note})})
        self.totals = Totals(self.totals.shards + 1, rows, size, nats)

    def bits_per_byte(self) -> float:
        return self.totals.nats / self.totals.bytes / math.log(2)


def stats_writer(file: Any, schema: pa.Schema, signals: Sequence[str], **options: Any) -> pq.ParquetWriter:
    # Floats have no repeats for a dictionary to find, and compress better with their bytes regrouped.
    floats = {"use_dictionary": False, "use_byte_stream_split": [f"{name}.list.element" for name in signals]}
    return pq.ParquetWriter(file, schema, compression="zstd", **floats, **options)


def row_groups(paths: list[Path]) -> Iterator[pa.Table]:
    for path in paths:
        with pq.ParquetFile(path) as file:
            yield from map(file.read_row_group, range(file.num_row_groups))


def check_fits_parquet(corpus: CheckedCorpus) -> None:
    size, where = corpus.longest
    if size > limits.MAX_SCORED_BYTES:
        raise ByteSpanError(
            f"{where}: a document of {size:,} bytes cannot be stored with its signal. The limit is "
            f"{limits.MAX_SCORED_BYTES:,}. Split it into several."
        )
