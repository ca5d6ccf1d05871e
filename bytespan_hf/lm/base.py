"""What the rest of the package needs from a byte-level language model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.errors import ByteSpanError, check_choice, utf8
from ..core.paths import PathLike
from ..corpus.fields import SIGNALS, Signal

# A value for each byte, by the name of the signal.
Signals = dict[str, np.ndarray]


def check_signals(signals: str | Sequence[str]) -> tuple[str, ...]:
    names = (signals,) if isinstance(signals, str) else tuple(dict.fromkeys(signals))
    if not names:
        raise ByteSpanError(f"No signal was asked for. Choose from: {', '.join(SIGNALS)}.")
    for name in names:
        check_choice("signal", name, SIGNALS)
    return names


class ByteLM(ABC):
    """A model of each byte given the bytes before it in its document."""

    def score_bytes(
        self,
        data: np.ndarray,
        offsets: np.ndarray,
        signals: Sequence[str] = ("surprisal",),
        num_threads: int | None = None,
    ) -> Signals:
        """One float32 in nats for each byte of `data`, by signal.

        Document `i` is `data[offsets[i]:offsets[i + 1]]`; offsets are int64 and run from 0 to `len(data)`.
        A document may be empty, and never sees another.
        """
        data, offsets = np.asarray(data), np.asarray(offsets, np.int64)
        covers = offsets.ndim == 1 and len(offsets) > 0 and offsets[0] == 0 and offsets[-1] == data.size
        if data.dtype != np.uint8 or data.ndim != 1 or not covers or (np.diff(offsets) < 0).any():
            raise ByteSpanError("Give data as a flat uint8 array, and offsets that rise from 0 to its length.")
        return self._score(data, offsets, check_signals(signals), num_threads)

    def _score(self, data: np.ndarray, offsets: np.ndarray, signals: Sequence[str], threads: int | None) -> Signals:
        raise NotImplementedError

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """For cards: JSON values and no local path. "kind" is "ngram" or "transformer"."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest that changes whenever the model's scores would."""

    def save_pretrained(self, folder: PathLike) -> None:
        """Write safetensors, a JSON config and a card, for `load_lm`. Models that users never hold leave it out."""
        raise NotImplementedError

    def concurrent_calls(self, threads: int) -> int:
        """How many calls to `score_bytes` are best made at once. A Transformer spreads one over the cores itself."""
        return 1

    def score(self, text: str, signal: Signal = "surprisal") -> np.ndarray:
        """Score one text.

        Args:
            text: The text, taken as a whole document.
            signal: What to say of each byte, given the bytes before it.

        Returns:
            One float32 in nats for each UTF-8 byte of the text.

        Raises:
            ByteSpanError: If the signal is not known, or the text has a lone surrogate.

        >>> from bytespan_hf import NgramLM
        >>> NgramLM.fit(["one café, two cafés"], show_progress=False).score("café").shape
        (5,)
        """
        data = np.frombuffer(utf8(text), np.uint8)
        return self.score_bytes(data, np.array([0, len(data)], np.int64), check_signals(signal))[signal]
