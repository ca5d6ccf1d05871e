"""Where a tokenizer or a constraint cuts one text, in a form that can be read."""

from collections.abc import Sequence
from itertools import accumulate, cycle, pairwise
from typing import NamedTuple

import numpy as np

from ..core.output import printable
from ..spans.constraints import CONSTRAINTS, segment
from ..spans.threshold import threshold_of
from ..tokenizer.loading import TokenizerLike, encode, load_tokenizer

# Black on pale backgrounds reads the same in light and dark terminals.
_BACKGROUNDS = (153, 223, 157, 218, 189)
_THRESHOLD_PERCENTILE = 30


class Piece(NamedTuple):
    """Whole characters, and the number of tokens that they take: more than one where a cut is inside a character."""

    text: str
    tokens: int


def token_pieces(tokenizer: TokenizerLike, text: str) -> list[Piece]:
    """The text as a tokenizer cuts it."""
    return _pieces(text, encode(load_tokenizer(tokenizer), [text], offsets=True)[0].offsets)


def constraint_pieces(text: str, values: np.ndarray, threshold: float) -> dict[str, list[Piece]]:
    """The text as each constraint cuts it, given a signal's value for each byte."""
    character_at = [index for index, character in enumerate(text) for _ in character.encode()]
    pieces = {}
    for name, spans in constraint_spans(text, values, threshold).items():
        edges = pairwise(accumulate(map(len, spans), initial=0))
        pieces[name] = _pieces(text, [(character_at[start], character_at[end - 1] + 1) for start, end in edges])
    return pieces


def text_threshold(values: np.ndarray) -> float:
    """A threshold for one text, where that of training is not known: the 30th percentile of its signal."""
    return threshold_of(values, _THRESHOLD_PERCENTILE)


def _pieces(text: str, offsets: Sequence[tuple[int, int]]) -> list[Piece]:
    """Join tokens that share a character. Text that no token covers goes with the next piece, or else the last."""
    pieces: list[Piece] = []
    done = 0
    for start, end in offsets:
        if pieces and (start < done or end <= done):
            pieces[-1] = Piece(pieces[-1].text + text[done:end], pieces[-1].tokens + 1)
        else:
            pieces.append(Piece(text[done:end], 1))
        done = max(done, end)
    if pieces:
        pieces[-1] = Piece(pieces[-1].text + text[done:], pieces[-1].tokens)
    return pieces


def format_pieces(pieces: Sequence[Piece], *, color: bool) -> str:
    """One line for a terminal: pieces on alternating colours, or between bars.

    >>> format_pieces([Piece("un", 1), Piece("stable", 1), Piece("猫", 3)], color=False)
    'un|stable|猫{3}'
    """
    texts = [printable(piece.text) + (f"{{{piece.tokens}}}" if piece.tokens > 1 else "") for piece in pieces]
    if not color:
        return "|".join(texts)
    return "".join(f"\x1b[38;5;16;48;5;{shade}m{text}\x1b[0m" for text, shade in zip(texts, cycle(_BACKGROUNDS)))


def constraint_spans(text: str, values: np.ndarray, threshold: float) -> dict[str, list[bytes]]:
    return {name: segment(text, values, constraint=name, threshold=threshold) for name in CONSTRAINTS}
