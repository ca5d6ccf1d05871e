"""Whether a signal that someone else scored runs the right way, and lines up with its text.

Any language model is less sure of a word's first letter than of the space before it, or of the letters inside the word.
"""

import numpy as np

from ..corpus.batches import Batch

_SAMPLE_BYTES, _FEWEST_WORDS = 1 << 18, 200
# Differences between means, in standard deviations of the signal, that chance does not give.
_CLEAR = 0.3


def doubt_about_signal(batch: Batch, name: str) -> str | None:
    # The chance of a space or of the end follows another pattern.
    if any(word in name.lower() for word in ("space", "eos")):
        return None
    data, values = batch.data[:_SAMPLE_BYTES], batch.values[:_SAMPLE_BYTES].clip(-100, 100)
    is_letter = (data | 0x20 >= ord("a")) & (data | 0x20 <= ord("z"))
    spaces = np.flatnonzero(data[:-4] == ord(" "))
    for offset in (1, 2, 3, 4):
        spaces = spaces[is_letter[spaces + offset]]
    inverted = f"Low values must mean predictable, but {name!r} looks inverted"
    if len(spaces) >= _FEWEST_WORDS and values.std() > 0:
        space, first, second, _, fourth = (values[spaces + offset].mean() / values.std() for offset in range(5))
        shifted = f"Value i must describe byte i, but {name!r} looks shifted by one place"
        if first < fourth - _CLEAR and second > fourth + _CLEAR:
            return f"{shifted}: it peaks at a word's second letter, as if it began with a value for a BOS. Drop that."
        if first < fourth - _CLEAR:
            return f"{inverted}: it is lowest at the start of a word. If these are log-probabilities, negate them."
        if space > max(first, fourth) + _CLEAR:
            return f"{shifted}: it peaks at the space before a word, as if it described the next byte. Shift it back."
        if first > fourth + _CLEAR:
            return None
    if values.max(initial=-1) <= 0 and values.min(initial=0) < 0:
        return f"{inverted}: none of its values is positive. If these are log-probabilities, negate them."
    return None
