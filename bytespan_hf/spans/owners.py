"""Which document a word is from, as long as it is from one alone.

Each counted word has an owner: a hash of the one document that holds it, or `SEVERAL`. Owners merge in any order, so
the text is read once and counts still add. Two documents with one hash pass for copies, which errs on the safe side.
"""

import numpy as np

from ..core.jit import SPACE_BYTE, hash_range, inline, kernel, read_only
from ..core.limits import SHORTEST_COPY_BYTES
from ..corpus.corpus import TABLE_BYTES
from ..corpus.sections import number_of

NOBODY, SEVERAL = 0, 1
# A document's hash has its top bit set, and its kind in the two lowest. A long one may come in several rows. A short
# row is never a copy of another, and a word is a short row with no space inside it.
ORDINARY, LONG, SHORT, WORD = range(4)
KIND = 3
_DOCUMENT, _HASH = 1 << 31, (1 << 31) - 1 - KIND


def owners_of(data: np.ndarray, offsets: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The owner of each row of text. `numbers` are those of `Rows.documents`."""
    owners = np.empty(len(numbers), np.uint32)
    _identify(read_only(data), read_only(offsets), owners)
    for row in np.flatnonzero((numbers != 0) | (np.diff(offsets) > TABLE_BYTES)).tolist():
        number = abs(int(numbers[row])) or number_of(data[offsets[row] : offsets[row + 1]])
        owners[row] = _DOCUMENT | number & _HASH | LONG
    return owners


@kernel
def _identify(data: np.ndarray, offsets: np.ndarray, owners: np.ndarray) -> None:
    for row in range(len(owners)):
        # A file often has a last line end that the same text in a row lacks.
        start, end = offsets[row], offsets[row + 1]
        while start < end and data[start] <= SPACE_BYTE:
            start += 1
        while start < end and data[end - 1] <= SPACE_BYTE:
            end -= 1
        kind = ORDINARY
        if end - start < SHORTEST_COPY_BYTES:
            kind = WORD
            for position in range(start, end):
                if data[position] <= SPACE_BYTE:
                    kind = SHORT
        owners[row] = _DOCUMENT | np.int64(hash_range(np.uint64(2), data, start, end) >> np.uint64(32)) & _HASH | kind


def are_short(owners: np.ndarray) -> np.ndarray:
    return owners & SHORT != 0


def as_copies(owners: np.ndarray, where: np.ndarray) -> np.ndarray:
    """For short rows that were cut apart: their parts must not pass for several rows."""
    return np.where(where & are_short(owners), owners & ~np.uint32(KIND), owners)


@inline
def both(one: np.uint32, other: np.uint32) -> np.uint32:
    """The owner of a string that these two hold."""
    if one == NOBODY:
        return other
    return one if (other == NOBODY) | (other == one) else np.uint32(SEVERAL)


def merged_owners(ids: np.ndarray, owners: np.ndarray, size: int) -> np.ndarray:
    """For each id below `size`, the owner of all the entries that have it."""
    merged = np.zeros(size, np.uint32)
    _merge(read_only(ids), read_only(owners), merged)
    return merged


@kernel
def _merge(ids: np.ndarray, owners: np.ndarray, merged: np.ndarray) -> None:
    for entry in range(len(ids)):
        merged[ids[entry]] = both(merged[ids[entry]], owners[entry])
