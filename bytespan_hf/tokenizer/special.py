"""Special tokens, and the roles that they have."""

import codecs
from collections.abc import Iterable, Sequence
from dataclasses import replace

from tokenizers import AddedToken

from ..core.errors import ByteSpanError
from .pipeline import Pipeline
from .tokens import is_spelling, unspell

_USUAL_NAMES = {
    "pad_token": ("pad", "padding"),
    "unk_token": ("unk", "unknown"),
    "bos_token": ("bos", "s", "startoftext", "beginoftext", "beginofsentence"),
    "eos_token": ("eos", "/s", "endoftext", "endofsentence"),
    "sep_token": ("sep",),
    "cls_token": ("cls",),
    "mask_token": ("mask",),
}
ROLES = tuple(_USUAL_NAMES)


def usual_roles(special_tokens: Sequence[str]) -> dict[str, str]:
    """The roles that these names have by convention.

    >>> usual_roles(["[PAD]", "<|end_of_text|>", "<tool>"])
    {'pad_token': '[PAD]', 'eos_token': '<|end_of_text|>'}
    """
    roles: dict[str, str] = {}
    for token in special_tokens:
        name = "".join(character for character in token.lower() if character.isalnum() or character == "/")
        for role, names in _USUAL_NAMES.items():
            if name in names and not token.isalnum():
                roles.setdefault(role, token)
    return roles


def could_be_eos(special_tokens: Iterable[str]) -> list[str]:
    """Those whose names do not say that they are something else. A separator often ends a text too.

    >>> could_be_eos(["<pad>", "<|endoftext|>", "<|im_end|>"])
    ['<|endoftext|>', '<|im_end|>']
    """
    return [token for token in special_tokens if usual_roles([token]).keys() <= {"eos_token", "sep_token"}]


def reserved_names(count: int) -> list[str]:
    return [f"<|reserved_{number}|>" for number in range(count)]


def check_special_token(special: str | AddedToken, pipeline: Pipeline, kind: str = "special") -> None:
    """Refuse a name that is also the spelling of other text: WordPiece would give that text the special id."""
    token = str(special)
    prefix = pipeline.continuing_subword_prefix
    pieces = replace(pipeline.pretokens, prefix="").component().pre_tokenize_str
    if getattr(special, "single_word", False) and is_spelling(token) and len(pieces(token)) == 1:
        raise ByteSpanError(
            f"The {kind} token {token!r} has single_word=True, but WordPiece would still find it at the start of a "
            "longer word. Leave out single_word, or rename it, for example in the form <|name|>."
        )
    readings = [token] if not token.isascii() else []
    if prefix and token.startswith(prefix) and token != prefix:
        readings.append(token.removeprefix(prefix))
    for reading in readings:
        try:
            text = unspell(reading).lstrip(bytes(range(0x80, 0xC0)))
            whole = codecs.getincrementaldecoder("utf-8")().decode(text)
        except (KeyError, UnicodeDecodeError):
            continue
        if len(pieces(whole)) <= 1:
            raise ByteSpanError(
                f"The {kind} token {token!r} is also how the vocabulary spells the bytes {unspell(reading)!r}. "
                "Rename it, for example in the form <|name|>."
            )


def as_special(token: str | AddedToken, name: str | None = None, *, may_be_normalized: bool = True) -> AddedToken:
    """A special token with the same flags, under its own name or another."""
    if isinstance(token, str):
        return AddedToken(name or token, normalized=False, special=True)
    # Unless it was given, `normalized` follows `special`. A copy would not remember whether it was.
    was_special, token.special = token.special, True
    flags = {flag: getattr(token, flag) for flag in ("single_word", "lstrip", "rstrip", "normalized")}
    token.special = was_special
    flags["normalized"] &= may_be_normalized
    return AddedToken(name or token.content, special=True, **flags)


def as_added(token: str | AddedToken, *, may_be_normalized: bool = True) -> AddedToken:
    """A copy with every flag set. A string is not special, and is found in the text as it is given."""
    if isinstance(token, str):
        return AddedToken(token, normalized=False, special=False)
    flags = {flag: getattr(token, flag) for flag in ("single_word", "lstrip", "rstrip", "special")}
    return AddedToken(token.content, normalized=token.normalized and may_be_normalized, **flags)
