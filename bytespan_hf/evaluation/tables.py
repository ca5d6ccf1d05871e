"""Rows and notes laid out for a terminal of 80 columns."""

import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from ..core.output import printable

WIDTH = 80
_WIDEST_CELL = 38
_GAP = "  "


def display_width(text: str) -> int:
    """How many columns of a terminal the text fills."""
    shown = (character for character in text if unicodedata.category(character) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in shown)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Names on the left and the rest to the right. Columns that do not fit go on below, beside the names again."""
    names, *columns = ([_shortened(printable(cell)) for cell in column] for column in zip(*rows, strict=True))
    names = _padded(names, left=True)
    blocks = [names]
    for column in (_padded(column, left=False) for column in columns):
        if display_width(blocks[-1][0] + _GAP + column[0]) > WIDTH:
            blocks.append(names)
        blocks[-1] = [line + _GAP + cell for line, cell in zip(blocks[-1], column, strict=True)]
    return "\n\n".join("\n".join(line.rstrip() for line in block if line.strip()) for block in blocks)


def wrapped(notes: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(printable(note), WIDTH, break_on_hyphens=False) for note in notes)


def _padded(cells: list[str], *, left: bool) -> list[str]:
    width = max(map(display_width, cells))
    gaps = [" " * (width - display_width(cell)) for cell in cells]
    return [cell + gap if left else gap + cell for cell, gap in zip(cells, gaps, strict=True)]


def _shortened(name: str) -> str:
    """Paths differ most at their ends, so a long one loses its middle."""
    start, end = name[:8], name[8:]
    if display_width(name) <= _WIDEST_CELL:
        return name
    end = end[-_WIDEST_CELL:]
    while display_width(f"{start}…{end}") > _WIDEST_CELL:
        end = end[1:]
    return f"{start}…{end}"
