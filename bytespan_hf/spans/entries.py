"""Counted byte strings, as flat arrays: `Words` and `Spans`, and the `Entries` that the count table sees in both.

Kernels and files keep an entry's small fields packed in one 32-bit tag. All other code uses their names.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pyarrow as pa

from ..core.jit import gather_ranges, offsets_of, read_only
from ..tokenizer.tokens import CONTINUES
from .owners import SEVERAL

# The upper half of a tag is the group. The lower half is a word's documents, or a span's level and then its form.
GROUP_SHIFT = 16
BELOW_GROUP = (1 << GROUP_SHIFT) - 1
LEVEL_SHIFT = 1
MAX_DOCUMENTS = BELOW_GROUP

NO_CUTS, NO_OWNERS = read_only(np.empty(0, np.uint8)), read_only(np.empty(0, np.uint32))
_PACKED = {
    "data": np.uint8,
    "cuts": np.uint8,
    "lengths": np.int64,
    "tags": np.uint32,
    "counts": np.int64,
    "owners": np.uint32,
}
Kind = TypeVar("Kind", bound="Entries")
# One value for each entry, or one for all.
Field = np.ndarray | int


@dataclass(frozen=True)
class Entries:
    """Entry `i` is `data[starts[i]:ends[i]]`, with a tag and a count.

    Words have `cuts`, which run beside `data`, and `owners`. For spans both are empty. Two entries are the same if all
    but their counts, documents and owners are.
    """

    data: np.ndarray
    cuts: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    tags: np.ndarray
    counts: np.ndarray
    owners: np.ndarray

    @classmethod
    def packed(
        cls: type[Kind],
        data: np.ndarray,
        cuts: np.ndarray,
        lengths: np.ndarray,
        tags: np.ndarray,
        counts: np.ndarray,
        owners: np.ndarray,
    ) -> Kind:
        """Entries that lie end to end in `data`."""
        offsets = offsets_of(lengths)
        return cls(data, cuts, offsets[:-1], offsets[1:], tags, counts, owners)

    @classmethod
    def view(cls: type[Kind], entries: "Entries") -> Kind:
        """The same arrays as `Words` or as `Spans`. A table gives back its contents without knowing which they are."""
        return cls(**vars(entries))

    @classmethod
    def join(cls: type[Kind], parts: Sequence["Entries"]) -> Kind:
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
        owners = np.frombuffer(content, np.uint32, size * has_cuts, 24 + 12 * size)
        lengths = np.frombuffer(content, np.uint16, size, 24 + 12 * size + owners.nbytes)
        rest = np.frombuffer(content, np.uint8, offset=24 + 14 * size + owners.nbytes)
        cuts = np.unpackbits(rest[data_size:], count=data_size) if has_cuts else NO_CUTS
        return cls.packed(rest[:data_size], cuts, lengths, tags, counts, owners)

    def to_bytes(self) -> bytes:
        """Of packed entries."""
        sizes = np.array([len(self), len(self.data), len(self.cuts) > 0], np.int64)
        columns = (self.counts, self.tags, self.owners, self.lengths.astype(np.uint16))
        return b"".join(array.tobytes() for array in (sizes, *columns, self.data, np.packbits(self.cuts)))

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def lengths(self) -> np.ndarray:
        return self.ends - self.starts

    @property
    def groups(self) -> np.ndarray:
        return self.tags >> GROUP_SHIFT

    def kernel_arguments(self) -> list[np.ndarray]:
        """The arrays, in the order of the fields."""
        return [read_only(array) for array in vars(self).values()]

    def take(self: Kind, which: np.ndarray | slice) -> Kind:
        """Some of the entries, still sharing `data`."""
        owners = self.owners[which] if len(self.owners) else NO_OWNERS
        columns = (self.starts[which], self.ends[which], self.tags[which], self.counts[which], owners)
        return type(self)(self.data, self.cuts, *columns)

    def pack(self: Kind) -> Kind:
        """A copy that holds only its own bytes, end to end."""
        cuts = gather_ranges(self.cuts, self.starts, self.ends) if len(self.cuts) else NO_CUTS
        data = gather_ranges(self.data, self.starts, self.ends)
        return self.packed(data, cuts, self.lengths, self.tags, self.counts, self.owners)

    def regrouped(self: Kind, new_group: np.ndarray) -> Kind:
        """The entries with each group `g` renumbered as `new_group[g]`."""
        return replace(self, tags=new_group.astype(np.uint32)[self.groups] << GROUP_SHIFT | self.tags & BELOW_GROUP)

    def strings(self, cuts: bool = False) -> pa.Array:
        """Each entry's bytes, or its cuts, as an Arrow array, which can be sorted without Python objects."""
        flat = gather_ranges(self.cuts if cuts else self.data, self.starts, self.ends)
        buffers = [None, pa.py_buffer(offsets_of(self.lengths)), pa.py_buffer(flat)]
        return pa.Array.from_buffers(pa.large_binary(), len(self), buffers)


