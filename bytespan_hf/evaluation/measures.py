"""The measures: on running text, on parallel text, on gold morphemes, and on people's lexical decisions."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate, pairwise
from statistics import fmean
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError, empty_corpus, warn
from ..core.output import printable
from ..core.progress import Progress
from ..corpus.batches import text_buffers
from ..corpus.fields import find_column, require_text
from ..corpus.source import Rows, Source
from ..encoding.usage import RARE_USES
from ..tokenizer.loading import encode
from ..tokenizer.pretokens import count_pretokens
from .gold import LexicalDecisions, Segmentation
from .token_ngrams import TokenNgrams
from .vocabulary import Vocabulary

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


RENYI_ORDER = 2.5
NO_LANGUAGE = "(none)"
# Each language keeps a count for every token of every tokenizer.
MAX_LANGUAGES = 2_500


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


@dataclass
class _TextTotals:
    """The size of some text, and for each tokenizer its count of every id, its lossy documents and its bits."""

    documents: int = 0
    bytes: int = 0
    pretokens: int = 0
    counts: dict[str, np.ndarray] = field(default_factory=dict)
    lossy: Counter[str] = field(default_factory=Counter)
    bits: dict[str, float] = field(default_factory=dict)

    def add(self, other: "_TextTotals") -> None:
        self.documents += other.documents
        self.bytes += other.bytes
        self.pretokens += other.pretokens
        self.lossy.update(other.lossy)
        self.bits = {name: self.bits.get(name, 0) + bits for name, bits in other.bits.items()}
        for name, counts in other.counts.items():
            earlier = self.counts.get(name, counts[:0])
            total = np.zeros(max(len(earlier), len(counts)), np.int64)
            total[: len(earlier)] = earlier
            total[: len(counts)] += counts
            self.counts[name] = total

    def measures(self, name: str, unknown_id: int | None) -> dict[str, Any]:
        counts = self.counts[name]
        tokens = int(counts.sum())
        return {
            "fertility": tokens / self.pretokens,
            "bytes_per_token": self.bytes / tokens if tokens else None,
            "renyi_efficiency": renyi_efficiency(counts),
            **({"ngram_bits_per_byte": self.bits[name] / self.bytes} if self.bits else {}),
            "documents": self.documents,
            "bytes": self.bytes,
            "tokens": tokens,
            "unknown_tokens": 0 if unknown_id is None else int(counts[unknown_id : unknown_id + 1].sum()),
            "lossy_documents": self.lossy[name],
        }


def measure_text(
    vocabularies: Mapping[str, Vocabulary],
    source: Source,
    column: str | None,
    models: Mapping[str, TokenNgrams],
    against: Mapping[str, str],
    progress: Progress,
) -> dict[str, dict[str, Any]]:
    """Each tokenizer's measures, from one pass over the source. `column` holds the languages, if any."""
    costs: dict[str, dict[str, Costs]] = {name: defaultdict(Costs) for name in vocabularies}
    overall = _TextTotals()
    languages: dict[str, _TextTotals] = defaultdict(_TextTotals)
    with progress.stage("Evaluating", source.total_bytes) as advance:
        for rows in source.read(["text", column] if column else ["text"]):
            for language, totals in _count(vocabularies, models, rows, column, costs):
                overall.add(totals)
                if column:
                    languages[language].add(totals)
                if len(languages) > MAX_LANGUAGES:
                    raise ByteSpanError(
                        f"The column {column!r} has more than {MAX_LANGUAGES:,} different values. "
                        "Name a column of languages with language_column (--language-column)."
                    )
            advance(rows.input_bytes)
    if not overall.documents:
        raise empty_corpus("There is no text to evaluate on")

    results = {name: overall.measures(name, vocabulary.unknown_id) for name, vocabulary in vocabularies.items()}
    for name, vocabulary in vocabularies.items():
        common = int(np.count_nonzero(overall.counts[name] >= RARE_USES))
        results[name]["rare_share"] = 1 - common / len(vocabulary.ids)
    if column:
        for name, vocabulary in vocabularies.items():
            by_language = {each: languages[each].measures(name, vocabulary.unknown_id) for each in sorted(languages)}
            results[name]["mean_fertility"] = fmean(measures["fertility"] for measures in by_language.values())
            results[name]["languages"] = by_language
    for name, baseline in against.items():
        results[name]["change"] = {key: own.change_from(costs[baseline][key]) for key, own in costs[name].items()}
    return results


