"""Prepare a batch as the finished tokenizer will see its text: special tokens out, prefix spaces in."""

from collections.abc import Sequence

import numpy as np

from ..core.errors import ByteSpanError
from ..core.jit import kernel, offsets_of, read_only
from ..corpus.batches import Batch
from ..corpus.source import Rows
from ..tokenizer.pipeline import Pipeline


def check_normalized(rows: Rows, batch: Batch, pipeline: Pipeline) -> None:
    """Refuse text that the normalizer would change: its signal would then belong to other bytes."""
    if (normalize := pipeline.normalize) is None:
        return
    view = batch.data.data
    for start, end, row in zip(batch.starts.tolist(), batch.ends.tolist(), batch.rows.tolist(), strict=True):
        text = str(view[start:end], "utf-8", "ignore")
        if (changed := normalize(text)) != text:
            place = next(
                place for place in range(len(text) + 1) if text[place : place + 1] != changed[place : place + 1]
            )
            raise ByteSpanError(
                f"{rows.where(row)}: the normalizer would change {text[place : place + 10]!a} to "
                f"{changed[place : place + 10]!a}, and the signal was scored before that. Score the text again with "
                f"score_dataset(normalizer={pipeline.normalizer!r}) or `bytespan score --normalizer`, or train on the "
                "raw text."
            )


def without_special_tokens(batch: Batch, special_tokens: Sequence[str]) -> Batch:
    """Cut the stretches around each special token's text: the leftmost match first, and the longest there."""
    tokens = sorted((token.encode() for token in special_tokens), key=len, reverse=True)
    # Comparing whole arrays is so fast that text with no special token's first byte costs next to nothing.
    found = [np.flatnonzero(batch.data == first) for first in {token[0] for token in tokens}]
    if not any(map(len, found)):
        return batch
    candidates = np.sort(np.concatenate(found))
    kept = np.empty((3, len(batch.starts) + len(candidates)), np.int64)
    text, offsets = np.frombuffer(b"".join(tokens), np.uint8), offsets_of(np.array([len(token) for token in tokens]))
    count = _cut_around(batch.data, read_only(batch.starts), read_only(batch.ends), candidates, text, offsets, kept)
    starts, ends, stretch = kept[:, :count][:, kept[0, :count] < kept[1, :count]]
    return Batch(batch.data, batch.values, starts, ends, batch.rows[stretch])


@kernel
def _cut_around(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    candidates: np.ndarray,
    text: np.ndarray,
    offsets: np.ndarray,
    kept: np.ndarray,
) -> int:
    count = candidate = 0
    for stretch in range(len(starts)):
        start, end = starts[stretch], ends[stretch]
        while candidate < len(candidates) and candidates[candidate] < end:
            position = candidates[candidate]
            candidate += 1
            for token in range(len(offsets) - 1 if position >= start else 0):
                length, matched = offsets[token + 1] - offsets[token], 0
                while matched < min(length, end - position):
                    if data[position + matched] != text[offsets[token] + matched]:
                        break
                    matched += 1
                if matched == length:
                    kept[0, count], kept[1, count], kept[2, count] = start, position, stretch
                    count, start = count + 1, position + length
                    break
        kept[0, count], kept[1, count], kept[2, count] = start, end, stretch
        count += 1
    return count


def with_prefix_spaces(batch: Batch) -> Batch:
    """Open each stretch with a space, unless it has one. The space takes the value of the byte after it."""
    lacking = batch.data[batch.starts] != ord(" ")
    places = batch.starts[lacking]
    if not len(places):
        return batch
    data, values = np.insert(batch.data, places, ord(" ")), np.insert(batch.values, places, batch.values[places])
    added = offsets_of(lacking)
    return Batch(read_only(data), read_only(values), batch.starts + added[:-1], batch.ends + added[1:], batch.rows)
