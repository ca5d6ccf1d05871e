"""Floors on rare words. A floor is on weighted counts, so a small group keeps as much as its weight calls for.

An entry that was seen at least as often as its group's floor is kept. A rarer one is kept with the chance
`count / floor`, by its hash, and then stands for `floor` occurrences, which leaves sums unbiased.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.jit import hash_ranges
from ..core.parallel import imap, slices
from .entries import Entries, Spans, Words
from .table import factorize

_ENTRY_OVERHEAD = 20
_HIGHEST_FLOOR = 2.0**61
_LARGE_ODD_NUMBER = 0x9E3779B97F4A7C15


def group_scales(sizes: Sequence[int], weights: Sequence[float] = ()) -> np.ndarray:
    """What one occurrence counts for in each group, if each is to have its share of all the bytes. By default, equal.

    >>> group_scales([90, 10], [1, 4]).round(2).tolist()
    [0.22, 8.0]
    """
    shares = np.array(weights or [1] * len(sizes), float) * (np.array(sizes) > 0)
    return shares / (shares.sum() or 1) * float(sum(sizes)) / np.maximum(np.array(sizes, float), 1)


def group_floors(floor: float, scales: np.ndarray) -> np.ndarray:
    """Each group's floor on its own counts, for a floor on weighted counts.

    >>> group_floors(16, np.array([0.5, 4, 100])).tolist()
    [32, 4, 1]
    """
    floors = floor / np.where(scales > 0, scales, np.inf)
    return floors.clip(1, _HIGHEST_FLOOR).astype(np.int64)


@dataclass(frozen=True)
class Sample:
    """Words, and each group's floor: the occurrences that a rarer word stands for."""

    words: Words
    floors: np.ndarray

    @property
    def occurrences(self) -> np.ndarray:
        """An unbiased estimate of the counts before any thinning."""
        return np.maximum(self.words.counts, self.floors[self.words.groups])


class Thinner:
    """Keeps what fits in `max_bytes`, by doubling the floor. The entries may arrive in parts.

    Samples with different values of `salt` are independent. `earlier_floors` are those that the entries have been
    thinned by already. Incremental counts cannot be sampled, so their rarer spans are dropped.
    """

    def __init__(
        self,
        max_bytes: int,
        scales: np.ndarray,
        floor: float,
        *,
        salt: int,
        earlier_floors: np.ndarray | int = 1,
        incremental: bool = False,
    ) -> None:
        self._max_bytes, self._scales, self._floor = max_bytes, scales, floor
        self._salt = np.uint64(salt * _LARGE_ODD_NUMBER % 2**64)
        self._earlier_floors = np.broadcast_to(earlier_floors, len(scales))
        self._incremental = incremental
        self._parts: list[Entries] = []
        self._size = 0

    def thin(self, parts: Iterable[Entries], threads: int) -> tuple[Entries, np.ndarray]:
        """The entries that are kept, and each group's floor.

        All of the entries with the same bytes must come in one part, if they are incremental.
        """
        for floor, part in imap(self._thin_part, parts, threads):
            # The floor may have risen while a thread was at work on this part.
            if floor != self._floor:
                _, part = self._thin_part(part)
            self._parts.append(part)
            self._size += size_in_memory(part)
            while self._size > self._max_bytes:
                self._raise_floor(threads)
        entries = self._parts[0] if len(self._parts) == 1 else Entries.join(self._parts)
        return entries, np.maximum(self._earlier_floors, group_floors(self._floor, self._scales))

    def _raise_floor(self, threads: int) -> None:
        self._floor *= 2
        # In place, so that two copies of the table are never held.
        for index, (_, part) in enumerate(imap(self._thin_part, self._parts, threads)):
            self._parts[index] = part
        self._size = sum(map(size_in_memory, self._parts))

    def _thin_part(self, entries: Entries) -> tuple[float, Entries]:
        """The floor as it is now, and the entries that it keeps, packed."""
        floor = self._floor
        floors = group_floors(floor, self._scales)
        kept = entries.counts != 0
        if floors.max() > 1 and self._incremental:
            appearances = replace(Spans.view(entries).as_tokens(), counts=np.maximum(entries.counts, 0))
            ids, spans = factorize(appearances)
            kept &= spans.counts[ids] >= floors[entries.groups]
        elif floors.max() > 1:
            # Not of the tag, since group numbers depend on row order. A word's ways of being cut are drawn apart, or a
            # common word could be lost because each of them is rare.
            hashes = hash_ranges(entries.data, entries.starts, entries.ends)
            if len(entries.cuts):
                hashes += hash_ranges(entries.cuts, entries.starts, entries.ends)
            draws = ((hashes ^ self._salt) * np.uint64(_LARGE_ODD_NUMBER) >> np.uint64(32)) / 2**32
            kept &= np.maximum(entries.counts, self._earlier_floors[entries.groups]) > draws * floors[entries.groups]
        return floor, (entries if kept.all() else entries.take(np.flatnonzero(kept))).pack()


def size_in_memory(entries: Entries) -> int:
    return 2 * int(entries.lengths.sum()) + _ENTRY_OVERHEAD * len(entries)


def thinned(sample: Sample, max_bytes: int, scales: np.ndarray, floor: float = 0, threads: int = 1) -> Sample:
    """A smaller sample, for a method that needs much memory for each byte. `floor` is the least one to use."""
    parts = (sample.words.take(part) for part in slices(0, len(sample.words), 1 << 18))
    floor = max(floor, floor_that_keeps_all(scales))
    kept, floors = Thinner(max_bytes, scales, floor, salt=0, earlier_floors=sample.floors).thin(parts, threads)
    return Sample(Words.view(kept), floors)


def floor_that_keeps_all(scales: np.ndarray) -> float:
    return float(scales[scales > 0].min(initial=1))
