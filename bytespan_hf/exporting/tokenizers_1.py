"""A tokenizer.json that `tokenizers` 1.0 loads as well as 0.22 and 0.23.

Version 1.0 allows the ByteLevel pre-tokenizer only with BPE. So the ByteLevel normalizer spells the bytes, and the cuts
are then made in the spelling.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from tokenizers import Regex, Tokenizer, decoders

from ..core.errors import ByteSpanError, warn
from ..core.limits import MAX_DOCUMENT_BYTES, MAX_PRETOKEN_CHARACTERS
from ..core.output import printable
from ..tokenizer.components import as_json, from_json, steps_of
from ..tokenizer.patterns import PRESETS, literal, uncapped
from ..tokenizer.pretokens import PreTokenizer, preset_of
from ..tokenizer.tokens import spell
from .spelled_pattern import CannotSpell, any_of, every_character, spelled_pattern

_USE_UNICODE_TABLES = {"NFC", "NFD", "NFKC", "NFKD", "StripAccents", "BertNormalizer"}
CAUSE = "a token matches across a cut that the fast export leaves out"
# With these and no prefix, no token can match across a cut, other than those of length caps and in numbers.
_OUR_PRESETS = ("general", "words")
_CAP = re.compile(r"\{([01]),(\d+)\}")


def _cannot_rewrite(subject: str, reason: str) -> ByteSpanError:
    fix = 'Train with a preset such as pre_tokenizer="general", or with a simpler pattern.'
    return ByteSpanError(printable(f"The {subject} cannot be rewritten for tokenizers 1.0, because {reason}. {fix}"))


def rewritten(original: Tokenizer) -> Tokenizer:
    file = json.loads(original.to_str())
    steps = list(steps_of(file["pre_tokenizer"], "pretokenizers"))
    at = [step["type"] for step in steps].index("ByteLevel")
    file["pre_tokenizer"] = _joined([*map(_spelled_step, steps[:at]), *steps[at + 1 :]], "pretokenizers")
    file["normalizer"] = _joined([*steps_of(file["normalizer"], "normalizers"), {"type": "ByteLevel"}], "normalizers")
    for token in file["added_tokens"]:
        _keep_neighbours_visible(token, has_normalizer=original.normalizer is not None)
    restoring = _restoring_steps(original, file["added_tokens"])
    file["decoder"] = _joined([*restoring, *steps_of(file["decoder"], "decoders")], "decoders")
    try:
        return Tokenizer.from_str(json.dumps(file))
    except Exception as error:  # tokenizers raises a bare Exception for everything.
        raise _cannot_rewrite("pattern", f"the result is refused ({error})") from None


def warn_of_unicode_tables(tokenizer: Tokenizer) -> None:
    kinds = {step["type"] for step in steps_of(as_json("normalizer", tokenizer.normalizer), "normalizers")}
    for kind in sorted(kinds & _USE_UNICODE_TABLES)[:1]:
        warn(
            f"tokenizers 1.0 has newer Unicode tables than the installed version, so its {kind} changes some rare "
            "characters that this one leaves alone, and their ids differ. NFKC does so to ㋿. The comparison on texts "
            "uses the installed version and cannot show that. To be sure of the ids, normalize the text beforehand "
            "with an up-to-date library."
        )


def _joined(steps: list[dict[str, Any]], key: str) -> dict[str, Any] | None:
    """A single step stands bare, which is the only form of a ByteLevel decoder that some programs know."""
    return {"type": "Sequence", key: steps} if len(steps) > 1 else next(iter(steps), None)


def _spelled_step(step: dict[str, Any]) -> dict[str, Any]:
    if step["type"] == "Split":
        given = step["pattern"]["Regex"] if "Regex" in step["pattern"] else literal(step["pattern"]["String"])
        try:
            return step | {"pattern": {"Regex": spelled_pattern(given)}}
        except CannotSpell as error:
            raise _cannot_rewrite(f"pattern {given}", f"of its {error}") from None
    if step["type"] == "FixedLength":
        pattern = spelled_pattern(rf"[\s\S]{{1,{step['length']}}}")
        behavior = "Isolated"
    elif step["type"] in ("Digits", "Punctuation"):
        # These have Unicode tables of their own. Every second piece is a run of what they look for.
        in_runs = from_json("pre_tokenizer", step | {"individual_digits": False, "behavior": "Contiguous"})
        pattern = any_of("".join(piece for piece, _ in in_runs.pre_tokenize_str(every_character())[1::2]))
        behavior = step.get("behavior") or ("Isolated" if step["individual_digits"] else "Contiguous")
    else:
        raise _cannot_rewrite("pre-tokenizer", f"of its {step['type']} step")
    return {"type": "Split", "pattern": {"Regex": pattern}, "behavior": behavior, "invert": False}


def _keep_neighbours_visible(token: dict[str, Any], has_normalizer: bool) -> None:
    """A token that looks for white space beside it must be found before the text is spelled."""
    flags = [flag for flag in ("lstrip", "rstrip", "single_word") if token[flag]]
    if token["normalized"] and flags:
        if has_normalizer:
            raise ByteSpanError(
                f"The added token {token['content']!r} cannot be rewritten for tokenizers 1.0: it has {flags[0]}=True, "
                "and is looked for in normalized text. Add it with normalized=False."
            )
        token["normalized"] = False


def _restoring_steps(original: Tokenizer, added: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Added tokens that are normalized now reach the decoder spelled, and must not lose what looks like a prefix."""
    prefix = original.model.continuing_subword_prefix
    for name in (token["content"] for token in added if token["normalized"]):
        name = original.normalizer.normalize_str(name) if original.normalizer else name
        spelled = spell(name.encode())
        if prefix and spelled.startswith(prefix) and spelled != name and original.model.token_to_id(spelled) is None:
            yield json.loads(decoders.Replace(Regex(rf"\A{literal(spelled)}\z"), name).__getstate__())


