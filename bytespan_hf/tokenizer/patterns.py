"""The preset patterns, in the syntax of the `tokenizers` library. `cutting` has a compiled twin of each."""

from collections.abc import Callable
from typing import Literal

# In "words", this much punctuation can open a word whose first character follows an apostrophe or is a mark.
MAX_OPENING_PUNCTUATION = 8
# In a run of words, this much ASCII punctuation can link two of them.
MAX_LINK = 3
# In "general", a run of punctuation has at most this many characters of any kind, and then only ASCII. WordPiece's time
# grows with the square of a pre-token's bytes, and an emoji has four. Rules in comments are some 80 characters long.
MAX_SYMBOLS, MAX_FURTHER_ASCII = 8, 120

_OTHER = r"[^\s\p{L}\p{N}]"
# The zero-width joiner and non-joiner stand inside words in Persian and in Indic scripts.
_MARKS = r"\p{M}\x{200c}\x{200d}"
_WORD, _PUNCTUATION = rf"[\p{{L}}{_MARKS}]", rf"[^\s\p{{L}}\p{{N}}{_MARKS}]"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
# Spelled out, with the long s that case folding would add, since regex engines differ in their flags.
_CONTRACTION = r"'(?:[sdmtSDMT\x{17f}]|[lL][lL]|[vrVR][eE])"

# The classes of "general", where an underscore is part of a word.
_BLANK, _LINE_END = r"[^\S\r\n]", r"[\r\n]"
_NAME = rf"[\p{{L}}{_MARKS}_]"
_SYMBOL = rf"[^\s\p{{L}}\p{{N}}{_MARKS}_]"
_ASCII_SYMBOL = r"[^\s0-9A-Za-z_\x{80}-\x{10ffff}]"
_WIDE_SYMBOL = rf"[^\x{{0}}-\x{{7f}}\s\p{{L}}\p{{N}}{_MARKS}]"
_SYMBOLS = rf"{_SYMBOL}{{1,{MAX_SYMBOLS}}}{_ASCII_SYMBOL}{{0,{MAX_FURTHER_ASCII}}}"


def literal(text: str) -> str:
    """A pattern that matches exactly this text."""
    return "".join(c if c == "#" or (c.isascii() and c.isalnum()) else rf"\x{{{ord(c):x}}}" for c in text)


def _general(most: int, digits: int | None) -> list[str]:
    """A word, a number, punctuation or line ends, each with the blanks before it.

    Punctuation takes the line ends after it. It takes a word only if it ends in an apostrophe, a hyphen or a character
    beyond ASCII, as in Chinese. So a prompt that stops after a bracket, a dot or a double quote stops between tokens.
    """
    word = rf"{_NAME}{{1,{most}}}"
    punctuation = rf"{_SYMBOLS}(?:(?<=['\-\x{{80}}-\x{{10ffff}}]){word}|{_LINE_END}{{0,{most}}})"
    body = rf"{word}|{punctuation}|\p{{N}}{{1,{digits or most}}}|{_LINE_END}{{1,{most}}}"
    # The first alternative only saves time.
    return [rf" ?{word}", rf"{_BLANK}{{0,{most}}}(?:{body})", rf"{_BLANK}{{1,{most}}}"]


def _general_superwords(most: int, digits: int | None) -> list[str]:
    """As `_superwords`, but a line end closes a run instead of opening the next, and a row of symbols is cut short."""
    solid = r"[^\s\p{N}]"
    link = r"[!-/:-@\x{5b}-\x{5e}\x{60}\x{7b}-~\x{2019}]"
    symbol = rf"(?<!{_NAME})(?:{_ASCII_SYMBOL}|{_WIDE_SYMBOL}(?=\p{{L}}))"
    inner = rf"{_NAME}| (?={solid})|{symbol}|{link}(?={link}{{0,{MAX_LINK - 1}}}{_NAME})"
    opening = rf"(?:{_SYMBOL}{{1,{2 * MAX_OPENING_PUNCTUATION}}}(?={_BLANK}))?{_BLANK}{{0,{most}}}"
    first = rf"(?>{_WIDE_SYMBOL}{{1,{MAX_SYMBOLS}}}|{solid})"
    run = rf"(?:{inner}){{0,{2 * most}}}"
    return [
        rf"{opening}{first}(?:{run}(?<! )(?!{_NAME})|{run})(?:(?<!{_NAME}){_LINE_END}{{1,{most}}})?",
        rf"{_BLANK}{{0,{most}}}(?:\p{{N}}{{1,{digits or most}}}|{_LINE_END}{{1,{most}}})",
        rf"{_BLANK}{{1,{most}}}",
    ]


def _words(most: int, digits: int | None) -> list[str]:
    """Whether there is a cut depends only on the characters on either side, so no token can match across one."""
    word = rf"{_WORD}{{1,{most}}}"
    opened = rf"{_PUNCTUATION}{{1,{MAX_OPENING_PUNCTUATION}}}(?:(?<=['\x{{2019}}])|(?=[{_MARKS}])){word}"
    # Rules in comments are some 80 characters long, and a reader that knows no pattern would not cut them.
    body = rf"{word}|{opened}|{_PUNCTUATION}{{1,{2 * most}}}|\p{{N}}{{1,{digits or most}}}"
    # The first alternative only saves time.
    return [rf" ?{word}", rf"(?:\s{{0,{most - 1}}}[^\S\r\n])?(?:{body})", rf"\s{{1,{most}}}"]


