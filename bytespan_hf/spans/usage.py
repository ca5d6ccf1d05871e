"""How often each token is used, and by how many documents. Copies count once, and so does a long file."""

import numpy as np

from ..core.jit import kernel, read_only
from ..encoding.engine import Encoded
from .owners import NOBODY, are_short

# A token that is used fewer times than this is rare: a model would hardly learn it.
RARE_USES = 10
WHAT_A_DOCUMENT_IS = "A document is a row or a plain file, and copies of one count once."


def first_uses(encoded: Encoded, documents: np.ndarray, last_document: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each id that a document uses, once, with the text that it is in.

    `documents` has a number for each text, or -1 to leave it out. A document's texts must be next to one another.
    `last_document` has the last one that used each id, and may be kept from call to call.
    """
    ids, texts = np.empty((2, len(encoded.ids)), np.int32)
    count = _find_first_uses(*map(read_only, (*encoded, documents)), last_document, ids, texts)
    return ids[:count], texts[:count]


@kernel
def _find_first_uses(
    ids: np.ndarray,
    offsets: np.ndarray,
    document_of_text: np.ndarray,
    last_document: np.ndarray,
    first_ids: np.ndarray,
    first_texts: np.ndarray,
) -> int:
    count = 0
    for text in range(len(document_of_text)):
        document = document_of_text[text]
        if document >= 0:
            for place in range(offsets[text], offsets[text + 1]):
                token = np.uint32(ids[np.uint64(place)])
                first_ids[count], first_texts[count] = token, text
                count += last_document[token] != document
                last_document[token] = document
    return count


class DocumentsOfTokens:
    """Counts each id's documents up to `enough`, in any order. Only an id that has too few needs to know which."""

    def __init__(self, id_limit: int, enough: int) -> None:
        self._enough = enough
        # Short rows, which are never copies, or else `enough` for an id that has reached it.
        self._counts = np.zeros(id_limit, np.int64)
        # An id and an owner in each number. The first array has no repeats.
        self._pairs = [np.empty(0, np.int64)]

    def add(self, encoded: Encoded, rows: np.ndarray, owner_of_row: np.ndarray) -> None:
        """`rows` has the row of each text. One that `NOBODY` owns is left out."""
        owners = owner_of_row[rows]
        ids, texts = first_uses(encoded, np.where(owners == NOBODY, -1, rows), np.full(len(self._counts), -1))
        is_short = are_short(owners)[texts]
        is_needed = ~is_short & (self._counts[ids] < self._enough)
        pairs = ids[is_needed].astype(np.int64) << 32 | owners[texts[is_needed]]
        self._add(np.bincount(ids[is_short], minlength=len(self._counts)), [pairs])

    def __iadd__(self, other: "DocumentsOfTokens") -> "DocumentsOfTokens":
        self._add(other._counts, other._pairs)
        return self

    def _add(self, counts: np.ndarray, pairs: list[np.ndarray]) -> None:
        self._counts += counts
        self._pairs += pairs
        if sum(map(len, self._pairs[1:])) > len(self._pairs[0]):
            self.totals()

    def totals(self) -> np.ndarray:
        pairs = np.unique(np.concatenate(self._pairs))
        totals = np.minimum(self._counts + np.bincount(pairs >> 32, minlength=len(self._counts)), self._enough)
        self._counts[totals == self._enough] = self._enough
        self._pairs = [pairs[totals[pairs >> 32] < self._enough]]
        return totals
