"""The measures: on running text, on parallel text, on gold morphemes, and on people's lexical decisions."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import accumulate, pairwise
from statistics import fmean
from typing import Any

import numpy as np

from ..core.errors import ByteSpanError, empty_corpus, warn
from ..core.output import printable
from ..core.progress import Progress
from ..corpus import Corpus, Rows, documents_of, text_buffers
from ..corpus.fields import find_column
from ..spans.usage import RARE_USES
from ..tokenizer.loading import encode
from ..tokenizer.pretokens import count_pretokens
from .gold import LexicalDecisions, Segmentation
from .token_ngrams import TokenNgrams
from .vocabulary import Vocabulary

RENYI_ORDER = 2.5
NO_LANGUAGE = "(none)"
# Each language keeps a count for every token of every tokenizer.
MAX_LANGUAGES = 2_500
MIN_DOCUMENTS = 10
_RESAMPLES = 2000
_MAX_GROUPS = 5000


class Costs:
    """What each document costs a tokenizer. Very many are dealt into groups, which are resampled in their place."""

    def __init__(self) -> None:
        self._documents = 0
        self._groups = np.zeros(_MAX_GROUPS)

    def add(self, costs: Any) -> None:
        np.add.at(self._groups, (self._documents + np.arange(len(costs))) % _MAX_GROUPS, costs)
        self._documents += len(costs)

    def change_from(self, baseline: "Costs") -> dict[str, Any]:
        """The relative change of the total, and its 95% interval. Each resample takes the same documents from both."""
        pairs = np.stack([self._groups, baseline._groups])[:, : self._documents]
        ours, theirs = pairs.sum(axis=1).tolist()
        change: dict[str, Any] = {"value": ours / theirs - 1 if theirs else None, "interval": None}
        if self._documents >= MIN_DOCUMENTS:
            generator = np.random.default_rng(0)
            count = pairs.shape[1]
            totals = np.array([pairs.take(generator.integers(count, size=count), 1).sum(1) for _ in range(_RESAMPLES)])
            if totals[:, 1].all():
                change["interval"] = np.quantile(totals[:, 0] / totals[:, 1] - 1, [0.025, 0.975]).tolist()
        return change


def renyi_efficiency(counts: np.ndarray) -> float | None:
    """Rényi entropy of the counts over its highest value for that many tokens. None for fewer than two tokens.

    >>> round(renyi_efficiency(np.array([7, 0, 7, 7])), 6)
    1.0
    """
    seen = counts[counts > 0]
    if len(seen) < 2:
        return None
    entropy = np.log(np.sum((seen / seen.sum()) ** RENYI_ORDER)) / (1 - RENYI_ORDER)
    return float(entropy / np.log(len(seen)))


class _Totals:
    """What one tokenizer makes of some text."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.unknown_id = vocabulary.unknown_id
        self.counts = np.zeros(vocabulary.id_limit, np.int64)
        # The documents, bytes, pre-tokens and lossy documents.
        self.sums: Counter[str] = Counter()
        self.bits: float | None = None

    def measures(self) -> dict[str, Any]:
        tokens, sums = int(self.counts.sum()), self.sums
        return {
            "fertility": tokens / sums["pretokens"],
            "bytes_per_token": sums["bytes"] / tokens if tokens else None,
            "renyi_efficiency": renyi_efficiency(self.counts),
            **({"ngram_bits_per_byte": self.bits / sums["bytes"]} if self.bits is not None else {}),
            "documents": sums["documents"],
            "bytes": sums["bytes"],
            "tokens": tokens,
            "unknown_tokens": 0 if self.unknown_id is None else int(self.counts[self.unknown_id]),
            "lossy_documents": sums["lossy"],
        }


