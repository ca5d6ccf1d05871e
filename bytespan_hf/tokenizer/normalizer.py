"""Normalizing text for training and scoring just as the finished tokenizer will."""

import json
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from tokenizers import normalizers

from ..core.errors import ByteSpanError
from .components import as_json, canonical, from_json

_FORMS: dict[str, Literal["NFC", "NFKC", "NFD", "NFKD"]] = {"nfc": "NFC", "nfkc": "NFKC", "nfd": "NFD", "nfkd": "NFKD"}


def describe_normalizer(value: Any) -> str | None:
    """None, the name of a Unicode form, or JSON.

    >>> describe_normalizer(normalizers.NFC()), describe_normalizer(normalizers.Lowercase())
    ('nfc', '{"type":"Lowercase"}')
    """
    if value is None:
        return None
    if isinstance(value, str) and value.lower() in _FORMS:
        return value.lower()
    is_json = isinstance(value, dict) or (isinstance(value, str) and value.startswith('{"'))
    if not is_json and not isinstance(value, normalizers.Normalizer):
        raise ByteSpanError(
            f"normalizer={value!r} is not known. Choose one of: {', '.join(_FORMS)}; or give one of `tokenizers`."
        )
    description = as_json("normalizer", value)
    if re.search(r'(?<!\\)"type":"ByteLevel"', canonical(description)):
        raise ByteSpanError("The ByteLevel normalizer would spell the bytes a second time. Leave it out.")
    return name if (name := description["type"].lower()) in _FORMS else canonical(description)


def normalizer_component(description: str) -> normalizers.Normalizer:
    return from_json("normalizer", {"type": _FORMS[description]} if description in _FORMS else json.loads(description))


@lru_cache(maxsize=8)
def _function(description: str) -> Callable[[str], str]:
    normalize = normalizer_component(description).normalize_str
    if description not in _FORMS:
        return normalize
    # Python's check is many times faster, and its Unicode tables are the newer ones.
    return lambda text: text if unicodedata.is_normalized(_FORMS[description], text) else normalize(text)


@dataclass(frozen=True)
class Normalize:
    """A function of text. Like a tokenizer, it spares special tokens, and takes each stretch between them alone."""

    description: str
    special_tokens: tuple[str, ...] = ()

    def __call__(self, text: str) -> str:
        normalize, present = _function(self.description), [token for token in self.special_tokens if token in text]
        pattern = "|".join(map(re.escape, sorted(present, key=len, reverse=True)))
        parts = re.split(f"({pattern})", text) if present else [text]
        return "".join(part if index % 2 or not part else normalize(part) for index, part in enumerate(parts))
