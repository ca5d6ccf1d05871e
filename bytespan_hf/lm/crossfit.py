"""The signal for raw text when no model is given."""

import hashlib
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.errors import ByteSpanError
from ..core.parallel import side_by_side, thread_count
from ..core.progress import SILENT, Progress
from ..corpus.batches import text_buffers
from ..corpus.fields import require_text
from ..corpus.source import Source
from .base import ByteLM
from .ngram.model import DEFAULT_MAX_BYTES, DEFAULT_ORDER, NgramLM, cut_checked, score_pieces
from .ngram.pieces import sample_pieces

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
        cls, source: Source, order: int = DEFAULT_ORDER, *, progress: Progress = SILENT, num_threads: int | None = None
    ) -> "CrossFitLM":
        require_text(source.columns)
        threads = thread_count(num_threads)
        sample = sample_pieces(source, DEFAULT_MAX_BYTES, threads, progress)

        def fit(number: int, threads: int, progress: Progress) -> NgramLM:
            return NgramLM._fit_pieces(sample.fold(number), order, DEFAULT_MAX_BYTES // 2, {}, threads, progress)

        if sample.size > _SMALL_BYTES:
            return cls([fit(number, threads, progress.about(f"{number + 1} of 2")) for number in (0, 1)])
        # Parts of a fit use one core. Where memory is no concern, the other fit fills those gaps.
        each = -(-threads // 2)
        return cls(side_by_side(lambda: fit(0, each, SILENT), lambda: fit(1, each, progress), threads))

    def concurrent_calls(self, threads: int) -> int:
        return threads

    def score_bytes(
        self,
        data: np.ndarray,
        offsets: np.ndarray,
        signals: Sequence[str] = ("surprisal",),
        num_threads: int | None = None,
    ) -> dict[str, np.ndarray]:
        pieces = cut_checked(data, offsets)
        shares = [(model, pieces.fold(1 - number)) for number, model in enumerate(self._models)]
        return score_pieces(shares, signals, num_threads)

    def describe(self) -> dict[str, Any]:
        first = self._models[0].describe()
        fitted = "two models, each on the half of the text that it does not score"
        return {key: first[key] for key in ("kind", "order", "smoothing")} | {"fitted": fitted}

    def fingerprint(self) -> str:
        return hashlib.sha256("".join(model.fingerprint() for model in self._models).encode()).hexdigest()

    def save_pretrained(self, folder: str | os.PathLike[str]) -> None:
        raise ByteSpanError("This pair of models serves only the text that it was fitted on. Save NgramLM.fit(texts).")


def order_for(sample: Source) -> int:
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
