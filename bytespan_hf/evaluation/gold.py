"""Gold files, in the two formats of the benchmark of Uzan et al. (2024)."""

import ast
import os
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.errors import ByteSpanError
from .csv_columns import read_columns

_SEGMENTS = "Gold_standard_segmentation"
_STRING = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_STRINGS = re.compile(_STRING)
_LIST = re.compile(rf"[\[(]\s*(?:(?:{_STRING})\s*(?:,\s*|(?=[\])])))*[\])]")
_PLAIN_LIST = re.compile(r"\['[^'\\\n]*'(?:, '[^'\\\n]*')*\]")
_IS_WORD = {"w": True, "word": True, "n": False, "nonword": False, "non-word": False}


class Segmentation(NamedTuple):
    word: str
    segments: list[str]
    origin: str


@dataclass(frozen=True)
class LexicalDecisions:
    spellings: list[str]
    is_word: np.ndarray
    response_times: np.ndarray
    accuracies: np.ndarray


def parse_segments(cell: str) -> list[str] | None:
    """The strings of a list written as Python prints one, or None for anything else. Nothing is executed.

    >>> parse_segments("['dog', \\"'s\\"]"), parse_segments("['dog'] * 2")
    (['dog', "'s"], None)
    """
    if _PLAIN_LIST.fullmatch(cell):
        return cell.split("'")[1::2]
    if not _LIST.fullmatch(cell):
        return None
    try:
        return [ast.literal_eval(string) if "\\" in string else string[1:-1] for string in _STRINGS.findall(cell)]
    except (SyntaxError, ValueError):
        return None


def read_morphology(path: str | os.PathLike[str], encoding: str | None = None) -> list[Segmentation]:
    table = read_columns(path, ["Word", _SEGMENTS, "Origin"], encoding)
    gold, skipped = [], []
    for row, (word, cell, origin) in enumerate(zip(*table.columns.values(), strict=True)):
        segments = parse_segments(cell) if cell else []
        if segments is None:
            raise table.error(row, _SEGMENTS, "which is not a list of strings. Write it as ['motor', 'car'].")
        # Where the spelling changes (happy + ness), the word has no place that is the boundary.
        if word and origin and "".join(segments) == word:
            gold.append(Segmentation(word, list(filter(None, segments)), origin))
        else:
            skipped.append(row)
    table.report_skipped(skipped, "has an empty cell, or segments that do not join up to its word")
    return gold


def read_lexical_decisions(path: str | os.PathLike[str], encoding: str | None = None) -> LexicalDecisions:
    table = read_columns(path, ["spelling", "lexicality", "rt", "accuracy"], encoding)
    spellings, kinds = table.columns["spelling"], table.columns["lexicality"]
    for row, kind in enumerate(kinds):
        if kind and kind.lower() not in _IS_WORD:
            raise table.error(row, "lexicality", "which is not known. Write W for a word and N for a nonword.")
    times, accuracies = table.numbers("rt"), table.numbers("accuracy")
    usable = np.array([bool(spelling and kind) for spelling, kind in zip(spellings, kinds, strict=True)], bool)
    usable &= ~np.isnan(times) & ~np.isnan(accuracies)
    table.report_skipped(np.flatnonzero(~usable).tolist(), "has a missing value")

    rows = np.flatnonzero(usable).tolist()
    is_word = np.array([_IS_WORD[kinds[row].lower()] for row in rows])
    gold = LexicalDecisions([spellings[row] for row in rows], is_word, times[usable], accuracies[usable])
    for kind, chosen in (("words (W)", is_word), ("nonwords (N)", ~is_word)):
        for column, values in (("rt", gold.response_times), ("accuracy", gold.accuracies)):
            if len(np.unique(values[chosen])) < 2:
                raise ByteSpanError(
                    f"{table.file} has too few usable {kind}: a correlation needs at least two with different {column}."
                )
    return gold
