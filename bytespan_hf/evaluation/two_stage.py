"""SuperBPE's recipe (Liu et al., 2025): a BPE that merges within words first, and then across them."""

import json
from collections.abc import Iterable, Iterator

from tokenizers import Regex, Tokenizer, models, pre_tokenizers, trainers

from ..tokenizer.loading import encode

FIRST_STAGE_SHARE = 2 / 3
# No token of the second stage reaches beyond three digits, a run of punctuation, or spare spaces.
_SPLIT = pre_tokenizers.Split(Regex(r"\p{N}{1,3}| ?[^\s\p{L}\p{N}]{2,}[\r\n/]*| +(?!\S)"), "isolated")
# From here on, every code point is a valid character.
_FIRST_SYMBOL = 0xE000


def across_words() -> pre_tokenizers.PreTokenizer:
    return pre_tokenizers.Sequence([_SPLIT, pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)])


def second_stage(first: Tokenizer, batches: Iterable[list[str]], size: int) -> models.BPE:
    """Go on merging from a byte-level BPE, up to this size."""
    stored = json.loads(first.to_str())["model"]
    ids = stored["vocab"]
    merges = dict.fromkeys(map(tuple, stored["merges"]))
    # BpeTrainer can only start from characters, so each token gets one to stand for it.
    tokens = {_FIRST_SYMBOL + id_: token for token, id_ in ids.items()}
    learner = Tokenizer(models.BPE())
    # Some merges spell a token that is there already, so a few more are learned than there is room for.
    trainer = trainers.BpeTrainer(
        vocab_size=size + size // 10, initial_alphabet=list(map(chr, tokens)), show_progress=False
    )
    learner.train_from_iterator(_in_symbols(first, batches), trainer)
    for symbols in json.loads(learner.to_str())["model"]["merges"]:
        if len(ids) >= size:
            break
        left, right = (side.translate(tokens) for side in symbols)
        merges.setdefault((left, right))
        ids.setdefault(left + right, len(ids))
    return models.BPE(ids, list(merges))


def _in_symbols(first: Tokenizer, batches: Iterable[list[str]]) -> Iterator[list[str]]:
    plain = Tokenizer(first.model)
    plain.pre_tokenizer = first.pre_tokenizer
    normalize = first.normalizer.normalize_str if first.normalizer else str
    for texts in batches:
        pieces = [piece for text in texts for piece, _ in _SPLIT.pre_tokenize_str(normalize(text))]
        yield ["".join([chr(_FIRST_SYMBOL + id_) for id_ in encoding.ids]) for encoding in encode(plain, pieces)]
