"""The paper's three constraints, which decide whether a byte joins the span of the byte before it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, get_args

import numpy as np
from tokenizers import Regex, pre_tokenizers

from ..core.errors import ByteSpanError, check_choice, check_number, utf8
from ..core.jit import SPACE_BYTE, kernel, read_only
from ..tokenizer.patterns import PresetName
from ..tokenizer.pretokens import PreTokenizer, describe_pre_tokenizer
from .threshold import threshold_of

ConstraintName = Literal["global", "monotonic", "combined"]
CONSTRAINTS = get_args(ConstraintName)


@dataclass(frozen=True)
class Constraint:
    """A rule for cutting. The ranges given to its methods are pre-tokens."""

    name: str
    margin: float = 0.0

    def _falls(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):  # Infinite values are legal, and do not join.
            if self.margin == 0:
                return values[1:] < values[:-1]
            return values[1:] - values[:-1] < np.float32(self.margin)

    def cuts(self, values: np.ndarray, threshold: float | None) -> np.ndarray:
        """1 where the signal starts a span. `open_pretokens` then corrects the first two bytes of each."""
        if self.name == "monotonic":
            joins = self._falls(values)
        else:
            low = values < np.float32(threshold)
            joins = low[1:] & low[:-1] if self.name == "global" else self._falls(values) | low[1:]
        cuts = np.ones(len(values), np.bool_)
        np.logical_not(joins, out=cuts[1:])
        return cuts.view(np.uint8)

    def open_pretokens(
        self,
        cuts: np.ndarray,
        data: np.ndarray,
        values: np.ndarray,
        starts: np.ndarray,
        ends: np.ndarray,
        threshold: float | None,
    ) -> None:
        """Start a span at each pre-token, and join an opening space to the byte after it."""
        _open_pretokens(cuts, data, values, starts, ends, self.name == "global", np.float32(threshold or 0))

    def open_words(
        self, marks: np.ndarray, data: np.ndarray, values: np.ndarray, threshold: float | None, *, as_barriers: bool
    ) -> None:
        """Treat the space before each word of a run as one that opens a pre-token, though it need not start a span."""
        after_space = 1 + np.flatnonzero((data[:-1] == SPACE_BYTE) & (data[1:] > SPACE_BYTE))
        barriers = values[after_space] if self.name == "global" else np.float32(-np.inf)
        marks[after_space] = barriers if as_barriers else ~(barriers < np.float32(threshold or 0))

    def barriers(self, values: np.ndarray) -> np.ndarray:
        """The same rule for every threshold at once: a byte joins when the threshold is above its barrier."""
        barriers = values.copy()
        if self.name == "global":
            np.maximum(values[1:], values[:-1], out=barriers[1:])
        else:
            barriers[1:][self._falls(values)] = -np.inf
        return barriers

    def open_barriers(
        self, barriers: np.ndarray, data: np.ndarray, values: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> None:
        """What `open_pretokens` does, for barriers."""
        after_space = starts[(data[starts] == SPACE_BYTE) & (ends - starts > 1)] + 1
        barriers[after_space] = values[after_space] if self.name == "global" else -np.inf


@kernel
def _open_pretokens(
    cuts: np.ndarray,
    data: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    only_when_low: bool,
    threshold: np.float32,
) -> None:
    for index in range(len(starts)):
        start = starts[index]
        second = min(start + 1, ends[index] - 1)
        after_space = only_when_low and not values[second] < threshold
        cuts[second] = after_space if data[start] == SPACE_BYTE else cuts[second]
        cuts[start] = 1


def segment(
    text: str,
    values: Sequence[float] | np.ndarray,
    constraint: ConstraintName = "combined",
    threshold: float | None = None,
    *,
    margin: float = 0.0,
    threshold_percentile: float = 30,
    pre_tokenizer: PresetName | str | Regex | pre_tokenizers.PreTokenizer = "gpt2",
) -> list[bytes]:
    """Cut one text into spans, as training does.

    Args:
        text: The text.
        values: One value of the signal for each of its UTF-8 bytes.
        constraint, margin, pre_tokenizer: As in `ByteSpanTrainer`.
        threshold: Values below it count as predictable.
        threshold_percentile: The percentile of `values` to take, where a `threshold` is needed and not given.

    Returns:
        The spans, which join up to the text's bytes.

    Raises:
        ByteSpanError: If there is not one value for each byte, or a value is NaN.

    >>> segment(" undo", [1, 5, 2, 4, 3], constraint="monotonic")
    [b' un', b'do']
    >>> segment(" undo", [1, 5, 2, 4, 3], constraint="global", threshold=4.5)
    [b' ', b'u', b'ndo']
    """
    check_choice("constraint", constraint, CONSTRAINTS)
    rule = Constraint(constraint, check_number("margin", margin, lowest=0))
    encoded = utf8(text)
    data = np.frombuffer(encoded, np.uint8)
    signal = read_only(np.asarray(values, np.float32))
    if signal.shape != data.shape:
        raise ByteSpanError(
            f"The text has {len(data)} UTF-8 bytes but there are {signal.size} values. Give one for each byte."
        )
    if np.isnan(signal).any():
        raise ByteSpanError(f"The value of byte {np.isnan(signal).argmax()} is NaN. Score the text again.")
    if threshold is not None:
        threshold = check_number("threshold", threshold, finite=False)
    elif constraint != "monotonic":
        threshold = threshold_of(signal, check_number("threshold_percentile", threshold_percentile, 0, 100))
    cuts = rule.cuts(signal, threshold)
    pretokens = PreTokenizer("##", describe_pre_tokenizer(pre_tokenizer))
    for starts, ends in pretokens.blocks(data, np.array([0]), np.array([len(data)])):
        rule.open_pretokens(cuts, data, signal, starts, ends, threshold)
    return [encoded[start:end] for start, end in pairwise([*np.flatnonzero(cuts), len(data)])]
