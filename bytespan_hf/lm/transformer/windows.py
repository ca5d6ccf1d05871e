"""Scoring with a causal model: a window slides over each document, and windows of one length share a batch."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import ByteSpanError
from .byte_tokenizer import ByteIds

# A batch holds about this many positions. On a CPU, one that fits the cache is faster than a larger one.
_CPU_BATCH, _GPU_BATCH = 2048, 32768
_LENGTH_STEP = 32


class Window(NamedTuple):
    """Predicts the bytes from `start` to `stop`, of which those from `fresh` on have no value yet."""

    start: int
    fresh: int
    stop: int
    opens_document: bool


def slide(begin: int, end: int, context: int, stride: int) -> Iterator[Window]:
    """The windows over one document.

    >>> [window[:3] for window in slide(0, 7, context=4, stride=2)]
    [(0, 0, 4), (2, 4, 6), (4, 6, 7)]
    """
    start = fresh = begin
    while fresh < end:
        stop = min(start + context, end)
        yield Window(start, fresh, stop, start == begin)
        start, fresh = start + stride, stop


def batches(offsets: np.ndarray, context: int, stride: int, positions: int) -> Iterator[tuple[int, list[Window]]]:
    """Windows and their padded length, which depends on each window alone and not on its neighbours."""
    waiting: dict[int, list[Window]] = defaultdict(list)
    for begin, end in pairwise(offsets.tolist()):
        for window in slide(begin, end, context, stride):
            length = min(context, -((window.start - window.stop) // _LENGTH_STEP) * _LENGTH_STEP)
            waiting[length].append(window)
            if len(waiting[length]) >= positions // length:
                yield length, waiting.pop(length)
    yield from waiting.items()


def score_windows(
    model: Any, ids: ByteIds, data: np.ndarray, offsets: np.ndarray, signals: Sequence[str], context: int, stride: int
) -> dict[str, np.ndarray]:
    import torch

    results = {signal: np.empty(len(data), np.float32) for signal in signals}
    positions = _CPU_BATCH if model.device.type == "cpu" else _GPU_BATCH
    for length, windows in batches(offsets, context, stride, positions):
        # Padding goes on the right, where a causal model cannot see it, so no mask is needed.
        batch = np.full((len(windows), length + 1), ids.end_of_text, np.int64)
        for row, (start, _, stop, opens_document) in zip(batch, windows, strict=True):
            row[1 : 1 + stop - start] = ids.of_byte[data[start:stop]]
            if not opens_document:
                row[0] = ids.of_byte[data[start - 1]]
        with torch.inference_mode():
            values = _signals(model, torch.from_numpy(batch).to(model.device), ids, signals)
        for signal, rows in values.items():
            for row, (start, fresh, stop, _) in zip(rows, windows, strict=True):
                results[signal][fresh:stop] = row[fresh - start : stop - start]
    return results


def _signals(model: Any, batch: Any, ids: ByteIds, signals: Sequence[str]) -> dict[str, np.ndarray]:
    log_probabilities = model(input_ids=batch[:, :-1], use_cache=False).logits.float().log_softmax(-1)
    formulas = {
        "surprisal": lambda: log_probabilities.gather(-1, batch[:, 1:, None])[..., 0],
        # The floor makes an impossible token add 0 and not NaN.
        "entropy": lambda: (log_probabilities.exp() * log_probabilities.clamp(min=-1e4)).sum(-1),
        "space_surprisal": lambda: log_probabilities[..., int(ids.of_byte[ord(" ")])],
        "eos_surprisal": lambda: log_probabilities[..., ids.end_of_text],
    }
    values = {signal: (0.0 - formulas[signal]()).cpu().numpy() for signal in signals}
    if any(np.isnan(rows).any() for rows in values.values()):
        raise ByteSpanError("The model predicts NaN: its weights are damaged or it diverged. Use another checkpoint.")
    return values
