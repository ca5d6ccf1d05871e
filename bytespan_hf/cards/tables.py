"""The tables of a card: users' text as Markdown that shows it and does nothing else, and the results of `evaluate`."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

MAX_LIST_ITEMS = 20
_PLAIN_WORDS = re.compile(r"[A-Za-z0-9]+( [A-Za-z0-9]+)*")
_END_OF_A_CUT_LIST = re.compile(r"and [0-9,]+ more")


def code(value: Any) -> str:
    r"""A code span for a table cell: no markup, link, line break or cell boundary inside it takes effect.

    >>> print(code("<|eos|>"), code("a`b\n"))
    `<\|eos\|>` ``a`b\n``
    """
    text = "".join(c if c.isprintable() and c != "\\" else c.encode("unicode_escape").decode() for c in str(value))
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    # Markdown drops one space from each end of a span that has one at both, unless it is all spaces.
    padding = " " if text.strip(" ") and (text[0] in "` " or text[-1] in "` ") else ""
    return fence + padding + (text.replace("|", r"\|") or " ") + padding + fence


def cell(value: Any) -> str:
    """Any JSON value, for a table.

    >>> cell([32000, 0.123456, "en", "and 1,000 more"])
    '32,000, 0.1235, `en`, and 1,000 more'
    """
    if isinstance(value, list):
        more = len(value) - MAX_LIST_ITEMS
        return ", ".join(map(cell, value[:MAX_LIST_ITEMS])) + (f" and {more:,} more" if more > 0 else "")
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.4g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    if isinstance(value, str) and _END_OF_A_CUT_LIST.fullmatch(value):
        return value
    return "" if value is None else code(value)


def prose(cells: str) -> str:
    """What `code` or `cell` gave, for a sentence: outside a table, a bar's backslash would be shown."""
    return cells.replace(r"\|", "|")


def label(key: str) -> str:
    words = key.replace("_", " ")
    return words if _PLAIN_WORDS.fullmatch(words) else code(key)


def rows(facts: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """A label and a cell for each fact that has a value, nested ones included."""
    for key, value in facts.items():
        if isinstance(value, Mapping):
            yield from rows(value, f"{prefix}{label(key)}: ")
        elif value is not None and value != []:
            yield prefix + label(key), cell(value)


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
    "rare_share": ("Share of the vocabulary that this text uses under ten times", None),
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
    baseline = part(results, "baseline")
    changes = part(results, "change")
    found = []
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
    value = change.get("value")
    interval = change.get("interval")
    if not isinstance(value, int | float):
        return ""
    has_ends = isinstance(interval, list) and [isinstance(end, int | float) for end in interval] == [True, True]
    return f"{value:+.2%}" + (" ({:+.2%} to {:+.2%})".format(*change["interval"]) if has_ends else "")
