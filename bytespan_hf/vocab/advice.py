"""What a user should know about a vocabulary before training a model with it."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from statistics import fmean

import numpy as np

from ..core.errors import ByteSpanError, warn
from ..core.limits import MAX_PRETOKEN_BYTES
from ..core.output import plural
from ..core.parallel import slices
from ..encoding.matching import match_words
from ..encoding.trie import Trie
from ..spans.counts import SpanCounts
from ..spans.floors import size_in_memory
from ..spans.forbidden import Patterns, digests
from ..spans.usage import RARE_USES, WHAT_A_DOCUMENT_IS
from .request import Learned, VocabRequest

_MOST_UNUSED, _MOST_PREFIX_COST, _MOST_DISPARITY = 0.1, 0.02, 0.05
_MOST_RARE = 1 / 3
# Unless the corpus has so many times `min_documents`, even common words are in too few.
_DOCUMENTS_TO_SPARE = 10


def check_documents(counts: SpanCounts, min_documents: int) -> None:
    if counts.documents_using is None:
        raise ByteSpanError(
            "min_documents (--min-documents) needs the text, since counts do not say which words share a document. "
            "Train on the raw text or the stats dataset, or leave it out."
        )
    problem = f"The corpus has only {plural(counts.documents, 'document')} for min_documents={min_documents}"
    fix = f"{WHAT_A_DOCUMENT_IS} Give the text as separate files or rows, or leave out min_documents."
    if counts.documents < min_documents:
        raise ByteSpanError(f"{problem}, so no token could be learned. {fix}")
    if counts.documents < _DOCUMENTS_TO_SPARE * min_documents:
        warn(f"{problem}, so it will keep out many good tokens too. {fix}")


def advice(learned: Learned, counts: SpanCounts, request: VocabRequest, method: str, vocab_size: int) -> Iterator[str]:
    fixed, uses = vocab_size - request.size, _uses(learned, counts, request)
    unused = 0 if learned.uses is None else np.count_nonzero(learned.uses == 0)
    rare = 0 if uses is None else np.count_nonzero(uses < RARE_USES)
    smaller_size = _sensible_size(fixed, len(learned.tokens), uses)
    remedy = _remedy_for_too_few_words(counts, request)
    if len(learned.tokens) < request.size:
        limits = [f"min_frequency={request.min_frequency}"] if request.min_frequency > 1 else []
        limits += [f"max_token_length={request.max_length}"] if request.max_length < MAX_PRETOKEN_BYTES else []
        limits += [f"min_documents={request.min_documents}"] if request.min_documents > 1 else []
        limits += ["the forbidden and added strings"] if request.forbidden else []
        cause = f"too few candidates with {' and '.join(limits)}" if limits else "too few candidates"
        fix = f"{remedy}, relax that limit" if limits else remedy
        if request.is_protected and counts.exemptions.protected_share > 0:
            cause += " that two documents share"
            fix = fix.rstrip(",") + ", give min_documents=1 if the text is not private,"
        yield (
            f"The vocabulary has {fixed + len(learned.tokens):,} tokens, not {vocab_size:,}: the corpus gives the "
            f"{method} method {cause}. {fix} or lower vocab_size{smaller_size}."
        )
    elif unused > _MOST_UNUSED * vocab_size:
        yield (
            f"The corpus is too small for {vocab_size:,} tokens: it never uses {unused:,} of them, so a model would "
            f"not learn them from it. {remedy} or lower vocab_size{smaller_size}."
        )
    elif rare > _MOST_RARE * len(learned.tokens):
        yield (
            f"Many of the learned tokens are rare: the corpus uses {rare / len(learned.tokens):.0%} of them under "
            f"{RARE_USES} times, and `bytespan audit` lists those. {remedy} or lower vocab_size{smaller_size}."
        )
    if learned.prefix_cost > _MOST_PREFIX_COST:
        yield (
            f"The prefix costs about {learned.prefix_cost:.1%} more tokens on this corpus, since many tokens are "
            'needed both with and without it. Train with continuing_subword_prefix="" (--no-prefix) to save those.'
        )


def _uses(learned: Learned, counts: SpanCounts, request: VocabRequest) -> np.ndarray | None:
    """How often the corpus uses each learned token. The incremental method's counts hold no words to tell that by."""
    if learned.uses is not None or not learned.tokens or counts.settings.incremental:
        return learned.uses
    tokens = [*learned.tokens, *request.base]
    uses = np.zeros(len(tokens))
    kept = counts.kept
    with suppress(OverflowError):
        trie = Trie.of({token: index for index, token in enumerate(tokens)}, request.has_prefix)
        for part in slices(0, len(kept.words), 1 << 18):
            words = kept.words.take(part).pack()
            ids, offsets = match_words(words.data, words.starts, words.ends, trie)
            uses += np.bincount(ids, np.repeat(kept.occurrences[part], np.diff(offsets)), len(uses))
    return uses[: len(learned.tokens)] if uses.any() else None


def _remedy_for_too_few_words(counts: SpanCounts, request: VocabRequest) -> str:
    """More text would not help if most of what there is was left out."""
    counted_share = sum(counts.group_sizes.values()) / max(counts.bytes, 1)
    if counts.settings.weight_column and counted_share < 1 / 2:
        return (
            f"The weights in {counts.settings.weight_column!r} count only {counted_share:.0%} of the text, since a "
            "weight is a number of times and not a share. Multiply them until most are 1 or more,"
        )
    if counts.floor > 1 or size_in_memory(counts.entries) > request.max_word_bytes:
        return "Rare words were left out to fit memory_budget. Raise that"
    return "Add text"


def parity_advice(tokens: Mapping[str, int]) -> Iterator[str]:
    """Given what the parallel text takes in each group."""
    if not tokens:
        return
    dearest = max(tokens, key=tokens.__getitem__)
    excess = tokens[dearest] / fmean(tokens.values()) - 1
    if excess > _MOST_DISPARITY:
        yield (
            f"Parity was not reached: {dearest!r} still needs {excess:.0%} more tokens than the mean. Give it more "
            "training text, raise vocab_size, or check that parity_texts holds the same content for each group."
        )


def _sensible_size(fixed: int, learned: int, uses: np.ndarray | None) -> str:
    """It is rounded down, since a size that is any larger could earn the same advice."""
    if uses is None:
        return f" to {fixed + learned:,}"
    size = fixed + int(np.count_nonzero(uses >= RARE_USES))
    step = 10 ** (len(str(size)) - 2)
    return f" to about {max(fixed, size // step * step):,}, which is how many it uses {RARE_USES} times or more"


def warnings_about_forbidden(counts: SpanCounts, patterns: Patterns) -> Iterator[str]:
    """For text in which the matches could not all be found."""
    if not set(digests(patterns)) <= set(counts.settings.forbidden):
        yield (
            "These counts were made without this forbidden (--forbid), and hold words but not the text. No token will "
            "hold a whole match, but pieces of one may be learned, and a match that spans words or that the normalizer "
            "changed is not seen. Count the text again with forbidden."
        )


def describe_protection(counts: SpanCounts, request: VocabRequest) -> list[str]:
    """The lines of a summary that say which strings of a single document may be tokens."""
    if request.min_documents > 1:
        return [f"Each learned token is used in at least {request.min_documents:,} documents."]
    if not request.is_protected:
        return ["Not protected: with this method or min_documents=1, a string of a single document may be a token."]
    return list(counts.exemptions.describe()) or ["No learned token's string occurs in only one document."]
