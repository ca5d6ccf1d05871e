"""Shards of ids in the indexed layout of Megatron, and the parts of the input that they are made from."""

import struct
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xxhash

from ..core.jit import cut_ranges, offsets_of
from .documents import Ids
from .texts import Texts

# What the manifest says of a shard or a part.
Entry = dict[str, Any]
# Megatron's numbers for the types of ids.
_TYPE_CODES = {"uint16": 8, "int32": 4}
# Megatron's usual split gives a thousandth of a shard's sequences to the test set, and hangs if that is none.
_SEQUENCES, FEWEST_SEQUENCES = 1000, 501
# It shuffles sequences, so shorter cuts would scramble the text. A length is an int32.
_SHORTEST_CUT, _LONGEST_SEQUENCE = 2048, 2**31 - 1
# Less text than this at the end of the input joins the shard before it.
_LEAST_BYTES = 16 << 20
# A shard's documents are listed in memory, so one of very short documents holds less text.
MOST_DOCUMENTS = 1 << 20


class ShardWriter:
    """One that is `staged` is to be copied into shards later. In place of an index, it lists its documents."""

    def __init__(self, folder: Path, name: str, dtype: np.dtype, has_mask: bool, staged: bool = False) -> None:
        self._path, self._dtype, self._staged = folder / name, dtype, staged
        self._suffixes = [".bin", ".mask"] if has_mask else [".bin"]
        self._counts = Counter[str]()
        # For each document, the tokens and the bytes of text up to its end.
        self._ends: list[np.ndarray] = []

    def write(
        self, ids: np.ndarray, mask: np.ndarray | None, lengths: np.ndarray, sizes: np.ndarray, is_last: Any
    ) -> None:
        """`lengths`, `sizes` and `is_last` are those of each piece."""
        for suffix, values in zip(self._suffixes, (ids, mask), strict=False):
            with open(f"{self._path}{suffix}", "ab") as file:
                file.write(np.asarray(values).data)
        ends = np.stack([self._counts["tokens"] + np.cumsum(lengths), self._counts["bytes"] + np.cumsum(sizes)])
        self._ends.append(ends[:, is_last])
        self._counts.update(tokens=len(ids), bytes=int(sizes.sum()))
        if mask is not None:
            self._counts["loss_tokens"] += int(np.count_nonzero(mask))

    def finish(self, may_cut: bool = True) -> Entry:
        ends = np.concatenate(self._ends, axis=1)
        # A chat that was skipped has no ids.
        ends = ends[:, np.diff(ends[0], prepend=0) > 0]
        entry = {"name": self._path.name, "documents": ends.shape[1], **self._counts}
        if self._staged:
            np.save(f"{self._path}.npy", np.pad(ends, ((0, 0), (1, 0))))
            return entry
        longest = _LONGEST_SEQUENCE
        if may_cut and ends.shape[1] < _SEQUENCES and ".mask" not in self._suffixes:
            longest = min(longest, max(_SHORTEST_CUT, self._counts["tokens"] // _SEQUENCES))
        with open(f"{self._path}.idx", "wb") as file:
            return entry | {"sequences": _write_index(file, ends[0], self._dtype, longest), "index_bytes": file.tell()}


def _write_index(file: BinaryIO, document_ends: np.ndarray, dtype: np.dtype, longest: int) -> int:
    """A header, each sequence's length, its place in bytes, and the sequence at which each document starts."""
    documents, starts, ends = cut_ranges(np.append(0, document_ends[:-1]), document_ends, longest)
    first_sequences = offsets_of(np.bincount(documents, minlength=len(document_ends)))
    file.write(struct.pack("<9sQBQQ", b"MMIDIDX\0\0", 1, _TYPE_CODES[dtype.name], len(starts), len(first_sequences)))
    for array, kind in ((ends - starts, "<i4"), (starts * dtype.itemsize, "<i8"), (first_sequences, "<i8")):
        file.write(array.astype(kind, copy=False).data)
    return len(starts)


def are_whole(folder: Path, shards: Iterable[Entry], dtype: np.dtype) -> bool:
    """Whether none of their files was lost or cut short."""
    sizes = {}
    for shard in shards:
        sizes[folder / f"{shard['name']}.bin"] = shard["tokens"] * dtype.itemsize
        if "index_bytes" in shard:
            sizes[folder / f"{shard['name']}.idx"] = shard["index_bytes"]
        if "loss_tokens" in shard:
            sizes[folder / f"{shard['name']}.mask"] = shard["tokens"]
    return all(file.is_file() and file.stat().st_size == size for file, size in sizes.items())


def in_parts(stream: Iterator[Texts], known: Sequence[int], shard_bytes: int) -> Iterator[tuple[int, Texts]]:
    """Texts with the number of their part, which holds whole documents. `known` has how many the first parts hold."""
    number = documents = size = 0
    ahead = deque[Texts]()
    while (texts := ahead.popleft() if ahead else next(stream, None)) is not None:
        counts = documents + np.cumsum(texts.is_first)
        if number < len(known):
            is_past = counts > known[number]
        else:
            is_past = texts.is_first & ((size + texts.offsets[:-1] >= shard_bytes) | (counts > MOST_DOCUMENTS))
        stop = int(np.append(is_past, True).argmax())
        if stop:
            yield number, texts.slice(0, stop)
        documents, size = int(counts[-1]), size + len(texts.data)
        if stop == len(texts):
            continue
        ahead.appendleft(texts.slice(stop, len(texts)))
        while number >= len(known) and sum(len(each.data) for each in ahead) < min(shard_bytes // 2, _LEAST_BYTES):
            following = next(stream, None)
            if following is None:
                yield from ((number, each) for each in ahead)
                return
            ahead.append(following)
        number, documents, size = number + 1, 0, 0


class Part:
    """Consecutive documents of the input. Those that are held out go to a second writer."""

    def __init__(self, writers: Sequence[ShardWriter] = ()) -> None:
        self._writers, self._used = writers, set[int]()
        self._text, self._ends = xxhash.xxh3_128(), xxhash.xxh3_128()
        self._documents = self._position = 0
        self._sources: dict[str, Counter[str]] = {}
        self._named = Counter[str]()

    def add(self, texts: Texts, encoded: Ids | None = None) -> None:
        ends = 2 * (self._position + texts.offsets[1:]) + texts.is_held
        self._text.update(texts.data.data)
        self._ends.update(ends[texts.is_last].astype("<i8").tobytes())
        self._documents, self._position = self._documents + int(texts.is_last.sum()), self._position + len(texts.data)
        if encoded is None:
            return
        ids, mask, offsets, sizes, named = encoded
        lengths = np.diff(offsets)
        documents = int((texts.is_last & ((lengths > 0) | ~texts.is_first)).sum())
        self._sources.setdefault(texts.source, Counter()).update(
            documents=documents, tokens=len(ids), bytes=int(sizes.sum())
        )
        self._named += named
        for side, chosen in enumerate((~texts.is_held, texts.is_held)):
            if lengths[chosen].any() or not texts.is_first[chosen].all():
                own = slice(None) if chosen.all() else np.repeat(chosen, lengths)
                own_mask = None if mask is None else mask[own]
                self._writers[side].write(ids[own], own_mask, lengths[chosen], sizes[chosen], texts.is_last[chosen])
                self._used.add(side)

    @property
    def digest(self) -> str:
        """A hash of the documents, however they were cut into pieces."""
        return xxhash.xxh3_128_hexdigest(self._text.digest() + self._ends.digest())

    def finish(self, may_cut: bool = True) -> Entry:
        shards = [self._writers[side].finish(may_cut) for side in sorted(self._used)]
        counts = {"sources": self._sources, "special_tokens_in_text": self._named}
        return {"documents": self._documents, "digest": self.digest, **counts, "shards": shards}
