"""A token, and the tokens that every vocabulary holds."""

from collections.abc import Iterable

from .alphabet import spell

CONTINUES = 1
# A token's bytes, and 1 if it continues a pre-token. Tokens sort by their bytes, which is how ties break.
Token = tuple[bytes, int]


def base_tokens(has_prefix: bool, with_spaces: bool, characters: Iterable[str]) -> list[Token]:
    """Every byte in both forms, the paper's space + byte if asked for, and the characters guaranteed a token."""
    forms = (0, CONTINUES) if has_prefix else (0,)
    tokens = [(bytes([byte]), form) for form in forms for byte in range(256)]
    tokens += [(bytes([ord(" "), byte]), 0) for byte in range(256) if with_spaces]
    return tokens + [(character.encode(), form) for character in sorted(set(characters)) for form in forms]


def spelling(token: Token, prefix: str) -> str:
    return prefix + spell(token[0]) if token[1] else spell(token[0])


def ends_in_loose_space(text: bytes) -> bool:
    """Whether a token ends in a space that is no indentation.

    Among superwords none may: a prompt that stops after a word would then stop inside a token.

    >>> [ends_in_loose_space(text) for text in (b"of the ", b": ", b":\\n  ", b"  ")]
    [True, True, False, False]
    """
    return text.endswith(b" ") and text.rstrip(b" ")[-1:] > b" "