class _TextMeter:
    """One tokenizer's totals, overall and for each language, and what each document costs it."""

    def __init__(self, vocabulary: Vocabulary, model: TokenNgrams | None) -> None:
        self.vocabulary, self.model = vocabulary, model
        self.costs: dict[str, Costs] = defaultdict(Costs)
        self.overall = _Totals(vocabulary)
        self.languages: dict[str, _Totals] = defaultdict(lambda: _Totals(vocabulary))
        # Of the latest document, which may go on in the next row.
        self._is_lossy = False

    def add(
        self,
        texts: list[str],
        numbers: np.ndarray,
        members: Mapping[str, list[int]],
        sizes: Mapping[str, dict[str, int]],
    ) -> None:
        """`numbers` are those of `Rows.documents`."""
        # Encoding all languages together keeps every core busy.
        ids = self.vocabulary.encode(texts)
        self.costs["tokens"].add(list(map(len, ids)))
        if self.model:
            bits = self.model.bits(ids)
            self.costs["ngram_bits_per_byte"].add(bits)
        for language, indices in members.items():
            counts = np.bincount(np.concatenate([ids[index] for index in indices]))
            lossy = 0
            for index in indices:
                was_counted = numbers[index] < 0 and self._is_lossy
                self._is_lossy = was_counted or self.vocabulary.loses(texts[index], ids[index])
                lossy += self._is_lossy and not was_counted
            for totals in (self.overall, self.languages[language]):
                totals.counts[: len(counts)] += counts
                totals.sums.update(sizes[language], lossy=lossy)
                if self.model:
                    totals.bits = (totals.bits or 0) + float(bits[indices].sum())

    def measures(self, by_language: bool) -> dict[str, Any]:
        common = int(np.count_nonzero(self.overall.counts >= RARE_USES))
        scores = self.overall.measures() | {"rare_share": 1 - common / len(self.vocabulary.ids)}
        if by_language:
            languages = {language: self.languages[language].measures() for language in sorted(self.languages)}
            scores["mean_fertility"] = fmean(each["fertility"] for each in languages.values())
            scores["languages"] = languages
        return scores


def measure_text(
    vocabularies: Mapping[str, Vocabulary],
    source: Corpus,
    column: str | None,
    models: Mapping[str, TokenNgrams],
    against: Mapping[str, str],
    progress: Progress,
) -> dict[str, dict[str, Any]]:
    """Each tokenizer's measures, from one pass over the source. `column` holds the languages, if any."""
    meters = {name: _TextMeter(vocabulary, models.get(name)) for name, vocabulary in vocabularies.items()}
    languages: set[str] = set()
    with progress.stage("Evaluating", source.size) as advance:
        for rows in source.read(["text", column] if column else ["text"]):
            filled = np.flatnonzero(np.diff(text_buffers(rows)[1]))
            texts, numbers, members = documents_of(rows), rows.numbers[filled], _by_language(rows, filled, column)
            languages.update(members)
            if len(languages) > MAX_LANGUAGES:
                raise ByteSpanError(
                    f"The column {column!r} has more than {MAX_LANGUAGES:,} different values. "
                    "Name a column of languages with language_column (--language-column)."
                )
            sizes = {
                language: _size([texts[index] for index in own], numbers[own]) for language, own in members.items()
            }
            for meter in meters.values() if texts else ():
                meter.add(texts, numbers, members, sizes)
            advance(rows.input_bytes)
    if not languages:
        raise empty_corpus("There is no text to evaluate on")
    results = {name: meter.measures(by_language=bool(column)) for name, meter in meters.items()}
    for name, baseline in against.items():
        theirs = meters[baseline].costs
        results[name]["change"] = {key: own.change_from(theirs[key]) for key, own in meters[name].costs.items()}
    return results


def _by_language(rows: Rows, filled: np.ndarray, column: str | None) -> dict[str, list[int]]:
    """The places of each language's rows, among those that are filled."""
    labels = rows.table[column].to_pylist() if column else [None] * rows.table.num_rows
    members = defaultdict(list)
    for index, label in enumerate(labels[row] for row in filled):
        members[("" if label is None else str(label).strip()) or NO_LANGUAGE].append(index)
    return members


