"""A folder that is filled one whole shard at a time, so that a long job can stop and go on."""

import json
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError, check_integer, empty_corpus
from ..core.memory import heap_trimmer
from ..core.output import atomic_file, claimed_folder, printable
from ..core.paths import PathLike
from .batches import text_buffers
from .files.discovery import is_litter
from .path_info import PathInfo
from .provenance import FORMAT_VERSION, UNFINISHED
from .source import Rows
from .subsets import CheckedCorpus

_Folder = TypeVar("_Folder", bound="ShardFolder")
_MARK = re.compile(rb'\{"format_version": \d+(, "rows": \d+)?(, "writing": "(?P<shard>.*)")?\}\n')


class Totals(NamedTuple):
    """What a folder holds so far. `rows` counts rows of the input, whether kept or skipped."""

    shards: int = 0
    rows: int = 0
    bytes: int = 0


class Part(NamedTuple):
    """Some rows of one shard."""

    # The same for all of the shard's parts.
    shard: int
    rows: Rows
    # The bytes of text in each row.
    sizes: np.ndarray


class ShardFolder(ABC):
    """A folder that can be written, and holds nothing but the work of one job. Shards are named SPLIT-NNNNNN."""

    # For messages: what the shards hold, and what has been done to the text.
    content: ClassVar[str]
    done: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]
    # What defines a job, with the words for its being another.
    differences: ClassVar[Mapping[str, str]]

    @classmethod
    @contextmanager
    def claimed(cls: type[_Folder], path: PathLike, split: Any = None) -> Iterator[_Folder]:
        with claimed_folder(path):
            yield cls(path, split)

    def __init__(self, path: PathLike, split: Any) -> None:
        self.path = Path(path).expanduser()
        self.name = printable(os.fspath(path))
        self.totals = Totals()
        # "test[:10%]" is still the test split.
        self.split = re.sub(r"\W+", "_", re.split(r"[\[+]", str(split or ""))[0]) or "train"
        mark = PathInfo.at(str(self.path / UNFINISHED))
        self._mark = _MARK.fullmatch(mark.read_start(1000)) if mark.size else None
        self._jobs = self._read_earlier_work()
        self._earlier_shards = self.totals.shards
        others = [name for name in os.listdir(self.path) if not is_litter(name)]
        if self._jobs:
            others = [name for name in others if name == UNFINISHED]
        if self._mark:
            others = [name for name in others if name != UNFINISHED and not self._is_shard_name(name)]
        if others:
            raise ByteSpanError(
                f"{self.name} already holds {printable(min(others))}, which would be mixed up with the "
                f"{self.content}. Choose a new or empty folder."
            )

    def _is_shard_name(self, name: str) -> bool:
        stem, suffix = os.path.splitext(name)
        return suffix in self.suffixes and re.fullmatch(rf"{re.escape(self.split)}-\d{{6}}", stem) is not None

    @abstractmethod
    def _read_earlier_work(self) -> list[dict[str, Any]]:
        """Set `totals` and `split` from the shards that are there, and return the jobs that wrote them."""

    def _may_begin_shard(self, rows: Rows) -> np.ndarray | bool:
        return True

    def next_name(self) -> str:
        return f"{self.split}-{self.totals.shards:06d}"

    def describe_shards(self) -> str:
        kept = f" ({self._earlier_shards:,} from an earlier run)" if self._earlier_shards else ""
        return f"Shards: {self.totals.shards:,}{kept} in {self.name}"

    @contextmanager
    def _reading(self, file: Path, if_ours: str = "") -> Iterator[None]:
        try:
            yield
        except ByteSpanError:
            raise
        except (OSError, ValueError, LookupError, TypeError, pa.ArrowException) as error:
            raise ByteSpanError(
                f"Cannot go on from {printable(str(file))}: it is damaged or not ours ({printable(str(error))}). "
                f"Choose another output folder. {if_ours}".rstrip()
            ) from error

    def _is_finished(self, corpus: CheckedCorpus, job: dict[str, Any]) -> bool:
        """Refuses a folder that another job has written to."""
        if not corpus.bytes:
            raise empty_corpus()
        changed = [key for key in self.differences if any(earlier[key] != job[key] for earlier in self._jobs)]
        if changed:
            raise ByteSpanError(
                f"{self.name} was {self.done} with {' and '.join(self.differences[key] for key in changed)}. "
                "Repeat the earlier call to go on with it, or choose another folder."
            )
        return self.totals.rows == corpus.rows and not (self.path / UNFINISHED).exists()

    @contextmanager
    def _filling(self, corpus: CheckedCorpus, shard_bytes: int) -> Iterator[Iterator[Part]]:
        """Yield the rows that no shard holds yet. The folder is marked as unfinished until all of them are written."""
        check_integer("shard_bytes", shard_bytes, 1)
        self._write_mark(rows=corpus.rows)
        yield self._parts(corpus, min(shard_bytes, corpus.bytes))
        if (self.totals.rows, self.totals.bytes) != (corpus.rows, corpus.bytes):
            raise ByteSpanError(f"The input changed while it was being {self.done}. Start again in another folder.")
        (self.path / UNFINISHED).unlink()

    def _write_mark(self, **facts: Any) -> None:
        with atomic_file(self.path / UNFINISHED) as file:
            file.write_text(json.dumps({"format_version": FORMAT_VERSION, **facts}) + "\n")

    def _parts(self, corpus: CheckedCorpus, shard_bytes: int) -> Iterator[Part]:
        """A row belongs to the shard in which it begins."""
        skip = self.totals.rows
        position = self.totals.bytes
        number = position // shard_bytes
        trim_heap = heap_trimmer()
        for table in corpus.read():
            skipped = min(skip, table.table.num_rows)
            skip -= skipped
            rows = Rows(table.table[skipped:], table.first_row + skipped, table.file)
            sizes = np.diff(text_buffers(rows)[1])
            beginnings = position + np.cumsum(sizes) - sizes
            position += int(sizes.sum())
            trim_heap(int(sizes.sum()))
            # An empty row stays with the row before it, so that no shard is left without text.
            may_begin = (sizes > 0) & self._may_begin_shard(rows)
            shard_of = np.maximum.accumulate(np.where(may_begin, beginnings // shard_bytes, number))
            for start, stop in pairwise([*np.unique(shard_of, return_index=True)[1].tolist(), len(sizes)]):
                number = int(shard_of[start])
                yield Part(number, Rows(rows.table[start:stop], rows.first_row + start, rows.file), sizes[start:stop])
