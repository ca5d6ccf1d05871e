"""The preset patterns, in the syntax of the `tokenizers` library. `cutting` has a compiled twin of each."""

from collections.abc import Callable

# In "words", this much punctuation can open a word whose first character follows an apostrophe or is a mark.
MAX_OPENING_PUNCTUATION = 8
# In a run of words, this much ASCII punctuation can link two of them.
MAX_LINK = 3

_OTHER = r"[^\s\p{L}\p{N}]"
# The zero-width joiner and non-joiner stand inside words in Persian and in Indic scripts.
_MARKS = r"\p{M}\x{200c}\x{200d}"
_WORD, _PUNCTUATION = rf"[\p{{L}}{_MARKS}]", rf"[^\s\p{{L}}\p{{N}}{_MARKS}]"
_LEAD = r"[^\r\n\p{L}\p{N}]?"
# Spelled out, with the long s that case folding would add, since regex engines differ in their flags.
_CONTRACTION = r"'(?:[sdmtSDMT\x{17f}]|[lL][lL]|[vrVR][eE])"


def literal(text: str) -> str:
    """A pattern that matches exactly this text."""
    return "".join(c if c == "#" or (c.isascii() and c.isalnum()) else rf"\x{{{ord(c):x}}}" for c in text)


def _words(most: int, digits: int | None) -> list[str]:
    """Whether there is a cut depends only on the characters on either side, so no token can match across one."""
    word = rf"{_WORD}{{1,{most}}}"
    opened = rf"{_PUNCTUATION}{{1,{MAX_OPENING_PUNCTUATION}}}(?:(?<=['\x{{2019}}])|(?=[{_MARKS}])){word}"
    # Rules in comments are some 80 characters long, and a reader that knows no pattern would not cut them.
    body = rf"{word}|{opened}|{_PUNCTUATION}{{1,{2 * most}}}|\p{{N}}{{1,{digits or most}}}"
    # The first alternative only saves time.
    return [rf" ?{word}", rf"(?:\s{{0,{most - 1}}}[^\S\r\n])?(?:{body})", rf"\s{{1,{most}}}"]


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
    upper, lower = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
    return [
        rf"{_LEAD}{upper}{{0,{most}}}{lower}{{1,{most}}}(?:{_CONTRACTION})?",
        rf"{_LEAD}{upper}{{1,{most}}}{lower}{{0,{most}}}(?:{_CONTRACTION})?",
        *_all_but_words(most, digits, r"[\r\n/]"),
    ]


def _none(most: int, digits: int | None) -> list[str]:
    return [rf"\p{{N}}{{1,{digits}}}", rf"\P{{N}}{{1,{most}}}"] if digits else [rf"[\s\S]{{1,{most}}}"]


# Each gives its alternatives, for runs of at most `most` characters and numbers of at most `digits`.
PRESETS: dict[str, Callable[[int, int | None], list[str]]] = {
    "words": _words,
    "gpt2": _gpt2,
    "cl100k": _cl100k,
    "o200k": _o200k,
    "none": _none,
}
SUPERWORDS = "superwords"
PATTERNS = PRESETS | {SUPERWORDS: _superwords}
