"""How often each token is used, and in how many documents."""

import numpy as np

from ..core.jit import kernel, read_only
from .engine import Encoded

# A token that is used fewer times than this is rare: a model would hardly learn it.
RARE_USES = 10
WHAT_A_DOCUMENT_IS = "A document is a row or a plain file. A long file counts once for each MB."
# The rows of a usage, which has a column for each id.
USES, DOCUMENTS = 0, 1


def usage_in(encoded: Encoded, documents: np.ndarray, id_limit: int) -> np.ndarray:
    """`documents` has a number for each text, or -1 to leave it out. A document's texts must be next to one another."""
    usage = np.zeros((2, id_limit), np.int64)
    _add_usage(*map(read_only, (*encoded, documents)), np.full(id_limit, -1), usage[USES], usage[DOCUMENTS])
    return usage


@kernel
def _add_usage(
    ids: np.ndarray,
    offsets: np.ndarray,
    document_of_text: np.ndarray,
    last_document: np.ndarray,
    uses: np.ndarray,
    documents: np.ndarray,
) -> None:
    for text in range(len(document_of_text)):
        document = document_of_text[text]
        if document >= 0:
            for place in range(offsets[text], offsets[text + 1]):
                token = np.uint32(ids[np.uint64(place)])
                uses[token] += 1
                documents[token] += last_document[token] != document
                last_document[token] = document
