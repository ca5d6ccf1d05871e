"""The printable alphabet in which the ByteLevel pre-tokenizer spells bytes."""

import codecs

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
    return bytes(_BYTE_OF[character] for character in token)


def is_spelling(text: str) -> bool:
    return all(character in _BYTE_OF for character in text)