def _size(texts: list[str], numbers: np.ndarray) -> dict[str, int]:
    encoded = [text.encode() for text in texts]
    data, offsets = np.frombuffer(b"".join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)])
    documents = int(np.count_nonzero(numbers >= 0))
    return {"documents": documents, "bytes": len(data), "pretokens": count_pretokens(data, offsets)}


def find_language_column(source: Corpus, wanted: str | None) -> str | None:
    found = find_column(wanted or "language", source.columns)
    if wanted and not found:
        raise ByteSpanError(
            f"There is no column {wanted!r} to take languages from. "
            f"Choose one of: {printable(', '.join(source.columns))}."
        )
    return found


def measure_parity(tokens: Mapping[str, int]) -> dict[str, Any]:
    """From the tokens that parallel text takes in each language."""
    values = np.array(list(tokens.values()), float)
    fewest = max(min(tokens.values()), 1)
    return {
        # Half the mean difference between two languages, over the mean. It is 0 when all are equal.
        "gini": float(np.abs(values[:, None] - values).mean() / (2 * values.mean())) if values.any() else None,
        "mean_tokens": fmean(tokens.values()),
        "most_tokens": max(tokens.values()),
        "languages": {label: {"tokens": own, "against_cheapest": own / fewest} for label, own in tokens.items()},
    }


def _mean_f1(words: list[tuple[str, int, int]]) -> float | None:
    """From each word's origin, hits and boundaries: F1 over all words of one origin, then the mean over origins."""
    hits: Counter[str] = Counter()
    boundaries: Counter[str] = Counter()
    for origin, own_hits, own_boundaries in words:
        hits[origin] += own_hits
        boundaries[origin] += own_boundaries
    scores = [2 * hits[origin] / total for origin, total in boundaries.items() if total]
    return fmean(scores) if scores else None


def measure_morphology(vocabulary: Vocabulary, gold: Sequence[Segmentation]) -> dict[str, float | None]:
    lead, holds = vocabulary.lead, cache(vocabulary.holds)
    encodings = encode(vocabulary.tokenizer, [lead + entry.word for entry in gold], offsets=True)
    all_words, splittable_words, covered = [], [], 0
    for (word, segments, origin), encoding in zip(gold, encodings, strict=True):
        offsets, last = encoding.offsets, len(segments) - 1
        # Tokens that share a character overlap. A cut between them counts, but can never be right.
        cuts = {end - len(lead) for (_, end), (start, _) in pairwise(offsets) if end <= start}
        hits = len(cuts.intersection(accumulate(map(len, segments[:-1]))))
        boundaries = last + max(len(offsets) - 1, 0)
        all_words.append((origin, hits, boundaries))
        if all(holds(segment, index == 0, index == last) for index, segment in enumerate(segments)):
            covered += 1
            if not holds(word, True, True):
                splittable_words.append((origin, hits, boundaries))

    alignment = _mean_f1(splittable_words)
    if alignment is None:
        warn(
            "morph_alignment has no value: no gold word has all its segments in the vocabulary without being in it "
            "whole. Compare boundary_f1, or give more gold words."
        )
    return {"morph_alignment": alignment, "morph_coverage": covered / len(gold), "boundary_f1": _mean_f1(all_words)}


def measure_cognition(vocabulary: Vocabulary, gold: LexicalDecisions) -> dict[str, float | None]:
    """The mean of four absolute correlations."""
    token_counts = list(map(len, encode(vocabulary.tokenizer, [vocabulary.lead + each for each in gold.spellings])))
    chunkability = 1 - np.array(token_counts) / np.array([len(spelling) for spelling in gold.spellings])
    correlations = []
    for kind, chosen in (("word", gold.is_word), ("nonword", ~gold.is_word)):
        if np.ptp(chunkability[chosen]) == 0:
            warn(
                f"cognitive_plausibility has no value: every {kind} has the same number of tokens per character. "
                "Give more gold items."
            )
            return {"cognitive_plausibility": None}
        for responses in (gold.response_times, gold.accuracies):
            correlations.append(np.corrcoef(chunkability[chosen], responses[chosen])[0, 1])
    return {"cognitive_plausibility": float(np.abs(correlations).mean())}
