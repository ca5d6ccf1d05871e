"""Span counts for every threshold at once, which the incremental method needs.

As the threshold rises, a span appears when its last inner boundary goes, and is absorbed when one of its ends does.
We count +1 at the first level and -1 at the second, so a span's count at any level is a running sum.
"""

from collections.abc import Iterator

import numpy as np

from ..core.jit import kernel
from ..core.limits import MAX_PRETOKEN_BYTES
from ..tokenizer.tokens import CONTINUES
from .entries import LEVEL_SHIFT, NO_CUTS, NO_OWNERS, Spans

# A level is the top of a float32's bits: eight levels to each doubling, whatever the signal's scale.
_DROPPED_BITS = 20
LEVELS = 1 << (32 - _DROPPED_BITS)
_NEVER = 0xFF800000 >> _DROPPED_BITS
_SIGN = 1 << 31
_BLOCK = 1 << 16


def levels_of(barriers: np.ndarray) -> np.ndarray:
    """The level that each value is at or above, and below the next."""
    bits = (barriers + np.float32(0)).view(np.int32)  # Adding zero turns -0 into 0.
    return ((bits ^ (bits >> 31 | np.int32(-_SIGN))).view(np.uint32) >> _DROPPED_BITS).astype(np.uint16)


def threshold_at(level: int) -> float:
    """The threshold that a level stands for.

    >>> threshold_at(int(levels_of(np.array([0.6], np.float32))[0]))
    0.5625
    """
    ordered = level << _DROPPED_BITS
    return float(np.uint32(ordered ^ (_SIGN if ordered & _SIGN else 0xFFFFFFFF)).view(np.float32))


def changes(pretokens: Spans, levels: np.ndarray) -> Iterator[Spans]:
    """The appearances and absorptions of these pre-tokens' spans, given the level of each byte's barrier."""
    found = np.empty((3, _BLOCK + 2 * MAX_PRETOKEN_BYTES), np.int64)
    tags = np.empty(found.shape[1], np.uint32)
    stack = np.empty((2, MAX_PRETOKEN_BYTES + 1), np.int64)
    done = 0
    while done < len(pretokens):
        done, count = _changes(
            pretokens.starts, pretokens.ends, pretokens.tags, pretokens.counts, levels, done, stack, found, tags
        )
        yield Spans(
            pretokens.data, NO_CUTS, found[0, :count], found[1, :count], tags[:count], found[2, :count], NO_OWNERS
        )


@kernel
def _changes(
    starts: np.ndarray,
    ends: np.ndarray,
    groups: np.ndarray,
    counts: np.ndarray,
    levels: np.ndarray,
    done: int,
    stack: np.ndarray,
    found: np.ndarray,
    tags: np.ndarray,
) -> tuple[int, int]:
    count = 0
    while done < len(starts) and count < _BLOCK:
        start, end = starts[done], ends[done]
        # The stack holds the boundaries, and their falling levels, that no later one has yet outlasted.
        top, stack[0, 0], stack[1, 0] = 0, start, _NEVER
        for position in range(start + 1, end + 1):
            level = min(int(np.int64(levels[position])), _NEVER) if position < end else _NEVER
            while top > 0 and stack[1, top] <= level:
                top -= 1
                first, appears, absorbed = stack[0, top], stack[1, top + 1], min(stack[1, top], level)
                if appears < absorbed:
                    tag = groups[done] | (CONTINUES if first > start else 0)
                    for change_at, change in ((appears, 1), (absorbed, -1)):
                        found[0, count], found[1, count], found[2, count] = first, position, change * counts[done]
                        tags[count] = tag | (change_at + 1) << LEVEL_SHIFT
                        count += change_at < _NEVER
            top += 1
            stack[0, top], stack[1, top] = position, level
        done += 1
    return done, count
