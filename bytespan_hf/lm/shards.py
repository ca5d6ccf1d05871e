"""A folder of Parquet shards that is filled one whole shard at a time, so that scoring can stop and go on."""

import json
import math
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..cards import write_dataset_card
from ..core.errors import ByteSpanError, check_format_version, check_integer, empty_corpus
from ..core.output import atomic_file, atomic_folder, check_writable, printable
from ..core.parallel import tee
from ..core.paths import PathLike
from ..core.progress import Progress
from ..corpus.batches import text_buffers
from ..corpus.files.discovery import is_litter
from ..corpus.provenance import FORMAT_VERSION, SHARD_KEY, SHARD_NAME, UNFINISHED, mark_schema
from ..corpus.source import Rows
from ..corpus.subsets import CheckedCorpus
from .base import ByteLM
from .signals import is_slow, score_each, stats_provenance

# Where `atomic_file` and `atomic_folder` work.
_WORKSPACES = ".*.bytespan-partial"
# Text in a shard. An interruption loses up to one shard, so a slow model writes small ones.
_SHARD_BYTES, _TRANSFORMER_SHARD_BYTES = 64 << 20, 4 << 20
_DIFFERENCES = {"model": "another model or window", "input": "other input", "signals": "other signals"}


@dataclass
class Totals:
    """What a folder holds so far. `rows` counts rows of the input, whether kept or skipped."""

    shards: int = 0
    rows: int = 0
    bytes: int = 0
    nats: float = 0.0


