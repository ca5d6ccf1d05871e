"""Counting within a memory budget, with a result that depends only on the exact totals.

A table that outgrows its share of the budget is written to a temporary file, and the file is added up one partition
at a time, so totals are always exact. If they are too many to keep, the rarest are thinned by `Sample`.
"""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO

import numpy as np

from ..core.jit import hash_ranges
from ..core.parallel import PerThread, slices
from ..corpus.source import writing_scratch
from ..tokenizer.tokens import CONTINUES
from .entries import Entries
from .table import CountTable, number

DEFAULT_BUDGET = 1 << 30
MIN_BUDGET = 1 << 20
_PARTITIONS = 256
_ENTRY_OVERHEAD = 20


def _sizes(entries: Entries) -> np.ndarray:
    return 2 * entries.lengths + _ENTRY_OVERHEAD


def _word_hashes(entries: Entries) -> np.ndarray:
    # Of the bytes alone, so that all of a word's entries stay together, and group numbers do not matter.
    return hash_ranges(entries.data, entries.starts, entries.ends)


def partitioned(entries: Entries, count: int) -> Iterator[Entries]:
    """Split entries so that those with equal bytes always fall in the same part."""
    part_of = (_word_hashes(entries) % np.uint64(min(count, 1 << 16))).astype(np.uint16)
    edges = np.cumsum(np.bincount(part_of, minlength=count))
    return map(entries.take, np.split(np.argsort(part_of, kind="stable"), edges[:-1]))


class Sample:
    """Keeps what fits in `max_bytes` of exact totals, which may arrive in parts.

    `floor` is the least power of two that makes them fit. An entry seen at least that often is kept. A rarer word
    is kept with chance `count / floor`, by its hash, and then stands for `floor` occurrences, which leaves sums
    unbiased. Incremental counts cannot be sampled, so their rarer spans are dropped.
    """

    def __init__(self, max_bytes: int, incremental: bool, floor: int = 1) -> None:
        self.floor = floor
        self._max_bytes, self._incremental = max_bytes, incremental
        self._parts: list[Entries] = []
        self._size = 0

    def add(self, entries: Entries) -> None:
        """Take packed entries. All of those with the same bytes must come in one call."""
        if self.floor > 1 or not entries.counts.all():
            entries = self._kept(entries)
        self._parts.append(entries)
        self._size += int(_sizes(entries).sum())
        while self._size > self._max_bytes:
            self.floor *= 2
            for index, part in enumerate(self._parts):
                self._parts[index] = self._kept(part)
            self._size = sum(int(_sizes(part).sum()) for part in self._parts)

    def _kept(self, entries: Entries) -> Entries:
        kept = entries.counts != 0
        if self.floor > 1 and self._incremental:
            appearances = replace(entries.keeping_tags(CONTINUES), counts=np.maximum(entries.counts, 0))
            ids, spans = number(appearances)
            kept &= spans.counts[ids] >= self.floor
        elif self.floor > 1:
            kept &= entries.counts > (_word_hashes(entries) >> np.uint64(32)) * (self.floor / 2**32)
        return entries.take(kept).pack()

    def entries(self) -> Entries:
        return self._parts[0] if len(self._parts) == 1 else Entries.join(self._parts)


class Tally(ExitStack):
    """Adds up entries from any number of threads in about half of `budget` bytes. Use it in a `with` block."""

    def __init__(self, budget: int, threads: int = 1) -> None:
        super().__init__()
        self._budget, self._share = budget, budget // 2 // threads
        self._tables = PerThread(CountTable)
        self._file: IO[bytes] | None = None
        self._places: list[list[int]] = [[] for _ in range(_PARTITIONS)]
        self._lock = threading.Lock()

    def add(self, entries: Entries) -> None:
        self._add(self._tables.mine(), entries, self._share)

    def _add(self, table: CountTable, entries: Entries, max_bytes: int) -> None:
        while (done := table.add(entries, max_bytes)) < len(entries):
            self._spill(table)
            entries = entries.take(slice(done, None))

    def _spill(self, table: CountTable) -> None:
        parts = partitioned(table.entries(), _PARTITIONS)
        table.clear()
        with writing_scratch(), self._lock:
            self._file = file = self._file or self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            for places, part in zip(self._places, parts, strict=True):
                places.append(file.tell())
                file.write(part.to_bytes())
            file.flush()

    def totals(self) -> Iterator[Entries]:
        """The exact totals, in parts that share no word."""
        tables = self._tables.drain()
        merged = next(tables, None) or CountTable()
        for table in tables:
            self._add(merged, table.entries(), self._budget // 2)
        if self._file is None:
            yield merged.entries()
            return
        self._spill(merged)
        merged = table = CountTable()  # Frees the large tables.
        for places in self._places:
            for place in places:
                self._file.seek(place)
                merged.add(Entries.read(self._file))
            yield merged.entries()
            merged.clear()


def sample_for(budget: int, incremental: bool, floor: int = 1) -> Sample:
    """The finished table gets a quarter of the budget; the rest is working room."""
    return Sample(budget // 4, incremental, floor)


def thinned(words: Entries, floor: int, max_bytes: int) -> tuple[Entries, int]:
    """A smaller sample of the words, and its floor, for a method that needs much memory for each byte."""
    sample = Sample(max_bytes, incremental=False, floor=floor)
    for part in slices(0, len(words), 1 << 18):
        sample.add(words.take(part).pack())
    return sample.entries(), sample.floor
