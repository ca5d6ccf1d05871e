"""All that happens to text before the vocabulary sees it. Training and scoring do just what the tokenizer will."""

import json
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from tokenizers import Regex, normalizers

from ..core.errors import ByteSpanError
from .components import as_json, canonical, from_json, steps_of
from .patterns import SUPERWORDS
from .pretokens import PreTokenizer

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
    name = description["type"].lower()
    return name if name in _FORMS else canonical(description)


def normalizer_component(description: str) -> normalizers.Normalizer:
    return from_json("normalizer", {"type": _FORMS[description]} if description in _FORMS else json.loads(description))


def _prefix_space() -> list[normalizers.Normalizer]:
    """ByteLevel's own option would put a space before every piece that the Split before it has made."""
    return [normalizers.Prepend(" "), normalizers.Replace(Regex(r"\A  "), " ")]


@lru_cache(maxsize=8)
def _function(description: str) -> Callable[[str], str]:
    normalize = normalizer_component(description).normalize_str
    if description not in _FORMS:
        return normalize
    # Python's check is many times faster, and its Unicode tables are the newer ones.
    return lambda text: text if unicodedata.is_normalized(_FORMS[description], text) else normalize(text)


def normalizing_function(normalizer: normalizers.Normalizer | None) -> Callable[[str], str] | None:
    """What a file's normalizer does. Our usual steps are done in Python, which is many times faster."""
    steps = list(steps_of(as_json("normalizer", normalizer), "normalizers"))
    adds_space = steps[-2:] == [as_json("normalizer", step) for step in _prefix_space()]
    functions = [_function(str(describe_normalizer(step))) for step in (steps[:-2] if adds_space else steps)]

    def normalize(text: str) -> str:
        for function in functions:
            text = function(text)
        return " " + text if adds_space and text and text[0] != " " else text

    return normalize if steps else None


@dataclass(frozen=True)
class Normalize:
    """A function of text. Like a tokenizer, it spares special tokens, and takes each segment between them alone."""

    description: str
    special_tokens: tuple[str, ...] = ()

    def __call__(self, text: str) -> str:
        normalize = _function(self.description)
        present = [token for token in self.special_tokens if token in text]
        pattern = "|".join(map(re.escape, sorted(present, key=len, reverse=True)))
        parts = re.split(f"({pattern})", text) if present else [text]
        return "".join(part if index % 2 or not part else normalize(part) for index, part in enumerate(parts))


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """The trainer builds it, counts record it, and the file is written from it. The fields are the trainer's arguments.

    The defaults are what version-1 counts, which lack some fields, were made with.

    >>> Pipeline(pre_tokenizer="words", max_digits=1).pretokens.split(b"in 42")
    [b'in', b' 4', b'2']
    """

    # What `describe_normalizer` and `describe_pre_tokenizer` give.
    normalizer: str | None = None
    pre_tokenizer: str = "gpt2"
    max_digits: int | None = None
    superwords: bool = False
    add_prefix_space: bool = False
    continuing_subword_prefix: str = "##"
    special_tokens: tuple[str, ...] = ()

    @property
    def pretokens(self) -> PreTokenizer:
        pattern = SUPERWORDS[self.pre_tokenizer] if self.superwords else self.pre_tokenizer
        return PreTokenizer(self.continuing_subword_prefix, pattern, self.max_digits)

    @property
    def normalize(self) -> Normalize | None:
        return Normalize(self.normalizer, self.special_tokens) if self.normalizer else None

    def normalizer_component(self) -> normalizers.Normalizer | None:
        steps = [normalizer_component(self.normalizer)] if self.normalizer else []
        if self.add_prefix_space:
            steps += _prefix_space()
        return normalizers.Sequence(steps) if len(steps) > 1 else next(iter(steps), None)
