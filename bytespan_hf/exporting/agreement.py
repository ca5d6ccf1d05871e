"""On how many documents an export gives the tokenizer's ids, and why they differ on the others."""

import unicodedata
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, groupby, product, zip_longest
from typing import Any

from tokenizers import Tokenizer

from ..core.errors import ByteSpanError
from ..core.parallel import batched
from ..tokenizer.loading import encode
from ..tokenizer.tokens import is_spelling, unspell

_BATCH_CHARACTERS = 1 << 20
_EXAMPLE_TOKENS = 4

Encode = Callable[[list[str]], Iterable[list[int]]]
# From a text, the tokenizer's ids, the export's, and the index where they part.
Cause = Callable[[str, list[int], list[int], int], str]


def encode_ids(tokenizer: Tokenizer, texts: list[str]) -> list[list[int]]:
    return [encoding.ids for encoding in encode(tokenizer, texts)]


def measure_agreement(
    tokenizer: Tokenizer, exported: Encode, cause: Cause, texts: Iterable[str] | None
) -> dict[str, Any]:
    """A document that differs counts once, under the cause of its first difference."""
    if texts is None:
        return {}
    total = 0
    differences: dict[str, dict[str, Any]] = {}
    for batch in batched(texts, len, _BATCH_CHARACTERS):
        total += len(batch)
        for text, own, ids in zip(batch, encode_ids(tokenizer, batch), exported(batch), strict=True):
            if own != ids:
                at = next(index for index, (ours, theirs) in enumerate(zip_longest(own, ids)) if ours != theirs)
                example = tokenizer.decode(own[max(0, at - _EXAMPLE_TOKENS) : at + _EXAMPLE_TOKENS], False)
                entry = differences.setdefault(cause(text, own, ids, at), {"documents": 0, "example": example})
                entry["documents"] += 1
    if not total:
        raise ByteSpanError("There is no text to compare ids on. Give documents that are not empty, or leave them out.")
    agreeing = total - sum(entry["documents"] for entry in differences.values())
    return {"documents": total, "agreeing": agreeing, "differences": differences, "share": agreeing / total}


NORMALIZER = "the normalizer changes the text"
ADDED_TOKEN = "an added token is found differently"
DIGITS = "a token matches across a cut in a number"
LENGTH_CAP = "a token matches across a cut that a length cap made"
PART_OF_CHARACTER = "a token that ends inside a character matches across a cut"
PATTERN = "a token matches across a cut that the pattern made"

_ID = -1
_NEIGHBOURS = ("", "a", "A", "1", " ", "\n", ".")
# With a neighbour on each side, a token of this many characters is still below every preset's length caps.
_SHORT_TOKEN = 6
# A cut that is gone when the text starts this few characters earlier was made by counting.
_NEAR = 4


