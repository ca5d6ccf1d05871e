"""Shards from staged parts, in order or shuffled. Only the documents of one part or shard are listed in memory.

Each document gets a key, and each shard takes a range of keys from all of the parts.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.jit import cut_ranges, hash_ranges, offsets_of
from .shards import MOST_DOCUMENTS, Entry, ShardWriter

# So many ids are copied at a time, from no more files than any system lets a process open.
_TOKENS, _DOCUMENTS = 1 << 21, 100


@dataclass(frozen=True)
class Arrangement:
    """Of the parts of one split."""

    folder: Path
    parts: Sequence[Entry]
    dtype: np.dtype
    shard_bytes: int

    def give_keys(self, seed: int | None) -> list[int]:
        """Beside each part, list its documents in the order of their keys. Returns the ranges that have any."""
        size, count = (sum(part[key] for part in self.parts) for key in ("bytes", "documents"))
        width = 2**63 // max(round(size / self.shard_bytes), -(-count // MOST_DOCUMENTS)) + 1
        filled, number, position = set[int](), 0, 0
        for index, part in enumerate(self.parts):
            offsets, text_offsets = np.load(self.folder / f"{part['name']}.npy")
            keys = (position + text_offsets[:-1]) * ((2**63 - 1) // size)
            if seed is not None:
                pairs = np.stack([np.full(len(keys), seed), number + np.arange(len(keys))], axis=1).astype("<i8")
                starts = 16 * np.arange(len(keys))
                keys = (hash_ranges(pairs.view(np.uint8).ravel(), starts, starts + 16) >> np.uint64(1)).astype(np.int64)
            ranges = keys // min(width, 2**63 - 1)
            filled.update(np.unique(ranges).tolist())
            documents = np.stack([ranges, keys, offsets[:-1], offsets[1:], np.diff(text_offsets)])
            np.save(self._list_of(index), np.ascontiguousarray(documents[:, keys.argsort(kind="stable")]))
            number, position = number + len(keys), position + part["bytes"]
        return sorted(filled)

    def _list_of(self, index: int) -> Path:
        return self.folder / f"{self.parts[index]['name']}-{index}.keys.npy"

    def write_shard(self, number: int, name: str) -> Entry:
        """From this range of keys, into a new folder of that name beside the parts."""
        chosen = []
        for index in range(len(self.parts)):
            listed = np.load(self._list_of(index), mmap_mode="r")
            own = listed[1:, slice(*listed[0].searchsorted([number, number + 1]))]
            chosen.append(np.vstack([own, np.full(own.shape[1], index)]))
        documents = np.concatenate(chosen, axis=1)
        _, starts, ends, sizes, parts = documents[:, documents[0].argsort(kind="stable")]
        folder = self.folder / name
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        has_mask = "loss_tokens" in self.parts[0]
        writer = ShardWriter(folder, name, self.dtype, has_mask)
        owners, firsts, lasts = cut_ranges(starts, ends, _TOKENS)
        is_last = lasts == ends[owners]
        for batch in self._batches(lasts - firsts):
            places = parts[owners[batch]], firsts[batch], lasts[batch]
            mask = self._read(".mask", np.dtype(np.uint8), *places) if has_mask else None
            own_sizes = sizes[owners[batch]] * is_last[batch]
            writer.write(
                self._read(".bin", self.dtype, *places), mask, lasts[batch] - firsts[batch], own_sizes, is_last[batch]
            )
        return writer.finish()

    def _batches(self, lengths: np.ndarray) -> Iterator[slice]:
        most = _DOCUMENTS if len(self.parts) > _DOCUMENTS else len(lengths)
        ends, start = np.cumsum(lengths), 0
        while start < len(lengths):
            stop = min(start + most, 1 + int(ends.searchsorted(ends[start] + _TOKENS)))
            yield slice(start, stop)
            start = stop

    def _read(
        self, suffix: str, dtype: np.dtype, parts: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        offsets = offsets_of((ends - starts) * dtype.itemsize).tolist()
        data = np.empty(offsets[-1], np.uint8)
        with ExitStack() as stack:
            paths = {index: self.folder / (self.parts[index]["name"] + suffix) for index in set(parts.tolist())}
            files = {index: stack.enter_context(open(path, "rb", buffering=0)) for index, path in paths.items()}
            for part, start, first, last in zip(parts.tolist(), starts.tolist(), offsets, offsets[1:], strict=False):
                files[part].seek(start * dtype.itemsize)
                if files[part].readinto(data.data[first:last]) != last - first:
                    raise OSError(f"{paths[part]} was cut short. Repeat the call to write it again.")
        return data.view(dtype)
