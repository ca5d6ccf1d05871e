"""How well token boundaries agree with morpheme boundaries."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import accumulate, pairwise
from statistics import fmean

from ..core.errors import warn
from ..tokenizer.loading import encode
from .gold import Segmentation
from .vocabulary import Vocabulary


class _MacroF1:
    """F1 over all the boundaries of one origin, then the mean over origins."""

    def __init__(self) -> None:
        self.hits: Counter[str] = Counter()
        self.boundaries: Counter[str] = Counter()

    def add(self, origin: str, hits: int, boundaries: int) -> None:
        self.hits[origin] += hits
        self.boundaries[origin] += boundaries

    def value(self) -> float | None:
        scores = [2 * self.hits[origin] / total for origin, total in self.boundaries.items() if total]
        return fmean(scores) if scores else None


def measure_morphology(vocabulary: Vocabulary, gold: Sequence[Segmentation]) -> dict[str, float | None]:
    lead, holds = vocabulary.lead, cache(vocabulary.holds)
    encodings = encode(vocabulary.tokenizer, [lead + entry.word for entry in gold], offsets=True)
    all_words, splittable_words, covered = _MacroF1(), _MacroF1(), 0
    for (word, segments, origin), encoding in zip(gold, encodings, strict=True):
        offsets, last = encoding.offsets, len(segments) - 1
        # Tokens that share a character overlap. A cut between them counts, but can never be right.
        cuts = {end - len(lead) for (_, end), (start, _) in pairwise(offsets) if end <= start}
        hits = len(cuts.intersection(accumulate(map(len, segments[:-1]))))
        boundaries = last + max(len(offsets) - 1, 0)
        all_words.add(origin, hits, boundaries)
        if all(holds(segment, index == 0, index == last) for index, segment in enumerate(segments)):
            covered += 1
            if not holds(word, True, True):
                splittable_words.add(origin, hits, boundaries)

    alignment = splittable_words.value()
    if alignment is None:
        warn(
            "morph_alignment has no value: no gold word has all its segments in the vocabulary without being in it "
            "whole. Compare boundary_f1, or give more gold words."
        )
    return {"morph_alignment": alignment, "morph_coverage": covered / len(gold), "boundary_f1": all_words.value()}