def with_fewer_cuts(original: Tokenizer) -> tuple[Tokenizer, bool]:
    """The tokenizer with only the cuts that change ids, and whether none is left between words.

    In version 1.0, WordPiece is a trie and takes linear time, so it needs no length caps. Its time goes on our pattern.
    """
    file = json.loads(original.to_str())
    pretokens = preset_of(original)
    if pretokens is None or pretokens.pattern not in PRESETS or pretokens.pattern == "none":
        warn(
            "With superwords or a pattern of your own, all of the cuts may change ids, so the fast export keeps them "
            "and is no faster than the plain one."
        )
        return original, False
    own = list(steps_of(file["pre_tokenizer"], "pretokenizers"))
    at = [step["type"] for step in own].index("ByteLevel") - 1
    names, split, others = own[:at], own[at], own[at + 1 :]
    is_uncut = not pretokens.prefix and pretokens.pattern in _OUR_PRESETS
    if not is_uncut:
        steps = [split | {"pattern": {"Regex": _without_caps(split["pattern"]["Regex"], pretokens)}}]
    elif pretokens.max_digits:
        digits = rf"\p{{N}}{{1,{pretokens.max_digits}}}"
        steps = [split | {"pattern": {"Regex": digits}, "behavior": "MergedWithPrevious"}]
    else:
        steps = []
    file["pre_tokenizer"]["pretokenizers"] = [*names, *steps, *others]
    file["model"]["max_input_chars_per_word"] = MAX_DOCUMENT_BYTES
    return Tokenizer.from_str(json.dumps(file)), is_uncut


def _without_caps(pattern: str, pretokens: PreTokenizer) -> str:
    """Version 1.0 is quick only with a small automaton: one with no long counted repeats and no lookbehind."""
    if pretokens.pattern in _OUR_PRESETS:
        capped = PRESETS[pretokens.pattern](pretokens.max_characters, pretokens.max_digits)
        pattern = pattern.replace("|".join(capped), "|".join(uncapped(pretokens.pattern, pretokens.max_digits)))

    def unlimited(repeat: re.Match[str]) -> str:
        is_cap = int(repeat[2]) >= MAX_PRETOKEN_CHARACTERS - 1
        return ("*" if repeat[1] == "0" else "+") if is_cap else repeat[0]

    # Only the default file of version 0.2 has this lookbehind, which always holds.
    return _CAP.sub(unlimited, pattern).replace("(?<! )", "")
