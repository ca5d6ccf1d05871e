"""Scoring with a causal model: a window slides over each document, and windows of like length share a batch."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import ByteSpanError
from .byte_tokenizer import ByteIds

# Positions in a batch. On a CPU, one that fits the cache is faster than a larger one.
_CPU_BATCH, _GPU_BATCH = 2048, 32768
# Unlike CUDA, other GPUs may hold every head's whole attention matrix, and a Mac swaps before it reports no memory.
_ATTENTION_BYTES = 1 << 30
# Some devices compile anew for each shape.
_LENGTH_STEP = 32


class Window(NamedTuple):
    """Predicts the bytes from `start` to `stop`, of which those from `fresh` on have no value yet."""

    start: int
    fresh: int
    stop: int
    opens_document: bool

    @property
    def size(self) -> int:
        return self.stop - self.start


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


def default_batch_size(device_type: str, context: int, heads: int) -> int:
    """
    >>> [default_batch_size(device, context=2048, heads=24) for device in ("cpu", "cuda", "mps")]
    [1, 16, 2]
    """
    size = (_CPU_BATCH if device_type == "cpu" else _GPU_BATCH) // context
    if device_type not in ("cpu", "cuda"):
        size = min(size, _ATTENTION_BYTES // (4 * heads * context**2))
    return max(1, size)


def batches(offsets: np.ndarray, context: int, stride: int, batch_size: int) -> Iterator[tuple[int, list[Window]]]:
    """A padded length and its windows: `batch_size` whole ones, or as many shorter ones as fit in their room."""
    windows = _longest_first(offsets, context, stride)
    for longest in windows:
        length = min(context, -(-longest.size // _LENGTH_STEP) * _LENGTH_STEP)
        yield length, [longest, *islice(windows, batch_size * context // length - 1)]


def _longest_first(offsets: np.ndarray, context: int, stride: int) -> Iterator[Window]:
    """Only a document's last window can be short, so few have to wait."""
    short = []
    for begin, end in pairwise(offsets.tolist()):
        for window in slide(begin, end, context, stride):
            if window.size == context:
                yield window
            else:
                short.append(window)
    yield from sorted(short, key=lambda window: -window.size)


def score_windows(
    model: Any,
    ids: ByteIds,
    data: np.ndarray,
    batched: Iterator[tuple[int, list[Window]]],
    signals: Sequence[str],
    dtype: str,
) -> dict[str, np.ndarray]:
    import torch

    results = {signal: np.empty(len(data), np.float32) for signal in signals}
    for length, windows in batched:
        # Padding goes on the right, where a causal model cannot see it, so no mask is needed.
        batch = np.full((len(windows), length + 1), ids.end_of_text, np.int64)
        for row, (start, _, stop, opens_document) in zip(batch, windows, strict=True):
            row[1 : 1 + stop - start] = ids.of_byte[data[start:stop]]
            if not opens_document:
                row[0] = ids.of_byte[data[start - 1]]
        with torch.inference_mode():
            values = _signals(model, torch.from_numpy(batch).to(model.device), ids, signals, dtype)
        for signal, rows in values.items():
            for row, (start, fresh, stop, _) in zip(rows, windows, strict=True):
                results[signal][fresh:stop] = row[fresh - start : stop - start]
    return results


def _signals(model: Any, batch: Any, ids: ByteIds, signals: Sequence[str], dtype: str) -> dict[str, np.ndarray]:
    import torch

    # Casting the model instead would round its weights for good, and its rotary frequencies with them.
    with nullcontext() if dtype == "float32" else torch.autocast(model.device.type, getattr(torch, dtype)):
        logits = model(input_ids=batch[:, :-1], use_cache=False).logits
    log_probabilities = logits.float().log_softmax(-1)
    formulas = {
        "surprisal": lambda: log_probabilities.gather(-1, batch[:, 1:, None])[..., 0],
        # The floor makes an impossible token add 0 and not NaN.
        "entropy": lambda: (log_probabilities.exp() * log_probabilities.clamp(min=-1e4)).sum(-1),
        "space_surprisal": lambda: log_probabilities[..., int(ids.of_byte[ord(" ")])],
        "eos_surprisal": lambda: log_probabilities[..., ids.end_of_text],
    }
    values = {signal: (0.0 - formulas[signal]()).cpu().numpy() for signal in signals}
    if any(np.isnan(rows).any() for rows in values.values()):
        if dtype == "float16":
            raise ByteSpanError('The model predicts NaN in float16, which overflows easily. Use dtype="bfloat16".')
        raise ByteSpanError("The model predicts NaN: its weights are damaged or it diverged. Use another checkpoint.")
    return values
