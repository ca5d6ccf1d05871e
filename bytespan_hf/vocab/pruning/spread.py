"""`min_documents`: keep to the tokens that enough documents use.

Counts cannot tell which those are, since they do not say which words share a document. So the corpus is encoded with a
larger vocabulary, and pruning goes on among the tokens that pass. Dropping others mostly adds to their uses, but it
can move a cut, so the result is checked in the same way.
"""

import numpy as np

from ..request import VocabRequest
from .selection import Selection

# As multiples of the final size: how many tokens are tried at once, and how many should pass to choose from.
_TRIED, _ROOM_TO_CHOOSE = 1.6, 1.1
# Once a trial adds less than this share, the corpus has no more to give.
_LEAST_GAIN = 0.03
_MOST_CHECKS = 6


def keep_to_widespread(selection: Selection, request: VocabRequest) -> None:
    passed = 0
    while True:
        _ban_those_of_few_documents(selection, request)
        earlier, passed = passed, len(selection.ranked())
        if passed >= _ROOM_TO_CHOOSE * request.size or passed <= (1 + _LEAST_GAIN) * earlier:
            break
        selection.prune((_TRIED,), 0)
    selection.allowed = selection.kept.copy()


def check_spread(selection: Selection, request: VocabRequest) -> None:
    """Replace the tokens that fall short. If that does not settle, they are only dropped, so that the rule holds."""
    checks = 1
    while _ban_those_of_few_documents(selection, request):
        if checks < _MOST_CHECKS:
            selection.fill()
        checks += 1


def _ban_those_of_few_documents(selection: Selection, request: VocabRequest) -> int:
    assert request.documents_using is not None
    tokens = selection.ranked()
    is_short = request.documents_using(selection.tokens()) < request.min_documents
    selection.ban(tokens[is_short])
    return int(np.count_nonzero(is_short))
