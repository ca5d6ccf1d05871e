"""A stats dataset as Parquet shards, each of which says which rows it holds and how they were scored."""

import json
import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..cards import write_dataset_card
from ..core import limits
from ..core.errors import ByteSpanError, check_format_version
from ..core.output import atomic_file, atomic_folder
from ..core.parallel import tee
from ..core.progress import Progress
from ..corpus.provenance import FORMAT_VERSION, SHARD_KEY, SHARD_NAME, mark_schema
from ..corpus.shard_folder import ShardFolder, Totals
from ..corpus.subsets import CheckedCorpus
from .base import ByteLM
from .signals import is_slow, score_each, stats_provenance

# Text in a shard. An interruption loses up to one shard, so a slow model writes small ones.
_SHARD_BYTES, _TRANSFORMER_SHARD_BYTES = 64 << 20, 4 << 20


class StatsFolder(ShardFolder):
    content, done = "stats", "scored"
    suffixes = (".parquet",)
    differences: ClassVar = {"model": "another model or window", "input": "other input", "signals": "other signals"}
    # The surprisal of all that it holds.
    _nats = 0.0

    def shards(self) -> list[Path]:
        return sorted(path for path in self.path.glob("*.parquet") if SHARD_NAME.fullmatch(path.name))

    def _read_earlier_work(self) -> list[dict[str, Any]]:
        jobs: list[dict[str, Any]] = []
        for shard in self.shards():
            if not jobs:
                # A folder that has been started keeps its name, which version 0.1 always made "train".
                self.split = shard.name.rpartition("-")[0]
            with self._reading(shard, "If this job wrote it, move it and any later shards away to score them again."):
                note = json.loads(pq.read_metadata(shard).metadata[SHARD_KEY])
                check_format_version(self.name, note["format_version"], FORMAT_VERSION)
                if shard.stem != self.next_name() or note["first_row"] != self.totals.rows:
                    raise ValueError("the shard before it is missing")
                jobs.append({key: note[key] for key in self.differences})
                self.totals = Totals(self.totals.shards + 1, int(note["rows"]), int(note["bytes"]))
                self._nats = float(note["nats"])
        return jobs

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
        job = {"model": lm.fingerprint(), "input": corpus.digest, "signals": list(signals)}
        if self._is_finished(corpus, job):
            return
        provenance = stats_provenance(lm, signals, corpus.source.provenance())
        schema = mark_schema(schema, provenance)
        with self._filling(corpus, shard_bytes) as remaining:
            with progress.stage("Scoring", corpus.bytes - self.totals.bytes) as advance:
                parts, ahead = tee(remaining)
                tables = score_each((part.rows for part in ahead), lm, signals, num_threads, advance)
                # Parts are grouped before their tables are asked for, so a shard is saved before the next is scored.
                for _, group in groupby(parts, lambda part: part.shard):
                    self._write_shard(((next(tables), part.sizes) for part in group), schema, job, skip_empty)
            with atomic_folder(self.path) as folder:
                documents = corpus.rows - corpus.empty_rows
                write_dataset_card(folder, provenance, destination=self.path, documents=documents, bytes=corpus.bytes)

    def _write_shard(
        self, tables: Iterator[tuple[pa.Table, np.ndarray]], schema: pa.Schema, job: dict[str, Any], skip_empty: bool
    ) -> None:
        rows = self.totals.rows
        size = self.totals.bytes
        nats = self._nats
        # Floats have no repeats for a dictionary to find, and compress better with their bytes regrouped.
        leaves = [f"{signal}.list.element" for signal in job["signals"]]
        options = {"compression": "zstd", "use_dictionary": False, "use_byte_stream_split": leaves}
        path = self.path / f"{self.next_name()}.parquet"
        with atomic_file(path) as file, pq.ParquetWriter(file, schema, **options) as writer:
            for table, sizes in tables:
                rows, size = rows + len(sizes), size + int(sizes.sum())
                if "surprisal" in job["signals"]:
                    nats += pc.sum(pc.list_flatten(table["surprisal"]), min_count=0).as_py()
                kept = table.filter(sizes > 0) if skip_empty and not sizes.all() else table
                if kept.num_rows:
                    writer.write_table(kept.cast(schema))
            note = {"first_row": self.totals.rows, "rows": rows, "bytes": size, "nats": nats}
            writer.add_key_value_metadata({SHARD_KEY: json.dumps({"format_version": FORMAT_VERSION, **job, **note})})
        self.totals, self._nats = Totals(self.totals.shards + 1, rows, size), nats

    def bits_per_byte(self) -> float:
        return self._nats / self.totals.bytes / math.log(2)

    def tables(self) -> Iterator[pa.Table]:
        for shard in self.shards():
            with pq.ParquetFile(shard) as file:
                for group in range(file.num_row_groups):
                    yield file.read_row_group(group)


def check_fits_parquet(corpus: CheckedCorpus) -> None:
    size, where = corpus.longest
    if size > limits.MAX_SCORED_BYTES:
        raise ByteSpanError(
            f"{where}: a document of {size:,} bytes cannot be stored with its signal. The limit is "
            f"{limits.MAX_SCORED_BYTES:,}. Split it into several."
        )
