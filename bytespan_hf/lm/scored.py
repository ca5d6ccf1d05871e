"""Raw text as a stats dataset that is scored as it is read, for training."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from ..core.errors import ByteSpanError
from ..core.parallel import twice
from ..core.progress import Progress
from ..corpus.fields import SIGNALS, require_text
from ..corpus.source import Rows, Source, WrappedSource, repeatable
from .base import ByteLM
from .crossfit import CrossFitLM
from .loading import as_lm
from .signals import score_each


class Scored(WrappedSource):
    """Some of a source's columns, and a signal."""

    def __init__(self, source: Source, columns: list[str], lm: ByteLM, signal: str, threads: int) -> None:
        super().__init__(source)
        # Scoring is slow, so a second pass should read a copy rather than score again.
        self.columns, self.repeatable = [*columns, signal], False
        self._lm, self._signal, self._threads = lm, signal, threads

    def read(self, columns: Sequence[str] | None = None) -> Iterator[Rows]:
        parts, places = twice(self.source.read(self.columns[:-1]))
        for table, rows in zip(score_each(parts, self._lm, [self._signal], self._threads), places, strict=True):
            yield replace(rows, table=table.select(list(columns or self.columns)))

    def provenance(self) -> dict[str, Any]:
        return super().provenance() | {"lm": self._lm.describe()}


def model_signal(signal: str) -> str:
    if signal.lower() not in SIGNALS:
        raise ByteSpanError(
            f"A model cannot supply signal={signal!r}, only: {', '.join(SIGNALS)}. "
            "For a signal of your own, add it to a dataset as a column, and use train_from_dataset()."
        )
    return signal.lower()


@contextmanager
def scoring_plan(
    source: Source,
    lm: ByteLM | str | os.PathLike[str] | None,
    signal: str,
    columns: list[str],
    threads: int,
    progress: Progress,
) -> Iterator[tuple[Source, ByteLM, str]]:
    """The source to read, the model and the signal. Without `lm`, a `CrossFitLM` is fitted."""
    require_text(source.columns)
    signal = model_signal(signal)
    with ExitStack() as stack:
        if lm is None:
            source = stack.enter_context(repeatable(source, columns))
            lm = CrossFitLM.fit(source, progress=progress, num_threads=threads)
        yield source, as_lm(lm), signal
