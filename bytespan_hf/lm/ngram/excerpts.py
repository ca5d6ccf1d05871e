"""Text in excerpts, which are the unit of sampling, of folds and of parallel scoring."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.errors import empty_corpus
from ...core.jit import cut_ranges, gather_ranges, hash_ranges, kernel, offsets_of
from ...core.parallel import imap
from ...core.progress import Progress
from ...corpus import Corpus, Rows, text_buffers
from ...corpus.fields import require_text

EXCERPT_BYTES = 2048
# Neither byte occurs in UTF-8. The first stands for a document's start and its end; the second pads an excerpt.
BOUNDARY, PADDING = 0xFF, 0xFE
_OPENS, _CLOSES = 1, 2


@dataclass(frozen=True)
class Excerpts:
    """Ranges of some data, each with the start of its document and a hash of its content."""

    data: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    document_starts: np.ndarray
    # The lowest two bits say whether the excerpt opens and closes its document, and the third is its fold.
    hashes: np.ndarray

    @classmethod
    def cut(cls, data: np.ndarray, offsets: np.ndarray) -> "Excerpts":
        document, starts, ends = cut_ranges(offsets[:-1], offsets[1:], EXCERPT_BYTES)
        flags = _OPENS * (starts == offsets[document]) + _CLOSES * (ends == offsets[document + 1])
        hashes = hash_ranges(data, starts, ends) << np.uint64(2) | flags.astype(np.uint64)
        return cls(data, starts, ends, offsets[document], hashes)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def size(self) -> int:
        return int((self.ends - self.starts).sum())

    @property
    def documents(self) -> int:
        return int(np.count_nonzero(self.hashes & np.uint64(_OPENS)))

    def take(self, which: np.ndarray | slice) -> "Excerpts":
        return Excerpts(
            self.data, self.starts[which], self.ends[which], self.document_starts[which], self.hashes[which]
        )

    def fold(self, number: int) -> "Excerpts":
        """One of two halves. Equal excerpts fall in the same half, wherever they are in the corpus."""
        return self.take(self.hashes >> np.uint64(2) & np.uint64(1) == number)

    def mask(self) -> np.ndarray:
        """Which bytes of the data lie in these excerpts."""
        edges = np.concatenate([[0], np.column_stack([self.starts, self.ends]).ravel(), [len(self.data)]])
        return np.repeat(np.arange(len(edges) - 1) % 2 == 1, np.diff(edges))

    def marked(self, padding: int) -> np.ndarray:
        """The excerpts end to end, with their documents' boundaries, and padding so that no n-gram joins two."""
        text = np.full(self.size + len(self) * (padding + 2), PADDING, np.uint8)
        _lay_out(self.data, self.starts, self.ends, self.hashes, padding, text)
        return text


@kernel
def _lay_out(
    data: np.ndarray, starts: np.ndarray, ends: np.ndarray, hashes: np.ndarray, padding: int, text: np.ndarray
) -> None:
    filled = 0
    for excerpt in range(len(starts)):
        source, target = data[starts[excerpt] : ends[excerpt]], text[filled + 1 :]
        text[filled] = BOUNDARY if hashes[excerpt] & np.uint64(_OPENS) else PADDING
        for index in range(len(source)):
            target[index] = source[index]
        target[len(source)] = BOUNDARY if hashes[excerpt] & np.uint64(_CLOSES) else PADDING
        filled += len(source) + 2 + padding


class ExcerptSample:
    """The excerpts with the lowest hashes, up to `max_bytes`: a sample that row order cannot change."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._parts = list[Excerpts]()
        self._size, self._bound = 0, np.iinfo(np.uint64).max

    def add(self, excerpts: Excerpts) -> None:
        self._parts.append(_joined([excerpts.take(np.flatnonzero(excerpts.hashes <= self._bound))]))
        self._size += int(_costs(self._parts[-1]).sum())
        if self._size > 1.5 * self._max_bytes:
            kept, self._bound = _lowest(self._parts, self._max_bytes)
            self._parts = [_joined(list(kept))]
            self._size = self._max_bytes

    def excerpts(self, max_bytes: int) -> Excerpts:
        """The sample of this size, which is at most the one that was planned for."""
        if not self._size:
            raise empty_corpus(cause="it has no text")
        return _joined(list(_lowest(self._parts, max_bytes)[0]) if self._size >= max_bytes else self._parts)


def sample_excerpts(source: Corpus, max_bytes: int, threads: int, progress: Progress) -> Excerpts:
    def cut(rows: Rows) -> tuple[int, Excerpts]:
        return rows.input_bytes, Excerpts.cut(*text_buffers(rows))

    require_text(source.columns)
    sample = ExcerptSample(max_bytes)
    with progress.stage("Reading", source.size) as advance:
        for size, excerpts in imap(cut, source.read(["text"]), threads):
            sample.add(excerpts)
            advance(size)
    return sample.excerpts(max_bytes)


def _costs(excerpts: Excerpts) -> np.ndarray:
    # An excerpt has arrays of its own, so very short documents must not count as next to nothing.
    return np.maximum(excerpts.ends - excerpts.starts, 8)


def _lowest(parts: list[Excerpts], max_bytes: int) -> tuple[Iterator[Excerpts], int]:
    """What each part keeps, and the highest hash that could still be kept."""
    hashes = np.concatenate([part.hashes for part in parts])
    order = np.argsort(hashes, kind="stable")
    costs = np.concatenate([_costs(part) for part in parts])
    fitting = int(np.searchsorted(np.cumsum(costs[order]), max_bytes, "right"))
    kept = np.zeros(len(hashes), np.bool_)
    kept[order[:fitting]] = True
    masks = np.split(kept, np.cumsum([len(part) for part in parts])[:-1])
    bound = int(hashes[order[fitting]]) if fitting < len(order) else np.iinfo(np.uint64).max
    return (part.take(mask) for part, mask in zip(parts, masks, strict=True)), bound


def _joined(parts: list[Excerpts]) -> Excerpts:
    gathered = [gather_ranges(part.data, part.starts, part.ends) for part in parts]
    data = np.concatenate(gathered) if gathered[1:] else gathered[0]
    offsets = offsets_of(np.concatenate([part.ends - part.starts for part in parts]))
    return Excerpts(data, offsets[:-1], offsets[1:], offsets[:-1], np.concatenate([part.hashes for part in parts]))
