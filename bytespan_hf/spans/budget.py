"""Counting within a memory budget, with a result that depends only on the exact totals.

A table that outgrows its share of the budget is written to a temporary file, and the file is added up one partition
at a time, so totals are always exact. If they are too many to keep, the rarest are thinned by `floors.Thinner`.
"""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np

from ..core.jit import copy_bytes, hash_ranges, kernel, offsets_of
from ..core.output import writing_scratch
from ..core.parallel import PerThread, imap, run_all
from .entries import Entries
from .table import CountTable

DEFAULT_BUDGET = 1 << 30
MIN_BUDGET = 1 << 20
_PARTITIONS = 256
# One thread adds up this many in about 50 ms. More go through the file, whose partitions all threads can share.
_FEW_ENTRIES = 1 << 20


def partitioned(entries: Entries, count: int) -> Iterator[Entries]:
    """Split entries so that those with equal bytes always fall in the same part. Each part is packed."""
    part_of = (hash_ranges(entries.data, entries.starts, entries.ends) % np.uint64(count)).astype(np.int64)
    lengths = entries.lengths
    edges = offsets_of(np.bincount(part_of, minlength=count))
    # Eight bytes are left between the parts, for copies that run over.
    byte_edges = offsets_of(np.bincount(part_of, lengths, count).astype(np.int64) + 8)
    data = np.empty(byte_edges[-1], np.uint8)
    cuts = np.empty(byte_edges[-1] if len(entries.cuts) else 0, np.uint8)
    lengths = np.empty_like(lengths)
    tags = np.empty_like(entries.tags)
    counts = np.empty_like(entries.counts)
    owners = np.empty_like(entries.owners)
    dealt = (data, cuts, lengths, tags, counts, owners)
    _deal(*entries.kernel_arguments(), part_of, edges.copy(), byte_edges.copy(), *dealt)
    for part in range(count):
        own = slice(edges[part], edges[part + 1])
        own_bytes = slice(byte_edges[part], byte_edges[part + 1] - 8)
        yield Entries.packed(data[own_bytes], cuts[own_bytes], lengths[own], tags[own], counts[own], owners[own])


@kernel
def _deal(
    data: np.ndarray,
    cuts: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    tags: np.ndarray,
    counts: np.ndarray,
    owners: np.ndarray,
    part_of: np.ndarray,
    next_entries: np.ndarray,
    next_bytes: np.ndarray,
    new_data: np.ndarray,
    new_cuts: np.ndarray,
    new_lengths: np.ndarray,
    new_tags: np.ndarray,
    new_counts: np.ndarray,
    new_owners: np.ndarray,
) -> None:
    for entry in range(len(starts)):
        part, length = part_of[entry], ends[entry] - starts[entry]
        place = next_entries[part]
        new_lengths[place], new_tags[place], new_counts[place] = length, tags[entry], counts[entry]
        copy_bytes(data, starts[entry], new_data, next_bytes[part], length)
        if len(cuts):
            copy_bytes(cuts, starts[entry], new_cuts, next_bytes[part], length)
            new_owners[place] = owners[entry]
        next_entries[part] += 1
        next_bytes[part] += length


class Tally(ExitStack):
    """Adds up entries from any number of threads in about half of `budget` bytes. Use it in a `with` block."""

    def __init__(self, budget: int, threads: int = 1) -> None:
        super().__init__()
        self._budget = budget
        self._share = budget // 2 // threads
        self._tables = PerThread(CountTable)
        self._threads = threads
        self._largest_part = 0
        self._file: IO[bytes] | None = None
        self._places: list[list[tuple[int, int]]] = [[] for _ in range(_PARTITIONS)]
        self._lock = threading.Lock()

    def add(self, entries: Entries) -> None:
        self._add(self._tables.mine(), entries, self._share)

    def _add(self, table: CountTable, entries: Entries, max_bytes: int) -> None:
        while (done := table.add(entries, max_bytes)) < len(entries):
            self._spill(table)
            entries = entries.take(slice(done, None))

    def _spill(self, table: CountTable) -> None:
        self._largest_part = max(self._largest_part, len(table) // _PARTITIONS)
        for entries in table.entries_in_parts():
            self._write(entries)
        table.clear()

    def _write(self, entries: Entries) -> None:
        for places, part in zip(self._places, partitioned(entries, _PARTITIONS), strict=True):
            content = part.to_bytes()
            with writing_scratch(), self._lock:
                if self._file is None:
                    self._file = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                places.append((self._file.tell(), len(content)))
                self._file.write(content)
                self._file.flush()

    def totals(self) -> Iterator[Entries]:
        """The exact totals, in parts that share no word."""
        tables = list(self._tables.drain()) or [CountTable()]
        if self._file is None and sum(map(len, tables[1:])) < _FEW_ENTRIES:
            merged = tables.pop(0)
            while tables:
                self._add(merged, tables.pop().entries(), self._budget // 2)
            if self._file is None:
                yield merged.entries()
                return
            tables = [merged]
            del merged
        run_all(self._spill, tables, self._threads)
        tables.clear()
        yield from imap(self._add_up_partition, self._places, self._threads)

    def _add_up_partition(self, places: list[tuple[int, int]]) -> Entries:
        assert self._file is not None
        table = CountTable(self._largest_part)
        for place, size in places:
            with self._lock:
                self._file.seek(place)
                content = self._file.read(size)
            table.add(Entries.from_bytes(content))
        return table.entries()
