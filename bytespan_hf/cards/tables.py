"""The tables of a card: facts as rows, and users' text as Markdown that shows it and does nothing else."""

import re
from collections.abc import Iterator
from typing import Any

# Any other key reads well enough with spaces for its underscores.
_LABELS = {
    "format_version": None,
    "reading": "",
    "reading_for_scoring": "when scored",
    "data": "its training data",
    "sources": "group",
    "gini": "Gini coefficient of the languages' tokens (0 if all pay the same)",
    "languages": "language",
    "formats": "files in the format",
    "plain_files": "files read as plain text",
    "replaced": "damaged characters replaced",
    "order": "bytes in an n-gram",
    "ngrams": "distinct n-grams",
    "tokens": "tokens (lower is better)",
    "fertility": "fertility (lower is better)",
    "ngram_bits_per_byte": "n-gram bits per byte (lower is better)",
    "renyi_efficiency": "Rényi efficiency",
    "rare_share": "share of the vocabulary that this text uses under ten times",
}


def cell(value: Any) -> str:
    r"""Any JSON value. Text becomes a code span, in which no markup, line break or cell boundary takes effect.

    >>> print(cell([32000, 0.123456, "<|eos|>", "a`b\n"]))
    32,000, 0.1235, `<\|eos\|>`, ``a`b\n``
    """
    if isinstance(value, list):
        return ", ".join(map(cell, value[:20])) + (f" and {len(value) - 20:,} more" if value[20:] else "")
    if type(value) in (int, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    text = "".join(c if c.isprintable() and c != "\\" else c.encode("unicode_escape").decode() for c in str(value))
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    # Markdown drops one space from each end of a span that has one at both, unless it is all spaces.
    padding = " " if text.strip(" ") and (text[0] in "` " or text[-1] in "` ") else ""
    return fence + padding + (text.replace("|", r"\|") or '""') + padding + fence


def label(*keys: str) -> str:
    words = ": ".join(filter(None, (_LABELS.get(key, key.replace("_", " ")) for key in keys)))
    return words[:1].upper() + words[1:]


def rows(facts: dict[str, Any], *path: str) -> Iterator[tuple[str, str]]:
    """A label and a cell for each fact, nested ones included. A scoring model has a table of its own."""
    for key, value in facts.items():
        if isinstance(value, dict):
            yield from rows(value, *path, key) if key != "lm" or path else ()
        elif _LABELS.get(key, key):
            yield label(*path, key), cell(value)


def change(entry: dict[str, Any]) -> str:
    """A measure's change from the baseline, with its interval."""
    numbers = [entry["value"], *entry.get("interval", ())] if entry and "value" in entry else []
    shown = [f"{float(number):+.2%}" for number in numbers]
    return "{} ({} to {})".format(*shown) if len(shown) == 3 else "".join(shown[:1])
