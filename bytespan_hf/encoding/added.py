"""Finding special and other added tokens in text, as `tokenizers` does: the leftmost first, and the longest there."""

import re
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..core.jit import kernel, read_only
from .trie import ROOT, Trie, step

NO_ID = -1
# In place of an id: the token is found, which hides any that overlap it, but it stays in the text.
AS_TEXT = -2


class Segments(NamedTuple):
    """Ranges of text, which may be empty."""

    starts: np.ndarray
    ends: np.ndarray
    # The row that each is from.
    rows: np.ndarray
    # The id of the added token that follows each, or `NO_ID`.
    followed_by: np.ndarray

    @classmethod
    def of(cls, starts: np.ndarray, ends: np.ndarray, rows: np.ndarray) -> "Segments":
        return cls(starts, ends, rows, np.full(len(starts), NO_ID))


@lru_cache(maxsize=64)
def search_for(names: frozenset[str]) -> Callable[[str], re.Match[str] | None]:
    """A function that finds one of these names in a string, if any is there."""
    return re.compile("|".join(map(re.escape, names))).search if names else lambda _: None


class AddedTokenFinder:
    def __init__(self, ids: Mapping[str, int]) -> None:
        self._ids = {name.encode(): index for name, index in ids.items() if name}
        has_tokens = any(index != AS_TEXT for index in self._ids.values())
        self._openings = {name[:2] for name in self._ids if has_tokens}

    @cached_property
    def _trie(self) -> Trie:
        return Trie.of({(name, 0): index for name, index in self._ids.items()}, has_prefix=False)

    def split(self, data: np.ndarray, segments: Segments) -> Segments:
        """Cut the segments around each token."""
        data = read_only(data)
        # Most text holds no token's first two bytes, and finding that out costs next to nothing.
        first_bytes = {pair[0] for pair in self._openings if len(pair) == 1 or _has_pair(data[:-1], data[1:], *pair)}
        if not first_bytes:
            return segments
        candidates = np.sort(np.concatenate([np.flatnonzero(data == first) for first in first_bytes]))
        parts = np.empty((4, len(segments.starts) + len(candidates)), np.int64)
        count = _split(data, *map(read_only, segments), candidates, *self._trie[:2], parts)
        return Segments(*parts[:, :count])


@kernel
def _has_pair(befores: np.ndarray, afters: np.ndarray, first: int, second: int) -> bool:
    """The loop does not stop early, so the compiler makes it look at many bytes at once."""
    found = np.uint8(0)
    for index in range(len(befores)):
        found = np.uint8(found | ((befores[index] == np.uint8(first)) & (afters[index] == np.uint8(second))))
    return bool(found)


@kernel
def _split(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    rows: np.ndarray,
    followed_by: np.ndarray,
    candidates: np.ndarray,
    nodes: np.ndarray,
    node_ids: np.ndarray,
    parts: np.ndarray,
) -> int:
    count = candidate = 0
    for segment in range(len(starts)):
        start, end = starts[segment], ends[segment]
        searched = start
        while candidate < len(candidates) and candidates[candidate] < end:
            first = candidates[candidate]
            candidate += 1
            if first < searched:
                continue
            token, base = NO_ID, np.uint64(ROOT)
            for position in range(first, end):
                exists, node, ends_token, base = step(nodes, base, data[position])
                if not exists:
                    break
                if ends_token:
                    token, searched = node_ids[node], position + 1
            if token >= 0:
                parts[0, count], parts[1, count], parts[2, count], parts[3, count] = start, first, rows[segment], token
                count, start = count + 1, searched
        parts[0, count], parts[1, count] = start, end
        parts[2, count], parts[3, count] = rows[segment], followed_by[segment]
        count += 1
    return count