class ShardFolder:
    """A folder that can be written, and holds nothing but our own shards, SPLIT-NNNNNN.parquet."""

    def __init__(self, path: PathLike, split: Any = None) -> None:
        check_writable(path, folder=True)
        self.path = Path(path).expanduser()
        self._name = printable(os.fspath(path))
        self.totals = Totals()
        self._jobs = list[dict[str, Any]]()
        shards = self.shards()
        # "test[:10%]" is still the test split. A folder that has been started keeps its name: once, all were "train".
        name = re.sub(r"\W+", "_", re.split(r"[\[+]", str(split or ""))[0]) or "train"
        self._split = shards[0].name.rpartition("-")[0] if shards else name
        if not shards and not (self.path / UNFINISHED).exists() and self.path.exists():
            others = [name for name in os.listdir(self.path) if not is_litter(name)]
            if others:
                raise ByteSpanError(
                    f"{self._name} already holds {printable(min(others))}, which would be mixed up with the stats. "
                    "Choose a new or empty folder."
                )
        for shard in shards:
            self._add_to_totals(shard)

    def shards(self) -> list[Path]:
        return sorted(path for path in self.path.glob("*.parquet") if SHARD_NAME.fullmatch(path.name))

    def _next_shard(self) -> Path:
        return self.path / f"{self._split}-{self.totals.shards:06d}.parquet"

    def _add_to_totals(self, shard: Path) -> None:
        try:
            note = json.loads(pq.read_metadata(shard).metadata[SHARD_KEY])
            check_format_version(self._name, note["format_version"], FORMAT_VERSION)
            if shard != self._next_shard() or note["first_row"] != self.totals.rows:
                raise ValueError("the shard before it is missing")
            self._jobs.append({key: note[key] for key in _DIFFERENCES})
            self.totals = Totals(self.totals.shards + 1, int(note["rows"]), int(note["bytes"]), float(note["nats"]))
        except ByteSpanError:
            raise
        except (OSError, ValueError, LookupError, TypeError, pa.ArrowException) as error:
            raise ByteSpanError(
                f"Cannot go on from {printable(str(shard))}: it is damaged or not ours ({printable(str(error))}). "
                "Remove it and any later shards to score them again, or choose another folder."
            ) from error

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
        differences = [words for key, words in _DIFFERENCES.items() if any(j[key] != job[key] for j in self._jobs)]
        if differences:
            raise ByteSpanError(
                f"{self._name} was scored with {' and '.join(differences)}. "
                "Repeat the earlier call to go on with it, or choose another folder."
            )
        marker = self.path / UNFINISHED
        if self.totals.rows == corpus.rows and not marker.exists():
            self._remove_partial_files()
            return
        with atomic_file(marker) as file:
            file.write_text(json.dumps({"format_version": FORMAT_VERSION, "rows": corpus.rows}) + "\n")

        provenance = stats_provenance(lm, signals, corpus.source.provenance())
        schema = mark_schema(schema, provenance)
        with progress.stage("Scoring", corpus.bytes - self.totals.bytes) as advance:
            parts, ahead = tee(_parts_by_shard(corpus, self.totals, shard_bytes))
            tables = score_each((rows for _, rows, _ in ahead), lm, signals, num_threads, advance)
            # The parts are grouped before their tables are asked for, so a shard is saved before the next is scored.
            for _, group in groupby(parts, itemgetter(0)):
                self._write_shard(((next(tables), sizes) for _, _, sizes in group), schema, job, skip_empty)
        if (self.totals.rows, self.totals.bytes) != (corpus.rows, corpus.bytes):
            raise ByteSpanError(f"The input changed while it was being scored. Remove {self._name} and start again.")
        with atomic_folder(self.path) as folder:
            documents = corpus.rows - corpus.empty_rows
            write_dataset_card(folder, provenance, destination=self.path, documents=documents, bytes=corpus.bytes)
        self._remove_partial_files()
        marker.unlink()

    def _remove_partial_files(self) -> None:
        """Remove what killed runs were writing. A write clears only what was left of the same file, and not always."""
        for workspace in self.path.glob(_WORKSPACES):
            shutil.rmtree(workspace, ignore_errors=True)

    def _write_shard(
        self, tables: Iterator[tuple[pa.Table, np.ndarray]], schema: pa.Schema, job: dict[str, Any], skip_empty: bool
    ) -> None:
        rows = self.totals.rows
        size = self.totals.bytes
        nats = self.totals.nats
        # Floats have no repeats for a dictionary to find, and compress better with their bytes regrouped.
        leaves = [f"{signal}.list.element" for signal in job["signals"]]
        options = {"compression": "zstd", "use_dictionary": False, "use_byte_stream_split": leaves}
        with atomic_file(self._next_shard()) as file, pq.ParquetWriter(file, schema, **options) as writer:
            for table, sizes in tables:
                rows, size = rows + len(sizes), size + int(sizes.sum())
                if "surprisal" in job["signals"]:
                    nats += pc.sum(pc.list_flatten(table["surprisal"]), min_count=0).as_py()
                kept = table.filter(sizes > 0) if skip_empty and not sizes.all() else table
                if kept.num_rows:
                    writer.write_table(kept.cast(schema))
            note = {"first_row": self.totals.rows, "rows": rows, "bytes": size, "nats": nats}
            writer.add_key_value_metadata({SHARD_KEY: json.dumps({"format_version": FORMAT_VERSION, **job, **note})})
        self.totals = Totals(self.totals.shards + 1, rows, size, nats)

    def bits_per_byte(self) -> float:
        return self.totals.nats / self.totals.bytes / math.log(2)

    def tables(self) -> Iterator[pa.Table]:
        for shard in self.shards():
            with pq.ParquetFile(shard) as file:
                for group in range(file.num_row_groups):
                    yield file.read_row_group(group)


def _parts_by_shard(corpus: CheckedCorpus, done: Totals, shard_bytes: int) -> Iterator[tuple[int, Rows, np.ndarray]]:
    """The rows after those that are done, with their sizes, cut and numbered by the shard that they begin in."""
    shard_bytes = min(shard_bytes, corpus.bytes)
    skip = done.rows
    position = done.bytes
    number = done.bytes // shard_bytes
    for rows in corpus.read():
        skipped = min(skip, rows.table.num_rows)
        skip -= skipped
        sizes = np.diff(text_buffers(rows)[1])[skipped:]
        beginnings = position + np.cumsum(sizes) - sizes
        position += int(sizes.sum())
        # An empty row stays with the row before it, so that no shard is left without text.
        shard_of = np.maximum.accumulate(np.where(sizes > 0, beginnings // shard_bytes, number))
        for start, stop in pairwise([*np.unique(shard_of, return_index=True)[1].tolist(), len(sizes)]):
            part = Rows(rows.table[skipped + start : skipped + stop], rows.first_row + skipped + start, rows.file)
            number = int(shard_of[start])
            yield number, part, sizes[start:stop]