class LongestMatch:
    """What llama.cpp does with an `rwkv` vocabulary.

    Added tokens are found first, longest first. Between them, the longest token is taken, with no cuts.
    """

    def __init__(self, tokenizer: Tokenizer, *, prepares_text: bool = False) -> None:
        """With `prepares_text`, the tokenizer's normalizer and cuts do apply, which they do not in llama.cpp."""
        self.tokenizer, self._prepares_text = tokenizer, prepares_text
        self.added = tokenizer.get_added_tokens_decoder()
        self.token_bytes = [self._bytes_of(index) for index in range(tokenizer.get_vocab_size())]
        if len({piece for piece in self.token_bytes if len(piece) == 1}) < 256:
            raise ByteSpanError("This vocabulary lacks a token for some byte. Export one that ByteSpanTrainer wrote.")
        # llama.cpp looks for the escaped form of an added token, so it misses one that has a backslash.
        found_first = [index for index in self.added if b"\\" not in self.token_bytes[index]]
        self._found_first = sorted(found_first, key=lambda index: -len(self.token_bytes[index]))
        self._trie: dict[int, Any] = {}
        for index, piece in enumerate(self.token_bytes):
            node = self._trie
            for byte in piece:
                node = node.setdefault(byte, {})
            node[_ID] = index

    def _bytes_of(self, index: int) -> bytes:
        if index in self.added:
            return self.added[index].content.encode()
        token = self.tokenizer.id_to_token(index)
        if not token or not is_spelling(token):
            raise ByteSpanError(f"Id {index} stands for no bytes. Export a vocabulary that ByteSpanTrainer wrote.")
        return unspell(token)

    def encode_batch(self, texts: list[str]) -> Iterator[list[int]]:
        for data in map(str.encode, texts):
            yield self._around(data, [index for index in self._found_first if self.token_bytes[index] in data])

    def _around(self, data: bytes, added: list[int]) -> list[int]:
        ids = []
        if added:
            for part in data.split(self.token_bytes[added[0]]):
                ids += [*self._around(part, added[1:]), added[0]]
            return ids[:-1]
        if not self._prepares_text or not data:
            return self._match(data)
        text = data.decode()
        normalizer = self.tokenizer.normalizer
        pieces = self.tokenizer.pre_tokenizer.pre_tokenize_str(normalizer.normalize_str(text) if normalizer else text)
        return [index for piece, _ in pieces for index in self._match(unspell(piece))]

    def _match(self, data: bytes) -> list[int]:
        ids = []
        start, size = 0, len(data)
        while start < size:
            node, position = self._trie, start
            while position < size and data[position] in node:
                node, position = node[data[position]], position + 1
                if _ID in node:
                    longest, start = node[_ID], position
            ids.append(longest)
        return ids

    def cause(self, text: str, own: list[int], ids: list[int], at: int) -> str:
        """Why `ids` part from the tokenizer's `own` at this index."""
        data = text.encode()
        start = sum(len(self.token_bytes[index]) for index in ids[:at])
        end = start + sum(len(self.token_bytes[index]) for index in ids[at : at + 1])
        normalizer = self.tokenizer.normalizer
        if normalizer and normalizer.normalize_str(text).encode()[: end + 4] != data[: end + 4]:
            return NORMALIZER
        if not self.added.keys().isdisjoint([*own[at : at + 1], *ids[at : at + 1]]) or start == end:
            return ADDED_TOKEN
        # The text is cut anew after each added token.
        last_added = max((index for index in range(at) if ids[index] in self.added), default=-1)
        opening = sum(len(self.token_bytes[index]) for index in ids[: last_added + 1])
        cuts = (opening + cut for cut in self._cuts(data[opening : end + 1024].decode(errors="ignore")))
        cut = next((cut for cut in cuts if start < cut < end), None)
        if cut is None:
            return ADDED_TOKEN
        before = data[opening:cut].decode()[-_NEAR:]
        after = data[cut:].decode()[:_NEAR]
        if before[-1].isnumeric() and after[0].isnumeric():
            return DIGITS
        if len(before.encode()) not in self._cuts(before + after):
            return LENGTH_CAP
        return PART_OF_CHARACTER if end - cut < len(after[0].encode()) else PATTERN

    def _cuts(self, text: str) -> Iterator[int]:
        return accumulate(len(piece) for piece, _ in self.tokenizer.pre_tokenizer.pre_tokenize_str(text))

    def short_texts(self) -> list[str]:
        """One short token of each shape between all kinds of neighbours, and numbers: where ids would first differ."""
        shapes: dict[tuple[str, ...], str] = {}
        for index, piece in enumerate(self.token_bytes):
            token = piece.decode(errors="ignore")
            if index not in self.added and 1 < len(token) <= _SHORT_TOKEN and token.encode() == piece:
                kinds = (c if c.isspace() or c in "'/" else unicodedata.category(c) for c in token)
                shapes.setdefault(tuple(kind for kind, _ in groupby(kinds)), token)
        texts = ["".join(parts) for parts in product(_NEIGHBOURS, shapes.values(), _NEIGHBOURS)]
        numbers = [piece.decode() for piece in self.token_bytes if piece.isdigit() and len(piece) <= _SHORT_TOKEN]
        return ["a", *texts] + [f"{lead}{number}" for number in numbers for lead in ("7", "70", "709", "7093")]
