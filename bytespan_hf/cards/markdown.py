"""Users' text as Markdown that shows it and does nothing else."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

MAX_LIST_ITEMS = 20
_PLAIN_WORDS = re.compile(r"[A-Za-z0-9]+( [A-Za-z0-9]+)*")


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

    >>> cell([32000, 0.123456, "en"])
    '32,000, 0.1235, `en`'
    """
    if isinstance(value, list):
        more = len(value) - MAX_LIST_ITEMS
        return ", ".join(map(cell, value[:MAX_LIST_ITEMS])) + (f" and {more:,} more" if more > 0 else "")
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:.4g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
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
