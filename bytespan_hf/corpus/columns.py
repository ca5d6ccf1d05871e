"""Finding a column by its name."""

from collections.abc import Iterable, Sequence

from ..core.errors import ByteSpanError

# What a model can say of each byte.
SIGNALS = ("surprisal", "entropy", "space_surprisal", "eos_surprisal")
# The same, as the authors' datasets name them.
AUTHORS_SIGNALS = ("Surprisal", "Entropy", "Space Probability", "EOS Probability")


def fold(name: str) -> str:
    """Names match whatever their case, and whatever space is around them."""
    return name.strip().casefold()


def find_column(wanted: str, names: Iterable[str]) -> str | None:
    """The name as this file spells it. An exact match wins.

    >>> find_column("text", ["ID", "Text"])
    'Text'
    """
    matches = [name for name in names if fold(name) == fold(wanted)]
    return wanted if wanted in matches else next(iter(matches), None)


def list_names(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:20])
    return f"{shown} and {len(names) - 20} more" if len(names) > 20 else shown or "none"


def with_text_named(columns: Sequence[str], text: str | None) -> dict[str, str]:
    """Each column by the name that a source gives it. One called "text" that is not the one chosen makes way.

    Without a chosen column, the text is joined from several and comes first.

    >>> with_text_named(["title", "text"], None)
    {'text': '', 'title': 'title', 'original_text': 'text'}
    """
    named = {"text" if c == text else f"original_{c}" if c.lower() == "text" else c: c for c in columns}
    return {"text": ""} | named if text is None else named


def group_column(columns: Sequence[str], balance_by: str | None) -> str | None:
    if balance_by is None:
        return None
    column = find_column(balance_by, columns)
    if column is None:
        raise ByteSpanError(
            f"balance_by={balance_by!r} is not a column. The columns are: {', '.join(columns)}. "
            "Name the one that holds each document's group, such as its language."
        )
    return column


def require_text(columns: Sequence[str]) -> None:
    if "text" not in columns:
        raise ByteSpanError(
            f'There is no "text" column. The columns are: {", ".join(columns)}. Name the one with the text, '
            "with --text-column (text_column= in Python)."
        )