def uncapped(preset: str, digits: int | None) -> list[str]:
    """The cuts of "general" or "words" but for those at the caps of runs, in a form that makes a small automaton.

    It looks neither behind nor ahead, and names each large class as seldom as it can.
    """
    number = rf"\p{{N}}{{1,{digits}}}" if digits else r"\p{N}+"
    if preset == "general":
        word = rf"(?:{_SYMBOL}*(?:{_WIDE_SYMBOL}|['\-]))?{_NAME}+"
        # Rows of dashes, box lines and emoji are common, so they keep their cap. This class is small enough to count.
        in_rows = rf"(?:{_ASCII_SYMBOL}|[\x{{2010}}-\x{{2027}}\x{{2500}}-\x{{2775}}\x{{1f300}}-\x{{1faff}}])"
        symbols = rf"(?:{in_rows}{{{MAX_SYMBOLS}}}{_ASCII_SYMBOL}*|{_SYMBOL}+)"
        return [rf"{_BLANK}*(?:{word}|{symbols}{_LINE_END}*|{number}|{_LINE_END}+)", f"{_BLANK}+"]
    word = rf"(?:{_PUNCTUATION}*['\x{{2019}}])?{_WORD}+"
    return [rf"(?:\s*[^\S\r\n])?(?:{word}|{_PUNCTUATION}+(?:[{_MARKS}]{_WORD}*)?|{number})", r"\s+"]


def _superwords(most: int, digits: int | None) -> list[str]:
    """Runs of words, each with the punctuation and white space before it. Numbers stand alone, as in "words".

    A run ends at a line end, at a number, and before the punctuation after a word, unless that links it to another, as
    in "don't" or "self.name". One that gets too long ends after its last whole word.
    """
    solid, link = r"[^\s\p{N}]", r"[!-/:-@\x{5b}-\x{60}\x{7b}-~\x{2019}]"
    inner = rf"{_WORD}| (?={solid})|(?<!{_WORD}){_PUNCTUATION}|{link}(?={link}{{0,{MAX_LINK - 1}}}{_WORD})"
    opening = rf"(?:{_PUNCTUATION}{{1,{2 * MAX_OPENING_PUNCTUATION}}}(?=\s))?\s{{0,{most}}}"
    run = rf"(?:{inner}){{0,{2 * most}}}"
    return [
        rf"{opening}{solid}(?:{run}(?<! )(?!{_WORD})|{run})",
        rf"(?:\s{{0,{most - 1}}}[^\S\r\n])?\p{{N}}{{1,{digits or most}}}",
        rf"\s{{1,{most}}}",
    ]


def _gpt2(most: int, digits: int | None) -> list[str]:
    run = f"{{1,{most}}}"
    return [
        rf" ?\p{{L}}{run}",
        # The look-behind keeps a cut in a run of punctuation from making a contraction that GPT-2 would not.
        rf"(?<!{_OTHER})'(?:[stmd]|re|ve|ll)",
        rf" ?{_OTHER}{run}",
        rf" ?\p{{N}}{{1,{digits or most}}}",
        rf"\s{run}(?!\S)",
        r"\s",
    ]


def _all_but_words(most: int, digits: int | None, trailing: str) -> list[str]:
    return [
        rf"\p{{N}}{{1,{digits or 3}}}",
        rf" ?{_OTHER}{{1,{most}}}{trailing}{{0,{most}}}",
        rf"\s{{0,{most - 1}}}[\r\n]",
        rf"\s{{1,{most}}}(?!\S)",
        r"\s",
    ]


def _cl100k(most: int, digits: int | None) -> list[str]:
    return [_CONTRACTION, rf"{_LEAD}\p{{L}}{{1,{most}}}", *_all_but_words(most, digits, r"[\r\n]")]


def _o200k(most: int, digits: int | None) -> list[str]:
    upper = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]"
    lower = r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
    return [
        rf"{_LEAD}{upper}{{0,{most}}}{lower}{{1,{most}}}(?:{_CONTRACTION})?",
        rf"{_LEAD}{upper}{{1,{most}}}{lower}{{0,{most}}}(?:{_CONTRACTION})?",
        *_all_but_words(most, digits, r"[\r\n/]"),
    ]


def _none(most: int, digits: int | None) -> list[str]:
    return [rf"\p{{N}}{{1,{digits}}}", rf"\P{{N}}{{1,{most}}}"] if digits else [rf"[\s\S]{{1,{most}}}"]


PresetName = Literal["general", "words", "gpt2", "cl100k", "o200k", "none"]
# Each gives its alternatives, for runs of at most `most` characters and numbers of at most `digits`.
PRESETS: dict[str, Callable[[int, int | None], list[str]]] = {
    "general": _general,
    "words": _words,
    "gpt2": _gpt2,
    "cl100k": _cl100k,
    "o200k": _o200k,
    "none": _none,
}
# The presets whose pre-tokens can be joined into runs of words, and the name of that pattern.
SUPERWORDS = {"general": "general_superwords", "words": "superwords"}
PATTERNS = PRESETS | {"general_superwords": _general_superwords, "superwords": _superwords}
