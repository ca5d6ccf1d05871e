"""A file for `tokenizers` 1.0 alone, with only the cuts that change ids.

There, WordPiece is a trie and takes linear time, so it needs no length caps. All of its time would go on our pattern.
"""

import json
import re
from typing import Any

from tokenizers import Tokenizer

from ...core.errors import warn
from ...core.limits import MAX_DOCUMENT_BYTES, MAX_PRETOKEN_CHARACTERS
from ..components import as_json
from ..patterns import PRESETS
from ..pretokens import PreTokenizer
from .source import steps_of

CAUSE = "a token matches across a cut that the fast export leaves out"
# With these and no prefix, no token can match across a cut, other than those of length caps and in numbers.
_NEED_NO_CUTS = ("general", "words")
_CAP = re.compile(r"\{([01]),(\d+)\}")


def with_fewer_cuts(original: Tokenizer) -> tuple[Tokenizer, bool]:
    """The tokenizer to rewrite, and whether it has been left with no cuts between words."""
    file = json.loads(original.to_str())
    pretokens = _preset_of(file)
    if pretokens is None:
        warn(
            "With superwords or a pattern of your own, all of the cuts may change ids, so the fast export keeps them "
            "and is no faster than the plain one."
        )
        return original, False
    split, *others = steps_of(file["pre_tokenizer"], "pretokenizers")
    is_uncut = not pretokens.prefix and pretokens.pattern in _NEED_NO_CUTS
    if not is_uncut:
        steps = [split | {"pattern": {"Regex": _without_caps(split["pattern"]["Regex"], pretokens)}}]
    elif pretokens.max_digits:
        digits = rf"\p{{N}}{{1,{pretokens.max_digits}}}"
        steps = [split | {"pattern": {"Regex": digits}, "behavior": "MergedWithPrevious"}]
    else:
        steps = []
    file["pre_tokenizer"]["pretokenizers"] = [*steps, *others]
    file["model"]["max_input_chars_per_word"] = MAX_DOCUMENT_BYTES
    return Tokenizer.from_str(json.dumps(file)), is_uncut


def _preset_of(file: dict[str, Any]) -> PreTokenizer | None:
    prefix = file["model"]["continuing_subword_prefix"]
    digit_caps = re.findall(r"p\{N\}\{1,(\d+)\}", json.dumps(file["pre_tokenizer"]))
    for max_digits in (None, *map(int, digit_caps)):
        for name in sorted(PRESETS.keys() - {"none"}):
            pretokens = PreTokenizer(prefix, name, max_digits)
            if as_json("pre_tokenizer", pretokens.component()) == file["pre_tokenizer"]:
                return pretokens
    return None


def _without_caps(pattern: str, pretokens: PreTokenizer) -> str:
    """Version 1.0 is quick only with no long counted repeats and no lookbehind."""

    def uncapped(repeat: re.Match[str]) -> str:
        is_cap = int(repeat[2]) >= MAX_PRETOKEN_CHARACTERS - 1
        return ("*" if repeat[1] == "0" else "+") if is_cap else repeat[0]

    pattern = _CAP.sub(uncapped, pattern)
    return pattern.replace("(?<! )", "") if pretokens.file_cuts_less else pattern
