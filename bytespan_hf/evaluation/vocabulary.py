"""What a tokenizer's tokens stand for, however its family spells them."""

import json
import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from tokenizers import models

from ..tokenizer.loading import TokenizerLike, encode, load_tokenizer
from ..tokenizer.tokens import spell, unspell

_FALLBACK_BYTE = re.compile(r"<0x([0-9A-F]{2})>")
_LONG_NUMBER = 12


class Vocabulary:
    """The spelling of one tokenizer: "Ġun", "▁un" and BERT's "un" all open a word; "##ing" and "ing" go on with one.

    The marks are found by watching what the tokenizer does to a few letters, so no list of families is needed.
    """

    def __init__(self, tokenizer: TokenizerLike) -> None:
        self.tokenizer = tokenizer = load_tokenizer(tokenizer)
        self.size: int = tokenizer.get_vocab_size()
        self.ids: dict[str, int] = tokenizer.get_vocab()
        # It is above the size of a vocabulary that has gaps.
        self.id_limit = max(self.ids.values(), default=-1) + 1
        self.added = tokenizer.get_added_tokens_decoder()
        self._normalizer = tokenizer.normalizer
        self._pre_tokenizer = tokenizer.pre_tokenizer
        self.prefix: str = getattr(tokenizer.model, "continuing_subword_prefix", None) or ""
        self.suffix: str = getattr(tokenizer.model, "end_of_word_suffix", None) or ""
        self.is_byte_level = spell("ש".encode()) in self._prepared("ש")
        self._anchor = self._prepared("q")
        self.space = self._prepared("q q")[len(self._anchor) : -1]
        # Llama 2 adds a space of its own even after ours, and would see two.
        self.lead = "" if self.space and self._prepared(" q") == self.space + self._anchor != self.space + "q" else " "

    def _prepared(self, text: str) -> str:
        if self._normalizer is not None:
            text = self._normalizer.normalize_str(text)
        if self._pre_tokenizer is not None:
            text = "".join([piece for piece, _ in self._pre_tokenizer.pre_tokenize_str(text)])
        return text

    @cached_property
    def unknown_id(self) -> int | None:
        model = self.tokenizer.model
        if isinstance(model, models.Unigram):
            return json.loads(model.__getstate__())["unk_id"]
        return self.tokenizer.token_to_id(model.unk_token) if model.unk_token else None

    def holds(self, piece: str, first: bool, last: bool) -> bool:
        """Whether one token spells this piece, at this place in a word that follows a space."""
        # After a letter, the piece gets none of the marks that the start of a text would.
        spelled = self._prepared("q" + piece)[len(self._anchor) :]
        return (self.space if first else self.prefix) + spelled + (self.suffix if last else "") in self.ids

    def ordinary(self) -> dict[int, bytes]:
        """Each token that is neither added nor unknown, with a space where it opens a word and without other marks."""
        special = {*self.added, self.unknown_id}
        return {id_: self.text_of_id[id_] for id_ in sorted(self.ids.values()) if id_ not in special}

    @cached_property
    def text_of_id(self) -> np.ndarray:
        texts = np.full(self.id_limit, b"", object)
        for token, id_ in self.ids.items():
            texts[id_] = self._text(token)
        for id_, added in self.added.items():
            texts[id_] = added.content.encode()
        return texts

    def encode(self, texts: list[str]) -> list[np.ndarray]:
        return [np.array(encoding.ids, np.int32) for encoding in encode(self.tokenizer, texts)]

    def loses(self, text: str, ids: np.ndarray) -> bool:
        """Whether the ids fail to spell the text. What the normalizer changes, and a space put first, are no loss."""
        spelled = b"".join(self.text_of_id[ids].tolist())
        if text.encode() in (spelled, spelled.removeprefix(b" ")):
            return False
        if self._normalizer is None:
            return True
        # Most added tokens are found before the text between them is normalized.
        parts = self._added_tokens.split(text)
        wanted = b"".join(part.encode() if index % 2 else self._normalized(part) for index, part in enumerate(parts))
        return wanted not in (spelled, spelled.removeprefix(b" "))

    @cached_property
    def _added_tokens(self) -> re.Pattern[str]:
        names = [token.content for token in self.added.values() if not token.normalized]
        return re.compile(f"({'|'.join(map(re.escape, sorted(names, key=len, reverse=True))) or '(?!)'})")

    def _normalized(self, text: str) -> bytes:
        normal = self._normalizer.normalize_str(text)
        if not self.is_byte_level:
            return normal.replace(self.space or " ", " ").encode()
        spells_bytes = "ש" not in self._normalizer.normalize_str("ש")
        return unspell(normal) if spells_bytes else normal.encode()

    @property
    def max_digits(self) -> int | None:
        """The most digits that the pre-tokenizer leaves together, if it cuts numbers of a usual length."""
        pieces = self._pre_tokenizer.pre_tokenize_str("1" * _LONG_NUMBER) if self._pre_tokenizer else []
        return max(piece.count("1") for piece, _ in pieces) if len(pieces) > 1 else None

    @cached_property
    def has_superwords(self) -> bool:
        """Whether a token goes on with a space after something that is not white space."""
        return any(re.search(r"\S ", text.decode(errors="ignore")) for text in self.ordinary().values())

    def _text(self, token: str) -> bytes:
        continues = bool(self.prefix) and token.startswith(self.prefix) and token != self.prefix
        token = (token[len(self.prefix) :] if continues else token).removesuffix(self.suffix)
        space = b" " if self.prefix and not continues and not self.space else b""
        if self.is_byte_level:
            try:
                return space + unspell(token)
            except KeyError:
                return token.encode()
        byte = _FALLBACK_BYTE.fullmatch(token)
        if byte:
            return bytes.fromhex(byte[1])
        return space + (token.replace(self.space, " ") if self.space else token).encode()


def vocabulary_overlap(first: TokenizerLike, second: TokenizerLike) -> float:
    """Compare two vocabularies by the text that their tokens stand for. Special tokens are left out.

    Args:
        first, second: Tokenizers, which may be of different families.

    Returns:
        The share of the smaller vocabulary that the other one also holds.

    Raises:
        ByteSpanError: If a tokenizer cannot be loaded.

    >>> from bytespan_hf.evaluation import train_baselines
    >>> small, large = (train_baselines(["a rose is a rose"], size)["BPE"] for size in (600, 700))
    >>> vocabulary_overlap(small, large)
    1.0
    """
    return overlap_matrix({"first": first, "second": second})["first"]["second"]


def overlap_matrix(tokenizers: Mapping[str, TokenizerLike]) -> dict[str, dict[str, float]]:
    """`vocabulary_overlap` for every pair of the named tokenizers."""
    texts = {name: set(Vocabulary(tokenizer).ordinary().values()) for name, tokenizer in tokenizers.items()}
    return {
        name: {other: len(ours & theirs) / max(min(len(ours), len(theirs)), 1) for other, theirs in texts.items()}
        for name, ours in texts.items()
    }
