"""Tokenizers of several families, small enough to work out their measures from the definitions."""

from tokenizers import Tokenizer, models, normalizers, pre_tokenizers

from bytespan_hf.tokenizer.tokens import spell

BYTES = sorted(pre_tokenizers.ByteLevel.alphabet())

STARTS, CONTINUATIONS = ["un", "do", "undo", "cat", "cats", "re"], ["do", "able", "s", "ing", "doing"]


BYTE_LEVEL = pre_tokenizers.ByteLevel(add_prefix_space=False)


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
