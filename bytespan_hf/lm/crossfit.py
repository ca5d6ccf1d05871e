"""The signal for raw text when no model is given: a sample of the text, and two models that score it for each other."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.parallel import imap, side_by_side, slices, thread_count
from ..core.progress import SILENT, Progress
from ..corpus import Corpus, Rows, text_buffers
from ..corpus.corpus import Columns, in_memory, text_table
from ..corpus.origin import Origin
from .base import ByteLM, Signals
from .ngram.excerpts import Excerpts, ExcerptSample, sample_excerpts
from .ngram.model import DEFAULT_MAX_BYTES, DEFAULT_ORDER, NgramLM, score_excerpts

_ORDER_FOR_ASCII = 6
_SMALL_BYTES = 10_000_000


class CrossFitLM(ByteLM):
    """Two n-gram models, each fitted on half of a corpus, that score each other's half.

    A model finds the text that it was fitted on far too predictable, rare words most of all.
    """

    def __init__(self, models: Sequence[NgramLM]) -> None:
        self._models = list(models)

    @classmethod
    def fit(
        cls, source: Corpus, order: int = DEFAULT_ORDER, *, progress: Progress = SILENT, num_threads: int | None = None
    ) -> "CrossFitLM":
        threads = thread_count(num_threads)
        sample = sample_excerpts(source, DEFAULT_MAX_BYTES, threads, progress)

        def fit(number: int, threads: int, progress: Progress) -> NgramLM:
            return NgramLM._fit_excerpts(sample.fold(number), order, DEFAULT_MAX_BYTES // 2, {}, threads, progress)

        if sample.size > _SMALL_BYTES:
            return cls([fit(number, threads, progress.about(f"{number + 1} of 2")) for number in (0, 1)])
        # Parts of a fit use one core. Where memory is no concern, the other fit fills those gaps.
        each = -(-threads // 2)
        return cls(side_by_side(lambda: fit(0, each, SILENT), lambda: fit(1, each, progress), threads))

    def concurrent_calls(self, threads: int) -> int:
        return threads

    def _score(self, data: np.ndarray, offsets: np.ndarray, signals: Sequence[str], threads: int | None) -> Signals:
        excerpts = Excerpts.cut(data, offsets)
        shares = [(model, excerpts.fold(1 - number)) for number, model in enumerate(self._models)]
        return score_excerpts(shares, signals, threads)

    def describe(self) -> dict[str, Any]:
        first = self._models[0].describe()
        fitted = "two models, each on the half of the text that it does not score"
        return {key: first[key] for key in ("kind", "order", "smoothing")} | {"fitted": fitted}

    def fingerprint(self) -> str:
        return hashlib.sha256("".join(model.fingerprint() for model in self._models).encode()).hexdigest()


def order_for(sample: Corpus) -> int:
    """The order for a few megabytes of text. Where a letter is one byte, longer n-grams cost time and change little."""
    size = beyond_ascii = 0
    for rows in sample.read(["text"]):
        data = text_buffers(rows)[0]
        size += len(data)
        beyond_ascii += int(np.count_nonzero(data >= 0x80))
    return _ORDER_FOR_ASCII if beyond_ascii < size / 20 else DEFAULT_ORDER


def warm_up() -> None:
    """Run the n-gram model's kernels, on one text."""
    NgramLM.fit(["one café, two cafés"], show_progress=False, num_threads=1).score("café")


# A sample that suits one language is too thin for many, so its size follows that of the distinct words.
_LEAST_BYTES, _MOST_BYTES, _BYTES_A_DISTINCT_BYTE = 6_000_000, 20_000_000, 5
# Small, so that every thread gets some.
_TABLE_BYTES = 1 << 19


class Sampler:
    """Takes a sample of a corpus's text while `corpus` is read, once."""

    def __init__(self, source: Corpus, size: int | str, threads: int = 1) -> None:
        self._source, self.corpus = source, replace(source, reader=self._read, repeatable=False)
        self._threads = threads
        self._least, self._most = (_LEAST_BYTES, _MOST_BYTES) if isinstance(size, str) else (size, size)
        self._sample = ExcerptSample(self._most)
        self._held = list[Rows]()
        self._bytes = 0

    def _read(self, columns: Columns) -> Iterator[Rows]:
        for rows, excerpts in imap(_with_excerpts, self._source.read(columns), self._threads):
            self._sample.add(excerpts)
            self._bytes += len(excerpts.data)
            self._held.append(rows)
            if self._bytes > self._most:
                self._held.clear()
            yield rows

    def _sample_size(self, distinct_bytes: int) -> int:
        return min(max(_BYTES_A_DISTINCT_BYTE * distinct_bytes, self._least), self._most)

    def whole(self, distinct_bytes: int) -> Corpus | None:
        """All of the rows that were read, if they are no more than a sample would be."""
        if self._bytes > self._sample_size(distinct_bytes):
            return None
        return in_memory(self._held, self._source.origin(), self._source.columns)

    def sample(self, distinct_bytes: int) -> Corpus:
        """The text to score, given the size of the corpus's distinct words."""
        size = self._sample_size(distinct_bytes)
        self._held.clear()
        excerpts, self._sample = self._sample.excerpts(size), ExcerptSample(0)
        parts = []
        for part in slices(0, len(excerpts), max(1, _TABLE_BYTES * len(excerpts) // excerpts.size)):
            bounds = zip(excerpts.starts[part].tolist(), excerpts.ends[part].tolist(), strict=True)
            # An excerpt may start or end inside a character.
            texts = [str(excerpts.data.data[start:end], "utf-8", "ignore").encode() for start, end in bounds]
            parts.append(Rows(text_table(texts), part.start, None, sum(map(len, texts))))
        return in_memory(parts, Origin(), ["text"])


def _with_excerpts(rows: Rows) -> tuple[Rows, Excerpts]:
    return rows, Excerpts.cut(*text_buffers(rows))