def find_language_column(source: Source, wanted: str | None) -> str | None:
    require_text(source.columns)
    found = find_column(wanted or "language", source.columns)
    if wanted and not found:
        raise ByteSpanError(
            f"There is no column {wanted!r} to take languages from. "
            f"Choose one of: {printable(', '.join(source.columns))}."
        )
    return found


def _count(
    vocabularies: Mapping[str, Vocabulary],
    models: Mapping[str, TokenNgrams],
    rows: Rows,
    column: str | None,
    costs: Mapping[str, Mapping[str, Costs]],
) -> Iterator[tuple[str, _TextTotals]]:
    """The totals for each language of the rows. Their documents are added to `costs` too."""
    filled = np.flatnonzero(np.diff(text_buffers(rows)[1]))
    if not len(filled):
        return
    documents = rows.table["text"].cast(pa.large_string()).take(filled)
    texts = documents.to_pylist()
    labels = rows.table[column].to_pylist() if column else [None] * rows.table.num_rows
    members = defaultdict(list)
    for index, label in enumerate(labels[row] for row in filled):
        members[("" if label is None else str(label).strip()) or NO_LANGUAGE].append(index)

    # Encoding all languages together keeps every core busy.
    ids = {name: vocabulary.encode(texts) for name, vocabulary in vocabularies.items()}
    bits = {name: model.bits(ids[name]) for name, model in models.items()}
    for name, each in ids.items():
        costs[name]["tokens"].add(list(map(len, each)))
        if bits:
            costs[name]["ngram_bits_per_byte"].add(bits[name])
    for language, indices in members.items():
        data, offsets = text_buffers(Rows(pa.table({"text": documents.take(indices)})))
        counts = {name: np.bincount(np.concatenate([each[i] for i in indices])) for name, each in ids.items()}
        lossy = Counter(name for name in ids for i in indices if vocabularies[name].loses(texts[i], ids[name][i]))
        total_bits = {name: float(each[indices].sum()) for name, each in bits.items()}
        yield language, _TextTotals(len(indices), len(data), count_pretokens(data, offsets), counts, lossy, total_bits)


def gini(costs: Collection[float]) -> float:
    """Half the mean difference between two of the costs, over their mean. It is 0 when all are equal.

    >>> gini([5, 5, 5]), gini([1, 3])
    (0.0, 0.25)
    """
    values = np.array(list(costs), float)
    return float(np.abs(values[:, None] - values).mean() / (2 * values.mean()))


def measure_parity(tokens: Mapping[str, int]) -> dict[str, Any]:
    """From the tokens that parallel text takes in each language."""
    fewest = max(min(tokens.values()), 1)
    return {
        "gini": gini(tokens.values()) if any(tokens.values()) else None,
        "mean_tokens": fmean(tokens.values()),
        "most_tokens": max(tokens.values()),
        "languages": {label: {"tokens": own, "against_cheapest": own / fewest} for label, own in tokens.items()},
    }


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
    all_words = _MacroF1()
    splittable_words = _MacroF1()
    covered = 0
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


def measure_cognition(vocabulary: Vocabulary, gold: LexicalDecisions) -> dict[str, float | None]:
    encodings = encode(vocabulary.tokenizer, [vocabulary.lead + spelling for spelling in gold.spellings])
    return {"cognitive_plausibility": cognitive_plausibility([len(encoding) for encoding in encodings], gold)}


def cognitive_plausibility(token_counts: Sequence[int], gold: LexicalDecisions) -> float | None:
    """The mean of four absolute correlations, given the number of tokens in each of the gold spellings."""
    chunkability = 1 - np.array(token_counts) / np.array([len(spelling) for spelling in gold.spellings])
    correlations = []
    for kind, chosen in (("word", gold.is_word), ("nonword", ~gold.is_word)):
        if np.ptp(chunkability[chosen]) == 0:
            warn(
                f"cognitive_plausibility has no value: every {kind} has the same number of tokens per character. "
                "Give more gold items."
            )
            return None
        for responses in (gold.response_times, gold.accuracies):
            correlations.append(np.corrcoef(chunkability[chosen], responses[chosen])[0, 1])
    return float(np.abs(correlations).mean())