class Words(Entries):
    """Pre-tokens, once for each way that the signal cut them. `cuts` has a 1 at each byte where a span starts."""

    @classmethod
    def of(
        cls,
        data: np.ndarray,
        cuts: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        counts: np.ndarray,
        *,
        groups: Field = 0,
        documents: Field = 0,
        owners: Field = SEVERAL,
    ) -> "Words":
        size = len(starts)
        return cls(data, cuts, starts, ends, _tags(size, groups, documents), counts, np.full(size, owners, np.uint32))

    @property
    def documents(self) -> np.ndarray:
        """In how many documents the word first came with these cuts. A word's add up to the documents that hold it."""
        return self.tags & BELOW_GROUP

    def with_documents(self, documents: np.ndarray) -> "Words":
        return replace(self, tags=_tags(len(self), self.groups, np.minimum(documents, MAX_DOCUMENTS)))

    def with_cuts_alone(self) -> "Words":
        """With no groups or documents."""
        return Words.of(self.data, self.cuts, self.starts, self.ends, self.counts)

    def uncut(self) -> "Spans":
        """Each word as one span, with nothing but its bytes and its count."""
        return Spans.of(self.data, self.starts, self.ends, self.counts)


class Spans(Entries):
    """Parts of pre-tokens, which have no cuts. Tokens are spans too."""

    @classmethod
    def of(
        cls,
        data: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        counts: np.ndarray | None = None,
        *,
        groups: Field = 0,
        forms: Field = 0,
    ) -> "Spans":
        counts = np.zeros(len(starts), np.int64) if counts is None else counts
        return cls(data, NO_CUTS, starts, ends, _tags(len(starts), groups, forms), counts, NO_OWNERS)

    @property
    def forms(self) -> np.ndarray:
        """`CONTINUES` for a span that is not the first of its pre-token, and else 0."""
        return self.tags & CONTINUES

    @property
    def levels(self) -> np.ndarray:
        """In the counts of the incremental method, the level of the threshold at which the count applies."""
        return ((self.tags & BELOW_GROUP) >> LEVEL_SHIFT).astype(np.int64)

    def as_tokens(self, *, has_prefix: bool = True, keep_groups: bool = False) -> "Spans":
        """With only what tells tokens apart: their bytes and, if there is a prefix, their forms."""
        groups = self.groups if keep_groups else 0
        return Spans.of(self.data, self.starts, self.ends, self.counts, groups=groups, forms=self.forms * has_prefix)


def _tags(size: int, groups: Field, lower_half: Field) -> np.ndarray:
    tags = np.full(size, groups, np.uint32)
    tags <<= GROUP_SHIFT
    tags |= np.asarray(lower_half, np.uint32)
    return tags


def sort_order(columns: dict[str, np.ndarray | pa.Array]) -> np.ndarray:
    """The rows' indices, sorted by the first column, then by the second, and so on."""
    import pyarrow.compute as pc  # It is slow to import, and pruning does without it.

    return pc.sort_indices(pa.table(columns), [(name, "ascending") for name in columns]).to_numpy().astype(np.int64)
