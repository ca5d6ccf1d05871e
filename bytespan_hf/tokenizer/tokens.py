"""Tokens: the printable alphabet in which ByteLevel spells their bytes, and those that every vocabulary holds."""

import codecs
from collections.abc import Iterable

_PRINTABLE = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_OTHERS = [byte for byte in range(256) if byte not in _PRINTABLE]

# The authors' models and datasets number the bytes in this order, after two special tokens.
BYTES_IN_ID_ORDER = bytes(_PRINTABLE + _OTHERS)
PADDING_ID, END_OF_TEXT_ID, FIRST_BYTE_ID = 0, 1, 2

_SPELLING = "".join(chr(256 + _OTHERS.index(byte) if byte in _OTHERS else byte) for byte in range(256))
_BYTE_OF = {character: byte for byte, character in enumerate(_SPELLING)}


def spell(data: bytes) -> str:
    """Bytes as they appear in a vocabulary.

    >>> spell(" é".encode())
    'ĠÃ©'
    """
    return codecs.charmap_decode(data, "strict", _SPELLING)[0]


def unspell(token: str) -> bytes:
    """The inverse of `spell`. Raises KeyError for a character outside the alphabet."""
    return bytes(map(_BYTE_OF.__getitem__, token))


def is_spelling(text: str) -> bool:
    return all(character in _BYTE_OF for character in text)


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


def token_of(name: str, prefix: str) -> Token | None:
    """The inverse of `spelling`. None for a name that spells no bytes, as an added token's may not."""
    continues = bool(prefix) and name.startswith(prefix) and name != prefix
    try:
        return (unspell(name[len(prefix) :]), CONTINUES) if continues else (unspell(name), 0)
    except KeyError:
        return None


def ends_in_loose_space(text: bytes) -> bool:
    """Whether a token ends in a space that is no indentation.

    Among superwords none may: a prompt that stops after a word would then stop inside a token.

    >>> [ends_in_loose_space(text) for text in (b"of the ", b": ", b":\\n  ", b"  ")]
    [True, True, False, False]
    """
    return text.endswith(b" ") and text.rstrip(b" ")[-1:] > b" "
