"""Measures of how a tokenizer spends tokens on running text."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.errors import ByteSpanError
from ..core.output import printable
from ..core.progress import Progress
from ..corpus.batches import text_buffers
from ..corpus.fields import find_column, require_text
from ..corpus.source import Rows, Source
from ..tokenizer.pretokens import count_pretokens
from .bootstrap import Costs
from .token_ngrams import TokenNgrams
from .vocabulary import Vocabulary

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
class _Tally:
    """The size of some text, and for each tokenizer its count of every id, its lossy documents and its bits."""

    documents: int = 0
    bytes: int = 0
    pretokens: int = 0
    counts: dict[str, np.ndarray] = field(default_factory=dict)
    lossy: Counter[str] = field(default_factory=Counter)
    bits: dict[str, float] = field(default_factory=dict)

    def add(self, other: "_Tally") -> None:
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
    overall = _Tally()
    languages: dict[str, _Tally] = defaultdict(_Tally)
    with progress.stage("Evaluating", source.total_bytes) as advance:
        for rows in source.read(["text", column] if column else ["text"]):
            for language, tally in _count(vocabularies, models, rows, column, costs):
                overall.add(tally)
                if column:
                    languages[language].add(tally)
                if len(languages) > MAX_LANGUAGES:
                    raise ByteSpanError(
                        f"The column {column!r} has more than {MAX_LANGUAGES:,} different values. "
                        "Name a column of languages with language_column (--language-column)."
                    )
            advance(rows.input_bytes)
    if not overall.documents:
        raise ByteSpanError("There is no text to evaluate on: the input has no rows, or only empty ones.")

    results = {name: overall.measures(name, vocabulary.unknown_id) for name, vocabulary in vocabularies.items()}
    for name, result in results.items() if column else ():
        unknown_id = vocabularies[name].unknown_id
        by_language = {language: languages[language].measures(name, unknown_id) for language in sorted(languages)}
        result["mean_fertility"] = fmean(measures["fertility"] for measures in by_language.values())
        result["languages"] = by_language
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
) -> Iterator[tuple[str, _Tally]]:
    """A tally for each language of the rows. Their documents are added to `costs` too."""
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
        yield language, _Tally(len(indices), len(data), count_pretokens(data, offsets), counts, lossy, total_bits)
