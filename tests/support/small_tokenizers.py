"""Tokenizers of several families, small enough to work out their measures from the definitions."""

import unicodedata

from tokenizers import Tokenizer, models, normalizers, pre_tokenizers

BYTES = sorted(pre_tokenizers.ByteLevel.alphabet())

STARTS, CONTINUATIONS = ["un", "do", "undo", "cat", "cats", "re"], ["do", "able", "s", "ing", "doing"]


BYTE_LEVEL = pre_tokenizers.ByteLevel(add_prefix_space=False)
_AS_THEY_ARE = [ord(letter) for letter in BYTES if ord(letter) < 256]
_LETTERS = dict(zip(_AS_THEY_ARE + sorted(set(range(256)) - set(_AS_THEY_ARE)), BYTES, strict=True))
_BYTE_OF = {letter: byte for byte, letter in _LETTERS.items()}


def spell(data):
    """Bytes in ByteLevel's alphabet."""
    return "".join(map(_LETTERS.get, data))


def unspell(token):
    return bytes(map(_BYTE_OF.get, token))


def columns(line):
    """The width of a line in a terminal."""
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in line if not unicodedata.combining(each))


def numbered(tokens):
    return {token: id_ for id_, token in enumerate(dict.fromkeys(tokens))}


def assembled(model, pre_tokenizer=None, normalizer=None):
    tokenizer = Tokenizer(model)
    if pre_tokenizer:
        tokenizer.pre_tokenizer = pre_tokenizer
    if normalizer:
        tokenizer.normalizer = normalizer
    return tokenizer


def byte_wordpiece(starts=STARTS, continuations=CONTINUATIONS, prefix="##"):
    tokens = ["[UNK]", *BYTES, *(spell(f" {text}".encode()) for text in starts)]
    tokens += [prefix + token for token in BYTES + [spell(text.encode()) for text in continuations]]
    return assembled(models.WordPiece(numbered(tokens), continuing_subword_prefix=prefix), BYTE_LEVEL)


def like_bert():
    model = models.WordPiece(numbered(["[UNK]", *STARTS, *("##" + text for text in CONTINUATIONS)]))
    return assembled(model, pre_tokenizers.BertPreTokenizer(), normalizers.BertNormalizer(lowercase=True))


def morphology_file(folder, rows):
    lines = [f'{word.replace("+", "")},"{word.split("+")}",{origin}' for word, origin in rows]
    (folder / "m.csv").write_text("\n".join(["Word,Gold_standard_segmentation,Origin", *lines]), encoding="utf-8")
    return folder / "m.csv"
