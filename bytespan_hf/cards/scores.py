"""A result of `evaluate` as a card's table: each measure beside its baseline. A record may hold anything."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from .markdown import cell, prose, rows

# Each measure's name, and what it is.
_MEASURES = {
    "tokens": ("Tokens (lower is better)", None),
    "bytes_per_token": ("Bytes per token", None),
    "fertility": (
        "Fertility (lower is better)",
        "Fertility is tokens per pre-token: a word, a number, or a run of punctuation or white space.",
    ),
    "mean_fertility": ("Mean fertility over languages (lower is better)", None),
    "ngram_bits_per_byte": (
        "N-gram bits per byte (lower is better)",
        "N-gram bits per byte is how hard the text is to predict for a small model over the tokens.",
    ),
    "renyi_efficiency": ("Rényi efficiency", "Rényi efficiency is how evenly the tokens are used, from 0 to 1."),
    "morph_alignment": (
        "Morphological alignment",
        "Alignment, coverage and boundary F1 are measured on a file of words that are split into morphemes.",
    ),
    "morph_coverage": ("Morphological coverage", None),
    "boundary_f1": ("Boundary F1", None),
    "cognitive_plausibility": (
        "Cognitive plausibility",
        "Cognitive plausibility is measured on a file of people's lexical decisions.",
    ),
    # These two are shown only if they are not 0.
    "unknown_tokens": ("Unknown tokens", None),
    "lossy_documents": ("Documents that lose text", "Losing text flatters a tokenizer's other scores."),
}
_LOSSES = ("unknown_tokens", "lossy_documents")
_CONDITIONS = ("languages", "vocab_size", "documents", "bytes", "corpus", "baseline", "change", "ngram", "parity")


class Score(NamedTuple):
    name: str
    value: str
    baseline: str = ""
    change: str = ""
    meaning: str | None = None


def scores(results: Mapping[str, Any]) -> list[Score]:
    baseline, changes, found = part(results, "baseline"), part(results, "change"), []
    for key, (name, meaning) in _MEASURES.items():
        own, theirs = results.get(key), baseline.get(key)
        if (own or theirs) if key in _LOSSES else own is not None:
            found.append(Score(name, cell(own), cell(theirs), _change(part(changes, key)), meaning))
    others = {key: value for key, value in results.items() if key not in (*_MEASURES, *_CONDITIONS)}
    return found + [Score(*row) for row in rows(others)]


def part(facts: Any, key: str) -> Mapping[str, Any]:
    """The mapping under this key, or an empty one."""
    value = facts.get(key) if isinstance(facts, Mapping) else None
    return value if isinstance(value, Mapping) else {}


def corpus_name(provenance: Mapping[str, Any]) -> str:
    """
    >>> corpus_name({"dataset": "me/web", "split": "test"}), corpus_name({"files": ["a.txt"]})
    ('`me/web` (split `test`)', '`a.txt`')
    """
    name = cell(provenance.get("dataset") or provenance.get("files"))
    details = ", ".join(f"{key} {cell(provenance[key])}" for key in ("config", "split") if provenance.get(key))
    return prose((name or "a corpus whose name was not recorded") + (f" ({details})" if details else ""))


def _change(change: Mapping[str, Any]) -> str:
    value, interval = change.get("value"), change.get("interval")
    if not isinstance(value, int | float):
        return ""
    has_ends = isinstance(interval, list) and [isinstance(end, int | float) for end in interval] == [True, True]
    return f"{value:+.2%}" + (" ({:+.2%} to {:+.2%})".format(*change["interval"]) if has_ends else "")
