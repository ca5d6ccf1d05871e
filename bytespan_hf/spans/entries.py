"""Counted byte strings, as flat arrays: what the count table takes in and gives out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ..core.jit import gather_ranges, offsets_of, read_only

# The upper half of a tag is a group. The lower half of a span's says whether it continues a pre-token and, in
# incremental counts, gives a threshold level. That of a word with cuts is its spread: in how many documents the word
# was first seen with these cuts. Spreads are added, as far as they fit, rather than compared.
LEVEL_SHIFT = 1
GROUP_SHIFT = 16
BELOW_GROUP = (1 << GROUP_SHIFT) - 1

NO_CUTS = read_only(np.empty(0, np.uint8))
_PACKED = {"data": np.uint8, "cuts": np.uint8, "lengths": np.int64, "tags": np.uint32, "counts": np.int64}


@dataclass(frozen=True)
class Entries:
    """Entry `i` is `data[starts[i]:ends[i]]`, with a tag and a count.

    `cuts` runs beside `data`, with 1 where a span starts, or is empty. Two entries are the same when their bytes,
    cuts and tags are, spreads aside.
    """

    data: np.ndarray
    cuts: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    tags: np.ndarray
    counts: np.ndarray

    @classmethod
    def packed(
        cls, data: np.ndarray, cuts: np.ndarray, lengths: np.ndarray, tags: np.ndarray, counts: np.ndarray
    ) -> "Entries":
        """Entries that lie end to end in `data`."""
        offsets = offsets_of(lengths)
        return cls(data, cuts, offsets[:-1], offsets[1:], tags, counts)

    @classmethod
    def join(cls, parts: Sequence["Entries"]) -> "Entries":
        """Packed parts, one after another. Equal entries are not merged."""
        arrays = {}
        for name, dtype in _PACKED.items():
            arrays[name] = np.concatenate([np.empty(0, dtype), *(getattr(part, name) for part in parts)])
        return cls.packed(**arrays)

    @classmethod
    def from_bytes(cls, content: bytes) -> "Entries":
        """Read what `to_bytes` gave. For scratch files only: nothing is checked."""
        size, data_size, has_cuts = np.frombuffer(content, np.int64, 3).tolist()
        counts = np.frombuffer(content, np.int64, size, 24)
        tags = np.frombuffer(content, np.uint32, size, 24 + 8 * size)
        lengths = np.frombuffer(content, np.uint16, size, 24 + 12 * size)
        rest = np.frombuffer(content, np.uint8, offset=24 + 14 * size)
        cuts = np.unpackbits(rest[data_size:], count=data_size) if has_cuts else NO_CUTS
        return cls.packed(rest[:data_size], cuts, lengths, tags, counts)

    def to_bytes(self) -> bytes:
        """Of packed entries."""
        sizes = np.array([len(self), len(self.data), len(self.cuts) > 0], np.int64)
        arrays = (sizes, self.counts, self.tags, self.lengths.astype(np.uint16), self.data, np.packbits(self.cuts))
        return b"".join(array.tobytes() for array in arrays)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def lengths(self) -> np.ndarray:
        return self.ends - self.starts

    @property
    def groups(self) -> np.ndarray:
        return self.tags >> GROUP_SHIFT

    def kernel_arguments(self) -> list[np.ndarray]:
        """The six arrays, in the order of the fields."""
        return [read_only(array) for array in (self.data, self.cuts, self.starts, self.ends, self.tags, self.counts)]

    def take(self, which: np.ndarray | slice) -> "Entries":
        """Some of the entries, still sharing `data`."""
        return Entries(self.data, self.cuts, self.starts[which], self.ends[which], self.tags[which], self.counts[which])

    def pack(self) -> "Entries":
        """A copy that holds only its own bytes, end to end."""
        cuts = gather_ranges(self.cuts, self.starts, self.ends) if len(self.cuts) else NO_CUTS
        data = gather_ranges(self.data, self.starts, self.ends)
        return Entries.packed(data, cuts, self.lengths, self.tags, self.counts)

    def keeping_tags(self, bits: int) -> "Entries":
        return replace(self, tags=self.tags & np.uint32(bits & 0xFFFFFFFF))

    def regrouped(self, new_group: np.ndarray) -> "Entries":
        """The entries with each group `g` renumbered as `new_group[g]`."""
        return replace(self, tags=new_group.astype(np.uint32)[self.groups] << GROUP_SHIFT | self.tags & BELOW_GROUP)

    def strings(self, cuts: bool = False) -> pa.Array:
        """Each entry's bytes, or its cuts, as an Arrow array, which can be sorted without Python objects."""
        flat = gather_ranges(self.cuts if cuts else self.data, self.starts, self.ends)
        buffers = [None, pa.py_buffer(offsets_of(self.lengths)), pa.py_buffer(flat)]
        return pa.Array.from_buffers(pa.large_binary(), len(self), buffers)


def sort_order(columns: dict[str, np.ndarray | pa.Array]) -> np.ndarray:
    """The rows' indices, sorted by the first column, then by the second, and so on."""
    import pyarrow.compute as pc  # It is slow to import, and pruning does without it.

    return pc.sort_indices(pa.table(columns), [(name, "ascending") for name in columns]).to_numpy().astype(np.int64)
