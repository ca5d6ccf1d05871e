"""A pattern over characters becomes one that finds the same matches in the spelling of their UTF-8 bytes.

The structure stays. Each part that matches one character becomes a tree of the bytes of all that it matches.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from itertools import groupby

import numpy as np
from tokenizers import Regex, normalizers

from ..tokenizer.tokens import spell

_CODES = 0x110000
# For characters of two, three and four bytes: the lowest first byte, the lowest code, and the limit of codes.
_UTF8_FORMS = ((0xC0, 0x80, 0x800), (0xE0, 0x800, 0x10000), (0xF0, 0x10000, _CODES))
# Version 1.0 unrolls counted repeats into an automaton, which is slow or refused when it is large.
_MOST_UNROLLED = 50_000
_ONE_CHARACTER = re.compile(
    r"\\[pP]\{[^}]*\}|\\x\{[0-9a-fA-F]+\}|\\x[0-7][0-9a-fA-F]|\\u[0-9a-fA-F]{4}|\\[dDsSwWhHtnrfvae]|\\[^a-zA-Z0-9]|[^\\]"
)
_GROUP = re.compile(r"\((?:\?(?:<?[=!]|>|-?i:|:|<\w+>)|(?![?*]))")
_QUANTIFIER = re.compile(r"[*+?][?+]?|\{\d+\}|\{(?:\d+,\d*|,\d+)\}\??")
_MAY_BE_NONE = re.compile(r"[*?]|\{0*[,}]")
# Anchors that look at characters, written with parts that can be spelled.
_ANCHORS = {
    "^": r"(?:\A|(?<=\n)(?!\z))",
    "$": r"(?=\n|\z)",
    r"\Z": r"(?=\n?\z)",
    r"\b": r"(?:(?<=\w)(?!\w)|(?<!\w)(?=\w))",
    r"\B": r"(?:(?<=\w)(?=\w)|(?<!\w)(?!\w))",
}
# Ignoring case, these pairs also match one character, such as ß.
_LIGATURE = re.compile("s[st]|f[fil]", re.IGNORECASE)


class CannotSpell(Exception):
    """Its message names the part of the pattern."""


def spelled_pattern(pattern: str) -> str:
    """Rewrite a pattern in the syntax of `tokenizers`.

    >>> spelled_pattern(r" ?[a-cé]+")
    'Ġ?(?:[a-c]|Ã©)+'
    """
    reader = _Reader(f"(?i:{pattern[4:]})" if pattern.startswith("(?i)") else pattern)
    spelled, may_be_empty = reader.alternatives(ignore_case=False)
    if reader.rest:
        raise CannotSpell(reader.rest[:1])
    # Only an empty match could start in the middle of a character.
    return f"(?!{_byte_class(range(0x80, 0xC0))})(?:{spelled})" if may_be_empty else spelled


class _Reader:
    """Each method consumes a part of the pattern, and returns its spelling and whether it can match nothing."""

    def __init__(self, pattern: str) -> None:
        self.rest = pattern

    def _take(self, length: int) -> str:
        taken, self.rest = self.rest[:length], self.rest[length:]
        return taken

    def alternatives(self, ignore_case: bool) -> tuple[str, bool]:
        branches: list[list[tuple[str, bool]]] = [[]]
        while self.rest and self.rest[0] != ")":
            if self.rest[0] == "|":
                self._take(1)
                branches.append([])
            else:
                branches[-1].append(self._repeated(ignore_case))
        spelled = "|".join("".join(part for part, _ in branch) for branch in branches)
        return spelled, any(all(empty for _, empty in branch) for branch in branches)

    def _repeated(self, ignore_case: bool) -> tuple[str, bool]:
        is_group = self.rest[0] == "("
        spelled, may_be_empty = self._unit(ignore_case)
        repeated = False
        while found := _QUANTIFIER.match(self.rest):
            quantifier = self._take(found.end()).replace("{,", "{0,")
            if len(spelled) * max(map(int, re.findall(r"\d+", quantifier)), default=1) > _MOST_UNROLLED:
                # Neither form changes what matches, and either makes version 1.0 loop instead.
                spelled = f"(?:{spelled}(?=))" if is_group or repeated else f"(?>{spelled})"
            # Here {1,3}+ repeats a repetition, where other engines take it as possessive.
            spelled = f"(?:{spelled}){quantifier}" if repeated else spelled + quantifier
            repeated = True
            may_be_empty = may_be_empty or bool(_MAY_BE_NONE.match(quantifier))
        return spelled, may_be_empty

    def _unit(self, ignore_case: bool) -> tuple[str, bool]:
        if self.rest[:2] in (r"\A", r"\z", r"\G"):
            return self._take(2), True
        anchor = next(filter(self.rest.startswith, _ANCHORS), None)
        if anchor:
            self._take(len(anchor))
            return _Reader(_ANCHORS[anchor]).alternatives(ignore_case=False)
        if self.rest[0] == "(":
            return self._group(ignore_case)
        if ignore_case and _LIGATURE.match(self.rest):
            raise CannotSpell(f"(?i:{self.rest[:2]})")
        found = _ONE_CHARACTER.match(self.rest)
        if not found:
            raise CannotSpell(self.rest[:2])
        part = self._take(self._class_length() if self.rest[0] == "[" else found.end())
        return _one_character(part, ignore_case), False

    def _group(self, ignore_case: bool) -> tuple[str, bool]:
        found = _GROUP.match(self.rest)
        if not found:
            raise CannotSpell(self.rest[:4])
        opening = self._take(found.end())
        inner, may_be_empty = self.alternatives({"(?i:": True, "(?-i:": False}.get(opening, ignore_case))
        self._take(1)
        looks_around = opening[-1] in "=!"
        return f"{opening if looks_around or opening == '(?>' else '(?:'}{inner})", may_be_empty or looks_around

    def _class_length(self) -> int:
        depth = 0
        # A ] that opens a class stands for itself.
        for found in re.finditer(r"\\.|\[\^?\]?|\]", self.rest, re.DOTALL):
            depth += {"[": 1, "]": -1}.get(found.group()[0], 0)
            if depth == 0:
                return found.end()
        raise CannotSpell(self.rest[:20])


@cache
def every_character() -> str:
    return np.r_[:0xD800, 0xE000:_CODES].astype("<u4").tobytes().decode("utf-32-le")


def _mask(characters: str) -> np.ndarray:
    mask = np.zeros(_CODES, bool)
    mask[np.frombuffer(characters.encode("utf-32-le"), "<u4")] = True
    return mask


def _matched_by(part: str) -> np.ndarray:
    """We ask the installed engine, so the export keeps its Unicode version wherever it is loaded."""
    others = normalizers.Replace(Regex(f"(?:{part})+"), "").normalize_str(every_character())
    return _mask(every_character()) & ~_mask(others)


@cache
def _one_character(part: str, ignore_case: bool) -> str:
    if part.startswith(r"\x{"):
        mask = _mask(chr(int(part[3:-1], 16)))
    else:
        mask = _mask(part) if len(part) == 1 and part != "." else _matched_by(part)
    if ignore_case:
        # Beyond ASCII, one character can match several.
        if mask[0x80:].any():
            raise CannotSpell(f"(?i:{part})")
        mask = _matched_by(f"(?i:{part})")
    return _any_code(mask)


def any_of(characters: str) -> str:
    """A spelled pattern for one of these characters."""
    return _any_code(_mask(characters))


def _any_code(mask: np.ndarray) -> str:
    """One branch for each set of first bytes, in a form that a quantifier may follow."""
    branches = [_byte_class(np.flatnonzero(mask[:0x80]))] if mask[:0x80].any() else []
    for following, (lead, lowest, limit) in enumerate(_UTF8_FORMS, 1):
        codes = np.zeros(-(-limit // 64**following) * 64**following, bool)
        codes[lowest:limit] = mask[lowest:limit]
        branches += _branches(codes.reshape(-1, *[64] * following), lead)
    if len(branches) == 1 and not mask[0x80:].any():
        return branches[0]
    return f"(?:{'|'.join(branches) or '(?!)'})"


def _branches(tree: np.ndarray, first_byte: int) -> list[str]:
    """`tree` has an axis for each byte of a character. Bytes that the same bytes can follow share a branch."""
    if tree.ndim == 1:
        return [_byte_class(first_byte + np.flatnonzero(tree))]
    alike = defaultdict(list)
    for index in np.flatnonzero(tree.reshape(len(tree), -1).any(axis=1)):
        alike[tree[index].tobytes()].append(index)
    branches = []
    for indices in alike.values():
        tails = _branches(tree[indices[0]], 0x80)
        tail = tails[0] if len(tails) == 1 else f"(?:{'|'.join(tails)})"
        branches.append(_byte_class(first_byte + np.array(indices)) + tail)
    return branches


def _byte_class(values: Iterable[int]) -> str:
    codes = sorted(map(ord, spell(bytes(map(int, values)))))
    ranges = []
    for _, run in groupby(enumerate(codes), lambda pair: pair[1] - pair[0]):
        first, *others = (_escaped(code) for _, code in run)
        ranges.append(f"{first}-{others[-1]}" if len(others) > 1 else "".join([first, *others]))
    return ranges[0] if len(codes) == 1 else f"[{''.join(ranges)}]"


def _escaped(code: int) -> str:
    return chr(code) if code > 0x7F or chr(code).isalnum() else rf"\x{code:02x}"
